//! A server on the HTTP+SSE transport of 2024-11-05: one stream down, and posts to the URL that it names.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use futures::StreamExt;
use futures::future::BoxFuture;
use http::header::ACCEPT;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use rmcp::model::RequestId;
use url::Url;

use super::http::{Http, Retry, is_event_stream, is_same_place};
use super::{Link, Opened, Outgoing, Purpose, Silence};
use crate::spawn;
use crate::upstream::Failure;
use crate::wire::events::{self, Event};

struct LegacySse {
    http: Http,
    /// After any redirect.
    stream_url: Url,
    /// Why the stream was given up, if the server did not end it.
    end: parking_lot::Mutex<String>,
}

/// Fails with `NotSent` if the cause would hold for any transport.
pub async fn open(http: Http) -> Result<Opened, Failure> {
    let accept = HeaderMap::from_iter([(ACCEPT, HeaderValue::from_static("text/event-stream"))]);
    let response = http.request(Method::GET, accept, Bytes::new(), Retry::Freely).await?;
    let status = response.status();
    if !status.is_success() || !is_event_stream(&response) {
        let failure =
            http.failure(&http.read(response).await, &Purpose::Handshake(RequestId::Number(0))).await;
        return Err(if status == StatusCode::UNAUTHORIZED {
            Failure::NotSent(failure.to_string())
        } else {
            failure
        });
    }
    let (stream_url, mut stream) = (response.url().clone(), http.events(response));
    let link = Arc::new(LegacySse { http, stream_url, end: Default::default() });
    loop {
        let event =
            stream.next().await.unwrap_or(Err("its stream closed before it named an endpoint".into()));
        if link.take_endpoint(&event.map_err(Failure::Lost)?)? {
            break;
        }
    }

    let reader = link.clone();
    spawn::task(link.http.dead.clone().run_until_cancelled_owned(async move {
        while let Some(Ok(event)) = stream.next().await.inspect(|event| reader.note_end(event)) {
            let _ = reader.take_endpoint(&event);
            if let Some(data) = events::message(&event) {
                reader.http.deliver(reader.http.codec.decode(data.as_bytes()), None).await;
            }
        }
        reader.http.dead.cancel();
    }));
    let incoming = link.http.incoming();
    Ok((link, incoming))
}

impl LegacySse {
    /// Whether the event names where to post from now on.
    fn take_endpoint(&self, event: &Event) -> Result<bool, Failure> {
        let Some(named) = event.endpoint() else { return Ok(false) };
        let is_allowed = |url: &Url| is_same_place(&self.stream_url, url);
        let endpoint = self.stream_url.join(named).ok().filter(is_allowed).ok_or_else(|| {
            let cause =
                "it named an endpoint on another origin than its `url`, where no call or credential may go";
            Failure::NotSent(self.http.log.quote(cause, named.split('?').next().unwrap_or_default()))
        })?;
        *self.http.post_to.lock() = endpoint;
        Ok(true)
    }

    fn note_end(&self, event: &Result<Event, String>) {
        if let Err(cause) = event {
            self.end.lock().clone_from(cause);
        }
    }
}

impl Link for LegacySse {
    fn send(self: Arc<Self>, message: Outgoing) -> BoxFuture<'static, Result<(), Failure>> {
        let dead = self.http.dead.clone();
        let post = async move {
            let (http, purpose) = (&self.http, &message.purpose);
            let response =
                http.request(Method::POST, HeaderMap::new(), message.bytes.into(), purpose.retry()).await?;
            if response.status().is_success() || purpose.request().is_none() {
                http.note_accepted(purpose);
                return Ok(());
            }
            Err(http.failure(&http.read(response).await, purpose).await)
        };
        Box::pin(async { dead.run_until_cancelled_owned(post).await.unwrap_or(Ok(())) })
    }

    fn is_forgotten(&self) -> bool {
        self.http.is_forgotten.load(Ordering::Relaxed)
    }

    fn silence(&self) -> Option<Silence> {
        Some(self.http.silence())
    }

    fn close(&self) -> BoxFuture<'_, String> {
        self.http.dead.cancel();
        Box::pin(std::future::ready(self.end.lock().clone()))
    }
}
