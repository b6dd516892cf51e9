//! Tells reviewers of held calls. Each channel drains the durable outbox by itself, so a dead one
//! delays no call and no other channel.

mod command;
mod message;
pub mod ntfy;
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
use crate::gate::{Failure, Gate, Next, Notification, Summary, Topic};
use crate::net::http::{client, describe, retry_after};

const SEND_LIMIT: Duration = Duration::from_secs(15);
const LONGEST_PAUSE: Duration = Duration::from_secs(5 * 60);

/// A request is tried for as long as its action waits. News of its end is tried this often, about a day.
const MOST_ATTEMPTS_FOR_NEWS: u32 = 300;

pub enum Undelivered {
    /// With the pause that the service asked for, if it limits us.
    Later(String, Option<Duration>),
    Never(String),
}

impl Undelivered {
    pub fn cause(self) -> String {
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
            Ok(Next::SumUp(summary)) => sum_up(&gate, &channel, summary).await,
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
        Service::Ntfy(service) => ntfy::send(service, &message, notification.receipt.as_ref()).await,
        Service::Slack(service) => slack::send(service, &message, notification.receipt.as_ref()).await,
        Service::Webhook(service) => webhook::send(service, &message).await.map(|()| None),
        Service::Command(program) => command::run(program, &message).await.map(|()| None),
    };
    let attempt = match sent {
        Ok(receipt) => Ok(receipt),
        Err(mut undelivered) => {
            if delivery.topic == Topic::Changed && delivery.attempts >= MOST_ATTEMPTS_FOR_NEWS {
                undelivered = Undelivered::Never(undelivered.cause());
            }
            Err(report(gate, channel, delivery.action.as_str(), undelivered, delivery.attempts).await)
        }
    };
    let _ = gate.outbox.settle(delivery, attempt).await.inspect_err(|error| tracing::warn!("{error}"));
}

async fn sum_up(gate: &Gate, channel: &Channel, summary: Summary) {
    let Service::Ntfy(service) = &channel.service else { return };
    if let Err(undelivered) = ntfy::sum_up(service, summary).await {
        let attempts = gate.channels.failures(&channel.name).await;
        let failure = report(gate, channel, "a burst of calls", undelivered, attempts).await;
        let _ = gate.outbox.repeat_summary(&channel.name, failure).await;
    }
}

/// Logs that a message was not taken, and says when to try it again.
async fn report(
    gate: &Gate,
    channel: &Channel,
    about: &str,
    undelivered: Undelivered,
    attempts: u32,
) -> Failure {
    let name = &channel.name;
    match undelivered {
        Undelivered::Later(cause, demanded) => {
            // A rate limit is on the channel, not on one message.
            let attempts = if demanded.is_some() { gate.channels.failures(name).await } else { attempts };
            let pause = demanded
                .unwrap_or_default()
                .max(Duration::from_secs(1 << attempts.min(16)).min(LONGEST_PAUSE));
            tracing::warn!(
                "the channel `{name}` did not take the message about {about}, and is tried again in {}: {cause}",
                crate::formats::time::rough(pause)
            );
            Failure { cause, retry_in: Some(pause), is_limit: demanded.is_some() }
        }
        Undelivered::Never(cause) => {
            tracing::error!("the channel `{name}` refused the message about {about} for good: {cause}");
            Failure { cause, retry_in: None, is_limit: false }
        }
    }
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
    let remedy = match status.as_u16() {
        301 | 302 | 307 | 308 => ": it redirects, so give the URL that it redirects to",
        401 | 403 => ": check the channel's `token` or `headers`",
        429 => ": the service limits how much we may send",
        _ => "",
    };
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
        _ => Err(Undelivered::Later(describe_status(status), demanded_pause(&response))),
    }
}

/// `None` unless the service limits us. ntfy does not say for how long.
fn demanded_pause(response: &Response) -> Option<Duration> {
    let is_limit = response.status() == StatusCode::TOO_MANY_REQUESTS;
    let pause = retry_after(response.headers()).or(is_limit.then_some(Duration::ZERO))?;
    Some(pause.min(Duration::from_secs(3600)))
}
