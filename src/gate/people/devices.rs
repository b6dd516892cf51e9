//! Signed-in browsers, and the one-time codes that pair them.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::identify::{Enrolment, listed};
use super::proof::Human;
use crate::action::{Actor, Digest, EventKind, Identity, Proof, Reviewer, Secret, random_text};
use crate::formats::{text, time};
use crate::gate::error::{GateError, Result};
use crate::gate::rules::roles::reviewer_now;
use crate::gate::workspace::Workspace;
use crate::store::{Tx, expiring_document};

const PAIRING_TTL: Duration = Duration::from_secs(10 * 60);

pub struct Devices(pub(in crate::gate) Arc<Workspace>);

/// What signs a browser in.
pub struct Cookie {
    pub value: Secret,
    pub ttl: Duration,
}

/// A browser that is signed in.
#[derive(Clone)]
pub struct SignedIn {
    pub device_id: String,
    pub human: Human,
}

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
    pub owner: Identity,
    /// What its browser called itself.
    pub label: String,
    pub paired_at: Timestamp,
    pub expires_at: Timestamp,
    secret: Digest,
}

expiring_document!(Pairing: "pairing" by code, Device: "device" by id);

fn dead_code() -> GateError {
    let message = "This pairing link is not valid: it was used already, has expired, or was cut short. \
                   Run `countersign pair` again.";
    GateError::NotFound(message.into())
}

fn enrol(
    tx: &mut Tx<'_>,
    owner: Identity,
    label: &str,
    ttl: Duration,
    issued_by: Option<String>,
) -> Result<Cookie> {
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
    Ok(Cookie { value: Secret::new(format!("{id}.{secret}")), ttl })
}

pub fn sign_out_all(tx: &mut Tx<'_>, reason: &str) -> Result<()> {
    for device in tx.documents::<Device>()? {
        tx.take::<Device>(&device.id)?;
        tx.record(
            EventKind::DeviceRevoked,
            None,
            &Actor::system(),
            json!({ "device": device.id, "owner": device.owner.reviewer.name, "reason": reason }),
        )?;
    }
    Ok(())
}

impl Devices {
    /// For the user at a terminal: a code that signs one browser in, and as whom. It needs no signing key.
    pub async fn start_pairing(&self, owner: Option<&str>) -> Result<(Secret, String)> {
        let Enrolment { reviewer: name, issued_by } = Enrolment::at_terminal(&self.0, owner)?;
        let code = random_text(32);
        let (digest, reviewer) = (Digest::of_text(&code), name.clone());
        let store = move |tx: &mut Tx<'_>| {
            tx.put(&Pairing {
                code: digest,
                reviewer,
                issued_by,
                expires_at: time::after(tx.now, PAIRING_TTL),
            })
        };
        self.0.store.write(None, store).await?;
        Ok((Secret::new(code), name))
    }

    /// The reviewer whom a code would sign in. Looking does not use it up.
    pub async fn pairing_for(&self, code: &str) -> Result<String> {
        let digest = Digest::of_text(code);
        self.0
            .read(move |cx| Ok(cx.tx.document::<Pairing>(digest.as_str())?.ok_or_else(dead_code)?.reviewer))
            .await
    }

    pub async fn finish_pairing(&self, code: &str, label: String) -> Result<Cookie> {
        let (digest, ttl) = (Digest::of_text(code), self.0.started.runtime.approvals.device_ttl.0);
        self.0
            .write(move |cx| {
                let pairing = cx.tx.take::<Pairing>(digest.as_str())?.ok_or_else(dead_code)?;
                let owner = listed(&cx.rules, &pairing.reviewer, Proof::PairedDevice)?;
                enrol(cx.tx, owner.identity().clone(), &label, ttl, Some(pairing.issued_by))
            })
            .await
    }

    /// Signs a browser in as someone whom the identity provider vouched for.
    pub async fn sign_in(&self, owner: Human, label: String, ttl: Duration) -> Result<Cookie> {
        if owner.identity().proof != Proof::SingleSignOn {
            return Err(GateError::Ineligible("only single sign-on or pairing signs a browser in".into()));
        }
        self.0.write(move |cx| enrol(cx.tx, owner.identity().clone(), &label, ttl, None)).await
    }

    /// Whose browser has this cookie, if they may still review.
    pub async fn by_cookie(&self, cookie: &str) -> Result<Option<SignedIn>> {
        let Some((id, secret)) = cookie.split_once('.') else { return Ok(None) };
        let (id, secret) = (id.to_owned(), Digest::of_text(secret));
        self.0
            .read(move |cx| {
                let Some(device) = cx.tx.document::<Device>(&id)?.filter(|device| device.secret == secret)
                else {
                    return Ok(None);
                };
                let owner = reviewer_now(cx.tx, &cx.rules, &device.owner)?;
                Ok(owner
                    .map(|owner| SignedIn { device_id: id, human: Human::new(owner, device.owner.proof) }))
            })
            .await
    }

    /// Oldest first.
    pub async fn list(&self) -> Result<Vec<Device>> {
        let mut devices: Vec<Device> = self.0.read(|cx| Ok(cx.tx.documents()?)).await?;
        devices.sort_by_key(|device| device.paired_at);
        Ok(devices)
    }

    pub async fn revoke(&self, id: String, by: Human) -> Result<Device> {
        self.0
            .write(move |cx| {
                let absent =
                    || GateError::NotFound(format!("There is no device with the id {}.", text::cut(&id, 60)));
                let (by, device) = (by.now(cx)?, cx.tx.take::<Device>(&id)?.ok_or_else(absent)?);
                if !device.is_managed_by(&by.reviewer) {
                    return Err(GateError::Ineligible(
                        "only its owner or an admin may revoke a device".into(),
                    ));
                }
                cx.tx.record(
                    EventKind::DeviceRevoked,
                    None,
                    &by.actor(),
                    json!({ "device": id, "owner": device.owner.reviewer.name }),
                )?;
                Ok(device)
            })
            .await
    }
}

impl Device {
    /// A reviewer sees and revokes their own devices, and an admin anyone's.
    pub fn is_managed_by(&self, reviewer: &Reviewer) -> bool {
        reviewer.is_admin() || reviewer.is(&self.owner.reviewer.name)
    }
}
