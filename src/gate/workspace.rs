//! What every part of the gate works on: the store, the keys and the rules of one workspace.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use super::error::{GateError, Result};
use super::rules::reload::Rulebook;
use super::rules::snapshot::Rules;
use super::rules::tools::ToolList;
use super::settings::Settings;
use crate::action::{Action, ActionId, Agent, Digest, Keyring, Kind, ToolId};
use crate::config::{Config, Diagnostic};
use crate::formats::text;
use crate::store::{Store, Tx};

pub struct Workspace {
    pub settings: Settings,
    /// For the settings that hold until a restart. Rules are asked of the snapshot.
    pub started: Arc<Config>,
    pub store: Store,
    pub rulebook: Arc<Rulebook>,
    /// It carries calls, unlike a command that only looks or decides.
    is_serving: bool,
    /// An error here stops only what needs the key.
    keys: RwLock<std::result::Result<Arc<Keyring>, Diagnostic>>,
    /// What links start with; `None` while nothing of ours serves them.
    pub base_url: RwLock<Option<String>>,
    /// What each server last listed, by alias.
    pub tool_lists: RwLock<HashMap<String, Arc<ToolList>>>,
    /// The tools that are known to be as they were pinned, so that a passing call needs no look-up.
    pub accepted_tools: RwLock<HashMap<ToolId, Digest>>,
    /// Counts of passed calls that are not stored yet.
    pub passed: Mutex<HashMap<ToolId, u64>>,
    /// The actions whose outcome their agent has had, until that is stored.
    pub collected: watch::Sender<HashSet<ActionId>>,
    /// The definition of each server that this process serves, by alias. A wrapped one is not in the policy.
    pub served: OnceLock<HashMap<String, Digest>>,
    /// The instances that this process has held calls on, each with the sign of its end.
    pub instances: Mutex<HashMap<String, CancellationToken>>,
    /// Something has changed that open actions and grants must be held to.
    pub recheck_wanted: Notify,
}

/// A transaction, with the one snapshot of the rules that all of it goes by.
pub struct Context<'a, 'tx> {
    pub tx: &'a mut Tx<'tx>,
    pub rules: Arc<Rules>,
    pub workspace: &'a Workspace,
    /// The instances of other processes, once they have been looked up.
    pub running_elsewhere: Option<HashSet<String>>,
}

impl Workspace {
    pub async fn open(config: Arc<Config>, is_serving: bool) -> Result<Arc<Self>> {
        let database = config.database()?;
        config.create_state_dir()?;
        let store = Store::open(&database, &config.workspace).await?;
        store.ensure_not_moved().await?;
        Ok(Arc::new(Self {
            settings: Settings::of(&config),
            keys: RwLock::new(config.keyring().map(Arc::new)),
            rulebook: Rulebook::new(config.clone()),
            started: config,
            store,
            is_serving,
            base_url: RwLock::default(),
            tool_lists: RwLock::default(),
            accepted_tools: RwLock::default(),
            passed: Mutex::default(),
            collected: watch::Sender::default(),
            served: OnceLock::new(),
            instances: Mutex::default(),
            recheck_wanted: Notify::new(),
        }))
    }

    pub fn rules(&self) -> Arc<Rules> {
        self.rulebook.now()
    }

    pub async fn reload_rules(&self) -> Result<()> {
        let trail = if self.is_serving { Some((&self.store, self.keys()?)) } else { None };
        if self.rulebook.reload(trail).await? {
            self.recheck_wanted.notify_one();
        }
        Ok(())
    }

    /// Takes up the admins' gates and the phones, and has the audit trail told of the files as they are.
    pub async fn catch_up(self: &Arc<Self>) -> Result<()> {
        self.read(|cx| cx.read_stored_rules()).await?;
        self.reload_rules().await
    }

    pub fn keys(&self) -> Result<Arc<Keyring>> {
        Ok(self.keys.read().clone()?)
    }

    /// Takes up a key that was rotated in. It blocks.
    pub fn reload_keys(&self) -> Result<()> {
        *self.keys.write() = Ok(Arc::new(self.started.keyring()?));
        Ok(())
    }

    /// The definition, in any folder, of the server that this process has under an alias.
    pub fn server_named(&self, alias: &str) -> Result<Digest> {
        if let Some(definition) = self.served.get().and_then(|served| served.get(alias)) {
            return Ok(definition.clone());
        }
        let absent = || GateError::NotFound(format!("The policy has no server `{alias}`."));
        let target = self.started.policy.target(Kind::McpTool, alias).ok_or_else(absent)?;
        Ok(self.started.server(target)?.definition_in_any_folder)
    }

    pub fn read<T: Send + 'static>(
        self: &Arc<Self>,
        body: impl FnOnce(&mut Context<'_, '_>) -> Result<T> + Send + 'static,
    ) -> impl Future<Output = Result<T>> {
        self.store.read(self.in_context(Box::new(body)))
    }

    /// Commits if `body` succeeds, and changes nothing if it fails.
    pub fn write<T: Send + 'static>(
        self: &Arc<Self>,
        body: impl FnOnce(&mut Context<'_, '_>) -> Result<T> + Send + 'static,
    ) -> impl Future<Output = Result<T>> {
        self.write_boxed(Box::new(body))
    }

    async fn write_boxed<T: Send + 'static>(self: &Arc<Self>, body: Body<T>) -> Result<T> {
        self.store.write(Some(self.keys()?), self.in_context(body)).await
    }

    fn in_context<T>(self: &Arc<Self>, body: Body<T>) -> impl FnOnce(&mut Tx<'_>) -> Result<T> + use<T> {
        let workspace = self.clone();
        move |tx| body(&mut Context::new(tx, &workspace))
    }
}

/// Boxed, so that what runs it is compiled once for each type of result and not for each caller.
type Body<T> = Box<dyn FnOnce(&mut Context<'_, '_>) -> Result<T> + Send>;

impl<'a, 'tx> Context<'a, 'tx> {
    fn new(tx: &'a mut Tx<'tx>, workspace: &'a Workspace) -> Self {
        Self { tx, rules: workspace.rules(), workspace, running_elsewhere: None }
    }

    /// For a transaction that judges: it must not miss a gate or a phone that another process has just added.
    pub fn read_stored_rules(&mut self) -> Result<()> {
        self.rules =
            self.workspace.rulebook.read_stored_rules(self.tx, self.workspace.keys().ok().as_deref())?;
        Ok(())
    }

    pub fn workspace_id(&self) -> &str {
        &self.workspace.settings.workspace
    }

    /// What an action's server last listed, if this process has that server.
    pub fn tool_list(&self, action: &Action) -> Option<Arc<ToolList>> {
        if action.definition.is_null() {
            None
        } else {
            self.workspace.tool_lists.read().get(&action.call.server).cloned()
        }
    }

    pub fn find(&mut self, id: &ActionId) -> Result<Action> {
        self.tx
            .action(id)?
            .ok_or_else(|| GateError::UnknownAction(text::cut(id.as_str(), 60).as_ref().into()))
    }

    pub fn find_own(&mut self, id: &ActionId, agent: &Agent) -> Result<Action> {
        let action = self.find(id)?;
        ensure_own(&action, agent)?;
        Ok(action)
    }
}

/// To an agent, another agent's action does not exist.
pub fn ensure_own(action: &Action, agent: &Agent) -> Result<()> {
    let key = &action.origin.agent.key;
    if *key == agent.key || (action.origin.has_no_server_entry() && agent.former_key.as_ref() == Some(key)) {
        Ok(())
    } else {
        Err(GateError::UnknownAction(action.id.clone()))
    }
}

/// Repeats a write until the store takes it. `attempt` is told whether an earlier one has failed.
pub async fn insist<T, F: Future<Output = Result<T>>>(
    what: &str,
    mut attempt: impl FnMut(bool) -> F,
) -> Result<T> {
    let mut pause = Duration::from_millis(100);
    let mut is_repeat = false;
    loop {
        match attempt(is_repeat).await {
            Err(error) if error.is_transient() => {
                if !is_repeat {
                    tracing::warn!("{what} must wait: {error}");
                }
            }
            settled => return settled,
        }
        is_repeat = true;
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(Duration::from_secs(2));
    }
}
