//! The life of a tool call, from its arrival to its answer.

use std::sync::Arc;

use super::chat::Chat;
use super::replies::Occasion;
use super::storing::{CancelWithRequest, Held, Stored, store};
use super::wait::{self, Asked, Wait};
use super::{chat_form, replies, tasks, tools};
use crate::action::{Call, Object, Release, Status};
use crate::gate::{Cleared, Detail, GateError, Proposal, Tool};
use crate::proxy::relay::calls;
use crate::proxy::session::{Request, invalid_state};
use crate::upstream::Handle;
use crate::wire::{Body, Reply, meta};

/// A call to one of the upstreams' tools. `context` is the request's other parameters.
///
/// The steps that a passing call skips are boxed, so that its future stays small and quick to move.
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
            held.manner.call_digest.clone().unwrap_or_else(|| action.digest.clone()),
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
