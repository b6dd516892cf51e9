//! Hides the arguments that `servers.NAME.redact` names.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Object;
use super::scrub::{MASK, Secrets};

/// A name hides an argument of that name at any depth, in any letter case. A dotted name hides the
/// values whose path ends with it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Mask(Vec<String>);

impl Mask {
    pub fn new(names: &[String]) -> Self {
        Self(names.iter().map(|name| format!(".{}", name.to_lowercase())).collect())
    }

    /// Also hides what `other` hides.
    pub fn extend(&mut self, other: &Self) {
        for name in &other.0 {
            if !self.0.contains(name) {
                self.0.push(name.clone());
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Visits each hidden value, with its JSON pointer.
    fn visit(&self, arguments: &mut Object, found: &mut dyn FnMut(&str, &mut Value)) {
        if !self.is_empty() {
            Walk { mask: self, path: String::new(), pointer: String::new(), found }.object(arguments);
        }
    }

    pub fn apply(&self, arguments: &Object) -> Object {
        let mut masked = arguments.clone();
        self.visit(&mut masked, &mut |_, value| *value = MASK.into());
        masked
    }

    /// Whether it hides all of an argument of this name.
    pub fn hides(&self, name: &str) -> bool {
        !self.is_empty() && self.hides_any(&Object::from_iter([(name.to_owned(), Value::Null)]))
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
        self.visit(edited, &mut |pointer, value| {
            if *value != MASK {
                return;
            }
            match current.pointer(pointer) {
                Some(kept) if has_kept_its_place(pointer, &shown, &typed) => *value = kept.clone(),
                _ => restored = Err(pointer.to_owned()),
            }
        });
        restored
    }

    /// Every text inside the hidden arguments: their strings, numbers and keys.
    pub fn hidden_texts(&self, arguments: &Object) -> Vec<String> {
        let mut texts = Vec::new();
        if !self.is_empty() {
            self.visit(&mut arguments.clone(), &mut |_, value| collect_texts(value, &mut texts));
        }
        texts
    }

    /// Masks a result: the fields with hidden names, and the `secrets` wherever it repeats them.
    pub fn scrub(&self, mut result: Value, secrets: &Secrets) -> Value {
        if self.is_empty() {
            return result;
        }
        let replace_hidden = |result: &mut Value, with: Value| {
            let found = &mut |_: &str, value: &mut Value| value.clone_from(&with);
            Walk { mask: self, path: String::new(), pointer: String::new(), found }.value(result);
        };
        // Emptied before the search and filled after it, so that the search never meets a mask.
        replace_hidden(&mut result, Value::Null);
        secrets.scrub_value(&mut result);
        replace_hidden(&mut result, MASK.into());
        result
    }
}

/// A walk through a value. The path and the pointer grow and shrink in place, since an agent chooses
/// how long the keys are.
struct Walk<'a> {
    mask: &'a Mask,
    path: String,
    pointer: String,
    found: &'a mut dyn FnMut(&str, &mut Value),
}

impl Walk<'_> {
    fn object(&mut self, fields: &mut Object) {
        let (path_end, pointer_end) = (self.path.len(), self.pointer.len());
        for (key, value) in fields {
            self.path.extend([".", &key.to_lowercase()]);
            self.pointer.extend(["/", &key.replace('~', "~0").replace('/', "~1")]);
            if self.mask.0.iter().any(|name| self.path.ends_with(name)) {
                (self.found)(&self.pointer, value);
            } else {
                self.value(value);
            }
            self.path.truncate(path_end);
            self.pointer.truncate(pointer_end);
        }
    }

    fn value(&mut self, value: &mut Value) {
        match value {
            Value::Object(fields) => self.object(fields),
            Value::Array(items) => {
                let end = self.pointer.len();
                for (index, item) in items.iter_mut().enumerate() {
                    self.pointer.extend(["/", &index.to_string()]);
                    self.value(item);
                    self.pointer.truncate(end);
                }
            }
            _ => {}
        }
    }
}

fn collect_texts(value: &Value, texts: &mut Vec<String>) {
    match value {
        Value::Object(fields) => {
            for (key, field) in fields {
                texts.push(key.clone());
                collect_texts(field, texts);
            }
        }
        Value::Array(items) => {
            for item in items {
                collect_texts(item, texts);
            }
        }
        Value::String(text) => texts.push(text.clone()),
        Value::Number(number) => texts.push(number.to_string()),
        Value::Null | Value::Bool(_) => {}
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

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::formats::json::object;

    fn mask() -> Mask {
        Mask::new(&["pin".into(), "card.number".into()])
    }

    fn scrub(result: &Value, arguments: &Object) -> Value {
        let mut secrets = Secrets::default();
        for text in mask().hidden_texts(arguments) {
            secrets.add(&text);
        }
        mask().scrub(result.clone(), &secrets)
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
            scrub(&json!("got p\\u00e4ss"), &object(json!({ "pin": "päss" }))),
            json!("got [redacted]")
        );
    }

    #[test]
    fn a_result_that_repeats_a_secret_is_masked() {
        let arguments = object(json!({"pin": "s\"3cret"}));
        let result = json!({"text": "got s\"3cret and {\"pin\":\"s\\\"3cret\"}", "pin": 7});
        assert_eq!(
            scrub(&result, &arguments),
            json!({"text": "got [redacted] and {\"pin\":\"[redacted]\"}", "pin": MASK})
        );
    }
}
