//! A held call, from its action to the hook's answer.

use std::time::Duration;

use super::adapter::{Adapter, Answer, Edit, Event};
use super::fail_closed::{self, Deadline};
use super::settings::Settings;
use super::{launch, words};
use crate::action::{Action, Status};
use crate::cli::Result;
use crate::clients::SHARE_OF_TIME_LIMIT;
use crate::config::{Config, started_in};
use crate::gate::{Audience, Claimed, Gate};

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
            let mut may_wait = true;
            match action.status {
                Status::AwaitingApproval => {
                    // Ask: by a channel or `watch`, or else in the client's own dialog.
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
                    if is_served {
                        launch::keep_running(gate, self.config).await?;
                    } else {
                        launch::start(gate, self.config).await?;
                        is_served = true;
                    }

                    // Wait, but only while someone is being asked.
                    may_wait = is_asked && !deadline.left().is_zero();
                    if may_wait {
                        let news = changes.next(|change| change.touches(&action.id));
                        let _ = tokio::time::timeout(deadline.left().min(LOOK_EVERY), news).await;
                    }
                }
                // Claim. If the second look differs, the action goes back to its reviewers.
                Status::Approved => {
                    if let Some(answer) = self.claim(&action).await? {
                        return Ok(answer);
                    }
                }
                _ => return Ok(Answer::Block(words::ended(&action))),
            }
            action = gate.reports.action(&action.id, Audience::Anyone).await?;
            if !may_wait && action.status == Status::AwaitingApproval {
                return Ok(Answer::Block(words::waiting(gate, &action)));
            }
        }
    }

    /// `None` if it may not run after all.
    async fn claim(&self, action: &Action) -> Result<Option<Answer>> {
        let (hooks, sent) = (&self.gate.hooks, &self.event.arguments);
        if hooks.edited_arguments(action, sent).is_some_and(|edited| !self.adapter.can_replace(sent, edited))
        {
            return Ok(Some(Answer::Block(words::resend(action))));
        }
        Ok(hooks.claim(&action.id, action.digest.clone()).await?.map(|claimed| self.allow(&claimed)))
    }

    /// The entry that the client reads may give less time than the hook was told.
    fn deadline(&self, settings: &Settings) -> Deadline {
        let installed = settings.installed(&self.adapter.layout());
        let limit = installed.iter().map(|hook| hook.limit).fold(self.limit, Duration::min);
        fail_closed::allow_until(self.started.plus(fail_closed::time_to_answer(limit)));
        let wait = limit.mul_f64(SHARE_OF_TIME_LIMIT);
        self.started.plus(self.gate.settings().hold_in_hook.map_or(wait, |hold| hold.min(wait)))
    }

    fn allow(&self, claimed: &Claimed) -> Answer {
        let action = claimed.action();
        let edited = self.gate.hooks.edited_arguments(action, &self.event.arguments);
        Answer::Allow {
            edit: edited.map(|arguments| Edit { arguments: arguments.clone(), note: words::edited(action) }),
        }
    }
}
