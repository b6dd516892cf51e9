//! What keeps a channel from taking messages. It is stored, so that every process honours a rate limit, and
//! a command can tell of it.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::formats::time;
use crate::gate::error::Result;
use crate::store::{Tx, expiring_document};

/// With no further attempt for this long, nothing is known of the channel any more.
const KNOWN_FOR: Duration = Duration::from_secs(3600);

#[derive(Serialize, Deserialize)]
pub struct Trouble {
    channel: String,
    cause: String,
    since: Timestamp,
    /// How many attempts have failed in a row.
    pub failures: u32,
    paused_until: Timestamp,
    is_retried: bool,
    expires_at: Timestamp,
}

expiring_document!(Trouble: "channel_trouble" by channel);

/// Why a channel did not take a message, and what follows from that.
#[derive(Clone)]
pub struct Failure {
    pub cause: String,
    /// `None` if no attempt would do better.
    pub retry_in: Option<Duration>,
    /// The service limits us, so all of the channel's messages wait that long.
    pub is_limit: bool,
}

impl Trouble {
    pub fn of(tx: &mut Tx<'_>, channel: &str) -> Result<Option<Self>> {
        Ok(tx.document_if_readable(channel)?)
    }

    pub fn note(tx: &mut Tx<'_>, channel: &str, failure: &Failure) -> Result<()> {
        let (before, now) = (Self::of(tx, channel)?, tx.now);
        let pause = if failure.is_limit { failure.retry_in.unwrap_or_default() } else { Duration::ZERO };
        Ok(tx.put(&Self {
            channel: channel.to_owned(),
            cause: failure.cause.clone(),
            since: before.as_ref().map_or(now, |before| before.since),
            failures: before.map_or(1, |before| before.failures.saturating_add(1)),
            paused_until: time::after(now, pause),
            is_retried: failure.retry_in.is_some(),
            expires_at: time::after(now, pause + KNOWN_FOR),
        })?)
    }

    /// The channel has taken a message, so the others need not sit out their pauses.
    pub fn clear(tx: &mut Tx<'_>, channel: &str) -> Result<()> {
        if tx.take::<Self>(channel)?.is_some() {
            tx.hasten_retries(channel)?;
        }
        Ok(())
    }

    pub fn pause_left(&self, now: Timestamp) -> Duration {
        time::between(now, self.paused_until)
    }

    /// Completes "the channel `x` …".
    pub fn describe(&self, now: Timestamp) -> String {
        let (ago, cause) = (time::rough(time::between(self.since, now)), &self.cause);
        if self.is_retried {
            format!("has taken no message for {ago}: {cause}. What still waits is kept, and tried again")
        } else {
            format!("refused a message for good {ago} ago: {cause}")
        }
    }
}
