//! What a tool's definition means, apart from how it is written. Servers that build their schemas from
//! sets list the same tool in a different order at each start.

use serde_json::Value;

use crate::formats::json;

/// JSON Schema's keywords that hold a schema or a list of them, and those that hold schemas by name.
const NESTING: [&str; 16] = [
    "allOf",
    "anyOf",
    "oneOf",
    "not",
    "if",
    "then",
    "else",
    "items",
    "prefixItems",
    "additionalItems",
    "contains",
    "additionalProperties",
    "propertyNames",
    "unevaluatedItems",
    "unevaluatedProperties",
    "contentSchema",
];
const NAMING: [&str; 5] = ["properties", "patternProperties", "dependentSchemas", "$defs", "definitions"];

/// Keywords whose lists are sets.
const UNORDERED: [&str; 6] = ["required", "enum", "type", "allOf", "anyOf", "oneOf"];

/// The schemas directly inside one.
pub fn subschemas(schema: &Value) -> impl Iterator<Item = &Value> {
    let nested = NESTING.iter().filter_map(|key| schema.get(key));
    let named = NAMING.iter().filter_map(|key| schema.get(key)?.as_object()).flat_map(|all| all.values());
    nested.flat_map(json::items).chain(named)
}

/// Whether a tool says of itself that it destroys things.
pub fn is_hinted_destructive(definition: &Value) -> bool {
    definition["annotations"]["destructiveHint"] == true
}

pub fn is_same_tool(one: &Value, other: &Value) -> bool {
    one == other || of_tool(one) == of_tool(other)
}

/// Equal for definitions that mean the same.
pub fn of_tool(definition: &Value) -> Value {
    let Value::Object(mut fields) = definition.clone() else { return definition.clone() };
    for key in ["inputSchema", "outputSchema"] {
        if let Some(schema) = fields.get_mut(key) {
            normalize(schema);
        }
    }
    if let Some(Value::Object(hints)) = fields.get_mut("annotations") {
        hints.retain(|_, hint| !hint.is_null());
    }
    fields.retain(|key, value| !value.is_null() && (key != "annotations" || !is_empty(value)));
    fields.into()
}

fn is_empty(value: &Value) -> bool {
    value.as_array().is_some_and(Vec::is_empty) || value.as_object().is_some_and(|fields| fields.is_empty())
}

fn normalize(schema: &mut Value) {
    let Some(fields) = schema.as_object_mut() else { return };
    // `enumNames` and its like label the values by their places.
    let has_labels = fields.keys().any(|key| key != "enum" && key.to_lowercase().contains("enum"));
    let is_unordered = |key: &str| UNORDERED.contains(&key) && !(key == "enum" && has_labels);
    for (key, value) in fields.iter_mut() {
        match (key.as_str(), &mut *value) {
            (key, Value::Array(schemas)) if NESTING.contains(&key) => {
                for schema in schemas {
                    normalize(schema);
                }
            }
            (key, Value::Object(schemas)) if NAMING.contains(&key) => {
                for schema in schemas.values_mut() {
                    normalize(schema);
                }
            }
            (key, inner) if NESTING.contains(&key) => normalize(inner),
            // Python writes the bound 1 as 1.0.
            (_, Value::Number(number)) => {
                if let Some(whole) = number.as_str().strip_suffix(".0").and_then(|whole| whole.parse().ok()) {
                    *number = whole;
                }
            }
            _ => {}
        }
        if let Some(items) = value.as_array_mut()
            && is_unordered(key)
        {
            items.sort_by_cached_key(json::canonical);
            if let ("type", [only]) = (key.as_str(), items.as_mut_slice()) {
                *value = only.take();
            }
        }
    }
    fields.retain(|key, value| match key.as_str() {
        "required" | "properties" => !is_empty(value),
        _ => true,
    });
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_what_a_schema_means_counts() {
        let is_same =
            |one, other| is_same_tool(&json!({ "inputSchema": one }), &json!({ "inputSchema": other }));
        let inside = |schema| json!({ "properties": { "required": { "items": schema } } });
        for (one, other, expected) in [
            (json!({ "required": ["a", "b"] }), json!({ "required": ["b", "a"] }), true),
            (
                json!({ "enum": [1, "a"], "type": ["string"] }),
                json!({ "type": "string", "enum": ["a", 1] }),
                true,
            ),
            (
                json!({ "anyOf": [{ "enum": [2, 1] }, {}] }),
                json!({ "anyOf": [{}, { "enum": [1, 2] }] }),
                true,
            ),
            (json!({ "required": [], "properties": {}, "minimum": 1.0 }), json!({ "minimum": 1 }), true),
            (json!({ "required": ["a", "b"] }), json!({ "required": ["a"] }), false),
            (
                json!({ "prefixItems": [{}, { "type": "null" }] }),
                json!({ "prefixItems": [{ "type": "null" }, {}] }),
                false,
            ),
            (
                json!({ "default": { "required": [1, 2] } }),
                json!({ "default": { "required": [2, 1] } }),
                false,
            ),
            (json!({ "enum": [] }), json!({}), false),
            (
                json!({ "enum": [1, 2], "enumNames": ["a", "b"] }),
                json!({ "enum": [2, 1], "enumNames": ["a", "b"] }),
                false,
            ),
        ] {
            assert_eq!(is_same(inside(one.clone()), inside(other.clone())), expected, "{one} {other}");
            assert_eq!(is_same(one, other), expected);
        }
    }
}
