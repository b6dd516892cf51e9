//! Compares what a server lists with the pins, and sends the actions of a changed tool back to review.

use std::sync::Arc;

use serde_json::{Value, json};

use super::transitions;
use crate::action::{Action, Actor, Call, Digest, EventKind, Requirement, Status, ToolId};
use crate::formats::text;
use crate::gate::error::Result;
use crate::gate::rules::grants::revoke_where;
use crate::gate::rules::pins::{Pin, changed_need};
use crate::gate::rules::snapshot::Rules;
use crate::gate::rules::tools::{Tool, ToolList};
use crate::gate::workspace::{Context, Workspace};
use crate::policy::Verdict;
use crate::spawn;
use crate::store::Filter;

pub struct Tools(pub(in crate::gate) Arc<Workspace>);

fn is_pinned(rules: &Rules, server: &str, tool: &Tool) -> bool {
    tool.digest.is_some() && rules.pins(server)
}

/// Whether a tool is known, without asking the store, to be as it was accepted.
pub(in crate::gate) fn is_accepted(
    workspace: &Workspace,
    rules: &Rules,
    call: &Call,
    tool_id: &ToolId,
    tool: &Tool,
) -> bool {
    workspace.accepted_tools.read().get(tool_id) == tool.digest.as_ref()
        || !is_pinned(rules, &call.server, tool)
}

/// Whether the rules pass a call to a tool that is as it was accepted. It asks no store.
pub(super) fn plainly_passes(
    workspace: &Workspace,
    rules: &Rules,
    call: &Call,
    tool_id: &ToolId,
    tool: &Tool,
) -> bool {
    is_accepted(workspace, rules, call, tool_id, tool)
        && matches!(rules.judge(call, &[&tool.definition], tool.list.as_deref()), Ok(Verdict::Pass))
}

fn note_accepted(workspace: &Workspace, tool_id: &ToolId, tool: &Tool, is_accepted: bool) {
    let mut accepted = workspace.accepted_tools.write();
    match &tool.digest {
        Some(digest) if is_accepted => accepted.insert(tool_id.clone(), digest.clone()),
        _ => accepted.remove(tool_id),
    };
}

impl Tools {
    /// Takes in what a server has listed. New tools are pinned in the background.
    pub async fn observe(&self, list: &Arc<ToolList>, tools: Vec<Arc<Tool>>) {
        let (rules, alias) = (self.0.rules(), list.alias.clone());
        self.report_faults(&rules, list);
        let mut unsure = Vec::new();
        for tool in tools {
            let tool_id = ToolId::mcp(&alias, tool.name());
            let is_known = self.0.accepted_tools.read().get(&tool_id) == tool.digest.as_ref();
            if !is_known && rules.offers(&alias, tool.name()) && is_pinned(&rules, &alias, &tool) {
                unsure.push((tool_id, tool));
            }
        }
        // Whatever cannot be compared here is compared when it is called.
        let to_write = self.differing_from_pins(unsure).await.unwrap_or_default();
        if to_write.is_empty() {
            return;
        }
        let workspace = self.0.clone();
        spawn::task(async move {
            let written = workspace.write(move |cx| {
                for (tool_id, tool) in &to_write {
                    check_pin(cx, &alias, tool_id, tool)?;
                }
                Ok(())
            });
            if let Err(error) = written.await {
                tracing::warn!("tool pins were not stored: {error}");
            }
        });
    }

    fn report_faults(&self, rules: &Rules, list: &Arc<ToolList>) {
        let before = self.0.tool_lists.write().insert(list.alias.clone(), list.clone());
        let known = before.map(|before| rules.faults(&before)).unwrap_or_default();
        for fault in rules.faults(list).iter().filter(|fault| !known.contains(fault)) {
            tracing::warn!("{fault}");
            self.0.recheck_wanted.notify_one();
        }
    }

    async fn differing_from_pins(&self, tools: Vec<(ToolId, Arc<Tool>)>) -> Result<Vec<(ToolId, Arc<Tool>)>> {
        if tools.is_empty() {
            return Ok(tools);
        }
        self.0
            .read(move |cx| {
                let mut differing = Vec::new();
                for (tool_id, tool) in tools {
                    let Ok(pin) = cx.tx.document::<Pin>(&tool_id) else { continue };
                    if pin.as_ref().is_none_or(|pin| tool.is(&pin.accepted)) {
                        note_accepted(cx.workspace, &tool_id, &tool, true);
                    }
                    if pin.is_none_or(|pin| !tool.is(pin.changed.as_ref().unwrap_or(&pin.accepted))) {
                        differing.push((tool_id, tool));
                    }
                }
                Ok(differing)
            })
            .await
    }
}

/// Brings a tool's pin up to date, and returns the accepted definition if the tool differs from it.
pub(super) fn check_pin(
    cx: &mut Context<'_, '_>,
    server: &str,
    tool_id: &ToolId,
    tool: &Tool,
) -> Result<Option<Value>> {
    if !is_pinned(&cx.rules, server, tool) {
        return Ok(None);
    }
    let stored = cx.tx.document::<Pin>(tool_id)?;
    let accepted = stored.as_ref().map_or(&tool.definition, |pin| &pin.accepted);
    let changed = (!tool.is(accepted)).then_some(&tool.definition);
    note_accepted(cx.workspace, tool_id, tool, changed.is_none());
    let is_recorded = |pin: &Pin| match (&pin.changed, changed) {
        (Some(known), Some(_)) => tool.is(known),
        (known, now) => known.is_none() && now.is_none(),
    };
    if !stored.as_ref().is_some_and(is_recorded) {
        cx.tx.put(&Pin {
            tool_id: tool_id.clone(),
            accepted: accepted.clone(),
            changed: changed.cloned(),
        })?;
        if changed.is_some() {
            tool_changed(cx, tool_id, tool, accepted)?;
        }
    }
    Ok(changed.map(|_| accepted.clone()))
}

fn tool_changed(cx: &mut Context<'_, '_>, tool_id: &ToolId, tool: &Tool, accepted: &Value) -> Result<()> {
    tracing::warn!(
        "the definition of {} has changed, so calls to it are held. To see and accept the change: {}",
        text::one_line(tool_id),
        cx.workspace.settings.command("pins")
    );
    cx.tx.record(
        EventKind::ToolChanged,
        None,
        &Actor::system(),
        json!({ "tool_id": tool_id, "definition": Digest::of(&tool.definition) }),
    )?;
    revoke_where(cx.tx, &Actor::system(), Some("the tool changed"), |grant| grant.tool_id == *tool_id)?;
    for status in [Status::AwaitingApproval, Status::Approved] {
        for id in cx.tx.action_ids(&Filter { tool: Some(tool_id.to_string()), ..Filter::status(status) })? {
            let mut action = cx.find(&id)?;
            if action.call.tool_id() == *tool_id {
                follow_definition(cx, &mut action, tool, Some(accepted.clone()))?;
            }
        }
    }
    Ok(())
}

/// Makes a new revision of an action that was asked about another definition of its tool than this.
pub(super) fn follow_definition(
    cx: &mut Context<'_, '_>,
    action: &mut Action,
    tool: &Tool,
    accepted: Option<Value>,
) -> Result<()> {
    transitions::expire_if_over(cx, action)?;
    let is_affected = action.status.is_unsent() && !action.is_damaged && !tool.is(&action.definition);
    if !is_affected || !is_pinned(&cx.rules, &action.call.server, tool) {
        return Ok(());
    }
    action.redefine(cx.workspace_id(), tool.definition.clone(), accepted);
    action.requirement.tighten(Requirement::of(vec![changed_need()]));
    // The new definition may fall under further rules.
    cx.workspace.recheck_wanted.notify_one();
    transitions::reopen(cx, action, "the tool's definition changed")
}
