//! The format of a governance file, and its rules.

use std::collections::BTreeMap;
use std::num::NonZeroU32;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::agent_file::Metadata;
use super::typed::{Variables, from_node};
use super::yaml::{Field, Node, Yaml};
use super::{Diagnostic, Finding, Located, Period, condition, unless};
use crate::action::{Approvers, Escalation, Need, Risk, RiskLevel};
use crate::policy::{Condition, Effect, NamePattern, RiskRule, Rule, Selector, Trigger};

/// A Countersign governance policy: rules that an agent's own file cannot loosen.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct GovernanceFile {
    /// For people.
    #[serde(rename = "description")]
    #[schemars(with = "Option<String>")]
    _description: Option<IgnoredAny>,
    /// The agents that it governs without naming it: `always`, or metadata that must all match.
    #[schemars(schema_with = "applies_to_schema", default)]
    applies_to: Option<AppliesTo>,
    /// The risk of tools, for rules to match on.
    #[serde(default)]
    risk: Vec<Located<RiskEntry>>,
    #[serde(default)]
    rules: Vec<Located<RuleEntry>>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct AppliesTo {
    always: Option<bool>,
    labels: BTreeMap<String, String>,
    /// Namespaces, each with those below it.
    namespace: Names,
    data_classification: Names,
}

/// One name or several. `*` stands for any run of characters.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct Names(#[schemars(schema_with = "names_schema")] pub Vec<String>);

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct RiskEntry {
    #[serde(rename = "match", default)]
    tools: ToolMatch,
    level: Option<RiskLevel>,
    #[serde(default)]
    tags: Names,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct ToolMatch {
    server: Names,
    tool: Names,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct Match {
    /// An alias or a `server_ref`.
    server: Names,
    tool: Names,
    /// Tools with any of these tags.
    risk_tags: Names,
    /// Tools of this level or a higher one.
    risk_level: Option<RiskLevel>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RuleEntry {
    name: String,
    /// For people.
    #[serde(rename = "description")]
    #[schemars(with = "Option<String>")]
    _description: Option<IgnoredAny>,
    /// The tools that it covers; all, if omitted.
    #[serde(rename = "match", default)]
    selector: Match,
    /// As in Agent Format: one `args_match` group, or a list of which one must match.
    #[serde(rename = "condition")]
    #[schemars(schema_with = "condition_schema", default)]
    _condition: Option<IgnoredAny>,
    /// The calls that it leaves alone: one closed group, or a list of which one must be certainly true.
    #[serde(rename = "unless")]
    #[schemars(schema_with = "unless_schema", default)]
    _unless: Option<IgnoredAny>,
    #[serde(default)]
    action: RuleAction,
    /// Any one reviewer, if omitted.
    approvers: Option<ApproversEntry>,
    /// The question for reviewers, or the reason for a denial, as a template.
    #[serde(alias = "message_template")]
    message: Option<Located<String>>,
    timeout: Option<Period>,
    on_timeout: Option<OnTimeout>,
    /// The channels to tell; all, if omitted.
    notify: Option<Names>,
    /// Whether a grant can stand in for a vote.
    #[serde(default)]
    grantable: bool,
}

#[derive(Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum RuleAction {
    #[default]
    RequireApproval,
    Deny,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ApproversEntry {
    /// Any one of these roles.
    #[serde(default)]
    roles: Names,
    /// How many different people; 1 by default.
    quorum: Option<NonZeroU32>,
    /// Whether the person the agent acts for may be one of them; false by default.
    #[serde(default)]
    allow_requester: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum OnTimeout {
    Expire,
    Escalate(EscalateEntry),
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct EscalateEntry {
    /// These roles may then approve too.
    #[serde(default)]
    roles: Names,
    /// How much longer the action waits.
    timeout: Period,
}

fn names_schema(_: &mut SchemaGenerator) -> Schema {
    json_schema!({ "type": ["string", "array"], "items": { "type": "string" } })
}

fn applies_to_schema(generator: &mut SchemaGenerator) -> Schema {
    json_schema!({ "anyOf": [{ "const": "always" }, generator.subschema_for::<AppliesTo>()] })
}

fn condition_schema(_: &mut SchemaGenerator) -> Schema {
    let group = json_schema!({
        "type": "object",
        "properties": { "args_match": { "type": "object" } },
        "additionalProperties": false,
    });
    json_schema!({ "anyOf": [group, { "type": "array", "items": group, "minItems": 1 }] })
}

fn unless_schema(generator: &mut SchemaGenerator) -> Schema {
    let names = names_schema(generator);
    let group = json_schema!({
        "type": "object",
        "properties": { "args_match": { "type": "object" }, "optional": names, "ignore": names },
        "additionalProperties": false,
    });
    json_schema!({ "anyOf": [group, { "type": "array", "items": group, "minItems": 1 }] })
}

impl Names {
    fn patterns(&self) -> Vec<NamePattern> {
        self.0.iter().map(|name| NamePattern::new(name.trim())).collect()
    }

    /// Whether there are none, or one takes in `value`. Letter case must not let an agent slip out.
    fn admit(&self, value: Option<&String>) -> bool {
        let covers = |name: &String, value: &String| {
            [name.clone(), format!("{name}.*")]
                .iter()
                .any(|name| NamePattern::new(name.to_lowercase()).matches(&value.to_lowercase()))
        };
        self.0.is_empty() || value.is_some_and(|value| self.0.iter().any(|name| covers(name, value)))
    }
}

impl AppliesTo {
    fn takes_in(&self, agent: &Metadata) -> bool {
        let has_label = |(key, value): (&String, &String)| {
            agent
                .labels
                .iter()
                .any(|own| own.0.eq_ignore_ascii_case(key) && own.1.eq_ignore_ascii_case(value))
        };
        let is_blank =
            self.labels.is_empty() && self.namespace.0.is_empty() && self.data_classification.0.is_empty();
        match self.always {
            Some(true) => true,
            Some(false) if is_blank => false,
            _ => {
                self.labels.iter().all(has_label)
                    && self.namespace.admit(agent.namespace.as_ref())
                    && self.data_classification.admit(agent.data_classification.as_ref())
            }
        }
    }
}

/// A governance file, read and checked.
pub struct Governance {
    applies_to: Option<AppliesTo>,
    pub rules: Vec<Rule>,
    pub risks: Vec<RiskRule>,
    pub findings: Vec<Finding>,
}

impl Governance {
    pub fn read(name: &str, mut root: Node) -> Result<Self, Diagnostic> {
        if root.get("rules").is_none_or(Node::is_null) && root.get("risk").is_none() {
            // A file that was cut short must not read as a policy that allows everything.
            from_node::<GovernanceFile>(&spell_out_always(root.clone()), Variables::Literal)?;
            return Err(root.error("this policy has no `rules`").help("write `rules: []` if that is meant"));
        }
        root = spell_out_always(root);
        let file: GovernanceFile = from_node(&root, Variables::Literal)?;
        let nodes = root.get("rules").map(Node::items).transpose()?.unwrap_or_default();
        let mut findings = Vec::new();
        let mut rules: Vec<Rule> = Vec::new();
        for (entry, node) in file.rules.into_iter().zip(nodes) {
            let rule = rule(name, entry, node, &mut findings)?;
            if rules.iter().any(|other| other.name == rule.name) {
                return Err(node
                    .error(format!("the rule `{}` is defined twice", rule.name))
                    .help("give each rule a name of its own"));
            }
            rules.push(rule);
        }
        let risk = |Located { place, value: entry }: Located<RiskEntry>| RiskRule {
            place,
            selector: Selector {
                servers: entry.tools.server.patterns(),
                tools: entry.tools.tool.patterns(),
                ..Selector::default()
            },
            risk: Risk { level: entry.level, tags: entry.tags.0 },
        };
        Ok(Self {
            applies_to: file.applies_to,
            rules,
            risks: file.risk.into_iter().map(risk).collect(),
            findings,
        })
    }

    /// The `rules` of the `x-countersign` block.
    pub fn inline(rules: &Node) -> Result<Self, Diagnostic> {
        let field = Field { key: "rules".into(), place: rules.place.clone(), node: rules.clone() };
        Self::read(super::BLOCK, Node { value: Yaml::Map(vec![field]), place: rules.place.clone() })
    }

    pub fn applies_to(&self, agent: &Metadata) -> bool {
        self.applies_to.as_ref().is_some_and(|applies_to| applies_to.takes_in(agent))
    }
}

/// Rewrites `applies_to: always` as `applies_to: { always: true }`.
fn spell_out_always(mut root: Node) -> Node {
    if let Yaml::Map(fields) = &mut root.value {
        for field in fields.iter_mut().filter(|field| field.key == "applies_to") {
            if let Ok(word) = field.node.text() {
                let node = Node { value: Yaml::Bool("true".into()), place: field.place.clone() };
                field.node.value = Yaml::Map(vec![Field {
                    key: word.trim().to_lowercase(),
                    place: field.place.clone(),
                    node,
                }]);
            }
        }
    }
    root
}

fn rule(
    policy: &str,
    entry: Located<RuleEntry>,
    node: &Node,
    findings: &mut Vec<Finding>,
) -> Result<Rule, Diagnostic> {
    let Located { place, value: entry } = entry;
    let name = format!("{policy}/{}", entry.name);
    let (condition, unknown) =
        node.get("condition").map_or(Ok((Condition::always(), Vec::new())), condition::condition)?;
    if let Some(error) = unknown.into_iter().next() {
        return Err(error);
    }
    if entry.action == RuleAction::Deny && entry.approvers.is_some() {
        return Err(node
            .error(format!("the rule `{}` denies, yet names approvers", entry.name))
            .help("remove `approvers`, or use `action: require_approval`"));
    }
    let approvers = entry.approvers.map_or(Approvers::ANYONE, |approvers| Approvers {
        roles: approvers.roles.0,
        quorum: approvers.quorum.map_or(1, |quorum| quorum.get() as usize),
        allow_requester: approvers.allow_requester,
    });
    let need = Need {
        approvers,
        grantable: entry.grantable,
        timeout: entry.timeout.map(|timeout| timeout.0),
        escalation: match entry.on_timeout {
            Some(OnTimeout::Escalate(to)) => Some(Escalation { roles: to.roles.0, timeout: to.timeout.0 }),
            Some(OnTimeout::Expire) | None => None,
        },
        channels: entry.notify.map(|names| names.0),
        ..Need::anyone(&name, "")
    };
    let Match { server, tool, risk_tags, risk_level } = entry.selector;
    Ok(Rule {
        name,
        place,
        selector: Selector {
            servers: server.patterns(),
            tools: tool.patterns(),
            risk_tags: risk_tags.0,
            risk_level,
        },
        trigger: Trigger { condition, unless: node.get("unless").map(unless::read).transpose()? },
        effect: if entry.action == RuleAction::Deny {
            Effect::Deny
        } else {
            Effect::RequireApproval(Box::new(need))
        },
        template: entry.message.map(|message| condition::template(&message, &message.place, findings)),
    })
}
