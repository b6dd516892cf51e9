//! Makes what a server lists acceptable to clients. They refuse a whole list for one odd field, and with
//! it the tools of every other server. Rules and pins still go by what the server said.

use std::collections::HashSet;

use serde_json::{Value, json};

use crate::action::{Object, meaning};

type Test = fn(&Value) -> bool;

/// The optional fields of tools, prompts and resources, and of the objects inside them.
const FIELDS: [(&str, Test); 18] = [
    ("title", Value::is_string),
    ("description", Value::is_string),
    ("mimeType", Value::is_string),
    ("size", Value::is_number),
    ("_meta", Value::is_object),
    ("icons", |icons| is_list_of(icons, is_icon)),
    ("annotations", Value::is_object),
    ("readOnlyHint", Value::is_boolean),
    ("destructiveHint", Value::is_boolean),
    ("idempotentHint", Value::is_boolean),
    ("openWorldHint", Value::is_boolean),
    ("audience", |roles| is_list_of(roles, |role| role == "user" || role == "assistant")),
    ("priority", |priority| priority.as_f64().is_some_and(|number| (0.0..=1.0).contains(&number))),
    ("lastModified", |moment| moment.as_str().is_some_and(|text| text.parse::<jiff::Timestamp>().is_ok())),
    ("execution", Value::is_object),
    ("taskSupport", |support| ["required", "optional", "forbidden"].iter().any(|known| support == known)),
    ("arguments", |arguments| is_list_of(arguments, |argument| argument["name"].is_string())),
    ("required", Value::is_boolean),
];

const TYPES: [&str; 7] = ["object", "array", "string", "number", "integer", "boolean", "null"];

fn is_list_of(value: &Value, test: Test) -> bool {
    value.as_array().is_some_and(|items| items.iter().all(test))
}

fn is_icon(icon: &Value) -> bool {
    icon["src"].is_string()
        && icon.get("mimeType").is_none_or(Value::is_string)
        && icon.get("sizes").is_none_or(|sizes| is_list_of(sizes, Value::is_string))
        && icon.get("theme").is_none_or(|theme| theme == "light" || theme == "dark")
}

/// Removes the optional fields that have the wrong type, and returns their names.
pub fn repair_item(item: &mut Value) -> Vec<&'static str> {
    let (Some(fields), mut repaired) = (item.as_object_mut(), Vec::new()) else { return Vec::new() };
    for (name, is_right) in FIELDS {
        match fields.get_mut(name) {
            Some(value) if !is_right(value) => {
                fields.shift_remove(name);
                repaired.push(name);
            }
            Some(inner) if matches!(name, "annotations" | "execution") => repaired.extend(repair_item(inner)),
            Some(Value::Array(arguments)) if name == "arguments" => {
                repaired.extend(arguments.iter_mut().flat_map(repair_item));
            }
            _ => {}
        }
    }
    repaired
}

/// Returns the names of the fields that it changed. Before 2026-07-28, a tool's output must be an object.
pub fn repair_tool(tool: &mut Value, is_modern: bool) -> Vec<&'static str> {
    let mut repaired = repair_item(tool);
    let Some(fields) = tool.as_object_mut() else { return repaired };
    if repair_object_schema(fields.entry("inputSchema").or_insert(Value::Null)) {
        repaired.push("inputSchema");
    }
    if let Some(schema) = fields.get_mut("outputSchema") {
        let is_object = schema["type"] == "object";
        if !schema.is_object()
            || !(is_object || is_modern)
            || !compiles(schema, schema, &declared_names(schema))
        {
            fields.shift_remove("outputSchema");
            repaired.push("outputSchema");
        } else if is_object && repair_object_schema(schema) {
            repaired.push("outputSchema");
        }
    }
    repaired
}

/// Whether it had to change anything.
fn repair_object_schema(schema: &mut Value) -> bool {
    let is_sound = schema["type"] == "object"
        && schema
            .get("properties")
            .is_none_or(|all| all.as_object().is_some_and(|all| all.values().all(Value::is_object)))
        && schema.get("required").is_none_or(|names| is_list_of(names, Value::is_string));
    if is_sound {
        return false;
    }
    let mut fields: Object = crate::formats::json::object(schema.take());
    fields.insert("type".into(), "object".into());
    match fields.get_mut("properties") {
        Some(Value::Object(properties)) => {
            for property in properties.values_mut().filter(|property| !property.is_object()) {
                *property = if *property == false { json!({ "not": {} }) } else { json!({}) };
            }
        }
        _ => drop(fields.shift_remove("properties")),
    }
    match fields.get_mut("required") {
        Some(Value::Array(names)) => names.retain(Value::is_string),
        _ => drop(fields.shift_remove("required")),
    }
    *schema = fields.into();
    true
}

/// The names that a schema and those inside it go by.
fn declared_names(root: &Value) -> HashSet<&str> {
    let (mut names, mut left) = (HashSet::new(), vec![root]);
    while let Some(schema) = left.pop() {
        names.extend(
            ["$id", "$anchor"].iter().filter_map(|key| Some(schema[key].as_str()?.trim_start_matches('#'))),
        );
        left.extend(meaning::subschemas(schema));
    }
    names
}

/// Clients compile every output schema as they list. This finds the usual reasons for that to fail.
fn compiles(schema: &Value, root: &Value, names: &HashSet<&str>) -> bool {
    let is_type = |name: &Value| TYPES.iter().any(|known| name == known);
    let resolves = |reference: &str| match reference.strip_prefix('#') {
        Some(pointer) if pointer.is_empty() || pointer.starts_with('/') => {
            root.pointer(&percent_encoding::percent_decode_str(pointer).decode_utf8_lossy()).is_some()
        }
        _ => names.contains(reference.trim_start_matches('#')),
    };
    // Python's and Go's syntax, which JavaScript lacks.
    let is_foreign = |pattern: &str| {
        ["(?P<", "(?i)", "(?s)", "(?m)", r"\A", r"\Z", r"\z"].iter().any(|mark| pattern.contains(mark))
    };
    schema.get("type").is_none_or(|kind| is_type(kind) || is_list_of(kind, is_type))
        && schema["$ref"].as_str().is_none_or(resolves)
        && !schema["pattern"].as_str().is_some_and(is_foreign)
        && meaning::subschemas(schema).all(|inner| compiles(inner, root, names))
}
