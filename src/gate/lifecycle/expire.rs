//! What falls due with nobody asking: expiry, the unfinished work of dead processes, and retention.

use std::sync::Arc;
use std::time::Duration;

use super::transitions;
use crate::action::{Action, Grant, Outcome, Status};
use crate::formats::time;
use crate::gate::error::Result;
use crate::gate::instances::{self, InUse};
use crate::gate::rules::grants::end_with_run;
use crate::gate::workspace::{Context, Workspace};
use crate::store::{Filter, Page};

/// The most actions that one transaction sweeps, so that decisions get their turn.
const BATCH: u64 = 100;

/// A process that has a channel sends what is due within this time, even under a rate limit.
const UNCLAIMED: Duration = Duration::from_secs(2 * 3600);

/// What a sweep has to do.
struct Chores {
    overdue: Vec<Action>,
    orphaned: Vec<Action>,
    to_purge: Vec<Action>,
    ended_instances: Vec<InUse>,
    /// Dead processes that hold a message or a run's grant.
    dead: Vec<String>,
    /// Channels that have messages, and that are no longer in the settings.
    removed_channels: Vec<String>,
    expired_documents: bool,
}

/// Does what is due now, and returns how many actions expired.
pub async fn sweep(workspace: &Arc<Workspace>) -> Result<u64> {
    let mut expired = 0;
    while !workspace.read(Chores::find).await?.is_empty() {
        let (more, has_progressed) = workspace
            .write(|cx| {
                let before = cx.tx.version()?;
                cx.read_stored_rules()?;
                Ok((Chores::find(cx)?.run(cx)?, cx.tx.version()? > before))
            })
            .await?;
        expired += more;
        // A row that no chore can change must not keep the sweep going.
        if !has_progressed {
            break;
        }
    }
    Ok(expired)
}

impl Chores {
    fn find(cx: &mut Context<'_, '_>) -> Result<Self> {
        let (_, ended_instances) = instances::survey(cx)?;
        let tx = &mut *cx.tx;
        // Read before the list of the living, so that none of these can have started after it.
        let mut orphaned = tx.actions(&Filter::status(Status::Executing), Page::oldest(u64::MAX))?;
        let mut dead = tx.delivery_senders()?;
        dead.extend(tx.documents::<Grant>()?.into_iter().filter_map(|grant| grant.process));
        let mut channels = tx.channels_with_deliveries()?;
        let living = tx.living_processes()?;
        orphaned.retain(|action| action.owner.as_ref().is_none_or(|owner| !living.contains(owner)));
        dead.retain(|process| !living.contains(process));
        // Another process may have other settings, and send them.
        let is_alone = living.iter().all(|process| *process == tx.process);
        channels.retain(|(name, due)| {
            !cx.rules.has_channel(name) && (is_alone || time::between(*due, tx.now) > UNCLAIMED)
        });
        let to_purge = match cx.workspace.started.runtime.retention {
            Some(kept) => tx.unpurged_ended_before(time::before(tx.now, kept.0), BATCH)?,
            None => Vec::new(),
        };
        Ok(Self {
            overdue: tx.overdue(BATCH)?,
            orphaned,
            to_purge,
            ended_instances,
            dead,
            removed_channels: channels.into_iter().map(|(name, _)| name).collect(),
            expired_documents: tx.has_expired_documents()?,
        })
    }

    fn is_empty(&self) -> bool {
        self.overdue.is_empty()
            && self.orphaned.is_empty()
            && self.to_purge.is_empty()
            && self.ended_instances.is_empty()
            && self.dead.is_empty()
            && self.removed_channels.is_empty()
            && !self.expired_documents
    }

    fn run(self, cx: &mut Context<'_, '_>) -> Result<u64> {
        let mut expired = 0;
        for mut action in self.overdue {
            transitions::bring_up_to_date(cx, &mut action)?;
            expired += u64::from(action.status == Status::Expired);
        }
        if self.ended_instances.iter().any(|ended| ended.is_stateful) {
            for status in [Status::AwaitingApproval, Status::Approved] {
                for id in cx.tx.action_ids(&Filter::status(status))? {
                    let mut action = cx.find(&id)?;
                    transitions::expire_if_server_is_gone(cx, &mut action)?;
                    expired += u64::from(action.status == Status::Expired);
                }
            }
        }
        for ended in &self.ended_instances {
            instances::forget(cx, ended)?;
        }
        for mut action in self.orphaned {
            let cause = "the Countersign process that sent it died before the answer came";
            transitions::conclude(cx, &mut action, &Outcome::Unknown(cause.into()))?;
        }
        for process in &self.dead {
            cx.tx.free_deliveries_of(process)?;
            end_with_run(cx.tx, |grant| grant.process.as_ref() == Some(process))?;
        }
        for channel in &self.removed_channels {
            cx.tx.drop_deliveries_of(channel)?;
        }
        for action in self.to_purge {
            transitions::purge(cx, action)?;
        }
        cx.tx.drop_expired_documents()?;
        Ok(expired)
    }
}
