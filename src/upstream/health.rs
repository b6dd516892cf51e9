//! Whether a remote server still serves a connection. It is asked before a claim, since a call that meets a
//! forgotten session or an ended token is never sent again, and after any sign of trouble.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tokio::time::{Instant, timeout};

use super::trouble::mentions_session;
use super::{Connection, Failure, Upstream};
use crate::formats::time;
use crate::gate::Tool;

/// How long one attempt waits for a server that is down. The action stays approved, and is tried again.
const ATTEMPT_LIMIT: Duration = Duration::from_secs(30);

const LIST_LIMIT: Duration = Duration::from_secs(10);
const PING_LIMIT: Duration = Duration::from_secs(2);

/// A session, with whatever state it has, outlasts an outage this long.
const SHORT_OUTAGE: Duration = Duration::from_secs(10);

/// A stream that carries all answers is checked after this much silence.
const QUIET: Duration = Duration::from_secs(10);

/// Longer than the 15 s between most servers' keep-alives.
const DEAD_SILENCE: Duration = Duration::from_secs(20);

pub struct LastCheck {
    began: Instant,
    found: Result<(), String>,
    /// Of the checks that have failed in a row.
    first_failure: Option<Instant>,
}

impl Default for LastCheck {
    fn default() -> Self {
        Self { began: Instant::now(), found: Ok(()), first_failure: None }
    }
}

impl Connection {
    pub fn needs_check(&self) -> bool {
        self.routing.trouble.is_doubted() || self.link.silence().is_some_and(|silence| silence.length > QUIET)
    }

    async fn ping(&self) -> Result<(), Failure> {
        match self.own_request(if self.is_modern { "server/discover" } else { "ping" }, json!({})).await? {
            Ok(_) => Ok(()),
            Err(error) => Err(self.failure_of("ping", &error)),
        }
    }

    /// Whether silence could be a server that is at work on one call at a time.
    fn may_be_busy(&self) -> bool {
        let is_dead =
            self.link.silence().is_some_and(|silence| silence.owes_answer && silence.length > DEAD_SILENCE);
        self.routing.has_open_call() && !is_dead
    }

    /// An error in answer to one of the gate's own requests.
    pub(super) fn failure_of(&self, method: &str, error: &rmcp::ErrorData) -> Failure {
        let cause = self.routing.log.quote(&format!("{method} failed"), &error.message);
        if mentions_session(&error.message) { Failure::Refused(cause) } else { Failure::Lost(cause) }
    }
}

impl Upstream {
    /// Whether [`Upstream::ready_for`] would give this very connection and tool, with no wait and no check.
    pub fn is_ready_for(&self, connection: &Connection, tool: &Arc<Tool>) -> bool {
        !self.server.is_remote()
            && !self.follows_roots()
            && !self.is_stale()
            && self.is_instance(&connection.instance.id)
            && self.catalog().tool_named(tool.name()).is_some_and(|listed| Arc::ptr_eq(&listed, tool))
    }

    /// A connection that an approved call can be sent on, and the tool as the server now describes it.
    pub async fn ready_for(&self, tool: &str) -> Result<(Arc<Connection>, Arc<Tool>), String> {
        self.settled().await;
        // The failure itself may quote the server's standard error, which is not for the record.
        let connect =
            async || self.connection(ATTEMPT_LIMIT).await.map_err(|_| self.cause().unwrap_or_default());
        // Connecting may itself check, which then need not be done again.
        let asked = Instant::now();
        let mut connection = connect().await?;
        let connected = Instant::now();
        if let Err(cause) = self.check(&connection, asked).await {
            if connection.is_open() {
                return Err(cause);
            }
            // Its successor has just listed its tools, and needs no other proof.
            connection = connect().await?;
        }
        if self.is_stale() || self.catalog().tool_named(tool).is_none() {
            let listed = timeout(ATTEMPT_LIMIT, self.list_tools(&connection, connected)).await;
            let listed = listed.unwrap_or_else(|_| Err(Failure::Lost("it does not answer".into())));
            listed.map_err(|failure| format!("its tools have changed, and cannot be listed: {failure}"))?;
        }
        Ok((connection, self.catalog().tool_named(tool).ok_or("it no longer lists the tool")?))
    }

    /// Says why a call would not be served now, by a check that began after `since`.
    /// A connection that is of no more use is replaced.
    pub async fn check(&self, connection: &Connection, since: Instant) -> Result<(), String> {
        if self.server.is_remote() {
            let mut last = connection.last_check.lock().await;
            if last.began < since && connection.is_open() {
                let began = Instant::now();
                let found = self.probe(connection, last.first_failure).await;
                let first_failure = found.is_err().then(|| last.first_failure.unwrap_or(began));
                if found.is_ok() {
                    self.routing.trouble.clear_doubt();
                    self.pass_on_news();
                }
                *last = LastCheck { began, found, first_failure };
            }
            last.found.clone()?;
        }
        if connection.is_open() { Ok(()) } else { Err(connection.end()) }
    }

    /// Follows up each sign of trouble, so that the next call need not.
    pub(super) async fn watch(&self, connection: &Connection) {
        loop {
            self.routing.trouble.next_doubt().await;
            if self.routing.trouble.is_doubted() {
                let _ = self.check(connection, Instant::now()).await;
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    }

    async fn probe(&self, connection: &Connection, first_failure: Option<Instant>) -> Result<(), String> {
        let paused = || self.routing.trouble.pause().map_or(Ok(()), |(_, cause)| Err(cause));
        paused()?;
        // A list needs the same session and token as a call. A ping may need neither, or not be served at all.
        let attempt = async {
            if self.catalog().tools.is_empty() {
                connection.ping().await
            } else {
                self.list_tools(connection, Instant::now()).await
            }
        };
        let failure = match timeout(LIST_LIMIT, attempt).await {
            Ok(Ok(())) => return Ok(()),
            answer => answer.ok().and_then(Result::err),
        };
        paused()?;
        // A list that is slow or broken need not mean that calls are.
        if matches!(failure, None | Some(Failure::Lost(_)))
            && matches!(timeout(PING_LIMIT, connection.ping()).await, Ok(Ok(())))
        {
            return Ok(());
        }
        let silence = format!("it did not answer within {}", time::rough(LIST_LIMIT));
        let (cause, is_of_no_use) = match failure {
            None if connection.may_be_busy() => (silence + ", and may be busy with another call", false),
            None => (silence, true),
            Some(failure) => {
                let is_forgotten = connection.link.is_forgotten() || mentions_session(&failure.to_string());
                (
                    failure.to_string(),
                    is_forgotten || first_failure.is_some_and(|at| at.elapsed() > SHORT_OUTAGE),
                )
            }
        };
        if is_of_no_use {
            connection.replace(&cause);
        }
        Err(cause)
    }
}
