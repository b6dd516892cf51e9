//! The question that a reviewer reads. Plain interpolation: a value is never expanded again.

use serde_json::Value;

use super::Case;
use crate::action::{Kind, Mask, Object, json, text};

/// The longest value, and the longest question. Every surface shows the whole arguments beside it.
const VALUE_LIMIT: usize = 300;
const MESSAGE_LIMIT: usize = 2000;

/// How much of the arguments a question without a template has.
const BRIEF_LIMIT: usize = 90;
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
        let call = case.call;
        let masked = |fields: &Object| Value::Object(mask.apply(fields));
        let arguments = masked(&call.arguments);
        let parent_input = call.parent_input.as_ref().map(masked).unwrap_or_default();
        let value_of = |name: &str| match name {
            "tool_name" | "skill_id" => call.tool.clone(),
            "agent_alias" if call.kind == Kind::LocalAgent => call.server.clone(),
            "agent_alias" | "agent_id" => agent_id.to_owned(),
            "mcp_server_alias" | "remote_agent_alias" => call.server.clone(),
            _ => tree_and_path(name)
                .and_then(|(tree, path)| {
                    lookup(if tree == "parent.input" { &parent_input } else { &arguments }, path)
                })
                .filter(|value| !value.is_null())
                .map(|value| text::cut(&json::plain(value), VALUE_LIMIT).into_owned())
                .unwrap_or_default(),
        };
        let texts = self.0.iter().map(|part| match part {
            Part::Text(text) => text.clone(),
            Part::Placeholder(name) => value_of(name),
        });
        text::cut(texts.collect::<String>().trim(), MESSAGE_LIMIT).into_owned()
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

pub(super) fn message(template: Option<&Template>, agent_id: &str, case: Case<'_>, mask: &Mask) -> String {
    let rendered = template
        .map(|template| template.render(agent_id, case, mask))
        .filter(|rendered| !rendered.is_empty());
    rendered.unwrap_or_else(|| default_message(case, &Value::Object(mask.apply(&case.call.arguments))))
}

fn default_message(case: Case<'_>, arguments: &Value) -> String {
    let (server, tool) = (&case.call.server, &case.call.tool);
    let opening = match case.call.kind {
        Kind::McpTool => format!("Run {tool} on {server}"),
        Kind::LocalTool => format!("Run {tool}"),
        Kind::LocalAgent => format!("Delegate to {server}"),
        Kind::RemoteAgent => format!("Ask {server} for {tool}"),
    };
    let fields = arguments.as_object().into_iter().flatten();
    let all: Vec<_> = fields.map(|(name, value)| format!("{name}: {value}")).collect();
    // A heading must read at a glance, so it takes the arguments that fit, each whole.
    let mut room = BRIEF_LIMIT;
    let listed: Vec<_> = all
        .iter()
        .filter(|field| room.checked_sub(field.chars().count()).inspect(|left| room = *left).is_some())
        .cloned()
        .collect();
    match (listed.join(", "), all.len() - listed.len()) {
        (listed, _) if listed.is_empty() => format!("{opening}?"),
        (listed, 0) => format!("{opening} with {listed}?"),
        (listed, more) => format!("{opening} with {listed} and {}?", text::count(more, "more argument")),
    }
}
