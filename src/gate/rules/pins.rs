//! Tool pins. A tool's definition is remembered when first seen, and a change to it closes the gate
//! until a reviewer accepts it.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::snapshot::Rules;
use crate::action::{Call, Digest, Need, Object, Reviewer, ToolId};
use crate::store::Document;

#[derive(Clone, Serialize, Deserialize)]
pub struct Pin {
    pub tool_id: ToolId,
    pub accepted: Value,
    /// What the server says now, if that differs.
    pub changed: Option<Value>,
}

impl Document for Pin {
    const KIND: &'static str = "pin";

    fn id(&self) -> String {
        self.tool_id.to_string()
    }
}

impl Pin {
    /// Names the change, so that what is accepted is what was shown.
    pub fn change_digest(&self) -> Option<Digest> {
        self.changed.as_ref().map(Digest::of)
    }

    /// Why this reviewer may not accept the change.
    pub fn objection(&self, rules: &Rules, reviewer: &Reviewer) -> Option<String> {
        if reviewer.is_admin() { None } else { self.needs_an_admin(rules) }
    }

    /// Why only an admin may accept the change, if that is so.
    pub fn needs_an_admin(&self, rules: &Rules) -> Option<String> {
        let (alias, tool) = self.tool_id.parts()?;
        let shed =
            rules.shed_by(&Call::mcp(alias, tool, Object::new()), &self.accepted, self.changed.as_ref()?);
        (!shed.is_empty()).then(|| {
            let (tool, rules) = (&self.tool_id, shed.join(" and the rule "));
            format!(
                "only an admin may accept the change to {tool}, since fewer calls would then fall under the \
                 rule {rules}"
            )
        })
    }
}

/// What a call to a changed tool needs.
pub fn changed_need() -> Need {
    Need {
        grantable: false,
        ..Need::anyone("tool pin", "the tool's definition has changed since it was accepted")
    }
}
