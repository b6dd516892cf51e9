//! Stored grants. A grant is worth what its grantor may do now.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::roles::reviewer_now;
use super::snapshot::Rules;
use crate::action::{Action, Actor, EventKind, Grant, Identity, Proof, Reviewer, Vote};
use crate::gate::error::{GateError, Result};
use crate::policy::Case;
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
    let scope = grant.describe_for_the_trail();
    let mut detail =
        json!({ "grant": grant.id, "tool_id": grant.tool_id, "scope": scope, "reach": grant.reach });
    if let Some(digest) = grant.digest_of_similar() {
        detail["similar"] = json!(digest);
    }
    Ok(tx.record(EventKind::Granted, action.map(|action| &action.id), &grant.by.actor(), detail)?)
}

/// Revokes the grants that `chosen` picks, and returns them. Their votes no longer stand.
pub fn revoke_where(
    tx: &mut Tx<'_>,
    by: &Actor,
    reason: Option<&str>,
    chosen: impl Fn(&Grant) -> bool,
) -> Result<Vec<Grant>> {
    let grants = remove_where(tx, by, reason, chosen)?;
    for grant in &grants {
        tx.put(&GrantStanding { grant: grant.id.clone(), proof: None })?;
    }
    Ok(grants)
}

/// Ends the grants whose run is over. They still stand for the calls that they approved.
pub fn end_with_run(tx: &mut Tx<'_>, chosen: impl Fn(&Grant) -> bool) -> Result<()> {
    remove_where(tx, &Actor::system(), Some("its run ended"), chosen).map(drop)
}

fn remove_where(
    tx: &mut Tx<'_>,
    by: &Actor,
    reason: Option<&str>,
    chosen: impl Fn(&Grant) -> bool,
) -> Result<Vec<Grant>> {
    let mut grants = tx.documents::<Grant>()?;
    grants.retain(chosen);
    for grant in &grants {
        tx.take::<Grant>(&grant.id)?;
        let detail = json!({ "grant": grant.id, "tool_id": grant.tool_id, "reason": reason });
        tx.record(EventKind::GrantRevoked, None, by, detail)?;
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
    if !action.requirement.is_grantable() {
        return Ok(Vec::new());
    }
    let mut by_person = Vec::<(Reviewer, Vec<Grant>)>::new();
    for grant in tx.documents::<Grant>()? {
        if !grant.covers(action, tx.now) {
            continue;
        }
        let (Some(reviewer), Some(_)) =
            (reviewer_now(tx, rules, &grant.by)?, grantor_now(tx, rules, &grant)?)
        else {
            continue;
        };
        if action.objection(&reviewer).is_some() || action.requirement.bars_grant_of(&reviewer).is_some() {
            continue;
        }
        match by_person.iter_mut().find(|(known, _)| known.is(&reviewer.name)) {
            Some((_, grants)) => grants.push(grant),
            None => by_person.push((reviewer, vec![grant])),
        }
    }
    let vote = |(reviewer, grants): (Reviewer, Vec<Grant>)| {
        let needed = needed(rules, action, &grants);
        let (first, more) = needed.split_first()?;
        Some(Vote {
            reviewer,
            more_grants: more.iter().map(|grant| grant.id.clone()).collect(),
            ..first.vote(tx.now)
        })
    };
    Ok(by_person.into_iter().filter_map(vote).collect())
}

/// Those of one person's grants that it takes to cover a call. It is empty if they do not cover it.
fn needed<'g>(rules: &Rules, action: &Action, grants: &'g [Grant]) -> Vec<&'g Grant> {
    if let Some(for_any_call) = grants.iter().find(|grant| grant.similar.is_none()) {
        return vec![for_any_call];
    }
    let seen = rules.as_rules_see(&action.call);
    let held = rules.held(Case { call: &seen, ..Case::of(action) }, &action.requirement);
    let suffice = |grants: &[&Grant]| {
        held.is_covered_by(&grants.iter().flat_map(|grant| &grant.similar).collect::<Vec<_>>())
    };
    let mut needed: Vec<_> = grants.iter().collect();
    if !suffice(&needed) {
        return Vec::new();
    }
    for grant in grants {
        let without: Vec<_> = needed.iter().copied().filter(|other| other.id != grant.id).collect();
        if suffice(&without) {
            needed = without;
        }
    }
    needed
}

/// How the maker of a grant's vote was identified; `None` if the vote no longer stands. A call is similar
/// only as long as the rules and its files make it so.
pub fn proof_behind(tx: &mut Tx<'_>, rules: &Rules, action: &Action, vote: &Vote) -> Result<Option<Proof>> {
    let (mut proof, mut living) = (None, Vec::new());
    for id in vote.grants() {
        if let Some(grant) = tx.document::<Grant>(id)? {
            if grantor_now(tx, rules, &grant)?.is_none() {
                return Ok(None);
            }
            living.push(grant);
        }
        let Some(standing) = tx.document::<GrantStanding>(id)?.and_then(|standing| standing.proof) else {
            return Ok(None);
        };
        proof.get_or_insert(standing);
    }
    let can_be_checked = living.len() == vote.grants().count();
    let has_lapsed = can_be_checked && needed(rules, action, &living).is_empty();
    Ok(if has_lapsed { None } else { proof })
}
