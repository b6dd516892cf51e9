//! Hides the arguments that `servers.NAME.redact` names.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Object, json};

pub const MASK: &str = "[redacted]";

/// A name hides an argument of that name at any depth, in any letter case. A dotted name hides the
/// values whose path ends with it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Mask(Vec<String>);

impl Mask {
    pub fn new(names: &[String]) -> Self {
        Self(names.iter().map(|name| format!(".{}", name.to_lowercase())).collect())
    }

    /// Visits each hidden value, with its JSON pointer.
    fn visit(
        &self,
        arguments: &mut Object,
        path: &str,
        pointer: &str,
        found: &mut dyn FnMut(&str, &mut Value),
    ) {
        if self.0.is_empty() {
            return;
        }
        for (key, value) in arguments {
            let path = format!("{path}.{}", key.to_lowercase());
            let pointer = format!("{pointer}/{}", key.replace('~', "~0").replace('/', "~1"));
            if self.0.iter().any(|name| path.ends_with(name)) {
                found(&pointer, value);
            } else {
                self.descend(value, &path, &pointer, found);
            }
        }
    }

    fn descend(&self, value: &mut Value, path: &str, pointer: &str, found: &mut dyn FnMut(&str, &mut Value)) {
        match value {
            Value::Object(fields) => self.visit(fields, path, pointer, found),
            Value::Array(items) => {
                for (index, item) in items.iter_mut().enumerate() {
                    self.descend(item, path, &format!("{pointer}/{index}"), found);
                }
            }
            _ => {}
        }
    }

    pub fn apply(&self, arguments: &Object) -> Object {
        let mut masked = arguments.clone();
        self.visit(&mut masked, "", "", &mut |_, value| *value = MASK.into());
        masked
    }

    pub fn hides_any(&self, arguments: &Object) -> bool {
        !self.0.is_empty() && self.apply(arguments) != *arguments
    }

    /// Puts back the values that an editor saw masked and left so.
    pub fn restore(&self, edited: &mut Object, current: &Object) {
        let current = Value::Object(current.clone());
        self.visit(edited, "", "", &mut |pointer, value| {
            if let Some(kept) = current.pointer(pointer).filter(|_| *value == MASK) {
                *value = kept.clone();
            }
        });
    }

    /// Masks a result: fields with hidden names, and hidden values that it repeats in its text.
    pub fn scrub(&self, result: &Value, arguments: &Object) -> Value {
        let mut secrets = Vec::new();
        self.visit(&mut arguments.clone(), "", "", &mut |_, value| {
            each_scalar(value, &mut |leaf| secrets.push(json::plain(leaf)))
        });
        secrets.retain(|secret| secret.len() >= 3);
        // Results often quote their arguments as JSON.
        let quoted: Vec<_> = secrets.iter().map(|secret| Value::from(secret.as_str()).to_string()).collect();
        secrets.extend(quoted.iter().map(|text| text[1..text.len() - 1].to_owned()));
        secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));

        let mut result = result.clone();
        self.descend(&mut result, "", "", &mut |_, value| *value = MASK.into());
        each_scalar(&mut result, &mut |leaf| {
            for secret in &secrets {
                let text = json::plain(leaf);
                if text.contains(secret) {
                    *leaf = text.replace(secret, MASK).into();
                }
            }
        });
        result
    }
}

fn each_scalar(value: &mut Value, found: &mut dyn FnMut(&mut Value)) {
    match value {
        Value::Object(fields) => fields.values_mut().for_each(|value| each_scalar(value, found)),
        Value::Array(items) => items.iter_mut().for_each(|value| each_scalar(value, found)),
        Value::String(_) | Value::Number(_) => found(value),
        Value::Null | Value::Bool(_) => {}
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::action::json::object;

    fn mask() -> Mask {
        Mask::new(&["pin".into(), "card.number".into()])
    }

    #[test]
    fn names_match_at_any_depth_and_case() {
        let arguments =
            object(json!({"PIN": 1234, "spin": 1, "number": 2, "to": [{"card": {"number": "41"}}]}));
        let expected = json!({"PIN": MASK, "spin": 1, "number": 2, "to": [{"card": {"number": MASK}}]});
        assert_eq!(mask().apply(&arguments), object(expected));
        assert!(mask().hides_any(&arguments));
        assert!(!mask().hides_any(&object(json!({"spin": 1}))));
    }

    #[test]
    fn an_edit_keeps_what_stayed_masked() {
        let current = object(json!({"pin": 1234, "to": [{"pin": "a"}, {"pin": "b"}], "n": 1}));
        let mut edited = object(json!({"pin": MASK, "to": [{"pin": "new"}, {"pin": MASK}], "n": 2}));
        mask().restore(&mut edited, &current);
        assert_eq!(edited, object(json!({"pin": 1234, "to": [{"pin": "new"}, {"pin": "b"}], "n": 2})));
    }

    #[test]
    fn a_result_that_repeats_a_secret_is_masked() {
        let arguments = object(json!({"pin": "s\"3cret"}));
        let result = json!({"text": "got s\"3cret and {\"pin\":\"s\\\"3cret\"}", "pin": 7});
        assert_eq!(
            mask().scrub(&result, &arguments),
            json!({"text": "got [redacted] and {\"pin\":\"[redacted]\"}", "pin": MASK})
        );
    }
}
