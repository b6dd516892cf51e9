//! Makes and opens review links.

use std::sync::Arc;

use super::identify::listed;
use super::proof::{Approver, Human};
use crate::action::{Action, Link, LinkError, Proof, Reviewer, Subject};
use crate::config::Phone;
use crate::formats::time;
use crate::gate::error::Result;
use crate::gate::workspace::Workspace;

pub struct Links(pub(in crate::gate) Arc<Workspace>);

pub struct OpenedLink {
    pub subject: Subject,
    /// In whose name a personal link decides; an error if they may no longer review.
    pub holder: Option<Result<Human>>,
}

impl Links {
    pub fn base_url(&self) -> Option<String> {
        self.0.base_url.read().clone()
    }

    pub fn set_base_url(&self, url: Option<String>) {
        *self.0.base_url.write() = url;
    }

    /// The token alone. With an approver the link is personal and decides by itself, so it must go only
    /// where no model reads. Without, it decides only in a browser that is signed in.
    pub fn token(&self, subject: Subject, personal: Option<&Approver>) -> Option<String> {
        self.seal(subject, personal.map(|approver| approver.human().reviewer()), false)
    }

    pub fn url(&self, subject: Subject, personal: Option<&Approver>) -> Option<String> {
        self.url_of(&self.token(subject, personal)?)
    }

    pub fn review_url(&self, action: &Action) -> Option<String> {
        self.url(Subject::Action(action.id.clone()), None)
    }

    /// As [`Links::review_url`], in a form that fits one line of a terminal.
    pub fn short_url(&self, action: &Action) -> Option<String> {
        self.url_of(&Link::seal_short(&*self.0.keys().ok()?, &action.id, self.expiry()))
    }

    /// The link that the agent is given.
    pub fn agent_url(&self, action: &Action) -> Option<String> {
        let rules = self.0.rules();
        let bearer = match &action.origin.agent.requester {
            Some(name) if rules.has_bearer_links() => rules.reviewer(name),
            _ => None,
        };
        self.url_of(&self.seal(Subject::Action(action.id.clone()), bearer.as_ref(), bearer.is_some())?)
    }

    /// The same for a client's status line. A link that decides by itself has no short form.
    pub fn short_agent_url(&self, action: &Action) -> Option<String> {
        if self.0.rules().has_bearer_links() { self.agent_url(action) } else { self.short_url(action) }
    }

    /// The link for a channel, which is personal if the channel is one reviewer's own.
    pub(in crate::gate) fn channel_url(&self, action: &Action, owner: Option<&Reviewer>) -> Option<String> {
        self.url_of(&self.seal(Subject::Action(action.id.clone()), owner, false)?)
    }

    /// The link for a phone, which starts with `base` and dies when the phone is removed.
    pub(in crate::gate) fn phone_url(&self, base: &str, action: &Action, phone: &Phone) -> Option<String> {
        let link = Link {
            subject: Subject::Action(action.id.clone()),
            expires_at: self.expiry(),
            reviewer: Some(phone.reviewer.clone()),
            bearer: false,
            phone: Some(phone.name.clone()),
        };
        Some(url_under(base, &link.seal(&*self.0.keys().ok()?)))
    }

    pub fn open(&self, token: &str) -> std::result::Result<OpenedLink, LinkError> {
        let (keys, rules) = (self.0.keys().map_err(|_| LinkError::Forged)?, self.0.rules());
        let link = Link::open(&keys, token, self.0.store.now())?;
        if link.phone.as_ref().is_some_and(|name| rules.phone(name).is_none()) {
            return Err(LinkError::PhoneRemoved);
        }
        let holder = match (&link.reviewer, link.bearer) {
            (Some(name), false) => Some(listed(&rules, name, Proof::PersonalLink)),
            // Switching `bearer` off takes its power from the links that agents already hold.
            (Some(name), true) if rules.has_bearer_links() => Some(listed(&rules, name, Proof::BearerLink)),
            _ => None,
        };
        Ok(OpenedLink { subject: link.subject, holder })
    }

    fn expiry(&self) -> jiff::Timestamp {
        let (ttl, now) = (self.0.started.runtime.approvals.link_ttl.0, self.0.store.now());
        // A long life starts on the hour, so that an action's link stays the same for a while.
        let start =
            if ttl.as_secs() < 86_400 { now } else { time::from_millis(now.as_second() / 3600 * 3_600_000) };
        time::after(start, ttl)
    }

    fn seal(&self, subject: Subject, reviewer: Option<&Reviewer>, bearer: bool) -> Option<String> {
        let reviewer = reviewer.map(|reviewer| reviewer.name.clone());
        Some(
            Link { subject, expires_at: self.expiry(), reviewer, bearer, phone: None }
                .seal(&*self.0.keys().ok()?),
        )
    }

    fn url_of(&self, token: &str) -> Option<String> {
        Some(url_under(&self.base_url()?, token))
    }
}

fn url_under(base: &str, token: &str) -> String {
    format!("{base}/r/{token}")
}
