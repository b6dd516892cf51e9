//! The rules, and the verdict that they give on a call. No I/O.

mod condition;
mod governance;
mod lint;
mod matcher;
mod owner;
mod pattern;
mod template;

use serde_json::Value;

pub use condition::{Check, Condition, Finding, Scope};
pub use governance::{Effect, RiskRule, Rule, Selector};

#[cfg(test)]
pub use lint::Lint;
pub use matcher::{Literal, Matcher, Operator, Truth, decimal};
pub use owner::{Approval, Entry, Target};
pub use pattern::NamePattern;
pub use template::Template;

use crate::action::{Call, Kind, Mask, Need, Requirement, Risk};

/// The owner's rules and the governance over them.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    pub agent_id: String,
    pub targets: Vec<Target>,
    pub rules: Vec<Rule>,
    pub risks: Vec<RiskRule>,
    /// A fault in the file that could have been meant to govern any call, so that all are held.
    pub doubt: Option<String>,
    pub max_tool_calls: Option<u64>,
}

/// A call, with what a rule may consult besides.
#[derive(Clone, Copy)]
pub struct Case<'a> {
    pub call: &'a Call,
    /// The tool as its server describes it; null if unknown.
    pub definition: &'a Value,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Verdict {
    Pass,
    Hold(Requirement),
    Deny(Denial),
    /// Not listed, and refused if called.
    Hidden,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Denial {
    pub rule: String,
    pub why: String,
    pub message: Option<Template>,
}

/// One rule that was weighed for a call.
pub struct Step {
    pub rule: String,
    pub place: String,
    pub effect: &'static str,
    pub truth: Truth,
    pub findings: Vec<Finding>,
}

impl Verdict {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Pass => "pass",
            Self::Hold(_) => "hold",
            Self::Deny(_) => "deny",
            Self::Hidden => "hidden",
        }
    }

    /// The stricter of two verdicts. Two holds add up.
    pub fn and(self, other: Self) -> Self {
        match (self, other) {
            (Self::Hidden, _) | (_, Self::Hidden) => Self::Hidden,
            (Self::Deny(denial), _) | (_, Self::Deny(denial)) => Self::Deny(denial),
            (Self::Hold(mut first), Self::Hold(second)) => {
                first.tighten(second);
                Self::Hold(first)
            }
            (Self::Pass, verdict) | (verdict, Self::Pass) => verdict,
        }
    }

    pub fn hold(need: Need) -> Self {
        Self::Hold(Requirement::of(vec![need]))
    }
}

impl Policy {
    pub fn target(&self, kind: Kind, alias: &str) -> Option<&Target> {
        self.targets.iter().find(|target| target.kind == kind && target.alias == alias)
    }

    /// For a policy that is reloaded in a running proxy. Calls still go to the servers that `running`
    /// started, so each alias keeps that server's name and risks.
    pub fn keep_identities_of(&mut self, running: &Self) {
        for target in &mut self.targets {
            if let Some(known) = running.target(target.kind, &target.alias) {
                target.server_ref.clone_from(&known.server_ref);
            }
        }
        self.risks.extend(running.risks.iter().cloned());
    }

    pub fn lists(&self, alias: &str, tool: &str) -> bool {
        self.target(Kind::McpTool, alias).is_some_and(|target| target.lists(tool))
    }

    pub fn judge(&self, case: Case<'_>) -> Verdict {
        let Some(target) = self.target(case.call.kind, &case.call.server) else {
            return Verdict::Hidden;
        };
        let mut verdict = target.judge(case);
        if let Some(doubt) = &self.doubt {
            verdict = verdict.and(Verdict::hold(Need { grantable: false, ..Need::in_doubt(doubt) }));
        }
        if verdict == Verdict::Pass && self.rules.is_empty() {
            return verdict;
        }
        let risk = self.risk(case);
        verdict = self.rules_over(case, &risk).fold(verdict, |verdict, rule| verdict.and(rule.judge(case)));
        if let Verdict::Hold(requirement) = &mut verdict {
            requirement.risk = risk;
        }
        verdict
    }

    /// The rules that held or denied some call under the tool's `former` definition, and no longer would.
    pub fn shed_since(&self, case: Case<'_>, former: &Value) -> Vec<String> {
        let is_weakened = |condition: &Condition, scope| {
            condition.checks().any(|check| check.is_weakened(case, former, scope))
        };
        let mut shed = Vec::new();
        if let Some(target) = self.target(case.call.kind, &case.call.server) {
            for applied in target.approvals(&case.call.tool) {
                if applied
                    .approval
                    .condition
                    .as_ref()
                    .is_some_and(|condition| is_weakened(condition, applied.scope))
                {
                    shed.push(target.rule_name(&applied));
                }
            }
        }
        let before = Case { definition: former, ..case };
        let (risk_before, risk) = (self.risk(before), self.risk(case));
        for rule in self.rules_over(before, &risk_before) {
            if !rule.selector.selects(case.call, self.server_ref(case), &risk)
                || is_weakened(&rule.condition, rule.scope())
            {
                shed.push(rule.name.clone());
            }
        }
        shed
    }

    /// Every rule that bears on a call, and what each of its matchers found.
    pub fn explain(&self, case: Case<'_>) -> Vec<Step> {
        let own = self.target(case.call.kind, &case.call.server).map(|target| target.explain(case));
        let risk = self.risk(case);
        own.into_iter().flatten().chain(self.rules_over(case, &risk).map(|rule| rule.explain(case))).collect()
    }

    /// The governance rules whose `match` takes in this tool.
    pub fn rules_over<'a>(&'a self, case: Case<'a>, risk: &'a Risk) -> impl Iterator<Item = &'a Rule> {
        let server_ref = self.server_ref(case);
        self.rules.iter().filter(move |rule| rule.selector.selects(case.call, server_ref, risk))
    }

    pub fn risk(&self, case: Case<'_>) -> Risk {
        governance::risk_of(&self.risks, case, self.server_ref(case))
    }

    fn server_ref(&self, case: Case<'_>) -> Option<&str> {
        self.target(case.call.kind, &case.call.server)?.server_ref.as_deref()
    }

    /// The question for the reviewer: from governance if it words one, else from the owner.
    pub fn message(&self, case: Case<'_>, mask: &Mask) -> String {
        let risk = self.risk(case);
        let mut governing = self.rules_over(case, &risk).filter(|rule| rule.judge(case) != Verdict::Pass);
        let own = || self.target(case.call.kind, &case.call.server)?.template(case);
        let template = governing.find_map(|rule| rule.template.as_ref()).or_else(own);
        template::message(template, &self.agent_id, case, mask)
    }
}
