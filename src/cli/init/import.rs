//! Turns a client's server entry into the policy's. Its secrets stay in the client's config, as
//! variables of the gate's entry, and the policy refers to them.

use std::path::Path;
use std::sync::LazyLock;

use regex::{Captures, Regex};
use serde_json::Value;

use super::secrets::{is_secret_argument, is_secret_value};
use crate::action::{Object, json};
use crate::config::{normalise_entry, yaml};

/// What says how to reach a server. The rest of an entry steers only the client.
const KEPT: [&str; 13] = [
    "command",
    "args",
    "env",
    "env_file",
    "cwd",
    "url",
    "headers",
    "type",
    "oauth",
    "startup_timeout",
    "call_timeout",
    "include_tools",
    "exclude_tools",
];

/// A server as a client's config has it, in Countersign's keys.
pub struct Direct {
    pub name: String,
    pub entry: Object,
    pub is_disabled: bool,
}

/// An entry without secrets.
pub struct Imported {
    pub entry: Object,
    /// What the client must put in the gate's environment. A value may use the client's own `${…}`.
    pub variables: Object,
    /// The values that were taken out.
    pub secrets: Vec<String>,
}

impl Direct {
    /// `project` is where its relative paths start.
    pub fn new(name: &str, written: &Value, project: &Path) -> Self {
        let mut node = yaml::Node::from_json(written);
        normalise_entry(&mut node, &mut Vec::new());
        let is_disabled = node.get("disabled").is_some_and(|flag| flag.boolean().unwrap_or(false));
        let mut entry = json::object(node.to_json());
        let is_blank = |key: &str, value: &Value| {
            value.is_null()
                || (key != "include_tools" && ["", "[]", "{}"].contains(&json::plain(value).as_str()))
        };
        entry.retain(|key, value| KEPT.contains(&key.as_str()) && !is_blank(key, value) && *value != "stdio");
        // In the policy, these would start at its own folder.
        for key in ["command", "cwd", "env_file"] {
            let is_relative = |path: &&str| {
                !path.starts_with(['~', '$']) && (key != "command" || path.contains(['/', '\\']))
            };
            if let Some(path) = entry.get(key).and_then(Value::as_str).filter(is_relative) {
                entry[key] =
                    project.join(path).components().collect::<std::path::PathBuf>().to_string_lossy().into();
            }
        }
        Self { name: name.to_owned(), entry, is_disabled }
    }

    /// Gemini CLI also reads `$NAME`. A `$` in the middle of a word is left, since it may be part
    /// of a password.
    pub fn brace_references(&mut self) {
        static BARE: LazyLock<Option<Regex>> =
            LazyLock::new(|| Regex::new(r#"([" =])\$([A-Z_][A-Z0-9_]*)(["/ ])"#).ok());
        let braced = BARE.as_ref().map(|bare| {
            bare.replace_all(&Value::Object(self.entry.clone()).to_string(), "${1}$${${2}}${3}").into_owned()
        });
        self.entry =
            braced.and_then(|text| serde_json::from_str(&text).ok()).unwrap_or_else(|| self.entry.clone());
    }

    pub fn import(&self, alias: &str) -> Imported {
        let mut imported = Imported { entry: Object::new(), variables: Object::new(), secrets: Vec::new() };
        for (key, value) in &self.entry {
            let value = match (key.as_str(), value) {
                ("args", Value::Array(items)) => {
                    let previous = std::iter::once(String::new()).chain(items.iter().map(json::plain));
                    let argument = |(index, (previous, item)): (usize, (String, &Value))| {
                        imported.place(
                            alias,
                            &format!("arg_{}", index + 1),
                            item,
                            is_secret_argument(&previous, &json::plain(item)),
                        )
                    };
                    previous.zip(items).enumerate().map(argument).collect()
                }
                ("env" | "headers" | "oauth", Value::Object(fields)) => {
                    let is_secret = |name: &str, value: &Value| {
                        (key != "oauth" || name == "client_secret")
                            && !value.is_null()
                            && is_secret_value(name, &json::plain(value))
                    };
                    fields
                        .iter()
                        .map(|(name, value)| {
                            (name.clone(), imported.place(alias, name, value, is_secret(name, value)))
                        })
                        .collect()
                }
                (_, value) => imported.place(
                    alias,
                    key,
                    value,
                    matches!(key.as_str(), "url" | "args" | "command")
                        && is_secret_argument("", &json::plain(value)),
                ),
            };
            imported.entry.insert(key.clone(), value);
        }
        imported
    }
}

fn variable_name(text: &str) -> String {
    text.chars().map(|c| if c.is_ascii_alphanumeric() { c.to_ascii_uppercase() } else { '_' }).collect()
}

impl Imported {
    /// What stands in the policy for `value`.
    fn place(&mut self, alias: &str, label: &str, value: &Value, is_secret: bool) -> Value {
        static REFERENCE: LazyLock<Option<Regex>> = LazyLock::new(|| Regex::new(r"\$\{([^}]+)\}").ok());
        if is_secret {
            let (prefix, label) = (variable_name(alias) + "_", variable_name(label));
            let name = if label.starts_with(&prefix) { label } else { prefix + &label };
            self.secrets.push(json::plain(value));
            self.variables.insert(name.clone(), json::plain(value).into());
            return format!("${{{name}}}").into();
        }
        let Some((text, reference)) = value.as_str().zip(REFERENCE.as_ref()) else { return value.clone() };
        // Only the client can resolve its references, so it does, into a variable.
        let pass_on = |found: &Captures<'_>| {
            let inner = found[1].strip_prefix("env:").unwrap_or(&found[1]);
            let (name, in_policy) = match inner.split_once(":-").map_or(inner, |(name, _)| name) {
                "/" => return found[0].to_owned(),
                name if name.contains(':') => (variable_name(name), variable_name(name)),
                name => (name.to_owned(), inner.to_owned()),
            };
            self.variables.insert(name, found[0].into());
            format!("${{{in_policy}}}")
        };
        reference.replace_all(text, pass_on).into()
    }
}
