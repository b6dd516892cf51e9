//! A server on the HTTP+SSE transport of 2024-11-05: one stream down, and posts to the URL that it names.

use std::sync::Arc;

use bytes::Bytes;
use futures::StreamExt;
use futures::future::BoxFuture;
use http::header::ACCEPT;
use http::{HeaderMap, HeaderValue, Method};
use url::Url;

use super::http::{Http, Retry, is_event_stream};
use super::{Link, Opened, Outgoing, Purpose};
use crate::upstream::Failure;
use crate::wire::events;

struct LegacySse {
    http: Http,
    endpoint: Url,
}

pub async fn open(http: Http) -> Result<Opened, String> {
    let accept = HeaderMap::from_iter([(ACCEPT, HeaderValue::from_static("text/event-stream"))]);
    let response = http
        .request(Method::GET, None, &accept, Bytes::new(), Retry::Harmless)
        .await
        .map_err(|failure| failure.to_string())?;
    if !response.status().is_success() || !is_event_stream(&response) {
        return Err(format!("it answered HTTP {}, with no event stream", response.status()));
    }
    let mut stream = http.events(response);
    let named = loop {
        let event = stream.next().await.ok_or("its stream closed before it named an endpoint")??;
        if event.event.as_deref() == Some("endpoint") {
            break event.data.unwrap_or_default();
        }
    };
    // Calls and credentials go only where the settings point.
    let endpoint =
        http.url().join(named.trim()).ok().filter(|endpoint| endpoint.origin() == http.url().origin());
    let link =
        Arc::new(LegacySse { endpoint: endpoint.ok_or("it named an endpoint on another origin")?, http });

    let reader = link.clone();
    tokio::spawn(link.http.dead.clone().run_until_cancelled_owned(async move {
        while let Some(Ok(event)) = stream.next().await {
            if let Some(data) = events::message(&event) {
                reader.http.deliver(reader.http.codec.decode(data.as_bytes()), None).await;
            }
        }
        reader.http.dead.cancel();
    }));
    let incoming = link.http.incoming();
    Ok((link, incoming))
}

impl Link for LegacySse {
    fn send(self: Arc<Self>, message: Outgoing) -> BoxFuture<'static, Result<(), Failure>> {
        Box::pin(async move {
            let retry =
                if matches!(message.purpose, Purpose::ToolCall(_)) { Retry::Never } else { Retry::Harmless };
            let status = self
                .http
                .request(Method::POST, Some(&self.endpoint), &HeaderMap::new(), message.bytes.into(), retry)
                .await?
                .status();
            let refused = Failure::Lost(format!("it answered HTTP {status}"));
            match status.as_u16() {
                200..300 => Ok(()),
                404 | 410 => Err(self.http.give_up(refused)),
                _ => Err(refused),
            }
        })
    }

    fn close(&self) -> BoxFuture<'_, String> {
        self.http.dead.cancel();
        Box::pin(std::future::ready(String::new()))
    }
}
