//! What a human changes about who is asked: grants, admins' gates, and pins.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;

use crate::action::{Digest, EventKind, Grant, Reach, ToolId};
use crate::formats::text;
use crate::gate::error::{GateError, Result};
use crate::gate::people::proof::{Approver, Human};
use crate::gate::rules::pins::Pin;
use crate::gate::rules::{admin_gates, grants};
use crate::gate::workspace::{Context, Workspace};

pub struct Trust(pub(in crate::gate) Arc<Workspace>);

impl Trust {
    /// The grants in force, oldest first.
    pub async fn grants(&self) -> Result<Vec<Grant>> {
        self.0
            .read(|cx| {
                let (mut grants, living) = (cx.tx.documents::<Grant>()?, cx.tx.living_processes()?);
                grants.retain(|grant| grant.process.as_ref().is_none_or(|process| living.contains(process)));
                grants.sort_by_key(|grant| grant.created_at);
                Ok(grants)
            })
            .await
    }

    /// Any reviewer may, since it only means that more is asked.
    pub async fn revoke_grant(&self, id: String, by: Human) -> Result<Grant> {
        self.0
            .write(move |cx| {
                let by = by.now(cx)?.actor();
                // What it approved, and has not started, goes back to the reviewers.
                cx.workspace.recheck_wanted.notify_one();
                let revoked = grants::revoke_where(cx.tx, &by, None, |grant| grant.id == id)?.pop();
                revoked.ok_or_else(|| {
                    GateError::NotFound(format!("There is no grant with the id {}.", text::cut(&id, 60)))
                })
            })
            .await
    }

    /// Requires approval for a tool, or lifts that with a permanent grant, which it returns.
    pub async fn set_tool_approval(
        &self,
        tool_id: ToolId,
        enabled: bool,
        timeout: Option<Duration>,
        by: Approver,
    ) -> Result<Option<Grant>> {
        let grant = self
            .0
            .write(move |cx| {
                let by = by.human().now(cx)?;
                if !by.reviewer.is_admin() {
                    return Err(GateError::Ineligible(format!(
                        "only an admin may change a tool's approval, and {} is not one",
                        by.reviewer.name
                    )));
                }
                let alias = existing_tools_server(cx, &tool_id)?;
                grants::revoke_where(
                    cx.tx,
                    &by.actor(),
                    Some("the tool's approval was set anew"),
                    |grant| grant.tool_id == tool_id && (enabled || grant.is_for_every_agent()),
                )?;
                if enabled {
                    admin_gates::add(cx.tx, &tool_id, timeout, &by.actor())?;
                    return Ok(None);
                }
                admin_gates::remove(cx.tx, &tool_id, &by.actor())?;
                let reach = Reach::Server(cx.workspace.server_named(alias)?);
                let grant = Grant::permanent(tool_id.clone(), reach, by, cx.tx.now);
                grants::add(cx.tx, &grant, None)?;
                Ok(Some(grant))
            })
            .await?;
        self.0.read(|cx| cx.read_stored_rules()).await?;
        Ok(grant)
    }

    pub async fn pins(&self) -> Result<Vec<Pin>> {
        self.0.read(|cx| Ok(cx.tx.documents()?)).await
    }

    /// Accepts the changes that were shown: all of them, or none if one has changed again.
    pub async fn accept_pins(&self, shown: Vec<(ToolId, Digest)>, by: Approver) -> Result<()> {
        self.0.reload_rules().await?;
        self.0
            .write(move |cx| {
                let by = by.human().now(cx)?;
                for (tool_id, digest) in shown {
                    let pin = cx
                        .tx
                        .document::<Pin>(&tool_id)?
                        .filter(|pin| pin.change_digest().as_ref() == Some(&digest));
                    let Some(pin) = pin else {
                        return Err(GateError::Conflict(format!(
                            "{} has no such change to accept: it was accepted, or has changed again.",
                            text::cut(&tool_id, 300)
                        )));
                    };
                    if let Some(reason) = pin.objection(&cx.rules, &by.reviewer) {
                        return Err(GateError::Ineligible(reason));
                    }
                    let detail = json!({ "tool_id": tool_id, "definition": digest });
                    cx.tx.record(EventKind::PinAccepted, None, &by.actor(), detail)?;
                    cx.tx.put(&Pin {
                        tool_id,
                        accepted: pin.changed.unwrap_or(pin.accepted),
                        changed: None,
                    })?;
                }
                Ok(())
            })
            .await
    }
}

/// The alias of a tool's server. A server's tools are known by their pins, once it has been seen.
fn existing_tools_server<'a>(cx: &mut Context<'_, '_>, tool_id: &'a ToolId) -> Result<&'a str> {
    let pinned: Vec<ToolId> = cx.tx.documents::<Pin>()?.into_iter().map(|pin| pin.tool_id).collect();
    let is_seen = |alias| pinned.iter().any(|other| other.parts().is_some_and(|(other, _)| other == alias));
    match tool_id.parts() {
        Some((alias, tool))
            if cx.rules.offers(alias, tool) && (pinned.contains(tool_id) || !is_seen(alias)) =>
        {
            Ok(alias)
        }
        _ => Err(GateError::NotFound(format!(
            "`{}` is not a tool of this agent. A tool's id is alias.tool.",
            text::cut(tool_id, 300)
        ))),
    }
}
