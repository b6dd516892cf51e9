//! A run: one agent's calls until it disconnects or falls idle.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use jiff::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::action::{ActionId, Call, MASK, Mask, RecentCall, RunId, ToolId};
use crate::formats::time;
use crate::gate::instances::Instance;
use crate::gate::rules::grants::end_with_run;
use crate::gate::workspace::Workspace;
use crate::policy::main_argument;
use crate::store::{Filter, Page};

/// A reviewer is shown this many of the calls before a held one.
const RECENT: usize = 5;

/// The current run of one connection, or of one agent that has none. It lives in memory, since a
/// passing call waits for no write.
#[derive(Default)]
pub struct Run(Mutex<Option<State>>);

#[derive(Clone)]
pub struct Runs(pub(in crate::gate) Arc<Workspace>);

struct State {
    id: RunId,
    last_call: Timestamp,
    calls: u64,
    has_actions: bool,
    refused: bool,
    recent: VecDeque<(Instant, RecentCall)>,
}

/// What outlasts the process, for a run that has none of its own.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Memory {
    calls: u64,
    refused: bool,
    recent: Vec<RecentCall>,
}

impl Run {
    pub(super) fn resume(id: RunId, Memory { calls, refused, recent }: Memory, now: Timestamp) -> Self {
        let recent = recent.into_iter().take(RECENT).map(|call| (Instant::now(), call)).collect();
        Self(Mutex::new(Some(State { id, last_call: now, calls, has_actions: false, refused, recent })))
    }

    pub(super) fn memory(&self) -> Memory {
        let (calls, refused) =
            self.0.lock().as_ref().map(|state| (state.calls, state.refused)).unwrap_or_default();
        Memory { calls, refused, recent: self.recent_calls(None) }
    }

    fn with<T>(&self, now: Timestamp, change: impl FnOnce(&mut State) -> T) -> T {
        let fresh = || State {
            id: RunId::random(),
            last_call: now,
            calls: 0,
            has_actions: false,
            refused: false,
            recent: VecDeque::new(),
        };
        change(self.0.lock().get_or_insert_with(fresh))
    }

    /// Counts a call, unless the run has had all that it may.
    pub(super) fn admit(&self, now: Timestamp, limit: Option<u64>) -> bool {
        self.with(now, |state| {
            let allowed = limit.is_none_or(|limit| state.calls < limit);
            state.calls += u64::from(allowed);
            allowed
        })
    }

    /// Whether this is the first call that the limit has refused.
    pub(super) fn first_refusal(&self, now: Timestamp) -> bool {
        self.with(now, |state| !std::mem::replace(&mut state.refused, true))
    }

    /// `action` is the one that the call became, if it did not pass.
    pub(super) fn remember(&self, call: &Call, tool_id: ToolId, mask: &Mask, action: Option<ActionId>) {
        let masked = |(name, value): (String, String)| {
            let value = if mask.hides(&name) { MASK.into() } else { value };
            (name, value)
        };
        let recent = RecentCall {
            tool_id,
            argument: main_argument(&call.arguments).map(masked),
            action,
            is_of_earlier_instance: false,
            status: None,
        };
        if let Some(state) = &mut *self.0.lock() {
            if state.recent.len() == RECENT {
                state.recent.pop_front();
            }
            state.recent.push_back((Instant::now(), recent));
        }
    }

    /// `stateful` is the held call's server and its instance, if that server keeps state.
    pub(super) fn recent_calls(&self, stateful: Option<(&str, &Instance)>) -> Vec<RecentCall> {
        let placed = |(at, call): &(Instant, RecentCall)| {
            let server = call.tool_id.parts().map(|(server, _)| server);
            let is_earlier =
                stateful.is_some_and(|(own, instance)| server == Some(own) && *at < instance.began);
            RecentCall { is_of_earlier_instance: is_earlier, ..call.clone() }
        };
        self.0.lock().iter().flat_map(|state| state.recent.iter().map(placed)).collect()
    }

    /// The id, for an action that is about to be stored.
    pub(super) fn id_for_action(&self, now: Timestamp) -> RunId {
        self.with(now, |state| {
            state.has_actions = true;
            state.id.clone()
        })
    }
}

impl Runs {
    /// Notes that the agent is active, after ending its run if it had fallen idle.
    pub(super) async fn note_call(&self, run: &Run) {
        let now = self.0.store.now();
        if self.if_quiet(run, now).is_some() && Box::pin(self.is_over(run)).await {
            Box::pin(self.end(run)).await;
        }
        run.with(now, |state| state.last_call = now);
    }

    /// The run's id, if it has made no call for too long.
    fn if_quiet(&self, run: &Run, now: Timestamp) -> Option<RunId> {
        let limit = self.0.started.runtime.approvals.run_idle.0;
        run.with(now, |state| (time::between(state.last_call, now) > limit).then(|| state.id.clone()))
    }

    /// Whether it has been idle for too long. Waiting for a decision is not idling.
    pub async fn is_over(&self, run: &Run) -> bool {
        let Some(id) = self.if_quiet(run, self.0.store.now()) else { return false };
        let limit = self.0.started.runtime.approvals.run_idle.0;
        let waited = self.0.read(move |cx| {
            let actions = cx.tx.actions(&Filter { run: Some(id), ..Filter::default() }, Page::newest(100))?;
            Ok(actions
                .iter()
                .any(|action| action.ended_at.is_none_or(|end| time::between(end, cx.tx.now) <= limit)))
        });
        !waited.await.unwrap_or(true)
    }

    /// Ends a run, and the grants that were for it.
    pub async fn end(&self, run: &Run) {
        let Some(State { id, has_actions: true, .. }) = run.0.lock().take() else { return };
        let ended = self.0.write(move |cx| end_with_run(cx.tx, |grant| grant.run.as_ref() == Some(&id)));
        // The run's id never recurs, so a grant that is left behind covers nothing.
        if let Err(error) = ended.await {
            tracing::debug!("the grants of a run were not cleared: {error}");
        }
    }
}
