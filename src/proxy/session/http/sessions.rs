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

use super::Refusal;
use super::streams::Streams;
use crate::action::{Agent, random_text};
use crate::proxy::Proxy;
use crate::proxy::session::client::{Client, Identity};
use crate::proxy::session::connection::Session;
use crate::wire::Frame;

pub struct Sessions {
    pub proxy: Arc<Proxy>,
    by_id: Mutex<HashMap<String, Arc<HttpSession>>>,
    /// Each agent's client for requests that have no session, and when it was last used.
    stateless: Mutex<HashMap<String, (Arc<Client>, Instant)>>,
}

pub struct HttpSession {
    pub id: String,
    pub client: Arc<Client>,
    pub streams: Arc<Streams>,
    /// Cancelling it ends the session.
    pub gone: CancellationToken,
    agent: String,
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
    pub fn new(proxy: &Arc<Proxy>) -> Arc<Self> {
        let sessions =
            Arc::new(Self { proxy: proxy.clone(), by_id: Mutex::default(), stateless: Mutex::default() });
        tokio::spawn(proxy.closed.clone().run_until_cancelled_owned(sessions.clone().end_the_idle()));
        sessions
    }

    pub fn open(self: &Arc<Self>, agent: Agent, streams: Streams) -> Result<Arc<HttpSession>, Refusal> {
        let mut by_id = self.by_id.lock();
        if by_id.values().filter(|session| session.agent == agent.key).count()
            >= self.proxy.gate.config.runtime.limits.sessions
        {
            return Err(Refusal::plain(
                StatusCode::TOO_MANY_REQUESTS,
                "This agent has as many sessions as it may (limits.sessions).",
            ));
        }
        let (key, streams, (frames, mut inbound)) = (agent.key.clone(), Arc::new(streams), mpsc::channel(8));
        let session = Session::new(Client::new(&self.proxy, Identity::Remote(agent)), streams.clone());
        let (client, gone) = (session.client.clone(), session.gone.clone());
        let handle = Arc::new(HttpSession {
            id: random_text(40),
            client,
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
        tokio::spawn(async move {
            session.run(inbound.boxed()).await;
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

    pub fn stateless(&self, agent: Agent) -> Arc<Client> {
        let mut clients = self.stateless.lock();
        let entry = clients
            .entry(agent.key.clone())
            .or_insert_with(|| (Client::new(&self.proxy, Identity::Remote(agent)), Instant::now()));
        entry.1 = Instant::now();
        entry.0.clone()
    }

    async fn end_the_idle(self: Arc<Self>) {
        let limit = self.proxy.gate.config.runtime.http.idle_timeout.0;
        loop {
            tokio::time::sleep((limit / 4).clamp(Duration::from_millis(100), Duration::from_secs(60))).await;
            for session in self.by_id.lock().values() {
                let mut last_used = session.last_used.lock();
                if session.streams.any_open() || session.client.is_busy() {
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
                .filter(|(_, (client, used))| used.elapsed() > limit && !client.is_busy())
                .map(|(key, entry)| (key.clone(), entry.clone()))
                .collect();
            for (key, (client, used)) in candidates {
                if self.proxy.gate.is_run_over(&client.run).await
                    && self
                        .stateless
                        .lock()
                        .extract_if(|other, entry| *other == key && entry.1 == used)
                        .next()
                        .is_some()
                {
                    client.leave().await;
                }
            }
        }
    }
}
