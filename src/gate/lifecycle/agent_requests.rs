//! What an agent may do to its own actions without any proof of a human. None of it approves.

use std::sync::Arc;

use serde_json::json;

use super::transitions::{self, change_action};
use crate::action::{Action, ActionId, Actor, Agent, EventKind, Status};
use crate::gate::delivery::outbox;
use crate::gate::error::Result;
use crate::gate::people::once::Once;
use crate::gate::report::query::masked;
use crate::gate::rules::budgets::Budget;
use crate::gate::workspace::{Workspace, ensure_own};

/// How often an agent may give another reason for one action. Each is an event.
const MOST_REASONS: usize = 3;

pub struct AgentRequests(pub(in crate::gate) Arc<Workspace>);

impl AgentRequests {
    /// Uses up the state with which a form was handed to an agent's client. False if it was used before.
    pub async fn redeem_form(&self, agent: &Agent, state: Once) -> Result<bool> {
        let agent = agent.key.clone();
        self.0
            .write(move |cx| {
                Budget::FormAnswers.check(cx.tx, &agent, &cx.workspace.settings.limits)?;
                Budget::FormAnswers.spend(cx.tx, &agent)?;
                state.spend(cx.tx)
            })
            .await
    }

    /// The agent says why it wants a waiting action. That decides nothing, and voids no vote.
    pub async fn explain(&self, id: &ActionId, agent: Agent, reason: String) -> Result<()> {
        let id = id.clone();
        self.0
            .write(move |cx| {
                let mut action = cx.find_own(&id, &agent)?;
                let reason = transitions::agents_reason(&masked(&cx.rules, action.clone()), Some(&reason));
                let given =
                    cx.tx.events_of(&id)?.iter().filter(|event| event.kind == EventKind::Explained).count();
                let is_open = action.status == Status::AwaitingApproval && !action.is_damaged;
                if !is_open || reason == action.agent_reason || given >= MOST_REASONS {
                    return Ok(());
                }
                action.agent_reason = reason;
                let detail = json!({ "content": transitions::signed_content(cx, &action)? });
                cx.tx.save(&action)?;
                cx.tx.record(EventKind::Explained, Some(&id), &Actor::agent(&agent), detail)?;
                outbox::tell_followers(cx, &action)
            })
            .await
    }

    /// The agent rejects or cancels its own action. That needs no proof, and is recorded as its word.
    pub async fn withdraw(
        &self,
        id: &ActionId,
        agent: Agent,
        next: Status,
        reason: Option<String>,
    ) -> Result<Action> {
        let withdrawn = change_action(&self.0, id, move |cx, action| {
            ensure_own(action, &agent)?;
            transitions::withdraw_for_agent(cx, action, next, reason)
        });
        Ok(withdrawn.await?.0)
    }

    /// The open call that made an action was cancelled. If another call has joined it, it stays.
    pub async fn abandon(&self, id: &ActionId) -> Result<()> {
        let abandoned = change_action(&self.0, id, |cx, action| match action.joined {
            true => Ok(()),
            false => transitions::cancel_with_request(cx, action),
        });
        abandoned.await.map(drop)
    }
}
