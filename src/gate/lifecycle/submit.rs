//! A call arrives: it passes, is refused, joins an action or becomes one.

use std::sync::Arc;

use serde_json::{Value, json};

use crate::action::{
    Action, Actor, Agent, Call, Digest, EventKind, Kind, Mask, Object, Origin, Proof, Site, Status, ToolId,
    time,
};
use crate::gate::{Cleared, Gate, GateError, IDEMPOTENCY_KEY, Result, Run, Tool};
use crate::policy::{Case, Verdict};
use crate::store::Tx;

pub struct Proposal {
    pub call: Call,
    /// The request's other parameters, such as `_meta`.
    pub context: Object,
    pub tool: Arc<Tool>,
}

pub enum Submitted {
    Passed(Cleared),
    /// A new action, which may be approved by a grant or denied already.
    Parked(Box<Action>),
    /// An earlier action for the same call.
    Joined(Box<Action>),
}

/// What the transaction found. A pass becomes a clearance only once it has committed.
enum Found {
    Pass(Proposal),
    Action(Submitted),
    OverLimit(u64),
}

impl Proposal {
    fn case(&self) -> Case<'_> {
        Case { call: &self.call, definition: &self.tool.definition }
    }

    fn idempotency_key(&self) -> Option<&Value> {
        self.context.get("_meta")?.get(IDEMPOTENCY_KEY).filter(|key| !key.is_null())
    }
}

impl Gate {
    fn judge_proposal(&self, proposal: &Proposal, former: Option<&Value>) -> Result<Verdict> {
        Ok(proposal.tool.tighten(self.judge_since(proposal.case(), former)?))
    }

    fn let_through(&self, tool_id: ToolId, proposal: Proposal) -> Cleared {
        *self.passed.lock().entry(tool_id).or_default() += 1;
        let mask = self.config.server_entry(&proposal.call.server).map(|entry| Mask::new(&entry.redact));
        Cleared::passed(proposal.call, proposal.context, mask.unwrap_or_default())
    }

    /// Clears a call that plainly passes, without touching the store. Any other comes back, for
    /// [`Gate::submit`].
    pub async fn pass(
        self: &Arc<Self>,
        proposal: Proposal,
        run: &Run,
    ) -> std::result::Result<Cleared, Box<Proposal>> {
        self.continue_run(run).await;
        let tool_id = proposal.call.tool_id();
        let passes = proposal.idempotency_key().is_none()
            && self.is_accepted(&proposal.call, &tool_id, &proposal.tool)
            && !self.is_overtaken(&proposal.call, &tool_id)
            && matches!(self.judge_proposal(&proposal, None), Ok(Verdict::Pass))
            && run.admit(self.now(), self.max_tool_calls());
        if passes { Ok(self.let_through(tool_id, proposal)) } else { Err(Box::new(proposal)) }
    }

    /// `site` says where the call may run.
    pub async fn submit(
        self: &Arc<Self>,
        proposal: Proposal,
        agent: Agent,
        run: Arc<Run>,
        site: Site,
    ) -> Result<Submitted> {
        let found = self.write(move |gate, tx| {
            if gate.changed_config().is_err() {
                gate.refresh_files();
            }
            gate.place(tx, proposal, agent, &run, site)
        });
        match found.await? {
            Found::Pass(proposal) => {
                Ok(Submitted::Passed(self.let_through(proposal.call.tool_id(), proposal)))
            }
            Found::Action(submitted) => Ok(submitted),
            Found::OverLimit(limit) => Err(GateError::Limit(format!(
                "This run has made the {limit} tool calls that it may (constraints.limits.max_tool_calls)."
            ))),
        }
    }

    fn place(
        &self,
        tx: &mut Tx<'_>,
        proposal: Proposal,
        agent: Agent,
        run: &Run,
        site: Site,
    ) -> Result<Found> {
        let former_definition =
            self.check_pin(tx, &proposal.call.server, &proposal.call.tool_id(), &proposal.tool)?;
        let mut verdict = self.judge_proposal(&proposal, former_definition.as_ref())?;
        if former_definition.is_some() {
            verdict = verdict.and(Verdict::hold(crate::gate::rules::pins::changed_need()));
        }
        let key = proposal.idempotency_key().map(Digest::of);
        if let Some(action) = self.earlier(tx, &proposal.call, key.as_ref(), &agent, &verdict)? {
            return Ok(Found::Action(Submitted::Joined(Box::new(action))));
        }
        match &verdict {
            Verdict::Hidden => {
                return Err(GateError::NotFound(format!(
                    "`{}` is not among what this agent may call.",
                    proposal.call.tool_id()
                )));
            }
            Verdict::Pass => {}
            Verdict::Hold(_) | Verdict::Deny(_) => self.check_size(&proposal.call, &proposal.context)?,
        }
        let most = self.config.runtime.limits.waiting_actions;
        if matches!(verdict, Verdict::Hold(_)) && tx.waiting_for(&agent.key)? >= most {
            return Err(GateError::Limit(format!(
                "This agent has {most} actions waiting, which is the limit (limits.waiting_actions). \
                 Some must be decided first."
            )));
        }
        if let Some(limit) = self
            .max_tool_calls()
            .filter(|limit| !matches!(verdict, Verdict::Deny(_)) && !run.admit(tx.now, Some(*limit)))
        {
            if run.first_refusal(tx.now) {
                let detail = json!({
                    "rule": "constraints.limits.max_tool_calls",
                    "tool_id": proposal.call.tool_id(),
                    "agent": agent.name,
                    "run": run.id_for_action(tx.now),
                });
                tx.record(EventKind::Denied, None, &Actor::policy(), detail)?;
            }
            return Ok(Found::OverLimit(limit));
        }
        if verdict == Verdict::Pass {
            return Ok(Found::Pass(proposal));
        }
        let origin = Origin { agent, run: run.id_for_action(tx.now), process: tx.process.clone(), site };
        let mut action = self.draft(tx, proposal, origin);
        action.idempotency_key = key;
        action.former_definition = former_definition;
        self.park(tx, &mut action, verdict)?;
        Ok(Found::Action(Submitted::Parked(Box::new(action))))
    }

    pub(in crate::gate) fn check_size(&self, call: &Call, context: &Object) -> Result<()> {
        let limit = self.config.runtime.limits.arguments_size;
        if serde_json::to_vec(&(&call.arguments, &call.parent_input, context))
            .map_or(usize::MAX, |bytes| bytes.len())
            > limit.0
        {
            return Err(GateError::Limit(format!(
                "The arguments are larger than the {limit} that a held call may have (limits.arguments_size)."
            )));
        }
        Ok(())
    }

    /// The action that this call is a retry of.
    fn earlier(
        &self,
        tx: &mut Tx<'_>,
        call: &Call,
        key: Option<&Digest>,
        agent: &Agent,
        verdict: &Verdict,
    ) -> Result<Option<Action>> {
        let fingerprint = call.fingerprint(&self.config.workspace);
        let keyed = key.map(|key| tx.action_with_key(&agent.key, key)).transpose()?.flatten();
        if keyed.as_ref().is_some_and(|action| !action.began_as(&fingerprint)) {
            return Err(GateError::Invalid(format!(
                "This {IDEMPOTENCY_KEY} was already used for a call with other arguments. \
                 Use a new key for a new call."
            )));
        }
        let is_keyed = keyed.is_some();
        let found = match keyed {
            Some(action) => Some(action),
            None => tx
                .edited_into(&agent.key, &fingerprint)?
                .map_or_else(|| tx.latest_like(&agent.key, &fingerprint), |edited| Ok(Some(edited)))?,
        };
        let Some(mut action) = found else { return Ok(None) };
        self.expire_if_due(tx, &mut action)?;
        let windows = &self.config.runtime.approvals;
        let age = action.ended_at.map(|end| time::between(end, tx.now)).unwrap_or_default();
        let by_policy =
            action.resolution.as_ref().is_some_and(|resolution| resolution.by.proof == Proof::Policy);
        let is_retry = match action.status {
            _ if is_keyed => true,
            // A fresh key does not buy a fresh prompt, and a rule that was lifted refuses no longer.
            Status::Rejected => {
                age < windows.rejection_window.0 && (!by_policy || matches!(verdict, Verdict::Deny(_)))
            }
            // A new key says that this is a new call.
            _ if key.is_some() => false,
            status if status.has_run() => {
                !action.collected && !action.purged && age < windows.collect_window.0
            }
            status => !status.is_final(),
        };
        if is_retry && !action.status.is_final() && !std::mem::replace(&mut action.joined, true) {
            tx.save(&action)?;
        }
        Ok(is_retry.then_some(action))
    }

    fn draft(&self, tx: &Tx<'_>, proposal: Proposal, origin: Origin) -> Action {
        let entry =
            self.config.server_entry(&proposal.call.server).filter(|_| proposal.call.kind == Kind::McpTool);
        let mask = entry.map(|entry| Mask::new(&entry.redact)).unwrap_or_default();
        let message = self.message(proposal.case(), &mask);
        let mut action = Action::new(
            &self.config.workspace,
            origin,
            proposal.call,
            mask,
            tx.now,
            self.config.runtime.approvals.timeout.0,
        );
        action.message = message;
        action.definition = proposal.tool.definition.clone();
        action.context = super::cleared::held_context(proposal.context);
        action
    }

    fn park(&self, tx: &mut Tx<'_>, action: &mut Action, verdict: Verdict) -> Result<()> {
        if let Verdict::Hold(requirement) = &verdict {
            action.requirement = requirement.clone();
            action.shorten_expiry();
        }
        tx.insert(action)?;
        let Origin { agent, run, .. } = &action.origin;
        let detail = json!({
            "tool_id": action.call.tool_id(),
            "digest": action.digest,
            "requester": agent.requester,
            "run": run,
            "rules": action.requirement.rules(),
        });
        tx.record(EventKind::Requested, Some(&action.id), &Actor::agent(agent), detail)?;
        match verdict {
            Verdict::Deny(denial) => self.deny(tx, action, &denial),
            _ if self.apply_grants(tx, action)? => Ok(()),
            _ => self.ask_reviewers(tx, action),
        }
    }
}
