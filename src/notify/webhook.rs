//! Webhooks in both directions, signed as Standard Webhooks prescribes.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::{HeaderMap, StatusCode};
use jiff::Timestamp;

use super::message::{Message, REQUESTED, RESOLVED};
use super::{Undelivered, Unverified, ensure_timely, post};
use crate::action::{Secret, hmac};
use crate::config::Webhook;

/// The gate signs these itself, so one that is sent back to it must decide nothing.
pub const OWN_EVENTS: [&str; 2] = [REQUESTED, RESOLVED];

fn signature(key: &[u8], id: &str, timestamp: &str, body: &[u8]) -> String {
    format!("v1,{}", STANDARD.encode(hmac(key, &[id.as_bytes(), b".", timestamp.as_bytes(), b".", body])))
}

pub(super) async fn send(service: &Webhook, message: &Message<'_>) -> Result<(), Undelivered> {
    let (body, timestamp) = (message.event().to_string(), Timestamp::now().as_second().to_string());
    let signature = signature(&service.key, &message.id, &timestamp, body.as_bytes());
    let fill = |request: reqwest::RequestBuilder| {
        let request = request.headers(service.headers.clone()).header("content-type", "application/json");
        request
            .header("webhook-id", &message.id)
            .header("webhook-timestamp", timestamp)
            .header("webhook-signature", signature)
            .body(body)
    };
    post(&service.url, fill, |status| status == StatusCode::GONE).await.map(drop)
}

/// Returns the message's id, which the caller must accept only once.
pub fn verify<'a>(
    service: &Webhook,
    headers: &'a HeaderMap,
    body: &[u8],
    now: Timestamp,
) -> Result<&'a str, Unverified> {
    let header = |name| headers.get(name).and_then(|value| value.to_str().ok()).ok_or(Unverified::Unsigned);
    let (id, timestamp) = (header("webhook-id")?, header("webhook-timestamp")?);
    let expected = Secret::new(signature(&service.key, id, timestamp, body));
    if !header("webhook-signature")?.split(' ').any(|offered| expected.matches(offered)) {
        return Err(Unverified::Forged);
    }
    ensure_timely(timestamp, now).map(|()| id)
}
