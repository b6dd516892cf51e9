//! Approval for work that the proxy does not carry. The host asks, and claims before it acts.

use std::sync::Arc;

use serde_json::{Value, json};

use crate::action::{Action, ActionId, Agent, Call, Kind, Outcome, Status, json};
use crate::gate::lifecycle::transitions::find_own;
use crate::gate::{Gate, GateError, IDEMPOTENCY_KEY, Proposal, Result, Run, Submitted, Tool};

impl Gate {
    /// `None` if the work needs no approval.
    pub async fn ask(
        self: &Arc<Self>,
        call: Call,
        key: Option<String>,
        agent: Agent,
        run: Arc<Run>,
    ) -> Result<Option<Action>> {
        if call.kind == Kind::McpTool {
            return Err(GateError::Invalid("An MCP tool is called through the proxy, not asked for.".into()));
        }
        let context =
            key.map(|key| json::object(json!({ "_meta": { IDEMPOTENCY_KEY: key } }))).unwrap_or_default();
        let proposal = Proposal { call, context, tool: Arc::new(Tool::new(&Value::Null, Vec::new())) };
        let Err(proposal) = self.pass(proposal, &run).await else { return Ok(None) };
        match self.submit(*proposal, agent, run, Default::default()).await? {
            Submitted::Passed(_) => Ok(None),
            Submitted::Parked(action) | Submitted::Joined(action) => Ok(Some(*action)),
        }
    }

    /// Succeeds once, and only for the target and arguments that were approved.
    pub async fn claim_ask(self: &Arc<Self>, id: &ActionId, intended: Call, agent: Agent) -> Result<Action> {
        let id = id.clone();
        let claimed = self.write(move |gate, tx| {
            let mut action = find_own(tx, &id, &agent)?;
            if action.call.kind == Kind::McpTool {
                return Err(GateError::UnknownAction(id));
            }
            let parent_input = intended.parent_input.or(action.call.parent_input.clone());
            let intended = Call { parent_input, ..intended };
            if action.status == Status::Approved && action.call != intended {
                let message = "This is not what was approved: the target, the arguments or the input differ. \
                               A reviewer may have edited them.";
                return Err(GateError::Conflict(message.into()));
            }
            // What the last check did to the action must be kept, although the claim fails.
            if !gate.claim_in(tx, &mut action, &Value::Null)? {
                let message = format!("This ask cannot be claimed. {}", action.standing());
                return Ok(Err(GateError::Conflict(message)));
            }
            action.collected = true;
            let text = "The host claimed this approval, and carries the work out itself.";
            let note = json!({ "content": [{ "type": "text", "text": text }] });
            gate.conclude(tx, &mut action, &Outcome::Result(note))?;
            Ok(Ok(action))
        });
        claimed.await?
    }
}
