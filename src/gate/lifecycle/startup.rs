//! What a proxy settles before it serves: a store that was restored, or that an earlier version wrote.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{edit, retry, transitions};
use crate::action::{ActionId, Actor, Call, EventKind, Grant, Need, Reach, Requirement, Site, Status};
use crate::gate::error::Result;
use crate::gate::manage::phones;
use crate::gate::people::devices;
use crate::gate::rules::grants::revoke_where;
use crate::gate::rules::recheck;
use crate::gate::workspace::{Context, Workspace};
use crate::policy::Verdict;
use crate::store::{Document, Filter, Restored};

/// Left by the upgrade from schema version 1, which could find only the first and the latest revision of an action.
#[derive(Serialize, Deserialize)]
struct EditedInVersion1(ActionId);

impl Document for EditedInVersion1 {
    const KIND: &'static str = "edited_in_version_1";

    fn id(&self) -> String {
        self.0.to_string()
    }
}

/// Makes this process one that may store and claim actions.
pub async fn join(workspace: &Arc<Workspace>) -> Result<()> {
    workspace.keys()?;
    workspace.store.enlist().await?;
    // A move that began before this process was among the living has ended by now.
    workspace.store.ensure_not_moved().await?;
    workspace.catch_up().await?;
    settle(workspace).await
}

async fn settle(workspace: &Arc<Workspace>) -> Result<()> {
    let has_work = workspace.read(|cx| {
        Ok(cx.tx.document::<Restored>("")?.is_some()
            || !cx.tx.documents::<EditedInVersion1>()?.is_empty()
            || cx.tx.documents::<Grant>()?.iter().any(|grant| grant.reach.is_none()))
    });
    if !has_work.await? {
        return Ok(());
    }
    workspace
        .write(|cx| {
            if cx.tx.take::<Restored>("")?.is_some() {
                reset_after_restore(cx)?;
            }
            take_over_edits(cx)?;
            bind_grants(cx)
        })
        .await?;
    workspace.catch_up().await
}

/// A backup cannot know which of its approvals were used, or its grants, browsers and phones revoked,
/// after it was made.
fn reset_after_restore(cx: &mut Context<'_, '_>) -> Result<()> {
    let reason = "the store was restored from a copy";
    revoke_where(cx.tx, &Actor::policy(), Some(reason), |_| true)?;
    devices::sign_out_all(cx.tx, reason)?;
    phones::remove_all(cx.tx, reason)?;
    for status in [Status::AwaitingApproval, Status::Approved] {
        for id in cx.tx.action_ids(&Filter::status(status))? {
            let mut action = cx.find(&id)?;
            action.void_votes();
            let need = Need::repeat_after_restore();
            action.requirement.tighten(Requirement::of(vec![need.clone()]));
            transitions::reopen(cx, &mut action, &need.why)?;
        }
    }
    Ok(())
}

/// Lets a retry find every revision of the actions that schema version 1 saw edited, and gives back
/// the rules that those edits shed.
fn take_over_edits(cx: &mut Context<'_, '_>) -> Result<()> {
    for EditedInVersion1(id) in cx.tx.documents()? {
        cx.tx.take::<EditedInVersion1>(id.as_str())?;
        let Some(mut action) = cx.tx.action(&id)?.filter(|action| !action.purged) else { continue };
        // An edit's event has its call's fingerprint as the digest, salted if a value was masked.
        for event in cx.tx.events_of(&id)?.iter().filter(|event| event.kind == EventKind::Edited) {
            if let Some(digest) = event.detail.get("digest").and_then(Value::as_str) {
                cx.tx.add_revision(&action, &digest.into())?;
            }
        }
        if !action.mask.is_empty() {
            cx.tx.add_revision(&action, &retry::SALTED_REVISIONS)?;
        }
        transitions::expire_if_over(cx, &mut action)?;
        if let Some(arguments) = action.original.clone()
            && action.status.is_unsent()
        {
            let call = Call { arguments, ..action.call.clone() };
            if let Verdict::Hold(mut asked) = cx.rules.judge(&call, &[&action.definition], None)? {
                for need in &mut asked.needs {
                    need.why.insert_str(0, edit::BEFORE_AN_EDIT);
                }
                let found = recheck::apply(cx.tx, &cx.rules, &mut action, Verdict::Hold(asked))?;
                transitions::tighten(cx, &mut action, found)?;
            }
        }
    }
    Ok(())
}

/// A grant of schema version 1 names no server. One for an agent gets that of the call with which it was given,
/// and one for every agent the server as it is defined now.
fn bind_grants(cx: &mut Context<'_, '_>) -> Result<()> {
    for mut grant in cx.tx.documents::<Grant>()?.into_iter().filter(|grant| grant.reach.is_none()) {
        let given_with = match cx.tx.action_that_gave(&grant.id)? {
            Some(id) => cx.tx.action(&id)?.map(|action| action.origin.site),
            None => None,
        };
        grant.reach = match given_with {
            Some(site) if !grant.is_for_every_agent() || site == Site::default() => Some(Reach::Site(site)),
            // Where this process cannot tell, one that has the server will.
            _ => grant
                .tool_id
                .parts()
                .and_then(|(alias, _)| cx.workspace.server_named(alias).ok())
                .map(Reach::Server),
        };
        cx.tx.put(&grant)?;
    }
    Ok(())
}
