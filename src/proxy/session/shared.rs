//! What all the clients of one process share.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::config::Server;
use crate::gate::Gate;
use crate::wire::Codec;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// One client, which has every upstream to itself.
    Stdio,
    Http,
}

/// The gate stands in one entry of a client's config, for one server.
#[derive(Clone, Copy)]
pub struct Wrapping {
    /// It offers all of the gate's own tools, and not only `await_action`.
    pub has_all_tools: bool,
    /// After this long, the client gives up on a call.
    pub time_limit: Option<Duration>,
}

pub struct Shared {
    pub gate: Arc<Gate>,
    pub mode: Mode,
    pub wrapping: Option<Wrapping>,
    /// Some server runs once for each client.
    pub has_private_servers: bool,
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
    pub fn new(gate: Arc<Gate>, mode: Mode, wrapping: Option<Wrapping>, servers: &[Server]) -> Arc<Self> {
        Arc::new(Self {
            gate,
            mode,
            wrapping,
            has_private_servers: mode == Mode::Stdio || servers.iter().any(|server| server.entry.per_client),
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
