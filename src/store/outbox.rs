//! Messages that wait for their channel. They are queued with the change that they tell of.

use std::time::Duration;

use jiff::Timestamp;

use super::sql::params;
use super::{StoreError, Tx};
use crate::action::ActionId;
use crate::formats::time;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    /// A decision is wanted.
    Requested,
    /// The action moved on.
    Changed,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Delivery {
    pub channel: String,
    pub action: ActionId,
    /// The audit event that it tells of.
    pub seq: u64,
    pub topic: Topic,
    pub attempts: u32,
}

impl Topic {
    fn as_str(self) -> &'static str {
        match self {
            Self::Requested => "requested",
            Self::Changed => "changed",
        }
    }
}

/// An action's messages go out in order, so only its first one is ready. A message that this process
/// already holds is ready too: one task sends for a channel, so it asks again only if its commit was lost.
const READY: &str = "FROM outbox AS own
    WHERE workspace = ?1 AND channel = ?2 AND (sender IS NULL OR sender = ?3) AND NOT EXISTS (
        SELECT 1 FROM outbox
        WHERE workspace = ?1 AND channel = ?2 AND action_id = own.action_id AND seq < own.seq)";

const ONE: &str = "workspace = ?1 AND channel = ?2 AND action_id = ?3 AND seq = ?4";

impl Tx<'_> {
    /// The channels that have failed this often to take a message about an action.
    pub fn channels_failing(&mut self, id: &ActionId, attempts: u32) -> Result<Vec<String>, StoreError> {
        let sql = "SELECT channel FROM outbox WHERE workspace = ?1 AND action_id = ?2 AND attempts >= ?3";
        let rows = self.query(sql, params![id.as_str(), i64::from(attempts)])?;
        Ok(rows.iter().map(|row| row.text(0).to_owned()).collect())
    }

    /// Queues a message about the audit event that was just recorded, to go out after `delay`.
    pub fn enqueue(
        &mut self,
        channel: &str,
        action: &ActionId,
        topic: Topic,
        delay: Duration,
    ) -> Result<(), StoreError> {
        self.change.outbox = true;
        self.send(
            "INSERT INTO outbox (workspace, channel, action_id, seq, topic, attempts, due_at) \
             VALUES (?1, ?2, ?3, ?4, ?5, 0, ?6) ON CONFLICT DO NOTHING",
            params![channel, action.as_str(), self.head.seq, topic.as_str(), time::after(self.now, delay)],
        )
    }

    /// Takes back the messages of one kind about an action that no process is sending.
    pub fn dequeue(&mut self, channel: &str, action: &ActionId, topic: Topic) -> Result<(), StoreError> {
        self.send(
            "DELETE FROM outbox \
             WHERE workspace = ?1 AND channel = ?2 AND action_id = ?3 AND topic = ?4 AND sender IS NULL",
            params![channel, action.as_str(), topic.as_str()],
        )
    }

    /// Makes the messages that a channel failed to take due now.
    pub fn hasten_retries(&mut self, channel: &str) -> Result<(), StoreError> {
        let sql = "UPDATE outbox SET due_at = ?3 WHERE workspace = ?1 AND channel = ?2 AND attempts > 0";
        self.change.outbox |= self.execute(sql, params![channel, self.now])? > 0;
        Ok(())
    }

    /// Tells the channels' senders that they may have work.
    pub fn wake_senders(&mut self) {
        self.change.outbox = true;
    }

    /// How long until the channel has something to send; `None` if nothing is queued.
    pub fn next_delivery_in(&mut self, channel: &str) -> Result<Option<Duration>, StoreError> {
        let row = self.first(
            &format!("SELECT due_at {READY} ORDER BY due_at LIMIT 1"),
            params![channel, &self.process.clone()],
        )?;
        Ok(row.map(|row| time::between(self.now, time::from_millis(row.int(0)))))
    }

    /// Takes the next message for this process. No other sends it while this one lives.
    pub fn lease_delivery(&mut self, channel: &str) -> Result<Option<Delivery>, StoreError> {
        let sql = format!(
            "SELECT action_id, seq, topic, attempts {READY} AND due_at <= ?4 ORDER BY due_at, seq LIMIT 1"
        );
        let process = self.process.clone();
        let Some(row) = self.first(&sql, params![channel, &process, self.now])? else { return Ok(None) };
        self.send(
            &format!("UPDATE outbox SET sender = ?5 WHERE {ONE}"),
            params![channel, row.text(0), row.int(1), &process],
        )?;
        Ok(Some(Delivery {
            channel: channel.to_owned(),
            action: row.text(0).into(),
            seq: row.count(1),
            topic: if row.text(2) == Topic::Requested.as_str() { Topic::Requested } else { Topic::Changed },
            attempts: row.int(3).try_into().unwrap_or(u32::MAX),
        }))
    }

    /// Removes a message, or with `retry_at` queues it again.
    pub fn settle_delivery(
        &mut self,
        delivery: &Delivery,
        retry_at: Option<Timestamp>,
    ) -> Result<(), StoreError> {
        let key = params![&delivery.channel, delivery.action.as_str(), delivery.seq];
        match retry_at {
            None => self.send(&format!("DELETE FROM outbox WHERE {ONE}"), key),
            Some(moment) => self.send(
                &format!("UPDATE outbox SET sender = NULL, attempts = attempts + 1, due_at = ?5 WHERE {ONE}"),
                &[&key[..], params![moment]].concat(),
            ),
        }
    }

    /// The processes that hold a message.
    pub fn delivery_senders(&mut self) -> Result<Vec<String>, StoreError> {
        let rows = self
            .query("SELECT DISTINCT sender FROM outbox WHERE workspace = ?1 AND sender IS NOT NULL", &[])?;
        Ok(rows.iter().map(|row| row.text(0).to_owned()).collect())
    }

    pub fn free_deliveries_of(&mut self, sender: &str) -> Result<(), StoreError> {
        self.change.outbox = true;
        self.send("UPDATE outbox SET sender = NULL WHERE workspace = ?1 AND sender = ?2", params![sender])
    }

    /// The channels that have messages, each with when its first one was due.
    pub fn channels_with_deliveries(&mut self) -> Result<Vec<(String, Timestamp)>, StoreError> {
        let rows =
            self.query("SELECT channel, MIN(due_at) FROM outbox WHERE workspace = ?1 GROUP BY channel", &[])?;
        Ok(rows.iter().map(|row| (row.text(0).to_owned(), time::from_millis(row.int(1)))).collect())
    }

    pub fn drop_deliveries_of(&mut self, channel: &str) -> Result<(), StoreError> {
        self.send("DELETE FROM outbox WHERE workspace = ?1 AND channel = ?2", params![channel])
    }

    pub fn count_deliveries(&mut self) -> Result<u64, StoreError> {
        Ok(self.first("SELECT COUNT(*) FROM outbox WHERE workspace = ?1", &[])?.map_or(0, |row| row.count(0)))
    }
}
