//! Each client with its upstreams, as those upstreams see it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use futures::future::BoxFuture;
use indexmap::IndexMap;
use parking_lot::Mutex;
use serde_json::Value;
use tokio::sync::watch;

use super::subscribers::{Subscribers, list_of};
use super::upstream_set::UpstreamSet;
use crate::action::Object;
use crate::gate::Rules;
use crate::proxy::session::Client;
use crate::upstream::{Caller, Pool, Profile};
use crate::wire::meta::{self, Level};
use crate::wire::{Reply, lines};

/// The upstreams of this process, and the clients that are here.
pub struct Relays {
    pub pool: Pool,
    present: Mutex<Vec<Weak<Relay>>>,
}

/// One client's way to its upstreams.
pub struct Relay {
    pub client: Arc<Client>,
    /// It has had a list, so an upstream that comes late is news to it.
    pub(super) has_listed: AtomicBool,
    pub(super) subscribers: Subscribers,
    /// The upstreams' own tasks that it started, each with the alias of the one that runs it.
    pub(super) tasks: Mutex<IndexMap<String, String>>,
    relays: Arc<Relays>,
    upstreams: OnceLock<UpstreamSet>,
}

impl Relays {
    pub fn new(pool: Pool) -> Arc<Self> {
        Arc::new(Self { pool, present: Mutex::default() })
    }

    pub fn add(self: &Arc<Self>, client: Arc<Client>) -> Arc<Relay> {
        let relay = Arc::new(Relay {
            client,
            has_listed: AtomicBool::new(false),
            subscribers: Subscribers::default(),
            tasks: Mutex::default(),
            relays: self.clone(),
            upstreams: OnceLock::new(),
        });
        let mut present = self.present.lock();
        present.retain(|other| other.strong_count() > 0);
        present.push(Arc::downgrade(&relay));
        relay
    }

    pub fn present(&self) -> Vec<Arc<Relay>> {
        self.present.lock().iter().filter_map(Weak::upgrade).collect()
    }

    /// Tells each client when a change to the rules has changed its list of tools.
    pub async fn announce_rule_changes(self: Arc<Self>, mut snapshots: watch::Receiver<Arc<Rules>>) {
        let mut before = snapshots.borrow_and_update().clone();
        while snapshots.changed().await.is_ok() {
            let after = snapshots.borrow_and_update().clone();
            for relay in self.present() {
                if relay.started_upstreams().is_some_and(|upstreams| upstreams.differs(&before, &after)) {
                    relay.announce_change("tools");
                }
            }
            before = after;
        }
    }
}

impl Relay {
    /// Its upstreams, which start when it is first known what to tell them of the client.
    pub fn upstreams(self: &Arc<Self>) -> &UpstreamSet {
        self.upstreams.get_or_init(|| {
            self.client.shared.look_for_releases.notify_one();
            let all = self.relays.pool.for_client(&(self.clone() as Arc<dyn Caller>));
            UpstreamSet::new(all, self.client.shared.wrapping.is_some())
        })
    }

    pub fn started_upstreams(&self) -> Option<&UpstreamSet> {
        self.upstreams.get()
    }

    pub fn leave(self: &Arc<Self>) {
        self.relays.present.lock().retain(|other| other.as_ptr() != Arc::as_ptr(self));
    }

    /// Tells the client that its `tools`, `prompts` or `resources` have changed, if it has seen a list.
    pub fn announce_change(&self, list: &str) {
        if self.has_listed.load(Ordering::Relaxed) {
            let method = format!("notifications/{list}/list_changed");
            self.subscribers.deliver(&self.client, &method, Object::new());
        }
    }
}

impl Caller for Relay {
    fn party(&self) -> u64 {
        self.client.party
    }

    fn profile(&self) -> &Profile {
        self.client.profile()
    }

    fn log_level(&self) -> Option<Level> {
        *self.client.log_level.lock()
    }

    fn output(&self) -> Option<lines::Writer> {
        self.client.output()
    }

    fn stated_roots(&self) -> Option<Value> {
        self.client.roots.answer()
    }

    fn notify(&self, method: &str, params: Object) {
        if let Some(list) = list_of(method, "countersign/", "/arrived") {
            return self.announce_change(list);
        }
        let is_about_a_task = matches!(method, "notifications/tasks/status" | "notifications/tasks");
        if !is_about_a_task || self.tasks.lock().contains_key(meta::text(&params, "taskId")) {
            self.subscribers.deliver(&self.client, method, params);
        }
    }

    fn ask(&self, method: String, params: Object) -> BoxFuture<'_, Reply> {
        Box::pin(self.client.ask_during(None, method, params))
    }
}
