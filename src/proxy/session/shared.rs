//! What all the clients of one process share.

use std::sync::Arc;

use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::gate::Gate;
use crate::wire::Codec;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// One client, which has every upstream to itself.
    Stdio,
    Http,
}

pub struct Shared {
    pub gate: Arc<Gate>,
    pub mode: Mode,
    /// An approved call may now be able to run: a client has come or changed its roots, or an attempt failed.
    pub look_for_releases: Notify,
    /// Requests and released calls that are under way.
    pub busy: TaskTracker,
    /// No new work is taken, and nobody is kept waiting for a decision.
    pub closing: CancellationToken,
    /// Whatever is still open is cut off.
    pub closed: CancellationToken,
}

impl Shared {
    pub fn new(gate: Arc<Gate>, mode: Mode) -> Arc<Self> {
        Arc::new(Self {
            gate,
            mode,
            look_for_releases: Notify::new(),
            busy: TaskTracker::new(),
            closing: CancellationToken::new(),
            closed: CancellationToken::new(),
        })
    }

    pub fn codec(&self) -> Codec {
        Codec::for_agents(&self.gate.settings().limits)
    }
}
