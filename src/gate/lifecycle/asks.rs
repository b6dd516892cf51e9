//! Approval for work that the proxy does not carry. The host asks, and claims before it acts.

use std::sync::Arc;

use serde_json::json;

use super::claim::{Destination, check_and_claim};
use super::runs::Run;
use super::submit::{Calls, Proposal, Sender, Submitted};
use super::transitions;
use crate::action::{Action, ActionId, Agent, Call, IDEMPOTENCY_KEY, Kind, Outcome, Status};
use crate::formats::json;
use crate::gate::error::{GateError, Result};
use crate::gate::workspace::Context;
use crate::store::Claim;

pub struct Asks {
    pub(in crate::gate) calls: Calls,
}

impl Asks {
    /// `None` if the work needs no approval.
    pub async fn ask(
        &self,
        call: Call,
        key: Option<String>,
        reason: Option<String>,
        agent: Agent,
        run: Arc<Run>,
    ) -> Result<Option<Action>> {
        if call.kind == Kind::McpTool {
            return Err(GateError::Invalid("An MCP tool is called through the proxy, not asked for.".into()));
        }
        let context =
            key.map(|key| json::object(json!({ "_meta": { IDEMPOTENCY_KEY: key } }))).unwrap_or_default();
        let Err(proposal) = self.calls.pass(Proposal { call, context, tool: Arc::default() }, &run).await
        else {
            return Ok(None);
        };
        submit(&self.calls, *proposal, Sender::of_ask(agent, run, reason)).await
    }

    /// Succeeds once, and only for the target and arguments that were approved.
    pub async fn claim(&self, id: &ActionId, intended: Call, agent: Agent) -> Result<Action> {
        let (id, workspace) = (id.clone(), &self.calls.workspace);
        workspace.reload_rules().await?;
        let claimed = workspace.write(move |cx| {
            cx.read_stored_rules()?;
            let mut action = cx.find_own(&id, &agent)?;
            if action.call.kind == Kind::McpTool {
                return Err(GateError::UnknownAction(id));
            }
            let parent_input = intended.parent_input.or(action.call.parent_input.clone());
            let intended = Call { parent_input, folders: action.call.folders.clone(), ..intended };
            if action.status == Status::Approved && action.call != intended {
                let message = "This is not what was approved: the target, the arguments or the input differ. \
                               A reviewer may have edited them.";
                return Err(GateError::Conflict(message.into()));
            }
            // What the last check did to the action must be kept, although the claim fails.
            if hand_to_host(cx, &mut action, &Destination::default())?.is_none() {
                let message = format!("This ask cannot be claimed. {}", action.standing());
                return Ok(Err(GateError::Conflict(message)));
            }
            Ok(Ok(action))
        });
        claimed.await?
    }
}

/// `None` if the work needs no approval after all.
pub(super) async fn submit(calls: &Calls, proposal: Proposal, sender: Sender) -> Result<Option<Action>> {
    match calls.submit(proposal, sender).await? {
        Submitted::Passed(_) => Ok(None),
        Submitted::NeedsPreview(_) | Submitted::Claimed(..) => {
            Err(GateError::Invalid("An ask has no server.".into()))
        }
        Submitted::Parked(action) | Submitted::Joined(action) => Ok(Some(*action)),
    }
}

/// Claims an action that the gate does not carry out, and so ends it.
pub(super) fn hand_to_host(
    cx: &mut Context<'_, '_>,
    action: &mut Action,
    destination: &Destination,
) -> Result<Option<Claim>> {
    let Some(claim) = check_and_claim(cx, action, destination)? else { return Ok(None) };
    action.collected = true;
    let text = "The host claimed this approval, and carries the work out itself.";
    let note = json!({ "content": [{ "type": "text", "text": text }] });
    transitions::conclude(cx, action, &Outcome::Result(note))?;
    Ok(Some(claim))
}
