//! Stored grants. A grant is worth what its grantor may do now.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::roles::reviewer_now;
use super::snapshot::Rules;
use crate::action::{Action, Actor, EventKind, Grant, Identity, Proof, Reviewer, Vote};
use crate::gate::error::{GateError, Result};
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

/// Why this person may not give such a grant with their approval of `action`.
pub fn objection(action: &Action, by: &Identity, for_every_agent: bool) -> Option<String> {
    let name = &by.reviewer.name;
    if for_every_agent && !by.reviewer.is_admin() {
        return Some(format!("only an admin may grant for every agent, and {name} is not one"));
    }
    if for_every_agent && matches!(by.proof, Proof::PersonalLink | Proof::BearerLink) {
        return Some("a link cannot grant for every agent, so use a browser that is signed in".into());
    }
    let need = action.requirement.bars_grant_of(&by.reviewer)?;
    Some(if need.grantable {
        format!("only an admin may lift an admin's gate, and {name} is not one, so approve without a grant")
    } else {
        format!("the rule {} allows no grant, so approve without one", need.rule)
    })
}

pub fn add(tx: &mut Tx<'_>, grant: &Grant, action: Option<&Action>) -> Result<()> {
    if let Some(objection) =
        action.and_then(|action| objection(action, &grant.by, grant.is_for_every_agent()))
    {
        return Err(GateError::Ineligible(objection));
    }
    tx.put(grant)?;
    tx.put(&GrantStanding { grant: grant.id.clone(), proof: Some(grant.by.proof) })?;
    let detail = json!({ "grant": grant.id, "tool_id": grant.tool_id, "scope": grant.describe(), "reach": grant.reach });
    Ok(tx.record(EventKind::Granted, action.map(|action| &action.id), &grant.by.actor(), detail)?)
}

/// Revokes the grants that `chosen` picks, and returns them.
pub fn revoke_where(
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

/// The grantor as they are now; `None` if they could no longer give this grant.
pub fn grantor_now(tx: &mut Tx<'_>, rules: &Rules, grant: &Grant) -> Result<Option<Reviewer>> {
    // A reviewer who was added since this process started may have granted in a terminal.
    let grantor = reviewer_now(tx, &rules.of_newest_files(), &grant.by)?;
    Ok(grantor.filter(|grantor| grantor.is_admin() || !grant.is_for_every_agent()))
}

/// The votes that the grants in force cast for a new action, one for each person at most.
pub fn votes_for(tx: &mut Tx<'_>, rules: &Rules, action: &Action) -> Result<Vec<Vote>> {
    let mut votes = Vec::<Vote>::new();
    if !action.requirement.is_grantable() {
        return Ok(votes);
    }
    for grant in tx.documents::<Grant>()? {
        if !grant.covers(action, tx.now) {
            continue;
        }
        let (Some(reviewer), Some(_)) =
            (reviewer_now(tx, rules, &grant.by)?, grantor_now(tx, rules, &grant)?)
        else {
            continue;
        };
        let has_voted = votes.iter().any(|vote| vote.reviewer.is(&reviewer.name));
        if !has_voted
            && action.objection(&reviewer).is_none()
            && action.requirement.bars_grant_of(&reviewer).is_none()
        {
            votes.push(Vote { reviewer, ..grant.vote(tx.now) });
        }
    }
    Ok(votes)
}

/// How the maker of a grant that has voted was identified; `None` if its vote no longer stands.
pub fn standing_proof(tx: &mut Tx<'_>, rules: &Rules, id: &str) -> Result<Option<Proof>> {
    if let Some(grant) = tx.document::<Grant>(id)?
        && grantor_now(tx, rules, &grant)?.is_none()
    {
        return Ok(None);
    }
    Ok(tx.document::<GrantStanding>(id)?.and_then(|standing| standing.proof))
}
