//! One instance of a server: whether it is up, and the way to its connection.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::lists::Tools;
use super::names::Names;
use super::routing::Routing;
use super::subscriptions::Subscriptions;
use super::{Answer, Caller, Connection, Failure, Profile, Subscription};
use crate::action::Object;
use crate::config::Server;
use crate::gate::Gate;
use crate::wire::Codec;

#[derive(Clone)]
pub struct Context {
    pub codec: Codec,
    /// It is told what each server lists. `check` and `init` have none.
    pub gate: Option<Arc<Gate>>,
}

#[derive(Clone)]
pub(super) enum State {
    Starting,
    Ready(Arc<Connection>),
    Down(String),
}

pub struct Upstream {
    pub server: Arc<Server>,
    /// It serves one client, whose roots it therefore has.
    pub is_private: bool,
    has_one_agent: AtomicBool,
    pub(super) context: Context,
    pub(super) names: Arc<Names>,
    pub(super) profile: Profile,
    pub(super) routing: Arc<Routing>,
    pub(super) state: watch::Sender<State>,
    pub(super) tools: Tools,
    pub(super) subscriptions: Subscriptions,
    /// A request needs it while it is down.
    pub(super) wanted: Notify,
    renewing_roots: tokio::sync::Mutex<()>,
}

/// The instance runs for as long as one of these exists.
pub struct Handle {
    upstream: Arc<Upstream>,
    _stop: DropGuard,
}

impl Deref for Handle {
    type Target = Upstream;

    fn deref(&self) -> &Upstream {
        &self.upstream
    }
}

impl Upstream {
    /// Returns the handle, and the task that keeps the instance up until `stop`.
    pub(super) fn start(
        server: Arc<Server>,
        context: Context,
        names: Arc<Names>,
        profile: Profile,
        owner: Option<&Arc<dyn Caller>>,
        stop: CancellationToken,
    ) -> (Handle, impl Future<Output = ()> + use<>) {
        let upstream = Arc::new(Self {
            routing: Arc::new(Routing::new(&server, owner)),
            is_private: owner.is_some(),
            has_one_agent: AtomicBool::new(owner.is_some()),
            server,
            context,
            names,
            profile,
            state: watch::Sender::new(State::Starting),
            tools: Tools::default(),
            subscriptions: Subscriptions::default(),
            wanted: Notify::new(),
            renewing_roots: Default::default(),
        });
        (Handle { upstream: upstream.clone(), _stop: stop.clone().drop_guard() }, upstream.keep_up(stop))
    }

    pub fn exposed(&self, name: &str) -> String {
        self.names.exposed(&self.server.alias, name)
    }

    pub fn current(&self) -> Option<Arc<Connection>> {
        match &*self.state.borrow() {
            State::Ready(connection) if connection.is_open() => Some(connection.clone()),
            _ => None,
        }
    }

    /// Whether it is up, and in this life.
    pub fn is_instance(&self, id: &str) -> bool {
        self.current().is_some_and(|connection| connection.instance.id == id)
    }

    /// Whether it has ever been up.
    pub fn has_started(&self) -> bool {
        !self.catalog().list.alias.is_empty()
    }

    pub fn is_starting(&self) -> bool {
        matches!(*self.state.borrow(), State::Starting)
    }

    /// Notes that it runs a call for another agent than the client that it belongs to.
    pub fn note_other_agent(&self) {
        self.has_one_agent.store(false, Ordering::Relaxed);
    }

    /// Why it is not up, for an agent to read. Standard error may quote any call, so only an agent that
    /// had the instance to itself is told what that said.
    pub fn trouble(&self) -> Option<String> {
        if self.has_one_agent.load(Ordering::Relaxed) { self.why_down_with_stderr() } else { self.cause() }
    }

    /// The same with the server's last words, for whoever runs the proxy.
    pub fn why_down_with_stderr(&self) -> Option<String> {
        Some(self.cause()? + &self.routing.log.last_words())
    }

    /// The same without them, for a record that others read.
    pub fn cause(&self) -> Option<String> {
        match &*self.state.borrow() {
            State::Starting => Some("it is still starting".into()),
            State::Ready(connection) => (!connection.is_open()).then(|| connection.end()),
            State::Down(cause) => Some(cause.clone()),
        }
    }

    /// Waits until its first start has succeeded or failed.
    pub async fn settled(&self) {
        let _ = self.state.subscribe().wait_for(|state| !matches!(state, State::Starting)).await;
    }

    /// Whether the server has asked for the client's roots outside a call, and so keeps them.
    pub fn follows_roots(&self) -> bool {
        self.is_private && self.routing.roots.has_asked()
    }

    /// The connection, after waiting up to `patience` for a restart, and for the server to have its roots.
    pub async fn connection(&self, patience: Duration) -> Result<Arc<Connection>, Failure> {
        let mut connection = self.await_restart(patience).await?;
        if connection.needs_check() && self.check(&connection, Instant::now()).await.is_err() {
            connection = self.await_restart(patience).await?;
        }
        if !self.follows_roots() {
            return Ok(connection);
        }
        if let Some(roots) = self.routing.stated_roots() {
            let _one_at_a_time = self.renewing_roots.lock().await;
            let announce = connection.notify("notifications/roots/list_changed", Object::new());
            // It asks only as it starts, and the client could not answer then.
            if !self.routing.roots.renew(&roots, announce).await {
                connection.broken.cancel();
            }
            connection = self.await_restart(self.server.entry.startup_timeout()).await?;
        }
        self.routing.roots.await_applied().await;
        Ok(connection)
    }

    async fn await_restart(&self, patience: Duration) -> Result<Arc<Connection>, Failure> {
        if let Some(connection) = self.current() {
            return Ok(connection);
        }
        self.wanted.notify_one();
        let mut state = self.state.subscribe();
        let _ = timeout(
            patience,
            state.wait_for(|state| matches!(state, State::Ready(connection) if connection.is_open())),
        )
        .await;
        self.current().ok_or_else(|| Failure::NotSent(self.trouble().unwrap_or_default()))
    }

    /// What could keep a call that is approved later from running.
    pub fn warnings(&self) -> Vec<String> {
        self.routing.tokens.as_ref().map(|tokens| tokens.warnings()).unwrap_or_default()
    }

    /// Makes a client hear of list changes and resource updates.
    pub fn join(&self, client: &Arc<dyn Caller>) {
        self.routing.join(client);
    }

    pub async fn subscribe(&self, connection: &Arc<Connection>, uri: &str) -> (Arc<Subscription>, Answer) {
        self.subscriptions.subscribe(connection, uri).await
    }
}
