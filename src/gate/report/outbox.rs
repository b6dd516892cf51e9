//! Decides which channel hears of what, and hands the queued messages to whoever sends them.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::presentation::Whole;
use super::query::in_context;
use crate::action::{Action, Proof, Secret, Status, time};
use crate::config::ChannelKind;
use crate::gate::error::Result;
use crate::gate::people::codes;
use crate::gate::people::links::Links;
use crate::gate::rules::snapshot::Rules;
use crate::gate::workspace::{Context, Workspace, insist};
use crate::store::{Delivery, Topic, expiring_document};

const RECEIPT_TTL: Duration = Duration::from_secs(30 * 24 * 3600);

pub struct Outbox(pub(in crate::gate) Arc<Workspace>);

/// A message to send, about the action as it stands now.
pub struct Notification {
    pub delivery: Delivery,
    pub action: Action,
    /// What the service answered to the last message about this action.
    pub receipt: Option<Value>,
    /// It decides by itself only on a reviewer's own channel.
    pub link: Option<String>,
    code: Option<Secret>,
}

pub enum Next {
    Send(Box<Notification>),
    /// How long until the channel's next message is due, if it has one.
    Wait(Option<Duration>),
}

impl Notification {
    /// On a reviewer's own channel, their code.
    pub fn code(&self, _shown: Whole<'_>) -> Option<&Secret> {
        self.code.as_ref()
    }
}

#[derive(Serialize, Deserialize)]
struct Receipt {
    key: String,
    value: Value,
    expires_at: Timestamp,
}

expiring_document!(Receipt: "receipt" by key);

fn receipt_key(delivery: &Delivery) -> String {
    format!("{}/{}", delivery.action, delivery.channel)
}

/// The channels that ask someone who can decide this action.
pub fn asking_channels<'a>(rules: &'a Rules, action: &'a Action) -> impl Iterator<Item = &'a str> {
    let can_decide = |name: &str| rules.reviewer(name).is_some_and(|reviewer| action.awaits(&reviewer));
    let channels = rules.channels().filter(|channel| action.requirement.tells(&channel.name));
    channels
        .filter(move |channel| channel.reviewer.as_ref().is_none_or(|name| can_decide(name)))
        .map(|channel| channel.name.as_str())
}

pub fn ask_reviewers(cx: &mut Context<'_, '_>, action: &Action) -> Result<()> {
    for channel in asking_channels(&cx.rules, action) {
        cx.tx.enqueue(channel, &action.id, Topic::Requested)?;
    }
    Ok(())
}

/// Slack's message follows the action. Other channels hear of its end if they asked to.
pub fn tell_followers(cx: &mut Context<'_, '_>, action: &Action) -> Result<()> {
    let by_grant = action.resolution.as_ref().is_some_and(|resolution| resolution.by.proof == Proof::Grant);
    for channel in cx.rules.channels().filter(|channel| action.requirement.tells(&channel.name)) {
        if (channel.kind == ChannelKind::Slack && !by_grant) || (channel.resolved && action.status.is_final())
        {
            cx.tx.enqueue(&channel.name, &action.id, Topic::Changed)?;
        }
    }
    Ok(())
}

impl Outbox {
    /// Whether a channel is asking a human about this action.
    pub fn is_asking(&self, action: &Action) -> bool {
        asking_channels(&self.0.rules(), action).next().is_some()
    }

    pub async fn next(&self, channel: &str) -> Result<Next> {
        let name = channel.to_owned();
        let wait = self.0.read(move |cx| Ok(cx.tx.next_delivery_in(&name)?)).await?;
        if wait != Some(Duration::ZERO) {
            return Ok(Next::Wait(wait));
        }
        let (name, links) = (channel.to_owned(), Links(self.0.clone()));
        self.0
            .write(move |cx| {
                let rules = cx.rules.clone();
                // A channel that the files no longer have, or have for someone else, is sent nothing more.
                let Some(channel) = rules.channels().find(|channel| channel.name == name) else {
                    return Ok(Next::Wait(None));
                };
                let owner = channel.reviewer.as_ref().and_then(|name| rules.reviewer(name));
                while let Some(delivery) = cx.tx.lease_delivery(&name)? {
                    // Nobody needs asking about what is already decided.
                    let is_wanted = |action: &Action| {
                        delivery.topic != Topic::Requested || action.status == Status::AwaitingApproval
                    };
                    let Some(action) = cx.tx.action(&delivery.action)?.filter(is_wanted) else {
                        cx.tx.settle_delivery(&delivery, None)?;
                        continue;
                    };
                    return Ok(Next::Send(Box::new(Notification {
                        receipt: cx
                            .tx
                            .document::<Receipt>(&receipt_key(&delivery))?
                            .map(|receipt| receipt.value),
                        link: links.channel_url(&action, owner.as_ref()),
                        code: owner.and_then(|owner| codes::code_for(&rules, &action, &owner)),
                        action: in_context(cx, action)?,
                        delivery,
                    })));
                }
                Ok(Next::Wait(Some(Duration::ZERO)))
            })
            .await
    }

    /// Ends a delivery, or with `retry_in` queues it again.
    pub async fn settle(
        &self,
        delivery: &Delivery,
        receipt: Option<Value>,
        retry_in: Option<Duration>,
    ) -> Result<()> {
        insist("noting a notification", |_| {
            let (delivery, receipt) = (delivery.clone(), receipt.clone());
            self.0.write(move |cx| {
                let now = cx.tx.now;
                if let Some(value) = receipt {
                    cx.tx.put(&Receipt {
                        key: receipt_key(&delivery),
                        value,
                        expires_at: time::after(now, RECEIPT_TTL),
                    })?;
                }
                Ok(cx.tx.settle_delivery(&delivery, retry_in.map(|pause| time::after(now, pause)))?)
            })
        })
        .await
    }
}
