//! The form in the chat. Some clients accept or decline forms by themselves, so only an explicit
//! `decision` counts: anything else leaves the action waiting.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::oneshot;
use tokio_util::task::AbortOnDropHandle;

use crate::action::{
    Action, ActionId, Agent, Digest, Human, Object, Proof, Status, json, random_text, text, time,
};
use crate::config::InChat;
use crate::gate::{Choice, Decision, Gate, GateError, Shown};
use crate::proxy::session::eras::ensure_capable;
use crate::proxy::session::{Request, call_digest};
use crate::wire::meta;

const STATE_PREFIX: &str = "countersign-form.";
pub const METHOD: &str = "elicitation/create";
const PURPOSE: &str = "form";
const KEY: &str = "countersign_approval";

/// A chat's dialog does not hold more.
const ARGUMENTS_LIMIT: usize = 3000;

/// One client's forms.
#[derive(Default)]
pub struct Forms {
    /// Those that a legacy client has open. One stays open after its call is answered, since a human
    /// may take longer than a client waits.
    open: Mutex<HashMap<ActionId, AbortOnDropHandle<()>>>,
    /// Those of tasks that came back without a decision, and are not offered again.
    pub dismissed: Mutex<HashSet<(ActionId, u32)>>,
}

impl Forms {
    pub fn is_open(&self, id: &ActionId) -> bool {
        self.open.lock().get(id).is_some_and(|form| !form.is_finished())
    }

    pub fn withdraw_all(&self) {
        self.open.lock().clear();
    }
}

/// Whether a `tools/call` is a modern client's second round, which brings the answer to a form.
pub fn is_answer(params: &Object) -> bool {
    meta::text(params, "requestState").starts_with(STATE_PREFIX)
}

/// The reviewer for whom an agent's chat speaks.
pub fn speaker(gate: &Gate, agent: &Agent, proof: Proof) -> Result<Human, GateError> {
    let nobody = || {
        GateError::Ineligible(
            "this agent acts for nobody (`on_behalf_of`), so its chat cannot approve".into(),
        )
    };
    gate.human(agent.requester.as_deref().ok_or_else(nobody)?, proof)
}

/// Why there is no point in showing the form, if there is none.
pub fn why_not(request: &Request, action: &Action) -> Option<String> {
    let gate = request.gate();
    if gate.config.runtime.approvals.in_chat != InChat::Confirm
        || ensure_capable(&request.profile, METHOD, &Object::new()).is_err()
    {
        let command = gate.config.sources.command("pending");
        return Some(format!(
            "Not approved: that needs proof of a human, and this client shows no forms. \
             The user can open the link, or read a one-time code by running this in a terminal of their own: \
             {command}"
        ));
    }
    match speaker(gate, &action.origin.agent, Proof::Elicitation) {
        Ok(human) if action.awaits(&human.reviewer) => None,
        Ok(human) => Some(format!(
            "Not approved: {}.",
            action
                .objection(&human.reviewer)
                .unwrap_or_else(|| format!("{} has already voted", human.reviewer.name))
        )),
        Err(error) => Some(error.to_string()),
    }
}

/// The parameters of `elicitation/create`.
pub fn question(gate: &Gate, action: &Action) -> Object {
    let arguments = action.argument_lines().join("\n");
    let shown = text::cut(&arguments, ARGUMENTS_LIMIT);
    let page = gate
        .review_url(action)
        .unwrap_or_else(|| gate.config.sources.command(&format!("show {}", action.id)));
    let mut lines = vec![
        text::one_line(&action.message),
        String::new(),
        format!("Tool: {}", text::one_line(&action.call.tool_id())),
        shown.to_string(),
    ];
    if shown.len() != arguments.len() {
        lines.push(format!("\nTHE ARGUMENTS ARE CUT SHORT HERE. Read all of them before you decide: {page}"));
    }
    lines.extend(action.edit_summary().map(|summary| format!("\n{summary}.")));
    if action.former_definition.is_some() {
        lines.push(format!("\nThis tool's definition has changed. See how: {page}"));
    }
    if action.requirement.needs.iter().any(|need| need.approvers.quorum > 1) {
        lines.push(format!("\n{}", action.standing()));
    }
    let decision = json!({
        "type": "string",
        "title": "Decision",
        "description": "approve runs this call once; reject stops it.",
        "enum": ["reject", "approve"],
    });
    let schema =
        json!({ "type": "object", "properties": { "decision": decision }, "required": ["decision"] });
    json::object(json!({ "message": lines.join("\n"), "requestedSchema": schema }))
}

/// Records the decision in an answer, if it holds one.
pub async fn record(
    gate: &Arc<Gate>,
    id: &ActionId,
    agent: &Agent,
    shown: Shown,
    answer: &Value,
) -> Result<(), GateError> {
    let choice = match (answer["action"].as_str(), answer["content"]["decision"].as_str()) {
        (Some("accept"), Some("approve")) => Choice::APPROVE,
        (Some("accept"), Some("reject")) => Choice::Reject,
        _ => return Err(GateError::Invalid("The form came back without a decision.".into())),
    };
    gate.decide(id, Decision { by: speaker(gate, agent, Proof::Elicitation)?, choice, reason: None, shown })
        .await
        .map(drop)
}

/// Shows the form to a legacy client. The receiver learns what came of it.
pub fn show(forms: &Forms, request: &Request, action: &Action) -> oneshot::Receiver<Result<(), GateError>> {
    let (client, during, action) = (request.client.clone(), request.reply_to().id, action.clone());
    let (id, (sender, receiver)) = (action.id.clone(), oneshot::channel());
    let task = tokio::spawn(async move {
        let (gate, agent) = (&client.shared.gate, &action.origin.agent);
        let outdated = async {
            let mut changes = gate.changes();
            let is_current =
                |now: &Action| now.status == Status::AwaitingApproval && now.voidings == action.voidings;
            while gate.own(&action.id, agent).await.ok().is_none_or(|now| is_current(&now.action)) {
                changes.next(|change| change.touches(&action.id)).await;
            }
        };
        let answer = tokio::select! {
            answer = client.ask_during(Some(during), METHOD.into(), question(gate, &action)) => {
                answer.unwrap_or_default()
            }
            () = outdated => return,
        };
        let _ = sender.send(record(gate, &action.id, agent, Shown::of(&action), &answer).await);
    });
    let mut open = forms.open.lock();
    open.retain(|_, form| !form.is_finished());
    open.insert(id, AbortOnDropHandle::new(task));
    receiver
}

/// What a modern client hands back with its answer. It is signed, so that any replica can take it.
#[derive(Serialize, Deserialize)]
pub struct State {
    pub action: ActionId,
    digest: Digest,
    voidings: u32,
    agent: Digest,
    call: Digest,
    nonce: String,
    expires_at: jiff::Timestamp,
}

/// The form as a modern client's `input_required`.
pub fn input_required(gate: &Gate, action: &Action, call: Digest) -> Result<Value, GateError> {
    let agent = Digest::of_text(&action.origin.agent.key);
    let state = State {
        action: action.id.clone(),
        digest: action.digest.clone(),
        voidings: action.voidings,
        agent,
        call,
        nonce: random_text(16),
        expires_at: action.expires_at,
    };
    let state = format!("{STATE_PREFIX}{}", gate.keys()?.seal(PURPOSE, &state));
    Ok(json!({
        "resultType": "input_required",
        "inputRequests": { KEY: { "method": METHOD, "params": question(gate, action) } },
        "requestState": state,
    }))
}

impl State {
    /// Opens the state in a call's second round. It is good for this agent and this call, once.
    pub async fn redeem(gate: &Arc<Gate>, agent: &Agent, params: &Object) -> Result<Option<Self>, GateError> {
        let token = meta::text(params, "requestState").trim_start_matches(STATE_PREFIX);
        let state = gate.keys()?.unseal::<Self>(PURPOSE, token).ok();
        let state = state
            .filter(|state| state.agent == Digest::of_text(&agent.key) && state.call == call_digest(params));
        let Some(state) = state else { return Ok(None) };
        // An escalation can outlast `expires_at`, so the nonce is kept well beyond it.
        let remember_for =
            time::between(gate.now(), state.expires_at) + std::time::Duration::from_secs(30 * 24 * 3600);
        Ok(gate.spend(&state.nonce, remember_for).await?.then_some(state))
    }

    pub async fn record(&self, gate: &Arc<Gate>, agent: &Agent, params: &Object) -> Result<(), GateError> {
        let answer = params.get("inputResponses").map_or(&Value::Null, |responses| &responses[KEY]);
        record(
            gate,
            &self.action,
            agent,
            Shown { digest: Some(self.digest.clone()), voidings: Some(self.voidings) },
            answer,
        )
        .await
    }
}
