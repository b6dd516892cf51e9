//! Looks at actions and figures. Every action that leaves the gate is masked here, under today's rules.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use serde_json::json;

use super::presentation::{Presentation, Whole};
use crate::action::{
    Action, ActionId, Agent, Event, EventKind, MASK, Offer, Outcome, Outline, Proof, RecentCall, Secret,
    Status, ToolId,
};
use crate::formats::time;
use crate::gate::error::{GateError, Result};
use crate::gate::instances;
use crate::gate::people::codes;
use crate::gate::people::identify::has_terminal;
use crate::gate::people::proof::{Approver, Human};
use crate::gate::rules::snapshot::Rules;
use crate::gate::workspace::{Context, Workspace};
use crate::policy::Case;
use crate::store::{Figures, Filter, Page};

const SOON: Duration = Duration::from_secs(3600);
const CHART_DAYS: u8 = 14;

pub struct Reports(pub(in crate::gate) Arc<Workspace>);

/// Who will read a report.
#[derive(Clone, Copy, PartialEq)]
pub enum Audience {
    Reviewer,
    /// It may be the agent, so a preview leaves out the files that the agent may not read.
    Anyone,
}

pub struct Detail {
    pub action: Action,
    /// Masked for a reviewer. An agent gets its own as it came.
    pub outcome: Option<Outcome>,
    pub events: Vec<Event>,
    is_revealed: bool,
}

pub struct Listing {
    pub actions: Vec<Action>,
    pub total: u64,
}

pub struct Overview {
    pub totals: Figures,
    pub by_tool: BTreeMap<ToolId, Figures>,
    /// The same, with all of a remote agent's skills that the files do not name as one.
    pub by_declared_tool: BTreeMap<ToolId, Figures>,
    /// Days in UTC, today last.
    pub by_day: Vec<(Timestamp, Figures)>,
    /// Within the hour.
    pub expiring_soon: u64,
    pub undelivered: u64,
}

/// Also hides what `redact` has named since the action was stored. This copy must not be saved.
pub fn masked(rules: &Rules, mut action: Action) -> Action {
    let stored = action.mask.clone();
    action.mask.extend(&rules.mask(&action.call));
    if action.mask != stored && !action.purged && !action.is_damaged {
        let secrets = action.secrets();
        if action.mask.hides_any(&action.call.arguments) {
            // Its words may quote what is now masked.
            action.offer = Offer::None;
            action.message = rules.question(Case::of(&action), &action.mask);
            action.outline = Outline::default();
            let looks = action
                .preview
                .0
                .iter_mut()
                .chain(action.former_preview.iter_mut().flat_map(|former| &mut former.0));
            for words in looks.flat_map(|look| look.recipe.says.iter_mut().chain([&mut look.recipe.title])) {
                *words = secrets.scrub(words).unwrap_or(std::mem::take(words));
            }
        }
        let reason = action.resolution.as_mut().and_then(|resolution| resolution.reason.as_mut());
        for text in reason.into_iter().chain(&mut action.result_id).chain(&mut action.agent_reason) {
            if let Some(scrubbed) = secrets.scrub(text) {
                *text = scrubbed;
            }
        }
    }
    for RecentCall { tool_id, argument, .. } in &mut action.recent_calls {
        if let (Some((alias, _)), Some((name, value))) = (tool_id.parts(), argument)
            && rules.mask_of_server(alias).hides(name)
        {
            *value = MASK.into();
        }
    }
    action
}

/// An action whose time is up, or whose server is gone, as the sweep will leave it. So looking needs no write.
fn as_of_now(cx: &mut Context<'_, '_>, mut action: Action) -> Result<Action> {
    action.advance_to(cx.tx.now);
    action.has_outlived_its_server = instances::is_gone(cx, &action)?;
    if action.has_outlived_its_server && instances::is_bound(cx, &action) {
        (action.status, action.ended_at) = (Status::Expired, Some(cx.tx.now));
    }
    Ok(masked(&cx.rules, action))
}

/// The same, with what has become of the run's earlier actions.
pub fn in_context(cx: &mut Context<'_, '_>, mut action: Action) -> Result<Action> {
    for recent in &mut action.recent_calls {
        if let Some(id) = &recent.action {
            recent.status = cx.tx.status_of(id)?;
        }
    }
    as_of_now(cx, action)
}

/// Only an action that waits is listed with its run's earlier calls.
fn listed(cx: &mut Context<'_, '_>, action: Action) -> Result<Action> {
    if action.status == Status::AwaitingApproval { in_context(cx, action) } else { as_of_now(cx, action) }
}

fn outcome_of(cx: &mut Context<'_, '_>, action: &Action) -> Result<Option<Outcome>> {
    Ok(if action.status.has_run() { cx.tx.outcome(&action.id)? } else { None })
}

fn with_events(cx: &mut Context<'_, '_>, id: &ActionId) -> Result<Detail> {
    let action = cx.find(id)?;
    let (outcome, events) = (outcome_of(cx, &action)?, cx.tx.events_of(id)?);
    Ok(Detail { outcome, events, ..Detail::of(in_context(cx, action)?) })
}

fn scrubbed(action: &Action, outcome: Outcome) -> Outcome {
    let secrets = action.secrets();
    let scrub = |cause: String| secrets.scrub(&cause).unwrap_or(cause);
    match outcome {
        Outcome::Result(result) => Outcome::Result(action.mask.scrub(result, &secrets)),
        Outcome::Error(error) => Outcome::Error(action.mask.scrub(error, &secrets)),
        Outcome::NotSent(cause) => Outcome::NotSent(scrub(cause)),
        Outcome::Unknown(cause) => Outcome::Unknown(scrub(cause)),
    }
}

impl Audience {
    pub fn of(human: Option<&Human>) -> Self {
        if human.is_some() { Self::Reviewer } else { Self::Anyone }
    }

    /// An agent may run commands too, but it has no terminal.
    pub fn of_command() -> Self {
        if has_terminal() { Self::Reviewer } else { Self::Anyone }
    }

    fn share(self, mut action: Action) -> Action {
        if self == Self::Anyone {
            action.conceal_private_previews();
        }
        action
    }
}

impl Detail {
    /// Of an action that has no outcome yet.
    pub fn of(action: Action) -> Self {
        Self { action, outcome: None, events: Vec::new(), is_revealed: false }
    }

    pub(in crate::gate) fn ended(action: Action, outcome: Outcome) -> Self {
        Self { outcome: Some(outcome), ..Self::of(action) }
    }

    pub fn presentation(&self) -> Presentation<'_> {
        if self.is_revealed { Presentation::unmasked(&self.action) } else { Presentation::of(&self.action) }
    }

    pub fn is_revealed(&self) -> bool {
        self.is_revealed
    }
}

impl Reports {
    /// An action without its outcome and events.
    pub async fn action(&self, id: &ActionId, audience: Audience) -> Result<Action> {
        let id = id.clone();
        let action = self.0.read(move |cx| cx.find(&id).and_then(|action| in_context(cx, action))).await?;
        Ok(audience.share(action))
    }

    pub async fn detail(&self, id: &ActionId, audience: Audience) -> Result<Detail> {
        let id = id.clone();
        self.0
            .read(move |cx| {
                let mut detail = with_events(cx, &id)?;
                detail.outcome = detail.outcome.take().map(|outcome| scrubbed(&detail.action, outcome));
                let secrets = detail.action.secrets();
                for reason in detail.events.iter_mut().filter_map(|event| event.detail.get_mut("reason")) {
                    secrets.scrub_value(reason);
                }
                Ok(Detail { action: audience.share(detail.action), ..detail })
            })
            .await
    }

    /// The same with nothing masked, for a browser that is signed in. The audit trail records it.
    pub async fn reveal(&self, id: &ActionId, by: Human) -> Result<Detail> {
        let id = id.clone();
        self.0
            .write(move |cx| {
                let (by, digest) = (by.now(cx)?, cx.find(&id)?.digest);
                if !matches!(by.proof, Proof::PairedDevice | Proof::SingleSignOn) {
                    return Err(GateError::Ineligible(
                        "only a browser that is signed in reveals masked values".into(),
                    ));
                }
                cx.tx.record(EventKind::Revealed, Some(&id), &by.actor(), json!({ "digest": digest }))?;
                Ok(Detail { is_revealed: true, ..with_events(cx, &id)? })
            })
            .await
    }

    /// One of the agent's own actions, without its events.
    pub async fn own(&self, id: &ActionId, agent: &Agent) -> Result<Detail> {
        let (id, agent) = (id.clone(), agent.clone());
        self.0
            .read(move |cx| {
                let action = cx.find_own(&id, &agent)?;
                let outcome = outcome_of(cx, &action)?;
                Ok(Detail { outcome, ..Detail::of(as_of_now(cx, Audience::Anyone.share(action))?) })
            })
            .await
    }

    /// The approver's code for an action that they are being shown, if typing it in the chat would do
    /// anything. Whoever has a link might not be its owner, so a link gives none.
    pub fn code(&self, shown: Whole<'_>, approver: &Approver) -> Option<Secret> {
        let identity = approver.human().identity();
        if matches!(identity.proof, Proof::PersonalLink | Proof::BearerLink) {
            return None;
        }
        codes::code_for(&self.0.rules(), shown.0, &identity.reviewer)
    }

    pub async fn list(&self, filter: Filter, page: Page, audience: Audience) -> Result<Listing> {
        self.0
            .read(move |cx| {
                let stored = cx.tx.actions(&filter, page)?.into_iter();
                let mut actions =
                    stored.map(|action| listed(cx, audience.share(action))).collect::<Result<Vec<_>>>()?;
                let found = actions.len();
                actions.retain(|action| filter.status.is_none_or(|status| status == action.status));
                let total = cx.tx.count_actions(&filter)?.saturating_sub((found - actions.len()) as u64);
                Ok(Listing { actions, total })
            })
            .await
    }

    pub async fn overview(&self) -> Result<Overview> {
        self.0
            .read(|cx| {
                let (mut totals, mut by_tool) = (cx.tx.totals()?, cx.tx.figures_by_tool()?);
                for (tool_id, calls) in &*cx.workspace.passed.lock() {
                    by_tool.entry(tool_id.clone()).or_default().passed += calls;
                    totals.passed += calls;
                }
                let mut by_declared_tool = BTreeMap::<_, Figures>::new();
                for (tool_id, figures) in &by_tool {
                    let name = cx.rules.skill_group(tool_id).unwrap_or_else(|| tool_id.clone());
                    by_declared_tool.entry(name).or_default().include(*figures);
                }
                Ok(Overview {
                    totals,
                    by_tool,
                    by_declared_tool,
                    by_day: cx.tx.figures_by_day(CHART_DAYS)?,
                    expiring_soon: cx.tx.count_due_by(time::after(cx.tx.now, SOON))?,
                    undelivered: cx.tx.count_deliveries()?,
                })
            })
            .await
    }

    /// `None` if the agent has no such tool, and never had.
    pub async fn figures_of(&self, tool_id: &ToolId) -> Result<Option<Figures>> {
        let is_offered = tool_id.parts().is_some_and(|(alias, tool)| self.0.rules().offers(alias, tool));
        Ok(self.overview().await?.by_tool.remove(tool_id).or(is_offered.then(Figures::default)))
    }

    pub async fn totals(&self) -> Result<Figures> {
        self.0.read(|cx| Ok(cx.tx.totals()?)).await
    }

    /// Grows with every recorded change.
    pub async fn version(&self) -> Result<u64> {
        self.0.read(|cx| Ok(cx.tx.version()?)).await
    }
}
