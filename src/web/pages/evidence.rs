//! The top of an action's page: what the call will do, its steps, and what the server showed.

use maud::{Markup, html};

use super::diff::{self, Budget};
use super::values::marked;
use crate::action::{Action, Consequence, Weight};
use crate::gate::{Evidence, Steps};
use crate::preview::{Body, Exhibit};

/// The others would push the question off a phone's screen.
const LEADING: usize = 4;

const LONGEST_UNBROKEN: usize = 24;

/// A longer result opens on request.
const LONGEST_OPEN: usize = 24;

pub fn effects(evidence: &Evidence<'_>) -> Markup {
    let (first, rest) = evidence.effects.split_at(evidence.effects.len().min(LEADING));
    let list = |effects: &[Consequence]| {
        html! {
            ul.effects {
                @for effect in effects {
                    // A long address or path breaks between its parts.
                    li class=(effect.weight.name()) {
                        @for word in effect.words.split_inclusive(' ') {
                            @if word.len() > LONGEST_UNBROKEN {
                                @for part in word.split_inclusive(['@', '/']) { (marked(part)) wbr; }
                            } @else {
                                (marked(word))
                            }
                        }
                    }
                }
            }
        }
    };
    html! {
        @if !first.is_empty() {
            section aria-label="What it does" {
                (list(first))
                @if !rest.is_empty() {
                    details open[rest[0].weight == Weight::Danger] { summary { (rest.len()) " more" } (list(rest)) }
                }
            }
        }
    }
}

/// Why it is asked about a second time.
pub fn changes(evidence: &Evidence<'_>, budget: Budget) -> Markup {
    html! {
        @if !evidence.changes().is_empty() {
            section.card.wait {
                h2 { "Changed since it was approved" }
                @for exhibit in &evidence.exhibits {
                    @if let Some(change) = exhibit.change_in_brief() { p { (marked(&change)) } }
                    @if let Some(former) = exhibit.former_text() { (diff::lines(former, exhibit.body.text(), budget)) }
                }
            }
        }
    }
}

pub fn steps(script: &Steps<'_>) -> Markup {
    html! {
        section {
            h2.label { (marked(script.argument)) }
            div.steps {
                @for (line, weight) in &script.lines {
                    // The break that ends a step is drawn by the block.
                    @let line = marked(line.strip_suffix('\n').unwrap_or(line));
                    @if *weight == Weight::Plain { span { (line) } } @else { mark class=(weight.name()) { (line) } }
                }
            }
        }
    }
}

pub fn preview(exhibit: &Exhibit, budget: Budget) -> Markup {
    html! {
        @if !exhibit.is_all_said() {
            section {
                h2.label { "Preview: " (marked(&exhibit.title)) }
                @match &exhibit.body {
                    Body::Note(words) | Body::Said(words) => p.notice.calm { (marked(words)) },
                    Body::Diff { old, new } => (diff::lines(old, new, budget)),
                    Body::Patch(patch) => (folded(patch, diff::patch)),
                    Body::Text(text) => (folded(text, |text| html! { pre.block { "\n" (marked(text)) } })),
                }
            }
        }
    }
}

fn folded(text: &str, show: impl Fn(&str) -> Markup) -> Markup {
    let Some((end, _)) = text.match_indices('\n').nth(LONGEST_OPEN) else { return show(text) };
    let rest = &text[end + 1..];
    html! { (show(&text[..end])) details { summary { (rest.lines().count()) " more lines" } (show(rest)) } }
}

pub fn agents_reason(action: &Action) -> Markup {
    html! {
        @if let Some(reason) = &action.agent_reason {
            p.said { small { "The agent says (not checked)" } q.text { (marked(reason)) } }
        }
    }
}

pub fn recent_calls(evidence: &Evidence<'_>) -> Markup {
    let calls = evidence.recent_calls();
    html! {
        @if !calls.is_empty() {
            section {
                h2 { "Earlier in this run" }
                ol.timeline { @for (call, fate) in &calls { li { code.text { (marked(call)) } " " small { (fate) } } } }
            }
        }
    }
}
