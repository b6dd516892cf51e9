//! The tokens that a push's buttons post. Each is good for one channel, reviewer, version of an action and verdict.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;

use super::identify::listed;
use super::once::Once;
use super::proof::Human;
use crate::action::{Action, ActionId, Keyring, Proof, Reviewer, Secret};
use crate::config::ChannelEntry;
use crate::gate::workspace::Workspace;

const PURPOSE: &str = "tap";
const APPROVE: &str = "a";
const REJECT: &str = "r";

/// A push has little room, so a token has only this much of the digest. The count of voidings tells versions apart too.
const DIGEST_DIGITS: usize = 20;
const LONGEST_TOKEN: usize = 160;

/// Far longer than a server keeps a message.
const SPENT_FOR: Duration = Duration::from_secs(30 * 24 * 3600);

pub struct Taps(pub(in crate::gate) Arc<Workspace>);

pub(in crate::gate) struct Buttons {
    pub approve: Secret,
    pub reject: Secret,
}

/// A token whose signature was checked.
#[derive(Clone)]
pub struct Tap {
    pub action: ActionId,
    pub(in crate::gate) channel: String,
    pub(in crate::gate) by: Human,
    pub(in crate::gate) approves: bool,
    pub(in crate::gate) once: Once,
    digest_start: String,
    voidings: u32,
}

/// With the topic in it, a move to a new topic ends the buttons on the old one.
fn signed_text(channel: &ChannelEntry, reviewer: &Reviewer, content: &str) -> String {
    let topic = channel.url.as_ref().and_then(|url| Some(url.url().ok()?.path().to_owned()));
    json!([channel.name, topic, reviewer.name.to_lowercase(), content]).to_string()
}

impl Buttons {
    /// `push` tells two pushes about one version apart, so that using one does not use up the other.
    pub fn new(
        keys: &Keyring,
        channel: &ChannelEntry,
        reviewer: &Reviewer,
        action: &Action,
        push: u64,
    ) -> Self {
        let token = |verdict| {
            let (id, digest, voidings) = (&action.id, action.digest.as_str(), action.voidings);
            let content = format!("{verdict}.{id}.{digest:.DIGEST_DIGITS$}.{voidings}.{push}");
            let signature = keys.sign(PURPOSE, &signed_text(channel, reviewer, &content));
            Secret::new(format!("{content}.{signature}"))
        };
        Self { approve: token(APPROVE), reject: token(REJECT) }
    }
}

impl Taps {
    /// `None` for any text that is no token of this channel. Anyone may post one, so this asks no store.
    pub fn open(&self, channel: &str, token: &str) -> Option<Tap> {
        if token.len() > LONGEST_TOKEN {
            return None;
        }
        let (content, signature) = token.rsplit_once('.')?;
        let [verdict, id, digest_start, voidings, _push] =
            content.split('.').collect::<Vec<_>>().try_into().ok()?;
        let rules = self.0.rules();
        let entry = rules.channel(channel)?;
        let by = listed(&rules, entry.reviewer.as_ref()?, Proof::Push).ok()?;
        if !self.0.keys().ok()?.verify(PURPOSE, &signed_text(entry, by.reviewer(), content), signature) {
            return None;
        }
        Some(Tap {
            action: id.into(),
            channel: channel.to_owned(),
            by,
            approves: verdict == APPROVE,
            once: Once::new(&format!("tap {channel} {content}"), SPENT_FOR),
            digest_start: digest_start.to_owned(),
            voidings: voidings.parse().ok()?,
        })
    }
}

impl Tap {
    /// Whether its push showed the action as it is now.
    pub(in crate::gate) fn is_about(&self, action: &Action) -> bool {
        action.digest.as_str().starts_with(&self.digest_start) && action.voidings == self.voidings
    }
}
