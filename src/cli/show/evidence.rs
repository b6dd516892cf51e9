//! A call's effects, its steps and its preview, as the terminal shows them.

use anstyle::Style;

use crate::action::Weight;
use crate::cli::output::{BAD, DIM, GOOD, WARN};
use crate::formats::text;
use crate::gate::{Evidence, Steps};
use crate::preview::{Body, CONTEXT, Exhibit};

pub fn effects(evidence: &Evidence<'_>) {
    for effect in &evidence.effects {
        let (mark, style) = mark_of(effect.weight);
        say!("  {style}{mark} {}{style:#}", text::one_line(&effect.words));
    }
}

/// A mark too, for a terminal without colour.
fn mark_of(weight: Weight) -> (char, Style) {
    match weight {
        Weight::Plain => ('·', Style::new()),
        Weight::Caution => ('*', WARN),
        Weight::Danger => ('!', BAD.bold()),
    }
}

pub fn steps(script: &Steps<'_>) {
    say!("  {DIM}{}{DIM:#}", text::one_line(script.argument));
    for (step, weight) in &script.lines {
        let (mark, style) = mark_of(*weight);
        for line in text::visible(step.strip_suffix('\n').unwrap_or(step)).split('\n') {
            say!("    {style}{mark}{style:#} {DIM}│{DIM:#} {style}{line}{style:#}");
        }
    }
}

pub fn preview(exhibit: &Exhibit) {
    let title = text::one_line(&exhibit.title);
    if let Some(change) = exhibit.change_as_diff(CONTEXT) {
        say!("  {WARN}Changed since it was approved: {title}{WARN:#}");
        patch(&change);
    }
    if !exhibit.is_all_said() {
        say!("  {DIM}Preview: {title}{DIM:#}");
        match exhibit.body {
            Body::Diff { .. } | Body::Patch(_) => patch(&exhibit.body.lines()),
            _ => block(exhibit.body.text()),
        }
    }
}

fn patch(lines: &str) {
    for line in text::visible(lines).split('\n') {
        let style = match line.chars().next() {
            Some('-') => BAD,
            Some('+') => GOOD,
            _ => Style::new(),
        };
        say!("      {DIM}│{DIM:#} {style}{line}{style:#}");
    }
}

/// Every line is marked, so that none can pass for the terminal's own.
pub fn block(lines: &str) {
    for line in text::visible(lines).split('\n') {
        say!("      {DIM}│{DIM:#} {line}");
    }
}
