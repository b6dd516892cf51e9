//! When a rule applies: its condition, less its exception. The owner's rules and governance share this.

use std::fmt;

use serde_json::Value;

use super::meaning::Reading;
use super::{Case, Condition, Finding, Scope, Truth, Unless};

#[derive(Clone, Debug)]
pub struct Trigger {
    pub condition: Condition,
    pub unless: Option<Unless>,
}

/// One rule that was weighed for a call.
pub struct Step {
    pub rule: String,
    pub place: String,
    pub effect: &'static str,
    pub truth: Truth,
    pub findings: Vec<Finding>,
    /// Those of its `x-unless` or `unless`.
    pub exceptions: Vec<Finding>,
}

impl Trigger {
    pub fn always() -> Self {
        Self { condition: Condition::always(), unless: None }
    }

    pub fn is_always(&self) -> bool {
        self.condition.is_always() && self.unless.is_none()
    }

    /// Why it applies to this call, if it does. It quotes the rule and never an argument's value.
    pub fn reason(&self, reading: &Reading<'_>, scope: Scope) -> Option<String> {
        let why = self.condition.reason(reading.case, scope)?;
        let Some(unless) = &self.unless else { return Some(why) };
        let fault = unless.fault(reading)?;
        Some(if self.condition.is_always() { fault } else { format!("{why}, and {fault}") })
    }

    pub fn explain(&self, reading: &Reading<'_>, scope: Scope, mut step: Step) -> Step {
        let is_lifted = self.unless.as_ref().is_some_and(|unless| unless.fault(reading).is_none());
        step.truth = if is_lifted { Truth::False } else { self.condition.test(reading.case, scope) };
        step.findings = self.condition.findings(reading.case, scope);
        step.exceptions = self.unless.iter().flat_map(|unless| unless.findings(reading)).collect();
        step
    }

    /// Whether it could apply to fewer calls than under the tool's `former` definition.
    pub fn is_weakened(&self, case: Case<'_>, former: &Value, scope: Scope) -> bool {
        let (before, now) = (&former["inputSchema"], &case.definition["inputSchema"]);
        self.condition.checks().any(|check| check.is_weakened(case, former, scope))
            || self.unless.as_ref().is_some_and(|unless| unless.rests_on_a_change(before, now))
    }
}

impl Step {
    pub fn new(rule: String, place: &str, effect: &'static str) -> Self {
        Self {
            rule,
            place: place.to_owned(),
            effect,
            truth: Truth::True,
            findings: Vec::new(),
            exceptions: Vec::new(),
        }
    }
}

/// What follows a verb such as "hold".
impl fmt::Display for Trigger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.condition.is_always() {
            write!(f, " if {}", self.condition)?;
        }
        match &self.unless {
            Some(unless) => write!(f, " unless {unless}"),
            None => Ok(()),
        }
    }
}
