//! Decides which channel hears of what, and hands the queued messages to whoever sends them.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::action::{Action, Proof, Status, time};
use crate::config::ChannelKind;
use crate::gate::{Gate, Result};
use crate::store::{Delivery, Document, Topic, Tx};

const RECEIPT_TTL: Duration = Duration::from_secs(30 * 24 * 3600);

/// A message to send, about the action as it stands now.
pub struct Letter {
    pub delivery: Delivery,
    pub action: Action,
    /// What the service answered to the last message about this action.
    pub receipt: Option<Value>,
}

#[derive(Serialize, Deserialize)]
struct Receipt {
    key: String,
    value: Value,
    expires_at: Timestamp,
}

impl Document for Receipt {
    const KIND: &'static str = "receipt";

    fn id(&self) -> String {
        self.key.clone()
    }

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.expires_at)
    }
}

fn receipt_key(delivery: &Delivery) -> String {
    format!("{}/{}", delivery.action, delivery.channel)
}

impl Gate {
    /// The channels that ask someone who can decide this action.
    fn asking_channels<'a>(&'a self, action: &'a Action) -> impl Iterator<Item = &'a str> {
        let can_decide =
            |name: &str| self.config.reviewer(name).is_some_and(|reviewer| action.awaits(reviewer));
        let channels =
            self.config.runtime.notify.iter().filter(|channel| action.requirement.tells(&channel.name));
        channels
            .filter(move |channel| channel.reviewer.as_ref().is_none_or(|name| can_decide(name)))
            .map(|channel| channel.name.as_str())
    }

    /// Whether a channel is asking a human about this action.
    pub fn is_announced(&self, action: &Action) -> bool {
        self.asking_channels(action).next().is_some()
    }

    pub(in crate::gate) fn ask_reviewers(&self, tx: &mut Tx<'_>, action: &Action) -> Result<()> {
        Ok(self
            .asking_channels(action)
            .try_for_each(|channel| tx.enqueue(channel, &action.id, Topic::Requested))?)
    }

    /// Slack's message follows the action. Other channels hear of its end if they asked to.
    pub(in crate::gate) fn tell_followers(&self, tx: &mut Tx<'_>, action: &Action) -> Result<()> {
        let by_grant =
            action.resolution.as_ref().is_some_and(|resolution| resolution.by.proof == Proof::Grant);
        for channel in
            self.config.runtime.notify.iter().filter(|channel| action.requirement.tells(&channel.name))
        {
            if (channel.kind == ChannelKind::Slack && !by_grant)
                || (channel.resolved && action.status.is_final())
            {
                tx.enqueue(&channel.name, &action.id, Topic::Changed)?;
            }
        }
        Ok(())
    }

    /// The channel's next message, or how long until it has one.
    pub async fn next_letter(
        self: &Arc<Self>,
        channel: &str,
    ) -> Result<std::result::Result<Letter, Option<Duration>>> {
        let name = channel.to_owned();
        let wait = self.read(move |_, tx| Ok(tx.next_delivery_in(&name)?)).await?;
        if wait != Some(Duration::ZERO) {
            return Ok(Err(wait));
        }
        let name = channel.to_owned();
        self.write(move |_, tx| {
            while let Some(delivery) = tx.lease_delivery(&name)? {
                let action = crate::gate::lifecycle::transitions::find(tx, &delivery.action)?;
                // Nobody needs asking about what is already decided.
                if delivery.topic == Topic::Requested && action.status != Status::AwaitingApproval {
                    tx.settle_delivery(&delivery, None)?;
                    continue;
                }
                let receipt = tx.document::<Receipt>(&receipt_key(&delivery))?.map(|receipt| receipt.value);
                return Ok(Ok(Letter { delivery, action, receipt }));
            }
            Ok(Err(Some(Duration::ZERO)))
        })
        .await
    }

    /// Ends a delivery, or with `retry_in` queues it again.
    pub async fn settle_letter(
        self: &Arc<Self>,
        delivery: &Delivery,
        receipt: Option<Value>,
        retry_in: Option<Duration>,
    ) -> Result<()> {
        crate::gate::lifecycle::claim::insist("noting a notification", |_| {
            let (delivery, receipt) = (delivery.clone(), receipt.clone());
            self.write(move |_, tx| {
                if let Some(value) = receipt {
                    tx.put(&Receipt {
                        key: receipt_key(&delivery),
                        value,
                        expires_at: time::after(tx.now, RECEIPT_TTL),
                    })?;
                }
                Ok(tx.settle_delivery(&delivery, retry_in.map(|pause| time::after(tx.now, pause)))?)
            })
        })
        .await
    }
}
