//! The agent's side: an MCP server that relays, holds calls, and releases the approved ones.

mod approval;
mod relay;
mod routing;
mod session;

use std::sync::Arc;
use std::time::Duration;

use tokio::io::AsyncRead;

pub use self::approval::tools::AWAIT as AWAIT_TOOL;
use self::approval::{Chat, Executor};
use self::relay::Relays;
use self::routing::Dispatcher;
use self::session::{Client, Identity, ServedClient, Session, Shared};
pub use self::session::{Mode, Wrapping};
use crate::config::Server;
use crate::gate::Gate;
use crate::spawn;
use crate::upstream::Pool;
use crate::wire::lines;

#[derive(Clone)]
pub struct Proxy {
    shared: Arc<Shared>,
    relays: Arc<Relays>,
    executor: Arc<Executor>,
}

impl Proxy {
    /// Starts releasing approved calls at once, with or without a client.
    pub fn start(gate: Arc<Gate>, servers: Vec<Server>, mode: Mode, wrapping: Option<Wrapping>) -> Self {
        let reserved = approval::tools::reserved(wrapping);
        let shared = Shared::new(gate.clone(), mode, wrapping, &servers);
        let relays = Relays::new(Pool::serving(gate, servers, reserved, mode == Mode::Http));
        let executor = Executor::new(shared.clone(), relays.clone());
        spawn::task(shared.closing.clone().run_until_cancelled_owned(executor.clone().follow_approvals()));
        let announcing = relays.clone().announce_rule_changes(shared.gate.watch_rules());
        spawn::task(shared.closing.clone().run_until_cancelled_owned(announcing));
        Self { shared, relays, executor }
    }

    fn accept(&self, identity: Identity) -> Arc<ServedClient> {
        let client = Client::new(&self.shared, identity);
        let chat = Chat::new(self.relays.add(client.clone()), self.executor.clone());
        ServedClient::new(client, Arc::new(Dispatcher(chat)))
    }

    /// `/mcp` and `/sse`. Each request must carry the `Agent` that made it, as an extension.
    pub fn router(&self) -> axum::Router {
        let proxy = self.clone();
        session::http::router(&self.shared, Box::new(move |identity| proxy.accept(identity)))
    }

    /// Serves the one client of a stdio proxy, and returns when its input ends. Answers go on until
    /// [`Proxy::shut_down`].
    pub async fn serve_lines(&self, input: impl AsyncRead + Send + 'static, output: lines::Writer) {
        let session = Session::new(self.accept(Identity::Local(output.clone())), Arc::new(output));
        let gone = session.gone.clone();
        spawn::task(session::run(session, lines::read(input, self.shared.codec())));
        gone.cancelled().await;
    }

    /// Lets running calls finish for up to `grace`, then ends every upstream.
    pub async fn shut_down(&self, grace: Duration, impatience: impl Future<Output = ()>) {
        let Shared { gate, busy, closing, closed, .. } = &*self.shared;
        closing.cancel();
        busy.close();
        tokio::select! { _ = tokio::time::timeout(grace, busy.wait()) => {}, () = impatience => {} }
        // Calls that are still out now fail, and their records say that they may have run.
        self.relays.pool.close().await;
        let _ = tokio::time::timeout(Duration::from_secs(2), busy.wait()).await;
        closed.cancel();
        let _ = tokio::time::timeout(Duration::from_secs(2), gate.outbox.drained()).await;
        let relays = self.relays.present();
        let tidy = async {
            for relay in relays {
                gate.runs.end(&relay.client.run).await;
            }
            gate.maintenance.close().await;
        };
        let _ = tokio::time::timeout(Duration::from_secs(2), tidy).await;
    }
}
