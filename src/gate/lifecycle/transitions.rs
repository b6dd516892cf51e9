//! The steps of an action's life that several operations share. Each commits with its audit event.

use serde_json::{Value, json};

use crate::action::{Action, ActionId, Actor, Agent, EventKind, Outcome, Resolution, Status, text};
use crate::gate::{Gate, GateError, Result};
use crate::policy::Denial;
use crate::store::Tx;

const REASON_LIMIT: usize = 2000;

pub fn find(tx: &mut Tx<'_>, id: &ActionId) -> Result<Action> {
    tx.action(id)?.ok_or_else(|| GateError::UnknownAction(text::cut(id.as_str(), 60).as_ref().into()))
}

/// To an agent, another agent's action does not exist.
pub fn find_own(tx: &mut Tx<'_>, id: &ActionId, agent: &Agent) -> Result<Action> {
    Some(find(tx, id)?)
        .filter(|action| action.origin.agent.key == agent.key)
        .ok_or_else(|| GateError::UnknownAction(id.clone()))
}

pub fn too_late(action: &Action) -> GateError {
    GateError::Conflict(format!("This action is already decided. {}", action.standing()))
}

pub fn tidy_reason(reason: Option<String>) -> Option<String> {
    reason
        .map(|reason| text::cut(reason.trim(), REASON_LIMIT).replace("\r\n", "\n"))
        .filter(|reason| !reason.is_empty())
}

impl Gate {
    /// Changes the status, records why, and tells the channels that follow the action.
    pub(in crate::gate) fn step(
        &self,
        tx: &mut Tx<'_>,
        action: &mut Action,
        next: Status,
        kind: EventKind,
        by: &Actor,
        mut detail: Value,
    ) -> Result<()> {
        tx.advance(action, next)?;
        detail["digest"] = json!(action.digest);
        tx.record(kind, Some(&action.id), by, detail)?;
        self.tell_followers(tx, action)
    }

    /// Settles the question: approved, rejected or cancelled.
    pub(in crate::gate) fn resolve(
        &self,
        tx: &mut Tx<'_>,
        action: &mut Action,
        next: Status,
        by: Actor,
        reason: Option<String>,
    ) -> Result<()> {
        let kind = match next {
            Status::Approved => EventKind::Approved,
            Status::Rejected => EventKind::Rejected,
            _ => EventKind::Cancelled,
        };
        let grants: Vec<_> = action.votes.iter().filter_map(|vote| vote.grant.as_ref()).collect();
        let detail = json!({
            "reason": reason,
            "rules": action.requirement.rules(),
            "grants": Some(grants).filter(|grants| !grants.is_empty()),
        });
        action.resolution = Some(Resolution { by: by.clone(), at: tx.now, reason });
        self.step(tx, action, next, kind, &by, detail)
    }

    pub(in crate::gate) fn deny(&self, tx: &mut Tx<'_>, action: &mut Action, denial: &Denial) -> Result<()> {
        let reason = self.denial_reason(action, denial);
        action.resolution = Some(Resolution { by: Actor::policy(), at: tx.now, reason: Some(reason) });
        self.step(
            tx,
            action,
            Status::Rejected,
            EventKind::Denied,
            &Actor::policy(),
            json!({ "rules": [denial.rule], "reason": denial.why }),
        )
    }

    pub(in crate::gate) fn denial_reason(&self, action: &Action, denial: &Denial) -> String {
        let case = crate::policy::Case { call: &action.call, definition: &action.definition };
        let note = denial
            .message
            .as_ref()
            .map(|template| format!(": {}", template.render(&self.config.workspace, case, &action.mask)));
        format!("the rule {} denies it, because {}{}", denial.rule, denial.why, note.unwrap_or_default())
    }

    /// Sends an unsent action back to the reviewers.
    pub(in crate::gate) fn reopen(&self, tx: &mut Tx<'_>, action: &mut Action, reason: &str) -> Result<()> {
        // The tallies need to know how it had been approved, so the resolution goes afterwards.
        tx.advance(action, Status::AwaitingApproval)?;
        action.resolution = None;
        tx.save(action)?;
        let detail =
            json!({ "digest": action.digest, "reason": reason, "rules": action.requirement.rules() });
        tx.record(EventKind::Reopened, Some(&action.id), &Actor::system(), detail)?;
        self.ask_reviewers(tx, action)
    }

    /// Escalates or expires an action whose time is up. A timeout never approves.
    pub(in crate::gate) fn expire_if_due(&self, tx: &mut Tx<'_>, action: &mut Action) -> Result<()> {
        while action.status.is_unsent() && action.expires_at <= tx.now {
            if action.escalate() {
                tx.save(action)?;
                let detail =
                    json!({ "still_needed": action.still_needed(), "expires_at": action.expires_at });
                tx.record(EventKind::Escalated, Some(&action.id), &Actor::system(), detail)?;
                self.ask_reviewers(tx, action)?;
            } else {
                self.step(tx, action, Status::Expired, EventKind::Expired, &Actor::system(), json!({}))?;
            }
        }
        Ok(())
    }

    /// Ends an executing action with its outcome.
    pub(in crate::gate) fn conclude(
        &self,
        tx: &mut Tx<'_>,
        action: &mut Action,
        outcome: &Outcome,
    ) -> Result<()> {
        let (kind, reason) = match (outcome, outcome.status()) {
            (Outcome::Unknown(cause), _) => (EventKind::OutcomeUnknown, Some(cause)),
            (Outcome::NotSent(cause), _) => (EventKind::Failed, Some(cause)),
            (_, Status::Executed) => (EventKind::Executed, None),
            _ => (EventKind::Failed, None),
        };
        tx.set_outcome(&action.id, Some(outcome))?;
        let detail = json!({ "reason": reason, "result_id": action.result_id });
        self.step(tx, action, outcome.status(), kind, &Actor::system(), detail)
    }

    /// Runs `change` on an action as it stands now. If `change` refuses, what it wrote is undone,
    /// but an expiry that was due is kept.
    pub(in crate::gate) async fn change_action<T: Send + 'static>(
        self: &std::sync::Arc<Self>,
        id: &ActionId,
        change: impl FnOnce(&Self, &mut Tx<'_>, Action) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let id = id.clone();
        self.write(move |gate, tx| {
            let mut action = find(tx, &id)?;
            let was = action.status;
            gate.expire_if_due(tx, &mut action)?;
            if action.status != was { Ok(Err(too_late(&action))) } else { change(gate, tx, action).map(Ok) }
        })
        .await?
    }
}
