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
    /// Whether this differs from the provider's latest word so far, and is not older.
    pub fn is_news(&self, tx: &mut Tx<'_>) -> Result<bool> {
        let known = tx.document::<Self>(&self.id())?;
        Ok(known.is_none_or(|known| {
            known.reviewer.roles != self.reviewer.roles && known.issued_at <= self.issued_at
        }))
    }

    pub fn note(&self, tx: &mut Tx<'_>) -> Result<()> {
        if !self.is_news(tx)? {
            return Ok(());
        }
        if let Some(before) = tx.document::<Self>(&self.id())? {
            let Reviewer { name, roles } = &self.reviewer;
            let detail = json!({ "reviewer": name, "roles": roles, "previous": before.reviewer.roles });
            tx.record(EventKind::RolesChanged, None, &Actor::system(), detail)?;
        }
        Ok(tx.put(self)?)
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
