//! `watch`: decide calls as they arrive. What is being asked never changes under the user's fingers.

use std::collections::HashSet;
use std::sync::Arc;

use super::output::DIM;
use super::{Failure, Result, decide, show, terminal, workspace};
use crate::action::{Action, GrantScope, Human, Status};
use crate::gate::{Choice, Decision, Gate, Shown};
use crate::store::{Filter, Page};

enum Answer {
    Decide(Choice, Option<String>),
    Skip,
    Quit,
}

pub async fn run(gate: &Arc<Gate>) -> Result {
    terminal::require("watch")?;
    let (user, mut skipped, mut is_idle) = (workspace::user(gate)?, HashSet::new(), false);
    gate.listen_for_changes().await?;
    let mut changes = gate.changes();
    loop {
        let waiting = gate
            .list(Filter::status(Status::AwaitingApproval), Page::oldest(skipped.len() as u64 + 1000))
            .await?
            .actions;
        let Some(action) = waiting
            .into_iter()
            .find(|action| action.awaits(&user.reviewer) && !skipped.contains(&Shown::tag(action)))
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
            answer = ask(&action) => answer,
            now = moved_on(gate, &action) => {
                say!();
                decide::report(&now);
                let pressed = terminal::ask("This changed elsewhere. Press Enter to go on.").await;
                pressed.map_or(Answer::Quit, |_| Answer::Skip)
            }
        };
        match answer {
            Answer::Decide(choice, reason) => record(gate, &action, &user, choice, reason).await,
            Answer::Skip => drop(skipped.insert(Shown::tag(&action))),
            Answer::Quit => return Ok(()),
        }
    }
}

async fn ask(action: &Action) -> Answer {
    let can_grant = action.requirement.is_grantable();
    let question = format!(
        "[a]pprove, {}[r]eject, [s]kip or [q]uit?",
        if can_grant { "[g]rant for this run, " } else { "" }
    );
    loop {
        return match terminal::ask(&question).await.map(|answer| answer.to_lowercase()).as_deref() {
            Some("a" | "approve" | "y" | "yes") => Answer::Decide(Choice::APPROVE, None),
            Some("g" | "grant") if can_grant => {
                Answer::Decide(Choice::Approve { grant: Some(GrantScope::Run) }, None)
            }
            Some("r" | "reject") => Answer::Decide(
                Choice::Reject,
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
        match gate.detail(&shown.id).await.map(|detail| detail.action) {
            Ok(now) if now.status != Status::AwaitingApproval || now.voidings != shown.voidings => {
                return now;
            }
            _ => changes.next(|change| change.touches(&shown.id)).await,
        }
    }
}

pub async fn record(gate: &Arc<Gate>, action: &Action, by: &Human, choice: Choice, reason: Option<String>) {
    match gate.decide(&action.id, Decision { by: by.clone(), choice, reason, shown: Shown::of(action) }).await
    {
        Ok(decided) => decide::report(&decided),
        Err(error) => Failure::from(error).report(),
    }
}
