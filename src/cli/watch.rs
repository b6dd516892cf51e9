//! `watch`: decide calls as they arrive. What is being asked never changes under the user's fingers.

use std::collections::HashSet;
use std::sync::Arc;

use super::output::DIM;
use super::{Failure, Result, decide, show, terminal};
use crate::action::{Action, GrantScope, GrantTerms, Status};
use crate::formats::text;
use crate::gate::{Approver, Audience, Choice, Decision, Filter, Gate, Page, Shown};

enum Answer {
    Decide(Box<Choice>, Option<String>),
    Skip,
    Quit,
}

pub async fn run(gate: &Arc<Gate>) -> Result {
    terminal::require("watch")?;
    let (user, mut skipped, mut is_idle) =
        (gate.people.at_command_line()?.approver()?, HashSet::new(), false);
    gate.stay_current().await?;
    gate.people.announce_watching(user.clone()).await?;
    let mut changes = gate.changes();
    loop {
        let waiting = gate
            .reports
            .list(
                Filter::status(Status::AwaitingApproval),
                Page::oldest(skipped.len() as u64 + 1000),
                Audience::of_command(),
            )
            .await?
            .actions;
        let Some(action) = waiting
            .into_iter()
            .find(|action| action.awaits(user.human().reviewer()) && !skipped.contains(&Shown::tag(action)))
        else {
            if !std::mem::replace(&mut is_idle, true) {
                say!("{DIM}Waiting for calls. Ctrl-C stops.{DIM:#}");
            }
            changes.next(|_| true).await;
            continue;
        };
        is_idle = false;
        terminal::forget_typing().await;
        say!("\x07");
        show::print(gate, &action);
        let answer = tokio::select! {
            answer = ask(&action, &user) => answer,
            now = moved_on(gate, &action) => {
                say!();
                decide::report(&now);
                let pressed = terminal::ask("This changed elsewhere. Press Enter to go on.").await;
                pressed.map_or(Answer::Quit, |_| Answer::Skip)
            }
        };
        match answer {
            Answer::Decide(choice, reason) => record(gate, &action, *choice, reason).await,
            Answer::Skip => drop(skipped.insert(Shown::tag(&action))),
            Answer::Quit => return Ok(()),
        }
    }
}

async fn ask(action: &Action, user: &Approver) -> Answer {
    let can_grant = user.human().may_grant(action, false);
    let approve =
        |grant| Answer::Decide(Box::new(Choice::Approve { by: user.clone(), arguments: None, grant }), None);
    let similar = if can_grant { action.offer.drawn() } else { None };
    if let Some(similar) = similar {
        say!("{DIM}[l] approves, and allows this run's calls {}.{DIM:#}", text::one_line(&similar.words));
    }
    if can_grant {
        say!("{DIM}[g] approves, and allows this run's calls with any arguments.{DIM:#}");
    }
    let question = format!(
        "[a]pprove, {}{}[r]eject, [s]kip or [q]uit?",
        if similar.is_some() { "a[l]low similar calls, " } else { "" },
        if can_grant { "[g]rant for this run, " } else { "" }
    );
    loop {
        return match terminal::ask(&question).await.map(|answer| answer.to_lowercase()).as_deref() {
            Some("a" | "approve" | "y" | "yes") => approve(None),
            Some("l" | "similar") if similar.is_some() => approve(Some(GrantTerms::SIMILAR_IN_THIS_RUN)),
            Some("g" | "grant") if can_grant => approve(Some(GrantTerms::any_call(GrantScope::Run))),
            Some("r" | "reject") => Answer::Decide(
                Box::new(Choice::reject(user.human())),
                terminal::ask("Reason (optional; the agent is told it):").await,
            ),
            Some("s" | "skip") => Answer::Skip,
            Some("q" | "quit") | None => Answer::Quit,
            Some(_) => continue,
        };
    }
}

/// Returns the action once it is no longer the waiting version that was shown.
pub async fn moved_on(gate: &Arc<Gate>, shown: &Action) -> Action {
    let mut changes = gate.changes();
    loop {
        match gate.reports.action(&shown.id, Audience::of_command()).await {
            Ok(now) if !now.still_waits_as(shown) => return now,
            _ => changes.next(|change| change.touches(&shown.id)).await,
        }
    }
}

async fn record(gate: &Arc<Gate>, action: &Action, choice: Choice, reason: Option<String>) {
    match gate.decisions.decide(&action.id, Decision { reason, ..choice.of(Shown::of(action)) }).await {
        Ok(decided) => decide::report(&decided),
        Err(error) => Failure::from(error).report(),
    }
}
