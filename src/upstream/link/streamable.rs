//! A server on Streamable HTTP, with sessions or without.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::future::BoxFuture;
use http::header::ACCEPT;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use parking_lot::Mutex;
use reqwest::Response;
use rmcp::ErrorData;
use rmcp::model::RequestId;
use tokio_util::sync::CancellationToken;

use super::http::{Http, Retry, is_event_stream};
use super::{Link, Opened, Outgoing, Purpose};
use crate::upstream::Failure;
use crate::wire::{Frame, Message, events, headers};

const MOST_RESUMPTIONS: u32 = 5;

struct Streamable {
    http: Http,
    /// The session's id and revision, once a legacy handshake has given them.
    session: Mutex<HeaderMap>,
    /// Closes the response stream of each request in flight.
    open: Mutex<HashMap<RequestId, CancellationToken>>,
}

/// Where a broken stream can be taken up again.
struct Position {
    last_event: Option<HeaderValue>,
    pause: Duration,
}

impl Default for Position {
    fn default() -> Self {
        Self { last_event: None, pause: Duration::from_millis(500) }
    }
}

pub fn open(http: Http) -> Opened {
    let incoming = http.incoming();
    (Arc::new(Streamable { http, session: Mutex::default(), open: Mutex::default() }), incoming)
}

fn answers(frame: &Frame, request: &RequestId) -> bool {
    frame.messages.iter().any(|message| match message {
        Ok(Message::Response { id, .. }) => {
            id.as_ref().is_some_and(|id| id.to_string() == request.to_string())
        }
        Err(fault) => fault.is_response && fault.id.as_ref() == Some(request),
        Ok(_) => false,
    })
}

impl Streamable {
    fn has_session(&self) -> bool {
        self.session.lock().contains_key(headers::SESSION)
    }

    async fn request(
        &self,
        method: Method,
        mut headers: HeaderMap,
        body: Bytes,
        retry: Retry,
    ) -> Result<Response, Failure> {
        headers.extend(self.session.lock().clone());
        let accepted =
            if method == Method::GET { "text/event-stream" } else { "application/json, text/event-stream" };
        headers.insert(ACCEPT, HeaderValue::from_static(accepted));
        self.http.request(method, None, &headers, body, retry).await
    }

    async fn post(self: Arc<Self>, message: Outgoing) -> Result<(), Failure> {
        let retry =
            if matches!(message.purpose, Purpose::ToolCall(_)) { Retry::Never } else { Retry::Harmless };
        let response = self.request(Method::POST, message.headers, message.bytes.into(), retry).await?;
        let (Purpose::Handshake(id) | Purpose::ToolCall(id) | Purpose::Request(id)) = &message.purpose else {
            if message.purpose == Purpose::Initialized {
                tokio::spawn(self.http.dead.clone().run_until_cancelled_owned(self.listen()));
            }
            return Ok(());
        };
        let (status, is_handshake) = (response.status(), matches!(message.purpose, Purpose::Handshake(_)));
        if let Some(session) =
            response.headers().get(headers::SESSION).filter(|_| is_handshake && status.is_success())
        {
            self.session.lock().insert(headers::SESSION, session.clone());
        }
        if status.is_success() && is_event_stream(&response) {
            return self.follow(response, id).await;
        }
        if status == StatusCode::ACCEPTED {
            // Some servers answer on their standing stream.
            return Ok(());
        }
        let body = self.http.body(response).await?;
        let mentions_session = || String::from_utf8_lossy(&body).to_lowercase().contains("session");
        if self.has_session()
            && (status == StatusCode::NOT_FOUND || (status == StatusCode::BAD_REQUEST && mentions_session()))
        {
            self.session.lock().clear();
            return Err(self.http.give_up(Failure::Lost("it has forgotten the session".into())));
        }
        let mut frame = self.http.codec.decode(&body);
        if !answers(&frame, id) {
            if !(is_handshake && status.is_client_error()) {
                return Err(Failure::Lost(format!("it answered HTTP {status}, with no JSON-RPC response")));
            }
            // This is how a server of another era or transport says no, so that the next can be tried.
            let reply = Err(ErrorData::invalid_request(format!("HTTP {status}"), None));
            frame.messages = vec![Ok(Message::Response { id: Some(id.clone()), reply })];
        }
        self.http.deliver(frame, Some(id)).await;
        Ok(())
    }

    /// Reads a request's stream to its response. Resuming asks for the rest, and sends nothing again.
    async fn follow(&self, mut response: Response, id: &RequestId) -> Result<(), Failure> {
        let (mut position, mut resumptions) = (Position::default(), 0);
        loop {
            let before = position.last_event.clone();
            let Err(cause) = self.relay(response, Some(id), &mut position).await else { return Ok(()) };
            resumptions = if position.last_event == before { resumptions + 1 } else { 0 };
            let resumable = position.last_event.is_some()
                && resumptions < MOST_RESUMPTIONS
                && self.has_session()
                && !cause.contains("limits.");
            let resumed = if resumable { self.resume(&position).await.ok() } else { None };
            response = resumed
                .filter(|response| response.status().is_success() && is_event_stream(response))
                .ok_or(Failure::Lost(cause))?;
        }
    }

    async fn resume(&self, position: &Position) -> Result<Response, Failure> {
        tokio::time::sleep(position.pause).await;
        let headers =
            position.last_event.iter().map(|id| (http::HeaderName::from_static("last-event-id"), id.clone()));
        self.request(Method::GET, headers.collect(), Bytes::new(), Retry::Harmless).await
    }

    /// Succeeds once `request` is answered; otherwise says how the stream ended.
    async fn relay(
        &self,
        response: Response,
        request: Option<&RequestId>,
        position: &mut Position,
    ) -> Result<(), String> {
        let mut stream = self.http.events(response);
        while let Some(event) = stream.next().await.transpose()? {
            position.last_event =
                event.id.as_ref().and_then(|id| id.parse().ok()).or(position.last_event.take());
            position.pause =
                event.retry.map_or(position.pause, |millis| Duration::from_millis(millis.clamp(50, 30_000)));
            let Some(frame) = events::message(&event).map(|data| self.http.codec.decode(data.as_bytes()))
            else {
                continue;
            };
            let is_answer = request.is_some_and(|id| answers(&frame, id));
            self.http.deliver(frame, request).await;
            if is_answer {
                // Reading to the end lets the connection be used again.
                let _ = tokio::time::timeout(Duration::from_millis(50), stream.next()).await;
                return Ok(());
            }
        }
        Err("its response stream closed before the answer".into())
    }

    /// Keeps the standing stream of a legacy session open, if the server offers one.
    async fn listen(self: Arc<Self>) {
        let mut position = Position { pause: Duration::ZERO, ..Position::default() };
        let mut has_worked = false;
        while let Ok(response) = self.resume(&position).await {
            if !response.status().is_success() || !is_event_stream(&response) {
                if has_worked && matches!(response.status(), StatusCode::NOT_FOUND | StatusCode::BAD_REQUEST)
                {
                    self.http.dead.cancel();
                }
                return;
            }
            position.pause = Duration::from_secs(1);
            has_worked = true;
            let _ = self.relay(response, None, &mut position).await;
        }
    }
}

impl Link for Streamable {
    fn send(self: Arc<Self>, message: Outgoing) -> BoxFuture<'static, Result<(), Failure>> {
        let closing = self.http.dead.child_token();
        let request = match &message.purpose {
            Purpose::ToolCall(id) | Purpose::Request(id) => Some(id.clone()),
            Purpose::Cancel(id) => {
                self.open.lock().remove(id).inspect(|stream| stream.cancel());
                // Without a legacy handshake, closing the stream is the cancellation.
                if self.session.lock().is_empty() {
                    return Box::pin(std::future::ready(Ok(())));
                }
                None
            }
            _ => None,
        };
        self.open.lock().extend(request.clone().map(|id| (id, closing.clone())));
        Box::pin(async move {
            let sent = closing.run_until_cancelled(self.clone().post(message)).await;
            request.map(|id| self.open.lock().remove(&id));
            sent.unwrap_or(Ok(()))
        })
    }

    fn negotiated(&self, revision: &str) {
        self.session.lock().extend(
            revision.parse().map(|revision| (http::HeaderName::from_static(headers::VERSION), revision)),
        );
    }

    fn close(&self) -> BoxFuture<'_, String> {
        self.http.dead.cancel();
        Box::pin(async {
            if self.has_session() {
                let goodbye = self.request(Method::DELETE, HeaderMap::new(), Bytes::new(), Retry::Never);
                let _ = tokio::time::timeout(Duration::from_secs(1), goodbye).await;
            }
            String::new()
        })
    }
}
