//! Reads and rewrites JSON with comments and trailing commas.

use jsonc_parser::ParseOptions;
use jsonc_parser::cst::{CstInputValue, CstNode, CstRootNode};
use serde_json::Value;

use super::client_file::Rewrite;

/// Stands in for a new entry's name until comments have been put before it.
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

pub fn apply(text: &str, rewrites: &[Rewrite]) -> Option<String> {
    rewrites.iter().try_fold(text.to_owned(), |text, rewrite| apply_one(&text, rewrite))
}

fn apply_one(text: &str, rewrite: &Rewrite) -> Option<String> {
    let root = CstRootNode::parse(text, &ParseOptions::default()).ok()?;
    let list = rewrite
        .keys
        .iter()
        .try_fold(root.object_value_or_create()?, |object, key| object.object_value_or_create(key))?;
    let mut lost = comments(list.children());
    let added: Vec<_> = rewrite
        .added
        .iter()
        .enumerate()
        .map(|(index, (name, entry))| list.append(if index == 0 { PLACEHOLDER } else { name }, input(entry)))
        .collect();
    for name in &rewrite.removed {
        // A name that is there twice must not survive its removal.
        while let Some(entry) = list.get(name) {
            entry.remove();
        }
    }
    for kept in comments(list.children()) {
        lost.iter().position(|comment| *comment == kept).map(|index| lost.remove(index));
    }
    let Some((first, name)) = added.first().zip(rewrite.added.keys().next()) else {
        return Some(root.to_string());
    };
    // The comments of the entries that went now stand before the one that takes their place.
    let next_line = format!(
        "{}{}",
        if text.contains("\r\n") { "\r\n" } else { "\n" },
        first.indent_text().unwrap_or_default()
    );
    lost.push(Value::from(name.as_str()).to_string());
    Some(root.to_string().replacen(&format!("\"{PLACEHOLDER}\""), &lost.join(&next_line), 1))
}
