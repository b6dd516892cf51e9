//! Text with placeholders. Plain interpolation: a value is never expanded again.

use serde_json::Value;

use super::Case;
use crate::action::{Call, Kind, Mask, Object};
use crate::formats::{json, text};

/// The longest value, and the longest question. Every surface shows the whole arguments beside it.
const VALUE_LIMIT: usize = 300;
const MESSAGE_LIMIT: usize = 2000;
/// Of a list.
const MOST_NAMED: usize = 3;

const NAMES: [&str; 6] =
    ["tool_name", "agent_alias", "agent_id", "mcp_server_alias", "skill_id", "remote_agent_alias"];
const TREES: [&str; 3] = ["tool_args", "skill_args", "parent.input"];

#[derive(Clone, Debug, PartialEq)]
pub struct Template(Vec<Part>);

#[derive(Clone, Debug, PartialEq)]
enum Part {
    Text(String),
    Placeholder(String),
}

impl Template {
    /// Reads `{{name}}`, and Mustache's `{{{name}}}` alike. Braces that never close are text.
    pub fn new(mut source: &str) -> Self {
        let mut parts = Vec::new();
        while let Some((before, after)) = source.split_once("{{") {
            let triple = after.strip_prefix('{').and_then(|inner| inner.split_once("}}}"));
            let Some((name, rest)) = triple.or_else(|| after.split_once("}}")) else { break };
            parts.extend([Part::Text(before.to_owned()), Part::Placeholder(name.trim().to_owned())]);
            source = rest;
        }
        parts.push(Part::Text(source.to_owned()));
        Self(parts)
    }

    pub fn render(&self, agent_id: &str, case: Case<'_>, mask: &Mask) -> String {
        let text = self.fill(agent_id, case, mask, |value| text::first_line(&in_words(value), VALUE_LIMIT));
        text::cut(text.trim(), MESSAGE_LIMIT).into_owned()
    }

    /// With each value as `write` puts it.
    pub fn fill(
        &self,
        agent_id: &str,
        case: Case<'_>,
        mask: &Mask,
        write: impl Fn(&Value) -> String,
    ) -> String {
        let values = Values::of(agent_id, case, mask);
        let texts = self.0.iter().map(|part| match part {
            Part::Text(text) => text.clone(),
            Part::Placeholder(name) => values.get(name).as_ref().map(&write).unwrap_or_default(),
        });
        texts.collect()
    }

    /// For an argument. A placeholder that stands alone keeps its value's type, and gives `None` if it has no value.
    pub fn value(&self, agent_id: &str, case: Case<'_>) -> Option<Value> {
        match self.0.as_slice() {
            [Part::Text(before), Part::Placeholder(name), Part::Text(after)]
                if before.is_empty() && after.is_empty() =>
            {
                Values::of(agent_id, case, &Mask::default()).get(name)
            }
            _ => Some(self.fill(agent_id, case, &Mask::default(), json::plain).into()),
        }
    }

    /// The call's own arguments that it takes values from.
    pub fn arguments(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|part| match part {
            Part::Placeholder(name) => name.strip_prefix("tool_args.")?.split('.').next(),
            Part::Text(_) => None,
        })
    }

    /// The first placeholder that can never have a value, and the one that was probably meant.
    pub fn unknown_placeholder(&self) -> Option<(&str, Option<&'static str>)> {
        self.0.iter().find_map(|part| match part {
            Part::Placeholder(name) if !NAMES.contains(&name.as_str()) && tree_and_path(name).is_none() => {
                let first = name.split('.').next().unwrap_or(name);
                Some((name.as_str(), text::closest(first, NAMES.into_iter().chain(TREES))))
            }
            _ => None,
        })
    }
}

/// What the placeholders stand for.
struct Values<'a> {
    agent_id: &'a str,
    call: &'a Call,
    arguments: Value,
    parent_input: Value,
}

impl<'a> Values<'a> {
    fn of(agent_id: &'a str, Case { call, .. }: Case<'a>, mask: &Mask) -> Self {
        let masked = |fields: &Object| Value::Object(mask.apply(fields));
        let parent_input = call.parent_input.as_ref().map(masked).unwrap_or_default();
        Self { agent_id, call, arguments: masked(&call.arguments), parent_input }
    }

    fn get(&self, name: &str) -> Option<Value> {
        let text = match name {
            "tool_name" | "skill_id" => &self.call.tool,
            "agent_alias" if self.call.kind == Kind::LocalAgent => &self.call.server,
            "agent_alias" | "agent_id" => self.agent_id,
            "mcp_server_alias" | "remote_agent_alias" => &self.call.server,
            _ => {
                let (tree, path) = tree_and_path(name)?;
                let tree = if tree == "parent.input" { &self.parent_input } else { &self.arguments };
                return lookup(tree, path).filter(|value| !value.is_null()).cloned();
            }
        };
        Some(text.into())
    }
}

/// A value as a sentence has it: a list of names without its brackets and quotes.
pub fn in_words(value: &Value) -> String {
    match value.as_array() {
        Some(items) if !items.is_empty() && items.iter().all(Value::is_string) => {
            let (named, more) = items.split_at(items.len().min(MOST_NAMED));
            let more = if more.is_empty() { String::new() } else { format!(" and {} more", more.len()) };
            named.iter().map(json::plain).collect::<Vec<_>>().join(", ") + &more
        }
        _ => json::plain(value),
    }
}

fn tree_and_path(name: &str) -> Option<(&'static str, &str)> {
    TREES.into_iter().find_map(|tree| match name.strip_prefix(tree)? {
        "" => Some((tree, "")),
        path => Some((tree, path.strip_prefix('.')?)),
    })
}

fn lookup<'a>(value: &'a Value, path: &str) -> Option<&'a Value> {
    if path.is_empty() {
        return Some(value);
    }
    let child = |name: &str| value.get(name).or_else(|| value.get(name.parse::<usize>().ok()?));
    // The nested path first: it is what a server reads, and a decoy named `a.b` must not stand in for it.
    let mut nested =
        path.match_indices('.').filter_map(|(dot, _)| lookup(child(&path[..dot])?, &path[dot + 1..]));
    nested.next().or_else(|| child(path))
}
