//! One instance of a server, kept up: started, watched, and restarted with backoff.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use serde_json::json;
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::handshake::Running;
use super::link::Link;
use super::lists::Tools;
use super::names::Names;

use super::routing::Routing;
use super::subscriptions::{self, Subscriptions};
use super::{Answer, Caller, Connection, Failure, Profile, Subscription};
use crate::action::{Object, time};
use crate::config::Server;
use crate::gate::Gate;
use crate::wire::Codec;

const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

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
    pub(super) context: Context,
    pub(super) names: Arc<Names>,
    profile: Profile,
    pub(super) routing: Arc<Routing>,
    state: watch::Sender<State>,
    pub(super) tools: Tools,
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

    async fn keep_up(self: Arc<Self>, stop: CancellationToken) {
        let (alias, mut pause, mut last_cause) = (&self.server.alias, FIRST_PAUSE, String::new());
        let mut retired = JoinSet::new();
        loop {
            let (started, link, sign_in) =
                (Instant::now(), Mutex::new(None::<Arc<dyn Link>>), self.sign_in());
            let ended = stop.run_until_cancelled(self.live(&link)).await;
            let link = link.into_inner();
            let cause = match ended {
                Some(Ok((connection, running)))
                    if self.server.is_remote() && !connection.pending.is_closed() =>
                {
                    let cause = connection.end();
                    while retired.try_join_next().is_some() {}
                    retired.spawn(retire(connection, running, stop.clone()));
                    cause
                }
                ended => {
                    let cause =
                        ended.map(|life| life.map_or_else(|cause| cause, |(connection, _)| connection.end()));
                    let details = if let Some(link) = link { link.close().await } else { String::new() };
                    let Some(cause) = cause else { break };
                    if details.is_empty() { cause } else { format!("{cause}; {details}") }
                }
            };
            let cause = self.routing.log.clean(&cause, false);
            let in_full = format!("{cause}{}", self.routing.log.last_words());
            if in_full != last_cause {
                tracing::warn!("the server `{alias}` is down, and will be tried again: {in_full}");
            }
            last_cause = in_full;
            self.state.send_replace(State::Down(cause));
            pause = if started.elapsed() > LONGEST_PAUSE { FIRST_PAUSE } else { pause };
            if stop.run_until_cancelled(self.rest(pause, sign_in)).await.is_none() {
                break;
            }
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
        self.state.send_replace(State::Down("Countersign has stopped it".into()));
        retired.join_all().await;
    }

    fn sign_in(&self) -> Option<SystemTime> {
        self.routing.tokens.as_ref()?.stamp()
    }

    /// A request that needs the server cuts the pause short, and so does a new sign-in, but not to nothing.
    async fn rest(&self, pause: Duration, sign_in: Option<SystemTime>) {
        const STEP: Duration = Duration::from_secs(1);
        let end = Instant::now() + pause;
        tokio::time::sleep(pause.min(STEP)).await;
        if let Some((end, _)) = self.routing.trouble.pause() {
            tokio::time::sleep_until(end).await;
        }
        while Instant::now() < end
            && self.sign_in() == sign_in
            && timeout(STEP, self.wanted.notified()).await.is_err()
        {}
    }

    /// One life of the server, until its connection is of no more use. An error says why it did not start.
    async fn live(&self, link: &Mutex<Option<Arc<dyn Link>>>) -> Result<(Arc<Connection>, Running), String> {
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
            self.list_tools(&connection, Instant::now()).await.map_err(|failure| failure.to_string())?;
            Ok::<_, String>((connection, running, changes))
        };
        let too_slow = |_| format!("it did not start within {} (startup_timeout)", time::rough(limit));
        let (connection, running, _changes) = timeout(limit, start).await.map_err(too_slow)??;
        self.routing.trouble.clear_doubt();
        self.state.send_replace(State::Ready(connection.clone()));
        let follow =
            async { tokio::join!(self.follow_lists(&connection), self.subscriptions.renew(&connection)) };
        tokio::select! {
            () = connection.pending.closed() => {}
            () = connection.broken.cancelled() => {}
            () = self.watch(&connection) => {}
            _ = follow => {}
        }
        connection.broken.cancel();
        Ok((connection, running))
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
        if connection.needs_check() && self.check(&connection).await.is_err() {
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

/// Closes a connection that was replaced, once no call holds it any more.
async fn retire(connection: Arc<Connection>, running: Running, stop: CancellationToken) {
    while Arc::strong_count(&connection) > 1
        && timeout(Duration::from_millis(200), stop.cancelled()).await.is_err()
    {}
    drop(running);
    connection.link.close().await;
}
