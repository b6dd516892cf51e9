//! The grants that a reviewer can give with an approval.

use maud::{Markup, html};

use super::values::marked;
use super::visit::Fields;
use crate::action::{Action, GrantTerms, Offer};
use crate::config::grant_scope;
use crate::web::problem::Problem;

/// Starts the value of a choice that is for similar calls only.
const SIMILAR: &str = "similar-";

pub fn chosen(form: &Fields) -> Result<Option<GrantTerms>, Problem> {
    let Some(choice) = form.get("grant") else { return Ok(None) };
    let narrowed = choice.strip_prefix(SIMILAR);
    let scope = grant_scope(narrowed.unwrap_or(choice)).map_err(Problem::invalid)?;
    Ok(Some(GrantTerms { scope, similar: narrowed.map(|_| form.all("same").map(str::to_owned).collect()) }))
}

pub fn choices(action: &Action, offers_always: bool) -> Markup {
    let (agent, tool) = (marked(&action.origin.agent.name), marked(&action.call.tool));
    let similar = |calls: Markup, ticks: Markup| {
        html! {
            fieldset {
                legend { "Similar calls" }
                p { (agent) " may call " code { (tool) } " " (calls) }
                (choice(&format!("{SIMILAR}run"), html! { "Until this run ends" }))
                (choice(&format!("{SIMILAR}1h"), html! { "During the next hour" }))
                @if offers_always { (choice(&format!("{SIMILAR}always"), html! { "For good, and every agent may" })) }
                (ticks)
            }
        }
    };
    html! {
        details {
            summary { "Also allow later calls" }
            label.choice {
                input type="radio" name="grant" value="" checked;
                span { "Nothing more: this call only" }
            }
            @match &action.offer {
                Offer::Drawn(drawn) => (similar(html! { (with_code(&drawn.words)) ", without asking:" }, html! {})),
                Offer::ByArguments => (similar(html! { "with the ticked arguments unchanged:" }, ticks(action))),
                Offer::Barred(what) => p.quiet { "No grant for similar calls is offered: it " (marked(what)) "." },
                Offer::None => {},
            }
            fieldset {
                legend { "With any arguments, however risky" }
                (choice("run", html! { (agent) " may call " code { (tool) } " for the rest of this run" }))
                (choice("1h", html! { (agent) " may call " code { (tool) } " for one hour" }))
                @if offers_always {
                    (choice("always", html! { "Every agent may call " code { (tool) } " until revoked" }))
                }
            }
        }
    }
}

fn choice(value: &str, words: Markup) -> Markup {
    html! { label.choice { input type="radio" name="grant" value=(value); span { (words) } } }
}

fn ticks(action: &Action) -> Markup {
    html! {
        div.ticks {
            span.choice.quiet { "Unchanged:" }
            @for name in action.call.arguments.keys() {
                label.choice { input type="checkbox" name="same" value=(name) checked; code { (marked(name)) } }
            }
        }
    }
}

/// Sets what stands between backticks as code.
fn with_code(words: &str) -> Markup {
    html! {
        @for (index, part) in words.split('`').enumerate() {
            @if index % 2 == 1 { code { (marked(part)) } } @else { (marked(part)) }
        }
    }
}
