//! A held call, from its action to the hook's answer.

use std::time::Duration;

use super::adapter::{Adapter, Answer, Edit, Event};
use super::fail_closed::{self, Deadline};
use super::settings::Settings;
use super::{reviewers, words};
use crate::action::{Action, Status};
use crate::cli::Result;
use crate::clients::built_in::SHELL;
use crate::config::{Config, started_in};
use crate::gate::{Claimed, Gate};

/// How often a waiting hook sees whether its client, and whoever is asking, are still there.
const LOOK_EVERY: Duration = Duration::from_secs(1);

pub struct Held<'a> {
    pub gate: &'a Gate,
    pub config: &'a Config,
    pub adapter: &'a dyn Adapter,
    pub event: &'a Event,
    pub started: Deadline,
    /// The client's, as the hook was told it.
    pub limit: Duration,
}

impl Held<'_> {
    pub async fn answer(&self, mut action: Action) -> Result<Answer> {
        let (gate, settings) = (self.gate, Settings::read(self.adapter.client(), &started_in()));
        let has_dialog = self.event.has_dialog && !self.adapter.answers_own_dialog(&settings);
        let (deadline, mut changes, mut is_served) = (self.deadline(&settings), gate.changes(), false);
        loop {
            if fail_closed::is_client_gone() {
                return Err("its client has gone".into());
            }
            match action.status {
                Status::Approved if !self.can_hand_over(&action) => {
                    return Ok(Answer::Block(words::resend(&action)));
                }
                Status::Approved => {
                    if let Some(claimed) = gate.hooks.claim(&action.id, action.digest.clone()).await? {
                        return Ok(self.allow(&claimed));
                    }
                }
                Status::AwaitingApproval => {
                    if action.preview.is_pending() {
                        gate.hooks.complete_preview(&action.id).await?;
                    }
                    let is_asked = gate.hooks.is_being_asked(&action).await?;
                    if !is_asked
                        && has_dialog
                        && let Some(left) = gate.hooks.leave_to_client(&action.id).await?
                    {
                        return Ok(Answer::Ask(words::for_dialog(&left)));
                    }
                    match std::mem::replace(&mut is_served, true) {
                        true => reviewers::keep_running(gate, self.config).await?,
                        false => reviewers::start(gate, self.config).await?,
                    }
                    if !is_asked || deadline.left().is_zero() {
                        action = gate.reports.action(&action.id).await?;
                        if action.status == Status::AwaitingApproval {
                            return Ok(Answer::Block(words::waiting(gate, &action)));
                        }
                        continue;
                    }
                    let news = changes.next(|change| change.touches(&action.id));
                    let _ = tokio::time::timeout(deadline.left().min(LOOK_EVERY), news).await;
                }
                _ => return Ok(Answer::Block(words::ended(&action))),
            }
            action = gate.reports.action(&action.id).await?;
        }
    }

    /// The entry that the client reads may give less time than the hook was told.
    fn deadline(&self, settings: &Settings) -> Deadline {
        let installed = settings.installed(&self.adapter.layout());
        let limit = installed.iter().map(|hook| hook.limit).fold(self.limit, Duration::min);
        fail_closed::allow_until(self.started.plus(fail_closed::time_to_answer(limit)));
        let wait = limit.mul_f64(0.75);
        self.started.plus(self.gate.settings().hold_in_hook.map_or(wait, |hold| hold.min(wait)))
    }

    fn is_edited(&self, action: &Action) -> bool {
        // Only a command's description is passed over, and only a reviewer changes anything else.
        let is_reworded =
            action.call.server == SHELL && action.call.does_the_same_with(&self.event.arguments);
        action.call.arguments != self.event.arguments && !is_reworded
    }

    fn can_hand_over(&self, action: &Action) -> bool {
        !self.is_edited(action) || self.adapter.can_replace(&self.event.arguments, &action.call.arguments)
    }

    fn allow(&self, claimed: &Claimed) -> Answer {
        let action = claimed.action();
        let is_edited = self.is_edited(action);
        Answer::Allow {
            edit: is_edited
                .then(|| Edit { arguments: action.call.arguments.clone(), note: words::edited(action) }),
        }
    }
}
