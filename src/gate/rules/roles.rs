//! What a person may do now, given what was known of them when they voted, granted or signed in.
//! The files speak for listed reviewers. For the others, the identity provider's latest word does.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::snapshot::Rules;
use crate::action::{Actor, EventKind, Identity, Proof, Reviewer};
use crate::gate::error::Result;
use crate::store::{Document, Tx};

#[derive(Clone, Serialize, Deserialize)]
pub struct SignedOn {
    pub reviewer: Reviewer,
    /// When the provider said so.
    pub issued_at: Timestamp,
}

impl Document for SignedOn {
    const KIND: &'static str = "signed_on";

    fn id(&self) -> String {
        self.reviewer.name.to_lowercase()
    }
}

impl SignedOn {
    /// Whether this is later than the provider's latest word so far. Of two at the same time, the last to come counts.
    pub fn is_news(&self, tx: &mut Tx<'_>) -> Result<bool> {
        Ok(tx.document::<Self>(&self.id())?.is_none_or(|known| {
            known.issued_at < self.issued_at
                || (known.issued_at == self.issued_at && known.reviewer.roles != self.reviewer.roles)
        }))
    }

    /// Returns whether it changes the person's roles, or is the first word of them.
    pub fn note(&self, tx: &mut Tx<'_>) -> Result<bool> {
        if !self.is_news(tx)? {
            return Ok(false);
        }
        let (Reviewer { name, roles }, before) = (&self.reviewer, tx.document::<Self>(&self.id())?);
        tx.put(self)?;
        match before {
            Some(before) if before.reviewer.roles == *roles => return Ok(false),
            Some(before) => {
                let detail = json!({ "reviewer": name, "roles": roles, "previous": before.reviewer.roles });
                tx.record(EventKind::RolesChanged, None, &Actor::system(), detail)?;
            }
            None => {}
        }
        Ok(true)
    }
}

/// The person with the roles that they have now; `None` if they may no longer review.
pub fn reviewer_now(tx: &mut Tx<'_>, rules: &Rules, known: &Identity) -> Result<Option<Reviewer>> {
    if known.proof != Proof::SingleSignOn {
        return Ok(rules.reviewer(&known.reviewer.name));
    }
    let mut reviewer = known.reviewer.clone();
    if let Some(latest) = tx.document::<SignedOn>(&reviewer.name.to_lowercase())? {
        reviewer.roles.retain(|role| latest.reviewer.roles.contains(role));
    }
    Ok(rules.sign_on_roles().iter().any(|role| reviewer.roles.contains(role)).then_some(reviewer))
}
