//! Makes and opens review links, and says who may be given a code.

use crate::action::{Action, Link, LinkError, Reviewer, Secret, Subject, time};
use crate::config::{AgentLinks, InChat};
use crate::gate::Gate;

impl Gate {
    pub fn base_url(&self) -> Option<String> {
        self.base_url.read().clone()
    }

    pub fn set_base_url(&self, url: Option<String>) {
        *self.base_url.write() = url;
    }

    /// The token alone. Its expiry is rounded so that an action's link stays the same for a while.
    pub fn link_token(&self, subject: Subject, reviewer: Option<&Reviewer>, bearer: bool) -> Option<String> {
        let ttl = self.config.runtime.approvals.link_ttl.0;
        let start = match ttl.as_secs() {
            ..86_400 => self.now(),
            _ => time::from_millis(self.now().as_second() / 3600 * 3_600_000),
        };
        let link = Link {
            subject,
            expires_at: time::after(start, ttl),
            reviewer: reviewer.map(|reviewer| reviewer.name.clone()),
            bearer,
        };
        Some(link.seal(&*self.keys().ok()?))
    }

    fn url(&self, subject: Subject, reviewer: Option<&Reviewer>, bearer: bool) -> Option<String> {
        Some(format!("{}/r/{}", self.base_url()?, self.link_token(subject, reviewer, bearer)?))
    }

    /// With a reviewer the link is personal and decides by itself, so it must go only where no
    /// model reads. Without, it decides only in a browser that is signed in.
    pub fn link(&self, subject: Subject, reviewer: Option<&Reviewer>) -> Option<String> {
        self.url(subject, reviewer, false)
    }

    pub fn review_url(&self, action: &Action) -> Option<String> {
        self.link(Subject::Action(action.id.clone()), None)
    }

    /// The link that the agent is given.
    pub fn agent_url(&self, action: &Action) -> Option<String> {
        let bearer = self.config.runtime.approvals.agent_links == AgentLinks::Bearer;
        let reviewer = action
            .origin
            .agent
            .requester
            .as_ref()
            .filter(|_| bearer)
            .and_then(|name| self.config.reviewer(name));
        self.url(Subject::Action(action.id.clone()), reviewer, reviewer.is_some())
    }

    pub fn open_link(&self, token: &str) -> Result<Link, LinkError> {
        let mut link = Link::open(&*self.keys().map_err(|_| LinkError::Forged)?, token, self.now())?;
        // Switching `bearer` off takes its power from the links that agents already hold.
        if link.bearer && self.config.runtime.approvals.agent_links != AgentLinks::Bearer {
            link.reviewer = None;
        }
        Ok(link)
    }

    /// The reviewer's code, if typing it in the chat would do anything.
    pub fn code(&self, action: &Action, reviewer: &Reviewer) -> Option<Secret> {
        let usable = self.config.runtime.approvals.in_chat != InChat::Off
            && action.call.kind == crate::action::Kind::McpTool
            && action.code_attempts_left() > 0
            && action.awaits(reviewer);
        self.config.reviewer(&reviewer.name).filter(|_| usable).map(|listed| action.code_for(&listed.name))
    }
}
