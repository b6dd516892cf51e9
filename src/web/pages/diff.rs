//! Old and new text as one coloured diff, with every line of both. It opens at the change: long stretches that are
//! the same are folded.

use std::time::{Duration, Instant};

use maud::{Markup, html};
use serde_json::Value;
use similar::{ChangeTag, DiffTag, InlineChange, TextDiff};

use super::values::marked;
use crate::action::Object;
use crate::formats::json;
use crate::preview::CONTEXT;

/// A fold takes a row itself.
const FEWEST_FOLDED: usize = 3;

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
    let rows = |op| -> Vec<_> {
        diff.iter_inline_changes_deadline(op, deadline).map(|change| row(&change)).collect()
    };
    let last = diff.ops().len().saturating_sub(1);
    html! {
        div.diff {
            @for (index, op) in diff.ops().iter().enumerate() {
                @let rows = rows(op);
                @let (head, tail) = (if index > 0 { CONTEXT } else { 0 }, if index < last { CONTEXT } else { 0 });
                @if op.tag() == DiffTag::Equal && last > 0 && rows.len() > head + tail + FEWEST_FOLDED {
                    @let folded = &rows[head..rows.len() - tail];
                    @for row in &rows[..head] { (row) }
                    details { summary { (folded.len()) " unchanged lines" } @for row in folded { (row) } }
                    @for row in &rows[rows.len() - tail..] { (row) }
                } @else {
                    @for row in &rows { (row) }
                }
            }
        }
    }
}

fn row(change: &InlineChange<'_, str>) -> Markup {
    let line = html! {
        @for (is_changed, piece) in change.iter_strings_lossy() {
            @let piece = marked(piece.strip_suffix('\n').unwrap_or(&piece));
            @if is_changed { strong { (piece) } } @else { (piece) }
        }
    };
    html! {
        @match change.tag() {
            ChangeTag::Delete => del { (line) },
            ChangeTag::Insert => ins { (line) },
            ChangeTag::Equal => span { (line) },
        }
    }
}

/// A diff that a server made, with a sign before each change.
pub fn patch(text: &str) -> Markup {
    html! {
        div.diff {
            @for line in text.split('\n') {
                @match (line.strip_prefix('-'), line.strip_prefix('+'), line.strip_prefix(' ')) {
                    (Some(old), ..) => del { (marked(old)) },
                    (_, Some(new), _) => ins { (marked(new)) },
                    (.., Some(same)) => span { (marked(same)) },
                    _ => span.quiet { (marked(line)) },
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
