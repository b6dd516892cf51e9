//! A server on Streamable HTTP, with sessions or without.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::future::BoxFuture;
use http::header::ACCEPT;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use parking_lot::Mutex;
use reqwest::Response;
use rmcp::ErrorData;
use rmcp::model::RequestId;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::http::{Http, Retry, is_event_stream};
use super::{Link, Opened, Outgoing, Purpose, Silence};
use crate::net;
use crate::upstream::Failure;
use crate::wire::{Frame, Message, events, headers};

/// In a row, with nothing new in any.
const MOST_RESUMPTIONS: u32 = 5;

/// How long an answer that its own stream lacked may take on the standing one.
const LATE_ANSWER: Duration = Duration::from_secs(10);

/// Between attempts to open the standing stream.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

struct Streamable {
    http: Http,
    /// The session's id and revision, once a legacy handshake has given them.
    session: Mutex<HeaderMap>,
    /// Closes the response stream of each request in flight.
    open: Mutex<HashMap<RequestId, CancellationToken>>,
    standing: watch::Sender<Standing>,
    /// It has accepted a request with 202, to answer on the standing stream.
    answers_later: AtomicBool,
}

/// The stream that a legacy server may offer for messages outside any request.
#[derive(Clone, Copy, PartialEq)]
enum Standing {
    Closed,
    Open,
    NotOffered,
}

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

pub fn open(http: Http) -> Opened {
    let (incoming, standing) = (http.incoming(), watch::Sender::new(Standing::Closed));
    let (session, open, answers_later) = Default::default();
    (Arc::new(Streamable { http, session, open, standing, answers_later }), incoming)
}

fn answers(frame: &Frame, request: &RequestId) -> bool {
    frame.messages.iter().any(|message| match message {
        Ok(Message::Response { id, .. }) => id.as_ref() == Some(request),
        Err(fault) => fault.is_response && fault.id.as_ref() == Some(request),
        Ok(_) => false,
    })
}

impl Streamable {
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
        self.http.request(method, headers, body, retry).await
    }

    async fn post(self: Arc<Self>, message: Outgoing) -> Result<(), Failure> {
        let (purpose, is_handshake) = (&message.purpose, matches!(message.purpose, Purpose::Handshake(_)));
        if is_handshake {
            self.session.lock().clear();
        }
        let response =
            self.request(Method::POST, message.headers, message.bytes.into(), purpose.retry()).await?;
        let status = response.status();
        // A server may give its id late, or a new one.
        if let Some(session) =
            response.headers().get(headers::SESSION).filter(|id| status.is_success() && !id.is_empty())
        {
            self.session.lock().insert(headers::SESSION, session.clone());
        }
        let Some(id) = purpose.request().cloned() else {
            if *purpose == Purpose::Initialized {
                tokio::spawn(self.http.dead.clone().run_until_cancelled_owned(self.listen()));
            }
            return Ok(());
        };
        if status == StatusCode::ACCEPTED && !is_handshake && !is_event_stream(&response) {
            return self.expect_answer_later(purpose);
        }
        if !status.is_success() || !is_event_stream(&response) {
            return self.take_body(response, purpose, &id).await;
        }
        if !is_handshake {
            return self.follow(response, &id).await;
        }
        // rmcp reads nothing until this returns, and the server may ping before it answers.
        tokio::spawn(self.http.dead.clone().run_until_cancelled_owned(async move {
            if let Err(failure) = self.follow(response, &id).await {
                self.refuse_handshake(&id, failure).await;
            }
        }));
        Ok(())
    }

    async fn take_body(&self, response: Response, purpose: &Purpose, id: &RequestId) -> Result<(), Failure> {
        let answered = self.http.read(response).await;
        let (status, frame) = (
            answered.response.status(),
            self.http.codec.decode(answered.body.as_deref().unwrap_or_default()),
        );
        let has_result = frame
            .messages
            .iter()
            .any(|message| matches!(message, Ok(Message::Response { reply: Ok(_), .. })));
        if answers(&frame, id) && (status.is_success() || has_result || !answered.shows_not_run()) {
            self.http.deliver(frame, Some(id)).await;
            return Ok(());
        }
        let failure = self.http.failure(&answered, purpose).await;
        match (purpose, status) {
            (Purpose::Handshake(_), StatusCode::UNAUTHORIZED | StatusCode::TOO_MANY_REQUESTS) => {
                Err(Failure::NotSent(failure.to_string()))
            }
            (Purpose::Handshake(_), _) if status.is_client_error() => {
                self.refuse_handshake(id, failure).await;
                Ok(())
            }
            _ => Err(failure),
        }
    }

    /// This is how a server of another era or transport says no, so that the next can be tried.
    async fn refuse_handshake(&self, id: &RequestId, failure: Failure) {
        let reply = Err(ErrorData::invalid_request(failure.to_string(), None));
        let messages = vec![Ok(Message::Response { id: Some(id.clone()), reply })];
        self.http.deliver(Frame { messages, is_batch: false, size: 0 }, Some(id)).await;
    }

    /// Some servers accept a request, and answer on their standing stream.
    fn expect_answer_later(&self, purpose: &Purpose) -> Result<(), Failure> {
        self.answers_later.store(true, Ordering::Relaxed);
        self.http.note_accepted(purpose);
        match *self.standing.borrow() {
            Standing::NotOffered => {
                Err(Failure::Lost("it answered HTTP 202, and has no stream to answer on".into()))
            }
            Standing::Open | Standing::Closed => Ok(()),
        }
    }

    /// Reads a request's stream to its response. Resuming asks for the rest, and sends nothing again.
    async fn follow(&self, response: Response, id: &RequestId) -> Result<(), Failure> {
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
                let _ =
                    timeout(LATE_ANSWER, self.standing.subscribe().wait_for(|now| *now != Standing::Open))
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
        let is_older = |_| End::Final("it speaks HTTP+SSE: set `type: sse`".into());
        while let Some(event) = timeout(patience, stream.next()).await.map_err(is_older)? {
            let event = event.map_err(|cause| {
                if cause.contains("limits.") { End::Final(cause) } else { End::Broke(cause) }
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
                end = End::Final(
                    self.http.log.quote("it answered with an error that has no id", &error.message),
                );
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
    async fn listen(self: Arc<Self>) {
        let (mut position, mut pause, mut was_open) = (Position::default(), FIRST_PAUSE, false);
        loop {
            let began = Instant::now();
            match self.reopen(&position, Retry::WithSameToken).await {
                Ok(response) if response.status() == StatusCode::METHOD_NOT_ALLOWED => {
                    self.standing.send_replace(Standing::NotOffered);
                    return;
                }
                Ok(response) if response.status().is_success() => {
                    let before = position.last_event.clone();
                    self.standing.send_replace(Standing::Open);
                    let _ = self.relay(response, None, &mut position).await;
                    self.standing.send_replace(Standing::Closed);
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

impl Link for Streamable {
    fn send(self: Arc<Self>, message: Outgoing) -> BoxFuture<'static, Result<(), Failure>> {
        if let Purpose::Cancel(id) = &message.purpose {
            self.open.lock().remove(id).inspect(|stream| stream.cancel());
            // Without a legacy handshake, closing the stream is the cancellation.
            if !self.session.lock().contains_key(headers::VERSION) {
                return Box::pin(std::future::ready(Ok(())));
            }
        }
        let (closing, request) = (self.http.dead.child_token(), message.purpose.request().cloned());
        self.open.lock().extend(request.clone().map(|id| (id, closing.clone())));
        Box::pin(async move {
            let sent = closing.run_until_cancelled(self.clone().post(message)).await;
            request.map(|id| self.open.lock().remove(&id));
            sent.unwrap_or(Ok(()))
        })
    }

    fn is_forgotten(&self) -> bool {
        self.http.is_forgotten.load(Ordering::Relaxed)
    }

    fn silence(&self) -> Option<Silence> {
        self.answers_later.load(Ordering::Relaxed).then(|| self.http.silence())
    }

    fn negotiated(&self, revision: &str) {
        self.session
            .lock()
            .extend(revision.parse().map(|revision| (HeaderName::from_static(headers::VERSION), revision)));
    }

    fn close(&self) -> BoxFuture<'_, String> {
        self.http.dead.cancel();
        Box::pin(async {
            if self.session.lock().contains_key(headers::SESSION) {
                let goodbye =
                    self.request(Method::DELETE, HeaderMap::new(), Bytes::new(), Retry::WithSameToken);
                let _ = timeout(Duration::from_secs(1), goodbye).await;
            }
            String::new()
        })
    }
}
