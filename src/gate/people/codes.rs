//! One-time codes, with which a human approves in the chat.

use serde_json::json;

use super::proof::Human;
use crate::action::{Action, Actor, Agent, EventKind, Kind, Proof, Reviewer, Secret};
use crate::config::InChat;
use crate::gate::error::{GateError, Result};
use crate::gate::rules::budgets::Budget;
use crate::gate::rules::snapshot::Rules;
use crate::gate::workspace::Context;

fn takes_codes(rules: &Rules, action: &Action) -> bool {
    rules.in_chat() != InChat::Off && action.call.kind == Kind::McpTool && action.code_attempts_left() > 0
}

/// The reviewer's code, if typing it in the chat would do anything.
pub fn code_for(rules: &Rules, action: &Action, reviewer: &Reviewer) -> Option<Secret> {
    let listed = rules.reviewer(&reviewer.name)?;
    (takes_codes(rules, action) && action.awaits(&listed)).then(|| action.code_for(&listed.name))
}

/// The reviewer whom a code belongs to. A wrong one is the inner error, since the attempt must be
/// committed although the request fails.
pub fn check(
    cx: &mut Context<'_, '_>,
    action: &mut Action,
    agent: &Agent,
    code: &str,
) -> Result<Result<Human>> {
    if action.call.kind != Kind::McpTool {
        return Err(GateError::Invalid("An ask has no code.".into()));
    }
    if !takes_codes(&cx.rules, action) {
        return Err(GateError::CodesClosed);
    }
    let budget = Budget::WrongCodes.check(cx.tx, &agent.key, &cx.workspace.settings.limits)?;
    if let Some(reviewer) = cx.rules.reviewers().find(|reviewer| action.is_code_of(&reviewer.name, code)) {
        return Ok(Ok(Human::new(reviewer, Proof::Code)));
    }
    Budget::WrongCodes.spend(cx.tx, &agent.key)?;
    action.wrong_codes += 1;
    cx.tx.save(action)?;
    let left = action.code_attempts_left().min((budget - 1).try_into().unwrap_or(u32::MAX));
    cx.tx.record(
        EventKind::WrongCode,
        Some(&action.id),
        &Actor::agent(agent),
        json!({ "attempts_left": left }),
    )?;
    Ok(Err(GateError::WrongCode { left, has_changed: action.voidings > 0 }))
}
