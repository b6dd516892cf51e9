//! Writes rules as the YAML that a person would.

use serde_json::Value;

use super::output::escape_json;

/// What fits in this many columns stays on one line.
const WIDTH: usize = 100;

/// JSON is YAML too, and needs no thought about what a bare word would mean.
pub fn quoted(value: impl Into<Value>) -> String {
    escape_json(&value.into().to_string())
}

fn word(text: &str) -> String {
    let is_bare = text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c))
        && !["true", "false", "null", "yes", "no", "on", "off", "y", "n", "inf", "nan", "infinity"]
            .contains(&text.to_lowercase().as_str());
    if is_bare { text.to_owned() } else { quoted(text) }
}

pub fn on_one_line(value: &Value) -> String {
    match value {
        Value::String(text) => word(text),
        Value::Array(items) => format!("[{}]", items.iter().map(on_one_line).collect::<Vec<_>>().join(", ")),
        Value::Object(fields) if !fields.is_empty() => {
            let fields = fields.iter().map(|(key, value)| format!("{}: {}", word(key), on_one_line(value)));
            format!("{{ {} }}", fields.collect::<Vec<_>>().join(", "))
        }
        other => other.to_string(),
    }
}

/// The lines of `key: value`, for a place with `room` columns left.
fn field(key: &str, value: &Value, room: usize) -> Vec<String> {
    let (key, short) = (word(key), on_one_line(value));
    let inner: Vec<_> = match value {
        _ if key.len() + short.len() + 2 <= room && key != "approval" => Vec::new(),
        Value::Object(fields) => {
            fields.iter().flat_map(|(key, value)| field(key, value, room.saturating_sub(2))).collect()
        }
        Value::Array(items) if items.iter().all(Value::is_object) => {
            items.iter().flat_map(|own| item(own, room.saturating_sub(2))).collect()
        }
        _ => Vec::new(),
    };
    if inner.is_empty() {
        return vec![format!("{key}: {short}")];
    }
    [format!("{key}:")].into_iter().chain(inner.iter().map(|line| format!("  {line}"))).collect()
}

fn item(mapping: &Value, room: usize) -> Vec<String> {
    let fields = mapping.as_object().into_iter().flatten();
    let lines = fields.flat_map(|(key, value)| field(key, value, room.saturating_sub(2))).enumerate();
    lines.map(|(index, line)| format!("{} {line}", if index == 0 { '-' } else { ' ' })).collect()
}

/// A mapping as an entry of a list.
pub fn entry(mapping: &Value) -> Vec<String> {
    item(mapping, WIDTH)
}

/// A key of a mapping, with its value.
pub fn setting(key: &str, value: &Value) -> Vec<String> {
    field(key, value, WIDTH)
}
