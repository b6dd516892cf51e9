//! What the gate knows about particular MCP clients. `table` has a row for each, and `keys` what they share.

pub mod built_in;
mod habits;
mod hooks;
pub mod keys;
mod setup;
mod table;

use serde_json::Value;

pub use habits::{Bookkeeping, Habits, KeyHints, Overflow, Screen};
pub use hooks::{Hooks, Quirk};
pub use setup::{Json, Layers, PreApproval, Scope, Setup, Source, Switch, Trust, Variables};
pub use table::{CLIENTS, UNKNOWN};

/// The gate waits for this much of a client's time limit, and so answers before the client gives up.
pub const SHARE_OF_TIME_LIMIT: f64 = 0.75;

#[derive(Debug)]
pub struct KnownClient {
    /// As a policy's `client_entry` names it.
    pub id: &'static str,
    pub title: &'static str,
    /// What it calls itself in a handshake.
    pub names: &'static [&'static str],
    pub habits: Habits,
    pub setup: Setup,
    /// `None` if the gate has no hook for it.
    pub hooks: Option<Hooks>,
}

impl KnownClient {
    /// `info` is what a client says of itself.
    pub fn introduced_as(info: &Value) -> &'static Self {
        let name = info["name"].as_str().unwrap_or_default();
        CLIENTS.iter().find(|client| client.names.contains(&name)).unwrap_or(&UNKNOWN)
    }

    pub fn has_quirk(&self, quirk: Quirk) -> bool {
        self.hooks.as_ref().is_some_and(|hooks| hooks.quirks.contains(&quirk))
    }

    pub fn with_id(id: &str) -> &'static Self {
        CLIENTS.iter().find(|client| client.id == id).unwrap_or(&UNKNOWN)
    }
}
