//! What each client's adapter does: it reads the client's event, words the answer, and knows its settings.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::Value;

use super::settings::{Installed, Settings};
use crate::action::Object;
use crate::cli::client_config::Addition;
use crate::clients::KnownClient;

/// A call that the client is about to make.
pub struct Event {
    pub tool: String,
    pub arguments: Object,
    pub session: Option<String>,
    /// Where a relative path starts, which the agent may have chosen. `None` if that is on another machine.
    pub folder: Option<PathBuf>,
    /// Where the client was started, which the agent cannot choose.
    pub project: Option<PathBuf>,
    /// A person will be shown the client's own dialog, and without one the call does not run.
    pub has_dialog: bool,
}

pub enum Answer {
    /// The client's own rules decide.
    Nothing,
    Allow {
        edit: Option<Edit>,
    },
    /// With words for the user.
    Ask(String),
    /// With words for the model.
    Block(String),
}

pub struct Edit {
    pub arguments: Object,
    /// Tells the model of it.
    pub note: String,
}

/// How a hook stands in the client's settings.
pub struct Layout {
    /// The key of the list under `hooks`.
    pub event: &'static str,
    pub command_key: &'static str,
    /// The key of the time limit, and its unit.
    pub limit: (&'static str, Duration),
    pub default_limit: Duration,
}

/// The files that the agent's shell should not reach.
pub struct OwnFiles<'a> {
    pub state: &'a Path,
    pub policy: &'a Path,
}

pub enum Sandbox {
    HidesState,
    /// With what would make it so, for this file.
    CouldHideState(PathBuf, Vec<Addition>),
    /// Why the shell reaches the state, and what to do about that.
    Absent(&'static str),
}

pub trait Adapter: Sync {
    fn client(&self) -> &'static KnownClient;

    fn layout(&self) -> Layout;

    /// The error says what is wrong with the input.
    fn read(&self, input: Value) -> Result<Event, String>;

    /// `None` is to print nothing.
    fn word(&self, answer: &Answer) -> Option<Value>;

    /// Whether an answer can make the client run exactly these arguments, in place of those that it has.
    fn can_replace(&self, _sent: &Object, _approved: &Object) -> bool {
        true
    }

    /// Whether something in the settings may answer the client's dialog in its user's place.
    fn answers_own_dialog(&self, _settings: &Settings) -> bool {
        false
    }

    /// Words for the model, for a client that does not pass on the standard error of a hook that fails.
    fn word_failure(&self, _words: &str) -> Option<Value> {
        None
    }

    /// What installs a hook, given its `type`, its command and its time limit.
    fn install(&self, handler: Value) -> Vec<Addition>;

    /// Whether the client skips a new or changed hook until the user has trusted it.
    fn needs_trust(&self) -> bool {
        false
    }

    /// Why the client would skip this hook.
    fn why_skipped(&self, hook: &Installed, settings: &Settings) -> Option<String>;

    fn sandbox(&self, settings: &Settings, own: &OwnFiles<'_>) -> Sandbox;
}

/// Claude Code's shape, which Codex and Gemini CLI share. The project is left for the adapter to find.
pub fn read_usual(mut input: Value, event: &str) -> Result<Event, String> {
    if input.get("hook_event_name").is_some_and(|name| name != event) {
        return Err(format!("it is no `{event}` event"));
    }
    let Value::Object(arguments) = input["tool_input"].take() else {
        return Err("its `tool_input` is not an object".into());
    };
    Ok(Event {
        tool: required(&input, "tool_name")?,
        arguments,
        session: input["session_id"].as_str().map(str::to_owned),
        folder: folder(&input)?,
        project: None,
        has_dialog: false,
    })
}

pub fn required(input: &Value, key: &str) -> Result<String, String> {
    input[key]
        .as_str()
        .filter(|text| !text.is_empty())
        .map(str::to_owned)
        .ok_or_else(|| format!("it has no `{key}`"))
}

/// The event's `cwd`, or else this process's.
pub fn folder(input: &Value) -> Result<Option<PathBuf>, String> {
    Ok(Some(if input["cwd"].is_null() { ".".into() } else { required(input, "cwd")?.into() }))
}

pub fn folder_in(variable: &str) -> Option<PathBuf> {
    std::env::var_os(variable).filter(|value| !value.is_empty()).map(PathBuf::from)
}
