//! What both HTTP transports share: the client, credentials, redirects and bounded bodies.

use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::BoxStream;
use http::header::{AUTHORIZATION, CONTENT_TYPE, LOCATION};
use http::{HeaderMap, Method, StatusCode};
use reqwest::Response;
use rmcp::model::RequestId;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use url::Url;

use super::Incoming;
use crate::config::{Remote, Server};
use crate::upstream::Failure;
use crate::upstream::oauth::Tokens;
use crate::wire::{Codec, Frame, events};

const MOST_REDIRECTS: usize = 5;

pub struct Http {
    client: reqwest::Client,
    alias: String,
    url: parking_lot::Mutex<Url>,
    headers: HeaderMap,
    tokens: Option<Tokens>,
    pub codec: Codec,
    inbox: mpsc::Sender<Incoming>,
    inbound: parking_lot::Mutex<Option<mpsc::Receiver<Incoming>>>,
    /// Cancelled when the link is of no more use.
    pub dead: CancellationToken,
}

/// How much a request may be helped along.
#[derive(Clone, Copy, PartialEq)]
pub enum Retry {
    /// It could change something, so it goes out once.
    Never,
    /// Follow a redirect within the origin, and try again with a refreshed token.
    Harmless,
}

/// A client that never repeats a request or follows a redirect by itself.
pub fn client(url: &Url) -> Result<reqwest::Client, String> {
    let mut builder = reqwest::Client::builder()
        .user_agent(concat!("countersign/", env!("CARGO_PKG_VERSION")))
        .redirect(reqwest::redirect::Policy::none())
        .retry(reqwest::retry::never())
        .connect_timeout(Duration::from_secs(10))
        // Shorter than Node's 5 s, so that no call is put on a connection just as it closes.
        .pool_idle_timeout(Duration::from_secs(3));
    if url.scheme() == "http" {
        builder = builder.tls_certs_only([]);
    }
    if matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]")) {
        builder = builder.no_proxy();
    }
    builder.build().map_err(describe)
}

/// An error with its causes, and without the URL, which may hold a secret.
pub fn describe(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}

pub fn is_event_stream(response: &Response) -> bool {
    response
        .headers()
        .get(CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().to_ascii_lowercase().starts_with(b"text/event-stream"))
}

impl Http {
    pub async fn new(server: &Server, remote: &Remote, codec: Codec) -> Result<Self, String> {
        let tokens = if remote.headers.contains_key(AUTHORIZATION) {
            None
        } else {
            Tokens::load(server, remote).await?
        };
        let (inbox, inbound) = mpsc::channel(16);
        Ok(Self {
            client: client(&remote.url)?,
            alias: server.alias.clone(),
            url: remote.url.clone().into(),
            headers: remote.headers.clone(),
            tokens,
            codec,
            inbox,
            inbound: Some(inbound).into(),
            dead: CancellationToken::new(),
        })
    }

    pub fn url(&self) -> Url {
        self.url.lock().clone()
    }

    /// What was delivered, until the link is dead and all of it is read.
    pub fn incoming(&self) -> BoxStream<'static, Incoming> {
        let next = async |(mut inbound, dead): (Option<mpsc::Receiver<Incoming>>, CancellationToken)| {
            let receiver = inbound.as_mut()?;
            let incoming = tokio::select! {
                biased;
                incoming = receiver.recv() => incoming?,
                () = dead.cancelled() => return None,
            };
            Some((incoming, (inbound, dead)))
        };
        futures::stream::unfold((self.inbound.lock().take(), self.dead.clone()), next).boxed()
    }

    pub async fn deliver(&self, frame: Frame, during: Option<&RequestId>) {
        let _ = self.inbox.send(Incoming { frame, during: during.cloned() }).await;
    }

    pub fn events(&self, response: Response) -> BoxStream<'static, Result<events::Event, String>> {
        events::read(response.bytes_stream(), self.codec.max_size)
    }

    pub async fn body(&self, mut response: Response) -> Result<Vec<u8>, Failure> {
        let (mut body, limit) = (Vec::new(), self.codec.max_size);
        while let Some(chunk) = response.chunk().await.map_err(|error| Failure::Lost(describe(error)))? {
            if body.len() + chunk.len() > limit.0 {
                return Err(Failure::Lost(format!(
                    "its answer is larger than the limit of {limit} (limits.message_size)"
                )));
            }
            body.extend_from_slice(&chunk);
        }
        Ok(body)
    }

    /// Sends to `target`, or else to the server's own URL.
    pub async fn request(
        &self,
        method: Method,
        target: Option<&Url>,
        headers: &HeaderMap,
        body: Bytes,
        retry: Retry,
    ) -> Result<Response, Failure> {
        let (mut url, mut may_refresh) = (target.cloned().unwrap_or_else(|| self.url()), true);
        for _ in 0..MOST_REDIRECTS {
            let mut request = self
                .client
                .request(method.clone(), url.clone())
                .headers(self.headers.clone())
                .headers(headers.clone());
            if let Some(tokens) = &self.tokens {
                request = request
                    .bearer_auth(tokens.current().await.map_err(|cause| self.needs_login(&cause))?.expose());
            }
            if method == Method::POST {
                request = request.header(CONTENT_TYPE, "application/json").body(body.clone());
            }
            let response = request.send().await.map_err(|error| match error.is_connect() {
                true => self.give_up(Failure::NotSent(format!("cannot connect to it: {}", describe(error)))),
                false => Failure::Lost(describe(error)),
            })?;
            let moved_to =
                response.headers().get(LOCATION).and_then(|location| url.join(location.to_str().ok()?).ok());
            match (
                response.status(),
                moved_to.filter(|next| next.origin() == url.origin() && retry == Retry::Harmless),
            ) {
                (StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT, Some(next)) => {
                    url = next;
                    if target.is_none() {
                        self.url.lock().clone_from(&url);
                    }
                }
                (StatusCode::UNAUTHORIZED, _) => {
                    let refreshed = match self.tokens.as_ref().filter(|_| std::mem::take(&mut may_refresh)) {
                        Some(tokens) => tokens.refresh().await,
                        None => false,
                    };
                    match (refreshed, retry) {
                        (true, Retry::Harmless) => {}
                        (true, Retry::Never) => {
                            return Err(Failure::NotSent(
                                "it refused an access token, which has now been renewed".into(),
                            ));
                        }
                        (false, _) => return Err(self.needs_login("it answered 401 Unauthorized")),
                    }
                }
                _ => return Ok(response),
            }
        }
        Err(Failure::NotSent("it redirects without end".into()))
    }

    fn needs_login(&self, cause: &str) -> Failure {
        self.give_up(Failure::NotSent(format!(
            "{cause}: check its `headers`, or run `countersign login {}`",
            self.alias
        )))
    }

    /// Ends the link a moment later, once the request that failed has had its own, better error.
    pub fn give_up(&self, failure: Failure) -> Failure {
        let dead = self.dead.clone();
        tokio::spawn(async move {
            tokio::time::sleep(Duration::from_millis(20)).await;
            dead.cancel();
        });
        failure
    }
}
