//! What a tool's input schema says of an argument.

use std::collections::HashSet;

use serde_json::Value;

/// The whole schema, in which references are looked up.
#[derive(Clone, Copy)]
pub struct Schema<'a>(pub &'a Value);

pub enum Declared<'a> {
    Yes(&'a Value),
    No,
    /// The schema does not list its properties.
    Open,
}

/// Each way to read `key` as a name and the rest of a path.
pub fn splits(key: &str) -> impl Iterator<Item = (&str, &str)> {
    key.match_indices('.').map(|(dot, _)| (&key[..dot], &key[dot + 1..]))
}

impl<'a> Schema<'a> {
    /// Whether it has this key; `None` if it does not list its properties.
    pub fn has(&self, key: &str) -> Option<bool> {
        match self.declared(key, self.0) {
            Declared::Yes(_) => Some(true),
            Declared::No => Some(false),
            Declared::Open => None,
        }
    }

    pub fn default_of(&self, key: &str, schema: &'a Value) -> Option<&'a Value> {
        let Declared::Yes(property) = self.declared(key, schema) else { return None };
        self.part(property, "default").filter(|default| !default.is_null())
    }

    pub fn names(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.0["properties"].as_object().into_iter().flatten().map(|(name, _)| name.as_str())
    }

    pub fn required(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.0["required"].as_array().into_iter().flatten().filter_map(Value::as_str)
    }

    /// Whether the schema says what a value is, and none of its alternatives is a list.
    pub fn takes_no_list(&self, schema: &'a Value) -> bool {
        let has_type = |schema: &Value, wanted: fn(&Value) -> bool| match &schema["type"] {
            Value::Null => false,
            Value::Array(types) => types.iter().any(wanted),
            only => wanted(only),
        };
        let is_list =
            |schema: &Value| has_type(schema, |name| name == "array") || schema.get("items").is_some();
        let is_described = |schema: &Value| {
            has_type(schema, |name| name != "null")
                || ["enum", "const", "properties"].iter().any(|keyword| schema.get(keyword).is_some())
        };
        self.find(schema, |schema| is_described(schema).then_some(schema)).is_some()
            && self.find(schema, |schema| is_list(schema).then_some(schema)).is_none()
    }

    pub fn declared(&self, key: &str, schema: &'a Value) -> Declared<'a> {
        if let Some(items) = self.part(schema, "items") {
            return match key.split_once('.').unwrap_or((key, "")) {
                (index, "") if index.parse::<usize>().is_ok() => Declared::Yes(items),
                (index, rest) if index.parse::<usize>().is_ok() => self.declared(rest, items),
                _ if self.part(items, "items").is_some() => Declared::Open,
                _ => self.declared(key, items),
            };
        }
        if let Some(property) = self.property(key, schema) {
            return Declared::Yes(property);
        }
        let nested =
            splits(key).find_map(|(name, rest)| Some(self.declared(rest, self.property(name, schema)?)));
        nested.unwrap_or_else(|| {
            if self.part(schema, "properties").is_some() { Declared::No } else { Declared::Open }
        })
    }

    pub fn property(&self, name: &str, schema: &'a Value) -> Option<&'a Value> {
        self.find(schema, |schema| schema.get("properties")?.get(name))
    }

    pub fn part(&self, schema: &'a Value, keyword: &str) -> Option<&'a Value> {
        self.find(schema, |schema| schema.get(keyword))
    }

    /// Looks in a schema, and through its local references and alternatives: each once, since they
    /// may form a circle.
    fn find(&self, schema: &'a Value, look: impl Fn(&'a Value) -> Option<&'a Value>) -> Option<&'a Value> {
        let (mut next, mut pending, mut seen) = (schema, Vec::new(), HashSet::new());
        loop {
            if let found @ Some(_) = look(next) {
                return found;
            }
            let referred = next["$ref"].as_str().and_then(|target| self.0.pointer(target.strip_prefix('#')?));
            let alternatives =
                ["allOf", "anyOf", "oneOf"].into_iter().filter_map(|keyword| next[keyword].as_array());
            let branches = referred.into_iter().chain(alternatives.flatten());
            pending.extend(branches.rev().filter(|branch| seen.insert(std::ptr::from_ref(*branch))));
            next = pending.pop()?;
        }
    }
}
