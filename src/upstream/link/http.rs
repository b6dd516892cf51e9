//! What both HTTP transports share: requests with their credentials and redirects, and the way in for messages.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::BoxStream;
use http::header::{CONTENT_TYPE, LOCATION};
use http::{HeaderMap, Method, StatusCode};
use parking_lot::Mutex;
use reqwest::Response;
use rmcp::model::RequestId;
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use url::Url;

use super::cookies::Cookies;
use super::{Incoming, Purpose, Silence};
use crate::action::Secret;
use crate::config::Remote;
use crate::net;
use crate::upstream::Failure;
use crate::upstream::oauth::Tokens;
use crate::upstream::routing::Routing;
use crate::upstream::server_log::ServerLog;
use crate::upstream::trouble::Trouble;
use crate::wire::{Codec, Frame, events};

const MOST_REDIRECTS: usize = 5;

pub struct Http {
    client: reqwest::Client,
    pub url: Url,
    /// Where messages are posted. It follows redirects, so that a call, which must not, meets none.
    pub post_to: Mutex<Url>,
    headers: HeaderMap,
    cookies: Cookies,
    pub tokens: Option<Arc<Tokens>>,
    pub codec: Codec,
    pub log: Arc<ServerLog>,
    pub trouble: Arc<Trouble>,
    heard: Arc<Mutex<Heard>>,
    /// See [`super::Link::is_forgotten`].
    pub is_forgotten: AtomicBool,
    inbox: mpsc::Sender<Incoming>,
    inbound: Mutex<Option<mpsc::Receiver<Incoming>>>,
    /// Cancelled when the link is of no more use.
    pub dead: CancellationToken,
}

struct Heard {
    /// When a stream last carried a byte.
    at: Instant,
    /// The server has since accepted a check, and not answered it.
    owes_answer: bool,
}

impl Heard {
    fn now() -> Self {
        Self { at: Instant::now(), owes_answer: false }
    }
}

/// When a request may go out again.
#[derive(Clone, Copy, PartialEq)]
pub enum Retry {
    Never,
    /// If its token was refused, as any client does.
    WithNewToken,
    /// After a redirect, but not after 401: some servers refuse every GET, which must not spend refresh tokens.
    WithSameToken,
    Freely,
}

pub fn is_event_stream(response: &Response) -> bool {
    response
        .headers()
        .get(CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().to_ascii_lowercase().starts_with(b"text/event-stream"))
}

pub fn location(response: &Response) -> Option<Url> {
    if !response.status().is_redirection() {
        return None;
    }
    let location = response.headers().get(LOCATION)?;
    response.url().join(location.to_str().ok()?).ok()
}

/// Calls and credentials go only where the settings point, or to the same place with TLS.
pub fn is_same_place(from: &Url, to: &Url) -> bool {
    let adds_tls = (from.scheme(), to.scheme()) == ("http", "https")
        && from.host() == to.host()
        && from.port().or(to.port()).is_none();
    from.origin() == to.origin() || adds_tls
}

impl Http {
    pub fn new(remote: &Remote, codec: Codec, routing: &Routing) -> Result<Self, String> {
        // An error may repeat what the server was sent.
        let in_headers =
            remote.headers.values().filter_map(|value| value.to_str().ok()).flat_map(str::split_whitespace);
        let in_url = remote.url.query().into_iter().flat_map(|query| query.split(['&', '=']));
        let in_path = remote.url.path().split('/').filter(|part| part.len() >= 12);
        routing.log.restart();
        for secret in in_headers.chain(in_url).filter(|word| word.len() >= 8).chain(in_path) {
            routing.log.hide(secret);
        }
        let (inbox, inbound) = mpsc::channel(16);
        Ok(Self {
            client: net::http::client(&remote.url, remote.ca_file.as_deref())?,
            url: remote.url.clone(),
            post_to: remote.url.clone().into(),
            headers: remote.headers.clone(),
            cookies: Cookies::default(),
            tokens: routing.tokens.clone(),
            codec,
            log: routing.log.clone(),
            trouble: routing.trouble.clone(),
            heard: Arc::new(Mutex::new(Heard::now())),
            is_forgotten: AtomicBool::new(false),
            inbox,
            inbound: Some(inbound).into(),
            dead: CancellationToken::new(),
        })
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
        *self.heard.lock() = Heard::now();
        let _ = self.inbox.send(Incoming { frame, during: during.cloned() }).await;
    }

    pub fn events(&self, response: Response) -> BoxStream<'static, Result<events::Event, String>> {
        let heard = self.heard.clone();
        let chunks = response.bytes_stream().inspect(move |_| *heard.lock() = Heard::now());
        events::read(chunks, self.codec.max_size)
    }

    /// Notes that the answer to a message will come on the shared stream.
    pub fn note_accepted(&self, purpose: &Purpose) {
        self.heard.lock().owes_answer |= matches!(purpose, Purpose::Check(_));
    }

    pub fn silence(&self) -> Silence {
        let Heard { at, owes_answer } = *self.heard.lock();
        Silence { length: at.elapsed(), owes_answer }
    }

    pub async fn body(&self, response: &mut Response) -> Result<Vec<u8>, String> {
        let limit = self.codec.max_size;
        let body = net::http::body(response, limit)
            .await
            .map_err(|cause| format!("its answer broke off: {cause}"))?;
        body.ok_or_else(|| format!("its answer is larger than the limit of {limit} (limits.message_size)"))
    }

    pub async fn request(
        &self,
        method: Method,
        headers: HeaderMap,
        body: Bytes,
        retry: Retry,
    ) -> Result<Response, Failure> {
        let mut url = if method == Method::GET { self.url.clone() } else { self.post_to.lock().clone() };
        let mut token = match &self.tokens {
            Some(tokens) => tokens.current().await.map_err(Failure::NotSent)?,
            None => None,
        };
        let mut is_renewed = false;
        for _ in 0..=MOST_REDIRECTS {
            let response = self.send(&method, &url, &headers, token.as_ref(), &body).await?;
            let keeps_method = method == Method::GET || matches!(response.status().as_u16(), 307 | 308);
            if let Some(next) = location(&response).filter(|next| keeps_method && is_same_place(&url, next)) {
                if method == Method::POST {
                    self.post_to.lock().clone_from(&next);
                }
                if matches!(retry, Retry::WithSameToken | Retry::Freely) {
                    url = next;
                    continue;
                }
            }
            let (Some(tokens), Some(refused), StatusCode::UNAUTHORIZED) =
                (&self.tokens, &token, response.status())
            else {
                return Ok(response);
            };
            if retry == Retry::WithSameToken {
                return Ok(response);
            }
            if std::mem::replace(&mut is_renewed, true) {
                tokens.note_useless(refused).await;
                return Ok(response);
            }
            token = Some(tokens.replace(refused).await.map_err(Failure::NotSent)?);
            if retry == Retry::Never {
                return Err(Failure::Refused(
                    "it refused an access token, which has now been renewed".into(),
                ));
            }
        }
        Err(Failure::NotSent("it redirects without end: check its `url`".into()))
    }

    async fn send(
        &self,
        method: &Method,
        url: &Url,
        headers: &HeaderMap,
        token: Option<&Secret>,
        body: &Bytes,
    ) -> Result<Response, Failure> {
        let mut all = self.headers.clone();
        all.extend(headers.clone());
        self.cookies.add(url, &mut all);

        let mut request = self.client.request(method.clone(), url.clone());
        if method == Method::POST {
            all.insert(CONTENT_TYPE, http::HeaderValue::from_static("application/json"));
            request = request.body(body.clone());
        }
        request = request.headers(all);
        if let Some(token) = token {
            request = request.bearer_auth(token.expose());
        }
        let response = request.send().await.map_err(|error| match error.is_connect() {
            true => Failure::NotSent(format!("cannot connect to it: {}", net::http::describe(error))),
            false => Failure::Lost(format!("the connection to it broke: {}", net::http::describe(error))),
        })?;
        self.cookies.take(url, response.headers());
        if let Some(token) = token
            && !response.status().is_success()
        {
            self.log.hide(token.expose());
        }
        Ok(response)
    }
}
