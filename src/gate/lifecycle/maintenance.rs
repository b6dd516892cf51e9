//! What a running process does by itself: it follows the rules, holds what is stored to them, and sweeps.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::retry::RetryIndex;
use super::{collected, expire, passed, transitions};
use crate::action::{ActionId, Actor, Grant, Status};
use crate::config::Finding;
use crate::gate::error::Result;
use crate::gate::rules::grants;
use crate::gate::rules::recheck::Recheck;
use crate::gate::rules::snapshot::Rules;
use crate::gate::workspace::{Context, Workspace, insist};
use crate::spawn;
use crate::store::Filter;

/// Short enough for a stricter rule to hold everywhere within two seconds.
const LOOK_EVERY: Duration = Duration::from_millis(800);

const SWEEP_EVERY: Duration = Duration::from_secs(2);

/// Counts of passed calls are written, and old calls forgotten, this many sweeps apart.
const SWEEPS_PER_TIDYING: u32 = 15;

/// The most actions that one transaction holds to new rules.
const BATCH: usize = 100;

pub struct Maintenance {
    workspace: Arc<Workspace>,
    retries: Arc<RetryIndex>,
}

impl Maintenance {
    pub(in crate::gate) fn new(workspace: &Arc<Workspace>, retries: Arc<RetryIndex>) -> Self {
        Self { workspace: workspace.clone(), retries }
    }

    /// Keeps the workspace in order for as long as it is polled.
    pub async fn run(&self) {
        tokio::join!(
            self.follow_files(),
            self.follow_store(),
            self.follow_rules(),
            self.keep_sweeping(),
            collected::keep_writing(&self.workspace)
        );
    }

    /// All that a command needs that stays open, and carries no calls.
    pub async fn follow_files(&self) {
        loop {
            sleep(LOOK_EVERY).await;
            // A store that hangs must not delay the next look. What was not recorded is then.
            let _ = timeout(LOOK_EVERY, self.workspace.reload_rules()).await;
        }
    }

    /// Takes up what other processes store that a passing call must know of.
    async fn follow_store(&self) {
        let mut changes = self.workspace.store.changes();
        loop {
            let version =
                self.workspace.read(|cx| cx.read_stored_rules().and_then(|()| Ok(cx.tx.version()?)));
            if version.await.is_ok_and(|version| !self.retries.is_read_to(version)) {
                let _ = self.retries.read(&self.workspace, false).await;
            }
            let matters = |change: &crate::store::Change| !self.retries.take_hints() || change.documents;
            let _ = timeout(LOOK_EVERY, changes.next(matters)).await;
        }
    }

    async fn follow_rules(&self) {
        let (mut snapshots, mut before) = (self.workspace.rulebook.subscribe(), self.workspace.rules());
        loop {
            tokio::select! { _ = snapshots.changed() => {}, () = self.workspace.recheck_wanted.notified() => {} }
            let rules = snapshots.borrow_and_update().clone();
            self.report_new_faults(&before, &rules);
            before = rules;
            if let Err(error) = insist("applying the new rules", |_| self.recheck_all()).await {
                tracing::warn!(
                    "open actions are held to the new rules only when they are next touched: {error}"
                );
            }
        }
    }

    fn report_new_faults(&self, before: &Rules, now: &Rules) {
        for finding in now.findings().iter().filter(|finding| !before.findings().contains(finding)) {
            if let Finding::Fault(warning) | Finding::Warning(warning) = finding {
                tracing::warn!("{warning}");
            }
        }
        for list in self.workspace.tool_lists.read().values() {
            let known = before.faults(list);
            for fault in now.faults(list).iter().filter(|fault| !known.contains(fault)) {
                tracing::warn!("{fault}");
            }
        }
    }

    /// Holds every grant and every unsent action to the rules as they are now.
    pub(in crate::gate) async fn recheck_all(&self) -> Result<()> {
        // The change itself is recorded before what follows from it.
        self.workspace.reload_rules().await?;
        let ids = self
            .workspace
            .write(|cx| {
                revoke_lapsed_grants(cx)?;
                let approved = cx.tx.action_ids(&Filter::status(Status::Approved))?;
                Ok([approved, cx.tx.action_ids(&Filter::status(Status::AwaitingApproval))?].concat())
            })
            .await?;
        for batch in ids.chunks(BATCH).map(<[_]>::to_vec) {
            let affected = self.workspace.read(move |cx| affected(cx, batch)).await?;
            if affected.is_empty() {
                continue;
            }
            self.workspace
                .write(move |cx| {
                    cx.read_stored_rules()?;
                    for id in affected {
                        let mut action = cx.find(&id)?;
                        transitions::bring_up_to_date(cx, &mut action)?;
                    }
                    Ok(())
                })
                .await?;
        }
        Ok(())
    }

    /// Does what is due now, and returns how many actions expired.
    pub async fn sweep(&self) -> Result<u64> {
        expire::sweep(&self.workspace).await
    }

    async fn keep_sweeping(&self) {
        // A client is waiting for its first tool list.
        sleep(SWEEP_EVERY / 20).await;
        let mut last_error = None;
        for round in 1_u32.. {
            let error = self.sweep_and_tidy(round).await.err().map(|error| error.to_string());
            if error != last_error
                && let Some(error) = &error
            {
                tracing::warn!("housekeeping must wait: {error}");
            }
            last_error = error;
            sleep(SWEEP_EVERY).await;
        }
    }

    async fn sweep_and_tidy(&self, round: u32) -> Result<()> {
        // Another process may have rotated a key in. If the file cannot be read, the known keys stay.
        let workspace = self.workspace.clone();
        let _ = spawn::blocking(move || workspace.reload_keys()).await;
        self.sweep().await?;
        if round.is_multiple_of(SWEEPS_PER_TIDYING) {
            passed::write(&self.workspace).await?;
            self.retries.read(&self.workspace, true).await?;
        }
        Ok(())
    }

    /// Whether only a new process can use the store.
    pub fn has_lost_the_store(&self) -> bool {
        self.workspace.store.has_lost_its_files()
    }

    /// Hands this process's approved actions to the others.
    pub async fn close(&self) {
        let _ = collected::write(&self.workspace).await;
        let _ = passed::write(&self.workspace).await;
        self.workspace.store.retire().await;
    }
}

fn affected(cx: &mut Context<'_, '_>, ids: Vec<ActionId>) -> Result<Vec<ActionId>> {
    let mut affected = Vec::new();
    for id in ids {
        let mut action = cx.find(&id)?;
        if transitions::recheck(cx, &mut action)? != Recheck::Unchanged {
            affected.push(id);
        }
    }
    Ok(affected)
}

fn revoke_lapsed_grants(cx: &mut Context<'_, '_>) -> Result<()> {
    let mut lapsed = Vec::new();
    for grant in cx.tx.documents::<Grant>()? {
        if grants::grantor_now(cx.tx, &cx.rules, &grant)?.is_none() {
            lapsed.push(grant.id);
        }
    }
    let reason = Some("its grantor could no longer give it");
    grants::revoke_where(cx.tx, &Actor::policy(), reason, |grant| lapsed.contains(&grant.id)).map(drop)
}
