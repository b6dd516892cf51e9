//! A server's event streams: a request's own, which may be resumed, and the standing one.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use http::{HeaderName, HeaderValue, Method, StatusCode};
use reqwest::Response;
use rmcp::model::RequestId;
use tokio::time::{Instant, sleep, timeout};

use super::{Retry, StandingStream, Streamable, answers};
use crate::net;
use crate::upstream::Failure;
use crate::upstream::stray_errors::STRAY_ERROR;
use crate::wire::{Message, events, headers};

/// In a row, with nothing new in any.
const MOST_RESUMPTIONS: u32 = 5;

/// How long an answer that its own stream lacked may take on the standing one.
const LATE_ANSWER: Duration = Duration::from_secs(10);

/// Between attempts to open the standing stream.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// Where a broken stream can be taken up again.
#[derive(Default)]
struct Position {
    last_event: Option<HeaderValue>,
    /// The server's own, if it has named one.
    pause: Option<Duration>,
}

/// How a stream ended without its answer.
enum End {
    Closed,
    Broke(String),
    /// Asking for the rest would give the same.
    Final(String),
}

impl Streamable {
    /// Reads a request's stream to its response. Resuming asks for the rest, and sends nothing again.
    pub(super) async fn follow(&self, response: Response, id: &RequestId) -> Result<(), Failure> {
        let mut position = Position::default();
        let Err(mut end) = self.relay(response, Some(id), &mut position).await else { return Ok(()) };
        let mut in_vain = 0;
        while position.last_event.is_some() && in_vain < MOST_RESUMPTIONS && !matches!(end, End::Final(_)) {
            sleep(position.pause.unwrap_or(FIRST_PAUSE * (1 << in_vain))).await;
            let before = position.last_event.clone();
            match self.reopen(&position, Retry::Freely).await {
                Ok(response) if response.status().is_success() => {
                    match self.relay(response, Some(id), &mut position).await {
                        Ok(()) => return Ok(()),
                        Err(again) => end = again,
                    }
                }
                Ok(response) if response.status() == StatusCode::METHOD_NOT_ALLOWED => break,
                _ => {}
            }
            in_vain = if position.last_event == before { in_vain + 1 } else { 0 };
        }
        Err(Failure::Lost(match end {
            End::Broke(cause) | End::Final(cause) => cause,
            End::Closed => {
                // A request that is answered meanwhile no longer hears of this failure.
                let _ = timeout(
                    LATE_ANSWER,
                    self.standing.subscribe().wait_for(|now| *now != StandingStream::Open),
                )
                .await;
                "its response stream closed before the answer".into()
            }
        }))
    }

    async fn reopen(&self, position: &Position, retry: Retry) -> Result<Response, Failure> {
        let headers =
            position.last_event.iter().map(|id| (HeaderName::from_static("last-event-id"), id.clone()));
        self.request(Method::GET, headers.collect(), Bytes::new(), retry).await
    }

    /// Succeeds once `request` is answered.
    async fn relay(
        &self,
        response: Response,
        request: Option<&RequestId>,
        position: &mut Position,
    ) -> Result<(), End> {
        let (mut stream, mut end) = (self.http.events(response), End::Closed);
        let mut patience = Duration::MAX;
        let speaks_legacy_sse = |_| End::Final("it speaks HTTP+SSE: set `type: sse`".into());
        while let Some(event) = timeout(patience, stream.next()).await.map_err(speaks_legacy_sse)? {
            let event = event.map_err(|cause| {
                if events::is_too_large(&cause) { End::Final(cause) } else { End::Broke(cause) }
            })?;
            // Some servers on HTTP+SSE open their stream for any method, and then say nothing more.
            if event.endpoint().is_some() && !self.session.lock().contains_key(headers::VERSION) {
                patience = Duration::from_secs(1);
            }
            position.last_event =
                event.id.as_ref().and_then(|id| id.parse().ok()).or(position.last_event.take());
            position.pause =
                event.retry.map(|millis| Duration::from_millis(millis.clamp(50, 30_000))).or(position.pause);
            let Some(frame) = events::message(&event).map(|data| self.http.codec.decode(data.as_bytes()))
            else {
                continue;
            };
            if let Some(Ok(Message::Response { id: None, reply: Err(error) })) = frame.messages.first() {
                end = End::Final(self.http.log.quote(STRAY_ERROR, &error.message));
            }
            let is_answer = request.is_some_and(|id| answers(&frame, id));
            self.http.deliver(frame, request).await;
            if is_answer {
                // Reading to the end lets the connection be used again.
                let _ = timeout(Duration::from_millis(50), stream.next()).await;
                return Ok(());
            }
        }
        Err(end)
    }

    /// Keeps the standing stream open, if the server offers one. Its troubles end no call.
    pub(super) async fn listen(self: Arc<Self>) {
        let (mut position, mut pause, mut was_open) = (Position::default(), FIRST_PAUSE, false);
        loop {
            let began = Instant::now();
            match self.reopen(&position, Retry::WithSameToken).await {
                Ok(response) if response.status() == StatusCode::METHOD_NOT_ALLOWED => {
                    self.standing.send_replace(StandingStream::NotOffered);
                    return;
                }
                Ok(response) if response.status().is_success() => {
                    let before = position.last_event.clone();
                    self.standing.send_replace(StandingStream::Open);
                    let _ = self.relay(response, None, &mut position).await;
                    self.standing.send_replace(StandingStream::Closed);
                    was_open = true;
                    if began.elapsed() > Duration::from_secs(2) || position.last_event != before {
                        pause = FIRST_PAUSE;
                    }
                }
                refused => {
                    // The server may have restarted, which is worth knowing before the next call.
                    if std::mem::take(&mut was_open) {
                        self.http.trouble.doubt();
                    }
                    if let Ok(response) = refused {
                        pause = pause.max(
                            net::http::retry_after(response.headers()).unwrap_or_default().min(LONGEST_PAUSE),
                        );
                        // It may no longer know that event.
                        position
                            .last_event
                            .take_if(|_| matches!(response.status().as_u16(), 400 | 404 | 410));
                    }
                }
            }
            sleep(pause.max(position.pause.unwrap_or_default())).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }
}
