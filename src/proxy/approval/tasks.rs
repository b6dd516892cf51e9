//! Tasks. A held call becomes one that is backed by its stored action; an upstream's own tasks are
//! relayed to the client that started them.

use std::sync::Arc;
use std::time::Duration;

use rmcp::ErrorData;
use rmcp::model::ClientCapabilities;
use serde_json::{Value, json};

use super::chat::Chat;
use super::chat_form;
use super::replies::{self, Occasion};
use super::wait::Wait;
use crate::action::{Action, ActionId, Object, Status};
use crate::formats::time;
use crate::gate::{Detail, GateError, Shown};
use crate::proxy::relay;
use crate::proxy::session::{Request, eras};
use crate::wire::{Reply, meta};

const POLL_MILLIS: u64 = 1000;

fn declares_extension(request: &Request) -> bool {
    request.profile.capabilities["extensions"].get(meta::TASKS_EXTENSION).is_some()
}

/// A modern client declares the extension. One of 2025-11-25 asks for a task with each call.
pub(super) fn is_wanted(chat: &Chat, request: &Request, context: &Object) -> bool {
    if request.habits().hides_tasks {
        false
    } else if request.profile.is_modern() {
        declares_extension(request)
    } else {
        context.get("task").is_some_and(Value::is_object)
            && chat.relay.upstreams().capabilities(false).get("tasks").is_some()
    }
}

fn task(request: &Request, action: &Action, status: &str) -> Value {
    let link = match request.gate().links.agent_url(action) {
        Some(url) if action.status == Status::AwaitingApproval => format!(" Review it at {url}"),
        _ => String::new(),
    };
    let updated = action
        .ended_at
        .or(action.started_at)
        .or(action.resolution.as_ref().map(|resolution| resolution.at))
        .unwrap_or(action.created_at);
    let (ttl, poll) =
        if request.profile.is_modern() { ("ttlMs", "pollIntervalMs") } else { ("ttl", "pollInterval") };
    json!({
        "taskId": action.id,
        "status": status,
        "statusMessage": format!("{}{link}", action.standing()),
        "createdAt": time::stamp(action.created_at),
        "lastUpdatedAt": time::stamp(updated),
        ttl: null,
        poll: POLL_MILLIS,
    })
}

/// The answer to the call that made the action.
pub(super) fn created(request: &Request, action: &Action) -> Value {
    let mut result = task(request, action, "working");
    if request.profile.is_modern() {
        result["resultType"] = "task".into();
    } else {
        result = json!({ "task": result });
    }
    replies::with_facts(request.gate(), action, result)
}

pub async fn handle(chat: &Chat, request: &Arc<Request>, method: &str, params: Object) -> Reply {
    let is_modern = request.profile.is_modern();
    match (method, is_modern) {
        ("tasks/result" | "tasks/list", true) | ("tasks/update", false) => {
            return Err(eras::unknown_method(method, " (not in this revision)"));
        }
        (_, true) if !declares_extension(request) => {
            return Err(ErrorData::missing_required_client_capability(
                ClientCapabilities::builder().enable_tasks().build(),
            ));
        }
        ("tasks/list", _) => return relay::tasks::list(&chat.relay).await,
        _ => {}
    }
    let id = meta::text(&params, "taskId");
    if let Some(upstream) = relay::tasks::owner(&chat.relay, id) {
        return relay::resources::forward(request, upstream, method, params).await;
    }
    if request.client.roots.are_owed() {
        return ask_for_roots(request, method, id, &params);
    }
    own(chat, request, method, id.into(), &params).await.map_err(|error| match error {
        GateError::Store(_) | GateError::Config(_) => ErrorData::internal_error(error.to_string(), None),
        _ => ErrorData::invalid_params(error.to_string(), None),
    })?
}

/// After a restart, whose task this is cannot be told until the client has said its roots again.
fn ask_for_roots(request: &Request, method: &str, id: &str, params: &Object) -> Reply {
    const KEY: &str = "roots";
    match (method, params.get("inputResponses").and_then(|answers| answers.get(KEY))) {
        ("tasks/update", Some(answer)) => request.client.take_roots(answer.clone()).map(|()| json!({})),
        ("tasks/get", _) => {
            let now = time::stamp(request.gate().now());
            Ok(json!({
                "taskId": id,
                "status": "input_required",
                "createdAt": now,
                "lastUpdatedAt": now,
                "ttlMs": null,
                "inputRequests": { KEY: { "method": "roots/list", "params": {} } },
            }))
        }
        _ => Err(ErrorData::invalid_request("First answer the question that tasks/get asks.", None)),
    }
}

/// Names the version that the form shows, so that an answer to an older one decides nothing.
fn form_key(action: &Action) -> String {
    format!("approval_{}_{}", action.voidings, action.digest.short())
}

async fn own(
    chat: &Chat,
    request: &Arc<Request>,
    method: &str,
    id: ActionId,
    params: &Object,
) -> Result<Reply, GateError> {
    let (gate, agent, is_modern) =
        (request.gate(), request.client.agent().await, request.profile.is_modern());
    let detail = gate.reports.own(&id, agent).await?;
    match method {
        "tasks/result" => {
            Ok(Wait::at_most(chat, request, &id, Duration::from_secs(365 * 24 * 3600)).reply().await)
        }
        "tasks/cancel" => {
            match gate.agent_requests.withdraw(&id, agent.clone(), Status::Cancelled, None).await {
                // A modern cancellation is only a wish, and is acknowledged either way.
                Ok(_) | Err(GateError::Conflict(_)) if is_modern => Ok(Ok(json!({}))),
                cancelled => Ok(Ok(task(request, &cancelled?, "cancelled"))),
            }
        }
        "tasks/update" => {
            let (action, audience) = (&detail.action, chat.executor.waiters.of(&id));
            for (key, answer) in params.get("inputResponses").and_then(Value::as_object).into_iter().flatten()
            {
                if *key != form_key(action) || chat_form::reason_not_to_show(request, action).is_some() {
                    audience.answer(key, answer);
                } else if let Err(GateError::Invalid(_) | GateError::NotShownWhole) = chat_form::record(
                    gate,
                    &id,
                    agent,
                    (Shown::of(action), chat.viewer(request, &id)),
                    answer,
                )
                .await
                {
                    chat.forms.dismiss(action);
                }
            }
            Ok(Ok(json!({})))
        }
        _ => Ok(Ok(get(chat, request, detail).await)),
    }
}

async fn get(chat: &Chat, request: &Request, detail: Detail) -> Value {
    let (gate, action) = (request.gate(), detail.action.clone());
    let mut questions = chat.executor.waiters.of(&action.id).open_questions();
    let is_dismissed = chat.forms.is_dismissed(&action);
    if action.status == Status::AwaitingApproval
        && !is_dismissed
        && chat_form::is_shown_unasked(request, &action)
    {
        let form = chat_form::question(gate, &action, chat.viewer(request, &action.id));
        questions.insert(form_key(&action), json!({ "method": chat_form::METHOD, "params": form }));
    }
    let (status, payload) = match action.status {
        Status::Cancelled | Status::LeftToClient => ("cancelled", None),
        status if status.is_final() => match replies::about(request, detail, Occasion::default()) {
            Ok(result) => {
                ("completed", Some(("result", eras::for_client(eras::Kind::ToolResult, result, true))))
            }
            Err(error) => ("failed", Some(("error", json!(error)))),
        },
        _ if questions.is_empty() || !request.profile.is_modern() => ("working", None),
        _ => ("input_required", Some(("inputRequests", questions.into()))),
    };
    let mut task = task(request, &action, status);
    if let Some((key, value)) = payload
        && request.profile.is_modern()
    {
        task[key] = value;
        if action.status.has_run() && !action.collected {
            gate.releases.mark_collected(&action.id);
        }
    }
    replies::with_facts(gate, &action, task)
}
