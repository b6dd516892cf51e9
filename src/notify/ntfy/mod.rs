//! Pushes through ntfy, and the taps that come back on a second topic.

mod push;
mod replies;
mod server;
mod stream;
mod wording;

pub use self::push::{Button, Priority, Push};
pub use self::replies::listen;
pub use self::server::{buttons_may_post, publish, try_out, try_reaching, try_reading, withdraw};
pub use self::stream::{Heard, Stream};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Undelivered;
use super::message::Message;
use crate::config::Ntfy;
use crate::gate::{Summary, Topic};

/// How often a push is sent again with a new link. A network that comes and goes must not use up the daily limit.
const MOST_NEW_LINKS: u32 = 5;

/// What the phone was last sent about an action.
#[derive(Serialize, Deserialize)]
struct Receipt {
    sequence: String,
    /// `None` while the push asks.
    outcome: Option<String>,
    /// What its link starts with.
    origin: Option<String>,
    new_links: u32,
}

/// Returns what was sent, which the next message about this action gets as `receipt`.
pub(super) async fn send(
    service: &Ntfy,
    message: &Message<'_>,
    receipt: Option<&Value>,
) -> Result<Option<Value>, Undelivered> {
    let before: Option<Receipt> = receipt.and_then(|receipt| Receipt::deserialize(receipt).ok());
    let origin = message.link.and_then(|link| Some(link.rsplit_once("/r/")?.0.to_owned()));
    let mut sent =
        Receipt { sequence: wording::sequence(message.action), outcome: None, origin, new_links: 0 };
    match (message.topic, before) {
        (Topic::Requested, before) => {
            publish(service, &wording::request(service, message)).await?;
            if let Some(before) = before.filter(|before| before.sequence != sent.sequence) {
                withdraw(service, &before.sequence).await;
            }
        }
        (Topic::Changed, None) => return Ok(None),
        (Topic::Changed, Some(before)) if message.notification.is_asking => {
            let has_moved = sent.origin.is_some() && sent.origin != before.origin;
            let is_same_request = before.sequence == sent.sequence && before.outcome.is_none();
            if !has_moved || !is_same_request || before.new_links >= MOST_NEW_LINKS {
                return Ok(None);
            }
            sent.new_links = before.new_links + 1;
            publish(service, &wording::request(service, message)).await?;
        }
        (Topic::Changed, Some(before)) => {
            (sent.sequence, sent.outcome) =
                (before.sequence, Some(wording::headline(message.action).to_owned()));
            if sent.outcome == before.outcome {
                return Ok(None);
            }
            publish(service, &wording::outcome(message, &sent.sequence)).await?;
        }
    }
    Ok(Some(json!(sent)))
}

pub(super) async fn sum_up(service: &Ntfy, summary: Summary) -> Result<(), Undelivered> {
    match summary {
        Summary::Show { calls, sound } => publish(service, &wording::summary(calls, sound)).await?,
        Summary::Withdraw => withdraw(service, wording::SUMMARY).await,
    }
    Ok(())
}
