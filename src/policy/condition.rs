//! Finds the values that a condition speaks of, and combines what its matchers say.

use std::fmt;

use serde_json::{Value, json};

use super::schema::{Declared, Schema, splits};
use super::{Case, Matcher, NamePattern, Truth};
use crate::action::{Call, Kind, Object};
use crate::formats::{json, text};

/// Groups that are ORed, of checks that are ANDed.
#[derive(Clone, Debug)]
pub struct Condition(pub Vec<Vec<Check>>);

#[derive(Clone, Debug)]
pub struct Check {
    pub key: String,
    pub matcher: Matcher,
    /// File and line.
    pub place: String,
}

/// How many tools a rule speaks of, which decides what a key that the tool lacks means.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// Probably a typo: unknown.
    OneTool,
    /// Meant for other tools: false.
    ManyTools,
}

impl Scope {
    pub fn of(tools: &[NamePattern]) -> Self {
        match tools {
            [tool] if tool.is_exact() => Self::OneTool,
            _ => Self::ManyTools,
        }
    }
}

/// What one check found.
pub struct Finding {
    pub group: usize,
    pub check: String,
    pub truth: Truth,
    /// In an exception, why it is not true.
    pub fault: Option<String>,
    pub effects: Vec<EffectFinding>,
}

/// One effect, for `explain`.
#[derive(PartialEq, serde::Serialize)]
pub struct EffectFinding {
    pub step: String,
    pub effect: String,
    pub tags: Vec<&'static str>,
    pub covered_by: Option<String>,
}

impl Condition {
    pub fn always() -> Self {
        Self(vec![Vec::new()])
    }

    pub fn is_always(&self) -> bool {
        self.0.iter().any(Vec::is_empty)
    }

    pub fn checks(&self) -> impl Iterator<Item = &Check> {
        self.0.iter().flatten()
    }

    pub fn test(&self, case: Case<'_>, scope: Scope) -> Truth {
        self.0.iter().map(|group| test_group(group, case, scope)).max().unwrap_or(Truth::Unknown)
    }

    pub fn findings(&self, case: Case<'_>, scope: Scope) -> Vec<Finding> {
        let numbered = self
            .0
            .iter()
            .enumerate()
            .flat_map(|(group, checks)| checks.iter().map(move |check| (group, check)));
        numbered
            .map(|(group, check)| Finding {
                group,
                check: check.to_string(),
                truth: check.test(case, scope),
                fault: None,
                effects: Vec::new(),
            })
            .collect()
    }

    /// Why it applies to this call, if it does. It quotes the rule and never an argument's value.
    pub fn reason(&self, case: Case<'_>, scope: Scope) -> Option<String> {
        let truth = self.test(case, scope);
        if !truth.applies() {
            return None;
        }
        let group = self.0.iter().find(|group| test_group(group, case, scope) == truth);
        let words = group.into_iter().flatten().map(|check| match check.test(case, scope) {
            Truth::Unknown => format!("it cannot be told whether {check}"),
            _ => check.to_string(),
        });
        let words: Vec<_> = words.collect();
        Some(if words.is_empty() { "it applies to every call".into() } else { words.join(" and ") })
    }
}

fn test_group(group: &[Check], case: Case<'_>, scope: Scope) -> Truth {
    group.iter().map(|check| check.test(case, scope)).min().unwrap_or(Truth::True)
}

impl Check {
    fn test(&self, case: Case<'_>, scope: Scope) -> Truth {
        let arguments = &case.call.arguments;
        if case.call.kind != Kind::McpTool
            && let Some(key) = self.key.strip_prefix("parent.input.")
        {
            let search = Search { matcher: &self.matcher, root: Schema(&Value::Null), scope };
            return case
                .call
                .parent_input
                .as_ref()
                .map_or(Truth::Unknown, |input| search.object(input, key, &Value::Null));
        }
        let schema = &case.definition["inputSchema"];
        Search { matcher: &self.matcher, root: Schema(schema), scope }.object(arguments, &self.key, schema)
    }

    /// Whether some call would meet this check under the tool's `former` definition, and not under
    /// `case`'s. A schema bears only on values that are absent, null or lists, so those are tried at each
    /// step of the key.
    pub fn is_weakened(&self, case: Case<'_>, former: &Value, scope: Scope) -> bool {
        let mut probes = vec![Object::new()];
        let steps: Vec<_> = self.key.split('.').collect();
        let paths = (1..=steps.len()).map(|depth| steps[..depth].to_vec()).chain([vec![self.key.as_str()]]);
        for path in paths {
            for leaf in [json!(null), json!([]), json!([[]]), json!({})] {
                probes
                    .push(json::object(path.iter().rev().fold(leaf, |inner, step| json!({ *step: inner }))));
            }
        }
        probes.into_iter().any(|arguments| {
            let call = &Call { arguments, ..case.call.clone() };
            self.test(Case { call, definition: former }, scope).applies()
                && !self.test(Case { call, ..case }, scope).applies()
        })
    }
}

/// Follows one key through the arguments and, in step, through the tool's schema.
struct Search<'a> {
    matcher: &'a Matcher,
    root: Schema<'a>,
    scope: Scope,
}

impl<'a> Search<'a> {
    fn object(&self, fields: &Object, key: &str, schema: &'a Value) -> Truth {
        let direct = fields.get(key).map(|value| match value {
            Value::Null => self.matcher.test_missing().max(self.missing(key, schema)),
            _ => self.value(value, self.root.property(key, schema).unwrap_or(&Value::Null)),
        });
        let nested = splits(key).filter_map(|(name, rest)| {
            let inner = self.root.property(name, schema).unwrap_or(&Value::Null);
            let value = fields.get(name);
            // An absent object stands for its default, as an absent value does.
            let default = if value.is_none_or(Value::is_null) { inner.get("default") } else { None };
            value.into_iter().chain(default).map(|value| self.within(value, rest, inner)).max()
        });
        let found = direct.into_iter().chain(nested).max();
        // A decoy named `a.b` must not hide that `a` is absent, nor the reverse.
        let truth = match found {
            Some(truth)
                if key.contains('.')
                    && matches!(self.root.declared(key, schema), Declared::Yes(_))
                    && self.lacks_declared(fields, key, schema) =>
            {
                truth.max(self.missing(key, schema))
            }
            Some(truth) => truth,
            None => self.missing(key, schema),
        };
        let names = || std::iter::once(key).chain(splits(key).map(|(name, _)| name));
        let has_twin = fields
            .keys()
            .any(|field| names().any(|name| field != name && text::equal_ignoring_case(field, name)));
        if has_twin { truth.max(Truth::Unknown) } else { truth }
    }

    /// Tests a value that is there, and that `schema` describes.
    fn value(&self, value: &Value, schema: &'a Value) -> Truth {
        match value {
            Value::Array(items) => self.any_item(items, schema, |item, schema| self.value(item, schema)),
            _ => self.matcher.test(value),
        }
    }

    /// A list matches if any item does. Where the tool asks for something else, a list proves nothing:
    /// a server may read it as absent, or turn it into a single value.
    fn any_item(
        &self,
        items: &[Value],
        schema: &'a Value,
        test: impl Fn(&Value, &'a Value) -> Truth,
    ) -> Truth {
        let of_items = self.root.part(schema, "items").unwrap_or(&Value::Null);
        let least = if self.root.takes_no_list(schema) { Truth::Unknown } else { Truth::False };
        items.iter().map(|item| test(item, of_items)).fold(least, Truth::max)
    }

    /// Whether the call has none of the names under which the schema declares `key`.
    fn lacks_declared(&self, fields: &Object, key: &str, schema: &'a Value) -> bool {
        let mut names = std::iter::once(key).chain(splits(key).map(|(name, _)| name));
        !names.any(|name| fields.contains_key(name) && self.root.property(name, schema).is_some())
    }

    fn within(&self, value: &Value, key: &str, schema: &'a Value) -> Truth {
        match value {
            Value::Object(fields) => self.object(fields, key, schema),
            Value::Array(items) => {
                let (first, rest) =
                    key.split_once('.').map_or((key, None), |(first, rest)| (first, Some(rest)));
                let Ok(index) = first.parse::<usize>() else {
                    return self.any_item(items, schema, |item, schema| self.within(item, key, schema));
                };
                let of_items = self.root.part(schema, "items").unwrap_or(&Value::Null);
                match (items.get(index), rest) {
                    (Some(item), Some(rest)) => self.within(item, rest, of_items),
                    (Some(item), None) => self.value(item, of_items),
                    (None, _) => self.matcher.test_missing(),
                }
            }
            Value::Null => self.matcher.test_missing().max(self.missing(key, schema)),
            // Some servers parse JSON out of a string, so a scalar here is no proof of absence.
            _ => Truth::Unknown,
        }
    }

    fn missing(&self, key: &str, schema: &'a Value) -> Truth {
        match (self.root.declared(key, schema), self.scope) {
            (Declared::Yes(property), _) => {
                self.matcher.test(self.root.part(property, "default").unwrap_or(&Value::Null))
            }
            (Declared::Open, _) => self.matcher.test_missing(),
            (Declared::No, Scope::OneTool) => Truth::Unknown,
            (Declared::No, Scope::ManyTools) => Truth::False,
        }
    }
}

impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.key, self.matcher)
    }
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let group =
            |checks: &Vec<Check>| checks.iter().map(Check::to_string).collect::<Vec<_>>().join(" and ");
        f.write_str(&self.0.iter().map(group).collect::<Vec<_>>().join(", or "))
    }
}
