//! Reads and rewrites TOML, which Codex uses.

use serde_json::{Value, json};
use toml_edit::{Decor, DocumentMut, Item, Table, TableLike};

use super::client_file::Rewrite;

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
    std::iter::once(key.leaf_decor())
        .chain(elements)
        .chain(own)
        .for_each(|decor| note_decor(decor, comments));
    item.as_array().inspect(|array| note_decor(&Decor::new(array.trailing().clone(), ""), comments));
    item.as_table_like()
        .inspect(|table| table.iter().for_each(|(name, _)| note_comments(*table, name, comments)));
}

pub fn apply(text: &str, rewrites: &[Rewrite]) -> Option<String> {
    let mut document: DocumentMut = text.parse().ok()?;
    for rewrite in rewrites {
        let mut list: &mut dyn TableLike = document.as_table_mut();
        for key in &rewrite.keys {
            list = list.entry(key).or_insert_with(toml_edit::table).as_table_like_mut()?;
        }
        let (mut comments, mut position) = (String::new(), None);
        for name in &rewrite.removed {
            note_comments(list, name, &mut comments);
            position = position.or(list.remove(name).and_then(|item| item.as_table()?.position()));
        }
        for (name, entry) in &rewrite.added {
            let mut table = from_json(entry)?.as_inline_table()?.clone().into_table();
            table.decor_mut().set_prefix(format!("\n{}", std::mem::take(&mut comments)));
            table.set_position(position);
            list.insert(name, Item::Table(table));
        }
    }
    let rewritten = document.to_string();
    Some(if text.contains("\r\n") {
        rewritten.replace("\r\n", "\n").replace('\n', "\r\n")
    } else {
        rewritten
    })
}
