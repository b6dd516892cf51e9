//! Keeps a call back until its server has taken in the client's roots. A server asks for them when it
//! likes, and until it has them it may allow more than the client does.

use std::time::Duration;

use serde_json::Value;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout};

/// A server applies its roots some time after it has read them, and does not say when.
const TIME_TO_APPLY: Duration = Duration::from_millis(300);
const TIME_TO_ASK: Duration = Duration::from_secs(1);
const TIME_TO_ANSWER: Duration = Duration::from_secs(3);

/// What one server has been told in its present life.
#[derive(Default)]
pub struct ToldRoots(watch::Sender<State>);

#[derive(Default)]
struct State {
    /// How often it has asked.
    asked: u64,
    /// Questions that have no answer yet.
    open: usize,
    /// `None` if the last answer was an error.
    answer: Option<Value>,
    applied_at: Option<Instant>,
}

/// A `roots/list` that belongs to no call, until it is answered or withdrawn.
pub struct Question<'a> {
    told: &'a ToldRoots,
    pub answer: Option<Value>,
}

impl Drop for Question<'_> {
    fn drop(&mut self) {
        self.told.0.send_modify(|state| {
            state.answer = self.answer.take();
            state.open = state.open.saturating_sub(1);
            state.applied_at = state.answer.is_some().then(|| Instant::now() + TIME_TO_APPLY);
        });
    }
}

impl ToldRoots {
    pub fn forget(&self) {
        self.0.send_replace(State::default());
    }

    pub fn question(&self) -> Question<'_> {
        self.0.send_modify(|state| {
            state.asked += 1;
            state.open += 1;
        });
        Question { told: self, answer: None }
    }

    pub fn has_asked(&self) -> bool {
        self.0.borrow().asked > 0
    }

    /// Has the server ask again if it knows other roots than these. False if it was refused, and does not.
    pub async fn renew(&self, roots: &Value, announce: impl Future<Output = ()>) -> bool {
        self.await_answers().await;
        let (asked, is_current, was_refused) = {
            let state = self.0.borrow();
            (state.asked, state.answer.as_ref() == Some(roots), state.answer.is_none())
        };
        if asked == 0 || is_current {
            return true;
        }
        announce.await;
        let mut state = self.0.subscribe();
        let asks_again = timeout(TIME_TO_ASK, state.wait_for(|state| state.asked > asked)).await.is_ok();
        // It has had the news, as it would from the client itself.
        if !asks_again && !was_refused {
            self.0.send_modify(|state| state.answer = Some(roots.clone()));
        }
        asks_again || !was_refused
    }

    async fn await_answers(&self) {
        let _ = timeout(TIME_TO_ANSWER, self.0.subscribe().wait_for(|state| state.open == 0)).await;
    }

    pub async fn await_applied(&self) {
        self.await_answers().await;
        let applied_at = self.0.borrow().applied_at;
        if let Some(moment) = applied_at.filter(|moment| *moment > Instant::now()) {
            sleep_until(moment).await;
        }
    }
}
