//! Tools as their servers list them.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::Value;

use crate::action::{Digest, Need, Object, meaning};
use crate::config::{Config, Diagnostic};

/// The parts of a definition that tell a model or a reviewer what a tool does.
const PINNED: [&str; 6] = ["name", "title", "description", "inputSchema", "outputSchema", "annotations"];

/// All that one server lists, hidden tools too.
#[derive(Default)]
pub struct ToolList {
    pub alias: String,
    pub tools: Vec<Value>,
    names: HashSet<String>,
    /// By the stamp of the files that they were found in.
    lints: Mutex<Vec<(Digest, Arc<Lints>)>>,
}

/// The rules that do not fit a server's tools.
#[derive(Default)]
pub struct Lints {
    pub faults: Vec<Diagnostic>,
    /// What misspelt rules ask, by the tool that they were probably meant for.
    pub doubts: HashMap<String, Vec<Need>>,
}

/// One tool. The default stands for an ask, which has no server and no definition.
#[derive(Default)]
pub struct Tool {
    /// Only its pinned parts.
    pub definition: Value,
    /// Of what the definition means.
    pub(in crate::gate) digest: Option<Digest>,
    pub(in crate::gate) list: Option<Arc<ToolList>>,
}

impl ToolList {
    pub fn new(alias: &str, tools: Vec<Value>) -> Arc<Self> {
        let names = tools.iter().filter_map(|tool| Some(tool["name"].as_str()?.to_owned())).collect();
        Arc::new(Self { alias: alias.to_owned(), tools, names, lints: Mutex::default() })
    }

    /// `listed` is one of this list's `tools`.
    pub fn tool(self: &Arc<Self>, listed: &Value) -> Arc<Tool> {
        let part =
            |key: &str| Some((key.to_owned(), listed.get(key).filter(|part| !part.is_null())?.clone()));
        let definition = Value::Object(PINNED.into_iter().filter_map(part).collect::<Object>());
        Arc::new(Tool {
            digest: Some(Digest::of(&meaning::of_tool(&definition))),
            definition,
            list: Some(self.clone()),
        })
    }

    pub(super) fn lints(&self, config: &Config) -> Arc<Lints> {
        let mut known = self.lints.lock();
        if let Some((_, lints)) = known.iter().find(|(stamp, _)| *stamp == config.stamp) {
            return lints.clone();
        }
        let lints = Arc::new(self.lint(config));
        // A snapshot asks about two versions at most.
        if known.len() > 2 {
            known.remove(0);
        }
        known.push((config.stamp.clone(), lints.clone()));
        lints
    }

    fn lint(&self, config: &Config) -> Lints {
        let policy = &config.policy;
        let named: Vec<_> =
            self.tools.iter().map(|tool| (tool["name"].as_str().unwrap_or_default(), tool)).collect();
        let mut lints = Lints::default();
        for mut lint in policy.lint(&self.alias, &named) {
            lint.suspects.retain(|tool| policy.lists(&self.alias, tool));
            for tool in &lint.suspects {
                lints.doubts.entry(tool.clone()).or_default().push(lint.need());
            }
            let fault = Diagnostic::new(lint.place, lint.message).help(lint.help);
            lints.faults.push(match lint.suspects.join("` or `") {
                tools if tools.is_empty() => fault,
                tools => fault.and(&format!("Until then, every call to `{tools}` needs approval.")),
            });
        }
        lints
            .faults
            .extend(config.server_entry(&self.alias).iter().flat_map(|entry| entry.misfit_previews(&named)));
        lints
    }
}

impl Tool {
    /// Whether it is the tool that was defined like this, in whatever order or spelling.
    pub(in crate::gate) fn is(&self, definition: &Value) -> bool {
        meaning::is_same_tool(&self.definition, definition)
    }

    /// Whether its server lists a tool of this name.
    pub fn has_sibling(&self, name: &str) -> bool {
        self.list.as_ref().is_some_and(|list| list.names.contains(name))
    }

    pub fn name(&self) -> &str {
        self.definition["name"].as_str().unwrap_or_default()
    }
}
