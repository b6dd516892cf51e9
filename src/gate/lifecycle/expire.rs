//! What happens with nobody asking: expiry, the dead's unfinished work, retention.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;

use crate::action::{Action, Actor, EventKind, Grant, Outcome, Status, time};
use crate::gate::rules::grants::revoke_where;
use crate::gate::{Gate, Result};
use crate::store::{Filter, Page, Restored, Tx};

const TICK: Duration = Duration::from_secs(2);

/// Counts of passed calls are written this many ticks apart.
const TICKS_PER_FLUSH: u32 = 15;

/// The most actions that one transaction sweeps, so that decisions get their turn.
const BATCH: u64 = 100;

/// What a sweep has to do.
#[derive(Default)]
struct Chores {
    overdue: Vec<Action>,
    orphaned: Vec<Action>,
    to_purge: Vec<Action>,
    /// Dead processes that hold a message or a run's grant.
    dead: Vec<String>,
    expired_documents: bool,
}

impl Chores {
    fn find(gate: &Gate, tx: &mut Tx<'_>) -> Result<Self> {
        // Read before the list of the living, so that none of these can have started after it.
        let mut orphaned = tx.actions(&Filter::status(Status::Executing), Page::oldest(u64::MAX))?;
        let mut dead = tx.delivery_senders()?;
        dead.extend(tx.documents::<Grant>()?.into_iter().filter_map(|grant| grant.process));
        let living = tx.living_processes()?;
        orphaned.retain(|action| action.owner.as_ref().is_none_or(|owner| !living.contains(owner)));
        dead.retain(|process| !living.contains(process));
        let to_purge = gate
            .config
            .runtime
            .retention
            .map(|kept| tx.kept_since_before(time::before(tx.now, kept.0), BATCH));
        Ok(Self {
            overdue: tx.overdue(BATCH)?,
            orphaned,
            to_purge: to_purge.transpose()?.unwrap_or_default(),
            dead,
            expired_documents: tx.has_expired_documents()?,
        })
    }

    fn is_empty(&self) -> bool {
        self.overdue.is_empty()
            && self.orphaned.is_empty()
            && self.to_purge.is_empty()
            && self.dead.is_empty()
            && !self.expired_documents
    }
}

impl Gate {
    /// Keeps the workspace in order for as long as it is polled.
    pub async fn tend(self: Arc<Self>) {
        let follow_gates = async {
            let mut changes = self.changes();
            loop {
                let _ = self.load_standing_rules().await;
                changes.next(|change| change.documents).await;
            }
        };
        let tick = async {
            // A client is waiting for its first tool list.
            tokio::time::sleep(TICK / 20).await;
            let mut last_error = None;
            for tick in 1_u32.. {
                let error = self
                    .tick(tick.is_multiple_of(TICKS_PER_FLUSH))
                    .await
                    .err()
                    .map(|error| error.to_string());
                if let Some(error) = error.as_ref().filter(|_| error != last_error) {
                    tracing::warn!("housekeeping must wait: {error}");
                }
                last_error = error;
                tokio::time::sleep(TICK).await;
            }
        };
        tokio::select! { () = follow_gates => {}, () = tick => {} }
    }

    async fn tick(self: &Arc<Self>, flush: bool) -> Result<()> {
        let gate = self.clone();
        let files_changed = tokio::task::spawn_blocking(move || {
            // A key that another process rotated in.
            if let Ok(keys) = gate.config.keyring() {
                *gate.keys.write() = Ok(Arc::new(keys));
            }
            gate.refresh_files()
        });
        if files_changed.await.unwrap_or(false) && self.changed_config().is_ok() {
            self.write(Self::note_policy).await?;
        }
        self.sweep().await?;
        if flush { self.flush_passed().await } else { Ok(()) }
    }

    /// Does what is due now, and returns how many actions expired.
    pub async fn sweep(self: &Arc<Self>) -> Result<u64> {
        let mut expired = 0;
        while !self.read(Chores::find).await?.is_empty() {
            expired += self.write(Self::do_chores).await?;
        }
        Ok(expired)
    }

    fn do_chores(&self, tx: &mut Tx<'_>) -> Result<u64> {
        let chores = Chores::find(self, tx)?;
        let mut expired = 0;
        for mut action in chores.overdue {
            self.expire_if_due(tx, &mut action)?;
            expired += u64::from(action.status == Status::Expired);
        }
        for mut action in chores.orphaned {
            self.conclude(
                tx,
                &mut action,
                &Outcome::Unknown("the Countersign process that sent it died before the answer came".into()),
            )?;
        }
        for process in &chores.dead {
            tx.free_deliveries_of(process)?;
            revoke_where(tx, &Actor::system(), Some("its run ended"), |grant| {
                grant.process.as_ref() == Some(process)
            })?;
        }
        chores.to_purge.into_iter().try_for_each(|action| purge(tx, action))?;
        tx.drop_expired_documents()?;
        Ok(expired)
    }

    /// Writes the counts of passed calls. A crash loses at most the last half minute of them.
    pub async fn flush_passed(self: &Arc<Self>) -> Result<()> {
        let counts = std::mem::take(&mut *self.passed.lock());
        if counts.is_empty() {
            return Ok(());
        }
        self.write(move |_, tx| {
            Ok(counts.iter().try_for_each(|(tool_id, calls)| tx.tally_passed(tool_id, *calls))?)
        })
        .await
    }

    /// A backup cannot know which of its approvals were used, or its grants and browsers revoked,
    /// after it was made.
    pub(in crate::gate) async fn reopen_if_restored(self: &Arc<Self>) -> Result<()> {
        if self.read(|_, tx| Ok(tx.document::<Restored>("")?)).await?.is_none() {
            return Ok(());
        }
        self.write(|gate, tx| {
            if tx.take::<Restored>("")?.is_some() {
                revoke_where(tx, &Actor::policy(), Some("the store was restored from a copy"), |_| true)?;
                crate::gate::people::devices::sign_out_all(tx, "the store was restored from a copy")?;
                for status in [Status::AwaitingApproval, Status::Approved] {
                    for mut action in tx.actions(&Filter::status(status), Page::oldest(u64::MAX))? {
                        action.void_votes();
                        gate.reopen(
                            tx,
                            &mut action,
                            "the store was restored from a copy, so this call may have run since",
                        )?;
                    }
                }
            }
            Ok(())
        })
        .await
    }
}

/// Removes what the agent sent and what came back. The audit trail never held either.
fn purge(tx: &mut Tx<'_>, mut action: Action) -> Result<()> {
    action.purge();
    tx.save(&action)?;
    tx.set_outcome(&action.id, None)?;
    Ok(tx.record(EventKind::Purged, Some(&action.id), &Actor::system(), json!({}))?)
}
