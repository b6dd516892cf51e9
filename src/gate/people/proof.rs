//! The proof of a human. Only the files of this folder can make one, each from evidence that it has checked.

use jiff::Timestamp;

use crate::action::{Action, Grant, GrantTerms, Identity, Proof, Reviewer};
use crate::gate::error::{GateError, Result};
use crate::gate::rules::grants;
use crate::gate::rules::roles::reviewer_now;
use crate::gate::workspace::Context;

/// A reviewer. This is enough to reject, edit, cancel and revoke, none of which makes a call run.
#[derive(Clone, Debug)]
pub struct Human(Identity);

/// A reviewer whose proof a program could not have given in their place. Approving, granting and
/// whatever else lets more through take one of these.
#[derive(Clone, Debug)]
pub struct Approver(Human);

impl Human {
    pub(super) fn new(reviewer: Reviewer, proof: Proof) -> Self {
        Self(Identity { reviewer, proof })
    }

    #[cfg(test)]
    pub(in crate::gate) fn unchecked(reviewer: Reviewer, proof: Proof) -> Self {
        Self::new(reviewer, proof)
    }

    pub fn reviewer(&self) -> &Reviewer {
        &self.0.reviewer
    }

    pub fn approver(&self) -> Result<Approver> {
        match self.0.proof {
            Proof::Elicitation
            | Proof::Code
            | Proof::TrustClient
            | Proof::PersonalLink
            | Proof::BearerLink
            | Proof::PairedDevice
            | Proof::SingleSignOn
            | Proof::ApiToken
            | Proof::Terminal
            | Proof::Slack
            | Proof::Webhook
            | Proof::Push => Ok(Approver(self.clone())),
            Proof::Command
            | Proof::ClientDialog
            | Proof::Grant
            | Proof::Agent
            | Proof::Policy
            | Proof::System => {
                Err(GateError::Ineligible("this needs a terminal, because only a human may do it".into()))
            }
        }
    }

    /// The grant that they would give with their approval, for them to read first.
    pub fn grant_for(&self, action: &Action, terms: &GrantTerms, now: Timestamp) -> Result<Grant> {
        Grant::on(terms, action, self.0.clone(), now).map_err(GateError::Invalid)
    }

    /// Whether they could also allow later calls when they approve this one.
    pub fn may_grant(&self, action: &Action, for_every_agent: bool) -> bool {
        grants::objection(action, &self.0, for_every_agent).is_none()
    }

    pub(in crate::gate) fn identity(&self) -> &Identity {
        &self.0
    }

    /// Who they are under a transaction's rules, which may be newer than this proof.
    pub(in crate::gate) fn now(&self, cx: &mut Context<'_, '_>) -> Result<Identity> {
        let gone = || GateError::Ineligible(format!("{} is no longer a reviewer", self.0.reviewer.name));
        let reviewer = reviewer_now(cx.tx, &cx.rules, &self.0)?.ok_or_else(gone)?;
        Ok(Identity { reviewer, proof: self.0.proof })
    }
}

impl Approver {
    pub fn human(&self) -> &Human {
        &self.0
    }
}
