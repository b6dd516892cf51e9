//! Hands out instances: one of a client's own, or the one that all clients share.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::json;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::instance::Context;
use super::names::Names;
use super::{Caller, Handle, Profile, Upstream};
use crate::config::{Limits, Server};
use crate::gate::Gate;
use crate::wire::{Codec, meta};

pub struct Pool {
    pub servers: Vec<Arc<Server>>,
    context: Context,
    names: Arc<Names>,
    /// Several clients may come, as over HTTP.
    is_shared: bool,
    /// By alias and, for a remote server, by whether its clients are modern.
    shared: Mutex<HashMap<(String, bool), Arc<Handle>>>,
    stop: CancellationToken,
    tasks: TaskTracker,
}

impl Pool {
    /// `reserved` are the tool names that no upstream may take.
    pub fn serving(
        gate: Arc<Gate>,
        servers: Vec<Server>,
        reserved: &'static [&'static str],
        is_shared: bool,
    ) -> Self {
        let codec = Codec::for_upstreams(&gate.settings().limits);
        Self::new(Context { codec, gate: Some(gate) }, servers, reserved, is_shared)
    }

    /// For looking at servers, with no store.
    pub fn probing(limits: &Limits, servers: Vec<Server>) -> Self {
        Self::new(Context { codec: Codec::for_upstreams(limits), gate: None }, servers, &[], false)
    }

    fn new(
        context: Context,
        servers: Vec<Server>,
        reserved: &'static [&'static str],
        is_shared: bool,
    ) -> Self {
        let names = Arc::new(Names {
            aliases: servers.iter().map(|server| server.alias.clone()).collect(),
            reserved,
        });
        let servers = servers.into_iter().map(Arc::new).collect();
        Self {
            servers,
            context,
            names,
            is_shared,
            shared: Mutex::default(),
            stop: CancellationToken::new(),
            tasks: TaskTracker::new(),
        }
    }

    fn start(&self, server: &Arc<Server>, profile: Profile, owner: Option<&Arc<dyn Caller>>) -> Arc<Handle> {
        let (handle, keep_up) = Upstream::start(
            server.clone(),
            self.context.clone(),
            self.names.clone(),
            profile,
            owner,
            self.stop.child_token(),
        );
        self.tasks.spawn(keep_up);
        Arc::new(handle)
    }

    fn shared(&self, server: &Arc<Server>, is_modern: bool) -> Arc<Handle> {
        // A connection costs little, so each era gets its own. A process may keep state, so there is one.
        let key = (server.alias.clone(), is_modern && server.is_remote());
        // It may be asked for whatever some client can answer. A client that cannot is not asked.
        let capabilities = json!({ "sampling": {}, "elicitation": { "form": {}, "url": {} }, "roots": {} });
        let revision = if is_modern { meta::MODERN } else { meta::LAST_LEGACY }.into();
        self.shared
            .lock()
            .entry(key)
            .or_insert_with(|| {
                self.start(server, Profile { revision, capabilities, ..Profile::bare() }, None)
            })
            .clone()
    }

    /// An instance of every server for this client, all starting side by side.
    pub fn for_client(&self, client: &Arc<dyn Caller>) -> Vec<Arc<Handle>> {
        let instance = |server: &Arc<Server>| {
            if !self.is_shared || server.entry.per_client {
                return self.start(server, client.profile().clone(), Some(client));
            }
            let shared = self.shared(server, client.profile().is_modern());
            shared.join(client);
            shared
        };
        self.servers.iter().map(instance).collect()
    }

    /// An instance for work that no client is there for.
    pub fn unattended(&self, server: &Arc<Server>) -> Arc<Handle> {
        if self.is_shared && !server.entry.per_client {
            self.shared(server, false)
        } else {
            self.start(server, Profile::bare(), None)
        }
    }

    /// The shared instance with this id, if it still runs.
    pub fn shared_instance(&self, id: &str) -> Option<Arc<Handle>> {
        self.shared.lock().values().find(|upstream| upstream.is_instance(id)).cloned()
    }

    /// Ends every instance, and waits until their processes are gone.
    pub async fn close(&self) {
        self.stop.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }
}
