//! One instance of a server, kept up: started, watched, and restarted with backoff.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use serde_json::json;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::link::Link;
use super::names::Names;
use super::routing::Routing;
use super::subscriptions::{self, Subscriptions};
use super::{Answer, Caller, Catalog, Connection, Failure, Profile, Subscription};
use crate::action::{Object, time};
use crate::config::Server;
use crate::gate::Gate;
use crate::wire::Codec;

const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// How long a client's `tools/list` waits for a fresh list before it gets the last one.
const REFRESH_LIMIT: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Context {
    pub codec: Codec,
    /// It is told what each server lists. `check` and `init` have none.
    pub gate: Option<Arc<Gate>>,
}

#[derive(Clone)]
enum State {
    Starting,
    Ready(Arc<Connection>),
    Down(String),
}

pub struct Upstream {
    pub server: Arc<Server>,
    /// It serves one client, whose roots it therefore has.
    pub is_private: bool,
    has_one_agent: AtomicBool,
    context: Context,
    names: Arc<Names>,
    profile: Profile,
    routing: Arc<Routing>,
    state: watch::Sender<State>,
    catalog: RwLock<Arc<Catalog>>,
    /// When the listing began that `catalog` came from. Locked while one is under way.
    listed_at: tokio::sync::Mutex<Option<Instant>>,
    subscriptions: Subscriptions,
    wanted: Notify,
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
            routing: Arc::new(Routing::new(&server.alias, owner)),
            is_private: owner.is_some(),
            has_one_agent: AtomicBool::new(owner.is_some()),
            server,
            context,
            names,
            profile,
            state: watch::Sender::new(State::Starting),
            catalog: RwLock::default(),
            listed_at: Default::default(),
            subscriptions: Subscriptions::default(),
            wanted: Notify::new(),
            renewing_roots: Default::default(),
        });
        (Handle { upstream: upstream.clone(), _stop: stop.clone().drop_guard() }, upstream.keep_up(stop))
    }

    async fn keep_up(self: Arc<Self>, stop: CancellationToken) {
        let (alias, mut pause, mut last_cause) = (&self.server.alias, FIRST_PAUSE, String::new());
        loop {
            let (started, link) = (Instant::now(), Mutex::new(None::<Arc<dyn Link>>));
            let ended = stop.run_until_cancelled(self.live(&link)).await;
            let details = match link.into_inner() {
                Some(link) => link.close().await,
                None => String::new(),
            };
            let Some(cause) = ended else { break };
            let cause = if details.is_empty() { cause } else { format!("{cause}; {details}") };
            let cause = self.routing.log.clean(&cause, false);
            let in_full = format!("{cause}{}", self.routing.log.last_words());
            if in_full != last_cause {
                tracing::warn!("the server `{alias}` is down, and will be tried again: {in_full}");
            }
            last_cause = in_full;
            self.state.send_replace(State::Down(cause));
            pause = if started.elapsed() > LONGEST_PAUSE { FIRST_PAUSE } else { pause };
            // A request that needs the server cuts the pause short, but not to nothing.
            let rest = async {
                tokio::time::sleep(pause.min(Duration::from_secs(1))).await;
                let _ = timeout(pause.saturating_sub(Duration::from_secs(1)), self.wanted.notified()).await;
            };
            if stop.run_until_cancelled(rest).await.is_none() {
                break;
            }
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
        self.state.send_replace(State::Down("Countersign has stopped it".into()));
    }

    /// One life of the server, to its end. Returns the cause.
    async fn live(&self, link: &Mutex<Option<Arc<dyn Link>>>) -> String {
        let limit = self.server.entry.startup_timeout();
        let start = async {
            let codec = self.context.codec;
            self.routing.roots.forget();
            let (connection, running) =
                Connection::open(&self.server, &self.profile, &self.routing, codec, link).await?;
            let connection = Arc::new(connection);
            let kinds = ["tools", "prompts", "resources"]
                .into_iter()
                .filter(|kind| connection.is_modern && connection.capabilities[kind]["listChanged"] == true);
            let filter: Object = kinds.map(|kind| (format!("{kind}ListChanged"), json!(true))).collect();
            let changes = if filter.is_empty() {
                None
            } else {
                Some(subscriptions::listen(&connection, filter.into()).await)
            };
            self.list_tools(&connection, Instant::now()).await?;
            Ok((connection, running, changes))
        };
        let (connection, running, _changes) = match timeout(limit, start).await {
            Ok(Ok(started)) => started,
            Ok(Err(cause)) => return cause,
            Err(_) => return format!("it did not start within {} (startup_timeout)", time::rough(limit)),
        };
        self.state.send_replace(State::Ready(connection.clone()));
        for kind in ["tools", "prompts", "resources"].into_iter().filter(|kind| connection.offers(kind)) {
            self.routing.broadcast(&format!("countersign/{kind}/arrived"), &Object::new());
        }
        let follow = async {
            self.subscriptions.renew(&connection).await;
            loop {
                self.routing.tools_changed.notified().await;
                let _ = self.list_tools(&connection, Instant::now()).await;
                self.routing.broadcast("notifications/tools/list_changed", &Object::new());
            }
        };
        tokio::select! { _ = running.waiting() => {}, () = connection.broken.cancelled() => {}, () = follow => {} }
        connection.broken.cancel();
        "the connection to it ended".into()
    }

    /// Lists the tools, unless a listing that began after `since` has done so.
    async fn list_tools(&self, connection: &Connection, since: Instant) -> Result<(), String> {
        let mut listed_at = self.listed_at.lock().await;
        if listed_at.is_some_and(|moment| moment > since) {
            return Ok(());
        }
        let began = Instant::now();
        let was_stale = self.routing.tools_stale.load(Ordering::Relaxed);
        let listing = match connection.list_all("tools/list", "tools").await {
            // Some servers have tools without declaring them, so all are asked.
            Err(_) if !connection.offers("tools") && connection.is_open() => Default::default(),
            listing => listing?,
        };
        let known = self.catalog();
        if listed_at.is_none() || (&known.list.tools, &known.extras) != (&listing.0, &listing.1) {
            let catalog = Catalog::new(&self.server.alias, listing, &self.names);
            if let Some(gate) = &self.context.gate {
                gate.tools
                    .observe(
                        &catalog.list,
                        catalog.tools.values().map(|listed| listed.tool.clone()).collect(),
                    )
                    .await;
            }
            *self.catalog.write() = Arc::new(catalog);
        }
        self.routing.tools_stale.fetch_and(!was_stale, Ordering::Relaxed);
        *listed_at = Some(began);
        Ok(())
    }

    /// The last list of tools. It stays while the server is down, so that calls can still be held.
    pub fn catalog(&self) -> Arc<Catalog> {
        self.catalog.read().clone()
    }

    /// Whether the server has announced a change that the catalog does not show yet.
    pub fn is_stale(&self) -> bool {
        self.routing.tools_stale.load(Ordering::Relaxed)
    }

    /// Lists the tools anew, if the server is up and has not been asked since `since`.
    pub async fn refresh(&self, since: Instant) {
        if let Some(connection) = self.current() {
            let _ = timeout(REFRESH_LIMIT, self.list_tools(&connection, since)).await;
        }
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
        if self.has_one_agent.load(Ordering::Relaxed) { self.trouble_in_full() } else { self.cause() }
    }

    /// The same with the server's last words, for whoever runs the proxy.
    pub fn trouble_in_full(&self) -> Option<String> {
        Some(self.cause()? + &self.routing.log.last_words())
    }

    /// The same without them, for a record that others read.
    pub fn cause(&self) -> Option<String> {
        match &*self.state.borrow() {
            State::Starting => Some("it is still starting".into()),
            State::Ready(connection) => (!connection.is_open()).then(|| "it is being restarted".into()),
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

    /// Makes a client hear of list changes and resource updates.
    pub fn join(&self, client: &Arc<dyn Caller>) {
        self.routing.join(client);
    }

    pub async fn subscribe(&self, connection: &Arc<Connection>, uri: &str) -> (Arc<Subscription>, Answer) {
        self.subscriptions.subscribe(connection, uri).await
    }
}
