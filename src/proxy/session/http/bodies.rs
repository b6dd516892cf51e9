//! Reads a request's body, and words a refusal.

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use futures::StreamExt;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, StatusCode};
use rmcp::ErrorData;
use rmcp::model::RequestId;

use crate::proxy::session::shared::Shared;
use crate::wire::{Frame, Message, encode};

/// An HTTP error with a JSON-RPC error as its body.
pub struct Refusal(pub StatusCode, pub Option<RequestId>, pub ErrorData);

impl Refusal {
    pub fn plain(status: StatusCode, message: &'static str) -> Self {
        Self(status, None, ErrorData::invalid_request(message, None))
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        json_response(self.0, encode::response(self.1.as_ref(), &Err(self.2)))
    }
}

pub fn json_response(status: StatusCode, body: Vec<u8>) -> Response {
    (status, [(CONTENT_TYPE, "application/json")], body).into_response()
}

pub fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default().trim())
}

/// The requests in a frame.
pub fn requests(frame: &Frame) -> impl Iterator<Item = &RequestId> {
    frame.messages.iter().filter_map(|message| match message {
        Ok(Message::Request { id, .. }) => Some(id),
        _ => None,
    })
}

/// Reads a POST's body. One that is no message at all is refused here.
pub async fn read_frame(shared: &Shared, headers: &HeaderMap, body: Body) -> Result<Frame, Refusal> {
    // A web page can send other types to any origin without asking.
    if !header(headers, "content-type")
        .is_some_and(|kind| kind.to_ascii_lowercase().starts_with("application/json"))
    {
        return Err(Refusal::plain(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "Content-Type must be application/json.",
        ));
    }
    let (codec, mut chunks) = (shared.codec(), body.into_data_stream());
    let (mut bytes, mut tail, mut length) = (Vec::new(), bytes::Bytes::new(), 0);
    // An oversized body is read on for a while, or the client would see a reset and not the reason.
    let most_read = codec.max_size.0.saturating_mul(4).max(64 << 20);
    while length <= most_read
        && let Some(chunk) = chunks.next().await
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
        _ if shared.closing.is_cancelled() && requests(&frame).next().is_some() => Err(Refusal::plain(
            StatusCode::SERVICE_UNAVAILABLE,
            "Countersign is shutting down. The request was not run.",
        )),
        _ => Ok(frame),
    }
}
