//! A client's own tools. Its hook asks, like any host, and answers the client only with what it has claimed.

use std::sync::Arc;

use super::asks::{self, hand_to_host};
use super::claim::Destination;
use super::previews::{self, FreshPreview};
use super::sessions::Session;
use super::submit::{Calls, Proposal, Sender};
use super::{passed, startup, transitions};
use crate::action::{
    Action, ActionId, Actor, Agent, AgentKey, Call, Digest, Object, Proof, RunId, Status, Vote,
};
use crate::clients::KnownClient;
use crate::clients::built_in::SHELL;
use crate::config::InChat;
use crate::gate::delivery::outbox;
use crate::gate::delivery::troubles::Trouble;
use crate::gate::error::Result;
use crate::gate::people::watchers;
use crate::gate::workspace::{Context, Workspace};
use crate::policy::built_in;
use crate::store::{Claim, Filter, Page};

const MOST_COMPARED: u64 = 100;

/// After this many failures, about half a minute, a channel no longer counts as asking.
const MOST_ATTEMPTS: u32 = 5;

pub struct Hooks {
    pub(in crate::gate) calls: Calls,
}

/// The proof that a client may run its own tool with these arguments, once. Only a committed claim makes one.
#[must_use]
pub struct Claimed(Box<Action>);

impl Claimed {
    fn new(action: Action, _: Claim) -> Self {
        Self(Box::new(action))
    }

    pub fn action(&self) -> &Action {
        &self.0
    }
}

impl Hooks {
    fn workspace(&self) -> &Arc<Workspace> {
        &self.calls.workspace
    }

    /// `None` if the call passes. `session` is the client's own name for its session.
    pub async fn ask(&self, call: Call, session: Option<&str>) -> Result<Option<Action>> {
        let (workspace, client) =
            (self.workspace(), KnownClient::with_id(call.client.as_deref().unwrap_or_default()));
        let agent = Agent::behind_hook(
            &workspace.settings.user,
            client.id,
            call.folders.project.as_deref(),
            client.title,
        );
        let run = session.map_or_else(RunId::random, |session| RunId::of_session(&agent.key, session));
        let session = Session::open(workspace, run)?;
        let proposal = Proposal { call, context: Object::new(), tool: Arc::default() };
        let asked = match self.calls.pass(proposal, &session.run).await {
            Ok(_) => Ok(None),
            Err(mut proposal) => {
                startup::join(workspace).await?;
                let (call, key) = (proposal.call, agent.key.clone());
                proposal.call = workspace.read(move |cx| as_first_worded(cx, call, key)).await?;
                passed::write(workspace).await?;
                asks::submit(&self.calls, *proposal, Sender::of_ask(agent, session.run.clone(), None)).await
            }
        };
        session.close(workspace)?;
        asked
    }

    /// Looks at the call's files again, and claims the revision with this digest if it may run.
    pub async fn claim(&self, id: &ActionId, digest: Digest) -> Result<Option<Claimed>> {
        let id = id.clone();
        self.workspace().reload_rules().await?;
        self.workspace()
            .write(move |cx| {
                cx.read_stored_rules()?;
                let mut action = cx.find(&id)?;
                if action.digest != digest || action.call.client.is_none() {
                    return Ok(None);
                }
                let fresh =
                    if action.is_granted() { None } else { Some(FreshPreview::of_files(cx, &action)) };
                let claim = hand_to_host(cx, &mut action, &Destination { fresh, ..Destination::default() })?;
                Ok(claim.map(|claim| Claimed::new(action, claim)))
            })
            .await
    }

    /// The arguments that the client must run in place of those that it `sent`, if a reviewer has changed them.
    pub fn edited_arguments<'a>(&self, action: &'a Action, sent: &Object) -> Option<&'a Object> {
        let call = &action.call;
        (call.arguments != *sent && !is_reworded(call, sent)).then_some(&call.arguments)
    }

    /// Gives a waiting action the preview that an edit left it without.
    pub async fn complete_preview(&self, id: &ActionId) -> Result<()> {
        let id = id.clone();
        self.workspace()
            .write(move |cx| {
                let mut action = cx.find(&id)?;
                if action.call.client.is_some() && previews::lacks_preview(&action) {
                    let fresh = FreshPreview::of_files(cx, &action);
                    previews::follow(cx, &mut action, Some(&fresh))?;
                }
                Ok(())
            })
            .await
    }

    /// Whether a channel, or someone's `watch`, is asking about an action.
    pub async fn is_being_asked(&self, action: &Action) -> Result<bool> {
        let action = action.clone();
        self.workspace()
            .read(move |cx| {
                let failing = cx.tx.channels_failing(&action.id, MOST_ATTEMPTS)?;
                for channel in outbox::asking_channels(&cx.rules, &action) {
                    let is_limited = Trouble::of(cx.tx, &channel.name)?.is_some_and(|trouble| {
                        trouble.failures >= MOST_ATTEMPTS && !trouble.pause_left(cx.tx.now).is_zero()
                    });
                    if !is_limited && !failing.contains(&channel.name) {
                        return Ok(true);
                    }
                }
                watchers::any_is_asked(cx, &action)
            })
            .await
    }

    /// Ends a waiting action, so that the client's own dialog may put its question. `None` if that would not do.
    pub async fn leave_to_client(&self, id: &ActionId) -> Result<Option<Action>> {
        let left = transitions::change_action(self.workspace(), id, |cx, action| {
            let Some(name) = sole_approver(cx, action) else { return Ok(false) };
            let by = Actor { name, proof: Proof::ClientDialog };
            transitions::resolve(cx, action, Status::LeftToClient, by, None).map(|()| true)
        });
        left.await.map(|(action, is_left)| is_left.then_some(action))
    }

    /// Whether any hook's action has yet to be decided or claimed.
    pub async fn has_open_actions(&self) -> Result<bool> {
        self.workspace()
            .read(|cx| {
                for status in [Status::AwaitingApproval, Status::Approved] {
                    let filter = Filter { agent_source: Some(Agent::HOOK.into()), ..Filter::status(status) };
                    if !cx.tx.actions(&filter, Page::oldest(1))?.is_empty() {
                        return Ok(true);
                    }
                }
                Ok(false)
            })
            .await
    }
}

fn is_command(call: &Call) -> bool {
    built_in(call).is_some_and(|row| row.work.alias() == SHELL)
}

/// Whether these arguments run the same command as the call does, whatever description they give it.
fn is_reworded(call: &Call, arguments: &Object) -> bool {
    is_command(call) && call.does_the_same_with(arguments)
}

/// The call of an open action, if this one differs from it only in its description.
fn as_first_worded(cx: &mut Context<'_, '_>, call: Call, agent: AgentKey) -> Result<Call> {
    if !is_command(&call) {
        return Ok(call);
    }
    for status in [Status::Approved, Status::AwaitingApproval] {
        let filter =
            Filter { agent: Some(agent.clone()), tool: Some(call.tool.clone()), ..Filter::status(status) };
        for open in cx.tx.actions(&filter, Page::newest(MOST_COMPARED))? {
            let mut revisions = [open.call.arguments.clone()].into_iter().chain(open.original);
            if open.call.folders.start == call.folders.start
                && let Some(arguments) = revisions.find(|arguments| is_reworded(&call, arguments))
            {
                return Ok(Call { arguments, ..call });
            }
        }
    }
    Ok(call)
}

/// The user, if their word alone approves the call as its client has it.
fn sole_approver(cx: &Context<'_, '_>, action: &Action) -> Option<String> {
    let agent = &action.origin.agent;
    let user = cx.rules.reviewer(agent.requester.as_ref()?)?;
    let is_as_asked = action.call.client.is_some() && action.original.is_none();
    if cx.rules.in_chat() == InChat::Off || !is_as_asked || !action.awaits(&user) {
        return None;
    }
    let vote = Vote::in_person(user.clone(), Proof::ClientDialog, cx.tx.now);
    action.requirement.is_met(&[vote], agent).then_some(user.name)
}
