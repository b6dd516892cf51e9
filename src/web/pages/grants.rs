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
    let scopes = |start: &str, calls: Markup| {
        let choice = |scope: &str, words: Markup| {
            html! { label.choice { input type="radio" name="grant" value={ (start) (scope) }; span { (words) } } }
        };
        html! {
            (choice("run", html! { (agent) " may call " code { (tool) } (calls) " for the rest of this run" }))
            (choice("1h", html! { (agent) " may call " code { (tool) } (calls) " for one hour" }))
            @if offers_always {
                (choice("always", html! { "Every agent may call " code { (tool) } (calls) " until revoked" }))
            }
        }
    };
    html! {
        details {
            summary { "Also allow later calls" }
            label.choice { input type="radio" name="grant" value="" checked; span { "Nothing more: this call only" } }
            @match &action.offer {
                Offer::Drawn(similar) => fieldset {
                    legend { "Similar calls, without asking:" }
                    (scopes(SIMILAR, html! { " " (with_code(&similar.words)) "," }))
                },
                Offer::ByArguments => fieldset {
                    legend { "Similar calls, without asking:" }
                    (scopes(SIMILAR, html! { " with the ticked arguments as they are now," }))
                    @for name in action.call.arguments.keys() {
                        label.choice.tick {
                            input type="checkbox" name="same" value=(name) checked;
                            span { "The same " code { (marked(name)) } }
                        }
                    }
                },
                Offer::Barred(what) => p.quiet { "No grant for similar calls goes with this one: it " (marked(what)) "." },
                Offer::None => {},
            }
            fieldset {
                legend { "With any arguments, and without asking:" }
                (scopes("", html! {}))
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
