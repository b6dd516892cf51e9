//! Finds the human behind a channel's callback. Each must be signed, recent and new.

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::HeaderMap;

use super::once::Once;
use super::proof::Human;
use crate::action::{Proof, Secret, hmac};
use crate::config::{Slack, Webhook};
use crate::formats::text;
use crate::gate::error::{GateError, Result};
use crate::gate::workspace::Workspace;

/// How far a callback's timestamp may be from now, as Slack and the Standard Webhooks libraries have it.
const WINDOW: Duration = Duration::from_secs(5 * 60);

pub struct Callbacks(pub(in crate::gate) Arc<Workspace>);

/// Why a callback is not believed.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Unverified {
    #[error("The callback is not signed.")]
    Unsigned,
    #[error("The callback's signature does not match.")]
    Forged,
    #[error("The callback's timestamp is more than 5 minutes from now.")]
    Late,
}

/// A callback whose signature was checked.
pub struct Signed {
    workspace: Arc<Workspace>,
    channel: String,
    proof: Proof,
    /// The decision must carry this, so that a replay is refused.
    pub once: Once,
}

/// As Standard Webhooks prescribes, in both directions.
pub fn webhook_signature(key: &[u8], id: &str, timestamp: &str, body: &[u8]) -> String {
    format!("v1,{}", STANDARD.encode(hmac(key, &[id.as_bytes(), b".", timestamp.as_bytes(), b".", body])))
}

type Checked = std::result::Result<Signed, Unverified>;

fn header<'a>(headers: &'a HeaderMap, name: &str) -> std::result::Result<&'a str, Unverified> {
    headers.get(name).and_then(|value| value.to_str().ok()).ok_or(Unverified::Unsigned)
}

impl Callbacks {
    pub fn check_webhook(
        &self,
        channel: &str,
        service: &Webhook,
        headers: &HeaderMap,
        body: &[u8],
    ) -> Checked {
        let (id, timestamp) = (header(headers, "webhook-id")?, header(headers, "webhook-timestamp")?);
        let expected = Secret::new(webhook_signature(&service.key, id, timestamp, body));
        if !header(headers, "webhook-signature")?.split(' ').any(|offered| expected.matches(offered)) {
            return Err(Unverified::Forged);
        }
        self.if_timely(timestamp, channel, Proof::Webhook, &format!("webhook {channel} {id}"))
    }

    pub fn check_slack(&self, channel: &str, service: &Slack, headers: &HeaderMap, body: &[u8]) -> Checked {
        let (timestamp, offered) =
            (header(headers, "x-slack-request-timestamp")?, header(headers, "x-slack-signature")?);
        let expected =
            hmac(service.signing_secret.expose().as_bytes(), &[b"v0:", timestamp.as_bytes(), b":", body]);
        if !Secret::new(format!("v0={}", hex::encode(expected))).matches(offered) {
            return Err(Unverified::Forged);
        }
        self.if_timely(timestamp, channel, Proof::Slack, &format!("slack {offered}"))
    }

    fn if_timely(&self, timestamp: &str, channel: &str, proof: Proof, mark: &str) -> Checked {
        let now = self.0.store.now().as_second();
        if !timestamp.parse::<i64>().is_ok_and(|sent| sent.abs_diff(now) <= WINDOW.as_secs()) {
            return Err(Unverified::Late);
        }
        // The secret of a channel that was removed is no longer good.
        if self.0.rules().channel(channel).is_none() {
            return Err(Unverified::Forged);
        }
        // Its timestamp may lie a whole window ahead, and is then good for one more.
        Ok(Signed {
            workspace: self.0.clone(),
            channel: channel.to_owned(),
            proof,
            once: Once::new(mark, WINDOW * 3),
        })
    }
}

impl Signed {
    /// The reviewer whom the callback names: by their Slack id, or for a webhook by name. A webhook
    /// that decides for only one person need not name them.
    pub fn human(&self, named: Option<&str>) -> Result<Human> {
        let (rules, channel) = (self.workspace.rules(), &self.channel);
        if self.proof == Proof::Slack {
            let user = named.unwrap_or_default();
            let unknown = || {
                GateError::Ineligible(format!(
                    "your Slack id, {}, is not the `slack_user` of any reviewer",
                    text::cut(user, 60)
                ))
            };
            return Ok(Human::new(rules.slack_reviewer(user).ok_or_else(unknown)?, self.proof));
        }
        // Taken from the list at the start, so that a callback for someone who was removed since is not
        // taken for the one who is left.
        let entries = rules.channels().filter(|entry| entry.name == *channel);
        let at_start: Vec<_> =
            entries.flat_map(|entry| entry.reviewer.iter().chain(&entry.decides_for)).collect();
        let name = match (named, at_start.as_slice()) {
            (None, [only]) => Some(only.as_str()),
            _ => named,
        };
        match name.and_then(|name| rules.reviewer(name)) {
            Some(reviewer) if rules.decides_for(channel, &reviewer) => Ok(Human::new(reviewer, self.proof)),
            _ => Err(GateError::Ineligible(format!(
                "`data.reviewer` must be the `reviewer` of the channel `{channel}`, or in its `decides_for`"
            ))),
        }
    }
}
