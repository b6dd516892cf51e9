//! Decides which channel hears of what, and hands the queued messages to whoever sends them.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::listeners::{Listener, PhonePages};
use super::pace::{Pace, Sound, Summary};
use super::troubles::{Failure, Trouble};
use crate::action::{Action, ActionId, Proof, Secret, Status};
use crate::config::{ChannelEntry, ChannelKind, Phone};
use crate::formats::time;
use crate::gate::error::Result;
use crate::gate::people::codes;
use crate::gate::people::links::Links;
use crate::gate::people::taps::Buttons;
use crate::gate::report::presentation::Whole;
use crate::gate::report::query::in_context;
use crate::gate::rules::snapshot::Rules;
use crate::gate::workspace::{Context, Workspace, insist};
use crate::net::addresses::is_reachable_from_phone;
use crate::store::{Delivery, Topic, Tx, expiring_document};

const RECEIPT_TTL: Duration = Duration::from_secs(30 * 24 * 3600);

/// News of an approval waits this long, so that one push can tell of a quick call's result too.
const RESULT_DELAY: Duration = Duration::from_millis(1500);

/// A push waits this long at a time for its phone's pages to open, so that it need not be sent again with a link.
const PAGES_DELAY: Duration = Duration::from_millis(500);

pub struct Outbox(pub(in crate::gate) Arc<Workspace>);

/// A message to send, about the action as it stands now.
pub struct Notification {
    pub delivery: Delivery,
    pub action: Action,
    /// What the service answered to the last message about this action.
    pub receipt: Option<Value>,
    /// It decides by itself only on a reviewer's own channel.
    pub link: Option<String>,
    /// The channel's reviewer, or for a shared channel anyone, still has this to decide.
    pub is_asking: bool,
    pub sound: Sound,
    code: Option<Secret>,
    buttons: Option<Buttons>,
}

pub enum Next {
    Send(Box<Notification>),
    SumUp(Summary),
    /// How long until the channel's next message is due, if it has one.
    Wait(Option<Duration>),
}

impl Notification {
    /// On a reviewer's own channel that has no buttons, their code.
    pub fn code(&self, _shown: Whole<'_>) -> Option<&Secret> {
        self.code.as_ref()
    }

    pub fn token_to_approve(&self, _shown: Whole<'_>) -> Option<&Secret> {
        Some(&self.buttons.as_ref()?.approve)
    }

    pub fn token_to_reject(&self) -> Option<&Secret> {
        Some(&self.buttons.as_ref()?.reject)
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

/// Whether a channel leads to someone who has this action to decide.
fn asks(rules: &Rules, channel: &ChannelEntry, action: &Action) -> bool {
    let can_decide = |name: &str| rules.reviewer(name).is_some_and(|reviewer| action.awaits(&reviewer));
    action.status == Status::AwaitingApproval && channel.reviewer.as_ref().is_none_or(|name| can_decide(name))
}

/// The same, if the action's rules do not leave that channel out.
pub fn is_to_ask(rules: &Rules, channel: &ChannelEntry, action: &Action) -> bool {
    action.requirement.tells(&channel.name) && asks(rules, channel, action)
}

/// The channels that ask someone who can decide this action.
pub fn asking_channels<'a>(rules: &'a Rules, action: &'a Action) -> impl Iterator<Item = &'a ChannelEntry> {
    rules.channels().filter(|channel| is_to_ask(rules, channel, action))
}

pub fn ask_reviewers(cx: &mut Context<'_, '_>, action: &Action) -> Result<()> {
    for channel in cx.rules.channels() {
        if is_to_ask(&cx.rules, channel, action) {
            if channel.after.is_some() {
                cx.tx.dequeue(&channel.name, &action.id, Topic::Requested)?;
            }
            cx.tx.enqueue(&channel.name, &action.id, Topic::Requested, channel.delay())?;
        } else {
            follow_push(cx.tx, &cx.rules, channel, action)?;
        }
    }
    Ok(())
}

/// Slack's message and a push with buttons follow the action. Other channels hear of its end if they asked to.
pub fn tell_followers(cx: &mut Context<'_, '_>, action: &Action) -> Result<()> {
    let resolution = action.resolution.as_ref();
    let by_grant = resolution.is_some_and(|resolution| resolution.by.proof == Proof::Grant);
    let was_asked = resolution.is_none_or(|resolution| resolution.at != action.created_at);
    for channel in cx.rules.channels() {
        if was_asked && channel.after.is_some() && !asks(&cx.rules, channel, action) {
            cx.tx.dequeue(&channel.name, &action.id, Topic::Requested)?;
        }
        if was_asked {
            follow_push(cx.tx, &cx.rules, channel, action)?;
        }
        let follows = (channel.kind == ChannelKind::Slack && !by_grant)
            || (channel.resolved && action.status.is_final());
        if follows && action.requirement.tells(&channel.name) {
            cx.tx.enqueue(&channel.name, &action.id, Topic::Changed, Duration::ZERO)?;
        }
    }
    Ok(())
}

/// Once a phone has nothing more to decide, its push gives way to the outcome, and makes room for the next.
fn follow_push(tx: &mut Tx<'_>, rules: &Rules, channel: &ChannelEntry, action: &Action) -> Result<()> {
    if asks(rules, channel, action) {
        return Ok(());
    }
    let is_by_human = match &action.resolution {
        Some(resolution) => !matches!(resolution.by.proof, Proof::Agent | Proof::Policy | Proof::System),
        None => !action.votes.is_empty(),
    };
    Pace::update(tx, channel, |pace, _| pace.end(&action.id, is_by_human))?;
    if channel.has_buttons() {
        // Earlier news that is still waiting would hold this up, and would say the same.
        tx.dequeue(&channel.name, &action.id, Topic::Changed)?;
        let is_about_to_end = matches!(action.status, Status::Approved | Status::Executing);
        tx.enqueue(
            &channel.name,
            &action.id,
            Topic::Changed,
            if is_about_to_end { RESULT_DELAY } else { Duration::ZERO },
        )?;
    }
    Ok(())
}

/// The actions that still have a push, although they have been decided: by a process that did not have the channel.
fn left_behind(tx: &mut Tx<'_>, pace: Option<&Pace>) -> Result<Vec<ActionId>> {
    let mut decided = Vec::new();
    for id in pace.into_iter().flat_map(Pace::pushed) {
        if tx.status_of(id)? != Some(Status::AwaitingApproval) {
            decided.push(id.clone());
        }
    }
    Ok(decided)
}

/// How long until a channel has something to send.
fn due_in(cx: &mut Context<'_, '_>, name: &str) -> Result<Option<Duration>> {
    // A channel that the files no longer have, or have for someone else, is sent nothing more.
    let Some(channel) = cx.rules.channel(name) else { return Ok(None) };
    let (now, tx) = (cx.tx.now, &mut *cx.tx);
    let pace = Pace::of(tx, channel)?;
    let due_at = if left_behind(tx, pace.as_ref())?.is_empty() {
        pace.and_then(|pace| pace.due_at())
    } else {
        Some(now)
    };
    let paced = due_at.map(|due| time::between(now, due));
    let Some(due_in) = tx.next_delivery_in(name)?.into_iter().chain(paced).min() else { return Ok(None) };
    if due_in.is_zero()
        && cx.rules.phone(name).is_some_and(|phone| phone.network.is_some())
        && pages_of(tx, name)? == PhonePages::NotKnownYet
    {
        return Ok(Some(PAGES_DELAY));
    }
    Ok(Some(due_in.max(Trouble::of(tx, name)?.map_or(Duration::ZERO, |trouble| trouble.pause_left(now)))))
}

fn pages_of(tx: &mut Tx<'_>, channel: &str) -> Result<PhonePages> {
    Ok(Listener::of(tx, channel)?.map(|listener| listener.pages).unwrap_or_default())
}

/// A phone gets no link that leads only to this machine.
fn link_for_phone(tx: &mut Tx<'_>, links: &Links, phone: &Phone, action: &Action) -> Result<Option<String>> {
    let base = match pages_of(tx, &phone.name)? {
        PhonePages::At(address) => Some(format!("http://{address}")),
        _ => links.base_url().filter(|base| is_reachable_from_phone(base)),
    };
    Ok(base.and_then(|base| links.phone_url(&base, action, phone)))
}

fn take_next(cx: &mut Context<'_, '_>, channel: &ChannelEntry, links: &Links) -> Result<Next> {
    let pace = Pace::of(cx.tx, channel)?;
    for id in left_behind(cx.tx, pace.as_ref())? {
        if let Some(action) = cx.tx.action(&id)? {
            follow_push(cx.tx, &cx.rules, channel, &action)?;
        }
        // Also for one whose record is gone.
        Pace::update(cx.tx, channel, |pace, _| pace.end(&id, false))?;
    }
    if let Some(id) = Pace::update(cx.tx, channel, Pace::release)?.flatten() {
        cx.tx.enqueue(&channel.name, &id, Topic::Requested, Duration::ZERO)?;
    }
    while let Some(delivery) = cx.tx.lease_delivery(&channel.name)? {
        let action = cx.tx.action(&delivery.action)?;
        let is_asking = action.as_ref().is_some_and(|action| asks(&cx.rules, channel, action));
        let sound = match delivery.topic {
            Topic::Changed => Some(Sound::Silent),
            Topic::Requested if is_asking => {
                Pace::update(cx.tx, channel, |pace, now| pace.admit(&delivery.action, now))?
                    .unwrap_or(Some(Sound::Ring))
            }
            // Nobody needs asking about what is already decided.
            Topic::Requested => {
                Pace::update(cx.tx, channel, |pace, _| pace.end(&delivery.action, false))?;
                None
            }
        };
        let (Some(action), Some(sound)) = (action, sound) else {
            cx.tx.settle_delivery(&delivery, None)?;
            continue;
        };
        let (keys, owner) =
            (cx.workspace.keys()?, channel.reviewer.as_ref().and_then(|name| cx.rules.reviewer(name)));
        let (code, buttons) = match &owner {
            Some(owner) if channel.has_buttons() => {
                (None, is_asking.then(|| Buttons::new(&keys, channel, owner, &action, delivery.seq)))
            }
            Some(owner) => (codes::code_for(&cx.rules, &action, owner), None),
            None => (None, None),
        };
        return Ok(Next::Send(Box::new(Notification {
            receipt: cx.tx.document::<Receipt>(&receipt_key(&delivery))?.map(|receipt| receipt.value),
            link: match cx.rules.phone(&channel.name) {
                Some(phone) => link_for_phone(cx.tx, links, phone, &action)?,
                None => links.channel_url(&action, owner.as_ref()),
            },
            action: in_context(cx, action)?,
            delivery,
            is_asking,
            sound,
            code,
            buttons,
        })));
    }
    let summary = Pace::update(cx.tx, channel, Pace::take_summary)?.flatten();
    Ok(summary.map_or(Next::Wait(Some(Duration::ZERO)), Next::SumUp))
}

impl Outbox {
    /// Whether a channel is asking a human about this action.
    pub fn is_asking(&self, action: &Action) -> bool {
        asking_channels(&self.0.rules(), action).next().is_some()
    }

    pub async fn next(&self, channel: &str) -> Result<Next> {
        let name = channel.to_owned();
        let wait = self.0.read(move |cx| due_in(cx, &name)).await?;
        if wait != Some(Duration::ZERO) {
            return Ok(Next::Wait(wait));
        }
        let (name, links) = (channel.to_owned(), Links(self.0.clone()));
        self.0
            .write(move |cx| {
                cx.read_stored_rules()?;
                match cx.rules.clone().channel(&name) {
                    Some(channel) => take_next(cx, channel, &links),
                    None => Ok(Next::Wait(None)),
                }
            })
            .await
    }

    /// Returns once no channel has a message to send now, so that a process which stops leaves no stale push behind.
    pub async fn drained(&self) {
        let has_due = |cx: &mut Context<'_, '_>| {
            let names = cx.tx.channels_with_deliveries()?;
            let waits: Result<Vec<_>> = names.iter().map(|(name, _)| due_in(cx, name)).collect();
            Ok(waits?.contains(&Some(Duration::ZERO)))
        };
        while self.0.read(has_due).await.unwrap_or(false) {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    /// Ends a delivery with the service's receipt, or queues it again if its failure says so.
    pub async fn settle(
        &self,
        delivery: &Delivery,
        attempt: std::result::Result<Option<Value>, Failure>,
    ) -> Result<()> {
        insist("noting a notification", |_| {
            let (delivery, attempt) = (delivery.clone(), attempt.clone());
            self.0.write(move |cx| {
                let now = cx.tx.now;
                let retry_in = attempt.as_ref().err().and_then(|failure| failure.retry_in);
                cx.tx.settle_delivery(&delivery, retry_in.map(|pause| time::after(now, pause)))?;
                match attempt {
                    Err(failure) => return Trouble::note(cx.tx, &delivery.channel, &failure),
                    // News that needed no message shows nothing of the service.
                    Ok(None) if delivery.topic == Topic::Changed => return Ok(()),
                    Ok(None) => {}
                    Ok(Some(value)) => cx.tx.put(&Receipt {
                        key: receipt_key(&delivery),
                        value,
                        expires_at: time::after(now, RECEIPT_TTL),
                    })?,
                }
                Trouble::clear(cx.tx, &delivery.channel)
            })
        })
        .await
    }

    pub async fn repeat_summary(&self, channel: &str, failure: Failure) -> Result<()> {
        let name = channel.to_owned();
        self.0
            .write(move |cx| {
                if let (Some(channel), Some(pause)) = (cx.rules.channel(&name), failure.retry_in) {
                    Pace::update(cx.tx, channel, |pace, now| {
                        pace.repeat_summary_at(time::after(now, pause))
                    })?;
                }
                Trouble::note(cx.tx, &name, &failure)
            })
            .await
    }
}
