//! `replay`: what a changed policy would have done to the recorded actions.

mod proposals;

use std::collections::{BTreeMap, VecDeque};
use std::path::PathBuf;
use std::sync::Arc;

use serde::Serialize;

use self::proposals::{Answer, HABIT, MOST_ANSWERS, Proposal};
use super::args::Format;
use super::{Result, output, workspace};
use crate::action::{Action, ActionId, Call, Status, ToolId};
use crate::config::{Config, Finding, Sources};
use crate::formats::text;
use crate::gate::{Audience, Filter, Page, Rules};
use crate::policy::Verdict;

const BATCH: u64 = 2000;

#[derive(Serialize)]
struct Replayed {
    id: ActionId,
    tool_id: ToolId,
    status: Status,
    was: &'static str,
    verdict: &'static str,
    rules: Vec<String>,
}

#[derive(Default, Serialize)]
struct Report {
    actions: Vec<Replayed>,
    /// Actions whose arguments retention has removed.
    skipped: u64,
    always_approved: Vec<Habit>,
    proposals: Vec<Proposal>,
}

#[derive(Serialize)]
struct Habit {
    tool_id: ToolId,
    approvals: usize,
}

fn replay(action: Action, rules: &Rules) -> Result<Replayed> {
    // The call as the agent made it, which is what a policy would have met.
    let call = Call { arguments: action.original.unwrap_or(action.call.arguments), ..action.call };
    let verdict = rules.judge(&call, &[&action.definition], None)?;
    Ok(Replayed {
        id: action.id,
        tool_id: call.tool_id(),
        status: action.status,
        was: if action.requirement.needs.is_empty() { "deny" } else { "hold" },
        verdict: verdict.name(),
        rules: match verdict {
            Verdict::Hold(requirement) => requirement.needs.into_iter().map(|need| need.rule).collect(),
            Verdict::Deny(denial) => vec![denial.rule],
            Verdict::Pass | Verdict::Hidden => Vec::new(),
        },
    })
}

/// Whether a human approved it as it came; `None` if no human answered.
fn went_through_unchanged(action: &Action) -> Option<bool> {
    if action.original.is_some() {
        return Some(false);
    }
    let by_human =
        action.resolution.as_ref().is_some_and(|resolution| resolution.by.proof.is_a_humans_answer());
    by_human.then_some(!matches!(action.status, Status::Rejected | Status::Cancelled))
}

/// For a call that a human was asked about, and answered.
fn answer_to(action: &Action, rules: &Rules) -> Option<Answer> {
    let is_approved = went_through_unchanged(action)?;
    if action.purged || action.is_damaged {
        return None;
    }
    let arguments = action.original.as_ref().unwrap_or(&action.call.arguments).clone();
    let (call, mut mask) = (Call { arguments, ..action.call.clone() }, rules.mask(&action.call));
    mask.extend(&action.mask);
    let call = rules.as_rules_see(&call).into_owned();
    Some(Answer { call, definition: action.definition.clone(), mask, is_approved })
}

pub async fn run(sources: &Sources, file: Option<PathBuf>, format: Format) -> Result {
    let (gate, mut policy) = workspace::open(sources).await?;
    if let Some(config) = file {
        policy = Arc::new(Config::load(&Sources { config, ..sources.clone() })?);
    }
    let rules = Rules::of(policy.clone());
    for finding in &policy.findings {
        if let Finding::Fault(fault) = finding {
            output::warn(fault);
        }
    }
    let (mut report, mut streaks) = (Report::default(), BTreeMap::<ToolId, Option<usize>>::new());
    let mut answers = BTreeMap::<ToolId, VecDeque<Answer>>::new();
    for skip in (0..).step_by(BATCH as usize) {
        let actions = gate
            .reports
            .list(Filter::default(), Page { skip, ..Page::oldest(BATCH) }, Audience::Anyone)
            .await?
            .actions;
        if actions.is_empty() {
            break;
        }
        for action in actions {
            if let Some(unchanged) = went_through_unchanged(&action) {
                let streak = streaks.entry(action.call.tool_id()).or_insert(Some(0));
                *streak = if unchanged { streak.map(|approvals| approvals + 1) } else { None };
            }
            if let Some(answer) = answer_to(&action, &rules) {
                let own = answers.entry(action.call.tool_id()).or_default();
                own.push_back(answer);
                // An old rejection still counts.
                if own.len() > MOST_ANSWERS
                    && let Some(oldest) = own.iter().position(|answer| answer.is_approved)
                {
                    own.remove(oldest);
                }
            }
            if action.purged || action.is_damaged {
                report.skipped += 1
            } else {
                report.actions.push(replay(action, &rules)?)
            }
        }
    }
    let habit = |(tool_id, streak): (ToolId, Option<usize>)| {
        Some(Habit { tool_id, approvals: streak.filter(|approvals| *approvals >= HABIT)? })
    };
    report.always_approved = streaks.into_iter().filter_map(habit).collect();
    report.proposals = answers
        .values_mut()
        .filter_map(|own| proposals::propose(&policy.policy, own.make_contiguous()))
        .collect();
    if format.json {
        return output::json(&report);
    }
    print(&report);
    Ok(())
}

fn print(report: &Report) {
    let row = |action: &Replayed| {
        [
            action.id.to_string(),
            action.tool_id.to_string(),
            action.status.to_string(),
            action.was.into(),
            action.verdict.into(),
            action.rules.join(", "),
        ]
    };
    if !report.actions.is_empty() {
        output::table(["ID", "TOOL", "STATUS", "WAS", "WOULD", "RULES"], report.actions.iter().map(row));
        say!();
    }
    let [pass, hold, deny, hidden] = ["pass", "hold", "deny", "hidden"]
        .map(|verdict| report.actions.iter().filter(|action| action.verdict == verdict).count());
    say!(
        "Of {}: {pass} would pass, {hold} would be held, {deny} denied and {hidden} hidden.",
        text::count(report.actions.len(), "action")
    );
    say!("Calls that passed are not recorded, so they are not replayed.");
    if report.skipped > 0 {
        say!(
            "Left out, since retention has removed the arguments: {}.",
            text::count(report.skipped, "action")
        );
    }
    let overruled = report
        .actions
        .iter()
        .filter(|action| action.verdict == "pass" && action.status == Status::Rejected)
        .count();
    if overruled > 0 {
        output::warn(format!("this policy would have passed {}", text::count(overruled, "rejected call")));
    }
    for Habit { tool_id, approvals } in &report.always_approved {
        say!("{} is always approved ({approvals} times, never rejected or edited).", text::one_line(tool_id));
    }
    for Proposal { tool_id, place, prompts_saved, free, yaml } in &report.proposals {
        say!(
            "\nFor {}, this would have saved {}, and passes no call that was rejected or edited.",
            text::one_line(tool_id),
            text::count(*prompts_saved, "prompt")
        );
        if !free.is_empty() {
            say!("It lets any {} pass.", text::one_line(&text::listed(free, "and")));
        }
        say!("Read it, and then add it {}:\n\n{yaml}", text::one_line(place));
    }
}
