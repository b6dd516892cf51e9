//! The `_meta` keys and revisions that the relay must understand.

use serde_json::Value;

use crate::action::Object;
use crate::formats::json;

/// The first revision without `initialize` and sessions. Revisions sort as text.
pub const MODERN: &str = "2026-07-28";
pub const LAST_LEGACY: &str = "2025-11-25";

pub const VERSION: &str = "io.modelcontextprotocol/protocolVersion";
pub const CLIENT_INFO: &str = "io.modelcontextprotocol/clientInfo";
pub const CAPABILITIES: &str = "io.modelcontextprotocol/clientCapabilities";
pub const LOG_LEVEL: &str = "io.modelcontextprotocol/logLevel";
pub const SUBSCRIPTION_ID: &str = "io.modelcontextprotocol/subscriptionId";
pub const TASKS_EXTENSION: &str = "io.modelcontextprotocol/tasks";
pub const PROGRESS_TOKEN: &str = "progressToken";

/// These describe one hop, so the proxy never passes them on as they came.
pub const CONNECTION_KEYS: [&str; 4] = [VERSION, CLIENT_INFO, CAPABILITIES, LOG_LEVEL];

const LOG_LEVELS: [&str; 8] =
    ["debug", "info", "notice", "warning", "error", "critical", "alert", "emergency"];

/// A log level, ordered by severity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Level(usize);

impl Level {
    pub const INFO: Self = Self(1);

    pub fn from_value(value: &Value) -> Option<Self> {
        LOG_LEVELS.iter().position(|name| value == name).map(Self)
    }

    pub fn name(self) -> &'static str {
        LOG_LEVELS[self.0]
    }
}

pub fn get<'a>(params: &'a Object, key: &str) -> Option<&'a Value> {
    json::field(json::field(params, "_meta")?.as_object()?, key)
}

pub fn set(fields: &mut Object, key: &str, value: Value) {
    let meta = fields.entry("_meta").or_insert(Value::Null);
    if !meta.is_object() {
        *meta = Object::new().into();
    }
    meta[key] = value;
}

/// The text under `key`, or nothing.
pub fn text<'a>(params: &'a Object, key: &str) -> &'a str {
    json::field(params, key).and_then(Value::as_str).unwrap_or_default()
}
