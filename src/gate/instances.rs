//! The instances of servers that calls were held on, and whether each still runs.

use std::collections::HashSet;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use super::error::Result;
use super::workspace::Context;
use crate::action::{Action, Kind, random_text};
use crate::store::Document;

/// One life of a server: from a start of its process, or of a session with it, to the end of that.
#[derive(Clone)]
pub struct Instance {
    pub id: String,
    pub ended: CancellationToken,
    pub began: Instant,
}

/// Tells other processes of an instance. It is removed once that has ended.
#[derive(Serialize, Deserialize)]
pub struct InUse {
    instance: String,
    process: String,
    /// Its actions end with it.
    pub is_stateful: bool,
}

impl Document for InUse {
    const KIND: &'static str = "instance";

    fn id(&self) -> String {
        self.instance.clone()
    }
}

impl Instance {
    pub fn new(ended: CancellationToken) -> Self {
        Self { id: random_text(16), ended, began: Instant::now() }
    }

    /// For a call that is held while its server is down.
    pub fn already_ended() -> Self {
        let ended = CancellationToken::new();
        ended.cancel();
        Self::new(ended)
    }
}

/// Notes that an action is held on an instance.
pub fn note(cx: &mut Context<'_, '_>, instance: &Instance, is_stateful: bool) -> Result<()> {
    cx.workspace.instances.lock().insert(instance.id.clone(), instance.ended.clone());
    if cx
        .tx
        .document_if_readable::<InUse>(&instance.id)?
        .is_none_or(|known| is_stateful && !known.is_stateful)
    {
        cx.tx.put(&InUse { instance: instance.id.clone(), process: cx.tx.process.clone(), is_stateful })?;
    }
    Ok(())
}

/// Whether an action may run only on the instance that it was held on.
pub fn is_bound(cx: &Context<'_, '_>, action: &Action) -> bool {
    action.origin.is_stateful
        || (action.call.kind == Kind::McpTool && cx.rules.is_stateful(&action.call.server))
}

/// Whether the instance that an unsent action was held on has ended.
pub fn is_gone(cx: &mut Context<'_, '_>, action: &Action) -> Result<bool> {
    match &action.origin.instance {
        _ if !action.status.is_unsent() || action.is_damaged => Ok(false),
        None => Ok(is_bound(cx, action)),
        Some(instance) if action.origin.process == cx.tx.process => Ok(!runs_here(cx, instance)),
        Some(instance) => {
            if cx.running_elsewhere.is_none() {
                let (running, _) = survey(cx)?;
                cx.running_elsewhere =
                    Some(running.into_iter().map(|known| known.instance).collect::<HashSet<_>>());
            }
            Ok(cx.running_elsewhere.as_ref().is_none_or(|running| !running.contains(instance)))
        }
    }
}

fn runs_here(cx: &Context<'_, '_>, instance: &str) -> bool {
    cx.workspace.instances.lock().get(instance).is_some_and(|ended| !ended.is_cancelled())
}

/// The instances that still run, and those that have ended.
pub fn survey(cx: &mut Context<'_, '_>) -> Result<(Vec<InUse>, Vec<InUse>)> {
    // Read before the list of the living, so that none of these can have started after it.
    let known = cx.tx.documents::<InUse>()?;
    let is_own = |known: &InUse| known.process == cx.tx.process;
    let living = if known.iter().all(is_own) { Default::default() } else { cx.tx.living_processes()? };
    Ok(known.into_iter().partition(|known| {
        if known.process == cx.tx.process {
            runs_here(cx, &known.instance)
        } else {
            living.contains(&known.process)
        }
    }))
}

pub fn forget(cx: &mut Context<'_, '_>, ended: &InUse) -> Result<()> {
    cx.workspace.instances.lock().retain(|_, ended| !ended.is_cancelled());
    cx.tx.take::<InUse>(&ended.instance)?;
    Ok(())
}
