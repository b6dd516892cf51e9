//! Actions that a looser rule has overtaken: their call would now pass. A retry of one must still join
//! it, or it would run twice, and a passing call does not look in the store. So they are noted when
//! the rules loosen, and kept in memory.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::action::{Action, Call, Digest, ToolId, time};
use crate::gate::{Gate, Result};
use crate::store::{Document, Tx};

#[derive(Serialize, Deserialize)]
struct Overtaken {
    fingerprint: Digest,
    tool_id: ToolId,
    expires_at: Timestamp,
}

impl Document for Overtaken {
    const KIND: &'static str = "overtaken";

    fn id(&self) -> String {
        self.fingerprint.to_string()
    }

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.expires_at)
    }
}

impl Gate {
    /// Notes the actions that a retry could still join, and whose call `may_pass` from now on.
    pub(in crate::gate) fn note_overtaken(
        &self,
        tx: &mut Tx<'_>,
        may_pass: impl Fn(&Action) -> bool,
    ) -> Result<()> {
        let window = self.config.runtime.approvals.collect_window.0;
        for mut action in tx.open_or_ended_since(time::before(tx.now, window))? {
            // A retry has the arguments that the agent sent.
            if let Some(original) = action.original.take() {
                action.call.arguments = original;
            }
            if !action.collected && may_pass(&action) {
                let end =
                    action.ended_at.unwrap_or(time::after(action.expires_at.max(tx.now), action.timeout));
                tx.put(&Overtaken {
                    tool_id: action.call.tool_id(),
                    fingerprint: action.fingerprint,
                    expires_at: time::after(end, window),
                })?;
            }
        }
        self.refresh_overtaken(tx)
    }

    pub(in crate::gate) fn refresh_overtaken(&self, tx: &mut Tx<'_>) -> Result<()> {
        let mut by_tool = std::collections::HashMap::<_, std::collections::HashSet<_>>::new();
        for noted in tx.documents::<Overtaken>()? {
            by_tool.entry(noted.tool_id).or_default().insert(noted.fingerprint);
        }
        *self.overtaken.write() = by_tool;
        Ok(())
    }

    pub(in crate::gate) fn is_overtaken(&self, call: &Call, tool_id: &ToolId) -> bool {
        self.overtaken
            .read()
            .get(tool_id)
            .is_some_and(|calls| calls.contains(&call.fingerprint(&self.config.workspace)))
    }
}
