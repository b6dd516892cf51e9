//! A server's lists, whole, and the table of its tools by the names that agents see.

use std::collections::HashSet;
use std::sync::Arc;

use indexmap::IndexMap;
use indexmap::map::Entry;
use rmcp::model::ErrorCode;
use serde_json::{Value, json};

use super::names::Names;
use super::repair::repair_tool;
use super::{Connection, Failure};
use crate::action::{Object, meaning};
use crate::formats::{json, text};
use crate::gate::{Rules, Tool, ToolList};

const MOST_PAGES: usize = 1000;
/// In bytes, over all pages.
const LARGEST_LIST: usize = 16 << 20;
const MOST_WARNINGS: usize = 20;

#[derive(Default)]
pub struct Catalog {
    /// By the name that an agent calls it. The rules say which of these an agent may see.
    pub tools: IndexMap<String, Listed>,
    pub list: Arc<ToolList>,
    /// The first page's other fields.
    pub extras: Object,
    /// What had to be repaired or left out.
    pub warnings: Vec<String>,
}

pub struct Listed {
    pub tool: Arc<Tool>,
    /// Its place in the list.
    index: usize,
}

impl Connection {
    /// Every item under `key`, from all pages, and the first page's other fields.
    pub async fn list_all(&self, method: &str, key: &str) -> Result<(Vec<Value>, Object), Failure> {
        let (mut items, mut extras, mut seen, mut params) = (Vec::new(), None, HashSet::new(), json!({}));
        let mut size = 0;
        loop {
            let mut page = match self.own_request(method, params).await? {
                Ok(page) => json::object(page),
                // Some declare a list that they do not have.
                Err(error) if error.code == ErrorCode::METHOD_NOT_FOUND => Object::new(),
                // Many clients never ask for a second page, so its failure may have gone unnoticed.
                Err(_) if extras.is_some() => {
                    tracing::warn!(
                        "`{}` fails on a later page of {method}; the pages so far are used",
                        self.server.alias
                    );
                    Object::new()
                }
                Err(error) => {
                    return Err(self.failure_of(method, &error));
                }
            };
            if page.contains_key("nextCursor") {
                size += serde_json::to_vec(&page).map_or(0, |bytes| bytes.len());
            }
            if let Some(Value::Array(listed)) = page.shift_remove(key) {
                items.extend(listed);
            }
            let cursor = page.shift_remove("nextCursor").filter(|cursor| !cursor.is_null() && cursor != "");
            let first = extras.take().unwrap_or(page);
            match cursor {
                Some(cursor)
                    if seen.len() < MOST_PAGES && size < LARGEST_LIST && seen.insert(cursor.to_string()) =>
                {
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
        let (list, mut tools, mut warnings) = (ToolList::new(alias, all), IndexMap::new(), Vec::new());
        for (index, listed) in list.tools.iter().enumerate() {
            let Some(name) = listed["name"].as_str().filter(|name| !name.is_empty()) else {
                warnings.push(format!("tool {} of its list has no name, and is left out", index + 1));
                continue;
            };
            let shown = text::brief(name, 100);
            let Entry::Vacant(place) = tools.entry(names.exposed(alias, name)) else {
                warnings.push(format!("it lists `{shown}` twice, and the second is left out"));
                continue;
            };
            place.insert(Listed { tool: list.tool(listed), index });
            let repaired = repair_tool(&mut listed.clone(), true).join("`, `");
            if !repaired.is_empty() {
                warnings.push(format!(
                    "clients would refuse the `{repaired}` of its tool `{shown}`, so they get a repaired one"
                ));
            }
        }
        warnings.truncate(MOST_WARNINGS);
        Self { tools, list, extras, warnings }
    }

    /// Whether it has the same tools, whatever their order or the order within them.
    pub fn means_the_same_as(&self, other: &Self) -> bool {
        self.tools.len() == other.tools.len()
            && self.tools.iter().all(|(name, own)| {
                other
                    .tools
                    .get(name)
                    .is_some_and(|theirs| meaning::is_same_tool(self.as_listed(own), other.as_listed(theirs)))
            })
    }

    pub fn as_listed(&self, listed: &Listed) -> &Value {
        &self.list.tools[listed.index]
    }

    /// The tools that the rules offer, each with the name that an agent calls it.
    pub fn offered<'a>(&'a self, rules: &'a Rules) -> impl Iterator<Item = (&'a String, &'a Listed)> {
        self.tools.iter().filter(|(_, listed)| rules.offers(&self.list.alias, listed.tool.name()))
    }

    /// A tool as a client sees it under this name.
    pub fn shown(&self, listed: &Listed, name: &str, is_modern: bool) -> Value {
        let mut tool = self.as_listed(listed).clone();
        tool["name"] = name.into();
        repair_tool(&mut tool, is_modern);
        tool
    }

    /// By the server's own name for it.
    pub fn tool_named(&self, name: &str) -> Option<Arc<Tool>> {
        self.tools.values().map(|listed| &listed.tool).find(|tool| tool.name() == name).cloned()
    }
}
