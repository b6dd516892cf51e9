//! Whether a remote server still serves a connection. It is asked before a claim, since a call that meets a
//! forgotten session or an ended token is never sent again, and after any sign of trouble.

use std::time::Duration;

use rmcp::model::ErrorCode;
use serde_json::json;
use tokio::time::{Instant, timeout};

use super::trouble::says_session_is_gone;
use super::{Connection, Failure};
use crate::action::time;

const LIST_LIMIT: Duration = Duration::from_secs(10);
const PING_LIMIT: Duration = Duration::from_secs(2);

/// A stream that carries all answers is checked after this much silence.
const QUIET: Duration = Duration::from_secs(10);

/// Longer than the 15 s between most servers' keep-alives.
const DEAD_SILENCE: Duration = Duration::from_secs(20);

enum Fault {
    /// It turned the request away.
    Refused(String),
    /// The list failed, which need not mean that calls do.
    Failed(String),
    Silent,
}

impl Connection {
    /// Says why a call would not be served now. A connection that is of no more use is replaced.
    pub async fn check(&self) -> Result<(), String> {
        if self.server.is_remote() && self.is_open() {
            let asked = Instant::now();
            let mut last = self.last_check.lock().await;
            if last.0 < asked {
                *last = (Instant::now(), self.probe().await);
                self.routing.trouble.clear_doubt();
            }
            last.1.clone()?;
        }
        if self.is_open() { Ok(()) } else { Err(self.end()) }
    }

    pub fn needs_check(&self) -> bool {
        self.routing.trouble.is_doubted() || self.link.silence().is_some_and(|silence| silence.length > QUIET)
    }

    /// Follows up each sign of trouble, and a silence in which a call waits.
    pub(super) async fn watch(&self) {
        if !self.server.is_remote() {
            return std::future::pending().await;
        }
        loop {
            let is_doubted = timeout(QUIET, self.routing.trouble.next_doubt()).await.is_ok();
            if (is_doubted || self.routing.has_open_call()) && self.needs_check() {
                let _ = self.check().await;
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    }

    async fn probe(&self) -> Result<(), String> {
        let paused = || self.routing.trouble.pause().map_or(Ok(()), |(_, cause)| Err(cause));
        paused()?;
        let Err(fault) = self.try_list().await else { return Ok(()) };
        paused()?;
        let cause = match fault {
            Fault::Failed(_) | Fault::Silent if self.answers_ping().await => return Ok(()),
            Fault::Refused(cause) | Fault::Failed(cause) => cause,
            Fault::Silent => {
                let cause = format!("it did not answer within {}", time::rough(LIST_LIMIT));
                let is_dead = self
                    .link
                    .silence()
                    .is_some_and(|silence| silence.owes_answer && silence.length > DEAD_SILENCE);
                if self.routing.has_open_call() && !is_dead {
                    return Err(cause + ", and may be busy with another call");
                }
                cause
            }
        };
        self.replace(&cause);
        Err(cause)
    }

    /// A list needs the same session and token as a call. A ping may need neither, or not be served at all.
    async fn try_list(&self) -> Result<(), Fault> {
        match timeout(LIST_LIMIT, self.own_request("tools/list", json!({})))
            .await
            .map_err(|_| Fault::Silent)?
        {
            Ok(Ok(_)) => Ok(()),
            Ok(Err(error)) => {
                let cause = self.routing.log.quote("tools/list failed", &error.message);
                match error.code {
                    _ if says_session_is_gone(&error.message) => Err(Fault::Refused(cause)),
                    ErrorCode::METHOD_NOT_FOUND => Ok(()),
                    _ => Err(Fault::Failed(cause)),
                }
            }
            Err(Failure::NotSent(cause) | Failure::Refused(cause)) => Err(Fault::Refused(cause)),
            Err(Failure::Lost(cause)) => Err(Fault::Failed(cause)),
        }
    }

    async fn answers_ping(&self) -> bool {
        let ping = self.own_request(if self.is_modern { "server/discover" } else { "ping" }, json!({}));
        matches!(timeout(PING_LIMIT, ping).await, Ok(Ok(Ok(_))))
    }
}
