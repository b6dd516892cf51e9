//! Word of what a commit changed, for whoever waits in this process or another. It is only a hint
//! to look again: nothing is decided on it.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::broadcast;

use crate::action::{ActionId, Digest, Release, ToolId};

/// A hint between processes can be lost, so a waiter looks again after this long anyway.
const LOOK_AGAIN: Duration = Duration::from_secs(5);

/// More ids than this would not fit a datagram or a `NOTIFY`.
const MOST_IDS: usize = 32;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Change {
    pub actions: Vec<ActionId>,
    /// Any action may have changed.
    pub many: bool,
    /// Calls that were approved here, each after the name of the other process that holds it.
    pub wakes: Vec<(String, ActionId)>,
    /// Any process may have a call to carry out, or to preview.
    pub wakes_all: bool,
    /// Calls that this process both parked and saw approved, so that it need not look them up.
    #[serde(skip)]
    pub own_releases: Vec<Release>,
    /// The calls that were stored, which a retry must find from now on.
    pub calls: Vec<CallMark>,
    pub outbox: bool,
    pub documents: bool,
}

/// A stored call, in short. Different calls can have the same mark.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct CallMark {
    pub tool: u64,
    pub call: u64,
}

impl CallMark {
    pub fn new(tool_id: &ToolId, fingerprint: &Digest) -> Self {
        Self { tool: Self::of_tool(tool_id), call: fingerprint.prefix() }
    }

    pub fn of_tool(tool_id: &ToolId) -> u64 {
        Digest::of_text(tool_id).prefix()
    }
}

impl Change {
    pub fn everything() -> Self {
        Self { many: true, wakes_all: true, outbox: true, documents: true, ..Self::default() }
    }

    pub fn touches(&self, id: &ActionId) -> bool {
        self.many || self.actions.contains(id)
    }

    pub(super) fn wake(&mut self, process: &str, id: &ActionId) {
        if self.wakes.len() == MOST_IDS {
            self.wakes_all = true;
        } else {
            self.wakes.push((process.to_owned(), id.clone()));
        }
    }

    /// Whether it could name the calls of one more write, each of which stores one or two.
    pub(super) fn has_room_for_calls(&self) -> bool {
        self.calls.len() < MOST_IDS / 2
    }

    /// As it is told to others; `None` if there is nothing to tell.
    pub(super) fn to_tell(&self) -> Option<Self> {
        let mut told = self.clone();
        told.calls.truncate(MOST_IDS);
        Some(told).filter(|told| *told != Self::default())
    }

    pub(super) fn touch(&mut self, id: &ActionId) {
        if self.actions.len() == MOST_IDS {
            self.many = true;
        } else if !self.touches(id) {
            self.actions.push(id.clone());
        }
    }
}

/// Changes from the moment it was made. Make one before reading, so that none falls in between.
pub struct Changes(pub(super) broadcast::Receiver<Change>);

impl Changes {
    /// Returns when a change passes `matters`, or when it is time to look again.
    pub async fn next(&mut self, matters: impl Fn(&Change) -> bool) {
        let heard = async { while self.0.recv().await.is_ok_and(|change| !matters(&change)) {} };
        let _ = tokio::time::timeout(LOOK_AGAIN, heard).await;
        // The caller is about to read, which covers whatever else is queued.
        self.0 = self.0.resubscribe();
    }

    /// Takes the changes that have come, without waiting. False if some were missed.
    pub fn drain(&mut self, mut each: impl FnMut(Change)) -> bool {
        let mut is_complete = true;
        loop {
            match self.0.try_recv() {
                Ok(change) => each(change),
                Err(broadcast::error::TryRecvError::Lagged(_)) => is_complete = false,
                Err(_) => return is_complete,
            }
        }
    }
}
