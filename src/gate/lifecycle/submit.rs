//! A call arrives: it passes, is refused, joins an action or becomes one.

use std::sync::Arc;

use serde_json::{Value, json};
use tokio::sync::oneshot;

use super::claim::{Destination, Releases, check_and_claim};
use super::cleared::{Cleared, held_context};
use super::limits::{check_room, check_run, check_size};
use super::previews::{Draft, FreshPreview};
use super::retry::{self, Earlier, RetryIndex};
use super::runs::{Run, Runs};
use super::{passed, tool_changes, transitions};
use crate::action::{
    Action, ActionId, Actor, Agent, Call, Digest, EventKind, IDEMPOTENCY_KEY, Need, Object, Origin, Outcome,
    Proof, Site, Status, ToolId, Vote,
};
use crate::formats::text;
use crate::gate::delivery::outbox;
use crate::gate::error::{GateError, Result};
use crate::gate::instances::{self, Instance};
use crate::gate::report::integrity;
use crate::gate::report::query::masked;
use crate::gate::rules::snapshot::Rules;
use crate::gate::rules::tools::Tool;
use crate::gate::rules::{grants, pins};
use crate::gate::workspace::{Context, Workspace};
use crate::policy::{Case, Verdict};
use crate::spawn;
use crate::store::Claim;

#[derive(Clone)]
pub struct Calls {
    pub(super) workspace: Arc<Workspace>,
    retries: Arc<RetryIndex>,
    runs: Runs,
}

pub struct Proposal {
    pub call: Call,
    /// The request's other parameters, such as `_meta`.
    pub context: Object,
    pub tool: Arc<Tool>,
}

/// Who makes a call, and where it would run.
pub struct Sender {
    pub agent: Agent,
    pub run: Arc<Run>,
    pub site: Site,
    /// The site that goes with the agent's `former_key`.
    pub former_site: Option<Site>,
    /// The server's entry; `None` for an ask.
    pub server: Option<Digest>,
    /// `None` for an ask.
    pub instance: Option<Instance>,
    /// Why the agent says that it wants this.
    pub reason: Option<String>,
    /// Asked inside the transaction, if grants approve the call.
    pub readiness: Box<dyn Fn() -> Readiness + Send>,
}

pub enum Readiness {
    /// The instance can take the call now, so the commit that stores it also claims it. The caller must not drop the
    /// submission.
    Ready,
    NotReady,
    /// The client has cancelled the call while it waited for the store.
    Cancelled,
}

pub enum Submitted {
    Passed(Cleared),
    /// A new action, which may be approved by a grant or denied already.
    Parked(Box<Action>),
    /// A new action that grants approved. The caller must send it, and record what it gets.
    Claimed(Box<Action>, Cleared),
    /// An earlier action for the same call.
    Joined(Box<Action>),
    /// A human will be asked, so its preview is to be made first. Nothing is stored yet.
    NeedsPreview(Box<UnstoredCall>),
}

/// A call for [`Calls::submit_with_preview`].
pub struct UnstoredCall {
    proposal: Proposal,
    sender: Sender,
    pub draft: Draft,
}

/// What the transaction found. A pass or a claim becomes a clearance only once it has committed.
enum Placed {
    Pass(Box<Proposal>),
    Claim(Box<Action>, Claim),
    Action(Submitted),
    /// What was written is kept, although the call is refused.
    Refused(GateError),
}

impl Sender {
    /// For work that its host carries out.
    pub(super) fn of_ask(agent: Agent, run: Arc<Run>, reason: Option<String>) -> Self {
        Self {
            agent,
            run,
            site: Site::default(),
            former_site: None,
            server: None,
            instance: None,
            reason,
            readiness: Box::new(|| Readiness::NotReady),
        }
    }
}

impl Proposal {
    fn idempotency_key(&self) -> Option<&Value> {
        self.context.get("_meta")?.get(IDEMPOTENCY_KEY).filter(|key| !key.is_null())
    }

    /// `accepted` is the tool's pin, if it has changed since.
    fn judge(&self, rules: &Rules, accepted: Option<&Value>) -> Result<Verdict> {
        let (call, now, list) = (&self.call, &self.tool.definition, self.tool.list.as_deref());
        match accepted {
            None => rules.judge(call, &[now], list),
            Some(accepted) => {
                Ok(rules.judge(call, &[now, accepted], list)?.and(Verdict::hold(pins::changed_need())))
            }
        }
    }
}

impl Calls {
    pub(in crate::gate) fn new(workspace: &Arc<Workspace>, retries: Arc<RetryIndex>) -> Self {
        Self { workspace: workspace.clone(), retries, runs: Runs(workspace.clone()) }
    }

    /// Clears a call that plainly passes, without touching the store. Any other comes back, for
    /// [`Calls::submit`].
    pub async fn pass(&self, proposal: Proposal, run: &Run) -> std::result::Result<Cleared, Box<Proposal>> {
        self.runs.note_call(run).await;
        let (workspace, rules, tool_id) = (&self.workspace, self.workspace.rules(), proposal.call.tool_id());
        let passes = proposal.idempotency_key().is_none()
            && tool_changes::plainly_passes(workspace, &rules, &proposal.call, &tool_id, &proposal.tool)
            && self.retries.rules_out(workspace, &proposal.call, &tool_id).await
            && run.admit(workspace.store.now(), rules.max_tool_calls());
        if passes { Ok(self.let_through(&rules, tool_id, proposal, run)) } else { Err(Box::new(proposal)) }
    }

    pub async fn submit(&self, proposal: Proposal, sender: Sender) -> Result<Submitted> {
        self.submit_with(proposal, sender, None).await
    }

    /// The call is judged afresh, since anything may have happened while its preview was made.
    pub async fn submit_with_preview(
        &self,
        unstored: UnstoredCall,
        fresh: FreshPreview,
    ) -> Result<Submitted> {
        self.submit_with(unstored.proposal, unstored.sender, Some(fresh)).await
    }

    async fn submit_with(
        &self,
        proposal: Proposal,
        sender: Sender,
        fresh: Option<FreshPreview>,
    ) -> Result<Submitted> {
        let run = sender.run.clone();
        if !self.workspace.rules().is_readable() {
            self.workspace.reload_rules().await?;
        }
        let (note_claim, mut claimed) = oneshot::channel();
        let placed = self.workspace.write(move |cx| {
            let found = place(cx, proposal, sender, fresh)?;
            if let Placed::Claim(action, _) = &found {
                let _ = note_claim.send(action.id.clone());
            }
            Ok(found)
        });
        let found = placed.await;
        if let (Err(_), Ok(id)) = (&found, claimed.try_recv()) {
            self.give_up_claim(id);
        }
        match found? {
            Placed::Claim(action, claim) => {
                let cleared = Cleared::claimed(&action, claim);
                Ok(Submitted::Claimed(action, cleared))
            }
            Placed::Pass(proposal) => Ok(Submitted::Passed(self.let_through(
                &self.workspace.rules(),
                proposal.call.tool_id(),
                *proposal,
                &run,
            ))),
            Placed::Action(submitted) => Ok(submitted),
            Placed::Refused(error) => Err(error),
        }
    }

    /// A commit that seemed to fail may have been made. Its agent is told that the call did not run, so it never does.
    fn give_up_claim(&self, id: ActionId) {
        let releases = Releases(self.workspace.clone());
        let outcome = Outcome::NotSent("the store did not confirm its release".into());
        spawn::task(async move { releases.record(&id, outcome, None).await });
    }

    fn let_through(&self, rules: &Rules, tool_id: ToolId, proposal: Proposal, run: &Run) -> Cleared {
        let mask = rules.mask(&proposal.call);
        run.remember(&rules.as_rules_see(&proposal.call), tool_id.clone(), &mask, None);
        passed::count(&self.workspace, rules, tool_id);
        Cleared::passed(proposal.call, proposal.context, mask)
    }
}

fn place(
    cx: &mut Context<'_, '_>,
    proposal: Proposal,
    sender: Sender,
    fresh: Option<FreshPreview>,
) -> Result<Placed> {
    cx.read_stored_rules()?;
    let (call, tool_id) = (&proposal.call, proposal.call.tool_id());
    let accepted = tool_changes::check_pin(cx, &call.server, &tool_id, &proposal.tool)?;
    let mut verdict = proposal.judge(&cx.rules, accepted.as_ref())?;

    let (key, is_denied) = (proposal.idempotency_key().map(Digest::of), matches!(verdict, Verdict::Deny(_)));
    let attempt = retry::Attempt {
        call,
        agent: &sender.agent.key,
        site: &sender.site,
        instance: sender.instance.as_ref().map(|instance| instance.id.as_str()),
        key: key.as_ref(),
        is_denied,
        is_former: false,
    };
    let mut earlier = retry::find(cx, &attempt)?;
    if let (None, Some(agent), Some(site)) = (&earlier, &sender.agent.former_key, &sender.former_site) {
        earlier = retry::find(cx, &retry::Attempt { agent, site, is_former: true, ..attempt })?;
    }
    match earlier {
        Some(Earlier::Retried(action)) => {
            return Ok(Placed::Action(Submitted::Joined(Box::new(masked(&cx.rules, *action)))));
        }
        Some(Earlier::OnAnotherServer(id)) => {
            verdict = verdict.and(Verdict::hold(Need::possible_repeat(&id)))
        }
        Some(Earlier::OnAnotherInstance(id)) => {
            verdict = verdict.and(Verdict::hold(Need::repeat_on_another_instance(&id)))
        }
        Some(Earlier::OutcomeUnknown(id)) if verdict != Verdict::Pass => {
            verdict = verdict.and(Verdict::hold(Need::repeat_of_unknown_outcome(&id)))
        }
        Some(Earlier::OutcomeUnknown(_)) | None => {}
    }

    let size = match &verdict {
        Verdict::Hidden => {
            return Err(GateError::NotFound(format!(
                "`{}` is not among what this agent may call.",
                text::cut(&tool_id, 300)
            )));
        }
        Verdict::Pass => 0,
        Verdict::Hold(_) | Verdict::Deny(_) => {
            check_size(&cx.workspace.settings.limits, call, &proposal.context)?
        }
    };
    check_room(cx, &sender.agent, &verdict, size)?;
    // A call that comes back with its preview has been counted.
    if !is_denied
        && fresh.is_none()
        && let Some(refusal) = check_run(cx, &sender.agent, &sender.run, &tool_id)?
    {
        return Ok(Placed::Refused(refusal));
    }
    if verdict == Verdict::Pass {
        return Ok(Placed::Pass(Box::new(proposal)));
    }

    let mut action = draft(cx, &proposal, &sender, &verdict)?;
    (action.idempotency_key, action.former_definition, action.size) = (key, accepted, size);
    let votes = if is_denied { Vec::new() } else { grants::votes_for(cx.tx, &cx.rules, &action)? };
    let has_looked = fresh.is_some();
    match fresh {
        Some(fresh) if !is_denied => action.begin_with(cx.workspace_id(), fresh.preview),
        None if action.preview.is_empty() || action.requirement.is_met(&votes, &sender.agent) => {}
        None if call.client.is_some() => {
            action.begin_with(cx.workspace_id(), FreshPreview::of_files(cx, &action).preview)
        }
        None => {
            let draft = Draft(Box::new(action));
            return Ok(Placed::Action(Submitted::NeedsPreview(Box::new(UnstoredCall {
                proposal,
                sender,
                draft,
            }))));
        }
        Some(_) => {}
    }
    cx.rules.describe(&mut action);
    if !is_denied && let Some(instance) = &sender.instance {
        instances::note(cx, instance, action.origin.is_stateful)?;
    }
    sender.run.remember(&cx.rules.as_rules_see(&action.call), tool_id, &action.mask, Some(action.id.clone()));
    park(cx, &mut action, verdict, votes)?;
    if action.status == Status::Approved {
        match (sender.readiness)() {
            Readiness::Ready if !has_looked && cx.workspace.rulebook.is_current(&cx.rules) => {
                let destination = Destination {
                    tool: proposal.tool,
                    instance: action.origin.instance.clone(),
                    fresh: None,
                };
                if let Some(claim) = check_and_claim(cx, &mut action, &destination)? {
                    return Ok(Placed::Claim(Box::new(action), claim));
                }
            }
            Readiness::Cancelled => transitions::cancel_with_request(cx, &mut action)?,
            Readiness::Ready | Readiness::NotReady => {}
        }
    }
    Ok(Placed::Action(Submitted::Parked(Box::new(action))))
}

fn draft(
    cx: &mut Context<'_, '_>,
    proposal: &Proposal,
    sender: &Sender,
    verdict: &Verdict,
) -> Result<Action> {
    let Proposal { call, context, tool } = proposal;
    let origin = Origin {
        agent: sender.agent.clone(),
        run: sender.run.id_for_action(cx.tx.now),
        process: cx.tx.process.clone(),
        site: sender.site.clone(),
        server: sender.server.clone(),
        instance: sender.instance.as_ref().map(|instance| instance.id.clone()),
        is_stateful: sender.instance.is_some() && cx.rules.is_stateful(&call.server),
    };
    let mask = cx.rules.mask(call);
    let mut action =
        Action::new(cx.workspace_id(), origin, call.clone(), mask, cx.tx.now, cx.rules.timeout());
    action.definition = tool.definition.clone();
    action.context = held_context(context.clone());
    action.counted_as = passed::counted_as(cx, &call.tool_id())?;
    let stateful = if action.origin.is_stateful { sender.instance.as_ref() } else { None };
    action.recent_calls = sender.run.recent_calls(stateful.map(|instance| (call.server.as_str(), instance)));
    action.agent_reason = transitions::agents_reason(&action, sender.reason.as_deref());
    if let Verdict::Hold(requirement) = verdict {
        action.requirement = requirement.clone();
        action.shorten_expiry();
        let preview = cx.rules.preview(Case::of(&action), &action.mask);
        if !preview.is_empty() {
            action.begin_with(cx.workspace_id(), preview);
        }
    }
    Ok(action)
}

/// `votes` are those of the grants that cover it.
fn park(cx: &mut Context<'_, '_>, action: &mut Action, verdict: Verdict, votes: Vec<Vote>) -> Result<()> {
    cx.tx.insert(action)?;
    let Origin { agent, run, .. } = &action.origin;
    let detail = json!({
        "tool_id": action.call.tool_id(),
        "digest": action.digest,
        "requester": agent.requester,
        "run": run,
        "rules": action.requirement.rules(),
        "content": integrity::content_digest(action),
    });
    cx.tx.record(EventKind::Requested, Some(&action.id), &Actor::agent(agent), detail)?;
    if let Verdict::Deny(denial) = verdict {
        transitions::deny(cx, action, &denial)?;
        return transitions::purge_if_large(cx, action);
    }
    for vote in votes {
        let by = Actor { name: vote.reviewer.name.clone(), proof: Proof::Grant };
        let detail = json!({
            "digest": action.digest,
            "grants": vote.grants().collect::<Vec<_>>(),
            "roles": vote.reviewer.roles,
            "rules": action.requirement.rules(),
        });
        action.votes.push(vote);
        if action.is_approvable() {
            return transitions::resolve(cx, action, Status::Approved, by, None);
        }
        cx.tx.save(action)?;

        cx.tx.record(EventKind::Voted, Some(&action.id), &by, detail)?;
    }
    outbox::ask_reviewers(cx, action)
}
