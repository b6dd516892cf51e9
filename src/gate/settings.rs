//! The few settings that surfaces need. None of them is a rule, and they hold until a restart.

use std::time::Duration;

use crate::config::{Config, Limits, Sources};

const USUAL_HOLD: Duration = Duration::from_secs(45);

pub struct Settings {
    /// `metadata.id`.
    pub workspace: String,
    /// `metadata.name`.
    pub name: String,
    /// Who sits at a stdio client or a terminal.
    pub user: String,
    pub limits: Limits,
    /// The longest that a call stays open while a human decides.
    pub hold: Duration,
    /// The same for a hook, if the settings limit that.
    pub hold_in_hook: Option<Duration>,
    /// How long an HTTP session with no open stream is kept.
    pub idle_timeout: Duration,
    sources: Sources,
}

impl Settings {
    pub(super) fn of(config: &Config) -> Self {
        let hold = config.runtime.approvals.hold.map(|hold| hold.0);
        Self {
            workspace: config.workspace.clone(),
            name: config.name.clone(),
            user: config.user.clone(),
            limits: config.runtime.limits,
            hold: hold.unwrap_or(USUAL_HOLD),
            hold_in_hook: hold,
            idle_timeout: config.runtime.http.idle_timeout.0,
            sources: config.sources.clone(),
        }
    }

    /// The command line that reaches this workspace from any folder.
    pub fn command(&self, rest: &str) -> String {
        self.sources.command(rest)
    }
}
