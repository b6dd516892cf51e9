//! Outgoing webhooks, signed as Standard Webhooks prescribes.

use http::StatusCode;
use jiff::Timestamp;

use super::message::{Message, REQUESTED, RESOLVED};
use super::{Undelivered, post, status_of};
use crate::config::Webhook;
use crate::gate::webhook_signature;

/// The gate signs these itself, so one that is sent back to it must decide nothing.
pub const OWN_EVENTS: [&str; 2] = [REQUESTED, RESOLVED];

pub(super) async fn send(service: &Webhook, message: &Message<'_>) -> Result<(), Undelivered> {
    let (body, timestamp) = (message.event().to_string(), Timestamp::now().as_second().to_string());
    let signature = webhook_signature(&service.key, &message.id, &timestamp, body.as_bytes());
    let fill = |request: reqwest::RequestBuilder| {
        let request = request.headers(service.headers.clone()).header("content-type", "application/json");
        request
            .header("webhook-id", &message.id)
            .header("webhook-timestamp", timestamp)
            .header("webhook-signature", signature)
            .body(body)
    };
    post((&service.url, service.ca_file.as_deref()), fill, |status| status == StatusCode::GONE)
        .await
        .map(drop)
}

/// Reaches the host. Any request to the hook itself might set it off.
pub(super) async fn try_out(service: &Webhook) -> Result<(), String> {
    let root = service.url.join("/").map_err(|error| error.to_string())?;
    status_of((&service.url, service.ca_file.as_deref()), |client| client.head(root)).await.map(drop)
}
