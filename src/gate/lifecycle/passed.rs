//! Counts calls for the figures. Those that pass are counted in memory, and written now and then.

use std::sync::Arc;

use crate::action::ToolId;
use crate::gate::error::Result;
use crate::gate::rules::snapshot::Rules;
use crate::gate::workspace::{Context, Workspace};

/// Of a remote agent's skills that the files do not name, this many get figures of their own.
const MOST_UNNAMED_SKILLS: usize = 32;

/// With this many names waiting to be written, no further unnamed skill gets its own.
const MOST_UNWRITTEN: usize = 256;

pub fn count(workspace: &Workspace, rules: &Rules, tool_id: ToolId) {
    let mut passed = workspace.passed.lock();
    let group = if passed.len() < MOST_UNWRITTEN { None } else { rules.skill_group(&tool_id) };
    *passed.entry(group.unwrap_or(tool_id)).or_default() += 1;
}

/// The name that a call is counted under, if that is not its tool's id.
pub fn counted_as(cx: &mut Context<'_, '_>, tool_id: &ToolId) -> Result<Option<ToolId>> {
    let Some(group) = cx.rules.skill_group(tool_id) else { return Ok(None) };
    let known = cx.tx.figures_by_tool()?;
    let members = known.keys().filter(|other| cx.rules.skill_group(other).as_ref() == Some(&group));
    Ok((!known.contains_key(tool_id) && members.count() >= MOST_UNNAMED_SKILLS).then_some(group))
}

/// A crash loses the counts since the last call of this.
pub async fn write(workspace: &Arc<Workspace>) -> Result<()> {
    let counts = std::mem::take(&mut *workspace.passed.lock());
    if counts.is_empty() {
        return Ok(());
    }
    let to_write = counts.clone();
    let written = workspace
        .write(move |cx| {
            for (tool_id, calls) in to_write {
                let name = counted_as(cx, &tool_id)?.unwrap_or(tool_id);
                cx.tx.tally_passed(&name, calls)?;
            }
            Ok(())
        })
        .await;
    if written.is_err() {
        let mut passed = workspace.passed.lock();
        for (tool_id, calls) in counts {
            *passed.entry(tool_id).or_default() += calls;
        }
    }
    written
}
