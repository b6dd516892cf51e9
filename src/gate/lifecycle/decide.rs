//! Decisions: votes, rejections and cancellations, from whichever surface.

use std::sync::Arc;

use serde_json::json;

use crate::action::{
    Action, ActionId, Actor, Agent, Digest, EventKind, GrantScope, Human, Object, Proof, Status, Vote,
};
use crate::gate::lifecycle::transitions::{tidy_reason, too_late};
use crate::gate::{Gate, GateError, Result};
use crate::store::Tx;

/// The version of an action that a reviewer had before them.
#[derive(Clone, Debug, Default)]
pub struct Shown {
    /// `None` means the first revision.
    pub digest: Option<Digest>,
    /// `Action::voidings`, from surfaces that can carry it. It also tells a changed tool apart.
    pub voidings: Option<u32>,
}

#[derive(Clone, Debug)]
pub enum Choice {
    Approve {
        grant: Option<GrantScope>,
    },
    /// Edits, then approves exactly that revision.
    ApproveWith {
        arguments: Object,
        grant: Option<GrantScope>,
    },
    Reject,
}

#[derive(Clone, Debug)]
pub struct Decision {
    pub by: Human,
    pub choice: Choice,
    pub reason: Option<String>,
    pub shown: Shown,
}

impl Choice {
    pub const APPROVE: Self = Self::Approve { grant: None };
}

impl Shown {
    pub fn of(action: &Action) -> Self {
        Self { digest: Some(action.digest.clone()), voidings: Some(action.voidings) }
    }

    /// Names an action and this version of it in one word, for a button or a checkbox.
    pub fn tag(action: &Action) -> String {
        format!("{}:{}:{}", action.id, action.digest, action.voidings)
    }

    pub fn from_tag(tag: &str) -> Option<(ActionId, Self)> {
        let mut parts = tag.split(':');
        Some((
            parts.next()?.into(),
            Self { digest: Some(parts.next()?.into()), voidings: Some(parts.next()?.parse().ok()?) },
        ))
    }

    fn is_current(&self, action: &Action) -> bool {
        *self.digest.as_ref().unwrap_or(&action.first_digest) == action.digest
            && self.voidings.is_none_or(|seen| seen == action.voidings)
    }
}

impl Gate {
    /// Whether this human may act on this version of a waiting action.
    pub(in crate::gate) fn admit(&self, action: &Action, by: &Human, shown: &Shown) -> Result<()> {
        if action.status != Status::AwaitingApproval {
            return Err(too_late(action));
        }
        self.ensure_listed(by)?;
        if let Some(objection) = action.objection(&by.reviewer) {
            return Err(GateError::Ineligible(objection));
        }
        if shown.is_current(action) { Ok(()) } else { Err(GateError::Stale) }
    }

    pub async fn decide(self: &Arc<Self>, id: &ActionId, decision: Decision) -> Result<Action> {
        self.change_action(id, move |gate, tx, action| gate.apply(tx, action, decision)).await
    }

    pub(in crate::gate) fn apply(
        &self,
        tx: &mut Tx<'_>,
        mut action: Action,
        decision: Decision,
    ) -> Result<Action> {
        let Decision { by, choice, reason, shown } = decision;
        self.admit(&action, &by, &shown)?;
        let (reason, revision) = (tidy_reason(reason), action.revision);
        let grant = match choice {
            Choice::Reject => {
                return self.resolve(tx, &mut action, Status::Rejected, by.actor(), reason).map(|()| action);
            }
            Choice::Approve { grant } => grant,
            Choice::ApproveWith { arguments, grant } => {
                self.revise(tx, &mut action, arguments, &by)?;
                // The new revision may fall under other rules.
                self.admit(&action, &by, &Shown::of(&action))?;
                grant
            }
        };
        if action.has_vote_of(&by.reviewer) {
            return Err(GateError::Conflict(format!(
                "{} has already approved this action. {}",
                by.reviewer.name,
                action.standing()
            )));
        }
        action.votes.retain(|vote| !vote.reviewer.is(&by.reviewer.name));
        action.votes.push(Vote { reviewer: by.reviewer.clone(), proof: by.proof, at: tx.now, grant: None });
        if action.is_approvable() {
            self.resolve(tx, &mut action, Status::Approved, by.actor(), reason)?;
        } else {
            tx.save(&action)?;
            let detail = json!({
                "digest": action.digest,
                "reason": reason,
                "rules": action.requirement.rules(),
                "still_needed": action.still_needed(),
            });
            tx.record(EventKind::Voted, Some(&action.id), &by.actor(), detail)?;
            if action.revision == revision {
                self.tell_followers(tx, &action)?
            } else {
                self.ask_reviewers(tx, &action)?
            }
        }
        if let Some(scope) = grant {
            self.grant(tx, &action, scope, &by)?;
        }
        Ok(action)
    }

    /// Approves in the name of whichever reviewer the code belongs to.
    pub async fn approve_with_code(
        self: &Arc<Self>,
        id: &ActionId,
        agent: Agent,
        code: String,
    ) -> Result<Action> {
        let decided = self.change_action(id, move |gate, tx, mut action| {
            ensure_own(&action, &agent)?;
            if action.status != Status::AwaitingApproval {
                return Err(too_late(&action));
            }
            if action.code_attempts_left() == 0 {
                return Err(GateError::CodesClosed);
            }
            if let Some(reviewer) =
                gate.config.reviewers.iter().find(|reviewer| action.is_code_of(&reviewer.name, &code))
            {
                let by = Human { reviewer: reviewer.clone(), proof: Proof::Code };
                let decision =
                    Decision { by, choice: Choice::APPROVE, reason: None, shown: Shown::of(&action) };
                return gate.apply(tx, action, decision).map(Ok);
            }
            // The wrong attempt must be committed although the request fails.
            action.wrong_codes += 1;
            tx.save(&action)?;
            let left = action.code_attempts_left();
            tx.record(
                EventKind::WrongCode,
                Some(&action.id),
                &Actor::agent(&agent),
                json!({ "attempts_left": left }),
            )?;
            Ok(Err(GateError::WrongCode { left, has_changed: action.voidings > 0 }))
        });
        decided.await?
    }

    /// A reviewer withdraws an action that has not been sent: an admin, its requester, or one who
    /// could decide it.
    pub async fn cancel(
        self: &Arc<Self>,
        id: &ActionId,
        by: Human,
        reason: Option<String>,
    ) -> Result<Action> {
        self.change_action(id, move |gate, tx, action| {
            gate.ensure_listed(&by)?;
            let exempt = by.reviewer.is_admin() || action.origin.agent.acts_for(&by.reviewer);
            match action.objection(&by.reviewer).filter(|_| !exempt && action.status.is_unsent()) {
                Some(objection) => Err(GateError::Ineligible(objection)),
                None => gate.withdraw(tx, action, Status::Cancelled, by.actor(), reason),
            }
        })
        .await
    }

    /// The agent rejects or cancels its own action. That needs no proof, and is recorded as its word.
    pub async fn withdraw_own(
        self: &Arc<Self>,
        id: &ActionId,
        agent: Agent,
        next: Status,
        reason: Option<String>,
    ) -> Result<Action> {
        self.change_action(id, move |gate, tx, action| {
            ensure_own(&action, &agent)?;
            gate.withdraw(tx, action, next, Actor::agent(&agent), reason)
        })
        .await
    }

    /// The open call that made an action was cancelled. Calls that joined it still want it.
    pub async fn abandon(self: &Arc<Self>, id: &ActionId) -> Result<()> {
        self.change_action(id, |gate, tx, action| {
            if !action.joined {
                let by = Actor::agent(&action.origin.agent);
                gate.withdraw(
                    tx,
                    action,
                    Status::Cancelled,
                    by,
                    Some("the client cancelled the call".into()),
                )?;
            }
            Ok(())
        })
        .await
    }

    fn withdraw(
        &self,
        tx: &mut Tx<'_>,
        mut action: Action,
        next: Status,
        by: Actor,
        reason: Option<String>,
    ) -> Result<Action> {
        // The first decision wins, so only a cancellation can follow an approval.
        match (action.status, next) {
            (Status::AwaitingApproval, Status::Rejected | Status::Cancelled)
            | (Status::Approved, Status::Cancelled) => {
                self.resolve(tx, &mut action, next, by, tidy_reason(reason)).map(|()| action)
            }
            _ => Err(too_late(&action)),
        }
    }
}

fn ensure_own(action: &Action, agent: &Agent) -> Result<()> {
    if action.origin.agent.key == agent.key {
        Ok(())
    } else {
        Err(GateError::UnknownAction(action.id.clone()))
    }
}
