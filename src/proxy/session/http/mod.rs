//! The agent's side over HTTP. rmcp's own HTTP server takes only handlers with typed results, which
//! drop unknown fields, so the streams are kept here and each session runs on the thin transport.

mod legacy_sse;
mod sessions;
mod streamable;
mod streams;

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use futures::StreamExt;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, StatusCode};
use rmcp::ErrorData;
use rmcp::model::RequestId;

use self::sessions::Sessions;
use crate::proxy::Proxy;
use crate::wire::{Frame, Message, encode};

/// `/mcp` and `/sse`. Each request must carry the `Agent` that made it, as an extension.
pub fn router(proxy: &Arc<Proxy>) -> Router {
    Router::new()
        .route("/mcp", post(streamable::post).get(streamable::get).delete(streamable::delete))
        .route("/sse", get(legacy_sse::open))
        .route("/messages", post(legacy_sse::post))
        .with_state(Sessions::new(proxy))
}

/// An HTTP error with a JSON-RPC error as its body.
pub struct Refusal(StatusCode, Option<RequestId>, ErrorData);

impl Refusal {
    fn plain(status: StatusCode, message: &'static str) -> Self {
        Self(status, None, ErrorData::invalid_request(message, None))
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        json_response(self.0, encode::response(self.1.as_ref(), &Err(self.2)))
    }
}

fn json_response(status: StatusCode, body: Vec<u8>) -> Response {
    (status, [(CONTENT_TYPE, "application/json")], body).into_response()
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default().trim())
}

/// The requests in a frame.
fn requests(frame: &Frame) -> impl Iterator<Item = &RequestId> {
    frame.messages.iter().filter_map(|message| match message {
        Ok(Message::Request { id, .. }) => Some(id),
        _ => None,
    })
}

/// Reads a POST's body. One that is no message at all is refused here.
async fn read_frame(proxy: &Proxy, headers: &HeaderMap, body: Body) -> Result<Frame, Refusal> {
    // A web page can send other types to any origin without asking.
    if !header(headers, "content-type")
        .is_some_and(|kind| kind.to_ascii_lowercase().starts_with("application/json"))
    {
        return Err(Refusal::plain(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "Content-Type must be application/json.",
        ));
    }
    let (codec, mut chunks) = (proxy.codec(), body.into_data_stream());
    let (mut bytes, mut tail, mut length) = (Vec::new(), bytes::Bytes::new(), 0);
    // An oversized body is read on for a while, or the client would see a reset and not the reason.
    while let Some(chunk) =
        chunks.next().await.filter(|_| length <= codec.max_size.0.saturating_mul(4).max(64 << 20))
    {
        tail = chunk.map_err(|_| Refusal::plain(StatusCode::BAD_REQUEST, "The body was cut off."))?;
        length += tail.len();
        if length <= codec.max_size.0 || bytes.is_empty() {
            bytes.extend_from_slice(&tail);
        }
    }
    let is_oversized = length > codec.max_size.0;
    let mut frame = if is_oversized { codec.oversized(&bytes, &tail) } else { codec.decode(&bytes) };
    let is_no_message =
        frame.messages.iter().all(|message| message.as_ref().is_err_and(|fault| !fault.is_response));
    match frame.messages.pop_if(|_| is_no_message) {
        Some(Err(fault)) => Err(Refusal(
            if is_oversized { StatusCode::PAYLOAD_TOO_LARGE } else { StatusCode::BAD_REQUEST },
            fault.id,
            fault.error,
        )),
        _ if proxy.closing.is_cancelled() && requests(&frame).next().is_some() => Err(Refusal::plain(
            StatusCode::SERVICE_UNAVAILABLE,
            "Countersign is shutting down. The request was not run.",
        )),
        _ => Ok(frame),
    }
}
