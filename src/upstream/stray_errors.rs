//! Errors that name no request. Most answer a notification and harm nothing. But a server that cannot
//! read a request answers this way too, and that request would wait in vain.

use std::sync::Arc;
use std::time::Duration;

use rmcp::ErrorData;
use rmcp::model::RequestId;

use tokio_util::task::AbortOnDropHandle;

use super::Failure;
use super::pending::Pending;
use super::routing::Routing;

/// How long a request may still take to get an answer of its own.
const GRACE: Duration = Duration::from_secs(5);

/// One error is followed up at a time, so that a flood of them costs nothing.
#[derive(Default)]
pub struct StrayErrors(Option<AbortOnDropHandle<()>>);

impl StrayErrors {
    /// Ends the request that the error must be about: the only one of those now open that stays unanswered.
    pub fn follow_up(&mut self, error: ErrorData, pending: &Arc<Pending>, routing: &Routing) {
        let is_harmless = pending.blame_a_notification();
        if self.0.as_ref().is_some_and(|last| !last.is_finished()) {
            return;
        }

        let mut suspects = pending.ids();
        if is_harmless || suspects.is_empty() {
            return;
        }
        routing.log.write(&format!("an error that names no request: {}", error.message), false);
        // The words may be about another agent's call.
        let words = if routing.has_several_users() { "" } else { &error.message };
        let (cause, pending) =
            (routing.log.quote("it answered with an error that has no id", words), pending.clone());
        self.0 = Some(AbortOnDropHandle::new(tokio::spawn(async move {
            tokio::time::sleep(GRACE).await;
            let open = pending.ids();
            suspects.retain(|id| open.contains(id));
            if let [only] = suspects[..]
                && let Some(waiter) = pending.take(&RequestId::Number(only))
            {
                let _ = waiter.send(Err(Failure::Lost(cause)));
            }
        })));
    }
}
