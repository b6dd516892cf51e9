//! Looks at actions and figures. Nothing here writes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use crate::action::{Action, ActionId, Agent, Event, Outcome, Status, ToolId, time};
use crate::gate::lifecycle::transitions::{find, find_own};
use crate::gate::{Gate, Result};
use crate::store::{Figures, Filter, Page, Tx};

const SOON: Duration = Duration::from_secs(3600);
const CHART_DAYS: u8 = 14;

pub struct Detail {
    pub action: Action,
    pub outcome: Option<Outcome>,
    pub events: Vec<Event>,
}

pub struct Listing {
    pub actions: Vec<Action>,
    pub total: u64,
}

pub struct Overview {
    pub totals: Figures,
    pub by_tool: BTreeMap<ToolId, Figures>,
    /// Days in UTC, today last.
    pub by_day: Vec<(Timestamp, Figures)>,
    /// Within the hour.
    pub expiring_soon: u64,
    pub undelivered: u64,
}

/// Shows an action whose time is up as the sweep will leave it, so that looking needs no write.
fn as_of(now: Timestamp, mut action: Action) -> Action {
    while action.status.is_unsent() && action.expires_at <= now {
        if !action.escalate() {
            action.status = Status::Expired;
            action.ended_at = Some(action.expires_at);
        }
    }
    action
}

fn with_outcome(tx: &mut Tx<'_>, action: Action) -> Result<Detail> {
    let outcome = if action.status.has_run() { tx.outcome(&action.id)? } else { None };
    Ok(Detail { action: as_of(tx.now, action), outcome, events: Vec::new() })
}

impl Gate {
    pub async fn detail(self: &Arc<Self>, id: &ActionId) -> Result<Detail> {
        let id = id.clone();
        self.read(move |_, tx| {
            let action = find(tx, &id)?;
            Ok(Detail { events: tx.events_of(&id)?, ..with_outcome(tx, action)? })
        })
        .await
    }

    /// One of the agent's own actions, without its events.
    pub async fn own(self: &Arc<Self>, id: &ActionId, agent: &Agent) -> Result<Detail> {
        let (id, agent) = (id.clone(), agent.clone());
        self.read(move |_, tx| find_own(tx, &id, &agent).and_then(|action| with_outcome(tx, action))).await
    }

    pub async fn list(self: &Arc<Self>, filter: Filter, page: Page) -> Result<Listing> {
        self.read(move |_, tx| {
            let now = tx.now;
            let mut actions: Vec<_> =
                tx.actions(&filter, page)?.into_iter().map(|action| as_of(now, action)).collect();
            let found = actions.len();
            actions.retain(|action| filter.status.is_none_or(|status| status == action.status));
            let total = tx.count_actions(&filter)?.saturating_sub((found - actions.len()) as u64);
            Ok(Listing { actions, total })
        })
        .await
    }

    pub async fn overview(self: &Arc<Self>) -> Result<Overview> {
        let mut overview = self
            .read(|_, tx| {
                Ok(Overview {
                    totals: tx.totals()?,
                    by_tool: tx.figures_by_tool()?,
                    by_day: tx.figures_by_day(CHART_DAYS)?,
                    expiring_soon: tx.count_due_by(time::after(tx.now, SOON))?,
                    undelivered: tx.count_deliveries()?,
                })
            })
            .await?;
        for (tool_id, calls) in &*self.passed.lock() {
            overview.by_tool.entry(tool_id.clone()).or_default().passed += calls;
            overview.totals.passed += calls;
        }
        Ok(overview)
    }

    pub async fn totals(self: &Arc<Self>) -> Result<Figures> {
        self.read(|_, tx| Ok(tx.totals()?)).await
    }

    /// Grows with every recorded change.
    pub async fn version(self: &Arc<Self>) -> Result<u64> {
        self.read(|_, tx| Ok(tx.stored_head()?.seq)).await
    }
}
