//! Old and new text as one coloured diff, with every line of both.

use std::time::{Duration, Instant};

use maud::{Markup, html};
use serde_json::Value;
use similar::{ChangeTag, TextDiff};

use super::values::marked;
use crate::action::{Object, json};

/// Longer texts are not compared, but shown one after the other.
const LONGEST_COMPARED: usize = 512 << 10;

/// The time that all of one page's diffs may take. After it they are coarser, but still complete.
#[derive(Clone, Copy)]
pub struct Budget(Instant);

impl Budget {
    pub fn for_a_page() -> Self {
        Self(Instant::now() + Duration::from_millis(250))
    }
}

pub fn lines(old: &str, new: &str, Budget(end): Budget) -> Markup {
    if old.len() + new.len() > LONGEST_COMPARED || Instant::now() >= end {
        return html! {
            div.diff {
                @if !old.is_empty() { del { (marked(old)) } }
                @if !new.is_empty() { ins { (marked(new)) } }
            }
        };
    }
    let (diff, deadline) = (TextDiff::configure().deadline(end).diff_lines(old, new), Some(end));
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
pub fn fields(old: &Object, new: &Object, budget: Budget) -> Markup {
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
                    dd { (lines(&show(old), &show(new), budget)) }
                }
            }
        }
    }
}
