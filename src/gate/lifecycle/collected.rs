//! Which outcomes have reached their agent. Until one has, the same call is a retry, and gets that outcome.
//!
//! It is noted in memory as the answer goes out, and stored a moment later. Were it stored first, a cancellation or a
//! crash during that commit would lose the answer, and the retry would count as a new call.

use std::sync::Arc;
use std::time::Duration;

use crate::action::{Action, ActionId};
use crate::gate::error::Result;
use crate::gate::workspace::{Workspace, insist};

/// In a burst of calls, the notes of this long share a commit. Until then, another process takes the same call for a retry.
const BETWEEN_WRITES: Duration = Duration::from_millis(50);

pub fn note(workspace: &Workspace, id: &ActionId) {
    workspace.collected.send_modify(|ids| {
        ids.insert(id.clone());
    });
}

pub fn is_collected(workspace: &Workspace, action: &Action) -> bool {
    action.collected || workspace.collected.borrow().contains(&action.id)
}

pub async fn keep_writing(workspace: &Arc<Workspace>) {
    let mut notes = workspace.collected.subscribe();
    while notes.wait_for(|ids| !ids.is_empty()).await.is_ok() {
        if let Err(error) = insist("noting collected results", |_| write(workspace)).await {
            tracing::warn!("after a restart, some results may be given once more: {error}");
            tokio::time::sleep(Duration::from_secs(60)).await;
        }
        tokio::time::sleep(BETWEEN_WRITES).await;
    }
}

pub async fn write(workspace: &Arc<Workspace>) -> Result<()> {
    let ids = workspace.collected.borrow().clone();
    if ids.is_empty() {
        return Ok(());
    }
    let written = workspace.write(move |cx| {
        for id in &ids {
            if let Some(mut action) = cx.tx.action(id)? {
                action.collected = true;
                cx.tx.save(&action)?;
            }
        }
        Ok(ids)
    });
    let written = written.await?;
    workspace.collected.send_modify(|ids| ids.retain(|id| !written.contains(id)));
    Ok(())
}
