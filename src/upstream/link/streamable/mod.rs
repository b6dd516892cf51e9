//! A server on Streamable HTTP, with sessions or without.

mod streams;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use http::header::ACCEPT;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use parking_lot::Mutex;
use reqwest::Response;
use rmcp::ErrorData;
use rmcp::model::RequestId;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::http::{Http, Retry, is_event_stream};
use super::{Link, Opened, Outgoing, Purpose, Silence};
use crate::spawn;
use crate::upstream::Failure;
use crate::wire::{Frame, Message, headers};

struct Streamable {
    http: Http,
    /// The session's id and revision, once a legacy handshake has given them.
    session: Mutex<HeaderMap>,
    /// Closes the response stream of each request in flight.
    open: Mutex<HashMap<RequestId, CancellationToken>>,
    standing: watch::Sender<StandingStream>,
    /// It has accepted a request with 202, to answer on the standing stream.
    answers_later: AtomicBool,
}

/// The stream that a legacy server may offer for messages outside any request.
#[derive(Clone, Copy, PartialEq)]
enum StandingStream {
    Closed,
    Open,
    NotOffered,
}

pub fn open(http: Http) -> Opened {
    let (incoming, standing) = (http.incoming(), watch::Sender::new(StandingStream::Closed));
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
                spawn::task(self.http.dead.clone().run_until_cancelled_owned(self.listen()));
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
        spawn::task(self.http.dead.clone().run_until_cancelled_owned(async move {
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
            StandingStream::NotOffered => {
                Err(Failure::Lost("it answered HTTP 202, and has no stream to answer on".into()))
            }
            StandingStream::Open | StandingStream::Closed => Ok(()),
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
