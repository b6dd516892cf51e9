//! Running totals per tool and day, kept in step with every change of status.

use std::collections::BTreeMap;

use jiff::Timestamp;

use super::sql::{Param, Row, params};
use super::{StoreError, Tx};
use crate::action::{Action, AgentKey, Proof, Status, ToolId};
use crate::formats::time;

/// Stand in the `day` column for totals over all time, and for each agent's waiting actions.
const ALL_TIME: i64 = -1;
const BY_AGENT: i64 = -2;

const DAY_MILLIS: i64 = 24 * 3600 * 1000;

const ROWS_AT_ONCE: usize = 16;

/// PostgreSQL may refuse to index a longer one. That must fail the write that brought it, and not the shared commit.
const LONGEST_SHARED_SUBJECT: usize = 1000;

/// The amounts that a transaction has yet to add, by day, subject and measure.
pub(super) type Unwritten = BTreeMap<(i64, String, &'static str), i64>;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Figures {
    pub requested: u64,
    pub waiting: u64,
    /// Kept for agents, and not for tools.
    pub waiting_bytes: u64,
    /// By a human, as opposed to a grant.
    pub approved: u64,
    pub granted: u64,
    pub rejected: u64,
    pub expired: u64,
    pub cancelled: u64,
    pub left_to_client: u64,
    pub executed: u64,
    pub failed: u64,
    pub outcome_unknown: u64,
    /// Calls that policy let through.
    pub passed: u64,
    /// Decisions by humans, and the time that they took in all.
    pub answered: u64,
    pub answer_millis: u64,
}

impl Figures {
    fn by_measure(&mut self) -> [(&'static str, &mut u64); 15] {
        [
            ("requested", &mut self.requested),
            ("waiting", &mut self.waiting),
            ("waiting_bytes", &mut self.waiting_bytes),
            ("approved", &mut self.approved),
            ("granted", &mut self.granted),
            ("rejected", &mut self.rejected),
            ("expired", &mut self.expired),
            ("cancelled", &mut self.cancelled),
            ("left_to_client", &mut self.left_to_client),
            ("executed", &mut self.executed),
            ("failed", &mut self.failed),
            ("outcome_unknown", &mut self.outcome_unknown),
            ("passed", &mut self.passed),
            ("answered", &mut self.answered),
            ("answer_millis", &mut self.answer_millis),
        ]
    }

    fn add(&mut self, measure: &str, amount: u64) {
        if let Some((_, figure)) = self.by_measure().into_iter().find(|(name, _)| *name == measure) {
            *figure += amount;
        }
    }

    pub fn include(&mut self, mut other: Self) {
        for (measure, amount) in other.by_measure() {
            self.add(measure, *amount);
        }
    }

    /// The share of decided requests that were approved, from 0 to 1.
    pub fn approval_rate(&self) -> Option<f64> {
        let approved = self.approved + self.granted;
        (approved + self.rejected > 0).then(|| approved as f64 / (approved + self.rejected) as f64)
    }

    pub fn mean_response_seconds(&self) -> Option<f64> {
        (self.answered > 0).then(|| self.answer_millis as f64 / 1000.0 / self.answered as f64)
    }
}

fn subject(action: &Action) -> ToolId {
    action.counted_as.clone().unwrap_or_else(|| action.call.tool_id())
}

fn day_of(moment: Timestamp) -> i64 {
    moment.as_millisecond().div_euclid(DAY_MILLIS)
}

fn grouped<K: Ord>(rows: &[Row], key: impl Fn(&Row) -> K) -> BTreeMap<K, Figures> {
    let mut groups = BTreeMap::<K, Figures>::new();
    for row in rows {
        groups.entry(key(row)).or_default().add(row.text(1), row.count(2));
    }
    groups
}

impl Tx<'_> {
    fn bump(
        &mut self,
        day: i64,
        subject: &str,
        measure: &'static str,
        amount: i64,
    ) -> Result<(), StoreError> {
        *self.tallies.entry((day, subject.to_owned(), measure)).or_default() += amount;
        if subject.len() > LONGEST_SHARED_SUBJECT { self.write_tallies() } else { Ok(()) }
    }

    /// Before the commit, and before any is read.
    pub(super) fn write_tallies(&mut self) -> Result<(), StoreError> {
        let amounts: Vec<_> =
            std::mem::take(&mut self.tallies).into_iter().filter(|(_, amount)| *amount != 0).collect();
        for rows in amounts.chunks(ROWS_AT_ONCE) {
            let places =
                |row| format!("(?1, ?{}, ?{}, ?{}, ?{})", 4 * row + 2, 4 * row + 3, 4 * row + 4, 4 * row + 5);
            let sql = format!(
                "INSERT INTO tallies (workspace, day, subject, measure, amount) VALUES {}
                 ON CONFLICT (workspace, day, subject, measure)
                 DO UPDATE SET amount = tallies.amount + excluded.amount",
                (0..rows.len()).map(places).collect::<Vec<_>>().join(", ")
            );
            let values = rows
                .iter()
                .flat_map(|((day, subject, measure), amount)| *params![*day, subject, *measure, *amount]);
            self.send(&sql, &values.collect::<Vec<_>>())?;
        }
        Ok(())
    }

    fn query_tallies(&mut self, sql: &str, params: &[Param<'_>]) -> Result<Vec<Row>, StoreError> {
        self.write_tallies()?;
        self.query(sql, params)
    }

    /// Adds to the tool's total, and to today's over all tools.
    fn tally(&mut self, tool_id: &ToolId, measure: &'static str, amount: i64) -> Result<(), StoreError> {
        self.bump(ALL_TIME, tool_id.as_str(), measure, amount)?;
        self.bump(day_of(self.now), "", measure, amount)
    }

    fn tally_waiting(&mut self, action: &Action, amount: i64) -> Result<(), StoreError> {
        self.bump(ALL_TIME, &subject(action), "waiting", amount)?;
        self.bump(BY_AGENT, &action.origin.agent.key, "waiting_bytes", amount * action.size.cast_signed())?;
        self.bump(BY_AGENT, action.origin.agent.key.as_str(), "waiting", amount)
    }

    pub(super) fn tally_new(&mut self, action: &Action) -> Result<(), StoreError> {
        self.tally(&subject(action), "requested", 1)?;
        self.tally_waiting(action, 1)
    }

    pub(super) fn tally_move(&mut self, action: &Action, from: Status) -> Result<(), StoreError> {
        let (tool_id, to) = (subject(action), action.status);
        let waiting = i64::from(to == Status::AwaitingApproval) - i64::from(from == Status::AwaitingApproval);
        if waiting != 0 {
            self.tally_waiting(action, waiting)?;
        }
        let proof = action.resolution.as_ref().map(|resolution| resolution.by.proof);
        let approval = if proof == Some(Proof::Grant) { "granted" } else { "approved" };
        match to {
            Status::Approved => self.tally(&tool_id, approval, 1)?,
            // The approval no longer stands, and will be counted again if it is given again.
            Status::AwaitingApproval if from == Status::Approved => self.tally(&tool_id, approval, -1)?,
            Status::AwaitingApproval => {}
            _ => self.tally(&tool_id, to.as_str(), 1)?,
        }
        if matches!(to, Status::Approved | Status::Rejected) && proof.is_some_and(Proof::is_a_humans_answer) {
            self.tally(&tool_id, "answered", 1)?;
            self.tally(
                &tool_id,
                "answer_millis",
                time::between(action.created_at, self.now).as_millis().try_into().unwrap_or(0),
            )?;
        }
        Ok(())
    }

    pub fn tally_passed(&mut self, tool_id: &ToolId, calls: u64) -> Result<(), StoreError> {
        self.tally(tool_id, "passed", calls.try_into().unwrap_or(0))
    }

    /// The agent's waiting actions.
    pub fn waiting_for(&mut self, agent: &AgentKey) -> Result<Figures, StoreError> {
        let sql =
            "SELECT subject, measure, amount FROM tallies WHERE workspace = ?1 AND day = ?2 AND subject = ?3";
        Ok(grouped(&self.query_tallies(sql, params![BY_AGENT, agent.as_str()])?, |_| ())
            .remove(&())
            .unwrap_or_default())
    }

    fn all_time(&mut self) -> Result<Vec<Row>, StoreError> {
        self.query_tallies(
            "SELECT subject, measure, amount FROM tallies WHERE workspace = ?1 AND day = ?2",
            params![ALL_TIME],
        )
    }

    pub fn totals(&mut self) -> Result<Figures, StoreError> {
        Ok(grouped(&self.all_time()?, |_| ()).remove(&()).unwrap_or_default())
    }

    pub fn figures_by_tool(&mut self) -> Result<BTreeMap<ToolId, Figures>, StoreError> {
        Ok(grouped(&self.all_time()?, |row| row.text(0).into()))
    }

    /// The last `days` days in UTC, today last, each with the moment it began.
    pub fn figures_by_day(&mut self, days: u8) -> Result<Vec<(Timestamp, Figures)>, StoreError> {
        let today = day_of(self.now);
        let first = today + 1 - i64::from(days);
        let rows = self.query_tallies(
            "SELECT day, measure, amount FROM tallies WHERE workspace = ?1 AND day >= ?2",
            params![first],
        )?;
        let found = grouped(&rows, |row| row.int(0));
        Ok((first..=today)
            .map(|day| (time::from_millis(day * DAY_MILLIS), found.get(&day).copied().unwrap_or_default()))
            .collect())
    }
}
