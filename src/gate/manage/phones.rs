//! Sets a reviewer's phone up, and takes it back.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;

use crate::action::{Actor, EventKind, Status};
use crate::config::Phone;
use crate::gate::delivery::outbox;
use crate::gate::delivery::pace::Pace;
use crate::gate::error::{GateError, Result};
use crate::gate::people::identify::{Enrolment, operator};
use crate::gate::rules::phones::StoredPhone;
use crate::gate::workspace::{Context, Workspace};
use crate::store::{Filter, Topic, Tx};

pub struct Phones(pub(in crate::gate) Arc<Workspace>);

/// A stored phone, with its settings if the signing key opens them.
pub struct Registered {
    pub reviewer: String,
    pub phone: Option<Phone>,
}

impl Phones {
    pub fn enrolment(&self, owner: Option<&str>) -> Result<Enrolment> {
        Enrolment::at_terminal(&self.0, owner)
    }

    pub async fn list(&self) -> Result<Vec<Registered>> {
        let (keys, stored) =
            (self.0.keys().ok(), self.0.read(|cx| Ok(cx.tx.documents::<StoredPhone>()?)).await?);
        let register = |stored: StoredPhone| Registered {
            phone: keys.as_ref().and_then(|keys| stored.open(keys)),
            reviewer: stored.reviewer,
        };
        Ok(stored.into_iter().map(register).collect())
    }

    /// Stores a phone, or new settings for it. A new one takes the place of its reviewer's last, and is asked about
    /// what already waits.
    pub async fn save(&self, phone: Phone, enrolment: Enrolment) -> Result<()> {
        let by = operator(&self.0);
        self.0
            .write(move |cx| {
                if phone.reviewer != enrolment.reviewer() {
                    return Err(GateError::Ineligible("this phone is someone else's".into()));
                }
                let stored = StoredPhone::new(&*cx.workspace.keys()?, &phone);
                let stored = stored
                    .ok_or_else(|| GateError::Invalid("The phone's settings cannot be stored.".into()))?;
                let id = StoredPhone::id_of(&phone.reviewer);
                let is_new = cx
                    .tx
                    .document_if_readable::<StoredPhone>(&id)?
                    .is_none_or(|last| last.name != phone.name);
                if is_new {
                    remove(cx.tx, &id, &by, Some("another was set up"))?;
                }
                cx.tx.put(&stored)?;
                let detail = json!({
                    "phone": phone.name,
                    "owner": phone.reviewer,
                    "server": phone.server_in_words(),
                    "interface": phone.network.as_ref().map(|network| &network.interface),
                });
                cx.tx.record(EventKind::PhoneAdded, None, &by, detail)?;
                if is_new { ask_about_all(cx, &phone) } else { Ok(()) }
            })
            .await
    }

    /// Returns the phone's settings, if the key opens them.
    pub async fn remove(&self, owner: Option<String>) -> Result<Registered> {
        let by = operator(&self.0);
        self.0
            .write(move |cx| {
                let owner = owner.unwrap_or_else(|| by.name.clone());
                if cx.rules.reviewer(&by.name).is_some_and(|user| !user.is_admin() && !user.is(&owner)) {
                    return Err(GateError::Ineligible(
                        "only its owner or an admin may remove a phone".into(),
                    ));
                }
                let stored = remove(cx.tx, &StoredPhone::id_of(&owner), &by, None)?;
                let stored =
                    stored.ok_or_else(|| GateError::NotFound(format!("No phone is set up for {owner}.")))?;
                Ok(Registered { phone: stored.open(&*cx.workspace.keys()?), reviewer: stored.reviewer })
            })
            .await
    }
}

fn ask_about_all(cx: &mut Context<'_, '_>, phone: &Phone) -> Result<()> {
    let channel = phone.entry();
    for id in cx.tx.action_ids(&Filter::status(Status::AwaitingApproval))? {
        let action = cx.find(&id)?;
        if outbox::is_to_ask(&cx.rules, &channel, &action) {
            cx.tx.enqueue(&channel.name, &id, Topic::Requested, Duration::ZERO)?;
        }
    }
    Ok(())
}

fn remove(tx: &mut Tx<'_>, id: &str, by: &Actor, reason: Option<&str>) -> Result<Option<StoredPhone>> {
    let Some(stored) = tx.take::<StoredPhone>(id)? else { return Ok(None) };
    tx.drop_deliveries_of(&stored.name)?;
    tx.take::<Pace>(&stored.name)?;
    let detail = json!({ "phone": stored.name, "owner": stored.reviewer, "reason": reason });
    tx.record(EventKind::PhoneRemoved, None, by, detail)?;
    Ok(Some(stored))
}

pub fn remove_all(tx: &mut Tx<'_>, reason: &str) -> Result<()> {
    for (id, _) in tx.documents_by_id::<StoredPhone>()? {
        remove(tx, &id, &Actor::system(), Some(reason))?;
    }
    Ok(())
}
