//! A call that does not simply pass: it is stored first, and may then stay open while a human decides.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until};

use crate::action::{Action, ActionId, Digest, Object, Status, json, time};
use crate::gate::{Cleared, GateError, Proposal, Submitted};
use crate::proxy::approval::chat_form as form;
use crate::proxy::approval::replies as answers;
use crate::proxy::approval::tasks;
use crate::proxy::approval::tools as own_tools;
use crate::proxy::session::request::Request;
use crate::proxy::session::rounds;
use crate::upstream::{Caller, Handle};
use crate::wire::{Reply, meta};

/// Most clients give up after a minute, and progress does not reliably extend that.
pub const LONGEST_WAIT: Duration = Duration::from_secs(45);

const PROGRESS_EVERY: Duration = Duration::from_secs(5);

/// The store's clock may be behind this machine's, which must not make a wait spin.
const SHORTEST_SLEEP: Duration = Duration::from_millis(100);

pub enum Submission {
    Passed(Cleared),
    Answered(Reply),
}

/// How long a request stays with an action.
pub struct Wait {
    for_decision: Duration,
    /// Once it is approved; counted from the same start.
    for_result: Duration,
    /// An open form. When it closes, only a channel keeps the request waiting.
    form: Option<oneshot::Receiver<Result<(), GateError>>>,
    preface: Option<String>,
    is_repeat: bool,
}

impl Wait {
    pub fn at_most(limit: Duration) -> Self {
        Self { for_decision: limit, for_result: limit, form: None, preface: None, is_repeat: false }
    }

    pub fn while_running() -> Self {
        Self { for_decision: Duration::ZERO, ..Self::at_most(LONGEST_WAIT) }
    }

    /// A call stays open only while a human is being asked.
    fn holding(request: &Request, is_asking: bool) -> Self {
        let hold = request.gate().config.runtime.approvals.hold.0;
        Self {
            for_decision: if is_asking { hold } else { Duration::ZERO },
            ..Self::at_most(hold.max(LONGEST_WAIT))
        }
    }

    /// Opens the answer with why an attempt to decide failed, if it did.
    pub fn after<T>(self, attempt: Result<T, GateError>) -> Result<Self, GateError> {
        match attempt {
            Err(error @ (GateError::UnknownAction(_) | GateError::Store(_) | GateError::Config(_))) => {
                Err(error)
            }
            Err(error) => Ok(Self { preface: Some(error.to_string()), ..self }),
            Ok(_) => Ok(self),
        }
    }
}

/// Cancels an action if the request that made it is cancelled. A client that leaves cancels nothing.
struct Ownership(Option<(Arc<Request>, ActionId)>);

impl Ownership {
    fn release<T>(mut self, answer: T) -> T {
        self.0 = None;
        answer
    }
}

impl Drop for Ownership {
    fn drop(&mut self) {
        let cancelled = self.0.take().filter(|(request, _)| {
            !request.line().session.gone.is_cancelled() && !request.client.proxy.closing.is_cancelled()
        });
        if let (Some((request, id)), Ok(runtime)) = (cancelled, tokio::runtime::Handle::try_current()) {
            // It fails only if the action is past cancelling.
            runtime.spawn(
                request
                    .client
                    .proxy
                    .busy
                    .clone()
                    .track_future(async move { request.gate().abandon(&id).await }),
            );
        }
    }
}

/// `name` is the tool's name as the client called it.
pub async fn submit(
    request: &Arc<Request>,
    upstream: &Handle,
    name: &str,
    mut proposal: Proposal,
) -> Result<Submission, GateError> {
    let (client, gate) = (&request.client, request.gate());
    let call =
        || rounds::call_digest(&json::object(json!({ "name": name, "arguments": proposal.call.arguments })));
    let call = request.profile.is_modern().then(call);
    let as_task = tasks::is_wanted(request, &proposal.context);
    if let Some(fields) = proposal.context.get_mut("_meta").and_then(|meta| meta.as_object_mut()) {
        fields.retain(|key, _| !meta::CONNECTION_KEYS.contains(&key.as_str()));
    }
    let (agent, site, owner) = (client.agent().await.clone(), client.site(upstream).await, request.clone());
    // A task of its own, so that a cancellation in the middle of the commit still finds the action.
    let stored = tokio::spawn(async move {
        let submitted = owner.gate().submit(proposal, agent, owner.client.run.clone(), site).await?;
        let made = if let Submitted::Parked(action) = &submitted { Some(action.id.clone()) } else { None };
        made.as_ref().inspect(|id| owner.client.proxy.desks.note_origin(id, &owner.client));
        Ok::<_, GateError>((submitted, Ownership(made.map(|id| (owner, id)))))
    });
    let (submitted, ownership) = stored.await.map_err(|error| GateError::Invalid(error.to_string()))??;
    let (action, is_new) = match submitted {
        Submitted::Passed(cleared) => return Ok(Submission::Passed(cleared)),
        Submitted::Parked(action) => (action, true),
        Submitted::Joined(action) => (action, false),
    };
    let is_waiting = action.status == Status::AwaitingApproval;
    let reply = if as_task && (!action.status.is_final() || !request.profile.is_modern()) {
        Ok(tasks::created(request, &action))
    } else if is_new && is_waiting && form::why_not(request, &action).is_none() {
        ask_and_attend(request, &action, call.unwrap_or_else(|| action.digest.clone())).await
    } else if is_new && is_waiting && !gate.is_announced(&action) {
        let detail = crate::gate::Detail { action: *action, outcome: None, events: Vec::new() };
        answers::about(gate, detail, None, false)
    } else {
        let is_asking = gate.is_announced(&action) || client.forms.is_open(&action.id);
        attend(
            request,
            &action.id,
            Wait { is_repeat: action.status.is_final(), ..Wait::holding(request, is_asking) },
        )
        .await
    };
    Ok(Submission::Answered(ownership.release(reply)))
}

/// Shows the form, in the way of the client's era. `call` binds a modern client's second round.
pub async fn ask_and_attend(request: &Arc<Request>, action: &Action, call: Digest) -> Reply {
    let gate = request.gate();
    if request.profile.is_modern() {
        let form = form::input_required(gate, action, call);
        return Ok(form
            .map_or_else(|error| answers::refused(&error), |form| answers::with_facts(gate, action, form)));
    }
    attend(
        request,
        &action.id,
        Wait { form: Some(form::show(request, action)), ..Wait::holding(request, true) },
    )
    .await
}

/// A modern client's second round, with its answer to the form.
pub async fn after_form(request: &Arc<Request>, params: Object) -> Reply {
    let (gate, agent) = (request.gate(), request.client.agent().await);
    let recorded = async {
        let Some(state) = form::State::redeem(gate, agent, &params).await? else { return Ok(None) };
        let recorded = state.record(gate, agent, &params).await;
        let action = gate.own(&state.action, agent).await?.action;
        Ok::<_, GateError>(Some((
            Wait::holding(request, gate.is_announced(&action)).after(recorded)?,
            state.action,
        )))
    };
    let (wait, id) = match recorded.await {
        Ok(recorded) => recorded.ok_or_else(rounds::invalid_state)?,
        Err(error) => return Ok(answers::refused(&error)),
    };
    let is_the_call = !own_tools::NAMES.contains(&meta::text(&params, "name"));
    let ownership = Ownership(is_the_call.then(|| (request.clone(), id.clone())));
    let reply = attend(request, &id, wait).await;
    ownership.release(reply)
}

/// Stays with an action until it ends or the wait is over, and answers with its result or standing.
pub async fn attend(request: &Arc<Request>, id: &ActionId, mut wait: Wait) -> Reply {
    let (gate, proxy, agent) = (request.gate(), &request.client.proxy, request.client.agent().await);
    let (start, mut changes, mut ticks) = (Instant::now(), gate.changes(), 0_u32);
    let mut seat = None;
    loop {
        let detail = match gate.own(id, agent).await {
            Ok(detail) => detail,
            Err(error @ GateError::UnknownAction(_)) => return Ok(answers::refused(&error)),
            Err(error) => {
                return Ok(answers::notice(format!(
                    "The status of action {id} cannot be read now: {error}. Call await_action later. \
                     Do not send the call again."
                )));
            }
        };
        let (action, gone) = (&detail.action, request.line().session.gone);
        // Only now is it known that the action is this agent's.
        let seat = seat.get_or_insert_with(|| proxy.desks.attend(id, request));
        let deadline = match action.status {
            Status::AwaitingApproval => start + wait.for_decision,
            _ => seat.last_question().map_or(start, |asked| asked.max(start)) + wait.for_result,
        };
        let is_dismissed = gone.is_cancelled() || (action.status.is_unsent() && proxy.closing.is_cancelled());
        if action.status.is_final() || is_dismissed || Instant::now() >= deadline {
            if action.status.has_run() && !action.collected && request.is_open() {
                let _ = gate
                    .mark_collected(id)
                    .await
                    .inspect_err(|error| tracing::warn!("{id} could not be marked as collected: {error}"));
            }
            return answers::about(gate, detail, wait.preface, wait.is_repeat);
        }
        let next_tick = start + PROGRESS_EVERY * ticks;
        let form_closed = async {
            if let Some(form) = &mut wait.form { form.await.ok() } else { std::future::pending().await }
        };
        let until_expiry = time::between(gate.now(), action.expires_at).max(SHORTEST_SLEEP);
        tokio::select! {
            () = changes.next(|change| change.touches(id)) => {}
            () = sleep_until(deadline) => {}
            () = tokio::time::sleep(until_expiry), if action.status.is_unsent() => {}
            () = gone.cancelled() => {}
            () = proxy.closing.cancelled(), if action.status.is_unsent() => {}
            closed = form_closed => {
                wait.form = None;
                let failure = closed.and_then(Result::err).map(|error| error.to_string());
                wait.preface = failure.filter(|_| !gate.is_announced(action));
                wait.for_decision = Wait::holding(request, gate.is_announced(action)).for_decision;
            }
            () = sleep_until(next_tick), if action.status == Status::AwaitingApproval => {
                // Tiny steps, so that the upstream's own progress goes on from here.
                let link = gate.agent_url(action).map_or(String::new(), |url| format!(": {url}"));
                let progress = json!({
                    "progress": f64::from(ticks) / 1e4,
                    "message": format!("Waiting for approval of {id}{link}"),
                });
                request.notify("notifications/progress", json::object(progress));
                ticks += 1;
            }
        }
    }
}
