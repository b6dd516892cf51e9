//! Errors that name no request. Most answer a notification and harm nothing. But a server that cannot
//! read a request answers this way too, and that request would wait in vain.

use std::sync::Arc;
use std::time::Duration;

use rmcp::ErrorData;
use rmcp::model::RequestId;

use super::Failure;
use super::pending::Pending;
use super::routing::Routing;
use crate::spawn;

pub const STRAY_ERROR: &str = "it answered with an error that has no id";

/// How long a request may still take to get an answer of its own.
const GRACE: Duration = Duration::from_secs(10);

pub struct StrayErrors {
    grace: Duration,
    /// The last request that an error was about. One that it is about again gets no second timer.
    last: Option<RequestId>,
}

impl StrayErrors {
    pub fn new(call_timeout: Duration) -> Self {
        Self { grace: GRACE.min(call_timeout / 2), last: None }
    }

    /// Ends the one request that the error can be about, if that stays unanswered.
    pub fn follow_up(
        &mut self,
        error: ErrorData,
        during: Option<&RequestId>,
        pending: &Arc<Pending>,
        routing: &Routing,
    ) {
        let suspect = match during {
            None if pending.blame_a_notification() => None,
            None => pending.only_request(),
            Some(request) => Some(request.clone()),
        };
        let Some(suspect) = suspect.filter(|suspect| self.last.as_ref() != Some(suspect)) else { return };
        self.last = Some(suspect.clone());
        // The words may be about another agent's call.
        let words = if during.is_none() && routing.has_several_users() { "" } else { &error.message };
        let cause = routing.log.quote(STRAY_ERROR, words);
        let (pending, grace) = (pending.clone(), self.grace);
        spawn::task(async move {
            tokio::time::sleep(grace).await;
            pending.take(&suspect).map(|waiter| waiter.send(Err(Failure::Lost(cause))));
        });
    }
}
