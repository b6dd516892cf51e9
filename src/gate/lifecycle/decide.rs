//! Decisions: votes, rejections, edits and cancellations, from whichever surface.

use std::sync::Arc;

use serde_json::json;

use super::edit::{self, PreviewReuse};
use super::previews;
use super::transitions::{self, change_action, tidy_reason, too_late};
use crate::action::{Action, ActionId, Agent, EventKind, Grant, GrantTerms, Identity, Object, Status, Vote};
use crate::config::InChat;
use crate::gate::delivery::outbox;
use crate::gate::error::{GateError, Result};
use crate::gate::people::once::Once;
use crate::gate::people::proof::{Approver, Human};
use crate::gate::people::taps::Tap;
use crate::gate::people::{codes, identify};
use crate::gate::report::form::{Form, Viewer};
use crate::gate::report::presentation::{Presentation, Room, Shown};
use crate::gate::report::query::masked;
use crate::gate::rules::grants;
use crate::gate::workspace::{Context, Workspace, ensure_own, insist};

pub struct Decisions(pub(in crate::gate) Arc<Workspace>);

pub enum Choice {
    Approve {
        by: Approver,
        /// Edits first, and approves exactly that revision.
        arguments: Option<Object>,
        /// Also allows later calls.
        grant: Option<GrantTerms>,
    },
    Reject {
        by: Human,
    },
}

pub struct Decision {
    pub choice: Choice,
    pub shown: Shown,
    pub reason: Option<String>,
    /// Set by a surface with less room than its proof implies, as a row of the inbox has.
    pub room: Option<Room>,
    /// Set by a form in the chat, of which its client may show only a part.
    pub viewer: Option<Viewer>,
    /// Set by a callback, which must not be replayed.
    pub once: Option<Once>,
}

impl Choice {
    pub fn approve(by: &Human) -> Result<Self> {
        Ok(Self::Approve { by: by.approver()?, arguments: None, grant: None })
    }

    pub fn reject(by: &Human) -> Self {
        Self::Reject { by: by.clone() }
    }

    /// Of this version of an action.
    pub fn of(self, shown: Shown) -> Decision {
        Decision { choice: self, shown, reason: None, room: None, viewer: None, once: None }
    }
}

impl Decisions {
    pub async fn decide(&self, id: &ActionId, decision: Decision) -> Result<Action> {
        let once = decision.once.clone();
        let decided = change_action(&self.0, id, move |cx, action| {
            if let Some(once) = &decision.once
                && !once.spend(cx.tx)?
            {
                return Err(GateError::Replayed);
            }
            apply(cx, action, decision)
        })
        .await;
        // A callback that was refused must not count later either. One that met trouble may be sent again.
        let is_refused =
            !matches!(decided, Ok(_) | Err(GateError::Store(_) | GateError::Config(_) | GateError::Replayed));
        if let Some(once) = once
            && is_refused
        {
            self.0.write(move |cx| once.spend(cx.tx)).await?;
        }
        Ok(decided?.0)
    }

    /// Counts a tap on a push's button, however long the store takes to answer.
    pub async fn count_tap(&self, tap: &Tap) -> Result<Action> {
        insist("counting a tap", |_| self.try_tap(tap.clone())).await
    }

    /// A tap that was seen before is a replay, and costs no write.
    async fn try_tap(&self, tap: Tap) -> Result<Action> {
        let id = tap.action.clone();
        let decision = self.0.read(move |cx| {
            cx.read_stored_rules()?;
            if cx.rules.channel(&tap.channel).is_none() || tap.once.is_spent(cx.tx)? {
                return Err(GateError::Replayed);
            }
            let action = cx.find(&tap.action)?;
            let shown = if tap.is_about(&action) { Shown::of(&action) } else { Shown::outdated() };
            let choice = if tap.approves { Choice::approve(&tap.by)? } else { Choice::reject(&tap.by) };
            Ok(Decision { once: Some(tap.once), ..choice.of(shown) })
        });
        self.decide(&id, decision.await?).await
    }

    /// An agent passes on an approval: with a one-time code, or under `trust_client` on its word.
    /// `None` if it takes a form to prove a human.
    pub async fn approve_in_chat(
        &self,
        id: &ActionId,
        agent: Agent,
        code: Option<String>,
    ) -> Result<Option<Action>> {
        if code.is_none() && self.0.rules().in_chat() == InChat::Confirm {
            return Ok(None);
        }
        let (action, verified) = change_action(&self.0, id, move |cx, action| {
            ensure_own(action, &agent)?;
            if action.status != Status::AwaitingApproval {
                return Err(too_late(cx, action));
            }
            let switched_off = || GateError::Invalid("Approval in the chat is switched off.".into());
            let (by, shown) = match code {
                _ if cx.rules.in_chat() == InChat::Off => return Err(switched_off()),
                Some(code) => match codes::check(cx, action, &agent, &code)? {
                    Ok(by) => (by, Shown::of(action)),
                    Err(wrong) => return Ok(Err(wrong)),
                },
                None => (identify::by_client(&cx.rules, &agent).ok_or_else(switched_off)??, Shown::default()),
            };
            apply(cx, action, Choice::approve(&by)?.of(shown)).map(Ok)
        })
        .await?;
        verified.map(|()| Some(action))
    }

    /// An edit approves nothing, so it need not name a revision. If it does, that must be the current one.
    pub async fn edit(
        &self,
        id: &ActionId,
        arguments: Object,
        by: Human,
        shown: Option<Shown>,
    ) -> Result<Action> {
        self.0.reload_rules().await?;
        let edited = change_action(&self.0, id, move |cx, action| {
            let by = admit(cx, action, &by, &shown.unwrap_or_else(|| Shown::of(action)))?;
            if action.is_damaged {
                return Err(GateError::Conflict(format!(
                    "This action cannot be edited. {}",
                    action.standing()
                )));
            }
            let is_new = edit::revise(cx, action, arguments, &by, PreviewReuse::Renew)?;
            let awaits_preview = is_new && previews::lacks_preview(action);
            if is_new && !awaits_preview {
                outbox::ask_reviewers(cx, action)?;
            }
            Ok(awaits_preview)
        });
        match edited.await? {
            (action, true) => previews::await_completion(&self.0, action).await,
            (action, false) => Ok(action),
        }
    }

    /// A reviewer withdraws an action that has not been sent: an admin, its requester, or one who
    /// could decide it.
    pub async fn cancel(&self, id: &ActionId, by: Human, reason: Option<String>) -> Result<Action> {
        let cancelled = change_action(&self.0, id, move |cx, action| {
            let by = by.now(cx)?;
            let is_exempt = by.reviewer.is_admin() || action.origin.agent.acts_for(&by.reviewer);
            match action.objection(&by.reviewer) {
                Some(objection) if !is_exempt && action.status.is_unsent() => {
                    Err(GateError::Ineligible(objection))
                }
                _ => transitions::withdraw(cx, action, Status::Cancelled, by.actor(), reason),
            }
        });
        Ok(cancelled.await?.0)
    }
}

/// Who this human is now, if they may act on this version of a waiting action.
fn admit(cx: &mut Context<'_, '_>, action: &Action, by: &Human, shown: &Shown) -> Result<Identity> {
    if action.status != Status::AwaitingApproval {
        return Err(too_late(cx, action));
    }
    let by = by.now(cx)?;
    if let Some(objection) = action.objection(&by.reviewer) {
        return Err(GateError::Ineligible(objection));
    }
    if shown.is_current(action) { Ok(by) } else { Err(GateError::Stale) }
}

fn apply(cx: &mut Context<'_, '_>, action: &mut Action, decision: Decision) -> Result<()> {
    let (shown, reason) = (decision.shown, tidy_reason(decision.reason));
    let (approver, arguments, grant) = match decision.choice {
        Choice::Approve { by, arguments, grant } => (by, arguments, grant),
        Choice::Reject { by } => {
            let by = admit(cx, action, &by, &shown)?;
            return transitions::resolve(cx, action, Status::Rejected, by.actor(), reason);
        }
    };
    let by = admit(cx, action, approver.human(), &shown)?;
    for room in decision.room.into_iter().chain([Room::of(by.proof)]) {
        ensure_shown_whole(cx, action, room)?;
    }
    if let Some(viewer) = decision.viewer {
        let shown = masked(&cx.rules, action.clone());
        let form = Form::of(&shown, viewer);
        if form.whole.is_none() || (grant.is_some() && form.similar.is_none()) {
            return Err(GateError::NotShownWhole);
        }
    }
    let mut is_edited = false;
    if let Some(arguments) = arguments {
        let words = |action: &Action| action.offer.drawn().map(|similar| similar.words.clone());
        let read = words(action);
        is_edited = edit::revise(cx, action, arguments, &by, PreviewReuse::Keep)?;
        if grant.as_ref().is_some_and(|terms| terms.similar.is_some()) && words(action) != read {
            return Err(GateError::Invalid(
                "The edit changes which calls are similar. Edit first, and read the new grant.".into(),
            ));
        }
        // The new revision may fall under further rules.
        admit(cx, action, approver.human(), &Shown::of(action))?;
    }
    vote(cx, action, &by, reason)?;
    if action.status == Status::AwaitingApproval {
        if is_edited { outbox::ask_reviewers(cx, action)? } else { outbox::tell_followers(cx, action)? }
    }
    match grant {
        Some(terms) => {
            let grant = Grant::on(&terms, &masked(&cx.rules, action.clone()), by, cx.tx.now)
                .map_err(GateError::Invalid)?;
            grants::add(cx.tx, &grant, Some(action))
        }
        None => Ok(()),
    }
}

/// A surface offers no way to approve what it had to cut, but an answer can be made up.
fn ensure_shown_whole(cx: &Context<'_, '_>, action: &Action, room: Room) -> Result<()> {
    if action.is_damaged {
        return Err(GateError::Conflict(format!("This action's record is damaged. {}", action.standing())));
    }
    if room != Room::Unlimited
        && Presentation::of(&masked(&cx.rules, action.clone())).fit(room).whole.is_none()
    {
        return Err(GateError::NotShownWhole);
    }
    Ok(())
}

fn vote(cx: &mut Context<'_, '_>, action: &mut Action, by: &Identity, reason: Option<String>) -> Result<()> {
    let name = &by.reviewer.name;
    if action.has_vote_of(&by.reviewer) {
        return Err(GateError::Conflict(format!(
            "{name} has already approved this action. {}",
            action.standing()
        )));
    }
    action.votes.retain(|vote| !vote.reviewer.is(name));
    action.votes.push(Vote::in_person(by.reviewer.clone(), by.proof, cx.tx.now));
    if action.is_approvable() {
        return transitions::resolve(cx, action, Status::Approved, by.actor(), reason);
    }
    cx.tx.save(action)?;
    let detail = json!({
        "digest": action.digest,
        "reason": reason,
        "roles": by.reviewer.roles,
        "rules": action.requirement.rules(),
        "still_needed": action.still_needed(),
    });
    Ok(cx.tx.record(EventKind::Voted, Some(&action.id), &by.actor(), detail)?)
}
