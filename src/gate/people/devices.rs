//! Signed-in browsers, the one-time codes that pair them, and other things that are good once.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::action::{ActionId, Digest, EventKind, Human, Proof, Reviewer, Secret, random_text, text, time};
use crate::gate::{Gate, GateError, Result};
use crate::store::{Document, Tx};

const PAIRING_TTL: Duration = Duration::from_secs(10 * 60);

/// Only digests of the pairing code and of the cookie are stored.
#[derive(Serialize, Deserialize)]
struct Pairing {
    code: Digest,
    reviewer: String,
    issued_by: String,
    expires_at: Timestamp,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Device {
    pub id: String,
    pub owner: Human,
    /// What its browser called itself.
    pub label: String,
    pub paired_at: Timestamp,
    pub expires_at: Timestamp,
    secret: Digest,
}

#[derive(Serialize, Deserialize)]
struct Spent {
    value: Digest,
    expires_at: Timestamp,
}

macro_rules! expiring_document {
    ($($document:ty: $kind:literal by $key:ident),*) => {$(
        impl Document for $document {
            const KIND: &'static str = $kind;

            fn id(&self) -> String {
                self.$key.to_string()
            }

            fn expires_at(&self) -> Option<Timestamp> {
                Some(self.expires_at)
            }
        }
    )*};
}

expiring_document!(Pairing: "pairing" by code, Device: "device" by id, Spent: "spent" by value);

fn dead_code() -> GateError {
    let message = "This pairing link is not valid: it was used already, has expired, or was cut short. \
                   Run `countersign pair` again.";
    GateError::NotFound(message.into())
}

/// Returns the cookie's value.
fn enrol(
    tx: &mut Tx<'_>,
    owner: Human,
    label: &str,
    ttl: Duration,
    issued_by: Option<String>,
) -> Result<Secret> {
    let (id, secret) = (format!("dev_{}", random_text(10)), random_text(40));
    let label = text::cut(label, 80).into_owned();
    tx.record(
        EventKind::DevicePaired,
        None,
        &owner.actor(),
        json!({ "device": id, "label": label, "issued_by": issued_by }),
    )?;
    tx.put(&Device {
        id: id.clone(),
        owner,
        label,
        paired_at: tx.now,
        expires_at: time::after(tx.now, ttl),
        secret: Digest::of_text(&secret),
    })?;
    Ok(Secret::new(format!("{id}.{secret}")))
}

pub(in crate::gate) fn sign_out_all(tx: &mut Tx<'_>, reason: &str) -> Result<()> {
    for device in tx.documents::<Device>()? {
        tx.take::<Device>(&device.id)?;
        tx.record(
            EventKind::DeviceRevoked,
            None,
            &crate::action::Actor::system(),
            json!({ "device": device.id, "owner": device.owner.reviewer.name, "reason": reason }),
        )?;
    }
    Ok(())
}

impl Gate {
    pub fn human(&self, name: &str, proof: Proof) -> Result<Human> {
        let reviewer = self.config.reviewer(name).cloned();
        reviewer
            .map(|reviewer| Human { reviewer, proof })
            .ok_or_else(|| GateError::Ineligible(format!("{name} is not listed under `reviewers`")))
    }

    /// A code that signs one browser in as `reviewer`. It needs no signing key.
    pub async fn start_pairing(self: &Arc<Self>, reviewer: &Reviewer) -> Result<Secret> {
        let code = random_text(32);
        let (digest, reviewer, issued_by) =
            (Digest::of_text(&code), reviewer.name.clone(), self.config.user.clone());
        self.store
            .write(None, move |tx| {
                tx.put(&Pairing {
                    code: digest,
                    reviewer,
                    issued_by,
                    expires_at: time::after(tx.now, PAIRING_TTL),
                })
            })
            .await?;
        Ok(Secret::new(code))
    }

    /// The reviewer whom a code would sign in. Looking does not use it up.
    pub async fn pairing_for(self: &Arc<Self>, code: &str) -> Result<String> {
        let digest = Digest::of_text(code);
        self.read(move |_, tx| Ok(tx.document::<Pairing>(digest.as_str())?.ok_or_else(dead_code)?.reviewer))
            .await
    }

    pub async fn finish_pairing(self: &Arc<Self>, code: &str, label: String) -> Result<Secret> {
        let digest = Digest::of_text(code);
        self.write(move |gate, tx| {
            let pairing = tx.take::<Pairing>(digest.as_str())?.ok_or_else(dead_code)?;
            enrol(
                tx,
                gate.human(&pairing.reviewer, Proof::PairedDevice)?,
                &label,
                gate.config.runtime.approvals.device_ttl.0,
                Some(pairing.issued_by),
            )
        })
        .await
    }

    /// Signs a browser in as someone whom the identity provider vouched for.
    pub async fn sign_in(self: &Arc<Self>, owner: Human, label: String, ttl: Duration) -> Result<Secret> {
        self.write(move |_, tx| enrol(tx, owner, &label, ttl, None)).await
    }

    /// The device that a cookie belongs to, with its owner's present roles.
    pub async fn device_for(self: &Arc<Self>, cookie: &str) -> Result<Option<Device>> {
        let Some((id, secret)) =
            cookie.split_once('.').map(|(id, secret)| (id.to_owned(), Digest::of_text(secret)))
        else {
            return Ok(None);
        };
        let device = self.read(move |_, tx| Ok(tx.document::<Device>(&id)?)).await?;
        Ok(device.filter(|device| device.secret == secret).and_then(|device| match device.owner.proof {
            Proof::SingleSignOn => self.config.runtime.oidc.is_some().then_some(device),
            proof => Some(Device { owner: self.human(&device.owner.reviewer.name, proof).ok()?, ..device }),
        }))
    }

    /// Oldest first.
    pub async fn devices(self: &Arc<Self>) -> Result<Vec<Device>> {
        let mut devices: Vec<Device> = self.read(|_, tx| Ok(tx.documents()?)).await?;
        devices.sort_by_key(|device| device.paired_at);
        Ok(devices)
    }

    /// A reviewer may revoke their own devices, and an admin anyone's.
    pub async fn revoke_device(self: &Arc<Self>, id: String, by: Human) -> Result<Device> {
        self.write(move |_, tx| {
            let device = tx
                .take::<Device>(&id)?
                .ok_or_else(|| GateError::NotFound(format!("There is no device with the id {id}.")))?;
            if !by.reviewer.is_admin() && !by.reviewer.is(&device.owner.reviewer.name) {
                return Err(GateError::Ineligible("only its owner or an admin may revoke a device".into()));
            }
            tx.record(
                EventKind::DeviceRevoked,
                None,
                &by.actor(),
                json!({ "device": id, "owner": device.owner.reviewer.name }),
            )?;
            Ok(device)
        })
        .await
    }

    /// Uses up a value that is good once, such as a callback's signature. False if it was used before.
    pub async fn spend(self: &Arc<Self>, value: &str, remember_for: Duration) -> Result<bool> {
        let value = Digest::of_text(value);
        self.write(move |_, tx| {
            let is_fresh = tx.document::<Spent>(value.as_str())?.is_none();
            if is_fresh {
                tx.put(&Spent { value, expires_at: time::after(tx.now, remember_for) })?;
            }
            Ok(is_fresh)
        })
        .await
    }

    /// Records that a reviewer looks at masked values.
    pub async fn reveal(self: &Arc<Self>, id: &ActionId, by: Human) -> Result<()> {
        let id = id.clone();
        self.write(move |_, tx| {
            let action = crate::gate::lifecycle::transitions::find(tx, &id)?;
            Ok(tx.record(EventKind::Revealed, Some(&id), &by.actor(), json!({ "digest": action.digest }))?)
        })
        .await
    }
}
