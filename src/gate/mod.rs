//! The one service behind every surface. A surface finds out who is there, and asks one of these parts.

mod delivery;
mod error;
mod instances;
mod lifecycle;
mod manage;
mod people;
mod report;
mod rules;
mod settings;
#[cfg(test)]
mod tests;
mod whole_store;
mod workspace;

use std::sync::Arc;

use self::delivery::channels::Channels;
pub use self::delivery::listeners::{PhonePages, Turn};
use self::delivery::outbox::Outbox;
pub use self::delivery::outbox::{Next, Notification};
pub use self::delivery::pace::{Sound, Summary};
pub use self::delivery::troubles::Failure;
pub use self::error::{GateError, Result};
pub use self::instances::Instance;
use self::lifecycle::agent_requests::AgentRequests;
use self::lifecycle::asks::Asks;
pub use self::lifecycle::claim::Destination;
use self::lifecycle::claim::Releases;
pub use self::lifecycle::cleared::Cleared;
use self::lifecycle::decide::Decisions;
pub use self::lifecycle::decide::{Choice, Decision};
pub use self::lifecycle::edit::fits_schema;
pub use self::lifecycle::hooks::Claimed;
use self::lifecycle::hooks::Hooks;
use self::lifecycle::maintenance::Maintenance;
pub use self::lifecycle::previews::PreviewServer;
use self::lifecycle::previews::Previews;
use self::lifecycle::retry::RetryIndex;
pub use self::lifecycle::runs::Run;
use self::lifecycle::runs::Runs;
use self::lifecycle::submit::Calls;
pub use self::lifecycle::submit::{Proposal, Readiness, Sender, Submitted, UnstoredCall};
use self::lifecycle::tool_changes::Tools;
use self::manage::phones::Phones;
use self::manage::trust::Trust;
use self::people::callbacks::Callbacks;
pub use self::people::callbacks::{Signed, Unverified, webhook_signature};
use self::people::devices::Devices;
pub use self::people::devices::{Cookie, Device, SignedIn};
use self::people::identify::People;
pub use self::people::identify::{Claims, Holder, agents_shell, has_terminal};
use self::people::links::Links;
pub use self::people::once::Once;
pub use self::people::proof::{Approver, Human};
use self::people::taps::Taps;
use self::report::audit::Audit;
pub use self::report::audit::Verified;
pub use self::report::evidence::{Evidence, Steps};
pub use self::report::form::{Form, Viewer};
pub use self::report::presentation::{Fitted, Part, Presentation, Room, Shown, Whole};
use self::report::query::Reports;
pub use self::report::query::{Audience, Detail, Listing};
pub use self::report::view::ActionView;
pub use self::rules::pins::Pin;
pub use self::rules::snapshot::Rules;
pub use self::rules::tools::{Tool, ToolList};
pub use self::settings::Settings;
pub use self::whole_store::{back_up_store, move_store, try_store};
use self::workspace::Workspace;
use crate::action::Keyring;
use crate::config::{Config, Server};
use crate::spawn;
pub use crate::store::{Change, Changes, Figures, Filter, Page, Topic};

pub struct Gate {
    pub calls: Calls,
    pub asks: Asks,
    pub hooks: Hooks,
    pub decisions: Decisions,
    pub agent_requests: AgentRequests,
    pub previews: Previews,
    pub releases: Releases,
    pub runs: Runs,
    pub tools: Tools,
    pub trust: Trust,
    pub maintenance: Maintenance,

    pub people: People,
    pub callbacks: Callbacks,
    pub taps: Taps,
    pub devices: Devices,
    pub phones: Phones,
    pub links: Links,

    pub reports: Reports,
    pub outbox: Outbox,
    pub channels: Channels,
    pub audit: Audit,

    workspace: Arc<Workspace>,
}

impl Gate {
    /// Opens the workspace for a command that only looks or decides.
    pub async fn open(config: Arc<Config>) -> Result<Arc<Self>> {
        Ok(Self::of(Workspace::open(config, false).await?))
    }

    /// Opens it for a process that carries calls. `maintenance` must then run beside it.
    pub async fn open_to_serve(config: Arc<Config>) -> Result<Arc<Self>> {
        let workspace = Workspace::open(config, true).await?;
        lifecycle::startup::join(&workspace).await?;
        Ok(Self::of(workspace))
    }

    /// Opens it for one call of a hook, which joins the other processes only if that call is held.
    pub async fn open_for_hook(config: Arc<Config>) -> Result<Arc<Self>> {
        let workspace = Workspace::open(config, true).await?;
        workspace.catch_up().await?;
        Ok(Self::of(workspace))
    }

    fn of(workspace: Arc<Workspace>) -> Arc<Self> {
        let (retries, shared) = (RetryIndex::new(&workspace), || workspace.clone());
        let calls = Calls::new(&workspace, retries.clone());
        Arc::new(Self {
            asks: Asks { calls: calls.clone() },
            hooks: Hooks { calls: calls.clone() },
            calls,
            agent_requests: AgentRequests(shared()),
            decisions: Decisions(shared()),
            previews: Previews(shared()),
            releases: Releases(shared()),
            runs: Runs(shared()),
            tools: Tools(shared()),
            trust: Trust(shared()),
            maintenance: Maintenance::new(&workspace, retries),
            people: People(shared()),
            callbacks: Callbacks(shared()),
            taps: Taps(shared()),
            devices: Devices(shared()),
            phones: Phones(shared()),
            links: Links(shared()),
            reports: Reports(shared()),
            outbox: Outbox(shared()),
            channels: Channels(shared()),
            audit: Audit(shared()),
            workspace,
        })
    }

    /// Tells it which servers this process has, so that it may judge the calls that earlier processes held for them.
    pub fn note_servers(&self, servers: &[Server]) {
        let served =
            servers.iter().map(|server| (server.alias.clone(), server.definition_in_any_folder.clone()));
        self.workspace.served.get_or_init(|| served.collect());
    }

    pub fn settings(&self) -> &Settings {
        &self.workspace.settings
    }

    pub fn rules(&self) -> Arc<Rules> {
        self.workspace.rules()
    }

    /// Each new snapshot of the rules.
    pub fn watch_rules(&self) -> tokio::sync::watch::Receiver<Arc<Rules>> {
        self.workspace.rulebook.subscribe()
    }

    /// For a command that stays open: makes [`Gate::changes`] report other processes' commits at
    /// once, and follows the files.
    pub async fn stay_current(self: &Arc<Self>) -> Result<()> {
        self.workspace.store.enlist().await?;
        let gate = self.clone();
        spawn::task(async move { gate.maintenance.follow_files().await });
        Ok(())
    }

    pub fn changes(&self) -> Changes {
        self.workspace.store.changes()
    }

    pub fn now(&self) -> jiff::Timestamp {
        self.workspace.store.now()
    }

    /// For a surface's own signed values, such as a form's token.
    pub fn keys(&self) -> Result<Arc<Keyring>> {
        self.workspace.keys()
    }
}
