//! Holds an action that was stored earlier to the rules as they are now. It changes only the copy
//! that it is given.

use std::borrow::Cow;

use serde_json::Value;

use super::grants;
use super::pins::Pin;
use super::roles::reviewer_now;
use super::snapshot::Rules;
use super::tools::ToolList;
use crate::action::{Action, Identity};
use crate::gate::error::Result;
use crate::policy::{Denial, Verdict};
use crate::store::Tx;

#[derive(PartialEq)]
pub enum Recheck {
    Unchanged,
    /// It needs more than it did, or has less time. Others may now have to be asked.
    Stricter {
        needs_others: bool,
    },
    Denied(Denial),
}

/// The rules that bind an action here. What this process was started with binds only the calls that
/// it holds or sends.
pub fn rules_for<'a>(tx: &Tx<'_>, rules: &'a Rules, action: &Action) -> Cow<'a, Rules> {
    if action.origin.process == tx.process {
        Cow::Borrowed(rules)
    } else {
        Cow::Owned(rules.of_newest_files())
    }
}

/// The verdict on an action's current revision, under every definition that its tool is known by.
pub fn judge(
    tx: &mut Tx<'_>,
    rules: &Rules,
    action: &Action,
    now: Option<&Value>,
    list: Option<&ToolList>,
) -> Result<Verdict> {
    let pin = match action.former_definition {
        Some(_) => tx.document::<Pin>(&action.call.tool_id())?,
        None => None,
    };
    let mut definitions = vec![&action.definition];
    definitions.extend(
        now.into_iter().chain(&action.former_definition).chain(pin.as_ref().map(|pin| &pin.accepted)),
    );
    definitions.dedup();
    rules.judge(&action.call, &definitions, list)
}

/// Adds what `verdict` asks, and drops the votes that no longer stand. Nothing is ever lifted.
pub fn apply(tx: &mut Tx<'_>, rules: &Rules, action: &mut Action, verdict: Verdict) -> Result<Recheck> {
    let (requirement, votes, expiry) = (action.requirement.clone(), action.votes.clone(), action.expires_at);
    match verdict {
        Verdict::Pass => {}
        Verdict::Hold(asked) => action.requirement.tighten(asked),
        Verdict::Deny(denial) => return Ok(Recheck::Denied(denial)),
        Verdict::Hidden => {
            let why = "the tool is no longer allowed".into();
            return Ok(Recheck::Denied(Denial {
                rule: rules.hidden_by(&action.call).into(),
                why,
                message: None,
            }));
        }
    }
    recount(tx, rules, action)?;
    action.timeout = action.timeout.min(rules.timeout());
    action.shorten_expiry();
    let needs_others = action.requirement.needs.len() > requirement.needs.len() || action.votes != votes;
    let is_stricter = needs_others || action.requirement != requirement || action.expires_at != expiry;
    Ok(if is_stricter { Recheck::Stricter { needs_others } } else { Recheck::Unchanged })
}

/// Takes from each vote the roles that its owner has lost. Drops it if it rested on those, if its owner
/// may no longer review, or if its grant no longer stands.
fn recount(tx: &mut Tx<'_>, rules: &Rules, action: &mut Action) -> Result<()> {
    // A reviewer who was added since this process started may have voted in a terminal.
    let rules = rules.of_newest_files();
    for mut vote in std::mem::take(&mut action.votes) {
        let proof = match &vote.grant {
            Some(_) => grants::proof_behind(tx, &rules, action, &vote)?,
            None => Some(vote.proof),
        };
        let Some(proof) = proof else { continue };
        if let Some(now) = reviewer_now(tx, &rules, &Identity { reviewer: vote.reviewer.clone(), proof })? {
            let was_eligible = action.objection(&vote.reviewer).is_none();
            vote.reviewer.roles.retain(|role| now.roles.contains(role));
            if !was_eligible || action.objection(&vote.reviewer).is_none() {
                action.votes.push(vote);
            }
        }
    }
    Ok(())
}
