//! Standing changes to who is asked: grants, and gates that an admin adds to a tool.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::action::{Action, Actor, EventKind, Grant, GrantScope, Human, Need, Proof, Status, ToolId};
use crate::gate::{Gate, GateError, Result};
use crate::store::{Document, Tx};

impl Document for Grant {
    const KIND: &'static str = "grant";

    fn id(&self) -> String {
        self.id.clone()
    }

    fn expires_at(&self) -> Option<Timestamp> {
        self.expires_at
    }
}

/// Outlives its grant. A call that a grant approved may still start after the grant has run out,
/// but not after it was revoked.
#[derive(Serialize, Deserialize)]
struct GrantStanding {
    grant: String,
    /// How the grantor was identified; `None` once it is revoked.
    proof: Option<Proof>,
}

impl Document for GrantStanding {
    const KIND: &'static str = "grant_standing";

    fn id(&self) -> String {
        self.grant.clone()
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct AddedGate {
    tool_id: ToolId,
    by: String,
    timeout: Option<Duration>,
}

impl Document for AddedGate {
    const KIND: &'static str = "gate";

    fn id(&self) -> String {
        self.tool_id.to_string()
    }
}

impl AddedGate {
    pub fn need(&self) -> Need {
        Need {
            timeout: self.timeout,
            ..Need::anyone("admin's gate", format!("{} required approval for this tool", self.by))
        }
    }
}

fn ensure_admin(by: &Human, what: &str) -> Result<()> {
    if by.reviewer.is_admin() {
        Ok(())
    } else {
        Err(GateError::Ineligible(format!("only an admin may {what}, and {} is not one", by.reviewer.name)))
    }
}

fn add(tx: &mut Tx<'_>, grant: &Grant, action: Option<&Action>) -> Result<()> {
    tx.put(grant)?;
    tx.put(&GrantStanding { grant: grant.id.clone(), proof: Some(grant.by.proof) })?;
    let detail = json!({ "grant": grant.id, "tool_id": grant.tool_id, "scope": grant.describe() });
    Ok(tx.record(EventKind::Granted, action.map(|action| &action.id), &grant.by.actor(), detail)?)
}

/// Revokes the grants that `chosen` picks, and returns them.
pub(in crate::gate) fn revoke_where(
    tx: &mut Tx<'_>,
    by: &Actor,
    reason: Option<&str>,
    chosen: impl Fn(&Grant) -> bool,
) -> Result<Vec<Grant>> {
    let mut grants = tx.documents::<Grant>()?;
    grants.retain(chosen);
    for grant in &grants {
        tx.take::<Grant>(&grant.id)?;
        // A grant that merely outlived its run still stands for the calls that it approved.
        if by.proof != Proof::System {
            tx.put(&GrantStanding { grant: grant.id.clone(), proof: None })?;
        }
        tx.record(
            EventKind::GrantRevoked,
            None,
            by,
            json!({ "grant": grant.id, "tool_id": grant.tool_id, "reason": reason }),
        )?;
    }
    Ok(grants)
}

impl Gate {
    pub(in crate::gate) fn grant(
        &self,
        tx: &mut Tx<'_>,
        action: &Action,
        scope: GrantScope,
        by: &Human,
    ) -> Result<()> {
        if scope == GrantScope::Always {
            ensure_admin(by, "grant for every agent")?;
        }
        match action.requirement.needs.iter().find(|need| !need.grantable) {
            Some(need) => Err(GateError::Ineligible(format!(
                "the rule {} allows no grant, so approve without one",
                need.rule
            ))),
            None => add(tx, &Grant::like(action, scope, by.clone(), tx.now), Some(action)),
        }
    }

    /// Casts the votes of the grants that cover a new action, and says whether that approved it.
    pub(in crate::gate) fn apply_grants(&self, tx: &mut Tx<'_>, action: &mut Action) -> Result<bool> {
        if !action.requirement.is_grantable() {
            return Ok(false);
        }
        for grant in tx.documents::<Grant>()? {
            // The grantor counts with the roles that they have now.
            let current = self.config.reviewer(&grant.by.reviewer.name);
            let Some(reviewer) =
                (grant.by.proof == Proof::SingleSignOn).then_some(&grant.by.reviewer).or(current)
            else {
                continue;
            };
            let has_voted = action.votes.iter().any(|vote| vote.reviewer.is(&reviewer.name));
            if has_voted || !grant.covers(action, tx.now) || action.objection(reviewer).is_some() {
                continue;
            }
            action.votes.push(crate::action::Vote { reviewer: reviewer.clone(), ..grant.vote(tx.now) });
            let by = Actor { name: reviewer.name.clone(), proof: Proof::Grant };
            if action.is_approvable() {
                return self.resolve(tx, action, Status::Approved, by, None).map(|()| true);
            }
            tx.save(action)?;
            tx.record(
                EventKind::Voted,
                Some(&action.id),
                &by,
                json!({ "digest": action.digest, "grants": [grant.id], "rules": action.requirement.rules() }),
            )?;
        }
        Ok(false)
    }

    /// How a grant's maker was identified; `None` if it was revoked.
    pub(in crate::gate) fn grantor_proof(&self, tx: &mut Tx<'_>, grant: &str) -> Result<Option<Proof>> {
        Ok(tx.document::<GrantStanding>(grant)?.and_then(|standing| standing.proof))
    }

    /// The grants in force, oldest first.
    pub async fn grants(self: &Arc<Self>) -> Result<Vec<Grant>> {
        self.read(|_, tx| {
            let (mut grants, living) = (tx.documents::<Grant>()?, tx.living_processes()?);
            grants.retain(|grant| grant.process.as_ref().is_none_or(|process| living.contains(process)));
            grants.sort_by_key(|grant| grant.created_at);
            Ok(grants)
        })
        .await
    }

    /// Any reviewer may: it only means that more is asked.
    pub async fn revoke_grant(self: &Arc<Self>, id: String, by: Human) -> Result<Grant> {
        self.write(move |_, tx| {
            let revoked = revoke_where(tx, &by.actor(), None, |grant| grant.id == id)?.pop();
            revoked.ok_or_else(|| GateError::NotFound(format!("There is no grant with the id {id}.")))
        })
        .await
    }

    /// Requires approval for a tool, or lifts that with a permanent grant, which it returns.
    pub async fn set_tool_approval(
        self: &Arc<Self>,
        tool_id: ToolId,
        enabled: bool,
        timeout: Option<Duration>,
        by: Human,
    ) -> Result<Option<Grant>> {
        ensure_admin(&by, "change a tool's approval")?;
        self.ensure_listed(&by)?;
        // A server's tools are known by their pins, once it has been seen.
        let pinned: Vec<_> = self.pins().await?.into_iter().map(|pin| pin.tool_id).collect();
        let exists = |alias: &str| {
            pinned.contains(&tool_id)
                || !pinned.iter().any(|other| other.as_str().starts_with(&format!("{alias}.")))
        };
        if !tool_id
            .parts()
            .is_some_and(|(alias, tool)| self.config.policy.lists(alias, tool) && exists(alias))
        {
            return Err(GateError::NotFound(format!(
                "`{tool_id}` is not a tool of this agent. A tool's id is alias.tool."
            )));
        }
        let changed = self.write(move |gate, tx| {
            revoke_where(tx, &by.actor(), Some("the tool's approval was set anew"), |grant| {
                grant.tool_id == tool_id && (enabled || grant.agent.is_none())
            })?;
            let detail =
                json!({ "tool_id": tool_id, "timeout_seconds": timeout.map(|timeout| timeout.as_secs()) });
            let grant = (!enabled).then(|| Grant::permanent(tool_id.clone(), by.clone(), tx.now));
            if let Some(grant) = &grant {
                if tx.take::<AddedGate>(tool_id.as_str())?.is_some() {
                    tx.record(EventKind::GateRemoved, None, &by.actor(), detail)?;
                    gate.note_overtaken(tx, |action| action.call.tool_id() == tool_id)?;
                }
                add(tx, grant, None)?;
            } else {
                tx.put(&AddedGate { tool_id, by: by.reviewer.name.clone(), timeout })?;
                tx.record(EventKind::GateAdded, None, &by.actor(), detail)?;
            }
            Ok(grant)
        });
        let grant = changed.await?;
        self.load_standing_rules().await?;
        Ok(grant)
    }

    pub(in crate::gate) fn refresh_added_gates(&self, tx: &mut Tx<'_>) -> Result<()> {
        let gates = tx.documents::<AddedGate>()?;
        *self.added_gates.write() = gates.into_iter().map(|gate| (gate.tool_id.clone(), gate)).collect();
        Ok(())
    }

    pub(in crate::gate) async fn load_standing_rules(self: &Arc<Self>) -> Result<()> {
        self.read(|gate, tx| gate.refresh_added_gates(tx).and_then(|()| gate.refresh_overtaken(tx))).await
    }
}
