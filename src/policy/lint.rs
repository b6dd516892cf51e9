//! Compares the rules with the tools that a server really has.

use serde_json::Value;

use super::{Check, NamePattern, Policy, Rule, Schema, Scope, Selector, Target, Trigger, Unless};
use crate::action::{Kind, Need};
use crate::effects;
use crate::formats::text;

/// A rule that names a tool or an argument that does not exist.
pub struct Lint {
    pub place: String,
    pub message: String,
    pub help: String,
    /// The tools that a gating rule was probably meant for. Calls to them are held.
    pub suspects: Vec<String>,
    /// It is certainly a mistake.
    pub is_fault: bool,
    /// What the rule asks, if it is governance's.
    need: Option<Need>,
}

impl Lint {
    pub(super) fn new(place: &str, message: String, help: String) -> Self {
        Self { place: place.to_owned(), message, help, suspects: Vec::new(), is_fault: false, need: None }
    }

    /// What a call to a suspect needs: a typo must not turn two approvers into one.
    pub fn need(&self) -> Need {
        let why = format!("{}: {}", self.place, self.message);
        self.need.clone().map_or_else(|| Need::in_doubt(&why), |need| Need { why: why.clone(), ..need })
    }
}

impl Policy {
    /// `tools` pairs each name with its definition.
    pub fn lint(&self, alias: &str, tools: &[(&str, &Value)]) -> Vec<Lint> {
        let Some(target) = self.target(Kind::McpTool, alias) else { return Vec::new() };
        let server = Server { target, tools, is_alone: self.targets.len() == 1 };
        let rules = self.rules.iter().flat_map(|rule| server.governance_rule(rule));
        let risks = self.risks.iter().flat_map(|risk| server.selection(&risk.selector, &risk.place).1);
        server.own_rules().into_iter().chain(rules).chain(risks).collect()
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
            .chain(effects::TAGS)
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
                let meant =
                    if known.contains(&name) { None } else { text::closest(name, known.iter().copied()) };
                lints.extend(meant.map(|meant| {
                    let message = format!(
                        "the rule `{}` names the {what} `{name}`, which nothing in this policy has",
                        rule.name
                    );
                    // Shared rules may name what only another policy has, but every policy has the gate's own tags.
                    let is_fault = what == "risk tag" && effects::TAGS.contains(&meant);
                    Lint { is_fault, ..Lint::new(&rule.place, message, format!("did you mean `{meant}`?")) }
                }));
            }
        }
        lints
    }
}

struct Server<'a> {
    target: &'a Target,
    tools: &'a [(&'a str, &'a Value)],
    /// The agent has nothing else that a rule could mean.
    is_alone: bool,
}

impl Server<'_> {
    fn names(&self) -> impl Iterator<Item = &str> {
        std::iter::once(&self.target.alias).chain(&self.target.server_ref).map(String::as_str)
    }

    fn has(&self, pattern: &NamePattern) -> bool {
        self.tools.iter().any(|(name, _)| pattern.matches(name))
    }

    /// The pattern without this server's name, if it starts with that and fits no tool as it is.
    fn bare(&self, pattern: &NamePattern) -> Option<NamePattern> {
        if self.has(pattern) { None } else { self.names().find_map(|name| pattern.without_server(name)) }
    }

    fn own_rules(&self) -> Vec<Lint> {
        let entries = self.target.entries.as_deref().unwrap_or_default();
        let blanket = self.target.approval.as_ref().and_then(|approval| approval.trigger.as_ref());
        let mut lints = blanket.map(|trigger| self.foreign_keys(trigger, &[])).unwrap_or_default();
        for entry in entries {
            let own = entry.approval.as_ref().and_then(|approval| approval.trigger.as_ref());
            if let Some(mut lint) = self.absent(&entry.name, &entry.place) {
                let gates = entry.approval.as_ref().map_or(blanket.is_some(), |_| own.is_some());
                lint.suspects.retain(|tool| gates && entries.iter().all(|entry| entry.name.as_str() != tool));
                lints.push(lint);
            } else if let Some(trigger) = own {
                lints.extend(self.foreign_keys(trigger, std::slice::from_ref(&entry.name)));
            }
        }
        lints
    }

    /// A registry serves many agents, so only a `match` that must mean this server is expected to fit
    /// it. Returns whether it must, and the tools that it names in vain.
    fn selection(&self, selector: &Selector, place: &str) -> (bool, Vec<Lint>) {
        let is_named = selector.servers.iter().any(|server| self.names().any(|name| name == server.as_str()));
        let absent = |tool: &NamePattern| match self.bare(tool) {
            Some(bare) => self.absent(&bare, place),
            None if is_named => self.absent(tool, place),
            None if selector.servers.is_empty() && self.is_alone => self.absent(tool, place).filter(|lint| {
                lint.suspects.iter().any(|meant| !selector.tools.iter().any(|tool| tool.matches(meant)))
            }),
            None => None,
        };
        (is_named, selector.tools.iter().filter_map(absent).collect())
    }

    fn governance_rule(&self, rule: &Rule) -> Vec<Lint> {
        let (is_named, mut lints) = self.selection(&rule.selector, &rule.place);
        let tools: Vec<_> =
            rule.selector.tools.iter().map(|tool| self.bare(tool).unwrap_or_else(|| tool.clone())).collect();
        let is_by_tool = rule.selector.servers.is_empty() && !tools.is_empty();
        let keys = self.foreign_keys(&rule.trigger, &tools).into_iter();
        lints.extend(keys.filter(|lint| is_named || (is_by_tool && !lint.suspects.is_empty())));
        lints.into_iter().map(|lint| Lint { need: Some(rule.need_in_doubt()), ..lint }).collect()
    }

    fn absent(&self, pattern: &NamePattern, place: &str) -> Option<Lint> {
        if self.has(pattern) {
            return None;
        }
        let names = || self.tools.iter().map(|(name, _)| *name);
        let meant = text::closest(self.bare(pattern).as_ref().unwrap_or(pattern).as_str(), names());
        let message = format!("`{}` has no tool `{pattern}`", self.target.alias);
        Some(Lint {
            suspects: meant.into_iter().map(str::to_owned).collect(),
            ..Lint::new(place, message, suggestion(meant, "its tools are", names()))
        })
    }

    /// The keys of a rule that none of the selected tools has.
    fn foreign_keys(&self, trigger: &Trigger, selected: &[NamePattern]) -> Vec<Lint> {
        let is_selected =
            |name: &str| selected.is_empty() || selected.iter().any(|pattern| pattern.matches(name));
        let tools = self.tools.iter().filter(|(name, _)| is_selected(name));
        let schemas: Vec<_> = tools.map(|(name, tool)| (*name, &tool["inputSchema"])).collect();
        let of_condition =
            trigger.condition.checks().filter_map(|check| self.foreign_key(check, &schemas, selected));
        of_condition.chain(trigger.unless.iter().flat_map(|unless| misfits(unless, &schemas))).collect()
    }

    fn foreign_key(
        &self,
        check: &Check,
        schemas: &[(&str, &Value)],
        selected: &[NamePattern],
    ) -> Option<Lint> {
        let (key, declared) =
            (&check.key, || schemas.iter().map(|(_, schema)| Schema(schema).has(&check.key)));
        if schemas.is_empty() || declared().any(|declared| declared == Some(true)) {
            return None;
        }
        let slips =
            schemas.iter().filter(|(_, schema)| Schema(schema).names().any(|name| text::is_slip(key, name)));
        let suspects: Vec<_> = slips.map(|(tool, _)| (*tool).to_owned()).collect();
        if suspects.is_empty() && declared().any(|declared| declared.is_none()) {
            return None;
        }
        let known = || schemas.iter().flat_map(|(_, schema)| Schema(schema).names());
        let help = suggestion(text::closest(key, known()), "the arguments are", known());
        if Scope::of(selected) == Scope::OneTool {
            let message = format!("`{}` has no argument `{key}`", selected[0]);
            return Some(Lint::new(&check.place, message, help + " Until then, this check counts as true."));
        }
        let message = format!("no tool of `{}` under this rule has an argument `{key}`", self.target.alias);
        let effect = if suspects.is_empty() { " Until then, this check matches nothing." } else { "" };
        Some(Lint { suspects, ..Lint::new(&check.place, message, help + effect) })
    }
}

/// Where an exception does not fit its tools. None of this lets a call pass, so no tool is suspect.
fn misfits(unless: &Unless, schemas: &[(&str, &Value)]) -> Vec<Lint> {
    let (mut lints, known) = (Vec::new(), || schemas.iter().flat_map(|(_, schema)| Schema(schema).names()));
    let is_foreign = |key: &str| {
        !schemas.is_empty() && schemas.iter().all(|(_, schema)| Schema(schema).has(key) == Some(false))
    };
    for group in &unless.0 {
        let matched = group.demands.iter().map(|demand| (&demand.check.key, &demand.check.place));
        let ignored = group.ignore.iter().filter(|key| *key != "*").map(|key| (key, &group.place));
        for (key, place) in matched.chain(ignored).filter(|(key, _)| is_foreign(key)) {
            let message = match schemas {
                [(tool, _)] => format!("`{tool}` has no argument `{key}`"),
                _ => format!("no tool under this rule has an argument `{key}`"),
            };
            lints.push(Lint::new(
                place,
                message,
                suggestion(text::closest(key, known()), "the arguments are", known()),
            ));
        }
        let [(tool, schema)] = schemas else { continue };
        let is_named = |name: &str| {
            group.ignores(name) || group.keys().any(|key| key.split('.').next() == Some(name) || key == name)
        };
        if let Some(name) = Schema(schema).required().find(|name| !is_named(name)) {
            let message = format!("this group passes no call, since `{tool}` requires `{name}`");
            lints.push(Lint::new(&group.place, message, format!("match `{name}`, or list it in `ignore`.")));
        }
    }
    lints
}

fn suggestion<'a>(meant: Option<&str>, label: &str, all: impl Iterator<Item = &'a str>) -> String {
    match meant {
        Some(meant) => format!("did you mean `{meant}`?"),
        None => format!("{label}: {}.", text::cut(&all.collect::<Vec<_>>().join(", "), 300)),
    }
}
