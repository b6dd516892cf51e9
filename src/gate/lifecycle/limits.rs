//! Whether there is room for one more call: in the store, among its agent's actions, and in its run.

use serde_json::json;

use super::runs::Run;
use crate::action::{Actor, Agent, Call, EventKind, Object, ToolId};
use crate::config::Limits;
use crate::gate::error::{GateError, Result};
use crate::gate::rules::budgets::Budget;
use crate::gate::workspace::Context;
use crate::policy::Verdict;

/// The bytes that a call would take up in the store, if it may have that many.
pub(super) fn check_size(limits: &Limits, call: &Call, context: &Object) -> Result<u64> {
    let size = serde_json::to_vec(&(&call.arguments, &call.parent_input, context))
        .map_or(usize::MAX, |bytes| bytes.len());
    if size > limits.arguments_size.0 {
        let limit = limits.arguments_size;
        return Err(GateError::Limit(format!(
            "The arguments are larger than the {limit} that a held call may have (limits.arguments_size)."
        )));
    }
    Ok(size as u64)
}

/// Whether the agent may have one more action stored.
pub(super) fn check_room(
    cx: &mut Context<'_, '_>,
    agent: &Agent,
    verdict: &Verdict,
    size: u64,
) -> Result<()> {
    let limits = &cx.workspace.settings.limits;
    match verdict {
        Verdict::Deny(denial) => match Budget::Denials.check(cx.tx, &agent.key, limits) {
            Err(GateError::Limit(limit)) => {
                Err(GateError::Limit(format!("The rule {} denies this call. {limit}", denial.rule)))
            }
            checked => checked.and_then(|_| Budget::Denials.spend(cx.tx, &agent.key)),
        },
        Verdict::Hold(_) => {
            let waiting = cx.tx.waiting_for(&agent.key)?;
            let excess = if waiting.waiting >= limits.waiting_actions {
                format!(
                    "This agent has {} actions waiting, which is the limit (limits.waiting_actions).",
                    limits.waiting_actions
                )
            } else if waiting.waiting > 0 && waiting.waiting_bytes + size > limits.waiting_size.0 as u64 {
                format!(
                    "This agent's waiting actions would add up to more than {} (limits.waiting_size).",
                    limits.waiting_size
                )
            } else {
                return Budget::Withdrawals.check(cx.tx, &agent.key, limits).map(drop);
            };
            Err(GateError::Limit(format!("{excess} Some must be decided first.")))
        }
        Verdict::Pass | Verdict::Hidden => Ok(()),
    }
}

/// Counts the call against its run's limit. The first refusal in a run is recorded.
pub(super) fn check_run(
    cx: &mut Context<'_, '_>,
    agent: &Agent,
    run: &Run,
    tool_id: &ToolId,
) -> Result<Option<GateError>> {
    let now = cx.tx.now;
    let Some(limit) = cx.rules.max_tool_calls() else { return Ok(None) };
    if run.admit(now, Some(limit)) {
        return Ok(None);
    }
    if run.first_refusal(now) {
        let detail = json!({
            "rule": "constraints.limits.max_tool_calls",
            "tool_id": tool_id,
            "agent": agent.name,
            "run": run.id_for_action(now),
        });
        cx.tx.record(EventKind::Denied, None, &Actor::policy(), detail)?;
    }
    Ok(Some(GateError::Limit(format!(
        "This run has made the {limit} tool calls that it may (constraints.limits.max_tool_calls)."
    ))))
}
