//! A server's lists, whole, and the table of its tools by the names that agents see.

use std::collections::HashSet;
use std::sync::Arc;

use indexmap::IndexMap;
use serde_json::{Value, json};

use super::Connection;
use super::names::Names;
use crate::action::{Object, json, text};
use crate::config::{Diagnostic, ServerEntry};
use crate::gate::Tool;
use crate::policy::{Lint, Policy};

const MOST_PAGES: usize = 1000;

#[derive(Default)]
pub struct Catalog {
    /// The tools that policy lets the agent see.
    pub tools: IndexMap<String, Listed>,
    /// Every tool as the server listed it, hidden ones too.
    pub all: Vec<Value>,
    /// The first page's other fields.
    pub extras: Object,
    /// Rules that do not fit these tools.
    pub faults: Vec<Diagnostic>,
}

pub struct Listed {
    pub tool: Arc<Tool>,
    /// Its place in `all`.
    index: usize,
}

impl Connection {
    /// Every item under `key`, from all pages, and the first page's other fields.
    pub async fn list_all(&self, method: &str, key: &str) -> Result<(Vec<Value>, Object), String> {
        let (mut items, mut extras, mut seen, mut params) = (Vec::new(), None, HashSet::new(), json!({}));
        loop {
            let reply = self.own_request(method, params).await.map_err(|failure| failure.to_string())?;
            let mut page = json::object(
                reply.map_err(|error| format!("{method} failed: {}", text::one_line(&error.message)))?,
            );
            if let Some(Value::Array(listed)) = page.shift_remove(key) {
                items.extend(listed);
            }
            let cursor = page.shift_remove("nextCursor").filter(|cursor| !cursor.is_null() && cursor != "");
            let first = extras.take().unwrap_or(page);
            match cursor {
                Some(cursor) if seen.len() < MOST_PAGES && seen.insert(cursor.to_string()) => {
                    params = json!({ "cursor": cursor })
                }
                ended => {
                    if ended.is_some() {
                        tracing::warn!(
                            "`{}` repeats its cursor or never ends its {method}; the pages so far are used",
                            self.server.alias
                        );
                        let mut distinct = HashSet::new();
                        items.retain(|item| distinct.insert(item.to_string()));
                    }
                    return Ok((items, first));
                }
            }
            extras = Some(first);
        }
    }
}

impl Catalog {
    pub fn new(
        alias: &str,
        entry: &ServerEntry,
        (all, extras): (Vec<Value>, Object),
        policy: &Policy,
        names: &Names,
    ) -> Self {
        let named: Vec<_> =
            all.iter().map(|tool| (tool["name"].as_str().unwrap_or_default(), tool)).collect();
        let lints = policy.lint(alias, &named);
        let mut tools = IndexMap::new();
        for (index, (name, listed)) in named.iter().enumerate() {
            if !name.is_empty() && policy.lists(alias, name) && entry.offers(name) {
                let suspicions = lints.iter().filter(|lint| lint.suspects.iter().any(|tool| tool == name));
                let doubts = suspicions.map(Lint::need).collect();
                tools
                    .entry(names.exposed(alias, name))
                    .or_insert_with(|| Listed { tool: Arc::new(Tool::new(listed, doubts)), index });
            }
        }
        let fault = |mut lint: Lint| {
            let fault = Diagnostic::new(lint.place, lint.message).help(lint.help);
            lint.suspects.retain(|tool| policy.lists(alias, tool));
            match lint.suspects.join("` or `") {
                tools if tools.is_empty() => fault,
                tools => fault.and(&format!("Until then, every call to `{tools}` needs approval.")),
            }
        };
        Self { tools, extras, faults: lints.into_iter().map(fault).collect(), all }
    }

    /// The tools as the agent sees them.
    pub fn shown(&self) -> impl Iterator<Item = Value> {
        self.tools.iter().map(|(name, listed)| {
            let mut tool = self.all[listed.index].clone();
            tool["name"] = name.as_str().into();
            tool
        })
    }

    /// By the server's own name for it. A hidden tool is found too, so that the gate can refuse it.
    pub fn tool_named(&self, name: &str) -> Option<Arc<Tool>> {
        let shown = self.tools.values().map(|listed| &listed.tool).find(|tool| tool.name() == name).cloned();
        shown.or_else(|| {
            self.all
                .iter()
                .find(|tool| tool["name"] == name)
                .map(|tool| Arc::new(Tool::new(tool, Vec::new())))
        })
    }
}
