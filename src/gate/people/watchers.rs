//! Who has `watch` open, and so is asked about each call that they can decide.

use serde::{Deserialize, Serialize};

use super::proof::Approver;
use crate::action::Action;
use crate::gate::error::Result;
use crate::gate::workspace::Context;
use crate::store::Document;

#[derive(Serialize, Deserialize)]
struct Watcher {
    process: String,
    reviewer: String,
}

impl Document for Watcher {
    const KIND: &'static str = "watcher";

    fn id(&self) -> String {
        self.process.clone()
    }
}

/// It holds for as long as this process lives.
pub fn announce(cx: &mut Context<'_, '_>, who: &Approver) -> Result<()> {
    let living = cx.tx.living_processes()?;
    for dead in cx.tx.documents::<Watcher>()?.iter().filter(|known| !living.contains(&known.process)) {
        cx.tx.take::<Watcher>(&dead.process)?;
    }
    Ok(cx
        .tx
        .put(&Watcher { process: cx.tx.process.clone(), reviewer: who.human().reviewer().name.clone() })?)
}

pub fn any_is_asked(cx: &mut Context<'_, '_>, action: &Action) -> Result<bool> {
    let (watchers, living) = (cx.tx.documents::<Watcher>()?, cx.tx.living_processes()?);
    let mut reviewers = watchers
        .iter()
        .filter(|known| living.contains(&known.process))
        .filter_map(|known| cx.rules.reviewer(&known.reviewer));
    Ok(reviewers.any(|reviewer| action.awaits(&reviewer)))
}
