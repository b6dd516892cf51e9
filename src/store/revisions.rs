//! Finds actions by the calls that they are or were: the agent's own, and each that an edit made.

use jiff::Timestamp;

use super::sql::{Param, params};
use super::{CallMark, StoreError, Tx};
use crate::action::{Action, ActionId, AgentKey, Digest};

/// Identical calls make further actions only once the earlier ones are over, or with keys of their
/// own, so the newest few are enough.
const MOST_MATCHES: u64 = 16;

impl Tx<'_> {
    /// Notes a call that the action was edited into.
    pub fn add_revision(&mut self, action: &Action, fingerprint: &Digest) -> Result<(), StoreError> {
        self.change.calls.push(CallMark::new(&action.call.tool_id(), fingerprint));
        let sql = "INSERT INTO edits (workspace, fingerprint, action_id, seq) VALUES (?1, ?2, ?3, ?4) \
                   ON CONFLICT DO NOTHING";
        self.send(sql, params![fingerprint.as_str(), action.id.as_str(), self.head.seq + 1])
    }

    pub fn forget_revisions(&mut self, id: &ActionId) -> Result<(), StoreError> {
        self.send("DELETE FROM edits WHERE workspace = ?1 AND action_id = ?2", params![id.as_str()])
    }

    /// The agent's actions of which some revision is this call: the open ones first, then the newest.
    pub fn actions_for_call(
        &mut self,
        agent: &AgentKey,
        fingerprint: &Digest,
    ) -> Result<Vec<ActionId>, StoreError> {
        let sql = "SELECT id FROM (
                SELECT * FROM (SELECT id, status, seq FROM actions
                    WHERE workspace = ?1 AND fingerprint = ?2 AND agent = ?3 ORDER BY seq DESC LIMIT ?4) AS made
                UNION SELECT id, status, actions.seq FROM edits CROSS JOIN actions
                    WHERE edits.workspace = ?1 AND actions.workspace = ?1 AND id = action_id
                    AND edits.fingerprint = ?2 AND agent = ?3
             ) AS found ORDER BY status IN ('awaiting_approval', 'approved', 'executing') DESC, seq DESC LIMIT ?4";
        let rows = self.query(sql, params![fingerprint.as_str(), agent.as_str(), MOST_MATCHES])?;
        Ok(rows.iter().map(|row| row.text(0).into()).collect())
    }

    /// Every revision of the actions that are open, or that ended after `moment`.
    pub fn calls_open_since(&mut self, moment: Timestamp) -> Result<Vec<CallMark>, StoreError> {
        let mut marks = self.calls_where("status IN ('awaiting_approval', 'approved', 'executing')", &[])?;
        marks.extend(self.calls_where("kept_since > ?2", params![moment])?);
        Ok(marks)
    }

    /// The revisions that were stored after the event `seq`.
    pub fn calls_after(&mut self, seq: u64) -> Result<Vec<CallMark>, StoreError> {
        self.calls_where("calls.seq > ?2", params![seq])
    }

    /// In `test`, `calls` is the table that has the revision.
    fn calls_where(&mut self, test: &str, params: &[Param<'_>]) -> Result<Vec<CallMark>, StoreError> {
        let sql = format!(
            "SELECT tool_id, fingerprint FROM actions AS calls WHERE workspace = ?1 AND {test}
             UNION ALL SELECT tool_id, calls.fingerprint FROM edits AS calls CROSS JOIN actions
                WHERE calls.workspace = ?1 AND actions.workspace = ?1 AND id = action_id AND {test}"
        );
        let rows = self.query(&sql, params)?;
        Ok(rows.iter().map(|row| CallMark::new(&row.text(0).into(), &row.text(1).into())).collect())
    }
}
