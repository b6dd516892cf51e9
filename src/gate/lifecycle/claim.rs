//! From approval to outcome: the last check, the claim, and the record of what happened.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;

use crate::action::{
    Action, ActionId, Actor, EventKind, Kind, Outcome, Proof, Release, Requirement, Status, json, text,
};
use crate::gate::lifecycle::transitions::{find, too_late};
use crate::gate::rules::pins::Tool;
use crate::gate::{Cleared, Gate, GateError, Result};
use crate::policy::{Case, Denial, Verdict};
use crate::store::{Filter, StoreError, Tx};

/// Repeats a write until the store takes it.
pub(in crate::gate) async fn insist<T, F: Future<Output = Result<T>>>(
    what: &str,
    mut attempt: impl FnMut(bool) -> F,
) -> Result<T> {
    let mut pause = Duration::from_millis(100);
    let mut is_repeat = false;
    loop {
        match attempt(is_repeat).await {
            Err(GateError::Store(error @ StoreError::Unavailable(_))) if !is_repeat => {
                tracing::warn!("{what} must wait: {error}")
            }
            Err(GateError::Store(StoreError::Unavailable(_))) => {}
            settled => return settled,
        }
        is_repeat = true;
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(Duration::from_secs(2));
    }
}

impl Gate {
    /// The approved calls that this process parked, or whose process is gone.
    pub async fn releasable(
        self: &Arc<Self>,
        skip: impl Fn(&ActionId) -> bool + Send + 'static,
    ) -> Result<Vec<Release>> {
        self.read(move |_, tx| {
            let ids = tx.action_ids(&Filter::status(Status::Approved))?;
            let mut actions =
                ids.iter().filter(|id| !skip(id)).map(|id| find(tx, id)).collect::<Result<Vec<_>>>()?;
            actions.retain(|action| action.call.kind == Kind::McpTool);
            if actions.iter().any(|action| action.origin.process != tx.process) {
                let living = tx.living_processes()?;
                actions.retain(|action| {
                    action.origin.process == tx.process || !living.contains(&action.origin.process)
                });
            }
            Ok(actions.iter().map(Release::of).collect())
        })
        .await
    }

    /// Claims an approved call, for the tool as its server now describes it. `None` if the call
    /// may not run after all. The caller must not drop this future, and must [`Gate::finish`] what
    /// it gets; within one process, one task at a time claims an action.
    pub async fn claim(self: &Arc<Self>, id: &ActionId, tool: Arc<Tool>) -> Result<Option<Cleared>> {
        let claimed = insist("a release", |is_repeat| {
            let (id, tool) = (id.clone(), tool.clone());
            self.write(move |gate, tx| {
                let mut action = find(tx, &id)?;
                // A commit whose answer was lost. No clearance came of it, so the call is unsent.
                if is_repeat
                    && action.status == Status::Executing
                    && action.owner.as_ref() == Some(&tx.process)
                {
                    return Ok(Some(action));
                }
                if action.status == Status::Approved {
                    // A change to the tool reopens its actions, this one among them.
                    if gate.check_pin(tx, &action.call.server, &action.call.tool_id(), &tool)?.is_some() {
                        action = find(tx, &id)?;
                    }
                    gate.compare_definition(tx, &mut action, &tool)?;
                    // An edit is judged without them.
                    action.requirement.tighten(Requirement::of(tool.doubts.clone()));
                }
                Ok(gate.claim_in(tx, &mut action, &tool.definition)?.then_some(action))
            })
        });
        // Commit before sending: after a crash, a doubt is better than a second payment.
        Ok(claimed.await?.as_ref().map(Cleared::claimed))
    }

    /// Judges the final arguments under the files as they are now, and claims if they still allow it.
    pub(in crate::gate) fn claim_in(
        &self,
        tx: &mut Tx<'_>,
        action: &mut Action,
        definition: &serde_json::Value,
    ) -> Result<bool> {
        self.expire_if_due(tx, action)?;
        if action.status != Status::Approved {
            return Ok(false);
        }
        if !crate::gate::report::audit::agrees_with(
            action,
            &tx.events_of(&action.id)?,
            &self.config.workspace,
        ) {
            let why = "the stored call is not the one that was approved".into();
            return self
                .deny(tx, action, &Denial { rule: "integrity".into(), why, message: None })
                .map(|()| false);
        }
        if self.refresh_files() {
            self.note_policy(tx)?;
        }
        self.refresh_added_gates(tx)?;
        let denial = match self
            .judge_since(Case { call: &action.call, definition }, action.former_definition.as_ref())?
        {
            Verdict::Pass => None,
            Verdict::Hold(requirement) => {
                action.requirement.tighten(requirement);
                None
            }
            Verdict::Deny(denial) => Some(denial),
            Verdict::Hidden => Some(Denial {
                rule: "allowed_tools".into(),
                why: "the tool is no longer allowed".into(),
                message: None,
            }),
        };
        if let Some(denial) = denial {
            return self.deny(tx, action, &denial).map(|()| false);
        }
        self.recount(tx, action)?;
        if !action.is_approvable() {
            action.shorten_expiry();
            return self.reopen(tx, action, "the policy now asks for more approval").map(|()| false);
        }
        let claimed = tx.claim(action)?;
        if claimed {
            let approvers: Vec<_> = action.votes.iter().map(|vote| &vote.reviewer.name).collect();
            let detail = json!({
                "digest": action.digest,
                "approvers": approvers,
                "rules": action.requirement.rules(),
            });
            tx.record(EventKind::Released, Some(&action.id), &Actor::system(), detail)?;
        }
        Ok(claimed)
    }

    /// Drops the votes of people who are no longer reviewers and of grants that were revoked, and
    /// roles that were taken away.
    fn recount(&self, tx: &mut Tx<'_>, action: &mut Action) -> Result<()> {
        let changed = self.changed_config()?;
        let config = changed.as_deref().unwrap_or(&self.config);
        let mut votes = Vec::new();
        for mut vote in std::mem::take(&mut action.votes) {
            let proof = match &vote.grant {
                Some(grant) => self.grantor_proof(tx, grant)?,
                None => Some(vote.proof),
            };
            match (proof, config.reviewer(&vote.reviewer.name)) {
                (Some(Proof::SingleSignOn), _) => {}
                (Some(_), Some(current)) => vote.reviewer.roles.retain(|role| current.roles.contains(role)),
                _ => continue,
            }
            votes.push(vote);
        }
        action.votes = votes;
        Ok(())
    }

    /// Stores what came of a claimed call, however long the store takes to accept it.
    pub async fn finish(self: &Arc<Self>, id: &ActionId, outcome: Outcome) -> Result<()> {
        let outcome = Arc::new(outcome);
        insist("storing a result", |_| {
            let (id, outcome) = (id.clone(), outcome.clone());
            self.write(move |gate, tx| {
                let mut action = find(tx, &id)?;
                let pointer =
                    gate.config.server_entry(&action.call.server).and_then(|entry| entry.result_id.as_ref());
                if let (Outcome::Result(result), Some(pointer)) = (&*outcome, pointer) {
                    action.result_id = action
                        .mask
                        .scrub(result, &action.secrets())
                        .pointer(pointer)
                        .map(|id| text::cut(&json::plain(id), 200).into_owned());
                }
                match action.status {
                    Status::Executing => gate.conclude(tx, &mut action, &outcome),
                    // The others took this process for dead. The status is final, but the answer is
                    // worth keeping.
                    Status::OutcomeUnknown
                        if outcome.status() != Status::OutcomeUnknown && !action.purged =>
                    {
                        tx.set_outcome(&id, Some(&outcome))?;
                        tx.save(&action)?;
                        Ok(tx.record(
                            EventKind::LateResult,
                            Some(&id),
                            &Actor::system(),
                            json!({ "status": outcome.status() }),
                        )?)
                    }
                    status if status.has_run() => Ok(()),
                    _ => Err(too_late(&action)),
                }
            })
        })
        .await
    }

    /// Notes that the agent has had the outcome, so that its next identical call is a new one.
    pub async fn mark_collected(self: &Arc<Self>, id: &ActionId) -> Result<()> {
        self.change_action(id, |_, tx, mut action| {
            action.collected = true;
            Ok(tx.save(&action)?)
        })
        .await
    }
}
