//! Rules that stand above the agent's own file. They only ever tighten.

use super::{Case, Condition, Denial, NamePattern, Scope, Step, Template, Verdict};
use crate::action::{Call, Need, Risk, RiskLevel};

/// The tag that a tool's own `destructiveHint` gives it.
pub(super) const DESTRUCTIVE: &str = "destructive_write";

#[derive(Clone, Debug)]
pub struct Rule {
    /// `<policy>/<name>`.
    pub name: String,
    pub place: String,
    pub selector: Selector,
    pub condition: Condition,
    pub effect: Effect,
    pub template: Option<Template>,
}

#[derive(Clone, Debug)]
pub enum Effect {
    Deny,
    RequireApproval(Box<Need>),
}

/// A rule's `match`. An empty list matches anything.
#[derive(Clone, Debug, Default)]
pub struct Selector {
    pub servers: Vec<NamePattern>,
    pub tools: Vec<NamePattern>,
    /// Any one of these.
    pub risk_tags: Vec<String>,
    /// This level or a higher one.
    pub risk_level: Option<RiskLevel>,
}

/// Declares the risk of some tools.
#[derive(Clone, Debug)]
pub struct RiskRule {
    pub place: String,
    pub selector: Selector,
    pub risk: Risk,
}

impl Selector {
    /// A server is known by its alias and by its `server_ref`, so that an owner cannot slip a rule
    /// by choosing another alias. Letter case makes no difference, which can only tighten.
    pub fn selects(&self, call: &Call, server_ref: Option<&str>, risk: &Risk) -> bool {
        let any = |patterns: &[NamePattern], name: &str| {
            patterns.is_empty() || patterns.iter().any(|pattern| pattern.matches_in_any_case(name))
        };
        (any(&self.servers, &call.server) || server_ref.is_some_and(|name| any(&self.servers, name)))
            && any(&self.tools, &call.tool)
            && (self.risk_tags.is_empty() || self.risk_tags.iter().any(|tag| risk.tags.contains(tag)))
            && risk.level >= self.risk_level
    }

    pub fn scope(&self) -> Scope {
        match self.tools.as_slice() {
            [tool] if tool.is_exact() => Scope::OneTool,
            _ => Scope::ManyTools,
        }
    }
}

impl Rule {
    pub(super) fn judge(&self, case: Case<'_>) -> Verdict {
        match (self.condition.reason(case, self.selector.scope()), &self.effect) {
            (None, _) => Verdict::Pass,
            (Some(why), Effect::Deny) => {
                Verdict::Deny(Denial { rule: self.name.clone(), why, message: self.template.clone() })
            }
            (Some(why), Effect::RequireApproval(need)) => Verdict::hold(Need { why, ..(**need).clone() }),
        }
    }

    pub(super) fn explain(&self, case: Case<'_>) -> Step {
        Step {
            rule: self.name.clone(),
            place: self.place.clone(),
            effect: if matches!(self.effect, Effect::Deny) { "deny" } else { "hold" },
            truth: self.condition.test(case, self.selector.scope()),
            findings: self.condition.findings(case, self.selector.scope()),
        }
    }
}

/// All that is declared of a tool. Its own annotations can add risk, and never remove any.
pub(super) fn risk_of(rules: &[RiskRule], case: Case<'_>, server_ref: Option<&str>) -> Risk {
    let mut risk = Risk::default();
    for rule in rules.iter().filter(|rule| rule.selector.selects(case.call, server_ref, &Risk::default())) {
        risk.add(&rule.risk);
    }
    if case.definition["annotations"]["destructiveHint"] == true {
        risk.add(&Risk { level: None, tags: vec![DESTRUCTIVE.into()] });
    }
    risk
}
