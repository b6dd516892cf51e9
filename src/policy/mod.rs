//! The rules, and the verdict that they give on a call. No I/O.

mod advice;
mod argument_names;
mod built_in;
mod condition;
mod domain;
mod governance;
mod guard;
mod lint;
mod matcher;
mod meaning;
mod outline;
mod own_commands;
mod owner;
mod pattern;
mod phrases;
mod question;
mod recipients;
mod schema;
mod similar;
mod template;
mod trigger;
mod unless;

use serde_json::Value;

pub use argument_names::{is_among, is_content, likely_meaning, words_of};
pub use built_in::{built_in, has_quirk};
pub use condition::{Check, Condition, Finding, Scope};
pub use domain::is_host;
pub use governance::{Effect, RiskRule, Rule, Selector};
pub use lint::Lint;
pub use matcher::{Literal, Matcher, Operator, Truth, decimal};
pub use meaning::Meaning;
pub use owner::{Approval, Entry, Target};
pub use pattern::NamePattern;
pub use question::{main_argument, without_script};
pub use schema::Schema;
pub use similar::Held;
pub use template::{Template, in_words};
pub use trigger::{Step, Trigger};
pub use unless::{Demand, Group, Unless};

use self::meaning::Reading;
use crate::action::{Action, Call, Kind, Mask, Need, Requirement, Risk};
use crate::effects::{self, Ground};

/// The owner's rules and the governance over them.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    pub agent_id: String,
    pub targets: Vec<Target>,
    pub rules: Vec<Rule>,
    pub risks: Vec<RiskRule>,
    /// A fault in the file that could have been meant to govern any call, so that all are held.
    pub doubt: Option<String>,
    /// A key that was probably meant to be `action_space.local_tools`, so that a hook cannot tell what is listed.
    pub stray_local_tools: Option<String>,
    pub max_tool_calls: Option<u64>,
    /// The file system that paths are judged on.
    pub ground: Ground,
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

impl Denial {
    /// For a client's call whose arguments are not as the gate knows that tool's.
    pub fn unreadable(fault: &str) -> Self {
        Self { rule: "unreadable_call".into(), why: fault.to_owned(), message: None }
    }
}

impl<'a> Case<'a> {
    pub fn is_hinted_destructive(&self) -> bool {
        crate::action::meaning::is_hinted_destructive(self.definition)
    }

    /// An action's current revision.
    pub fn of(action: &'a Action) -> Self {
        Self { call: &action.call, definition: &action.definition }
    }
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

    /// Whether the agent's own file holds every call to a tool.
    pub fn always_holds(&self, alias: &str, tool: &str) -> bool {
        let approvals =
            self.target(Kind::McpTool, alias).into_iter().flat_map(|target| target.approvals(tool));
        let mut triggers = approvals.filter_map(|applied| applied.approval.trigger.as_ref());
        triggers.any(Trigger::is_always)
    }

    pub fn judge(&self, case: Case<'_>) -> Verdict {
        let Some(target) = self.target(case.call.kind, &case.call.server) else {
            return Verdict::Hidden;
        };
        let reading = Reading::new(case, &self.ground);
        let mut verdict = target.judge(&reading);
        if let Some(doubt) = &self.doubt {
            verdict = verdict.and(Verdict::hold(Need { grantable: false, ..Need::in_doubt(doubt) }));
        }
        if verdict == Verdict::Pass && self.rules.is_empty() {
            return verdict;
        }
        let risk = self.risk_of_call(&reading);
        verdict =
            self.rules_over(case, &risk).fold(verdict, |verdict, rule| verdict.and(rule.judge(&reading)));
        for rule in self.rules_in_doubt(&reading, &risk) {
            let why = "it cannot be told whether the call has the risk that this rule is about".into();
            verdict = verdict.and(Verdict::hold(Need { why, ..rule.need_in_doubt() }));
        }
        if let Verdict::Hold(requirement) = &mut verdict {
            requirement.risk = risk;
        }
        verdict
    }

    /// The rules that held or denied some call under the tool's `former` definition, and no longer would.
    pub fn shed_since(&self, case: Case<'_>, former: &Value) -> Vec<String> {
        let mut shed = Vec::new();
        if let Some(target) = self.target(case.call.kind, &case.call.server) {
            for applied in target.approvals(&case.call.tool) {
                if applied
                    .approval
                    .trigger
                    .as_ref()
                    .is_some_and(|trigger| trigger.is_weakened(case, former, applied.scope))
                {
                    shed.push(target.rule_name(&applied));
                }
            }
        }
        let before = Case { definition: former, ..case };
        let (risk_before, risk) = (self.risk(before), self.risk(case));
        for rule in self.rules_over(before, &risk_before) {
            if !rule.selector.selects(case.call, self.server_ref(case), &risk)
                || rule.trigger.is_weakened(case, former, rule.scope())
            {
                shed.push(rule.name.clone());
            }
        }
        shed
    }

    /// Every rule that bears on a call, and what each of its matchers found.
    pub fn explain(&self, case: Case<'_>) -> Vec<Step> {
        let reading = Reading::new(case, &self.ground);
        let own = self.target(case.call.kind, &case.call.server).map(|target| target.explain(&reading));
        let risk = self.risk_of_call(&reading);
        own.into_iter()
            .flatten()
            .chain(self.rules_over(case, &risk).map(|rule| rule.explain(&reading)))
            .collect()
    }

    /// The governance rules whose `match` takes in this tool.
    pub fn rules_over<'a>(&'a self, case: Case<'a>, risk: &'a Risk) -> impl Iterator<Item = &'a Rule> {
        let server_ref = self.server_ref(case);
        self.rules.iter().filter(move |rule| rule.selector.selects(case.call, server_ref, risk))
    }

    /// The rules that take in this tool if its call has certain effects, and not otherwise.
    pub fn rules_over_effects<'a>(&'a self, case: Case<'a>, risk: &Risk) -> Vec<&'a Rule> {
        let (mut widest, server_ref) = (risk.clone(), self.server_ref(case));
        widest.add(&Risk { level: None, tags: effects::TAGS.map(String::from).into() });
        let selects = |rule: &Rule, risk| rule.selector.selects(case.call, server_ref, risk);
        self.rules.iter().filter(|rule| selects(rule, &widest) && !selects(rule, risk)).collect()
    }

    /// The rules whose risk an unknown effect could hide.
    fn rules_in_doubt<'a>(&'a self, reading: &Reading<'a>, risk: &Risk) -> Vec<&'a Rule> {
        let mut rules = self.rules_over_effects(reading.case, risk);
        rules.retain(|rule| {
            // An owner's prefix does not dispel the doubt of a rule that reads the call for itself.
            let own = rule.trigger.unless.iter().collect();
            [own, self.exceptions(reading.case)].iter().any(|readers| unless::leave_unknown(readers, reading))
                && rule.judge(reading) != Verdict::Pass
        });
        rules
    }

    /// Every `x-unless` and `unless` that bears on a tool. These say which of its arguments have effects.
    pub fn exceptions<'a>(&'a self, case: Case<'a>) -> Vec<&'a Unless> {
        let target = self.target(case.call.kind, &case.call.server);
        let own = target.into_iter().flat_map(|target| target.approvals(&case.call.tool));
        let risk = self.risk(case);
        let server_ref = self.server_ref(case);
        let governing = self.rules.iter().filter(|rule| rule.selector.selects(case.call, server_ref, &risk));
        let governing = governing.chain(self.rules_over_effects(case, &risk)).map(|rule| &rule.trigger);
        let triggers = own.filter_map(|applied| applied.approval.trigger.as_ref()).chain(governing);
        triggers.filter_map(|trigger| trigger.unless.as_ref()).collect()
    }

    /// The tool's risk, and that of the call's effects.
    fn risk_of_call(&self, reading: &Reading<'_>) -> Risk {
        let mut risk = self.risk(reading.case);
        for (group, demand) in self.exceptions(reading.case).into_iter().flat_map(Unless::demands) {
            let Some((_, steps)) = group.steps(demand, reading) else { continue };
            let tags = steps.effects().flat_map(|(_, effect)| effect.tags()).map(String::from).collect();
            risk.add(&Risk { level: None, tags });
        }
        risk
    }

    /// What is declared of the tool, whatever the call.
    pub fn risk(&self, case: Case<'_>) -> Risk {
        governance::risk_of(&self.risks, case, self.server_ref(case))
    }

    fn server_ref(&self, case: Case<'_>) -> Option<&str> {
        self.target(case.call.kind, &case.call.server)?.server_ref.as_deref()
    }

    /// The question for the reviewer: from governance if it words one, else from the owner.
    pub fn message(&self, case: Case<'_>, mask: &Mask) -> String {
        let reading = Reading::new(case, &self.ground);
        let risk = self.risk_of_call(&reading);
        let mut governing = self.rules_over(case, &risk).filter(|rule| rule.judge(&reading) != Verdict::Pass);
        let own = || self.target(case.call.kind, &case.call.server)?.template(&reading);
        let template = governing.find_map(|rule| rule.template.as_ref()).or_else(own);
        let worded = template.map(|template| template.render(&self.agent_id, case, mask));
        worded.filter(|words| !words.is_empty()).unwrap_or_else(|| question::default_question(case, mask))
    }
}
