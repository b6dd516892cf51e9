//! The audit trail. Rows are only ever added.

use serde_json::Value;

use super::sql::{HEAD, Row, params};
use super::{StoreError, Tx};
use crate::action::{ActionId, Actor, ChainLink, Event, EventKind, Head};
use crate::formats::json;

fn link(row: &Row) -> ChainLink {
    ChainLink {
        seq: row.count(0),
        action_id: row.optional_text(1).map(str::to_owned),
        body: row.text(2).to_owned(),
        mac: row.text(3).to_owned(),
    }
}

impl Tx<'_> {
    pub fn stored_head(&mut self) -> Result<Head, StoreError> {
        Ok(self.first(HEAD, &[])?.as_ref().map(Row::head).unwrap_or_default())
    }

    /// The number of the latest event, which grows with every recorded change.
    pub fn version(&mut self) -> Result<u64, StoreError> {
        if self.is_writing() { Ok(self.head.seq) } else { Ok(self.stored_head()?.seq) }
    }

    /// The same, without the events of this transaction, which may yet fail.
    pub fn committed_version(&mut self) -> Result<u64, StoreError> {
        if self.is_writing() { Ok(self.first_seq) } else { self.version() }
    }

    /// The action whose approval gave a grant. This reads the whole trail.
    pub fn action_that_gave(&mut self, grant: &str) -> Result<Option<ActionId>, StoreError> {
        let sql = "SELECT action_id FROM audit_events \
               WHERE workspace = ?1 AND action_id IS NOT NULL AND body LIKE ?2 ORDER BY seq LIMIT 1";
        Ok(self.first(sql, params![&format!("%\"grant\":\"{grant}\"%")])?.map(|row| row.text(0).into()))
    }

    pub(super) fn save_head(&mut self) -> Result<(), StoreError> {
        let Head { seq, mac } = self.head.clone();
        self.send(
            "INSERT INTO workspaces (workspace, head_seq, head_mac) VALUES (?1, ?2, ?3)
             ON CONFLICT (workspace) DO UPDATE SET head_seq = excluded.head_seq, head_mac = excluded.head_mac",
            params![seq, &mac],
        )
    }

    /// Appends an event. Null fields of `detail` are left out.
    pub fn record(
        &mut self,
        kind: EventKind,
        action: Option<&ActionId>,
        by: &Actor,
        detail: Value,
    ) -> Result<(), StoreError> {
        let keys = self.keys.as_deref().ok_or_else(|| {
            StoreError::Refused("the audit trail cannot be written without the signing key".into())
        })?;
        let mut detail = json::object(detail);
        detail.retain(|_, value| !value.is_null());
        let event = Event {
            seq: self.head.seq + 1,
            at: self.now,
            kind,
            action_id: action.cloned(),
            actor: by.name.clone(),
            proof: by.proof,
            detail,
        };
        let link = self.head.extend(&event, keys);
        self.send(
            "INSERT INTO audit_events (workspace, seq, action_id, body, mac) VALUES (?1, ?2, ?3, ?4, ?5)",
            params![link.seq, link.action_id.as_deref(), &link.body, &link.mac],
        )
    }

    pub fn events_of(&mut self, id: &ActionId) -> Result<Vec<Event>, StoreError> {
        let rows = self.query(
            "SELECT body FROM audit_events WHERE workspace = ?1 AND action_id = ?2 ORDER BY seq",
            params![id.as_str()],
        )?;
        // One that cannot be read is a break in the chain, which is checked elsewhere.
        Ok(rows.iter().filter_map(|row| row.json(0).ok()).collect())
    }

    pub fn action_without_events(&mut self) -> Result<Option<ActionId>, StoreError> {
        let sql = "SELECT id FROM actions WHERE workspace = ?1
            AND NOT EXISTS (SELECT 1 FROM audit_events WHERE workspace = ?1 AND action_id = actions.id) LIMIT 1";
        Ok(self.first(sql, &[])?.map(|row| row.text(0).into()))
    }

    pub fn chain_after(&mut self, seq: u64, most: u64) -> Result<Vec<ChainLink>, StoreError> {
        let sql = "SELECT seq, action_id, body, mac FROM audit_events \
                   WHERE workspace = ?1 AND seq > ?2 ORDER BY seq LIMIT ?3";
        Ok(self.query(sql, params![seq, most])?.iter().map(link).collect())
    }
}
