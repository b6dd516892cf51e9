//! The record of a held call, its states, and the signed tokens that refer to it. No I/O.

mod call;
mod code;
mod event;
mod grant;
mod id;
mod keys;
mod link;
mod mask;
pub mod meaning;
mod names;
mod outline;
mod people;
mod preview;
mod record;
mod requirement;
mod revision;
mod scrub;
mod secret;
mod similar;
mod standing;
mod status;
#[cfg(test)]
mod tests;

pub use call::{Call, Folders, IDEMPOTENCY_KEY, Kind, RecentCall};
pub use event::{ChainLink, Event, EventKind, Head};
pub use grant::{Grant, GrantScope, GrantTerms, LONGEST_SESSION, Reach};
pub use id::{ActionId, Digest, random_text};
pub use keys::{Keyring, hmac};
pub use link::{Link, LinkError, Subject};
pub use mask::Mask;
pub use names::{AgentKey, RunId, Site, ToolId};
pub use outline::{Consequence, Outline, Script, Weight};
pub use people::{Actor, Agent, Identity, Proof, Reviewer};
pub use preview::{Found, Look, Preview, Recipe};
pub use record::{Action, Origin, Outcome, Release, Resolution};
pub use requirement::{Approvers, Escalation, Need, Requirement, Risk, RiskLevel, Vote};
pub use scrub::{MASK, Secrets};
pub use secret::Secret;
pub use similar::{Alike, Offer, Similar};
pub use standing::Obstacle;
pub use status::Status;

pub use crate::formats::json::Object;
