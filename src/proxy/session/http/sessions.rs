//! The clients that are connected over HTTP. Each belongs to the agent whose token opened it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use http::StatusCode;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::bodies::Refusal;
use super::streams::Streams;
use crate::action::{Agent, AgentKey, random_text};
use crate::proxy::session::client::Identity;
use crate::proxy::session::connection::Session;
use crate::proxy::session::handler::{Accept, ServedClient};
use crate::proxy::session::shared::Shared;
use crate::proxy::session::transport;
use crate::spawn;
use crate::wire::Frame;

pub struct Sessions {
    pub shared: Arc<Shared>,
    accept: Accept,
    by_id: Mutex<HashMap<String, Arc<HttpSession>>>,
    /// Each agent's client for requests that have no session, and when it was last used.
    stateless: Mutex<HashMap<AgentKey, (Arc<ServedClient>, Instant)>>,
}

pub struct HttpSession {
    pub id: String,
    pub served: Arc<ServedClient>,
    pub streams: Arc<Streams>,
    /// Cancelling it ends the session.
    pub gone: CancellationToken,
    agent: AgentKey,
    frames: mpsc::Sender<Frame>,
    last_used: Mutex<Instant>,
}

impl HttpSession {
    pub async fn deliver(&self, frame: Frame) -> Result<(), Refusal> {
        self.frames.send(frame).await.map_err(|_| unknown_session())
    }
}

fn unknown_session() -> Refusal {
    Refusal::plain(StatusCode::NOT_FOUND, "Session not found. Start a new one.")
}

impl Sessions {
    pub fn new(shared: &Arc<Shared>, accept: Accept) -> Arc<Self> {
        let sessions = Arc::new(Self {
            shared: shared.clone(),
            accept,
            by_id: Mutex::default(),
            stateless: Mutex::default(),
        });
        spawn::task(shared.closed.clone().run_until_cancelled_owned(sessions.clone().end_the_idle()));
        sessions
    }

    pub fn open(self: &Arc<Self>, agent: Agent, streams: Streams) -> Result<Arc<HttpSession>, Refusal> {
        let mut by_id = self.by_id.lock();
        if by_id.values().filter(|session| session.agent == agent.key).count()
            >= self.shared.gate.settings().limits.sessions
        {
            return Err(Refusal::plain(
                StatusCode::TOO_MANY_REQUESTS,
                "This agent has as many sessions as it may (limits.sessions).",
            ));
        }
        let (key, streams, (frames, mut inbound)) = (agent.key.clone(), Arc::new(streams), mpsc::channel(8));
        let session = Session::new((self.accept)(Identity::Remote(agent)), streams.clone());
        let (served, gone) = (session.served.clone(), session.gone.clone());
        let handle = Arc::new(HttpSession {
            id: random_text(40),
            served,
            streams,
            gone,
            agent: key,
            frames,
            last_used: Mutex::new(Instant::now()),
        });
        by_id.insert(handle.id.clone(), handle.clone());

        let inbound = futures::stream::poll_fn(move |context| inbound.poll_recv(context))
            .take_until(handle.gone.clone().cancelled_owned());
        let (sessions, ended) = (self.clone(), handle.clone());
        spawn::task(async move {
            transport::run(session, inbound.boxed()).await;
            sessions.by_id.lock().remove(&ended.id);
            ended.streams.close();
        });
        Ok(handle)
    }

    /// To another agent, a session does not exist.
    pub fn find(&self, id: Option<&str>, agent: &Agent) -> Result<Arc<HttpSession>, Refusal> {
        let id = id.ok_or(Refusal::plain(
            StatusCode::BAD_REQUEST,
            "The session id is missing. Start with initialize.",
        ))?;
        let session = self
            .by_id
            .lock()
            .get(id)
            .filter(|session| session.agent == agent.key && !session.gone.is_cancelled())
            .cloned();
        session.inspect(|session| *session.last_used.lock() = Instant::now()).ok_or_else(unknown_session)
    }

    pub fn stateless(&self, agent: Agent) -> Arc<ServedClient> {
        let mut clients = self.stateless.lock();
        let entry = clients
            .entry(agent.key.clone())
            .or_insert_with(|| ((self.accept)(Identity::Remote(agent)), Instant::now()));
        entry.1 = Instant::now();
        entry.0.clone()
    }

    async fn end_the_idle(self: Arc<Self>) {
        let limit = self.shared.gate.settings().idle_timeout;
        loop {
            tokio::time::sleep((limit / 4).clamp(Duration::from_millis(100), Duration::from_secs(60))).await;
            for session in self.by_id.lock().values() {
                let mut last_used = session.last_used.lock();
                if session.streams.any_open() || session.served.client.is_busy() {
                    *last_used = Instant::now();
                } else if last_used.elapsed() > limit {
                    session.gone.cancel();
                }
            }
            // A stateless client has no connection to lose, so its run ends by its own rule.
            let candidates: Vec<_> = self
                .stateless
                .lock()
                .iter()
                .filter(|(_, (served, used))| used.elapsed() > limit && !served.client.is_busy())
                .map(|(key, entry)| (key.clone(), entry.clone()))
                .collect();
            for (key, (served, used)) in candidates {
                if self.shared.gate.runs.is_over(&served.client.run).await
                    && self
                        .stateless
                        .lock()
                        .extract_if(|other, entry| *other == key && entry.1 == used)
                        .next()
                        .is_some()
                {
                    served.leave().await;
                }
            }
        }
    }
}
