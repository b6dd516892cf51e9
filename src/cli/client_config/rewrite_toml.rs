//! Reads and rewrites TOML, which Codex uses.

use serde_json::{Value, json};
use toml_edit::{Decor, DocumentMut, Item, Table, TableLike};

use super::difference::replaced;
use crate::action::Object;

/// An error is a line and a cause. The parser's own rendering would quote the line, secret and all.
pub fn parse(text: &str) -> Result<Value, (usize, String)> {
    let line_of = |offset| text.get(..offset).unwrap_or(text).matches('\n').count() + 1;
    let document = text.parse::<DocumentMut>().map_err(|error| {
        (error.span().map_or(1, |span| line_of(span.start)), format!("not valid TOML: {}", error.message()))
    })?;
    Ok(to_json(&document.as_table().clone().into_inline_table().into()))
}

fn to_json(value: &toml_edit::Value) -> Value {
    match value {
        toml_edit::Value::String(text) => json!(text.value()),
        toml_edit::Value::Integer(number) => json!(number.value()),
        toml_edit::Value::Float(number) => json!(number.value()),
        toml_edit::Value::Boolean(flag) => json!(flag.value()),
        toml_edit::Value::Datetime(moment) => json!(moment.value().to_string()),
        toml_edit::Value::Array(items) => items.iter().map(to_json).collect(),
        toml_edit::Value::InlineTable(fields) => {
            fields.iter().map(|(key, value)| (key, to_json(value))).collect()
        }
    }
}

fn from_json(value: &Value) -> Option<toml_edit::Value> {
    Some(match value {
        Value::Null => return None,
        Value::Bool(flag) => (*flag).into(),
        Value::Number(number) => number.as_i64().map(Into::into).or(number.as_f64().map(Into::into))?,
        Value::String(text) => text.into(),
        Value::Array(items) => items.iter().filter_map(from_json).collect(),
        Value::Object(fields) => {
            fields.iter().filter_map(|(key, value)| Some((key, from_json(value)?))).collect()
        }
    })
}

fn note_decor(decor: &Decor, comments: &mut String) {
    let lines =
        decor.prefix().into_iter().chain(decor.suffix()).filter_map(|raw| raw.as_str()).flat_map(str::lines);
    comments
        .extend(lines.map(str::trim).filter(|line| line.starts_with('#')).map(|line| format!("{line}\n")));
}

/// Gathers the comments around and inside an entry.
fn note_comments(parent: &dyn TableLike, name: &str, comments: &mut String) {
    let Some((key, item)) = parent.get_key_value(name) else { return };
    let elements = item.as_array().into_iter().flatten().map(toml_edit::Value::decor);
    let own = item.as_table().map(Table::decor).or(item.as_value().map(toml_edit::Value::decor));
    for decor in std::iter::once(key.leaf_decor()).chain(elements).chain(own) {
        note_decor(decor, comments);
    }
    if let Some(array) = item.as_array() {
        note_decor(&Decor::new(array.trailing().clone(), ""), comments);
    }
    if let Some(table) = item.as_table_like() {
        for (name, _) in table.iter() {
            note_comments(table, name, comments);
        }
    }
}

/// `text` has the content `old`, and is given the content `new`.
pub fn apply(text: &str, old: &Value, new: &Value) -> Option<String> {
    let mut document: DocumentMut = text.parse().ok()?;
    rewrite_table(document.as_item_mut(), old.as_object()?, new.as_object()?)?;
    let rewritten = document.to_string();
    Some(if text.contains("\r\n") {
        rewritten.replace("\r\n", "\n").replace('\n', "\r\n")
    } else {
        rewritten
    })
}

fn rewrite_table(item: &mut Item, old: &Object, new: &Object) -> Option<()> {
    let is_inline = item.is_inline_table();
    let (table, mut lost) = (item.as_table_like_mut()?, String::new());
    for key in old.keys().filter(|key| !new.contains_key(*key)) {
        note_comments(table, key, &mut lost);
        table.remove(key);
    }
    for (key, value) in new {
        match old.get(key) {
            Some(before) if before == value => {}
            Some(before) => rewrite_value(table.get_mut(key)?, before, value)?,
            None => {
                let item = match from_json(value)? {
                    toml_edit::Value::InlineTable(fields) if !is_inline => Item::Table(fields.into_table()),
                    value => Item::Value(value),
                };
                let takes_comments = !is_inline && item.is_value();
                table.insert(key, item);
                // The comments of the keys that went now stand before the first new one.
                if takes_comments {
                    table.key_mut(key)?.leaf_decor_mut().set_prefix(std::mem::take(&mut lost));
                }
            }
        }
    }
    Some(())
}

fn rewrite_value(item: &mut Item, old: &Value, new: &Value) -> Option<()> {
    match (old, new, item.as_array_mut()) {
        (Value::Object(old), Value::Object(new), _) => rewrite_table(item, old, new)?,
        (Value::Array(old), Value::Array(new), Some(list)) => {
            let (gone, come) = replaced(old, new);
            for index in gone.clone().rev() {
                list.remove(index);
            }
            for (index, item) in (gone.start..).zip(come) {
                list.insert(index, from_json(item)?);
            }
            // The spaces between items go by their new places.
            for item in list.iter_mut() {
                if item
                    .decor()
                    .prefix()
                    .and_then(|prefix| prefix.as_str())
                    .is_some_and(|prefix| !prefix.contains('\n'))
                {
                    let suffix = item.decor().suffix().cloned().unwrap_or_default();
                    item.decor_mut().clear();
                    item.decor_mut().set_suffix(suffix);
                }
            }
        }
        _ => {
            let mut value = from_json(new)?;
            *value.decor_mut() = item.as_value().map(|old| old.decor().clone()).unwrap_or_default();
            *item = Item::Value(value);
        }
    }
    Some(())
}
