//! The form in the chat. Some clients accept or decline forms by themselves, so only an explicit
//! `decision` counts: anything else leaves the action waiting.

use std::collections::HashMap;
use std::time::Duration;

use indexmap::IndexSet;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::oneshot;
use tokio_util::task::AbortOnDropHandle;

use crate::action::{Action, ActionId, Agent, Digest, GrantTerms, Object, random_text};
use crate::formats::{json, text, time};
use crate::gate::{Choice, Decision, Form, Gate, GateError, Once, Shown, Viewer};
use crate::proxy::session::eras::ensure_capable;
use crate::proxy::session::{Request, call_digest};
use crate::spawn;
use crate::wire::meta;

const STATE_PREFIX: &str = "countersign-form.";
pub const METHOD: &str = "elicitation/create";
const PURPOSE: &str = "form";
const KEY: &str = "countersign_approval";

/// A longer link could take a third row, and push the end of the call off a screen.
const LONGEST_LINK: usize = 112;

/// The oldest dismissed forms are forgotten beyond this many.
const MOST_DISMISSED: usize = 10_000;

/// One client's forms.
#[derive(Default)]
pub struct Forms {
    /// Those that a legacy client has open. One stays open after its call is answered, since a human
    /// may take longer than a client waits.
    open: Mutex<HashMap<ActionId, AbortOnDropHandle<()>>>,
    /// Those of tasks that came back without a decision, and are not offered again.
    dismissed: Mutex<IndexSet<(ActionId, u32)>>,
}

impl Forms {
    pub fn is_open(&self, id: &ActionId) -> bool {
        self.open.lock().get(id).is_some_and(|form| !form.is_finished())
    }

    pub fn dismiss(&self, action: &Action) {
        let mut dismissed = self.dismissed.lock();
        dismissed.insert((action.id.clone(), action.voidings));
        if dismissed.len() > MOST_DISMISSED {
            dismissed.shift_remove_index(0);
        }
    }

    pub fn is_dismissed(&self, action: &Action) -> bool {
        self.dismissed.lock().contains(&(action.id.clone(), action.voidings))
    }

    pub fn withdraw_all(&self) {
        self.open.lock().clear();
    }
}

/// Whether a `tools/call` is a modern client's second round, which brings the answer to a form.
pub fn is_answer(params: &Object) -> bool {
    meta::text(params, "requestState").starts_with(STATE_PREFIX)
}

/// Why the form cannot be shown; `None` if it can.
pub fn reason_not_to_show(request: &Request, action: &Action) -> Option<String> {
    let gate = request.gate();
    let other_ways = || {
        let command = gate.settings().command("pending");
        format!(
            "The user can open the link, or read a one-time code by running this in a terminal of their own: {command}"
        )
    };
    if ensure_capable(&request.profile, METHOD, &Object::new()).is_err() {
        return Some(format!(
            "Not approved: that needs proof of a human, and this client shows no forms. {}",
            other_ways()
        ));
    }
    let human = match gate.people.by_form(&action.origin.agent) {
        Ok(human) => human,
        Err(error) => return Some(format!("{error} {}", other_ways())),
    };
    let reviewer = human.reviewer();
    let objection =
        || action.objection(reviewer).unwrap_or_else(|| format!("{} has already voted", reviewer.name));
    (!action.awaits(reviewer)).then(|| format!("Not approved: {}.", objection()))
}

/// A modern client's form cannot be withdrawn, and would keep the agent waiting after a decision on a phone.
pub fn is_shown_unasked(request: &Request, action: &Action) -> bool {
    reason_not_to_show(request, action).is_none()
        && !(request.profile.is_modern() && request.gate().outbox.is_asking(action))
}

/// The parameters of `elicitation/create`.
pub fn question(gate: &Gate, action: &Action, viewer: Viewer) -> Object {
    let form = Form::of(action, viewer);
    let link = gate
        .links
        .short_url(action)
        .filter(|link| viewer.screen.is_none() || link.len() <= LONGEST_LINK)
        .unwrap_or_else(|| format!("In a terminal: countersign show {}", action.id));
    let opening = format!("{}\n{}\n{link}", form.question, form.extent);
    // Most clients choose the first option on a bare Enter. `similar` is last, so that the key for `reject` stays.
    let (options, meaning): (&[_], _) = match form.whole {
        Some(_) => (
            if form.similar.is_some() {
                &["wait", "approve", "reject", "similar"]
            } else {
                &["wait", "approve", "reject"]
            },
            "approve runs it once. wait keeps it held, or goes on if decided elsewhere.",
        ),
        None => {
            (&["wait", "reject"], "Decide at the link, then choose wait to go on. reject stops the call.")
        }
    };

    let mut notes = Vec::new();
    if action.requirement.needs.iter().any(|need| need.approvers.quorum > 1) {
        notes.push(action.standing());
    }
    let (title, description) = match (viewer.screen.and_then(|screen| screen.hints.as_ref()), form.similar) {
        // So small a form has no row left in its message for the tool and its risk.
        (Some(_), Some(similar)) => (similar.title.unwrap_or_default(), similar.words),
        (Some(hints), None) => {
            notes.extend(action.badges());
            notes.push(if form.whole.is_some() { hints.to_decide } else { hints.to_go_on }.into());
            (text::one_line(&action.call.tool_id()), text::one_line(&notes.join(" · ")))
        }
        (None, similar) => {
            notes.extend(form.is_scrolled.then(|| opening.clone()));
            notes.push(meaning.into());
            notes.extend(similar.map(|similar| similar.words));
            ("Decision".into(), notes.join("\n"))
        }
    };
    let decision = json!({ "type": "string", "title": title, "description": description, "enum": options });
    let schema =
        json!({ "type": "object", "properties": { "decision": decision }, "required": ["decision"] });
    json::object(json!({ "message": format!("{opening}\n{}", form.details), "requestedSchema": schema }))
}

/// Records the decision in an answer, if it holds one.
pub async fn record(
    gate: &Gate,
    id: &ActionId,
    agent: &Agent,
    (shown, viewer): (Shown, Viewer),
    answer: &Value,
) -> Result<(), GateError> {
    let choice = match (answer["action"].as_str(), answer["content"]["decision"].as_str()) {
        (Some("accept"), Some("approve")) => Choice::approve(&gate.people.by_form(agent)?)?,
        (Some("accept"), Some("similar")) => {
            let by = gate.people.by_form(agent)?.approver()?;
            Choice::Approve { by, arguments: None, grant: Some(GrantTerms::SIMILAR_IN_THIS_RUN) }
        }
        (Some("accept"), Some("reject")) => Choice::reject(&gate.people.by_form(agent)?),
        _ => return Err(GateError::Invalid("The form came back without a decision.".into())),
    };
    gate.decisions.decide(id, Decision { viewer: Some(viewer), ..choice.of(shown) }).await.map(drop)
}

/// Shows the form to a legacy client. The receiver learns what came of it.
pub fn show(
    forms: &Forms,
    request: &Request,
    action: &Action,
    viewer: Viewer,
) -> oneshot::Receiver<Result<(), GateError>> {
    let (client, during, action) = (request.client.clone(), request.reply_to().id, action.clone());
    let (id, (sender, receiver)) = (action.id.clone(), oneshot::channel());
    let task = spawn::task(async move {
        let (gate, agent) = (&client.shared.gate, &action.origin.agent);
        let outdated = async {
            let mut changes = gate.changes();
            while gate
                .reports
                .own(&action.id, agent)
                .await
                .ok()
                .is_none_or(|now| now.action.still_waits_as(&action))
            {
                changes.next(|change| change.touches(&action.id)).await;
            }
        };
        let answer = tokio::select! {
            answer = client.ask_during(Some(during), METHOD.into(), question(gate, &action, viewer)) => {
                answer.unwrap_or_default()
            }
            () = outdated => return,
        };
        let _ = sender.send(record(gate, &action.id, agent, (Shown::of(&action), viewer), &answer).await);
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
    pub voidings: u32,
    agent: Digest,
    pub call: Digest,
    #[serde(default)]
    has_the_call: bool,
    nonce: String,
    expires_at: jiff::Timestamp,
}

/// The form as a modern client's `input_required`.
pub fn input_required(
    gate: &Gate,
    action: &Action,
    viewer: Viewer,
    call: Digest,
) -> Result<Value, GateError> {
    let agent = Digest::of_text(&action.origin.agent.key);
    let state = State {
        action: action.id.clone(),
        digest: action.digest.clone(),
        voidings: action.voidings,
        agent,
        call,
        has_the_call: viewer.has_the_call,
        nonce: random_text(16),
        expires_at: action.expires_at,
    };
    let state = format!("{STATE_PREFIX}{}", gate.keys()?.seal(PURPOSE, &state));
    Ok(json!({
        "resultType": "input_required",
        "inputRequests": { KEY: { "method": METHOD, "params": question(gate, action, viewer) } },
        "requestState": state,
    }))
}

impl State {
    /// Opens the state in a call's second round. It is good for this agent and this call, once.
    pub async fn redeem(gate: &Gate, agent: &Agent, params: &Object) -> Result<Option<Self>, GateError> {
        let token = meta::text(params, "requestState").trim_start_matches(STATE_PREFIX);
        let state = gate.keys()?.unseal::<Self>(PURPOSE, token).ok();
        let state = state.filter(|state| {
            state.agent == Digest::of_text(&agent.key)
                && state.call == call_digest(params)
                && gate.now() < state.expires_at
        });
        let Some(state) = state else { return Ok(None) };
        // Remembered a little longer than it is good, since the store has a clock of its own.
        let nonce =
            Once::new(&state.nonce, time::between(gate.now(), state.expires_at) + Duration::from_secs(3600));
        Ok(gate.agent_requests.redeem_form(agent, nonce).await?.then_some(state))
    }

    pub async fn record(&self, request: &Request, agent: &Agent, params: &Object) -> Result<(), GateError> {
        let answer = params.get("inputResponses").map_or(&Value::Null, |responses| &responses[KEY]);
        let shown = Shown { digest: Some(self.digest.clone()), voidings: Some(self.voidings) };
        let viewer = Viewer { screen: request.habits().screen.as_ref(), has_the_call: self.has_the_call };
        record(request.gate(), &self.action, agent, (shown, viewer), answer).await
    }
}
