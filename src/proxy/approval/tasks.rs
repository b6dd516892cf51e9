//! Tasks. A held call becomes one that is backed by its stored action; an upstream's own tasks are
//! relayed to the client that started them.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use parking_lot::Mutex;
use rmcp::ErrorData;
use rmcp::model::ClientCapabilities;
use serde_json::{Value, json};

use crate::action::{Action, ActionId, Object, Status, time};
use crate::gate::{Detail, GateError, Shown};
use crate::proxy::approval::chat_form as form;
use crate::proxy::approval::hold::{self, Wait};
use crate::proxy::approval::replies as answers;
use crate::proxy::relay::resources as relay;
use crate::proxy::session::eras as shape;
use crate::proxy::session::request::Request;
use crate::upstream::Handle;
use crate::wire::{Reply, meta};

const POLL_MILLIS: u64 = 1000;

/// A client's oldest foreign tasks are forgotten beyond this many.
const MOST_REMEMBERED: usize = 10_000;

#[derive(Default)]
pub struct Foreign {
    /// The alias of the upstream that runs each task.
    owners: Mutex<IndexMap<String, String>>,
    /// Forms that came back without a decision, and are not offered again.
    dismissed: Mutex<HashSet<(ActionId, u32)>>,
}

impl Foreign {
    pub fn knows(&self, task: &str) -> bool {
        self.owners.lock().contains_key(task)
    }
}

fn declares_extension(request: &Request) -> bool {
    request.profile.capabilities["extensions"].get(meta::TASKS_EXTENSION).is_some()
}

/// A modern client declares the extension. One of 2025-11-25 asks for a task with each call.
pub fn is_wanted(request: &Request, context: &Object) -> bool {
    if request.profile.is_modern() {
        declares_extension(request)
    } else {
        context.get("task").is_some_and(Value::is_object)
            && request.client.fleet().capabilities(false).get("tasks").is_some()
    }
}

pub fn note_foreign(request: &Request, upstream: &Handle, result: &Value) {
    let task = if result["resultType"] == "task" { result } else { &result["task"] };
    if let Some(id) = task["taskId"].as_str() {
        let mut owners = request.client.tasks.owners.lock();
        owners.insert(id.to_owned(), upstream.server.alias.clone());
        if owners.len() > MOST_REMEMBERED {
            owners.shift_remove_index(0);
        }
    }
}

fn task(request: &Request, action: &Action, status: &str) -> Value {
    let link = request
        .gate()
        .agent_url(action)
        .filter(|_| action.status == Status::AwaitingApproval)
        .map_or(String::new(), |url| format!(" Review it at {url}"));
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
pub fn created(request: &Request, action: &Action) -> Value {
    let mut result = task(request, action, "working");
    if request.profile.is_modern() {
        result["resultType"] = "task".into();
    } else {
        result = json!({ "task": result });
    }
    answers::with_facts(request.gate(), action, result)
}

pub async fn handle(request: &Arc<Request>, method: &str, params: Object) -> Reply {
    let is_modern = request.profile.is_modern();
    match (method, is_modern) {
        ("tasks/result" | "tasks/list", true) | ("tasks/update", false) => {
            return Err(crate::proxy::session::connection::unknown_method(method, " (not in this revision)"));
        }
        (_, true) if !declares_extension(request) => {
            return Err(ErrorData::missing_required_client_capability(
                ClientCapabilities::builder().enable_tasks().build(),
            ));
        }
        ("tasks/list", _) => return list(request).await,
        _ => {}
    }
    let id = meta::text(&params, "taskId");
    let owner = request.client.tasks.owners.lock().get(id).cloned();
    if let Some(upstream) = owner.and_then(|alias| request.client.fleet().by_alias(&alias)) {
        return relay::forward(request, upstream, method, params).await;
    }
    own(request, method, id.into(), &params).await.map_err(|error| match error {
        GateError::Store(_) | GateError::Config(_) => ErrorData::internal_error(error.to_string(), None),
        _ => ErrorData::invalid_params(error.to_string(), None),
    })?
}

/// The upstreams' tasks that this client started. `list_actions` lists its held calls.
async fn list(request: &Arc<Request>) -> Reply {
    let mut tasks = Vec::new();
    for (_, connection) in request.client.fleet().offering("tasks") {
        tasks.extend(connection.list_all("tasks/list", "tasks").await.unwrap_or_default().0);
    }
    tasks.retain(|task| request.client.tasks.knows(task["taskId"].as_str().unwrap_or_default()));
    Ok(json!({ "tasks": tasks }))
}

/// Names the version that the form shows, so that an answer to an older one decides nothing.
fn form_key(action: &Action) -> String {
    format!("approval_{}_{}", action.voidings, action.digest.short())
}

async fn own(
    request: &Arc<Request>,
    method: &str,
    id: ActionId,
    params: &Object,
) -> Result<Reply, GateError> {
    let (gate, agent, is_modern) =
        (request.gate(), request.client.agent().await, request.profile.is_modern());
    let detail = gate.own(&id, agent).await?;
    match method {
        "tasks/result" => {
            Ok(hold::attend(request, &id, Wait::at_most(Duration::from_secs(365 * 24 * 3600))).await)
        }
        "tasks/cancel" => match gate.withdraw_own(&id, agent.clone(), Status::Cancelled, None).await {
            // A modern cancellation is only a wish, and is acknowledged either way.
            Ok(_) | Err(GateError::Conflict(_)) if is_modern => Ok(Ok(json!({}))),
            cancelled => Ok(Ok(task(request, &cancelled?, "cancelled"))),
        },
        "tasks/update" => {
            let (action, desk) = (&detail.action, request.client.proxy.desks.of(&id));
            for (key, answer) in params.get("inputResponses").and_then(Value::as_object).into_iter().flatten()
            {
                if *key != form_key(action) || form::why_not(request, action).is_some() {
                    desk.answer(key, answer);
                } else if let Err(GateError::Invalid(_)) =
                    form::record(gate, &id, agent, Shown::of(action), answer).await
                {
                    request.client.tasks.dismissed.lock().insert((id.clone(), action.voidings));
                }
            }
            Ok(Ok(json!({})))
        }
        _ => Ok(Ok(get(request, detail).await)),
    }
}

async fn get(request: &Request, detail: Detail) -> Value {
    let (gate, action) = (request.gate(), detail.action.clone());
    let mut questions = request.client.proxy.desks.of(&action.id).open_questions();
    let is_dismissed = request.client.tasks.dismissed.lock().contains(&(action.id.clone(), action.voidings));
    if action.status == Status::AwaitingApproval && !is_dismissed && form::why_not(request, &action).is_none()
    {
        questions.insert(
            form_key(&action),
            json!({ "method": form::METHOD, "params": form::question(gate, &action) }),
        );
    }
    let (status, payload) = match action.status {
        Status::Cancelled => ("cancelled", None),
        status if status.is_final() => match answers::about(gate, detail, None, false) {
            Ok(result) => {
                ("completed", Some(("result", shape::for_client(shape::Kind::ToolResult, result, true))))
            }
            Err(error) => ("failed", Some(("error", json!(error)))),
        },
        _ if questions.is_empty() || !request.profile.is_modern() => ("working", None),
        _ => ("input_required", Some(("inputRequests", questions.into()))),
    };
    let mut task = task(request, &action, status);
    if let Some((key, value)) = payload.filter(|_| request.profile.is_modern()) {
        task[key] = value;
        if action.status.has_run() && !action.collected {
            let _ = gate.mark_collected(&action.id).await;
        }
    }
    answers::with_facts(gate, &action, task)
}
