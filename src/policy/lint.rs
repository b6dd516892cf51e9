//! Compares the rules with the tools that a server really has.

use serde_json::Value;

use super::governance::DESTRUCTIVE;
use super::{Condition, NamePattern, Policy, Scope};
use crate::action::{Kind, text};

/// A rule that names a tool or an argument that does not exist.
pub struct Lint {
    pub place: String,
    pub message: String,
    pub help: String,
    /// The tool that a gating rule was probably meant for. Calls to it are held.
    pub suspect: Option<String>,
}

impl Policy {
    /// `tools` pairs each name with its definition.
    pub fn lint(&self, alias: &str, tools: &[(&str, &Value)]) -> Vec<Lint> {
        let Some(target) = self.target(Kind::McpTool, alias) else { return Vec::new() };
        let server = Server { alias, tools };
        let entries = target.entries.as_deref().unwrap_or_default();
        let mut lints = Vec::new();

        let blanket = target.approval.as_ref().and_then(|approval| approval.condition.as_ref());
        lints.extend(
            blanket.into_iter().flat_map(|condition| server.foreign_keys(condition, &[], Scope::ManyTools)),
        );
        for entry in entries {
            let own = entry.approval.as_ref().and_then(|approval| approval.condition.as_ref());
            if let Some(mut lint) = server.absent(&entry.name, &entry.place) {
                let gates = entry.approval.as_ref().map_or(blanket.is_some(), |_| own.is_some());
                let has_own_entry = |tool: &String| entries.iter().any(|entry| entry.name.as_str() == tool);
                lint.suspect = lint.suspect.filter(|tool| gates && !has_own_entry(tool));
                lints.push(lint);
            } else if let Some(condition) = own {
                let scope = if entry.name.is_exact() { Scope::OneTool } else { Scope::ManyTools };
                lints.extend(server.foreign_keys(condition, std::slice::from_ref(&entry.name), scope));
            }
        }

        // A registry serves many agents, so only a rule that must mean this server is expected to fit it.
        let names_it = |name: &NamePattern| {
            name.as_str() == alias || Some(name.as_str()) == target.server_ref.as_deref()
        };
        let selectors = self.rules.iter().map(|rule| (&rule.selector, &rule.place, Some(&rule.condition)));
        for (selector, place, condition) in
            selectors.chain(self.risks.iter().map(|risk| (&risk.selector, &risk.place, None)))
        {
            let absent = selector.tools.iter().filter_map(|tool| server.absent(tool, place));
            if selector.servers.iter().any(names_it) {
                lints.extend(absent);
                lints.extend(
                    condition.into_iter().flat_map(|condition| {
                        server.foreign_keys(condition, &selector.tools, selector.scope())
                    }),
                );
            } else if selector.servers.is_empty() && self.targets.len() == 1 {
                lints.extend(absent.filter(|lint| {
                    lint.suspect
                        .as_ref()
                        .is_some_and(|meant| !selector.tools.iter().any(|tool| tool.matches(meant)))
                }));
            }
        }
        lints
    }

    /// Governance rules whose server or risk tag is nothing that this agent has, but is nearly.
    pub fn near_misses(&self) -> Vec<Lint> {
        let servers: Vec<_> = self
            .targets
            .iter()
            .flat_map(|target| [Some(&target.alias), target.server_ref.as_ref()])
            .flatten()
            .map(String::as_str)
            .collect();
        let tags: Vec<_> = self
            .risks
            .iter()
            .flat_map(|rule| &rule.risk.tags)
            .map(String::as_str)
            .chain([DESTRUCTIVE])
            .collect();
        let mut lints = Vec::new();
        for rule in &self.rules {
            let named = rule
                .selector
                .servers
                .iter()
                .filter(|name| name.is_exact())
                .map(|name| ("server", name.as_str(), &servers));
            for (what, name, known) in
                named.chain(rule.selector.risk_tags.iter().map(|tag| ("risk tag", tag.as_str(), &tags)))
            {
                let meant = text::closest(name, known.iter().copied()).filter(|_| !known.contains(&name));
                lints.extend(meant.map(|meant| Lint {
                    place: rule.place.clone(),
                    message: format!(
                        "the rule `{}` names the {what} `{name}`, which this agent does not have",
                        rule.name
                    ),
                    help: format!("did you mean `{meant}`?"),
                    suspect: None,
                }));
            }
        }
        lints
    }
}

struct Server<'a> {
    alias: &'a str,
    tools: &'a [(&'a str, &'a Value)],
}

impl Server<'_> {
    fn absent(&self, pattern: &NamePattern, place: &str) -> Option<Lint> {
        let names = || self.tools.iter().map(|(name, _)| *name);
        if names().any(|name| pattern.matches(name)) {
            return None;
        }
        let meant = text::closest(pattern.as_str(), names());
        Some(Lint {
            place: place.to_owned(),
            message: format!("`{}` has no tool `{pattern}`", self.alias),
            help: suggestion(meant, "its tools are", names()),
            suspect: meant.map(str::to_owned),
        })
    }

    /// The keys of a condition that none of the selected tools has.
    fn foreign_keys(&self, condition: &Condition, selected: &[NamePattern], scope: Scope) -> Vec<Lint> {
        let is_selected =
            |name: &str| selected.is_empty() || selected.iter().any(|pattern| pattern.matches(name));
        let schemas: Vec<_> = self
            .tools
            .iter()
            .filter(|(name, _)| is_selected(name))
            .map(|(_, tool)| &tool["inputSchema"])
            .collect();
        let known = || {
            schemas
                .iter()
                .filter_map(|schema| schema["properties"].as_object())
                .flatten()
                .map(|(name, _)| name.as_str())
        };
        let foreign = condition
            .checks()
            .filter(|check| !schemas.is_empty() && schemas.iter().all(|schema| check.is_foreign_to(schema)));
        let lint = |check: &super::Check| {
            let (subject, effect) = match (scope, selected.first()) {
                (Scope::OneTool, Some(tool)) => {
                    (format!("`{tool}` has no"), "Until then, this check counts as true.")
                }
                _ => (
                    format!("no tool of `{}` under this rule has an", self.alias),
                    "Until then, this check matches nothing.",
                ),
            };
            let help = suggestion(text::closest(&check.key, known()), "the arguments are", known());
            Lint {
                place: check.place.clone(),
                message: format!("{subject} argument `{}`", check.key),
                help: format!("{help} {effect}"),
                suspect: None,
            }
        };
        foreign.map(lint).collect()
    }
}

fn suggestion<'a>(meant: Option<&str>, label: &str, all: impl Iterator<Item = &'a str>) -> String {
    match meant {
        Some(meant) => format!("did you mean `{meant}`?"),
        None => format!("{label}: {}.", text::cut(&all.collect::<Vec<_>>().join(", "), 300)),
    }
}
