//! Reads and rewrites JSON with comments and trailing commas.

use jsonc_parser::ParseOptions;
use jsonc_parser::cst::{CstInputValue, CstNode, CstObject, CstObjectProp, CstRootNode};
use serde_json::Value;

use super::difference::replaced;
use crate::action::Object;
use crate::clients::Json;

/// Stands in for a new key until comments have been put before it.
const PLACEHOLDER: &str = "countersign-placeholder-for-comments";

/// An error is a line and a cause.
pub fn parse(text: &str) -> Result<Value, (usize, String)> {
    let root = CstRootNode::parse(text, &ParseOptions::default())
        .map_err(|error| (error.line_display(), format!("not valid JSON: {}", error.kind())))?;
    match root.to_serde_value() {
        Some(content @ Value::Object(_)) => Ok(content),
        None => Ok(Value::Object(Default::default())),
        Some(_) => Err((1, "expected a JSON object".into())),
    }
}

pub fn is_valid(text: &str, json: Json) -> bool {
    let options = ParseOptions {
        allow_comments: json != Json::Strict,
        allow_trailing_commas: json == Json::CommentsAndTrailingCommas,
        ..ParseOptions::default()
    };
    jsonc_parser::parse_to_value(text, &options).is_ok()
}

fn input(value: &Value) -> CstInputValue {
    match value {
        Value::Null => CstInputValue::Null,
        Value::Bool(flag) => CstInputValue::Bool(*flag),
        Value::Number(number) => CstInputValue::Number(number.to_string()),
        Value::String(text) => CstInputValue::String(text.clone()),
        Value::Array(items) => CstInputValue::Array(items.iter().map(input).collect()),
        Value::Object(fields) => {
            CstInputValue::Object(fields.iter().map(|(key, value)| (key.clone(), input(value))).collect())
        }
    }
}

fn comments(nodes: Vec<CstNode>) -> Vec<String> {
    nodes
        .into_iter()
        .flat_map(|node| if node.is_comment() { vec![node.to_string()] } else { comments(node.children()) })
        .collect()
}

/// `text` has the content `old`, and is given the content `new`.
pub fn apply(text: &str, old: &Value, new: &Value) -> Option<String> {
    let root = CstRootNode::parse(text, &ParseOptions::default()).ok()?;
    let mut rewrite =
        Rewrite { newline: if text.contains("\r\n") { "\r\n" } else { "\n" }, keys: Vec::new() };
    rewrite.object(&root.object_value_or_create()?, old.as_object()?, new.as_object()?)?;
    let placeholders = (0..).map(|number| format!("\"{PLACEHOLDER}-{number}\""));
    Some(
        placeholders
            .zip(rewrite.keys)
            .fold(root.to_string(), |text, (mark, key)| text.replacen(&mark, &key, 1)),
    )
}

struct Rewrite {
    newline: &'static str,
    /// What each placeholder stands for.
    keys: Vec<String>,
}

/// Of a key that is there twice, the last one counts.
fn property(object: &CstObject, key: &str) -> Option<CstObjectProp> {
    let has_key = |property: &CstObjectProp| {
        property.name().and_then(|name| name.decoded_value().ok()).is_some_and(|name| name == key)
    };
    object.properties().into_iter().rfind(has_key)
}

impl Rewrite {
    fn object(&mut self, object: &CstObject, old: &Object, new: &Object) -> Option<()> {
        let mut lost = comments(object.children());
        for key in old.keys().filter(|key| !new.contains_key(*key)) {
            while let Some(gone) = object.get(key) {
                gone.remove();
            }
        }
        for kept in comments(object.children()) {
            lost.iter().position(|comment| *comment == kept).map(|index| lost.remove(index));
        }
        for (key, value) in new {
            match old.get(key) {
                Some(before) if before == value => {}
                Some(before) => self.value(&property(object, key)?, before, value)?,
                None if lost.is_empty() => drop(object.append(key, input(value))),
                // The comments of the keys that went now stand before the first new one.
                None => {
                    let added = object.append(&format!("{PLACEHOLDER}-{}", self.keys.len()), input(value));
                    let next_line = format!("{}{}", self.newline, added.indent_text().unwrap_or_default());
                    lost.push(Value::from(key.as_str()).to_string());
                    self.keys.push(std::mem::take(&mut lost).join(&next_line));
                }
            }
        }
        Some(())
    }

    fn value(&mut self, property: &CstObjectProp, old: &Value, new: &Value) -> Option<()> {
        match (old, new) {
            (Value::Object(old), Value::Object(new)) => self.object(&property.object_value()?, old, new)?,
            // Items that are put into a list of one line would be spaced oddly.
            (Value::Array(old), Value::Array(new))
                if property.to_string().contains('\n') || !comments(property.children()).is_empty() =>
            {
                let (list, (gone, come)) = (property.array_value()?, replaced(old, new));
                for item in list.elements().drain(gone.clone()) {
                    item.remove();
                }
                for (index, item) in (gone.start..).zip(come) {
                    list.insert(index, input(item));
                }
            }
            _ => property.set_value(input(new)),
        }
        Some(())
    }
}
