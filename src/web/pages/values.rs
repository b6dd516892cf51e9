//! An agent's values, laid out for reading. All of each is shown, as text, with nothing hidden in it.

use maud::{Markup, html};
use serde_json::Value;

use super::diff::{self, Budget};
use crate::action::{MASK, Object};
use crate::formats::{json, text};

/// Below this depth, nesting would leave no width on a phone.
const DEEPEST: usize = 4;

/// Text from this length on says how long it is, so that nobody stops reading too soon.
const LONG: usize = 400;

/// Text with each run of invisible characters replaced by their code points.
pub fn marked(source: &str) -> Markup {
    let mut rest = source;
    let pieces = std::iter::from_fn(|| {
        let is_hidden = text::is_invisible(rest.chars().next()?);
        let (piece, tail) =
            rest.split_at(rest.find(|c| text::is_invisible(c) != is_hidden).unwrap_or(rest.len()));
        rest = tail;
        Some((piece, is_hidden))
    });
    html! {
        @for (piece, is_hidden) in pieces {
            @if is_hidden {
                mark.invisible title="Invisible character" {
                    (piece.chars().map(text::code_point).collect::<Vec<_>>().join(" "))
                }
            } @else {
                (piece)
            }
        }
    }
}

pub fn arguments(fields: &Object, budget: Budget) -> Markup {
    // A long text must not bury the short values that follow it.
    let is_long = |value: &Value| value.as_str().is_some_and(is_long);
    let (short, long): (Vec<_>, Vec<_>) = fields.clone().into_iter().partition(|(_, value)| !is_long(value));
    let fields: Object = short.into_iter().chain(long).collect();
    html! { @if fields.is_empty() { p.quiet { "None" } } @else { (object(&fields, 0, budget)) } }
}

pub fn value(value: &Value, budget: Budget) -> Markup {
    nested(value, 0, budget)
}

/// The name of the text that replaces `key`'s, as with `oldText` and `newText`.
fn replacement<'a>(fields: &'a Object, key: &str) -> Option<(&'a String, &'a str, &'a str)> {
    let rest = key.strip_prefix("old").filter(|rest| !rest.starts_with(|c: char| c.is_ascii_lowercase()))?;
    let (name, new) = fields.get_key_value(&format!("new{rest}"))?;
    Some((name, fields[key].as_str()?, new.as_str()?))
}

fn object(fields: &Object, depth: usize, budget: Budget) -> Markup {
    let replacements: std::collections::HashSet<_> =
        fields.keys().filter_map(|key| Some(replacement(fields, key)?.0)).collect();
    html! {
        dl.values {
            @for (key, field) in fields.iter().filter(|(key, _)| !replacements.contains(key)) {
                div {
                    @if let Some((new_key, old, new)) = replacement(fields, key) {
                        dt { (marked(key)) " → " (marked(new_key)) }
                        dd { (diff::lines(old, new, budget)) }
                    } @else {
                        dt { (marked(key)) (size_note(field)) }
                        dd { (nested(field, depth + 1, budget)) }
                    }
                }
            }
        }
    }
}

fn is_long(text: &str) -> bool {
    text.len() > LONG || text.lines().count() > 8
}

fn size_note(value: &Value) -> Markup {
    let note = match value {
        Value::String(long) if is_long(long) => Some(format!(
            "{}, {}",
            text::count(long.chars().count(), "character"),
            text::count(long.lines().count(), "line")
        )),
        Value::Array(items) if items.len() > 1 => Some(text::count(items.len(), "item")),
        _ => None,
    };
    html! { @if let Some(note) = note { " " small { (note) } } }
}

fn nested(value: &Value, depth: usize, budget: Budget) -> Markup {
    html! {
        @match value {
            Value::String(masked) if masked == MASK => span.literal { (MASK) },
            Value::String(blank) if blank.trim().is_empty() => span.literal { (marked(&value.to_string())) },
            // A browser drops a line break that follows the tag, so the text's own must not be first.
            Value::String(lines) if lines.contains('\n') || lines.len() > LONG => pre.block {
                "\n" (marked(lines))
            },
            Value::String(line) => span.text { (marked(line)) },
            Value::Object(fields) if !fields.is_empty() && depth < DEEPEST => (object(fields, depth, budget)),
            Value::Array(items) if !items.is_empty() && depth < DEEPEST => ol.items {
                @for item in items { li { (nested(item, depth + 1, budget)) } }
            },
            Value::Object(_) | Value::Array(_) if depth >= DEEPEST => pre.block { (marked(&json::pretty(value))) },
            _ => span.literal { (value.to_string()) },
        }
    }
}
