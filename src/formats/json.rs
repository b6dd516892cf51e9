//! JSON as the gate needs it: read so that every parser agrees on its meaning, and written in one
//! canonical form.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde::{Serialize, Serializer};
use serde_json::{Map, Value};

pub type Object = Map<String, Value>;

/// The deepest nesting that still reads back once it is stored inside a record.
pub const MAX_DEPTH: usize = 126;

/// serde_json passes exact numbers as a map with a key like this, and reads such maps as numbers.
pub const RESERVED: &str = "$serde_json::private::";

/// What to do about a key that an object holds twice.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Duplicates {
    /// Parsers differ on which one counts, so what is judged must not have any.
    Refuse,
    KeepLast,
}

/// Parses with numbers and key order kept as written.
pub fn parse(bytes: &[u8], duplicates: Duplicates, max_depth: usize) -> serde_json::Result<Value> {
    let mut input = serde_json::Deserializer::from_slice(bytes);
    let value = Reader { duplicates, max_depth, depth: 0 }.deserialize(&mut input)?;
    input.end()?;
    Ok(value)
}

/// For what goes into a stored action, which holds it a few levels down.
pub fn parse_to_store(bytes: &[u8]) -> serde_json::Result<Value> {
    parse(bytes, Duplicates::Refuse, MAX_DEPTH - 4)
}

/// The items of a list, or else the value alone.
pub fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

/// Parses arguments that a person wrote.
pub fn parse_arguments(text: &str) -> Result<Object, String> {
    match parse(text.trim_start_matches('\u{feff}').as_bytes(), Duplicates::Refuse, MAX_DEPTH) {
        Ok(Value::Object(arguments)) => Ok(arguments),
        Ok(_) => Err("the arguments must be a JSON object, as in {\"name\": \"value\"}".into()),
        Err(error) => Err(format!("the arguments are not valid JSON: {error}")),
    }
}

/// Compact JSON with sorted keys. Numbers stay as written, so `1.10` differs from `1.1`.
pub fn canonical(value: &Value) -> String {
    serde_json::to_string(&Sorted(value)).unwrap_or_default()
}

struct Sorted<'a>(&'a Value);

impl Serialize for Sorted<'_> {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Value::Array(items) => output.collect_seq(items.iter().map(Sorted)),
            Value::Object(fields) => {
                let mut fields: Vec<_> = fields.iter().map(|(key, value)| (key, Sorted(value))).collect();
                fields.sort_unstable_by_key(|(key, _)| *key);
                output.collect_map(fields)
            }
            other => other.serialize(output),
        }
    }
}

/// As `get`, for the path of every call. Among a few keys, comparing them all is quicker than hashing one.
pub fn field<'a>(fields: &'a Object, name: &str) -> Option<&'a Value> {
    if fields.len() > 8 {
        return fields.get(name);
    }
    fields.iter().find_map(|(key, value)| (key == name).then_some(value))
}

/// The values under these names. Other fields are dropped.
pub fn into_fields<const N: usize>(fields: Object, names: [&str; N]) -> [Option<Value>; N] {
    let mut values = [const { None }; N];
    for (key, value) in fields {
        if let Some(index) = names.iter().position(|name| *name == key) {
            values[index] = Some(value);
        }
    }
    values
}

/// The fields of a `json!({…})`; nothing for any other value.
pub fn object(value: Value) -> Object {
    match value {
        Value::Object(fields) => fields,
        _ => Object::new(),
    }
}

/// The keys that were changed, added or removed.
pub fn differing<'a>(before: &'a Object, after: &'a Object) -> Vec<&'a str> {
    let keys = after.keys().chain(before.keys().filter(|key| !after.contains_key(*key)));
    keys.filter(|key| before.get(*key) != after.get(*key)).map(String::as_str).collect()
}

/// A string without its quotes, and anything else as compact JSON.
pub fn plain(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

pub fn pretty(value: &impl Serialize) -> String {
    serde_json::to_string_pretty(value).unwrap_or_default()
}

#[derive(Clone, Copy)]
struct Reader {
    duplicates: Duplicates,
    max_depth: usize,
    depth: usize,
}

impl Reader {
    fn inside<E: Error>(self) -> Result<Self, E> {
        if self.depth >= self.max_depth {
            let limit = self.max_depth;
            return Err(E::custom(format!("nested deeper than {limit} levels (limits.json_depth)")));
        }
        Ok(Self { depth: self.depth + 1, ..self })
    }
}

impl<'de> DeserializeSeed<'de> for Reader {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<Value, D::Error> {
        input.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Reader {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_i64<E>(self, value: i64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_u64<E>(self, value: u64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_str<E>(self, value: &str) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut input: A) -> Result<Value, A::Error> {
        let inside = self.inside()?;
        let mut items = Vec::new();
        while let Some(item) = input.next_element_seed(inside)? {
            items.push(item);
        }
        Ok(Value::Array(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut input: A) -> Result<Value, A::Error> {
        let mut fields = Object::new();
        while let Some(key) = input.next_key::<String>()? {
            if key.starts_with(RESERVED) {
                return input.next_value_seed(ExactNumber);
            }
            let value = input.next_value_seed(self.inside()?)?;
            match fields.entry(key) {
                serde_json::map::Entry::Vacant(entry) => drop(entry.insert(value)),
                serde_json::map::Entry::Occupied(entry) if self.duplicates == Duplicates::Refuse => {
                    let key = super::text::cut(entry.key(), 60);
                    return Err(A::Error::custom(format!("duplicate key {key:?}")));
                }
                serde_json::map::Entry::Occupied(mut entry) => drop(entry.insert(value)),
            }
        }
        Ok(Value::Object(fields))
    }
}

/// Tells a real number, whose digits arrive as an owned string, from a map that imitates one.
struct ExactNumber;

impl<'de> DeserializeSeed<'de> for ExactNumber {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<Value, D::Error> {
        input.deserialize_any(self)
    }
}

impl Visitor<'_> for ExactNumber {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "no key that starts with {RESERVED}")
    }

    fn visit_str<E: Error>(self, _: &str) -> Result<Value, E> {
        Err(E::custom(format!("a key starts with {RESERVED}")))
    }

    fn visit_string<E: Error>(self, digits: String) -> Result<Value, E> {
        digits.parse().map(Value::Number).map_err(E::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn strict(text: &str) -> serde_json::Result<Value> {
        parse(text.as_bytes(), Duplicates::Refuse, MAX_DEPTH)
    }

    #[test]
    fn numbers_and_key_order_survive() {
        let text =
            r#"{"z":1.10,"a":[123456789012345678901234567890,-0.0,9007199254740993,-1,true,"é",null]}"#;
        assert_eq!(Value::Object(parse_arguments(text).unwrap()).to_string(), text);
        assert_eq!(pretty(&[1]), "[\n  1\n]");
    }

    #[test]
    fn a_duplicate_key_is_refused_however_it_is_spelt() {
        let error = strict(r#"{"a":{"n":1,"\u006e":2}}"#).unwrap_err();
        assert!(error.to_string().contains("duplicate key \"n\""), "{error}");
        assert_eq!(parse(br#"{"n":1,"n":2}"#, Duplicates::KeepLast, 1).unwrap()["n"], 2);
    }

    #[test]
    fn a_map_cannot_pose_as_a_number() {
        assert!(strict(r#"{"n":{"$serde_json::private::Number":"5"}}"#).is_err());
        assert!(strict(r#"{"n":{"$serde_json::private::Number":"\u0035"}}"#).is_err());
        assert!(strict(r#"{"$serde_json::private::RawValue":"{}"}"#).is_err());
    }

    #[test]
    fn nesting_stops_at_the_limit() {
        let nested = |depth| format!("{}1.5{}", "[".repeat(depth), "]".repeat(depth));
        assert!(strict(&nested(MAX_DEPTH)).is_ok());
        assert!(strict(&nested(MAX_DEPTH + 1)).unwrap_err().to_string().contains("limits.json_depth"));
    }

    #[test]
    fn the_canonical_form_ignores_key_order_only() {
        let form = |text| canonical(&strict(text).unwrap());
        assert_eq!(form(r#"{"b":[{"y":1,"x":2}],"a":1}"#), form(r#"{"a":1,"b":[{"x":2,"y":1}]}"#));
        assert_ne!(form(r#"{"a":[1,2]}"#), form(r#"{"a":[2,1]}"#));
    }
}
