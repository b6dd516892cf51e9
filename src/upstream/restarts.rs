//! Keeps an instance up: starts it, watches it, and starts it again with backoff.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use serde_json::json;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use super::handshake::Running;
use super::instance::State;
use super::link::Link;
use super::{Connection, Upstream, subscriptions};
use crate::action::Object;
use crate::formats::time;

const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

impl Upstream {
    pub(super) async fn keep_up(self: Arc<Self>, stop: CancellationToken) {
        let (alias, mut pause, mut last_cause) = (&self.server.alias, FIRST_PAUSE, String::new());
        let mut retired = JoinSet::new();
        loop {
            let (started, link, sign_in) =
                (Instant::now(), Mutex::new(None::<Arc<dyn Link>>), self.sign_in());
            let life = stop.run_until_cancelled(self.live(&link)).await;
            let mut link = link.into_inner();
            let cause = life.map(|life| match life {
                Err(cause) => cause,
                Ok((connection, running)) => {
                    let cause = connection.end();
                    if self.server.is_remote() && !connection.pending.is_closed() {
                        link = None;
                        retired.spawn(retire(connection, running, stop.clone()));
                    }
                    cause
                }
            });
            while retired.try_join_next().is_some() {}
            let details = if let Some(link) = link { link.close().await } else { String::new() };
            let Some(cause) = cause else { break };
            let cause = if details.is_empty() { cause } else { format!("{cause}; {details}") };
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
        // Also when this future is dropped.
        let _ends_with_this_life = connection.broken.clone().drop_guard();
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
        Ok((connection, running))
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
