//! Gates that an admin adds to a tool, beside the files' rules.

use std::collections::HashMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::action::{Actor, EventKind, Need, ToolId};
use crate::gate::error::Result;
use crate::store::{ById, Document, Tx};

#[derive(Serialize, Deserialize)]
pub struct AdminGate {
    pub tool_id: ToolId,
    pub by: String,
    timeout: Option<Duration>,
}

impl Document for AdminGate {
    const KIND: &'static str = "gate";

    fn id(&self) -> String {
        self.tool_id.to_string()
    }
}

/// What each gated tool needs. A gate that cannot be read still holds.
pub fn needs(stored: ById<AdminGate>) -> HashMap<ToolId, Need> {
    let need = |gate: Option<AdminGate>| {
        let (by, timeout) = gate.map_or(("an admin".into(), None), |gate| (gate.by, gate.timeout));
        Need { timeout, ..Need::anyone(Need::ADMINS_GATE, format!("{by} required approval for this tool")) }
    };
    stored.into_iter().map(|(tool_id, gate)| (tool_id.into(), need(gate))).collect()
}

pub fn add(tx: &mut Tx<'_>, tool_id: &ToolId, timeout: Option<Duration>, by: &Actor) -> Result<()> {
    tx.put(&AdminGate { tool_id: tool_id.clone(), by: by.name.clone(), timeout })?;
    let detail = json!({ "tool_id": tool_id, "timeout_seconds": timeout.map(|timeout| timeout.as_secs()) });
    Ok(tx.record(EventKind::GateAdded, None, by, detail)?)
}

pub fn remove(tx: &mut Tx<'_>, tool_id: &ToolId, by: &Actor) -> Result<()> {
    if needs(tx.documents_by_id()?).contains_key(tool_id) {
        tx.take::<AdminGate>(tool_id)?;
        tx.record(EventKind::GateRemoved, None, by, json!({ "tool_id": tool_id }))?;
    }
    Ok(())
}
