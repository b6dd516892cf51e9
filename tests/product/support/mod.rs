//! What the tests share: a workspace, an agent, a reviewer's browser and terminal, and stand-in servers.

macro_rules! assert_has {
    ($text:expr, $($part:expr),+ $(,)?) => {{
        let text = $text.to_string();
        $(assert!(text.contains(&*$part), "expected {:?} in:\n{text}", $part);)+
    }};
}

macro_rules! assert_lacks {
    ($text:expr, $($part:expr),+ $(,)?) => {{
        let text = $text.to_string();
        $(assert!(!text.contains(&*$part), "did not expect {:?} in:\n{text}", $part);)+
    }};
}

mod agent;
mod load;
mod mock;
mod ntfy;
mod postgres;
mod terminal;
mod web;
mod world;

use std::time::{Duration, Instant};

pub use serde_json::{Value, json};

pub use self::agent::{Agent, MODERN, modern_meta};
pub use self::load::{Ledger, Random, send_decision, settled_actions};
pub use self::mock::{Mock, Received, Reply};
pub use self::ntfy::{Ntfy, Push};
pub use self::postgres::Postgres;
pub use self::terminal::{Output, Terminal};
pub use self::web::{Browser, Response, request};
pub use self::world::{Process, World, upstream_program};

/// Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Waits for something that another process brings about.
#[track_caller]
pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(15));
    }
}

#[track_caller]
pub fn until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || holds().then_some(()));
}

/// A JSON merge patch: objects merge, null removes, and anything else replaces.
pub fn merge(base: &mut Value, patch: Value) {
    let (Some(fields), Value::Object(changes)) = (base.as_object_mut(), patch.clone()) else {
        return *base = patch;
    };
    for (key, change) in changes {
        if change.is_null() {
            fields.shift_remove(&key);
        } else {
            merge(fields.entry(key).or_insert(Value::Null), change);
        }
    }
}

/// The first group of the first match.
#[track_caller]
pub fn capture(pattern: &str, text: &str) -> String {
    regex::Regex::new(pattern).unwrap().captures(text).unwrap_or_else(|| panic!("no {pattern} in:\n{text}"))
        [1]
    .to_owned()
}

/// Reads a tool's result.
pub trait ToolResult {
    fn text(&self) -> String;
    /// One of the facts about its action.
    fn fact(&self, key: &str) -> String;
    fn id(&self) -> String {
        self.fact("id")
    }
    fn status(&self) -> String {
        self.fact("status")
    }
}

impl ToolResult for Value {
    fn text(&self) -> String {
        self["content"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|part| part["text"].as_str())
            .collect::<Vec<_>>()
            .join("\n")
    }

    #[track_caller]
    fn fact(&self, key: &str) -> String {
        self["_meta"]["countersign/action"][key]
            .as_str()
            .unwrap_or_else(|| panic!("no action {key} in {self}"))
            .to_owned()
    }
}
