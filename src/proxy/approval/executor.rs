//! Runs approved calls: it claims, sends and records. No agent needs to be there.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::json;
use tokio::time::Instant;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::preview_calls::PreviewSender;
use super::waiters::Waiters;
use crate::action::{ActionId, Release, Site, ToolId};
use crate::formats::{json, text};
use crate::gate::{Change, Cleared, Destination, GateError, Tool};
use crate::proxy::relay::{Relay, Relays};
use crate::proxy::session::{Mode, Shared};
use crate::spawn;
use crate::upstream::{self, Connection, Handle, Rounds};

/// A stdio proxy's client comes within moments, and its upstream is better than a second one.
const CLIENT_DUE: Duration = Duration::from_secs(1);

const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// How long a second look waits for an earlier call to the same server.
const LONGEST_TURN: Duration = Duration::from_secs(30);

pub struct Executor {
    pub(super) waiters: Waiters,
    shared: Arc<Shared>,
    relays: Arc<Relays>,
    under_way: Mutex<HashSet<ActionId>>,
    started: Instant,
}

/// An instance in which a call would do what it would have done when it was made.
struct Place {
    upstream: Arc<Handle>,
    /// The agent's client, if it is here.
    client: Option<Arc<Relay>>,
}

/// A server that can take a call at once, should grants approve it.
#[derive(Clone)]
pub(super) struct Ready {
    connection: Arc<Connection>,
    tool: Arc<Tool>,
    client: Arc<Relay>,
    /// Keeps the server running, although its client may leave.
    upstream: Arc<Handle>,
    /// Shutdown waits for it, so that no call is claimed and then left unsent.
    busy: TaskTrackerToken,
}

impl Ready {
    pub fn of(
        client: &Arc<Relay>,
        upstream: &Arc<Handle>,
        connection: &Arc<Connection>,
        tool: &Arc<Tool>,
    ) -> Option<Self> {
        let shared = &client.client.shared;
        let ready = Self {
            connection: connection.clone(),
            tool: tool.clone(),
            client: client.clone(),
            upstream: upstream.clone(),
            busy: shared.busy.token(),
        };
        ready.still_holds().then_some(ready)
    }

    pub fn still_holds(&self) -> bool {
        self.upstream.is_ready_for(&self.connection, &self.tool)
            && !self.client.client.shared.closing.is_cancelled()
    }
}

enum Attempt {
    Done,
    /// No instance of this process has the action's definition, directory and roots, or the process is stopping.
    NotHere,
    NotClaimed,
}

impl Executor {
    pub fn new(shared: Arc<Shared>, relays: Arc<Relays>) -> Arc<Self> {
        let (waiters, under_way) = Default::default();
        Arc::new(Self { waiters, shared, relays, under_way, started: Instant::now() })
    }

    /// Starts each call that is approved, whether or not a request waits for it.
    pub async fn follow_approvals(self: Arc<Self>) {
        let mut changes = self.shared.gate.changes();
        loop {
            let executor = self.clone();
            let is_under_way = move |id: &ActionId| executor.under_way.lock().contains(id);
            for release in self.shared.gate.releases.due(is_under_way).await.unwrap_or_default() {
                self.start(release);
            }
            tokio::select! {
                () = changes.next(|change| !self.start_all_in(change)) => {}
                () = self.shared.look_for_releases.notified() => {}
            }
        }
    }

    /// Starts the calls that a change says are approved. False if only a search can find them all.
    fn start_all_in(self: &Arc<Self>, change: &Change) -> bool {
        for release in &change.own_releases {
            self.start(release.clone());
        }
        for id in self.shared.gate.releases.approved_elsewhere(change) {
            let Some(release) = self.waiters.release_as_held(id) else { return false };
            self.start(release);
        }
        !change.wakes_all
    }

    /// Runs a call in a task of its own, so that no cancellation comes between its claim and its record.
    pub(super) fn start(self: &Arc<Self>, release: Release) {
        if !self.under_way.lock().insert(release.id.clone()) {
            return;
        }
        let executor = self.clone();
        spawn::task(async move {
            let attempt = executor.execute(&release).await;
            if let Err(error) = &attempt {
                tracing::debug!("{} must wait: {error}", release.id);
                tokio::time::sleep(RETRY_PAUSE).await;
            }
            executor.under_way.lock().remove(&release.id);
            // It may have been approved again meanwhile, or be worth another try.
            if !matches!(attempt, Ok(Attempt::Done | Attempt::NotHere)) {
                executor.shared.look_for_releases.notify_one();
            }
        });
    }

    async fn execute(&self, release: &Release) -> Result<Attempt, GateError> {
        let gate = &self.shared.gate;
        let Some(Place { upstream, client }) = self.find_place(release).await else {
            self.explain_absence(release).await?;
            return Ok(Attempt::NotHere);
        };
        let (mut connection, mut tool) = self.await_server(&upstream, release).await?;

        let (looked_on, mut _turn, mut fresh) = (connection.clone(), None, None);
        if release.needs_a_look {
            _turn = tokio::time::timeout(LONGEST_TURN, looked_on.turn.lock()).await.ok();
            let server = PreviewSender::new(&upstream, Some(&looked_on), client.as_ref());
            fresh = gate.previews.look_again(&release.id, &server).await?;
            // The look may have been the end of that connection.
            if !upstream.is_instance(&looked_on.instance.id) {
                (connection, tool) = self.await_server(&upstream, release).await?;
            }
        }

        // Shutdown waits from here on, so that no call is claimed and then left unsent.
        let _busy = self.shared.busy.token();
        if self.shared.closing.is_cancelled() {
            return Ok(Attempt::NotHere);
        }
        let destination =
            Destination { tool: tool.clone(), instance: Some(connection.instance.id.clone()), fresh };
        let Some(cleared) = gate.releases.claim(&release.id, destination).await? else {
            return Ok(Attempt::NotClaimed);
        };
        self.send_and_record(release, cleared, &connection, &tool, client).await?;
        Ok(Attempt::Done)
    }

    /// Sends a call that was claimed as it was stored, in a task of its own.
    pub(super) fn start_claimed(self: &Arc<Self>, release: Release, cleared: Cleared, ready: Ready) {
        let executor = self.clone();
        spawn::task(async move {
            let Ready { connection, tool, client, upstream: _running, busy: _busy } = ready;
            if let Err(error) =
                executor.send_and_record(&release, cleared, &connection, &tool, Some(client)).await
            {
                tracing::warn!("the result of {} was not stored: {error}", release.id);
            }
        });
    }

    async fn explain_absence(&self, release: &Release) -> Result<(), GateError> {
        let has_server = self.relays.pool.servers.iter().any(|server| server.alias == release.server);
        // Another of the client's entries has that server, and will say what there is to say.
        if self.shared.wrapping.is_some() && !has_server {
            return Ok(());
        }
        let awaits_roots =
            has_server && self.relays.present().iter().any(|relay| relay.client.roots.are_owed());
        let cause =
            awaits_roots.then(|| "it lacks the client's roots, which come with the agent's next call".into());
        self.shared.gate.releases.note_obstacle(&release.id, cause).await
    }

    async fn find_place(&self, release: &Release) -> Option<Place> {
        let introduced =
            || self.relays.present().into_iter().filter(|relay| relay.started_upstreams().is_some());
        while self.shared.mode == Mode::Stdio
            && introduced().next().is_none()
            && self.started.elapsed() < CLIENT_DUE
        {
            tokio::time::sleep(CLIENT_DUE / 20).await;
        }
        let candidates = self.waiters.origin(&release.id).into_iter().chain(introduced());
        for relay in candidates.filter(|relay| relay.client.may_release_for(&release.agent)) {
            let upstream = relay.started_upstreams()?.by_alias(&release.server)?.clone();
            let is_instance = release.instance.as_ref().is_none_or(|id| upstream.is_instance(id));
            if is_instance && relay.client.site(&upstream).await == release.site {
                let is_agent = relay.client.agent().await.key == release.agent;
                if !is_agent {
                    upstream.note_other_agent();
                }
                return Some(Place { upstream, client: is_agent.then_some(relay) });
            }
        }
        let pool = &self.relays.pool;
        let server = pool.servers.iter().find(|server| {
            server.alias == release.server && Site::new(&server.definition, &[]) == release.site
        })?;
        let upstream = match &release.instance {
            Some(id) => pool.shared_instance(id)?,
            None => pool.unattended(server),
        };
        Some(Place { upstream, client: None })
    }

    async fn send_and_record(
        &self,
        release: &Release,
        cleared: Cleared,
        connection: &Connection,
        tool: &Tool,
        client: Option<Arc<Relay>>,
    ) -> Result<(), GateError> {
        let audience = self.waiters.of(&release.id);
        audience.connect(client.as_ref());
        self.waiters.forget_origin(&release.id);
        // A long call must not keep a client that has left alive.
        drop(client);
        let mut answer = upstream::parsed(
            connection.call(cleared, &tool.definition["inputSchema"], audience.clone(), Rounds::Answer).await,
        );
        // A call that asked to be a task of 2025-11-25 gets its result in a second request.
        if let Ok(Ok(result)) = &answer
            && result.get("content").is_none()
            && let Some(task) = result["task"].get("taskId")
        {
            let params = json::object(json!({ "taskId": task }));
            let result = connection.request("tasks/result", params, audience.clone(), Rounds::Answer).await;
            answer = result.map_err(|failure| upstream::Failure::Lost(failure.to_string()));
        }
        let outcome = upstream::outcome(answer);
        let tool_id = text::one_line(&ToolId::mcp(&release.server, &release.tool));
        let cause = outcome.bare_cause().map_or(String::new(), |cause| format!(": {cause}"));
        tracing::info!("{} ({tool_id}) is {}{cause}", release.id, outcome.status());
        self.shared.gate.releases.record(&release.id, outcome, audience.promise_outcome()).await
    }

    /// The server's connection, and the tool as it now describes it. Meanwhile, the action says what it waits for.
    async fn await_server(
        &self,
        upstream: &Handle,
        release: &Release,
    ) -> Result<(Arc<Connection>, Arc<Tool>), GateError> {
        let note =
            async |cause: String| self.shared.gate.releases.note_obstacle(&release.id, Some(cause)).await;
        let keep_telling = async {
            let mut told = None;
            loop {
                if let Some(cause) = upstream.cause().filter(|cause| told.as_ref() != Some(cause)) {
                    if let Err(error) = note(cause.clone()).await {
                        return error;
                    }
                    told = Some(cause);
                }
                tokio::time::sleep(RETRY_PAUSE / 4).await;
            }
        };
        let ready = tokio::select! {
            biased;
            ready = upstream.ready_for(&release.tool) => ready,
            error = keep_telling => return Err(error),
        };
        match ready {
            Ok(ready) => Ok(ready),
            Err(cause) => {
                note(cause.clone()).await?;
                Err(GateError::NotFound(format!("`{}` is not ready: {cause}", release.server)))
            }
        }
    }
}
