//! Keeps up with a server's lists. However often it announces a change, it is asked at a bounded rate,
//! and clients hear only of real ones.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::RwLock;
use serde_json::json;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::{Catalog, Connection, Failure, Upstream};
use crate::action::{Digest, Object};
use crate::formats::json;

/// How long a client's `tools/list` waits for a fresh list before it gets the last one.
const REFRESH_LIMIT: Duration = Duration::from_secs(3);

/// How long a server that declares no tools gets to list some.
const UNDECLARED_LIMIT: Duration = Duration::from_secs(10);

/// Between two looks at a list, while announcements keep coming.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// The server's `list_changed` notifications.
#[derive(Default)]
pub struct Announcements {
    pub tools: Announced,
    pub prompts: Announced,
    pub resources: Announced,
}

#[derive(Default)]
pub struct Announced {
    count: AtomicU64,
    noted: Notify,
}

impl Announced {
    pub fn note(&self) {
        self.count.fetch_add(1, Ordering::Relaxed);
        self.noted.notify_one();
    }

    /// Waits for the next one, and for a pause that doubles until the server has been quiet for a while.
    async fn next(&self, pause: &mut Duration) {
        tokio::time::sleep(*pause).await;
        let began = Instant::now();
        self.noted.notified().await;
        *pause = if began.elapsed() > LONGEST_PAUSE {
            FIRST_PAUSE
        } else {
            (*pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE)
        };
    }
}

#[derive(Default)]
pub struct Tools {
    catalog: RwLock<Arc<Catalog>>,
    /// When the listing began that `catalog` came from. Locked while one is under way.
    listed_at: tokio::sync::Mutex<Option<Instant>>,
    /// How many announcements had come by then.
    announcements_seen: AtomicU64,
    /// The catalog has changed its meaning since clients were last told.
    is_news: AtomicBool,
    /// It declares none, and has exited when it was asked for them.
    dies_if_asked: AtomicBool,
}

impl Upstream {
    /// The last list of tools. It stays while the server is down, so that calls can still be held.
    pub fn catalog(&self) -> Arc<Catalog> {
        self.tools.catalog.read().clone()
    }

    /// Whether the server has announced a change that the catalog does not show yet.
    pub fn is_stale(&self) -> bool {
        self.routing.announcements.tools.count.load(Ordering::Relaxed)
            > self.tools.announcements_seen.load(Ordering::Relaxed)
    }

    /// Lists the tools anew, if the server is up and has not been asked since `since`.
    pub async fn refresh(&self, since: Instant) {
        if let Some(connection) = self.current() {
            let _ = timeout(REFRESH_LIMIT, self.list_tools(&connection, since)).await;
        }
    }

    /// Lists the tools, unless a listing that began after `since` has done so.
    pub(super) async fn list_tools(&self, connection: &Connection, since: Instant) -> Result<(), Failure> {
        let mut listed_at = self.tools.listed_at.lock().await;
        if listed_at.is_some_and(|moment| moment > since) {
            return Ok(());
        }
        let (began, announced) =
            (Instant::now(), self.routing.announcements.tools.count.load(Ordering::Relaxed));
        let (listing, known) = (connection.list_all("tools/list", "tools"), self.catalog());
        let listing = if connection.offers("tools") || !known.list.tools.is_empty() {
            listing.await?
        } else if self.tools.dies_if_asked.load(Ordering::Relaxed) {
            Default::default()
        } else {
            // Some servers have tools without declaring them, so all are asked. Others never answer that.
            match timeout(UNDECLARED_LIMIT, listing).await {
                Ok(Err(cause)) if !connection.is_open() => {
                    self.tools.dies_if_asked.store(!self.server.is_remote(), Ordering::Relaxed);
                    return Err(cause);
                }
                listing => listing.ok().and_then(Result::ok).unwrap_or_default(),
            }
        };
        if listed_at.is_none() || (&known.list.tools, &known.extras) != (&listing.0, &listing.1) {
            let catalog = Catalog::new(&self.server.alias, listing, &self.names);
            if let Some(gate) = &self.context.gate {
                for warning in catalog.warnings.iter().filter(|warning| !known.warnings.contains(warning)) {
                    tracing::warn!("the server `{}`: {warning}", self.server.alias);
                }
                let tools = catalog.tools.values().map(|listed| listed.tool.clone()).collect();
                gate.tools.observe(&catalog.list, tools).await;
            }
            self.tools.is_news.fetch_or(!catalog.means_the_same_as(&known), Ordering::Relaxed);
            *self.tools.catalog.write() = Arc::new(catalog);
        }
        self.tools.announcements_seen.store(announced, Ordering::Relaxed);
        *listed_at = Some(began);
        Ok(())
    }

    /// Has clients told of a change that the server did not announce, if the last list showed one.
    pub(super) fn pass_on_news(&self) {
        if self.tools.is_news.load(Ordering::Relaxed) {
            self.routing.announcements.tools.noted.notify_one();
        }
    }

    /// Tells clients what a server that has just started brings, and then of each change.
    pub(super) async fn follow_lists(&self, connection: &Connection) {
        let has_new_tools = || self.tools.is_news.swap(false, Ordering::Relaxed);
        for kind in ["tools", "prompts", "resources"] {
            let is_news = if kind == "tools" { has_new_tools() } else { connection.offers(kind) };
            if is_news {
                self.routing.broadcast(&format!("countersign/{kind}/arrived"), &Object::new());
            }
        }
        let announcements = &self.routing.announcements;
        let tools = async {
            let mut pause = Duration::ZERO;
            loop {
                announcements.tools.next(&mut pause).await;
                if self.is_stale() {
                    let _ = self.list_tools(connection, Instant::now()).await;
                }
                if has_new_tools() {
                    self.routing.broadcast("notifications/tools/list_changed", &Object::new());
                }
            }
        };
        let resources = [("resources/list", "resources"), ("resources/templates/list", "resourceTemplates")];
        tokio::join!(
            tools,
            self.follow_list(connection, "prompts", &announcements.prompts, &[("prompts/list", "prompts")]),
            self.follow_list(connection, "resources", &announcements.resources, &resources),
        );
    }

    /// Of a list that is not kept here. Its first change is taken on trust.
    async fn follow_list(
        &self,
        connection: &Connection,
        kind: &str,
        announced: &Announced,
        parts: &[(&str, &str)],
    ) {
        let (mut pause, mut known) = (Duration::ZERO, None);
        loop {
            announced.next(&mut pause).await;
            let fingerprint = async {
                let mut items = Vec::new();
                for (method, key) in parts {
                    items.extend(connection.list_all(method, key).await.ok()?.0.iter().map(json::canonical));
                }
                items.sort();
                Some(Digest::of(&json!(items)))
            };
            let now = timeout(REFRESH_LIMIT, fingerprint).await.ok().flatten();
            if now.is_none() || now != known {
                self.routing.broadcast(&format!("notifications/{kind}/list_changed"), &Object::new());
            }
            known = now;
        }
    }
}
