//! Tool pins. A tool's definition is remembered when first seen, and a change to it closes the gate
//! until a reviewer accepts it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::action::{
    Action, Actor, Call, Digest, EventKind, Human, Need, Object, Requirement, Status, ToolId,
};
use crate::gate::rules::grants::revoke_where;
use crate::gate::{Gate, GateError, Result};
use crate::policy::Verdict;
use crate::store::{Document, Filter, Tx};

/// The parts of a definition that tell a model or a reviewer what a tool does.
const PINNED: [&str; 6] = ["name", "title", "description", "inputSchema", "outputSchema", "annotations"];

/// A tool as its server describes it.
#[derive(Debug)]
pub struct Tool {
    /// Only its pinned parts; null for an ask.
    pub definition: Value,
    digest: Digest,
    /// What misspelt rules ask, which were probably meant for this tool.
    pub doubts: Vec<Need>,
}

impl Tool {
    pub fn new(listed: &Value, doubts: Vec<Need>) -> Self {
        let parts: Object = PINNED
            .iter()
            .filter_map(|key| {
                Some(((*key).to_owned(), listed.get(key).filter(|part| !part.is_null())?.clone()))
            })
            .collect();
        let definition = if listed.is_null() { Value::Null } else { parts.into() };
        Self { digest: Digest::of(&definition), definition, doubts }
    }

    /// Adds what the doubts ask.
    pub fn tighten(&self, verdict: Verdict) -> Verdict {
        self.doubts.iter().cloned().map(Verdict::hold).fold(verdict, Verdict::and)
    }

    pub fn name(&self) -> &str {
        self.definition["name"].as_str().unwrap_or_default()
    }
}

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
}

pub(in crate::gate) fn changed_need() -> Need {
    Need {
        grantable: false,
        ..Need::anyone("tool pin", "the tool's definition has changed since it was accepted")
    }
}

impl Gate {
    fn is_pinned(&self, server: &str, tool: &Tool) -> bool {
        !tool.definition.is_null()
            && self.config.server_entry(server).is_none_or(|entry| entry.pins != Some(false))
    }

    /// Whether the tool is known, without asking the store, to be as it was accepted.
    pub(in crate::gate) fn is_accepted(&self, call: &Call, tool_id: &ToolId, tool: &Tool) -> bool {
        self.accepted_tools.read().get(tool_id) == Some(&tool.digest) || !self.is_pinned(&call.server, tool)
    }

    /// Compares a server's tools with their pins. New ones are pinned in the background.
    pub async fn observe(self: &Arc<Self>, server: &str, tools: Vec<Arc<Tool>>) {
        let unsure: Vec<_> = {
            let accepted = self.accepted_tools.read();
            let with_ids = tools.into_iter().map(|tool| (ToolId::mcp(server, tool.name()), tool));
            with_ids
                .filter(|(id, tool)| self.is_pinned(server, tool) && accepted.get(id) != Some(&tool.digest))
                .collect()
        };
        if unsure.is_empty() {
            return;
        }
        let compared = self.read(move |gate, tx| {
            let mut to_write = Vec::new();
            for (id, tool) in unsure {
                let pin = tx.document::<Pin>(id.as_str())?;
                if pin.as_ref().is_none_or(|pin| pin.accepted == tool.definition) {
                    gate.accepted_tools.write().insert(id.clone(), tool.digest.clone());
                }
                if pin.is_none_or(|pin| *pin.changed.as_ref().unwrap_or(&pin.accepted) != tool.definition) {
                    to_write.push((id, tool));
                }
            }
            Ok(to_write)
        });
        // Whatever could not be compared here is compared again when it is called.
        let Some(to_write) = compared.await.ok().filter(|to_write| !to_write.is_empty()) else { return };
        let (gate, server) = (self.clone(), server.to_owned());
        tokio::spawn(async move {
            let written = gate.write(move |gate, tx| {
                to_write.iter().try_for_each(|(id, tool)| gate.check_pin(tx, &server, id, tool).map(drop))
            });
            let _ = written.await.inspect_err(|error| tracing::warn!("tool pins were not stored: {error}"));
        });
    }

    /// Brings a tool's pin up to date, and returns the accepted definition if the tool differs from it.
    pub(in crate::gate) fn check_pin(
        &self,
        tx: &mut Tx<'_>,
        server: &str,
        tool_id: &ToolId,
        tool: &Tool,
    ) -> Result<Option<Value>> {
        if !self.is_pinned(server, tool) {
            return Ok(None);
        }
        let stored = tx.document::<Pin>(tool_id.as_str())?;
        let accepted = stored.as_ref().map_or(&tool.definition, |pin| &pin.accepted);
        let changed = Some(&tool.definition).filter(|now| *now != accepted);
        if changed.is_none() && self.accepted_tools.read().get(tool_id) != Some(&tool.digest) {
            // Its calls are about to pass again, perhaps before word of the acceptance has come.
            self.refresh_overtaken(tx)?;
        }
        match changed {
            Some(_) => self.accepted_tools.write().remove(tool_id),
            None => self.accepted_tools.write().insert(tool_id.to_owned(), tool.digest.clone()),
        };
        if stored.as_ref().is_none_or(|pin| pin.changed.as_ref() != changed) {
            tx.put(&Pin {
                tool_id: tool_id.to_owned(),
                accepted: accepted.clone(),
                changed: changed.cloned(),
            })?;
            if changed.is_some() {
                self.tool_changed(tx, tool_id, tool)?;
            }
        }
        Ok(changed.map(|_| accepted.clone()))
    }

    fn tool_changed(&self, tx: &mut Tx<'_>, tool_id: &ToolId, tool: &Tool) -> Result<()> {
        let name = crate::action::text::one_line(tool_id.as_str());
        tracing::warn!(
            "the definition of {name} has changed, so calls to it are held. To see and accept the change: {}",
            self.config.sources.command("pins")
        );
        tx.record(
            EventKind::ToolChanged,
            None,
            &Actor::system(),
            json!({ "tool_id": tool_id, "definition": tool.digest }),
        )?;
        revoke_where(tx, &Actor::system(), Some("the tool changed"), |grant| grant.tool_id == *tool_id)?;
        for status in [Status::AwaitingApproval, Status::Approved] {
            for id in tx.action_ids(&Filter { tool: Some(tool_id.to_string()), ..Filter::status(status) })? {
                let mut action = crate::gate::lifecycle::transitions::find(tx, &id)?;
                if action.call.tool_id() == *tool_id {
                    self.compare_definition(tx, &mut action, tool)?;
                }
            }
        }
        Ok(())
    }

    /// Voids the votes that were given for another definition of the tool than this one.
    pub(in crate::gate) fn compare_definition(
        &self,
        tx: &mut Tx<'_>,
        action: &mut Action,
        tool: &Tool,
    ) -> Result<()> {
        if !action.status.is_unsent()
            || !self.is_pinned(&action.call.server, tool)
            || action.definition == tool.definition
        {
            return Ok(());
        }
        action.former_definition = Some(std::mem::replace(&mut action.definition, tool.definition.clone()));
        action.requirement.tighten(Requirement::of(vec![changed_need()]));
        action.void_votes();
        self.reopen(tx, action, "the tool's definition changed")
    }

    pub async fn pins(self: &Arc<Self>) -> Result<Vec<Pin>> {
        self.read(|_, tx| Ok(tx.documents()?)).await
    }

    /// Accepts the changes that were shown: all of them, or none if one has changed again.
    pub async fn accept_pins(self: &Arc<Self>, shown: Vec<(ToolId, Digest)>, by: Human) -> Result<()> {
        self.ensure_listed(&by)?;
        self.write(move |gate, tx| {
            gate.note_overtaken(tx, |action| {
                shown.iter().any(|(tool_id, _)| *tool_id == action.call.tool_id())
            })?;
            for (tool_id, digest) in shown {
                let pin = tx
                    .document::<Pin>(tool_id.as_str())?
                    .filter(|pin| pin.change_digest().as_ref() == Some(&digest));
                let conflict = || {
                    GateError::Conflict(format!(
                        "{tool_id} has no such change to accept: it was accepted, or has changed again."
                    ))
                };
                let accepted = pin.and_then(|pin| pin.changed).ok_or_else(conflict)?;
                tx.record(
                    EventKind::PinAccepted,
                    None,
                    &by.actor(),
                    json!({ "tool_id": tool_id, "definition": digest }),
                )?;
                tx.put(&Pin { tool_id, accepted, changed: None })?;
            }
            Ok(())
        })
        .await
    }
}
