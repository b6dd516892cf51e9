//! The roots of a client that speaks 2026-07-28. It can be asked only in the middle of a call, so its last
//! answer is kept for the servers that ask at other times.

use parking_lot::Mutex;
use serde_json::Value;

use crate::upstream::Profile;

#[derive(Default)]
pub struct StatedRoots(Mutex<State>);

#[derive(Default)]
struct State {
    /// The client has roots, and no session in which to ask for them.
    is_needed: bool,
    answer: Option<Value>,
}

impl StatedRoots {
    pub fn note_profile(&self, profile: &Profile) {
        self.0.lock().is_needed = profile.is_modern() && profile.capabilities.get("roots").is_some();
    }

    /// A client may begin with `server/discover`, and then open a session after all.
    pub fn note_session(&self) {
        *self.0.lock() = State::default();
    }

    /// Says whether they have changed.
    pub(super) fn take(&self, answer: Value) -> bool {
        self.0.lock().answer.replace(answer.clone()) != Some(answer)
    }

    pub fn are_needed(&self) -> bool {
        self.0.lock().is_needed
    }

    /// Whether the client must be asked before anything is done that depends on its roots.
    pub fn are_owed(&self) -> bool {
        let state = self.0.lock();
        state.is_needed && state.answer.is_none()
    }

    /// Its last answer to `roots/list`.
    pub fn answer(&self) -> Option<Value> {
        self.0.lock().answer.clone()
    }
}

/// The URIs in an answer to `roots/list`, sorted. `None` if it is no such answer.
pub fn uris(answer: &Value) -> Option<Vec<String>> {
    let uris = answer["roots"].as_array()?.iter().map(|root| root["uri"].as_str().map(str::to_owned));
    let mut uris: Vec<_> = uris.collect::<Option<_>>()?;
    uris.sort();
    Some(uris)
}
