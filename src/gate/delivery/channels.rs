//! How the channels stand, for those who run them and for the commands that tell of them.

use std::sync::Arc;

use super::listeners::{Listener, PhonePages, Turn};
use super::pace::Pace;
use super::troubles::Trouble;
use crate::config::ChannelEntry;
use crate::formats::text;
use crate::gate::error::Result;
use crate::gate::workspace::{Context, Workspace};

pub struct Channels(pub(in crate::gate) Arc<Workspace>);

impl Channels {
    /// Whether any channel is told how an action ends, beside Slack.
    pub fn tells_of_outcomes(&self) -> bool {
        self.0.rules().channels().any(|channel| channel.resolved || channel.has_buttons())
    }

    /// For listening on a channel's topic of replies.
    pub fn turn(&self, channel: &str, topic: &str) -> Turn {
        Turn::new(self.0.clone(), channel, topic)
    }

    /// How many attempts to send on a channel have failed in a row.
    pub async fn failures(&self, channel: &str) -> u32 {
        let name = channel.to_owned();
        let trouble = self.0.read(move |cx| Trouble::of(cx.tx, &name)).await;
        trouble.ok().flatten().map_or(0, |trouble| trouble.failures)
    }

    /// Whatever keeps a message from a reviewer, or their tap from the gate, as a sentence each.
    pub async fn hindrances(&self) -> Result<Vec<String>> {
        self.0
            .read(|cx| {
                cx.read_stored_rules()?;
                let (rules, mut all) = (cx.rules.clone(), Vec::new());
                for channel in rules.channels() {
                    let subject = match rules.phone(&channel.name) {
                        Some(phone) => format!("{}'s phone", phone.reviewer),
                        None => format!("the channel `{}`", channel.name),
                    };
                    all.extend(hindrances(cx, channel)?.into_iter().map(|rest| format!("{subject} {rest}")));
                }
                Ok(all)
            })
            .await
    }
}

/// Each completes "the channel `x` …".
fn hindrances(cx: &mut Context<'_, '_>, channel: &ChannelEntry) -> Result<Vec<String>> {
    let (name, tx) = (&channel.name, &mut *cx.tx);
    let mut found = Vec::from_iter(Trouble::of(tx, name)?.map(|trouble| trouble.describe(tx.now)));
    let Some(pace) = Pace::of(tx, channel)? else { return Ok(found) };
    if pace.held_back() > 0 {
        let calls = text::count(pace.held_back(), "call");
        found.push(format!(
            "has no push yet for {calls} of a burst. Each goes out as an earlier one is answered"
        ));
    }
    match Listener::of(tx, name)? {
        Some(Listener { trouble: Some(cause), .. }) => {
            found.push(format!(
                "cannot be heard: {cause}. A tap counts once the service can be reached again"
            ));
        }
        Some(Listener { pages: PhonePages::Nowhere, .. }) => {
            found.push(
                "gets no links, since this machine cannot listen on its network now. The buttons still work"
                    .into(),
            );
        }
        None if channel.has_buttons() && !pace.pushed().is_empty() => {
            found.push("is not listened to, since no proxy is running. A tap counts once one is".into());
        }
        _ => {}
    }
    Ok(found)
}
