//! The life of a tool call, from its arrival to its answer.

use std::ops::ControlFlow;
use std::sync::Arc;

use futures::future::BoxFuture;
use serde_json::{Value, json};

use super::chat::Chat;
use super::executor::Ready;
use super::preview_calls::PreviewSender;
use super::replies::Occasion;
use super::wait::{self, Asked, Wait};
use super::waiters::Waiting;
use super::{chat_form, replies, tasks, tools};
use crate::action::{Action, ActionId, Call, Digest, Object, Release, Site, Status, json};
use crate::gate::{Cleared, Detail, GateError, Instance, Proposal, Sender, Submitted, Tool, UnstoredCall};
use crate::proxy::relay::calls;
use crate::proxy::session::{Request, call_digest, invalid_state};
use crate::upstream::{Connection, Handle};
use crate::wire::{Body, Reply, meta};

/// A call to one of the upstreams' tools. `context` is the request's other parameters.
pub async fn call(
    chat: &Chat,
    request: &Arc<Request>,
    name: &str,
    arguments: Object,
    context: Object,
) -> Reply<Body> {
    let (upstream, tool) = calls::find_tool(&chat.relay, name).await?;
    if upstream.follows_roots() {
        Box::pin(request.renew_roots()).await?;
    }
    let server = &upstream.server;
    let call = Call {
        folders: server.folders(|name| tool.has_sibling(name)),
        ..Call::mcp(&server.alias, tool.name(), arguments)
    };
    let proposal = Proposal { call, context, tool: tool.clone() };

    // Judge. A call that plainly passes touches no disk.
    let proposal = match request.gate().calls.pass(proposal, &request.client.run).await {
        Ok(cleared) => return relay(chat, request, upstream, &tool, cleared).await,
        Err(proposal) => proposal,
    };

    // Store, with its preview, before anyone is asked. A retry joins its action, and the channels' messages are queued.
    Box::pin(request.learn_roots()).await?;
    let held = match Box::pin(store(chat, request, upstream, name, *proposal)).await {
        Ok(Stored::Held(held)) => held,
        // Grants approved it, and the same commit claimed it. It is being sent.
        Ok(Stored::UnderWay(action, waiting)) => {
            return Box::pin(Wait::under_way(chat, request, *action, waiting).reply()).await.map(Body::Json);
        }
        Ok(Stored::Passed(cleared)) => return relay(chat, request, upstream, &tool, cleared).await,
        Err(GateError::NotFound(_)) => return Err(calls::unknown_tool(&chat.relay, name)),
        Err(error) => return Ok(replies::refused(&error).into()),
    };

    // Ask in the chat, if the client has a way to.
    let mut wait = match ask(chat, request, &held) {
        Asked::Wait(wait) => wait,
        Asked::Answer(reply) => return held.cancellation.disarm(reply).map(Body::Json),
    };

    // Wait for the decision.
    let decided = Box::pin(wait.for_decision()).await;

    // Claim, send and record. The executor does the same for an approval that comes after this request.
    if let Some(action) = decided.filter(|action| held.is_new && action.status == Status::Approved) {
        chat.executor.start(Release::of(&action));
    }
    let reply = Box::pin(wait.reply()).await;
    held.cancellation.disarm(reply).map(Body::Json)
}

async fn relay(
    chat: &Chat,
    request: &Arc<Request>,
    upstream: &Arc<Handle>,
    tool: &Tool,
    cleared: Cleared,
) -> Reply<Body> {
    let answer = calls::send(&chat.relay, request, upstream, tool, cleared).await;
    answer.unwrap_or_else(|failure| Ok(replies::unanswered(&upstream.server.alias, &failure).into()))
}

enum Stored {
    /// It passes after all, which only the store could tell.
    Passed(Cleared),
    UnderWay(Box<Action>, Waiting),
    Held(Held),
}

struct Held {
    action: Box<Action>,
    /// False for a retry.
    is_new: bool,
    manner: Manner,
    cancellation: CancelWithRequest,
}

/// How the client has made its call.
#[derive(Clone)]
struct Manner {
    wants_task: bool,
    /// Of the call as a modern client made it, which its second round must repeat.
    call: Option<Digest>,
}

/// `name` is the tool's name as the client called it.
async fn store(
    chat: &Chat,
    request: &Arc<Request>,
    upstream: &Arc<Handle>,
    name: &str,
    mut proposal: Proposal,
) -> Result<Stored, GateError> {
    let call = request
        .profile
        .is_modern()
        .then(|| call_digest(&json::object(json!({ "name": name, "arguments": proposal.call.arguments }))));
    let manner = Manner { wants_task: tasks::is_wanted(chat, request, &proposal.context), call };
    if let Some(fields) = proposal.context.get_mut("_meta").and_then(Value::as_object_mut) {
        fields.retain(|key, _| !meta::CONNECTION_KEYS.contains(&key.as_str()));
    }
    let client = &request.client;
    let agent = client.agent().await;
    let connection = connection_now(request, upstream).await;
    let site = client.site(upstream).await;
    let mut ready = match &connection {
        Some(connection) if !manner.wants_task => {
            Ready::of(&chat.relay, upstream, connection, &proposal.tool)
        }
        _ => None,
    };
    let sender = Sender {
        agent: agent.clone(),
        run: client.run.clone(),
        site,
        former_site: agent.former_key.as_ref().map(|_| Site::new(&upstream.server.definition, &[])),
        server: Some(upstream.server.definition_in_any_folder.clone()),
        instance: Some(
            connection
                .as_ref()
                .map_or_else(Instance::already_ended, |connection| connection.instance.clone()),
        ),
        reason: None,
        is_ready: ready.is_some(),
    };
    let gate = client.shared.gate.clone();
    let mut submitting: BoxFuture<'static, _> =
        Box::pin(async move { gate.calls.submit(proposal, sender).await });
    loop {
        let unstored = match commit(chat, request, submitting, ready.take(), manner.clone()).await? {
            ControlFlow::Break(stored) => return Ok(stored),
            ControlFlow::Continue(unstored) => unstored,
        };
        let gate = client.shared.gate.clone();
        let server = PreviewSender::new(upstream, connection.as_deref(), Some(&chat.relay));
        let fresh = gate.previews.first_look(&unstored.draft, &server).await;
        submitting = Box::pin(async move { gate.calls.submit_with_preview(*unstored, fresh).await });
    }
}

/// The connection that a call is held on. A server that is restarting is waited for only where that matters.
async fn connection_now(request: &Request, upstream: &Handle) -> Option<Arc<Connection>> {
    let (gate, server) = (request.gate(), &upstream.server);
    if !gate.rules().looks_at_state_of(&server.alias) {
        return upstream.current();
    }
    let patience = gate.settings().limits.preview_time.0;
    tokio::time::timeout(patience, upstream.connection(patience)).await.ok()?.ok()
}

/// In a task of its own, so that a cancellation in the middle of the commit still finds the action. A call that needs
/// its preview first comes back unstored.
async fn commit(
    chat: &Chat,
    request: &Arc<Request>,
    submitting: BoxFuture<'static, Result<Submitted, GateError>>,
    ready: Option<Ready>,
    manner: Manner,
) -> Result<ControlFlow<Stored, Box<UnstoredCall>>, GateError> {
    let (request, relay, executor) = (request.clone(), chat.relay.clone(), chat.executor.clone());
    let committed = tokio::spawn(async move {
        let stored = match submitting.await? {
            Submitted::NeedsPreview(unstored) => return Ok(ControlFlow::Continue(unstored)),
            Submitted::Passed(cleared) => Stored::Passed(cleared),
            Submitted::Claimed(action, cleared) => {
                let ready = ready.ok_or_else(|| GateError::Invalid("Its server is not ready.".into()))?;
                let waiting = executor.waiters.add(&action.id, &request);
                executor.start_claimed(Release::of(&action), cleared, ready);
                Stored::UnderWay(action, waiting)
            }
            Submitted::Parked(action) => {
                executor.waiters.note_origin(&action, &relay);
                let cancellation = CancelWithRequest(Some((request, action.id.clone())));
                Stored::Held(Held { action, is_new: true, manner, cancellation })
            }
            Submitted::Joined(action) => {
                Stored::Held(Held { action, is_new: false, manner, cancellation: CancelWithRequest(None) })
            }
        };
        Ok(ControlFlow::Break(stored))
    });
    committed.await.map_err(|error| GateError::Invalid(error.to_string()))?
}

fn ask<'a>(chat: &'a Chat, request: &'a Arc<Request>, held: &Held) -> Asked<'a> {
    let (gate, action) = (request.gate(), &*held.action);
    if held.manner.wants_task && (!action.status.is_final() || !request.profile.is_modern()) {
        return Asked::Answer(Ok(tasks::created(request, action)));
    }
    let is_first_asking = held.is_new && action.status == Status::AwaitingApproval;
    if is_first_asking && chat_form::is_shown_unasked(request, action) {
        return wait::show_form(
            chat,
            request,
            action,
            held.manner.call.clone().unwrap_or_else(|| action.digest.clone()),
        );
    }
    let is_asking = gate.outbox.is_asking(action) || chat.forms.is_open(&action.id);
    if (is_first_asking && !is_asking) || (held.is_new && action.is_denied()) {
        return Asked::Answer(replies::about(request, Detail::of(action.clone()), Occasion::default()));
    }
    Asked::Wait(Box::new(
        Wait::holding(chat, request, &action.id, is_asking).repeating(action.status.is_final()),
    ))
}

/// A modern client's second round: it brings the answer to the form, and goes on waiting.
pub async fn resume_after_form(chat: &Chat, request: &Arc<Request>, params: Object) -> Reply {
    request.learn_roots().await?;
    let (gate, agent) = (request.gate(), request.client.agent().await);
    let recorded = async {
        let Some(state) = chat_form::State::redeem(gate, agent, &params).await? else { return Ok(None) };
        let recorded = state.record(request, agent, &params).await;
        let action = gate.reports.own(&state.action, agent).await?.action;
        // Closing the form is how the user goes on after deciding elsewhere.
        let recorded = match recorded {
            Err(GateError::Invalid(_)) if action.status != Status::AwaitingApproval => Ok(()),
            recorded => recorded,
        };
        let wait = Wait::holding(chat, request, &action.id, gate.outbox.is_asking(&action))
            .after(recorded)?
            .after_form(state.call, state.voidings);
        Ok::<_, GateError>(Some((wait, action.id)))
    };
    let (wait, id) = match recorded.await {
        Ok(recorded) => recorded.ok_or_else(invalid_state)?,
        Err(error) => return Ok(replies::refused(&error)),
    };
    let is_the_call = !tools::is_own(chat, meta::text(&params, "name"));
    let cancellation = CancelWithRequest(is_the_call.then(|| (request.clone(), id)));
    let reply = wait.of_own_tool(!is_the_call).reply().await;
    cancellation.disarm(reply)
}

/// Cancels an action if the request that made it is cancelled. A client that leaves cancels nothing.
struct CancelWithRequest(Option<(Arc<Request>, ActionId)>);

impl CancelWithRequest {
    fn disarm(mut self, reply: Reply) -> Reply {
        self.0 = None;
        reply
    }
}

impl Drop for CancelWithRequest {
    fn drop(&mut self) {
        let Some((request, id)) = self.0.take() else { return };
        let shared = request.client.shared.clone();
        if !request.reply_to().gone.is_cancelled()
            && !shared.closing.is_cancelled()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            // It fails only if the action is past cancelling.
            runtime
                .spawn(shared.busy.track_future(async move { request.gate().decisions.abandon(&id).await }));
        }
    }
}
