//! Stores a call that did not plainly pass, with its preview if a human will be asked.

use std::sync::Arc;

use futures::future::BoxFuture;
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use super::chat::Chat;
use super::executor::Ready;
use super::preview_calls::PreviewSender;
use super::tasks;
use super::waiters::Waiting;
use crate::action::{Action, ActionId, Digest, Release, Site};
use crate::formats::json;
use crate::gate::{Cleared, GateError, Instance, Proposal, Readiness, Sender, Submitted, UnstoredCall};
use crate::proxy::session::{Request, call_digest};
use crate::upstream::{Connection, Handle};
use crate::wire::{Reply, meta};

pub enum Stored {
    /// It passes after all, which only the store could tell.
    Passed(Cleared),
    UnderWay(Box<Action>, Waiting),
    Held(Held),
}

pub struct Held {
    pub action: Box<Action>,
    /// False for a retry.
    pub is_new: bool,
    pub manner: Manner,
    pub cancellation: CancelWithRequest,
}

enum Attempt {
    Stored(Stored),
    NeedsPreview(Box<UnstoredCall>),
}

/// How the client has made its call.
#[derive(Clone)]
pub struct Manner {
    pub wants_task: bool,
    /// Of the call as a modern client made it, which its second round must repeat.
    pub call_digest: Option<Digest>,
}

/// `name` is the tool's name as the client called it.
pub async fn store(
    chat: &Chat,
    request: &Arc<Request>,
    upstream: &Arc<Handle>,
    name: &str,
    mut proposal: Proposal,
) -> Result<Stored, GateError> {
    let call_digest = request
        .profile
        .is_modern()
        .then(|| call_digest(&json::object(json!({ "name": name, "arguments": proposal.call.arguments }))));
    let manner = Manner { wants_task: tasks::is_wanted(chat, request, &proposal.context), call_digest };
    if let Some(fields) = proposal.context.get_mut("_meta").and_then(Value::as_object_mut) {
        fields.retain(|key, _| !meta::CONNECTION_KEYS.contains(&key.as_str()));
    }
    let client = &request.client;
    let agent = client.agent().await;
    let connection = connection_now(request, upstream).await;
    let site = client.site(upstream).await;
    let ready = match &connection {
        Some(connection) if !manner.wants_task => {
            Ready::of(&chat.relay, upstream, connection, &proposal.tool)
        }
        _ => None,
    };
    let dropped = CancellationToken::new();
    let _note_drop = dropped.clone().drop_guard();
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
        readiness: readiness(request, ready.as_ref(), dropped.clone()),
    };
    let gate = client.shared.gate.clone();
    let submitting = Box::pin(async move { gate.calls.submit(proposal, sender).await });
    let unstored = match commit(chat, request, submitting, ready, manner.clone()).await? {
        Attempt::Stored(stored) => return Ok(stored),
        Attempt::NeedsPreview(unstored) => unstored,
    };

    let gate = client.shared.gate.clone();
    let server = PreviewSender::new(upstream, connection.as_deref(), Some(&chat.relay));
    let fresh = gate.previews.first_look(&unstored.draft, &server).await;
    let submitting = Box::pin(async move { gate.calls.submit_with_preview(*unstored, fresh).await });
    match commit(chat, request, submitting, None, manner).await? {
        Attempt::Stored(stored) => Ok(stored),
        Attempt::NeedsPreview(_) => Err(GateError::Invalid("Its preview was not stored.".into())),
    }
}

/// The wait for the store may be long, so this is asked once it is over. `dropped` says that the request's work was ended.
fn readiness(
    request: &Arc<Request>,
    ready: Option<&Ready>,
    dropped: CancellationToken,
) -> Box<dyn Fn() -> Readiness + Send> {
    let (request, ready) = (request.clone(), ready.cloned());
    Box::new(move || {
        if dropped.is_cancelled() && was_ended_by_client(&request) {
            Readiness::Cancelled
        } else if ready.as_ref().is_some_and(Ready::still_holds) {
            Readiness::Ready
        } else {
            Readiness::NotReady
        }
    })
}

/// For a request whose work was ended. The other causes are that its client has left, and that the proxy stops.
fn was_ended_by_client(request: &Request) -> bool {
    !request.reply_to().gone.is_cancelled() && !request.client.shared.closing.is_cancelled()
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

/// In a task of its own, so that a cancellation in the middle of the commit still finds the action, and a call that
/// the commit has claimed is still sent.
async fn commit(
    chat: &Chat,
    request: &Arc<Request>,
    submitting: BoxFuture<'static, Result<Submitted, GateError>>,
    ready: Option<Ready>,
    manner: Manner,
) -> Result<Attempt, GateError> {
    let (request, relay, executor) = (request.clone(), chat.relay.clone(), chat.executor.clone());
    let committed = tokio::spawn(async move {
        let stored = match submitting.await? {
            Submitted::NeedsPreview(unstored) => return Ok(Attempt::NeedsPreview(unstored)),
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
        Ok(Attempt::Stored(stored))
    });
    committed.await.map_err(|error| GateError::Invalid(error.to_string()))?
}

/// Cancels an action if the request that made it is cancelled. A client that leaves cancels nothing.
pub struct CancelWithRequest(pub Option<(Arc<Request>, ActionId)>);

impl CancelWithRequest {
    pub fn disarm(mut self, reply: Reply) -> Reply {
        self.0 = None;
        reply
    }
}

impl Drop for CancelWithRequest {
    fn drop(&mut self) {
        let Some((request, id)) = self.0.take() else { return };
        let shared = request.client.shared.clone();
        if was_ended_by_client(&request)
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            // It fails only if the action is past cancelling.
            runtime.spawn(
                shared.busy.track_future(async move { request.gate().agent_requests.abandon(&id).await }),
            );
        }
    }
}
