//! What a model reads about its actions. It acts on these words, so each says what has happened,
//! and what to do next.

use serde_json::{Value, json};

use super::notes::{self, TextHandling};
use crate::action::{Action, Obstacle, Outcome, Status};
use crate::config::InChat;
use crate::formats::{json, text, time};
use crate::gate::{Detail, Evidence, Gate, GateError};
use crate::proxy::session::Request;
use crate::upstream::Failure;
use crate::wire::{Reply, error_data, meta};

const ACTION_KEY: &str = "countersign/action";
const NO_DETOUR: &str = "Do not retry it, and do not look for another way to do the same thing. \
    Tell the user, and ask what they want.";
const CHECK_FIRST: &str = "Do not repeat it blindly: check whether it took effect, and tell the user.";

/// `isError`, because clients check a success against the tool's output schema.
pub fn notice(text: impl Into<String>) -> Value {
    json!({ "content": [{ "type": "text", "text": text.into() }], "isError": true })
}

pub fn refused(error: &GateError) -> Value {
    notice(match error {
        GateError::Store(cause) => format!(
            "NOT RUN. Countersign cannot record this, so it was refused: {cause}. \
             Tell the user, and try again later."
        ),
        GateError::Config(cause) => format!(
            "NOT RUN. Countersign cannot read its policy, so every call is refused: {}. Tell the user.",
            cause.headline()
        ),
        GateError::UnknownAction(_) => {
            format!("{error} It is unknown to this agent; list_actions shows the ones that it has.")
        }
        other => format!("NOT RUN. {other}"),
    })
}

/// A passing call that its upstream did not answer.
pub fn unanswered(alias: &str, failure: &Failure) -> Value {
    notice(match failure {
        Failure::NotSent(cause) => format!("NOT RUN. The server `{alias}` is unavailable: {cause}."),
        Failure::Refused(cause) => format!("NOT RUN. The server `{alias}` refused the call: {cause}."),
        Failure::Lost(cause) => format!(
            "OUTCOME UNKNOWN. The call was sent to `{alias}`, but {cause}. It may have run. {CHECK_FIRST}"
        ),
    })
}

pub fn facts(gate: &Gate, action: &Action) -> Value {
    let mut facts = json!({
        "id": action.id,
        "status": action.status,
        "message": action.message,
        "review_url": gate.links.agent_url(action),
        "expires_at": time::stamp(action.expires_at),
    });
    if let Some(started) = action.started_at {
        facts["ran_at"] = time::stamp(started).into();
    }
    facts
}

pub fn with_facts(gate: &Gate, action: &Action, mut result: Value) -> Value {
    if let Some(fields) = result.as_object_mut() {
        meta::set(fields, ACTION_KEY, facts(gate, action));
    }
    result
}

fn edit_note(action: &Action) -> Option<String> {
    let (before, after) = (action.mask.apply(action.original.as_ref()?), action.shown_arguments());
    let brief = |value: Option<&Value>| {
        value.map_or("(absent)".into(), |value| text::cut(&value.to_string(), 500).into_owned())
    };
    let changes =
        action.changed_arguments().into_iter().map(|name| match (before.get(name), after.get(name)) {
            (before, after) if before == after => format!("{name}: a masked value"),
            (before, after) => format!("{name}: {} → {}", brief(before), brief(after)),
        });
    let changes = changes.reduce(|all, next| format!("{all}; {next}"))?;
    Some(format!(
        "{} edited the arguments that you sent. Changed: {changes}.",
        action.edited_by.as_deref().unwrap_or("A reviewer")
    ))
}

fn next_steps(gate: &Gate, action: &Action) -> String {
    let id = &action.id;
    let show = match gate.links.agent_url(action) {
        Some(url) => format!("Show the user this link, where a reviewer can approve or reject it: {url}"),
        None => format!(
            "Tell the user that they can review it by running this in a terminal of their own: {}",
            gate.settings().command(&format!("approve {id}"))
        ),
    };
    let in_chat = match gate.rules().in_chat() {
        InChat::Confirm if action.code_attempts_left() > 0 => {
            "If the user gives you a one-time code, call approve_action with action_id and code. \
             Never guess or fetch a code. You cannot approve it yourself."
        }
        InChat::TrustClient => {
            "If the user tells you to approve it, call approve_action with its action_id. Never do so on your own."
        }
        _ => "It cannot be approved from this chat.",
    };
    format!(
        "Next:\n\
         1. {show}\n\
         2. Call await_action with {{\"action_id\": \"{id}\"}} to wait for the decision and get the result.\n\
         {in_chat} Do not send the call again, and do not look for another way to do the same thing. \
         It expires at {}.",
        time::stamp(action.expires_at)
    )
}

/// Nothing for a first asking, which is spared the work of wording its preview.
fn what_changed(action: &Action) -> String {
    if action.former_preview.is_none() {
        return String::new();
    }
    Evidence::of(action)
        .changes()
        .iter()
        .map(|change| format!(" Since then, {}.", text::one_line(change)))
        .collect()
}

/// Where an action stands, in words.
pub fn standing(gate: &Gate, action: &Action, outcome: Option<&Outcome>) -> String {
    let (id, standing) = (&action.id, action.standing());
    let wait = format!(
        "Call await_action with {{\"action_id\": \"{id}\"}} to get the result. Do not send the call again."
    );

    let body = match (action.status, outcome) {
        (Status::AwaitingApproval, _) => format!(
            "NOT RUN YET. This call needs a human's approval, and is held as action {id} \
             (awaiting_approval). {standing}{}\nThe reviewer is asked: {}\n{}",
            what_changed(action),
            text::one_line(&action.message),
            next_steps(gate, action)
        ),
        (Status::Approved, _) if action.obstacle == Some(Obstacle::ServerChanged) => {
            format!(
                "APPROVED, BUT CANNOT RUN. Action {id}: {standing}\nTell the user. A new call needs a new approval."
            )
        }
        (Status::Approved, _) if action.obstacle.is_some() => {
            format!("APPROVED, NOT RUN YET. Action {id}: {standing} {wait}")
        }
        (Status::Approved, _) => {
            format!("APPROVED, NOT RUN YET. Action {id} will run as soon as its server is available. {wait}")
        }
        (Status::Executing, _) => format!("RUNNING. Action {id}: {standing} {wait}"),
        (Status::Rejected, _) => action.refusal_for_model(NO_DETOUR),
        (Status::Cancelled | Status::LeftToClient, _) => {
            format!("CANCELLED. Action {id}: {standing}\nCall the tool again only if the user asks for it.")
        }
        (Status::Expired, _) if action.has_expired_with_its_server() => format!(
            "EXPIRED. Action {id}: {standing}\nThat is no refusal. What you had set up there, such as a page or a \
             transaction, is gone: look at how things stand before you make a new call."
        ),
        (Status::Expired, _) => format!(
            "EXPIRED. Action {id}: {standing}\nIt expired unanswered, which is no refusal. \
             Ask the user whether they still want it; a new call starts a new request."
        ),
        (_, Some(Outcome::NotSent(cause))) => format!(
            "FAILED, NOT RUN. Action {id} was approved, but its server did not take it: {cause}. \
             A new call starts a new request."
        ),
        (_, Some(Outcome::Unknown(cause))) => format!(
            "OUTCOME UNKNOWN. Action {id} (outcome_unknown) was approved and sent, but {cause}. \
             It may have run, and will not be sent again. {CHECK_FIRST}"
        ),
        _ => format!("Action {id}: {standing} Its result is no longer kept."),
    };
    edit_note(action).map_or(body.clone(), |note| format!("{body}\n{note}"))
}

/// The request that an answer is for.
#[derive(Default)]
pub struct Occasion {
    /// Why its attempt to decide failed.
    pub preface: Option<String>,
    /// An earlier call produced the result.
    pub is_repeat: bool,
    /// It calls one of the gate's tools, so the client holds the result to no schema.
    pub is_own_tool: bool,
}

/// The upstream's own answer if there is one, and the standing otherwise.
pub fn about(request: &Request, detail: Detail, occasion: Occasion) -> Reply {
    let Occasion { preface, is_repeat, is_own_tool } = occasion;
    let (gate, action) = (request.gate(), &detail.action);
    let result = match detail.outcome {
        Some(Outcome::Result(mut result)) => {
            let earlier_start = if is_repeat { action.started_at } else { None };
            let ran_at = earlier_start.map(|moment| {
                format!(
                    "This is the result of action {}, which ran at {}. It was not run again.",
                    action.id,
                    time::stamp(moment)
                )
            });
            let notes: Vec<_> = [preface, edit_note(action), ran_at].into_iter().flatten().collect();
            let schema = if is_own_tool { &Value::Null } else { &action.definition["outputSchema"] };
            notes::add(&mut result, &notes, schema, TextHandling::of(request, action));
            result
        }
        Some(Outcome::Error(error)) => {
            let mut error = error_data(error);
            error.message = edit_note(action).map_or(error.message.clone(), |note| {
                format!("{} (Countersign: {note})", error.message).into()
            });
            return Err(error);
        }
        outcome => notice(
            preface
                .into_iter()
                .chain([standing(gate, action, outcome.as_ref())])
                .collect::<Vec<_>>()
                .join("\n"),
        ),
    };
    Ok(with_facts(gate, action, result))
}

pub fn listing(gate: &Gate, actions: &[Action], total: u64) -> Value {
    let entry = |action: &Action| {
        let mut entry = facts(gate, action);
        entry["tool"] = json!(action.call.tool_id());
        entry["created_at"] = time::stamp(action.created_at).into();
        entry["summary"] = action.standing().into();
        entry
    };
    let listing = json!({ "actions": actions.iter().map(entry).collect::<Vec<_>>(), "total": total });
    json!({ "content": [{ "type": "text", "text": json::pretty(&listing) }], "structuredContent": listing })
}
