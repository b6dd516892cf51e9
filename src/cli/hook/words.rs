//! What the hook tells the model, and the user in the client's dialog.

use crate::action::{Action, Status};
use crate::formats::{json, text};
use crate::gate::{Evidence, Gate};

const NO_DETOUR: &str =
    "Do not try to get the same done in another way. Tell the user, and go on with other work.";

/// The dialog has room for this many effects beside the call.
const MOST_EFFECTS: usize = 4;

pub fn failed(cause: &str) -> String {
    format!(
        "BLOCKED. Countersign's hook could not judge this call, so it did not run: {}\n\
         Tell the user. In a terminal of their own, `countersign check` shows what to mend, and \
         `countersign init --undo --hooks` takes the hook out.",
        text::visible(cause)
    )
}

/// For when the program itself is gone, was killed or crashed. It holds no quote, since it stands in a command.
pub fn dead(file: &str) -> String {
    format!(
        "BLOCKED. The Countersign hook is missing or has crashed, so this call did not run. Tell the user to run \
         countersign check, to install it again, or to take its hook out of {file}."
    )
}

fn reasons(action: &Action) -> String {
    let reasons: Vec<_> = action.requirement.needs.iter().map(|need| need.why.as_str()).collect();
    text::one_line(&reasons.join("; "))
}

/// For an action that waits. They say nothing of its preview, which the agent may not be allowed to read.
pub fn waiting(gate: &Gate, action: &Action) -> String {
    let command = gate.settings().command(&format!("approve {}", action.id));
    let link = gate.links.short_agent_url(action).map(|link| format!("open {link} or ")).unwrap_or_default();
    format!(
        "NOT RUN YET. This call needs a human's approval ({}), and is held as action {}. {}\n\
         Ask the user to {link}run this in a terminal of their own: {command}\n\
         Once they have approved, send exactly this call again, and it runs. Do not approve it yourself, and do not \
         try to get the same done in another way.",
        reasons(action),
        action.id,
        action.standing()
    )
}

/// For an action that has ended without this hook claiming it.
pub fn ended(action: &Action) -> String {
    let (id, standing) = (&action.id, action.standing());
    match action.status {
        Status::Rejected => action.refusal_for_model(NO_DETOUR),
        Status::Expired | Status::Cancelled => {
            format!("NOT RUN. Action {id}: {standing}\nSend it again only if the user asks for it.")
        }
        _ => format!(
            "NOT RUN. The same call was made twice at once, and the other one has had this answer. Action {id}: {standing}"
        ),
    }
}

pub fn edited(action: &Action) -> String {
    let arguments = json::canonical(&action.call.arguments.clone().into());
    format!(
        "A reviewer edited the arguments of this call before approving it. It ran with: {}",
        text::cut(&arguments, 2000)
    )
}

/// For an edit that the client cannot be handed.
pub fn resend(action: &Action) -> String {
    format!(
        "NOT RUN YET. A reviewer edited this call, and approved that. Send it again with exactly these arguments, and \
         it runs: {}",
        json::pretty(&action.call.arguments)
    )
}

pub fn for_dialog(action: &Action) -> String {
    let effects = Evidence::of(action).effects;
    let mut lines: Vec<_> =
        effects.iter().take(MOST_EFFECTS).map(|effect| text::brief(&effect.words, 200)).collect();
    match effects.len() - lines.len() {
        0 if lines.is_empty() => lines.push(text::capitalized(&reasons(action))),
        0 => {}
        more => lines.push(format!("And {}", text::count(more, "more effect"))),
    }
    format!("Countersign asks before this runs.\n· {}", lines.join("\n· "))
}
