//! The steps of an action's life that several operations share. Each commits with its audit event.

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::action::{Action, ActionId, Actor, EventKind, Origin, Outcome, Resolution, Status, Vote};
use crate::formats::text;
use crate::gate::delivery::outbox;
use crate::gate::error::{GateError, Result};
use crate::gate::instances;
use crate::gate::report::integrity;
use crate::gate::report::query::masked;
use crate::gate::rules::budgets::Budget;
use crate::gate::rules::recheck::{self, Recheck};
use crate::gate::workspace::{Context, Workspace};
use crate::policy::{Case, Denial};
use crate::store::expiring_document;

const REASON_LIMIT: usize = 2000;
const AGENTS_REASON_LIMIT: usize = 500;

/// An action that no human saw through keeps its arguments only up to this size, since an agent can
/// make any number of those.
const DISCARDED_SIZE: u64 = 16 << 10;

/// Asks whichever proxy has an action's server to make its preview.
#[derive(Serialize, Deserialize)]
pub struct PreviewWanted {
    pub action: ActionId,
    expires_at: Timestamp,
}

expiring_document!(PreviewWanted: "preview_wanted" by action);

pub fn order_preview(cx: &mut Context<'_, '_>, action: &Action) -> Result<()> {
    // A hook looks at its files when it next sees the action.
    if action.preview.is_pending() && action.call.client.is_none() {
        cx.tx.put(&PreviewWanted { action: action.id.clone(), expires_at: action.expires_at })?;
        cx.tx.wake_every_executor();
    }
    Ok(())
}

pub fn too_late(cx: &Context<'_, '_>, action: &Action) -> GateError {
    let action = masked(&cx.rules, action.clone());
    GateError::Conflict(format!("This action is already decided. {}", action.standing()))
}

pub fn tidy_reason(reason: Option<String>) -> Option<String> {
    reason
        .map(|reason| text::cut(reason.trim(), REASON_LIMIT).replace("\r\n", "\n"))
        .filter(|reason| !reason.is_empty())
}

/// An agent's reason for a call, fit to be stored. It cannot close the quotes that surfaces put around it.
pub fn agents_reason(action: &Action, reason: Option<&str>) -> Option<String> {
    let reason = reason.map(str::trim).filter(|reason| !reason.is_empty())?;
    let reason = action.secrets().scrub(reason).unwrap_or_else(|| reason.to_owned());
    Some(text::cut(&reason, AGENTS_REASON_LIMIT).replace(['“', '”'], "\""))
}

pub fn approvers(action: &Action) -> Value {
    action.votes.iter().map(|vote| vote.reviewer.name.as_str()).collect()
}

/// The `content` for an event that changes an action; call it before the change is saved. A row that
/// already disagrees with its events gets none, so that the gate never signs what someone else wrote.
pub fn signed_content(cx: &mut Context<'_, '_>, changed: &Action) -> Result<Value> {
    let (stored, events) = (cx.find(&changed.id)?, cx.tx.events_of(&changed.id)?);
    let is_intact = integrity::disagreement(&stored, &events, cx.workspace_id()).is_none();
    Ok(if is_intact {
        json!(integrity::content_digest(changed))
    } else {
        "the row disagreed with its events".into()
    })
}

/// Changes the status, records why, and tells the channels that follow the action.
fn step(
    cx: &mut Context<'_, '_>,
    action: &mut Action,
    next: Status,
    kind: EventKind,
    by: &Actor,
    mut detail: Value,
) -> Result<()> {
    cx.tx.advance(action, next)?;
    detail["digest"] = json!(action.digest);
    cx.tx.record(kind, Some(&action.id), by, detail)?;
    outbox::tell_followers(cx, action)
}

/// Settles the question: approved, rejected, cancelled, or left to the client.
pub fn resolve(
    cx: &mut Context<'_, '_>,
    action: &mut Action,
    next: Status,
    by: Actor,
    reason: Option<String>,
) -> Result<()> {
    let kind = match next {
        Status::Approved => EventKind::Approved,
        Status::Rejected => EventKind::Rejected,
        Status::LeftToClient => EventKind::LeftToClient,
        _ => EventKind::Cancelled,
    };
    let grants: Vec<_> = action.votes.iter().flat_map(Vote::grants).collect();
    let detail = json!({
        "reason": reason,
        "rules": action.requirement.rules(),
        "grants": Some(grants).filter(|grants| !grants.is_empty()),
        "roles": if next == Status::Approved { action.votes.last().map(|vote| &vote.reviewer.roles) } else { None },
    });
    action.resolution = Some(Resolution { by: by.clone(), at: cx.tx.now, reason });
    step(cx, action, next, kind, &by, detail)
}

pub fn denial_reason(cx: &Context<'_, '_>, action: &Action, denial: &Denial) -> String {
    let mut mask = cx.rules.mask(&action.call);
    mask.extend(&action.mask);
    cx.rules.denial_reason(denial, Case::of(action), &mask)
}

pub fn deny(cx: &mut Context<'_, '_>, action: &mut Action, denial: &Denial) -> Result<()> {
    let reason = denial_reason(cx, action, denial);
    let detail = json!({ "rules": [denial.rule], "reason": denial.why, "told": action.salted(&reason) });
    action.resolution = Some(Resolution { by: Actor::policy(), at: cx.tx.now, reason: Some(reason) });
    step(cx, action, Status::Rejected, EventKind::Denied, &Actor::policy(), detail)
}

/// Sends an unsent action back to the reviewers.
pub fn reopen(cx: &mut Context<'_, '_>, action: &mut Action, reason: &str) -> Result<()> {
    let content = signed_content(cx, action)?;
    // The tallies need to know how it had been approved, so the resolution goes afterwards.
    cx.tx.advance(action, Status::AwaitingApproval)?;
    action.resolution = None;
    cx.tx.save(action)?;
    let detail = json!({
        "digest": action.digest,
        "reason": reason,
        "rules": action.requirement.rules(),
        "approvers": approvers(action),
        "content": content,
    });
    cx.tx.record(EventKind::Reopened, Some(&action.id), &Actor::system(), detail)?;
    order_preview(cx, action)?;
    outbox::ask_reviewers(cx, action)
}

/// What the rules now mean for an action that has not been sent. Only the copy is changed.
pub fn recheck(cx: &mut Context<'_, '_>, action: &mut Action) -> Result<Recheck> {
    let rules = recheck::rules_for(cx.tx, &cx.rules, action);
    // Another policy file may share this workspace, and its servers are its own to judge.
    if !action.status.is_unsent()
        || action.is_damaged
        || !rules.is_readable()
        || !rules.has_target(&action.call)
    {
        return Ok(Recheck::Unchanged);
    }
    let list = cx.tool_list(action);
    let verdict = recheck::judge(cx.tx, &rules, action, None, list.as_deref())?;
    let found = recheck::apply(cx.tx, &rules, action, verdict)?;
    if matches!(found, Recheck::Denied(_)) && !may_deny(cx, action)? {
        return Ok(Recheck::Unchanged);
    }
    Ok(found)
}

/// A denial is final, so it is left to a process that holds the action and may have read newer files,
/// and to one that has the action's server. Whichever claims the action judges it again.
fn may_deny(cx: &mut Context<'_, '_>, action: &Action) -> Result<bool> {
    let Origin { process, server, .. } = &action.origin;
    if *process == cx.tx.process {
        return Ok(true);
    }
    let has_server = server.is_none() || *server == cx.workspace.server_named(&action.call.server).ok();
    Ok(has_server && !cx.tx.living_processes()?.contains(process))
}

/// Stores what a recheck found.
pub fn tighten(cx: &mut Context<'_, '_>, action: &mut Action, found: Recheck) -> Result<()> {
    let needs_others = match found {
        Recheck::Unchanged => return Ok(()),
        Recheck::Denied(denial) => return deny(cx, action, &denial),
        Recheck::Stricter { needs_others } => needs_others,
    };
    if action.status == Status::Approved && !action.is_approvable() {
        return reopen(cx, action, "the policy now asks for more approval");
    }
    let detail = json!({
        "rules": action.requirement.rules(),
        "approvers": approvers(action),
        "expires_at": action.expires_at,
        "content": signed_content(cx, action)?,
    });
    cx.tx.save(action)?;
    cx.tx.record(EventKind::Tightened, Some(&action.id), &Actor::system(), detail)?;
    if needs_others && action.status == Status::AwaitingApproval {
        outbox::ask_reviewers(cx, action)
    } else {
        outbox::tell_followers(cx, action)
    }
}

/// Escalates or expires an action whose time is up. A timeout never approves.
pub fn escalate_or_expire(cx: &mut Context<'_, '_>, action: &mut Action) -> Result<()> {
    while action.status.is_unsent() && action.expires_at <= cx.tx.now {
        if action.escalate() {
            let detail = json!({
                "still_needed": action.still_needed(),
                "expires_at": action.expires_at,
                "content": signed_content(cx, action)?,
            });
            cx.tx.save(action)?;
            cx.tx.record(EventKind::Escalated, Some(&action.id), &Actor::system(), detail)?;
            outbox::ask_reviewers(cx, action)?;
        } else {
            step(cx, action, Status::Expired, EventKind::Expired, &Actor::system(), json!({}))?;
        }
    }
    Ok(())
}

/// Stores the expiry of an action that readers are already told has expired, so that nothing revives it.
pub fn expire_if_over(cx: &mut Context<'_, '_>, action: &mut Action) -> Result<()> {
    if action.expires_at > cx.tx.now {
        return Ok(());
    }
    let mut as_read = action.clone();
    as_read.advance_to(cx.tx.now);
    if as_read.status == Status::Expired { escalate_or_expire(cx, action) } else { Ok(()) }
}

/// Ends an action on a `stateful` server whose instance is not there for it any more.
pub fn expire_with_server(cx: &mut Context<'_, '_>, action: &mut Action) -> Result<()> {
    let detail = json!({ "reason": "its server stopped or restarted" });
    step(cx, action, Status::Expired, EventKind::Expired, &Actor::system(), detail)
}

pub fn expire_if_server_is_gone(cx: &mut Context<'_, '_>, action: &mut Action) -> Result<()> {
    if instances::is_bound(cx, action) && instances::is_gone(cx, action)? {
        expire_with_server(cx, action)
    } else {
        Ok(())
    }
}

/// Holds an action to the rules, the clock and its server as they are now.
pub fn bring_up_to_date(cx: &mut Context<'_, '_>, action: &mut Action) -> Result<()> {
    expire_if_over(cx, action)?;
    expire_if_server_is_gone(cx, action)?;
    let found = recheck(cx, action)?;
    tighten(cx, action, found)?;
    escalate_or_expire(cx, action)
}

/// Ends an executing action with its outcome.
pub fn conclude(cx: &mut Context<'_, '_>, action: &mut Action, outcome: &Outcome) -> Result<()> {
    let kind = match outcome.status() {
        Status::OutcomeUnknown => EventKind::OutcomeUnknown,
        Status::Executed => EventKind::Executed,
        _ => EventKind::Failed,
    };
    // Even a parser's error may quote the server, and the server the call.
    let reason = outcome.bare_cause().map(|cause| {
        masked(&cx.rules, action.clone()).secrets().scrub(cause).unwrap_or_else(|| cause.to_owned())
    });
    cx.tx.set_outcome(&action.id, Some(outcome))?;
    let detail =
        json!({ "reason": reason, "result_id": action.result_id, "outcome": action.salted(outcome) });
    step(cx, action, outcome.status(), kind, &Actor::system(), detail)
}

/// Removes what the agent sent and what came back. The audit trail never held either.
pub fn purge(cx: &mut Context<'_, '_>, mut action: Action) -> Result<()> {
    action.purge();
    let detail = json!({ "content": signed_content(cx, &action)? });
    cx.tx.save(&action)?;
    cx.tx.set_outcome(&action.id, None)?;
    if action.edited_by.is_some() {
        cx.tx.forget_revisions(&action.id)?;
    }
    Ok(cx.tx.record(EventKind::Purged, Some(&action.id), &Actor::system(), detail)?)
}

/// For an action that was denied at once, or that its agent withdrew.
pub fn purge_if_large(cx: &mut Context<'_, '_>, action: &Action) -> Result<()> {
    if action.size > DISCARDED_SIZE { purge(cx, action.clone()) } else { Ok(()) }
}

/// Runs `change` on an action that has been brought up to date, and returns the action, masked. If
/// `change` refuses, what it wrote is undone.
pub async fn change_action<T: Send + 'static>(
    workspace: &Arc<Workspace>,
    id: &ActionId,
    change: impl FnOnce(&mut Context<'_, '_>, &mut Action) -> Result<T> + Send + 'static,
) -> Result<(Action, T)> {
    let id = id.clone();
    let committed = workspace.write(move |cx| {
        cx.read_stored_rules()?;
        let mut action = cx.find(&id)?;
        let was_open = !action.status.is_final();
        bring_up_to_date(cx, &mut action)?;
        if was_open && action.status.is_final() {
            // Its end is kept, although the request fails.
            return Ok(Err(too_late(cx, &action)));
        }
        let value = change(cx, &mut action)?;
        Ok(Ok((masked(&cx.rules, action), value)))
    });
    committed.await?
}

pub fn withdraw(
    cx: &mut Context<'_, '_>,
    action: &mut Action,
    next: Status,
    by: Actor,
    reason: Option<String>,
) -> Result<()> {
    // The first decision wins, so only a cancellation can follow an approval.
    match (action.status, next) {
        (Status::AwaitingApproval, Status::Rejected | Status::Cancelled)
        | (Status::Approved, Status::Cancelled) => resolve(cx, action, next, by, tidy_reason(reason)),
        _ => Err(too_late(cx, action)),
    }
}

pub fn withdraw_for_agent(
    cx: &mut Context<'_, '_>,
    action: &mut Action,
    next: Status,
    reason: Option<String>,
) -> Result<()> {
    // Its reason goes to the audit trail, which holds no masked value.
    let secrets = masked(&cx.rules, action.clone()).secrets();
    let reason = tidy_reason(reason).map(|reason| secrets.scrub(&reason).unwrap_or(reason));
    withdraw(cx, action, next, Actor::agent(&action.origin.agent), reason)?;
    Budget::Withdrawals.spend(cx.tx, &action.origin.agent.key)?;
    let has_review = action.edited_by.is_some() || !action.votes.is_empty();
    if has_review { Ok(()) } else { purge_if_large(cx, action) }
}

pub fn cancel_with_request(cx: &mut Context<'_, '_>, action: &mut Action) -> Result<()> {
    withdraw_for_agent(cx, action, Status::Cancelled, Some("the client cancelled the call".into()))
}
