//! Reads the audit trail back, and checks it and all that is stored against each other.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use serde_json::{Value, json};

use super::integrity;
use crate::action::{ActionId, Actor, ChainLink, Event, EventKind, Grant, Head};
use crate::gate::error::Result;
use crate::gate::people::devices::Device;
use crate::gate::people::identify::operator;
use crate::gate::rules::admin_gates::AdminGate;
use crate::gate::rules::phones::StoredPhone;
use crate::gate::workspace::{Context, Workspace};

const BATCH: u64 = 1000;

pub struct Audit(pub(in crate::gate) Arc<Workspace>);

pub enum Verified {
    Intact(Head),
    Broken(String),
}

/// A check of the chain, part of the way through.
#[derive(Default)]
struct Check {
    head: Head,
    /// A head from an earlier check, which must still be part of the chain.
    earlier: Option<Head>,
    /// The event that made each grant, device and admin's gate that no later event has ended.
    standing: HashMap<String, Event>,
}

impl Audit {
    /// The stored events after `seq`, a batch at a time.
    pub async fn chain_after(&self, seq: u64) -> Result<Vec<ChainLink>> {
        self.0.read(move |cx| Ok(cx.tx.chain_after(seq, BATCH)?)).await
    }

    pub async fn verify(&self, earlier: Option<Head>) -> Result<Verified> {
        let mut check = Check { earlier, ..Check::default() };
        loop {
            let verdict;
            (verdict, check) = self.0.read(move |cx| Ok((check.next_batch(cx)?, check))).await?;
            if let Some(verdict) = verdict {
                return Ok(verdict);
            }
        }
    }

    /// Makes a new stored key sign from now on. The old ones still verify.
    pub async fn rotate_key(&self) -> Result<()> {
        self.0.started.rotate_stored_key()?;
        self.0.reload_keys()?;
        let by = operator(&self.0);
        self.0.write(move |cx| Ok(cx.tx.record(EventKind::KeyRotated, None, &by, json!({}))?)).await
    }
}

impl Check {
    /// `None` while there is more to read.
    fn next_batch(&mut self, cx: &mut Context<'_, '_>) -> Result<Option<Verified>> {
        let (keys, links) = (cx.workspace.keys()?, cx.tx.chain_after(self.head.seq, BATCH)?);
        if links.is_empty() {
            return Ok(Some(
                self.fault_at_the_end(cx)?
                    .map_or_else(|| Verified::Intact(self.head.clone()), Verified::Broken),
            ));
        }
        let mut requested = Vec::new();
        for link in &links {
            match self.head.follow(link, &keys) {
                Ok(event) if event.kind == EventKind::Requested => requested.extend(event.action_id),
                Ok(event) => self.note(event),
                Err(fault) => return Ok(Some(Verified::Broken(fault))),
            }
            if self
                .earlier
                .as_ref()
                .is_some_and(|earlier| earlier.seq == self.head.seq && *earlier != self.head)
            {
                let seq = self.head.seq;
                return Ok(Some(Verified::Broken(format!(
                    "event {seq} is not the one that the given head names: the trail was rewritten"
                ))));
            }
        }
        for id in requested {
            if let Some(part) = disagreement(cx, &id)? {
                return Ok(Some(Verified::Broken(format!(
                    "the action {id} disagrees with its events in its {part}: one of them was changed or removed"
                ))));
            }
        }
        Ok(None)
    }

    fn note(&mut self, event: Event) {
        let (key, begins) = match event.kind {
            EventKind::Granted => ("grant", true),
            EventKind::GrantRevoked => ("grant", false),
            EventKind::DevicePaired => ("device", true),
            EventKind::DeviceRevoked => ("device", false),
            EventKind::PhoneAdded => ("phone", true),
            EventKind::PhoneRemoved => ("phone", false),
            EventKind::GateAdded => ("tool_id", true),
            EventKind::GateRemoved => ("tool_id", false),
            _ => return,
        };
        let id = event.detail.get(key).and_then(Value::as_str).unwrap_or_default().to_owned();
        if begins {
            self.standing.insert(id, event)
        } else {
            self.standing.remove(&id)
        };
    }

    fn fault_at_the_end(&self, cx: &mut Context<'_, '_>) -> Result<Option<String>> {
        let (seq, expected) = (
            self.head.seq,
            cx.tx.stored_head()?.seq.max(self.earlier.as_ref().map_or(0, |earlier| earlier.seq)),
        );
        if seq < expected {
            return Ok(Some(format!(
                "the tail was cut: the trail ends at event {seq}, and had reached event {expected}"
            )));
        }
        if let Some(id) = cx.tx.action_without_events()? {
            return Ok(Some(format!("the action {id} has no events: it was not made by the gate")));
        }
        Ok(self
            .stray_record(cx)?
            .map(|what| format!("{what} disagrees with its events: it was changed, added or removed")))
    }

    /// A grant, a signed-in browser, a phone or an admin's gate that is not as its event made it.
    fn stray_record(&self, cx: &mut Context<'_, '_>) -> Result<Option<String>> {
        let made_by = |id: &str, by: Actor| {
            self.standing.get(id).filter(|event| (&event.actor, event.proof) == (&by.name, by.proof))
        };
        for (id, grant) in cx.tx.documents_by_id::<Grant>()? {
            let agrees = grant.is_some_and(|grant| {
                made_by(&id, grant.by.actor()).is_some_and(|event| {
                    event.at == grant.created_at
                        && event.detail.get("scope") == Some(&json!(grant.describe_for_the_trail()))
                        && *event.detail.get("similar").unwrap_or(&Value::Null)
                            == json!(grant.digest_of_similar())
                        && event.detail.get("reach").is_none_or(|reach| *reach == json!(grant.reach))
                })
            });
            if !agrees {
                return Ok(Some(format!("the grant {id}")));
            }
        }
        for (id, device) in cx.tx.documents_by_id::<Device>()? {
            if device.is_none_or(|device| made_by(&id, device.owner.actor()).is_none()) {
                return Ok(Some(format!("the browser {id}")));
            }
        }
        for (id, phone) in cx.tx.documents_by_id::<StoredPhone>()? {
            if phone.is_none_or(|phone| !self.standing.contains_key(&phone.name)) {
                return Ok(Some(format!("the phone of {id}")));
            }
        }
        let gates = cx.tx.documents::<AdminGate>()?;
        let stored = gates.iter().map(|gate| (gate.tool_id.as_str(), &gate.by));
        let added = self.standing.iter().filter(|(_, event)| event.kind == EventKind::GateAdded);
        let added = added.map(|(tool_id, event)| (tool_id.as_str(), &event.actor));
        let (stored, added): (HashSet<_>, HashSet<_>) = (stored.collect(), added.collect());
        Ok(stored
            .symmetric_difference(&added)
            .next()
            .map(|(tool_id, _)| format!("the admin's gate on {tool_id}")))
    }
}

fn disagreement(cx: &mut Context<'_, '_>, id: &ActionId) -> Result<Option<&'static str>> {
    let (Some(action), events) = (cx.tx.action(id)?, cx.tx.events_of(id)?) else { return Ok(Some("record")) };
    let outcome_agrees =
        cx.tx.outcome(id).is_ok_and(|outcome| integrity::outcome_agrees(&action, &events, outcome.as_ref()));
    Ok(integrity::disagreement(&action, &events, cx.workspace_id())
        .or((!outcome_agrees).then_some("outcome")))
}
