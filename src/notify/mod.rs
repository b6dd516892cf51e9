//! Tells reviewers of held calls. Each channel drains the durable outbox by itself, so a dead one
//! delays no call and no other channel.

mod command;
mod message;
mod ntfy;
pub mod slack;
pub mod webhook;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use reqwest::{RequestBuilder, Response, StatusCode};
use serde_json::Value;
use url::Url;

use self::message::Message;
use crate::config::{Channel, Service};
use crate::gate::{Gate, Next, Notification, Topic};
use crate::net::http::{client, describe, retry_after};

const SEND_LIMIT: Duration = Duration::from_secs(15);
const LONGEST_PAUSE: Duration = Duration::from_secs(5 * 60);

/// A request is tried for as long as its action waits. News of its end is tried this often, about a day.
const MOST_ATTEMPTS_FOR_NEWS: u32 = 300;

pub enum Undelivered {
    /// With the pause that the service asked for.
    Later(String, Option<Duration>),
    Never(String),
}

impl Undelivered {
    fn cause(self) -> String {
        let (Self::Later(cause, _) | Self::Never(cause)) = self;
        cause
    }
}

/// Sends a channel's messages for as long as it is polled.
pub async fn run(gate: Arc<Gate>, channel: Channel) {
    let mut changes = gate.changes();
    loop {
        match gate.outbox.next(&channel.name).await {
            Ok(Next::Send(notification)) => deliver(&gate, &channel, &notification).await,
            Ok(Next::Wait(Some(wait))) => {
                drop(tokio::time::timeout(wait, changes.next(|change| change.outbox)).await)
            }
            Ok(Next::Wait(None)) | Err(_) => changes.next(|change| change.outbox).await,
        }
    }
}

async fn deliver(gate: &Arc<Gate>, channel: &Channel, notification: &Notification) {
    let (message, delivery) = (Message::new(gate, notification), &notification.delivery);
    let sent: Result<Option<Value>, _> = match &channel.service {
        Service::Ntfy(service) => ntfy::send(service, &message).await.map(|()| None),
        Service::Slack(service) => slack::send(service, &message, notification.receipt.as_ref()).await,
        Service::Webhook(service) => webhook::send(service, &message).await.map(|()| None),
        Service::Command(program) => command::run(program, &message).await.map(|()| None),
    };
    let (name, id) = (&channel.name, &delivery.action);
    let (receipt, retry_in, demanded) = match sent {
        Ok(receipt) => (receipt, None, None),
        Err(Undelivered::Later(cause, demanded))
            if delivery.topic == Topic::Requested || delivery.attempts < MOST_ATTEMPTS_FOR_NEWS =>
        {
            let pause = demanded
                .unwrap_or_default()
                .max(Duration::from_secs(1 << delivery.attempts.min(16)).min(LONGEST_PAUSE));
            tracing::warn!(
                "the channel `{name}` did not take the message about {id}, and is tried again in {}: {cause}",
                crate::action::time::rough(pause)
            );
            (None, Some(pause), demanded)
        }
        Err(undelivered) => {
            let cause = undelivered.cause();
            tracing::error!("the channel `{name}` refused the message about {id} for good: {cause}");
            (None, None, None)
        }
    };
    let _ =
        gate.outbox.settle(delivery, receipt, retry_in).await.inspect_err(|error| tracing::warn!("{error}"));
    // A rate limit is on the channel, not on one message.
    tokio::time::sleep(demanded.unwrap_or_default()).await;
}

/// Finds what would keep a channel from taking a message, and sends none.
pub async fn try_out(channel: &Channel) -> Result<(), String> {
    match &channel.service {
        Service::Command(program) => crate::upstream::command(program).map(drop),
        Service::Slack(service) => slack::try_out(service).await,
        Service::Ntfy(service) => ntfy::try_out(service).await,
        Service::Webhook(service) => webhook::try_out(service).await,
    }
}

/// A request that changes nothing, and the status that it gets.
async fn status_of(
    (url, ca_file): (&Url, Option<&Path>),
    build: impl FnOnce(reqwest::Client) -> RequestBuilder,
) -> Result<StatusCode, String> {
    Ok(build(client(url, ca_file)?).timeout(SEND_LIMIT).send().await.map_err(describe)?.status())
}

fn describe_status(status: StatusCode) -> String {
    let remedy =
        if matches!(status.as_u16(), 401 | 403) { ": check the channel's `token` or `headers`" } else { "" };
    format!("HTTP {status}{remedy}")
}

/// Posts, and succeeds on a 2xx status. `is_final` picks the statuses that no retry would change.
async fn post(
    (url, ca_file): (&Url, Option<&Path>),
    fill: impl FnOnce(RequestBuilder) -> RequestBuilder,
    is_final: fn(StatusCode) -> bool,
) -> Result<Response, Undelivered> {
    let request = client(url, ca_file)
        .map_err(|cause| Undelivered::Later(cause, None))?
        .post(url.clone())
        .timeout(SEND_LIMIT);
    let response = fill(request).send().await.map_err(|error| Undelivered::Later(describe(error), None))?;
    let status = response.status();

    match status {
        _ if status.is_success() => Ok(response),
        _ if is_final(status) => Err(Undelivered::Never(format!("HTTP {status}"))),
        _ => Err(Undelivered::Later(
            describe_status(status),
            retry_after(response.headers()).map(|pause| pause.min(Duration::from_secs(3600))),
        )),
    }
}
