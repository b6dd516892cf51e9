//! Reads the audit trail back, and checks it.

use std::sync::Arc;

use serde_json::json;

use crate::action::{Action, Actor, ChainLink, Event, EventKind, Head, Proof, Status};
use crate::gate::{Gate, Result};
use crate::store::Tx;

const BATCH: u64 = 1000;

pub enum Verified {
    Intact(Head),
    Broken(String),
}

/// The status that an event leaves its action in, if it sets one.
fn status_after(kind: EventKind) -> Option<Status> {
    Some(match kind {
        EventKind::Requested | EventKind::Reopened => Status::AwaitingApproval,
        EventKind::Approved => Status::Approved,
        EventKind::Denied | EventKind::Rejected => Status::Rejected,
        EventKind::Cancelled => Status::Cancelled,
        EventKind::Expired => Status::Expired,
        EventKind::Released => Status::Executing,
        EventKind::Executed => Status::Executed,
        EventKind::Failed => Status::Failed,
        EventKind::OutcomeUnknown => Status::OutcomeUnknown,
        _ => return None,
    })
}

/// Whether an action's events tell a life that can be lived, and its row is where that life has got to.
pub(in crate::gate) fn agrees_with(action: &Action, events: &[Event], workspace: &str) -> bool {
    let digest = events.iter().rev().find_map(|event| event.detail.get("digest")?.as_str());
    let statuses: Vec<_> = events.iter().filter_map(|event| status_after(event.kind)).collect();
    (statuses.first(), statuses.last()) == (Some(&Status::AwaitingApproval), Some(&action.status))
        && statuses.windows(2).all(|step| step[0].may_become(step[1]))
        && digest == Some(action.digest.as_str())
        && action.purged == events.iter().any(|event| event.kind == EventKind::Purged)
        && (action.purged || action.true_digest(workspace) == action.digest)
}

impl Gate {
    /// The stored events after `seq`, a batch at a time.
    pub async fn chain_after(self: &Arc<Self>, seq: u64) -> Result<Vec<ChainLink>> {
        self.read(move |_, tx| Ok(tx.chain_after(seq, BATCH)?)).await
    }

    /// Checks the whole chain, and each action against its events. `earlier` is a head from an
    /// earlier check, which must still be part of the chain.
    pub async fn verify(self: &Arc<Self>, earlier: Option<Head>) -> Result<Verified> {
        let mut head = Head::default();
        loop {
            let (from, earlier) = (head.clone(), earlier.clone());
            match self.read(move |gate, tx| gate.verify_batch(tx, from, earlier.as_ref())).await? {
                Verified::Intact(reached) if reached != head => head = reached,
                verdict => return Ok(verdict),
            }
        }
    }

    fn verify_batch(&self, tx: &mut Tx<'_>, mut head: Head, earlier: Option<&Head>) -> Result<Verified> {
        let (keys, links) = (self.keys()?, tx.chain_after(head.seq, BATCH)?);
        let mut requested = Vec::new();
        for link in &links {
            match head.follow(link, &keys) {
                Ok(event) => requested.extend(event.action_id.filter(|_| event.kind == EventKind::Requested)),
                Err(fault) => return Ok(Verified::Broken(fault)),
            }
            if earlier.is_some_and(|earlier| earlier.seq == head.seq && earlier.mac != head.mac) {
                return Ok(Verified::Broken(format!(
                    "event {} is not the one that the given head names: the trail was rewritten",
                    head.seq
                )));
            }
        }
        for id in requested {
            let events = tx.events_of(&id).unwrap_or_default();
            if !tx
                .action(&id)
                .ok()
                .flatten()
                .is_some_and(|action| agrees_with(&action, &events, &self.config.workspace))
            {
                return Ok(Verified::Broken(format!(
                    "the action {id} disagrees with its events: one of them was changed or removed"
                )));
            }
        }
        let expected = tx.stored_head()?.seq.max(earlier.map_or(0, |earlier| earlier.seq));
        if links.is_empty() && head.seq < expected {
            return Ok(Verified::Broken(format!(
                "the tail was cut: the trail ends at event {}, and had reached event {expected}",
                head.seq
            )));
        }
        if links.is_empty()
            && let Some(id) = tx.action_without_events()?
        {
            return Ok(Verified::Broken(format!(
                "the action {id} has no events: it was not made by the gate"
            )));
        }
        Ok(Verified::Intact(head))
    }

    /// Makes a new stored key sign from now on. The old ones still verify.
    pub async fn rotate_key(self: &Arc<Self>, proof: Proof) -> Result<()> {
        self.config.rotate_stored_key()?;
        *self.keys.write() = self.config.keyring().map(Arc::new);
        let by = Actor { name: self.config.user.clone(), proof };
        self.write(move |_, tx| Ok(tx.record(EventKind::KeyRotated, None, &by, json!({}))?)).await
    }
}
