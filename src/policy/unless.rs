//! When a call passes. A condition holds a call unless it is certainly false, and this passes one only
//! if it is certainly true, so that every mistake asks a human.

use std::fmt;

use indexmap::IndexMap;
use serde_json::Value;

use super::condition::{Check, EffectFinding, Finding};
use super::meaning::{Meaning, Reading, Steps};
use super::schema::{Schema, splits};
use super::{Case, Truth};
use crate::action::{Kind, Object};
use crate::effects::{Deed, Effect, Step};
use crate::formats::text;

/// Groups of which one must be true.
#[derive(Clone, Debug)]
pub struct Unless(pub Vec<Group>);

#[derive(Clone, Debug, Default)]
pub struct Group {
    pub demands: Vec<Demand>,
    pub optional: Vec<String>,
    pub ignore: Vec<String>,
    pub place: String,
    /// As its file has it.
    pub written: Value,
}

/// All that a group asks of one argument.
#[derive(Clone, Debug)]
pub struct Demand {
    pub check: Check,
    pub meaning: Option<Meaning>,
}

const MISSING: &str = "is missing";

impl Unless {
    pub fn demands(&self) -> impl Iterator<Item = (&Group, &Demand)> {
        self.0.iter().flat_map(|group| group.demands.iter().map(move |demand| (group, demand)))
    }

    /// Why the call does not pass, by the group that came nearest. It quotes no argument's value.
    pub fn fault(&self, reading: &Reading<'_>) -> Option<String> {
        let mut nearest: Option<Vec<String>> = None;
        for group in &self.0 {
            let faults = group.demands.iter().filter_map(|demand| group.fault(demand, reading));
            let faults: Vec<_> = faults.chain(group.stray_fault(reading.case)).collect();
            if faults.is_empty() {
                return None;
            }
            if nearest.as_ref().is_none_or(|nearest| faults.len() < nearest.len()) {
                nearest = Some(faults);
            }
        }
        Some(nearest.unwrap_or_default().join(", and "))
    }

    pub fn findings(&self, reading: &Reading<'_>) -> Vec<Finding> {
        let mut findings = Vec::new();
        for (index, group) in self.0.iter().enumerate() {
            let finding = |check: String, fault: Option<String>| Finding {
                group: index,
                check,
                truth: fault.is_none().into(),
                fault,
                effects: Vec::new(),
            };
            for demand in &group.demands {
                let effects = group.explain_effects(demand, reading);
                findings
                    .push(Finding { effects, ..finding(demand.to_string(), group.fault(demand, reading)) });
            }
            findings.push(finding(
                "every argument is matched or ignored".into(),
                group.stray_fault(reading.case),
            ));
        }
        findings
    }

    /// Whether a call that leaves an argument out is judged by another default under the two schemas.
    pub fn rests_on_a_change(&self, former: &Value, now: &Value) -> bool {
        let differs = |key: &str| {
            let mut keys = splits(key).map(|(name, _)| name).chain([key]);
            keys.any(|key| Schema(former).default_of(key, former) != Schema(now).default_of(key, now))
        };
        self.demands().any(|(_, demand)| differs(&demand.check.key))
    }
}

/// Whether some argument has an unknown effect that none of these exceptions covers by naming it.
pub fn leave_unknown(exceptions: &[&Unless], reading: &Reading<'_>) -> bool {
    let mut unknown = IndexMap::new();
    for (group, demand) in exceptions.iter().flat_map(|unless| unless.demands()) {
        if let Some((meaning, steps)) = group.steps(demand, reading) {
            let has_unknown = steps.effects().any(|(step, effect)| {
                effect.is(Deed::Unknown) && meaning.cover(step, effect, reading).is_none()
            });
            *unknown.entry((&demand.check.key, meaning.name())).or_insert(true) &= has_unknown;
        }
    }
    unknown.values().any(|has_unknown| *has_unknown)
}

impl Group {
    /// Why a demand is not met.
    pub fn fault(&self, demand: &Demand, reading: &Reading<'_>) -> Option<String> {
        let Demand { check, meaning } = demand;
        let (values, fault) = self.values(demand, reading.case);
        if let Some(fault) = fault {
            return Some(format!("{} {fault}", check.key));
        }
        match values.iter().map(|value| check.matcher.test(value)).min() {
            Some(Truth::False) => Some(format!("it passes only if {check}")),
            Some(Truth::Unknown) => Some(format!("it is not certain that {check}")),
            Some(Truth::True) | None => {
                Some(format!("{} {}", check.key, meaning.as_ref()?.fault(&values, reading)?))
            }
        }
    }

    /// What a demand's `within`, `sql` or `shell` finds in the call.
    pub fn steps<'d>(&self, demand: &'d Demand, reading: &Reading<'_>) -> Option<(&'d Meaning, Steps)> {
        if !demand.reads_effects() {
            return None;
        }
        let meaning = demand.meaning.as_ref()?;
        Some((meaning, reading.steps(meaning, &self.values(demand, reading.case).0)))
    }

    fn explain_effects(&self, demand: &Demand, reading: &Reading<'_>) -> Vec<EffectFinding> {
        let Some((meaning, steps)) = self.steps(demand, reading) else { return Vec::new() };
        let finding = |(step, effect): (&Step, &Effect)| EffectFinding {
            step: step.text.clone(),
            effect: effect.to_string(),
            tags: effect.tags(),
            covered_by: meaning.cover(step, effect, reading).map(|cover| cover.to_string()),
        };
        let mut findings: Vec<_> = steps.effects().map(finding).collect();
        findings.dedup();
        findings
    }

    /// The single values that a demand is about, and why they are not all that the server may act on.
    pub fn values<'a>(&self, demand: &Demand, case: Case<'a>) -> (Vec<&'a Value>, Option<&'static str>) {
        let key = demand.check.key.as_str();
        let is_optional = self.optional.iter().any(|optional| optional == key);
        let (fields, key, schema) = match key.strip_prefix("parent.input.") {
            Some(key) if case.call.kind != Kind::McpTool => {
                (case.call.parent_input.as_ref(), key, &Value::Null)
            }
            _ => (Some(&case.call.arguments), key, &case.definition["inputSchema"]),
        };
        let mut search = Search { root: Schema(schema), is_optional, values: Vec::new(), fault: None };
        match fields {
            Some(fields) => search.object(fields, key, schema),
            None => search.fault = Some(MISSING),
        }
        (search.values, search.fault)
    }

    pub fn ignores(&self, key: &str) -> bool {
        self.ignore.iter().any(|ignored| ignored == "*" || ignored == key)
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.demands.iter().map(|demand| &demand.check.key).chain(&self.ignore).map(String::as_str)
    }

    /// Names an argument that the group neither matches nor ignores.
    pub fn stray_fault(&self, case: Case<'_>) -> Option<String> {
        let stray = case.call.arguments.iter().find_map(|(name, value)| self.stray(name, value))?;
        // An agent chooses the names too, so only one that the tool declares is repeated.
        Some(match Schema(&case.definition["inputSchema"]).has(&stray) {
            Some(false) => "the call has an argument that its tool does not declare".into(),
            _ => format!("the call has the argument {}", text::brief(&stray, 40)),
        })
    }

    fn stray(&self, path: &str, value: &Value) -> Option<String> {
        if self.ignores(path) || self.keys().any(|key| key == path) {
            return None;
        }
        let mut below = self.keys().filter_map(|key| key.strip_prefix(path)?.strip_prefix('.')).peekable();
        match (below.peek().is_some(), value) {
            (true, Value::Null) => None,
            (true, Value::Object(fields)) => {
                fields.iter().find_map(|(name, value)| self.stray(&format!("{path}.{name}"), value))
            }
            (true, Value::Array(items)) if below.any(|key| index_of(key).is_some()) => items
                .iter()
                .enumerate()
                .find_map(|(index, item)| self.stray(&format!("{path}.{index}"), item)),
            (true, Value::Array(items)) => items.iter().find_map(|item| self.stray(path, item)),
            _ => Some(path.to_owned()),
        }
    }
}

/// The number that a key starts with, and the rest.
fn index_of(key: &str) -> Option<(usize, &str)> {
    let (first, rest) = key.split_once('.').unwrap_or((key, ""));
    Some((first.parse().ok()?, rest))
}

/// Follows one key through the arguments and, in step, through the tool's schema.
struct Search<'a> {
    root: Schema<'a>,
    is_optional: bool,
    values: Vec<&'a Value>,
    fault: Option<&'static str>,
}

impl<'a> Search<'a> {
    fn object(&mut self, fields: &'a Object, key: &str, schema: &'a Value) {
        let property = |name| self.root.property(name, schema);
        let ways: Vec<_> =
            splits(key).chain([(key, "")]).map(|(name, rest)| (name, rest, property(name))).collect();
        let mut is_present = false;
        for (name, rest, property) in ways {
            // Some servers ignore the case of a name.
            for (twin, value) in fields.iter().filter(|(own, _)| text::equal_ignoring_case(own, name)) {
                if twin != name {
                    self.fault = Some("is also sent under a name in other letters");
                }
                self.value(value, rest, property.unwrap_or(&Value::Null));
            }
            let value = fields.get(name);
            let is_empty =
                value.is_none_or(|value| value.is_null() || value.as_array().is_some_and(Vec::is_empty));
            let default =
                if is_empty && property.is_some() { self.root.default_of(name, schema) } else { None };
            if let Some(default) = default {
                self.value(default, rest, property.unwrap_or(&Value::Null));
            }
            // An undeclared `a.b` must not hide that `a` is absent.
            is_present |= default.is_some() || (!is_empty && (property.is_some() || !name.contains('.')));
        }
        match self.root.default_of(key, schema) {
            _ if is_present => {}
            Some(default) => self.value(default, "", &Value::Null),
            None => self.missing(),
        }
    }

    fn value(&mut self, value: &'a Value, key: &str, schema: &'a Value) {
        match (value, index_of(key)) {
            (Value::Null, _) => self.missing(),
            (Value::Array(items), index) => {
                if self.root.takes_no_list(schema) {
                    self.fault = Some("is a list, which the tool does not ask for");
                }
                let of_items = self.root.part(schema, "items").unwrap_or(&Value::Null);
                match index {
                    Some((index, rest)) => {
                        self.value(items.get(index).unwrap_or(&Value::Null), rest, of_items)
                    }
                    None if items.is_empty() => self.missing(),
                    None => {
                        for item in items {
                            self.value(item, key, of_items);
                        }
                    }
                }
            }
            _ if key.is_empty() => self.values.push(value),
            (Value::Object(fields), _) => self.object(fields, key, schema),
            _ => self.fault = Some("is inside something that is not an object"),
        }
    }

    fn missing(&mut self) {
        if !self.is_optional {
            self.fault.get_or_insert(MISSING);
        }
    }
}

impl Demand {
    /// Whether its key is this argument, or a part of it.
    pub fn is_about(&self, name: &str) -> bool {
        self.check.key.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
    }

    pub fn reads_effects(&self) -> bool {
        self.meaning.as_ref().is_some_and(|meaning| !matches!(meaning, Meaning::Domain(_)))
    }
}

impl fmt::Display for Demand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.meaning {
            Some(meaning) if self.check.matcher.0.is_empty() => write!(f, "{} {meaning}", self.check.key),
            Some(meaning) => write!(f, "{} and {meaning}", self.check),
            None => self.check.fmt(f),
        }
    }
}

impl fmt::Display for Unless {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let group = |group: &Group| match group.demands.iter().map(Demand::to_string).collect::<Vec<_>>() {
            demands if !demands.is_empty() => demands.join(" and "),
            _ if group.ignore.is_empty() => "it has no arguments".into(),
            _ => format!("its only arguments are {}", group.ignore.join(", ")),
        };
        f.write_str(&self.0.iter().map(group).collect::<Vec<_>>().join(", or "))
    }
}
