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

    /// Puts back the values that an editor saw masked and left so. An error is the pointer of one whose
    /// place has moved, since a guess could give one payee another's secret.
    pub fn restore(&self, edited: &mut Object, current: &Object) -> Result<(), String> {
        let (shown, typed, current) = (
            Value::Object(self.apply(current)),
            Value::Object(self.apply(edited)),
            Value::Object(current.clone()),
        );
        let mut restored = Ok(());
        self.visit(edited, "", "", &mut |pointer, value| match current
            .pointer(pointer)
            .filter(|_| has_kept_its_place(pointer, &shown, &typed))
        {
            _ if *value != MASK => {}
            Some(kept) => *value = kept.clone(),
            None => restored = Err(pointer.to_owned()),
        });
        restored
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
        secrets.extend(
            quoted
                .iter()
                .map(|text| &text[1..text.len() - 1])
                .flat_map(|text| [text.to_owned(), ascii_only(text)]),
        );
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

/// Whether, in each list on the way to `pointer`, its item is unchanged or is the only one that changed.
fn has_kept_its_place(pointer: &str, before: &Value, after: &Value) -> bool {
    pointer.match_indices('/').all(|(at, _)| {
        let (list, item) = (
            &pointer[..at],
            pointer[at + 1..].split('/').next().and_then(|index| index.parse::<usize>().ok()),
        );
        let (Some(Value::Array(old)), Some(Value::Array(new)), Some(item)) =
            (before.pointer(list), after.pointer(list), item)
        else {
            return true;
        };
        let is_same = |index: usize| old.get(index) == new.get(index);
        new.len() >= old.len()
            && (is_same(item) || (0..new.len()).all(|index| index == item || is_same(index)))
    })
}

/// As Python writes JSON by default.
fn ascii_only(json: &str) -> String {
    let unit = |unit: u16| {
        u8::try_from(unit)
            .ok()
            .filter(u8::is_ascii)
            .map_or_else(|| format!("\\u{unit:04x}"), |byte| char::from(byte).into())
    };
    json.encode_utf16().map(unit).collect()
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
        mask().restore(&mut edited, &current).unwrap();
        assert_eq!(edited, object(json!({"pin": 1234, "to": [{"pin": "new"}, {"pin": "b"}], "n": 2})));
    }

    #[test]
    fn a_masked_value_is_never_given_to_another_item() {
        let item = |to: &str| json!({ "to": to, "pin": MASK });
        let current = object(json!({ "all": [{ "to": "A", "pin": 1 }, { "to": "B", "pin": 2 }] }));
        let restore = |edited: Value| mask().restore(&mut object(edited), &current);
        for moved in
            [json!([item("B")]), json!([item("B"), item("A")]), json!([item("A"), item("C"), item("B")])]
        {
            assert!(restore(json!({ "all": moved })).is_err(), "{moved}");
        }
        assert_eq!(restore(json!({ "renamed": [item("A")] })), Err("/renamed/0/pin".into()));
        assert_eq!(restore(json!({ "all": [item("A"), item("Bee")] })), Ok(()));
        assert_eq!(restore(json!({ "all": [item("A"), item("B"), { "to": "C", "pin": 3 }] })), Ok(()));
    }

    #[test]
    fn a_secret_is_masked_in_pythons_spelling_too() {
        assert_eq!(
            mask().scrub(&json!("got p\\u00e4ss"), &object(json!({ "pin": "päss" }))),
            json!("got [redacted]")
        );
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
