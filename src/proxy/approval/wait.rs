//! A request stays open beside its action for a while, and is then answered with where that stands.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until};

use super::chat::Chat;
use super::chat_form;
use super::replies::{self, Occasion};
use super::waiters::Waiting;
use crate::action::{Action, ActionId, Digest, Obstacle, Status};
use crate::formats::{json, time};
use crate::gate::{Detail, GateError};
use crate::proxy::session::Request;
use crate::upstream::Caller;
use crate::wire::Reply;

/// Most clients give up after a minute, and progress does not reliably extend that.
pub const LONGEST_WAIT: Duration = Duration::from_secs(45);

const PROGRESS_EVERY: Duration = Duration::from_secs(5);

/// The store's clock may be behind this machine's, which must not make a wait spin.
const SHORTEST_SLEEP: Duration = Duration::from_millis(100);

/// A call whose server has changed is not waited for. But that may have been noted before this client
/// came, and the executor gets this long to find otherwise.
const SERVER_CHANGED_GRACE: Duration = Duration::from_secs(3);

pub struct Wait<'a> {
    chat: &'a Chat,
    request: &'a Arc<Request>,
    id: ActionId,
    start: Instant,
    /// Both limits count from `start`.
    for_decision: Duration,
    for_result: Duration,
    /// An open form. Once it closes, the request goes on waiting only if a channel is asking.
    form: Option<oneshot::Receiver<Result<(), GateError>>>,
    /// The call that the last form was for, and the action's `voidings` then.
    last_form: Option<(Digest, u32)>,
    occasion: Occasion,
    waiting: Option<Waiting>,
    /// Where the action stands, if that need not be read first.
    known: Option<Detail>,
    progress_sent: u32,
}

/// What follows once the humans have been asked.
pub enum Asked<'a> {
    /// The request is answered now, and the client comes back with another.
    Answer(Reply),
    Wait(Box<Wait<'a>>),
}

/// Shows the form, in the way of the client's era. `call` binds a modern client's second round.
pub fn show_form<'a>(chat: &'a Chat, request: &'a Arc<Request>, action: &Action, call: Digest) -> Asked<'a> {
    let (gate, viewer) = (request.gate(), chat.viewer(request, &action.id));
    if request.profile.is_modern() {
        return Asked::Answer(Ok(match chat_form::input_required(gate, action, viewer, call) {
            Ok(form) => replies::with_facts(gate, action, form),
            Err(error) => replies::refused(&error),
        }));
    }
    let form = Some(chat_form::show(&chat.forms, request, action, viewer));
    Asked::Wait(Box::new(
        Wait { form, ..Wait::holding(chat, request, &action.id, true) }.after_form(call, action.voidings),
    ))
}

fn hold_time(request: &Request, is_asking: bool) -> Duration {
    if is_asking { request.gate().settings().hold } else { Duration::ZERO }
}

impl<'a> Wait<'a> {
    pub fn at_most(chat: &'a Chat, request: &'a Arc<Request>, id: &ActionId, limit: Duration) -> Self {
        Self {
            chat,
            request,
            id: id.clone(),
            start: Instant::now(),
            for_decision: limit,
            for_result: limit,
            form: None,
            last_form: None,
            occasion: Occasion::default(),
            waiting: None,
            known: None,
            progress_sent: 0,
        }
    }

    pub fn while_running(chat: &'a Chat, request: &'a Arc<Request>, id: &ActionId) -> Self {
        Self { for_decision: Duration::ZERO, ..Self::at_most(chat, request, id, LONGEST_WAIT) }
    }

    /// A call waits for its decision only while a human is being asked.
    pub fn holding(chat: &'a Chat, request: &'a Arc<Request>, id: &ActionId, is_asking: bool) -> Self {
        let for_result = hold_time(request, true).max(LONGEST_WAIT);
        Self { for_decision: hold_time(request, is_asking), ..Self::at_most(chat, request, id, for_result) }
    }

    /// For a call that was claimed as it was stored, and that its request has been waiting for since.
    pub fn under_way(chat: &'a Chat, request: &'a Arc<Request>, action: Action, waiting: Waiting) -> Self {
        let wait = Self::holding(chat, request, &action.id, false);
        Self { waiting: Some(waiting), known: Some(Detail::of(action)), ..wait }
    }

    /// Whoever approves in a form is shown it again, if the second look sends the action back.
    pub fn after_form(self, call: Digest, voidings: u32) -> Self {
        Self { last_form: Some((call, voidings)), ..self }
    }

    /// The call to show the form for once more.
    fn form_due(&self, action: &Action) -> Option<Digest> {
        let (call, voidings) = self.last_form.as_ref()?;
        let is_asked_again = action.former_preview.is_some() && action.voidings > *voidings;
        (is_asked_again && chat_form::is_shown_unasked(self.request, action)).then(|| call.clone())
    }

    /// Marks a result as one that an earlier call produced.
    pub fn repeating(self, is_repeat: bool) -> Self {
        Self { occasion: Occasion { is_repeat, ..self.occasion }, ..self }
    }

    pub fn of_own_tool(self, is_own_tool: bool) -> Self {
        Self { occasion: Occasion { is_own_tool, ..self.occasion }, ..self }
    }

    /// Opens the answer with why an attempt to decide failed, if it did.
    pub fn after<T>(self, attempt: Result<T, GateError>) -> Result<Self, GateError> {
        match attempt {
            Err(error @ (GateError::UnknownAction(_) | GateError::Store(_) | GateError::Config(_))) => {
                Err(error)
            }
            Err(error) => {
                Ok(Self { occasion: Occasion { preface: Some(error.to_string()), ..self.occasion }, ..self })
            }
            Ok(_) => Ok(self),
        }
    }

    /// The action, once it is decided or the time for that is over.
    pub async fn for_decision(&mut self) -> Option<Action> {
        let detail = self.until(|action| action.status != Status::AwaitingApproval).await.ok()?;
        let action = detail.action.clone();
        self.known = action.status.is_final().then_some(detail);
        Some(action)
    }

    /// Waits for the action's end, and answers with its result, or else with where it stands.
    pub async fn reply(mut self) -> Reply {
        let (gate, id) = (self.request.gate(), self.id.clone());
        let waited = self.until(|action| action.status.is_final()).await;
        self.waiting = None;
        let detail = match waited {
            Ok(detail) => detail,
            Err(error @ GateError::UnknownAction(_)) => return Ok(replies::refused(&error)),
            Err(error) => {
                return Ok(replies::notice(format!(
                    "The status of action {id} cannot be read now: {error}. Call await_action later. \
                     Do not send the call again."
                )));
            }
        };
        if let Some(call) = self.form_due(&detail.action) {
            return match show_form(self.chat, self.request, &detail.action, call) {
                Asked::Answer(reply) => reply,
                Asked::Wait(wait) => {
                    Box::pin(
                        Wait {
                            start: self.start,
                            progress_sent: self.progress_sent,
                            ..wait.of_own_tool(self.occasion.is_own_tool)
                        }
                        .reply(),
                    )
                    .await
                }
            };
        }
        if detail.action.status.has_run() && !detail.action.collected && self.request.is_open() {
            gate.releases.mark_collected(&id);
        }
        replies::about(self.request, detail, self.occasion)
    }

    async fn look(&mut self) -> Result<Detail, GateError> {
        let promised = match &self.waiting {
            Some(waiting) => waiting.promised_outcome().await,
            None => None,
        };
        match promised.or(self.known.take()) {
            Some(detail) => Ok(detail),
            None => self.request.gate().reports.own(&self.id, self.request.client.agent().await).await,
        }
    }

    async fn until(&mut self, is_reached: fn(&Action) -> bool) -> Result<Detail, GateError> {
        let (request, id) = (self.request, self.id.clone());
        let (gate, shared) = (request.gate(), &request.client.shared);
        let mut changes = gate.changes();
        loop {
            let detail = self.look().await?;
            let (action, gone) = (&detail.action, request.reply_to().gone);
            // Joined only after the look-up, which has shown that the action is this agent's.
            let waiting = self.waiting.get_or_insert_with(|| self.chat.executor.waiters.add(&id, request));
            let last_question = waiting.last_question();
            let deadline = match action.status {
                Status::AwaitingApproval => self.start + self.for_decision,
                _ if action.obstacle == Some(Obstacle::ServerChanged) => {
                    self.start + self.for_result.min(SERVER_CHANGED_GRACE)
                }
                _ => last_question.map_or(self.start, |asked| asked.max(self.start)) + self.for_result,
            };
            // The client would cancel the request, and with it the action.
            let deadline =
                request.longest_wait().map_or(deadline, |longest| deadline.min(self.start + longest));
            let is_cut_off =
                gone.is_cancelled() || (action.status.is_unsent() && shared.closing.is_cancelled());
            if is_reached(action)
                || self.form_due(action).is_some()
                || is_cut_off
                || Instant::now() >= deadline
            {
                return Ok(detail);
            }
            let next_progress = self.start + PROGRESS_EVERY * self.progress_sent;
            let form_closed = async {
                if let Some(form) = &mut self.form { form.await.ok() } else { std::future::pending().await }
            };
            let until_expiry = time::between(gate.now(), action.expires_at).max(SHORTEST_SLEEP);
            tokio::select! {
                () = changes.next(|change| change.touches(&id)) => {}
                () = sleep_until(deadline) => {}
                () = tokio::time::sleep(until_expiry), if action.status.is_unsent() => {}
                () = gone.cancelled() => {}
                () = shared.closing.cancelled(), if action.status.is_unsent() => {}
                closed = form_closed => self.form_closed(action, closed.and_then(Result::err)),
                () = sleep_until(next_progress), if action.status == Status::AwaitingApproval => {
                    self.send_progress(action);
                }
            }
        }
    }

    fn form_closed(&mut self, action: &Action, failure: Option<GateError>) {
        let is_asking = self.request.gate().outbox.is_asking(action);
        self.form = None;
        self.for_decision = hold_time(self.request, is_asking);
        self.occasion.preface = if is_asking { None } else { failure.map(|error| error.to_string()) };
    }

    fn send_progress(&mut self, action: &Action) {
        let link =
            self.request.gate().links.short_agent_url(action).map_or(String::new(), |url| format!(": {url}"));
        // Progress must rise. The steps are tiny, so that the upstream's own can follow them.
        let progress = json!({
            "progress": f64::from(self.progress_sent) / 1e4,
            "message": format!("Waiting for approval of {}{link}", action.id),
        });
        self.request.notify("notifications/progress", json::object(progress));
        self.progress_sent += 1;
    }
}
