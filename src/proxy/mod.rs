//! The agent's side: an MCP server that relays, holds calls, and releases the approved ones.

mod approval;
mod relay;
mod session;

pub use session::http;

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::AsyncRead;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::config::Server;
use crate::gate::Gate;
use crate::upstream::Pool;
use crate::wire::{Codec, lines};
use session::client::{Client, Identity};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// One client, which has every upstream to itself.
    Stdio,
    Http,
}

pub struct Proxy {
    gate: Arc<Gate>,
    mode: Mode,
    pool: Pool,
    clients: Mutex<Vec<Weak<Client>>>,
    desks: approval::waiters::Desks,
    /// Something other than the store has changed what this process can release.
    look_for_releases: tokio::sync::Notify,
    /// Requests and released calls that are under way.
    busy: TaskTracker,
    /// No new work is taken, and nobody is kept waiting for a decision.
    closing: CancellationToken,
    /// Whatever is still open is cut off.
    closed: CancellationToken,
}

impl Proxy {
    /// Starts releasing approved calls at once, with or without a client.
    pub fn start(gate: Arc<Gate>, servers: Vec<Server>, mode: Mode) -> Arc<Self> {
        let proxy = Arc::new(Self {
            pool: Pool::serving(gate.clone(), servers, &approval::tools::NAMES, mode == Mode::Http),
            gate,
            mode,
            clients: Mutex::default(),
            desks: approval::waiters::Desks::default(),
            look_for_releases: Default::default(),
            busy: TaskTracker::new(),
            closing: CancellationToken::new(),
            closed: CancellationToken::new(),
        });
        tokio::spawn(proxy.closing.clone().run_until_cancelled_owned(approval::executor::run(proxy.clone())));
        proxy
    }

    fn codec(&self) -> Codec {
        Codec::for_agents(&self.gate.config.runtime.limits)
    }

    /// Serves the one client of a stdio proxy, and returns when its input ends. Answers go on until
    /// [`Proxy::shut_down`].
    pub async fn serve_lines(
        self: &Arc<Self>,
        input: impl AsyncRead + Send + 'static,
        output: lines::Writer,
    ) {
        let session = session::connection::Session::new(
            Client::new(self, Identity::Local(output.clone())),
            Arc::new(output),
        );
        let gone = session.gone.clone();
        tokio::spawn(session.run(lines::read(input, self.codec())));
        gone.cancelled().await;
    }

    /// Lets running calls finish for up to `grace`, then ends every upstream.
    pub async fn shut_down(&self, grace: Duration, impatience: impl Future<Output = ()>) {
        self.closing.cancel();
        self.busy.close();
        tokio::select! { _ = tokio::time::timeout(grace, self.busy.wait()) => {}, () = impatience => {} }
        // Calls that are still out now fail, and their records say that they may have run.
        self.pool.close().await;
        let _ = tokio::time::timeout(Duration::from_secs(2), self.busy.wait()).await;
        self.closed.cancel();
        let clients = self.live_clients();
        let tidy = async {
            for client in clients {
                self.gate.end_run(&client.run).await;
            }
            self.gate.close().await;
        };
        let _ = tokio::time::timeout(Duration::from_secs(2), tidy).await;
    }

    fn live_clients(&self) -> Vec<Arc<Client>> {
        self.clients.lock().iter().filter_map(Weak::upgrade).collect()
    }
}
