//! The four tools that the gate adds, and which of them a client is offered.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};

use super::chat::Chat;
use super::wait::{self, Asked, LONGEST_WAIT, Wait};
use super::{chat_form, replies};
use crate::action::{ActionId, Agent, Object, Status};
use crate::config::InChat;
use crate::formats::{json, text};
use crate::gate::{Audience, Filter, GateError, Page};
use crate::proxy::session::{Request, Wrapping, call_digest};
use crate::wire::{Reply, meta};

pub const AWAIT: &str = "await_action";
const NAMES: [&str; 4] = ["approve_action", "reject_action", AWAIT, "list_actions"];

const MOST_LISTED: u64 = 50;

/// The names that no server's tool may have. A wrapped server keeps all the names that it can, since the
/// client's own rules go by them.
pub fn reserved(wrapping: Option<Wrapping>) -> &'static [&'static str] {
    if wrapping.is_some() { &[AWAIT] } else { &NAMES }
}

/// Whether a call by this name is for the gate.
pub fn is_own(chat: &Chat, name: &str) -> bool {
    NAMES.contains(&name)
        && !chat.relay.upstreams().all.iter().any(|upstream| upstream.catalog().tools.contains_key(name))
}

/// Each of a client's wrapped entries needs `await_action`, and one of them has the rest for all.
pub fn offered(chat: &Chat) -> Vec<Value> {
    let shared = &chat.relay.client.shared;
    let has_all = shared.wrapping.is_none_or(|wrapping| wrapping.has_all_tools);
    let mut tools = definitions(shared.gate.rules().in_chat());
    tools.retain(|tool| {
        tool["name"].as_str().is_some_and(|name| name == AWAIT || (has_all && is_own(chat, name)))
    });
    tools
}

fn definitions(in_chat: InChat) -> Vec<Value> {
    let id = json!({ "type": "string", "description": "The id of the action, as the held call gave it." });
    let code = json!({ "type": "string", "description": "The one-time code, exactly as the user gave it." });
    let reason = json!({ "type": "string", "description": "Why, for the record." });
    let why = json!({ "type": "string", "description": "Why the call is needed, for the reviewer." });
    let wait_seconds = json!({
        "type": "number",
        "minimum": 0,
        "description": "How long to wait: 45 at most, and by default. 0 only looks.",
    });
    let status =
        json!({ "type": "string", "enum": Status::ALL, "description": "Only actions in this status." });
    let schema = |properties: Value, required: &[&str]| {
        json!({
            "type": "object",
            "properties": properties,
            "required": required,
        })
    };
    let of_await = json!({ "action_id": id, "wait_seconds": wait_seconds, "reason": why });
    let approve = match in_chat {
        InChat::Confirm => {
            "Passes on the user's approval of a held action; the call then runs once and you get its result. \
             This needs proof of a human, which you cannot supply yourself: \
             either `code`, a one-time code that the user has typed to you, or, without it, \
             the user's answer to a form that this tool shows. Never guess a code or fetch one: \
             five wrong ones close this path."
        }
        InChat::TrustClient => {
            "Approves a held action in the user's name; the call then runs once and you get its result. \
             Call this only after the user has seen this very action and told you to approve it. \
             Never call it on your own."
        }
        InChat::Off => {
            "Approval in the chat is switched off, so this tool approves nothing. \
             Show the user the action's link instead, and call await_action."
        }
    };
    vec![
        json!({
            "name": "approve_action",
            "title": "Approve a held call",
            "description": approve,
            "inputSchema": schema(json!({ "action_id": id, "code": code }), &["action_id"]),
            "annotations": { "readOnlyHint": false, "destructiveHint": true },
            "_meta": { "anthropic/requiresUserInteraction": true },
        }),
        json!({
            "name": "reject_action",
            "title": "Reject a held call",
            "description": "Rejects one of your own held actions, so that it never runs. \
                            Use it when the user says no, or when the call is no longer needed.",
            "inputSchema": schema(json!({ "action_id": id, "reason": reason }), &["action_id"]),
            "annotations": { "readOnlyHint": false, "destructiveHint": false, "idempotentHint": true },
        }),
        json!({
            "name": "await_action",
            "title": "Wait for a held call",
            "description": "Waits for the human's decision on a held action. \
                            Returns the tool's result once it has run, or else its status. \
                            If it is still waiting, call this again, or end your turn and call it when the \
                            user returns. It never runs anything twice.",
            "inputSchema": schema(of_await, &["action_id"]),
            "annotations": { "readOnlyHint": true },
        }),
        json!({
            "name": "list_actions",
            "title": "List held calls",
            "description": "Lists your own actions, newest first, with their ids, statuses and review links. \
                            Use it to find an action again after a restart.",
            "inputSchema": schema(json!({ "status": status }), &[]),
            "annotations": { "readOnlyHint": true },
        }),
    ]
}

pub async fn call(chat: &Chat, request: &Arc<Request>, name: &str, arguments: Object) -> Reply {
    request.learn_roots().await?;
    attempt(chat, request, name, arguments).await.unwrap_or_else(|error| Ok(replies::refused(&error)))
}

async fn attempt(
    chat: &Chat,
    request: &Arc<Request>,
    name: &str,
    arguments: Object,
) -> Result<Reply, GateError> {
    let (gate, agent) = (request.gate(), request.client.agent().await.clone());
    let given = |key: &str| {
        arguments
            .get(key)
            .filter(|value| !value.is_null())
            .map(json::plain)
            .filter(|text| !text.trim().is_empty())
    };
    if name == "list_actions" {
        let status = given("status")
            .map(|status| text::cut(&status, 60).parse())
            .transpose()
            .map_err(GateError::Invalid)?;
        let listing = gate
            .reports
            .list(
                Filter { status, agent: Some(agent.key), ..Filter::default() },
                Page::newest(MOST_LISTED),
                Audience::Anyone,
            )
            .await?;
        return Ok(Ok(replies::listing(gate, &listing.actions, listing.total)));
    }
    let id: ActionId = match meta::text(&arguments, "action_id").trim() {
        "" => return Err(GateError::Invalid("`action_id` is required, as a string.".into())),
        id => id.into(),
    };
    let wait = match name {
        "await_action" => {
            let seconds = given("wait_seconds")
                .map(|seconds| seconds.parse::<f64>().ok().filter(|seconds| seconds.is_finite()));
            let seconds = seconds
                .map(|seconds| {
                    seconds.ok_or_else(|| GateError::Invalid("`wait_seconds` must be a number.".into()))
                })
                .transpose()?;
            if let Some(reason) = given("reason") {
                gate.agent_requests.explain(&id, agent, reason).await?;
            }
            Wait::at_most(
                chat,
                request,
                &id,
                seconds.map_or(LONGEST_WAIT, |seconds| {
                    Duration::from_secs_f64(seconds.clamp(0.0, LONGEST_WAIT.as_secs_f64()))
                }),
            )
        }
        "reject_action" => Wait::at_most(chat, request, &id, Duration::ZERO)
            .after(gate.agent_requests.withdraw(&id, agent, Status::Rejected, given("reason")).await)?,
        _ => {
            let call = json::object(json!({ "name": name, "arguments": arguments }));
            return approve(chat, request, id, agent, given("code"), call_digest(&call)).await;
        }
    };
    Ok(wait.of_own_tool(true).reply().await)
}

async fn approve(
    chat: &Chat,
    request: &Arc<Request>,
    id: ActionId,
    agent: Agent,
    code: Option<String>,
    call: crate::action::Digest,
) -> Result<Reply, GateError> {
    let gate = request.gate();
    let action = gate.reports.own(&id, &agent).await?.action;
    let decided = match action.status {
        Status::AwaitingApproval => gate.decisions.approve_in_chat(&id, agent, code).await,
        _ => Ok(Some(action.clone())),
    };
    let decided = match decided {
        Ok(None) => match chat_form::reason_not_to_show(request, &action) {
            Some(reason) => Err(GateError::Invalid(reason)),
            None => {
                return Ok(match wait::show_form(chat, request, &action, call) {
                    Asked::Answer(reply) => reply,
                    Asked::Wait(wait) => wait.of_own_tool(true).reply().await,
                });
            }
        },
        decided => decided,
    };
    Ok(Wait::while_running(chat, request, &id).after(decided)?.of_own_tool(true).reply().await)
}
