//! A server's lists, whole, and the table of its tools by the names that agents see.

use std::collections::HashSet;
use std::sync::Arc;

use indexmap::IndexMap;
use serde_json::{Value, json};

use super::Connection;
use super::names::Names;
use crate::action::{Object, json, text};
use crate::gate::{Rules, Tool, ToolList};

const MOST_PAGES: usize = 1000;

#[derive(Default)]
pub struct Catalog {
    /// By the name that an agent calls it. The rules say which of these an agent may see.
    pub tools: IndexMap<String, Listed>,
    pub list: Arc<ToolList>,
    /// The first page's other fields.
    pub extras: Object,
}

pub struct Listed {
    pub tool: Arc<Tool>,
    /// Its place in the list.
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
    pub fn new(alias: &str, (all, extras): (Vec<Value>, Object), names: &Names) -> Self {
        let (list, mut tools) = (ToolList::new(alias, all), IndexMap::new());
        for (index, listed) in list.tools.iter().enumerate() {
            if let Some(name) = listed["name"].as_str().filter(|name| !name.is_empty()) {
                tools
                    .entry(names.exposed(alias, name))
                    .or_insert_with(|| Listed { tool: list.tool(listed), index });
            }
        }
        Self { tools, list, extras }
    }

    /// The tools that the rules offer, each with the name that an agent calls it.
    pub fn offered<'a>(&'a self, rules: &'a Rules) -> impl Iterator<Item = (&'a String, &'a Listed)> {
        self.tools.iter().filter(|(_, listed)| rules.offers(&self.list.alias, listed.tool.name()))
    }

    /// The tools as the agent sees them.
    pub fn shown<'a>(&'a self, rules: &'a Rules) -> impl Iterator<Item = Value> {
        self.offered(rules).map(|(name, listed)| {
            let mut tool = self.list.tools[listed.index].clone();
            tool["name"] = name.as_str().into();
            tool
        })
    }

    /// By the server's own name for it.
    pub fn tool_named(&self, name: &str) -> Option<Arc<Tool>> {
        self.tools.values().map(|listed| &listed.tool).find(|tool| tool.name() == name).cloned()
    }
}
