//! Whether an action's row says what its signed events say. `audit verify` asks this of every action,
//! and a claim asks it of one.

use serde_json::{Value, json};

use crate::action::{Action, Digest, Event, EventKind, Folders, Offer, Outcome, Outline, Proof, Status};

/// Covers what surfaces show of an action that events do not spell out. Each event that changes any of
/// it carries this digest as `content`. Stored digests depend on this exact form.
pub fn content_digest(action: &Action) -> Digest {
    let needs = action.requirement.needs.iter().map(|need| {
        let (approvers, escalation) = (&need.approvers, need.escalation.as_ref());
        json!([
            [need.rule, need.why],
            [approvers.roles, approvers.quorum, approvers.allow_requester, need.grantable],
            [need.timeout, escalation.map(|to| (&to.roles, to.timeout))],
        ])
    });
    let (origin, risk) = (&action.origin, &action.requirement.risk);
    // `json!` would copy each part again for every list that it is put into.
    let mut content = Value::from([
        json!([origin.agent.key, origin.site, origin.server]),
        json!([action.expires_at, action.timeout]),
        json!([action.message, action.original, action.context]),
        json!([action.definition, action.former_definition]),
        [needs.collect(), json!(risk.level), json!(risk.tags)].into(),
    ]);
    // Schema versions 1 and 2 had neither.
    if action.call.folders != Folders::default() || action.offer != Offer::None {
        content = [content, json!(action.call.folders), json!(action.offer)].into();
    }
    // Nor had versions 1 to 3 any of these. The revision's own digest covers its preview.
    let shown = json!([action.outline, action.former_preview, action.recent_calls, action.agent_reason]);
    if origin.instance.is_some() || origin.is_stateful || shown != json!([Outline::default(), null, [], null])
    {
        content = [content, json!([origin.instance, origin.is_stateful]), shown].into();
    }
    action.salted_json(content)
}

/// The part of the row that disagrees with the events, if one does.
pub fn disagreement(action: &Action, events: &[Event], workspace: &str) -> Option<&'static str> {
    if action.is_damaged {
        return Some("record");
    }
    let checks = [
        ("status", status_agrees(action, events)),
        ("call", call_agrees(action, events, workspace)),
        ("request", request_agrees(action, events)),
        ("decision", decision_agrees(action, events)),
        ("votes", votes_agree(action, events)),
        ("times", times_agree(action, events)),
        // Schema version 1 wrote no such digest.
        ("content", latest(events, "content").is_none_or(|digest| *digest == json!(content_digest(action)))),
    ];
    checks.into_iter().find(|(_, agrees)| !agrees).map(|(part, _)| part)
}

pub fn outcome_agrees(action: &Action, events: &[Event], outcome: Option<&Outcome>) -> bool {
    match (latest(events, "outcome"), outcome) {
        (Some(digest), Some(outcome)) => *digest == json!(action.salted(outcome)),
        (_, None) => action.purged || !action.status.has_run(),
        (None, Some(_)) => action.status.has_run(),
    }
}

fn latest<'a>(events: &'a [Event], key: &str) -> Option<&'a Value> {
    events.iter().rev().find_map(|event| event.detail.get(key))
}

fn detail<'a>(event: &'a Event, key: &str) -> Option<&'a str> {
    event.detail.get(key)?.as_str()
}

fn of_kind(events: &[Event], kind: EventKind) -> impl DoubleEndedIterator<Item = &Event> {
    events.iter().filter(move |event| event.kind == kind)
}

/// The status that an event leaves its action in, if it sets one.
fn status_after(event: &Event) -> Option<Status> {
    Some(match event.kind {
        EventKind::Requested | EventKind::Reopened => Status::AwaitingApproval,
        EventKind::Approved => Status::Approved,
        EventKind::Denied | EventKind::Rejected => Status::Rejected,
        EventKind::Cancelled => Status::Cancelled,
        EventKind::LeftToClient => Status::LeftToClient,
        EventKind::Expired => Status::Expired,
        EventKind::Released => Status::Executing,
        EventKind::Executed => Status::Executed,
        EventKind::Failed => Status::Failed,
        EventKind::OutcomeUnknown => Status::OutcomeUnknown,
        _ => return None,
    })
}

/// The events make only the moves that an action can, and end where the row is.
fn status_agrees(action: &Action, events: &[Event]) -> bool {
    let statuses: Vec<_> = events.iter().filter_map(status_after).collect();
    let has_escalated = action.requirement.needs.iter().any(|need| need.escalated);
    (statuses.first(), statuses.last()) == (Some(&Status::AwaitingApproval), Some(&action.status))
        && statuses.windows(2).all(|step| step[0].may_become(step[1]))
        && action.purged == of_kind(events, EventKind::Purged).next().is_some()
        && (!has_escalated || of_kind(events, EventKind::Escalated).next().is_some())
}

fn call_agrees(action: &Action, events: &[Event], workspace: &str) -> bool {
    let edits = of_kind(events, EventKind::Edited);
    let editor = of_kind(events, EventKind::Edited).next_back().map(|event| &event.actor);
    latest(events, "digest").is_some_and(|digest| *digest == action.digest.as_str())
        && (action.purged || action.true_digest(workspace) == action.digest)
        && action.edited_by.as_ref() == editor
        && action.revision as usize
            == 1 + edits.count() + (action.tool_changes + action.preview_changes) as usize
}

fn request_agrees(action: &Action, events: &[Event]) -> bool {
    let agent = &action.origin.agent;
    events.first().is_some_and(|event| {
        event.actor.strip_prefix("agent:") == Some(&agent.name)
            && detail(event, "requester") == agent.requester.as_deref()
            && detail(event, "run") == Some(&action.origin.run)
            && detail(event, "tool_id") == Some(&action.call.tool_id())
            && detail(event, "digest") == Some(action.first_digest.as_str())
    })
}

fn decision_agrees(action: &Action, events: &[Event]) -> bool {
    use EventKind::{Approved, Cancelled, Denied, LeftToClient, Rejected, Reopened};
    let settling = events.iter().rfind(|event| {
        matches!(event.kind, Approved | Rejected | Cancelled | LeftToClient | Denied | Reopened)
    });
    let (resolution, event) = match (&action.resolution, settling.filter(|event| event.kind != Reopened)) {
        (Some(resolution), Some(event)) => (resolution, event),
        (resolution, event) => return resolution.is_none() && event.is_none(),
    };
    let (told, recorded) = (resolution.reason.as_deref(), detail(event, "reason"));
    // A rule's message may quote arguments, so the event has only a digest of the whole reason.
    let reason_agrees = match (event.kind, event.detail.get("told")) {
        (Denied, _) if action.purged => told.is_none(),
        (Denied, Some(digest)) => *digest == json!(action.salted(&told)),
        (Denied, None) => told.zip(recorded).is_some_and(|(told, why)| told.contains(why)),
        _ => told == recorded,
    };
    reason_agrees
        && (&resolution.by.name, resolution.by.proof, resolution.at) == (&event.actor, event.proof, event.at)
}

/// Each vote was cast for this revision, and none is missing without an event that could have dropped it.
fn votes_agree(action: &Action, events: &[Event]) -> bool {
    let mut cast: Vec<(&Event, bool)> = Vec::new();
    for event in events {
        match event.kind {
            EventKind::Voted | EventKind::Approved => {
                cast.retain(|(earlier, _)| earlier.actor.to_lowercase() != event.actor.to_lowercase());
                cast.push((event, true));
            }
            EventKind::Edited | EventKind::Previewed => cast.clear(),
            EventKind::Reopened | EventKind::Tightened | EventKind::Released => {
                let kept = event.detail.get("approvers").and_then(Value::as_array);
                match kept {
                    Some(names) => cast.retain(|(vote, _)| names.iter().any(|name| *name == vote.actor)),
                    // Schema version 1 did not say which votes a reopened action kept.
                    None => cast = cast.into_iter().map(|(vote, _)| (vote, false)).collect(),
                }
            }
            _ => {}
        }
    }
    for vote in &action.votes {
        let is_it = |(event, _): &(&Event, bool)| {
            (&event.actor, event.proof, event.at) == (&vote.reviewer.name, vote.proof, vote.at)
        };
        let Some(index) = cast.iter().position(is_it) else { return false };
        // A vote can lose roles since it was cast, and never gain one.
        let had = cast.swap_remove(index).0.detail.get("roles").and_then(Value::as_array);
        let has_gained =
            had.is_some_and(|had| vote.reviewer.roles.iter().any(|role| !had.contains(&json!(role))));
        if has_gained || vote.grant.is_some() != (vote.proof == Proof::Grant) {
            return false;
        }
    }
    cast.iter().all(|(_, must_be_there)| !must_be_there)
}

fn times_agree(action: &Action, events: &[Event]) -> bool {
    let end = events.iter().find(|event| status_after(event).is_some_and(Status::is_final));
    let is_late = of_kind(events, EventKind::LateResult).next().is_some();
    events.first().map(|event| event.at) == Some(action.created_at)
        && of_kind(events, EventKind::Released).next().map(|event| event.at) == action.started_at
        && end.map(|event| event.at) == action.ended_at
        && (is_late || end.and_then(|event| detail(event, "result_id")) == action.result_id.as_deref())
}
