//! The one service behind every surface: submit, decide, edit, release, expire.

mod error;
mod lifecycle;
mod people;
mod report;
mod rules;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

pub use error::GateError;
pub use lifecycle::cleared::{Cleared, IDEMPOTENCY_KEY};
pub use lifecycle::decide::{Choice, Decision, Shown};
pub use lifecycle::runs::Run;
pub use lifecycle::submit::{Proposal, Submitted};
pub use people::devices::Device;
pub use report::audit::Verified;
pub use report::outbox::Letter;
pub use report::query::{Detail, Listing};
pub use report::view::ActionView;
pub use rules::pins::{Pin, Tool};

use crate::action::{Digest, Keyring, ToolId};
use crate::config::{Config, Diagnostic};
use crate::store::{Changes, Store, Tx};

pub type Result<T> = std::result::Result<T, GateError>;

pub struct Gate {
    /// As it was when the process started.
    pub config: Config,
    store: Store,
    /// An error here stops only what needs the key.
    keys: RwLock<std::result::Result<Arc<Keyring>, Diagnostic>>,
    /// What links start with; `None` while nothing of ours serves them.
    base_url: RwLock<Option<String>>,
    files: RwLock<rules::snapshot::Files>,
    // The four below let a passing call do without the store.
    added_gates: RwLock<HashMap<ToolId, rules::grants::AddedGate>>,
    accepted_tools: RwLock<HashMap<ToolId, Digest>>,
    overtaken: RwLock<HashMap<ToolId, HashSet<Digest>>>,
    passed: Mutex<HashMap<ToolId, u64>>,
}

impl Gate {
    /// Opens the workspace for a command that only looks or decides.
    pub async fn open(config: Config) -> Result<Arc<Self>> {
        let database = config.database()?;
        config.create_state_dir()?;
        let store = Store::open(&database, &config.workspace).await?;
        store.ensure_not_moved().await?;
        let gate = Arc::new(Self {
            keys: RwLock::new(config.keyring().map(Arc::new)),
            files: RwLock::new(rules::snapshot::Files::unchanged(&config)),
            base_url: RwLock::default(),
            added_gates: RwLock::default(),
            accepted_tools: RwLock::default(),
            overtaken: RwLock::default(),
            passed: Mutex::default(),
            config,
            store,
        });
        gate.load_standing_rules().await?;
        Ok(gate)
    }

    /// Opens it for a process that carries calls. [`Gate::tend`] must then run beside it.
    pub async fn open_to_serve(config: Config) -> Result<Arc<Self>> {
        let gate = Self::open(config).await?;
        gate.keys()?;
        gate.listen_for_changes().await?;
        gate.store.ensure_not_moved().await?;
        gate.reopen_if_restored().await?;
        gate.note_policy_at_start().await?;
        Ok(gate)
    }

    /// Makes [`Gate::changes`] report other processes' commits at once.
    pub async fn listen_for_changes(&self) -> Result<()> {
        Ok(self.store.enlist().await?)
    }

    /// Hands this process's approved actions to the others.
    pub async fn close(self: &Arc<Self>) {
        let _ = self.flush_passed().await;
        self.store.retire().await;
    }

    pub fn changes(&self) -> Changes {
        self.store.changes()
    }

    pub fn now(&self) -> jiff::Timestamp {
        self.store.now()
    }

    pub fn keys(&self) -> Result<Arc<Keyring>> {
        Ok(self.keys.read().clone()?)
    }

    async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        body: impl FnOnce(&Self, &mut Tx<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let gate = self.clone();
        self.store.read(move |tx| body(&gate, tx)).await
    }

    async fn write<T: Send + 'static>(
        self: &Arc<Self>,
        body: impl FnOnce(&Self, &mut Tx<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let gate = self.clone();
        self.store.write(Some(self.keys()?), move |tx| body(&gate, tx)).await
    }
}
