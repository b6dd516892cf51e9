//! The audit trail's entries, and the keyed hash chain that links them.

use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{ActionId, Keyring, Object, Proof};
use crate::formats::{json, text};

const PURPOSE: &str = "audit";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum EventKind {
    Requested,
    Denied,
    Edited,
    Previewed,
    Explained,
    Voted,
    Approved,
    Rejected,
    Cancelled,
    LeftToClient,
    Expired,
    Escalated,
    Reopened,
    Tightened,
    WrongCode,
    Revealed,
    Released,
    Executed,
    Failed,
    OutcomeUnknown,
    LateResult,
    Purged,
    Granted,
    GrantRevoked,
    GateAdded,
    GateRemoved,
    DevicePaired,
    DeviceRevoked,
    PhoneAdded,
    PhoneRemoved,
    ToolChanged,
    PinAccepted,
    PolicyChanged,
    RolesChanged,
    KeyRotated,
}

impl fmt::Display for EventKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&json::plain(&serde_json::json!(self)))
    }
}

/// One thing that happened. It names arguments by digest and never holds them, so that they can be
/// purged while the chain stays whole.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Event {
    pub seq: u64,
    #[schemars(with = "String")]
    pub at: Timestamp,
    pub kind: EventKind,
    pub action_id: Option<ActionId>,
    pub actor: String,
    pub proof: Proof,
    pub detail: Object,
}

impl Event {
    /// For a timeline: "Approved by alice in a paired browser: looks right".
    pub fn describe(&self) -> String {
        let what = match self.kind {
            EventKind::Voted => "Approval given".into(),
            EventKind::Released => "Released to run".into(),
            EventKind::Granted => "Later calls allowed".into(),
            EventKind::Tightened => "Stricter rules applied".into(),
            EventKind::Previewed => "Preview made".into(),
            EventKind::Explained => "Reason given".into(),
            EventKind::Revealed => "Masked values revealed".into(),
            kind => text::capitalized(&kind.to_string().replace('_', " ")),
        };
        let by = match self.proof {
            Proof::System => String::new(),
            Proof::Policy => " by policy".into(),
            Proof::Agent => format!(" by {}", self.actor.replacen("agent:", "the agent ", 1)),
            Proof::ClientDialog => format!(" for {} to decide", self.actor),
            proof => format!(" by {} {}", self.actor, proof.describe()),
        };
        let note = ["reason", "scope"].iter().find_map(|key| self.detail.get(*key)?.as_str());
        format!("{what}{by}{}", note.map(|note| format!(": {note}")).unwrap_or_default())
    }
}

/// An event as it is stored: the exact text that was signed.
#[derive(Clone, Debug, PartialEq)]
pub struct ChainLink {
    pub seq: u64,
    pub action_id: Option<String>,
    pub body: String,
    pub mac: String,
}

/// The end of the chain at some moment. Kept elsewhere, it shows whether the tail was cut.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Head {
    pub seq: u64,
    pub mac: String,
}

impl Head {
    /// Appends an event, whose `seq` must follow this head's.
    pub fn extend(&mut self, event: &Event, keys: &Keyring) -> ChainLink {
        let body = serde_json::json!(event).to_string();
        *self = Self { seq: event.seq, mac: keys.sign(PURPOSE, &format!("{}\n{body}", self.mac)) };
        let action_id = event.action_id.as_ref().map(ActionId::to_string);
        ChainLink { seq: self.seq, action_id, body, mac: self.mac.clone() }
    }

    /// Moves on to `link` if it is the true next one, or says what is wrong with it.
    pub fn follow(&mut self, link: &ChainLink, keys: &Keyring) -> Result<Event, String> {
        let expected = self.seq + 1;
        if link.seq != expected {
            return Err(format!("event {expected} was removed: the next one is {}", link.seq));
        }
        let event = link.event().map_err(|_| format!("event {expected} was changed: it is unreadable"))?;
        if event.seq != expected {
            return Err(format!(
                "events were reordered or removed: event {} stands in place {expected}",
                event.seq
            ));
        }
        let filed_truly = event.action_id.as_ref().map(ActionId::as_str) == link.action_id.as_deref();
        if !filed_truly || !keys.verify(PURPOSE, &format!("{}\n{}", self.mac, link.body), &link.mac) {
            return Err(format!(
                "event {expected} was changed, or was signed with a key that is not configured"
            ));
        }
        *self = Self { seq: expected, mac: link.mac.clone() };
        Ok(event)
    }
}

impl ChainLink {
    pub fn event(&self) -> serde_json::Result<Event> {
        serde_json::from_str(&self.body)
    }
}

impl fmt::Display for Head {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.seq, self.mac)
    }
}

impl FromStr for Head {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parts = text.trim().split_once(':');
        parts
            .and_then(|(seq, mac)| Some(Self { seq: seq.parse().ok()?, mac: mac.to_owned() }))
            .ok_or("a head is NUMBER:SIGNATURE, as `audit verify` prints it")
    }
}
