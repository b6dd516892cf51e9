//! Rules that stand above the agent's own file. They only ever tighten.

use super::meaning::Reading;
use super::{Case, Denial, NamePattern, Scope, Step, Template, Trigger, Verdict};
use crate::action::{Call, Need, Risk, RiskLevel};

#[derive(Clone, Debug)]
pub struct Rule {
    /// `<policy>/<name>`.
    pub name: String,
    pub place: String,
    pub selector: Selector,
    pub trigger: Trigger,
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
        let servers = || std::iter::once(call.server.as_str()).chain(server_ref);
        let is_server = |pattern: &NamePattern| servers().any(|name| pattern.matches_in_any_case(name));
        let is_tool = |pattern: &NamePattern| {
            let mut bare = servers().filter_map(|name| pattern.without_server(name));
            pattern.matches_in_any_case(&call.tool) || bare.any(|bare| bare.matches_in_any_case(&call.tool))
        };
        (self.servers.is_empty() || self.servers.iter().any(is_server))
            && (self.tools.is_empty() || self.tools.iter().any(is_tool))
            && (self.risk_tags.is_empty() || self.risk_tags.iter().any(|tag| risk.tags.contains(tag)))
            && risk.level >= self.risk_level
    }
}

impl Rule {
    pub(super) fn scope(&self) -> Scope {
        Scope::of(&self.selector.tools)
    }

    pub(super) fn judge(&self, reading: &Reading<'_>) -> Verdict {
        let mut why = self.trigger.reason(reading, self.scope());
        let tags = &self.selector.risk_tags;
        if self.trigger.is_always() && !tags.is_empty() {
            why = Some(format!("the call has the risk {}", tags.join(" or ")));
        }
        match (why, &self.effect) {
            (None, _) => Verdict::Pass,
            (Some(why), Effect::Deny) => {
                Verdict::Deny(Denial { rule: self.name.clone(), why, message: self.template.clone() })
            }
            (Some(why), Effect::RequireApproval(need)) => Verdict::hold(Need { why, ..(**need).clone() }),
        }
    }

    /// What a call needs that this rule was probably meant for. Nothing is denied on a guess.
    pub(super) fn need_in_doubt(&self) -> Need {
        match &self.effect {
            Effect::Deny => Need { grantable: false, ..Need::anyone(&self.name, "") },
            Effect::RequireApproval(need) => (**need).clone(),
        }
    }

    pub(super) fn explain(&self, reading: &Reading<'_>) -> Step {
        let effect = if matches!(self.effect, Effect::Deny) { "deny" } else { "hold" };
        self.trigger.explain(reading, self.scope(), Step::new(self.name.clone(), &self.place, effect))
    }
}

/// All that is declared of a tool. Its own annotations can add risk, and never remove any.
pub(super) fn risk_of(rules: &[RiskRule], case: Case<'_>, server_ref: Option<&str>) -> Risk {
    let mut risk = Risk::default();
    for rule in rules.iter().filter(|rule| rule.selector.selects(case.call, server_ref, &Risk::default())) {
        risk.add(&rule.risk);
    }
    if case.is_hinted_destructive() {
        risk.add(&Risk { level: None, tags: vec![Risk::DESTRUCTIVE.into()] });
    }
    risk
}
