//! Old and new text as one coloured diff, with every line of both.

use std::time::Duration;

use maud::{Markup, html};
use serde_json::Value;
use similar::{ChangeTag, TextDiff};

use super::values::marked;
use crate::action::{Object, json};

/// After this, the diff is coarser but still complete.
const PATIENCE: Duration = Duration::from_millis(200);

pub fn lines(old: &str, new: &str) -> Markup {
    let diff = TextDiff::configure().timeout(PATIENCE).diff_lines(old, new);
    let deadline = Some(std::time::Instant::now() + PATIENCE);
    html! {
        div.diff {
            @for change in diff.ops().iter().flat_map(|op| diff.iter_inline_changes_deadline(op, deadline)) {
                @let pieces: Vec<_> = change.iter_strings_lossy().collect();
                @let line = html! {
                    @for (is_changed, piece) in &pieces {
                        @let piece = marked(piece.strip_suffix('\n').unwrap_or(piece));
                        @if *is_changed { strong { (piece) } } @else { (piece) }
                    }
                };
                @match change.tag() {
                    ChangeTag::Delete => del { (line) },
                    ChangeTag::Insert => ins { (line) },
                    ChangeTag::Equal => span { (line) },
                }
            }
        }
    }
}

/// A diff for each field that differs.
pub fn fields(old: &Object, new: &Object) -> Markup {
    let names = new
        .keys()
        .chain(old.keys().filter(|name| !new.contains_key(*name)))
        .filter(|name| old.get(*name) != new.get(*name));
    html! {
        dl.values {
            @for name in names {
                @let (old, new) = (old.get(name), new.get(name));
                // Quotes show only where the type changes, as from 5 to "5".
                @let are_texts = old.into_iter().chain(new).all(Value::is_string);
                @let write = |value: &Value| if are_texts { json::plain(value) } else { json::pretty(value) };
                @let show = |value: Option<&Value>| value.map(write).unwrap_or_default();
                div {
                    dt {
                        (marked(name))
                        @if old.is_none() {
                            " "
                            small { "added" }
                        } @else if new.is_none() {
                            " "
                            small { "removed" }
                        }
                    }
                    dd { (lines(&show(old), &show(new))) }
                }
            }
        }
    }
}
