//! A reviewer's standing approval of calls to one tool.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Action, Agent, Digest, Identity, Proof, RunId, Similar, Site, ToolId, Vote, random_text};
use crate::formats::time;

const ANY_CALL: &str = "with any arguments";

/// A grant for a client's session ends after this long, even if the session goes on.
pub const LONGEST_SESSION: Duration = Duration::from_secs(24 * 3600);

/// How long a grant lasts, and for whom.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GrantScope {
    Run,
    For(Duration),
    /// Every agent, until revoked. Admins only.
    Always,
}

/// All that a reviewer chooses when they grant.
#[derive(Clone, Debug, PartialEq)]
pub struct GrantTerms {
    pub scope: GrantScope,
    /// For similar calls only, with the arguments that the reviewer has picked to stay the same.
    pub similar: Option<Vec<String>>,
}

impl GrantTerms {
    pub const SIMILAR_IN_THIS_RUN: Self = Self { scope: GrantScope::Run, similar: Some(Vec::new()) };

    pub fn any_call(scope: GrantScope) -> Self {
        Self { scope, similar: None }
    }
}

/// Where the calls that a grant covers may go. A grant for staging is none for production.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reach {
    Site(Site),
    /// A server's entry, from any working directory.
    Server(Digest),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    pub id: String,
    pub tool_id: ToolId,
    pub by: Identity,
    pub created_at: Timestamp,
    /// `None` covers every agent.
    pub agent: Option<Agent>,
    pub run: Option<RunId>,
    /// The process that carries `run`; the run cannot outlive it.
    pub process: Option<String>,
    pub expires_at: Option<Timestamp>,
    /// `None` in a grant of schema version 1, until a proxy has filled it in.
    #[serde(default)]
    pub reach: Option<Reach>,
    /// `None` covers calls with any arguments.
    #[serde(default)]
    pub similar: Option<Similar>,
}

impl Grant {
    /// For a list of grants, in which one for a server that has changed looks like any other.
    pub const NOTE_ON_SERVERS: &str =
        "A grant holds only while its server's entry is as it was, keys included.";

    /// Covers every agent's calls to the tool, for good.
    pub fn permanent(tool_id: ToolId, reach: Reach, by: Identity, now: Timestamp) -> Self {
        let id = format!("grant_{}", random_text(10));
        Self {
            id,
            tool_id,
            by,
            created_at: now,
            agent: None,
            run: None,
            process: None,
            expires_at: None,
            reach: Some(reach),
            similar: None,
        }
    }

    /// Covers calls like `action`.
    pub fn like(action: &Action, scope: GrantScope, by: Identity, now: Timestamp) -> Self {
        let origin = action.origin.clone();
        let here = Self::permanent(action.call.tool_id(), Reach::Site(origin.site), by, now);
        match scope {
            // No process of the gate lasts as long as a client's session, or hears of its end.
            GrantScope::Run if action.call.client.is_some() => Self {
                agent: Some(origin.agent),
                run: Some(origin.run),
                expires_at: Some(time::after(now, LONGEST_SESSION)),
                ..here
            },
            GrantScope::Run => Self {
                agent: Some(origin.agent),
                run: Some(origin.run),
                process: Some(origin.process),
                ..here
            },
            GrantScope::For(period) => {
                Self { agent: Some(origin.agent), expires_at: Some(time::after(now, period)), ..here }
            }
            GrantScope::Always => Self { reach: origin.server.map(Reach::Server).or(here.reach), ..here },
        }
    }

    /// The error says why no grant for similar calls goes with `action`.
    pub fn on(terms: &GrantTerms, action: &Action, by: Identity, now: Timestamp) -> Result<Self, String> {
        let similar = terms.similar.as_ref().map(|same| action.offer.take(&action.call, same)).transpose()?;
        Ok(Self { similar, ..Self::like(action, terms.scope, by, now) })
    }

    /// For the audit trail, which names no argument's value.
    pub fn digest_of_similar(&self) -> Option<Digest> {
        self.similar.as_ref().map(|similar| Digest::of(&serde_json::json!(similar)))
    }

    /// Only an admin may hold such a grant.
    pub fn is_for_every_agent(&self) -> bool {
        self.agent.is_none()
    }

    pub fn is_live(&self, now: Timestamp) -> bool {
        self.expires_at.is_none_or(|end| now < end)
    }

    /// Whether the call is within its scope. With `similar`, the call must also be that.
    pub fn covers(&self, action: &Action, now: Timestamp) -> bool {
        let reaches = match &self.reach {
            Some(Reach::Site(site)) => *site == action.origin.site,
            Some(Reach::Server(server)) => action.origin.server.as_ref() == Some(server),
            None => false,
        };
        reaches
            && self.is_live(now)
            && self.tool_id == action.call.tool_id()
            && self.agent.as_ref().is_none_or(|agent| agent.key == action.origin.agent.key)
            && self.run.as_ref().is_none_or(|run| *run == action.origin.run)
    }

    pub fn vote(&self, now: Timestamp) -> Vote {
        Vote {
            reviewer: self.by.reviewer.clone(),
            proof: Proof::Grant,
            at: now,
            grant: Some(self.id.clone()),
            more_grants: Vec::new(),
        }
    }

    /// The scope in plain words.
    pub fn describe(&self) -> String {
        self.describe_but_the_end() + &self.expires_at.map(time::stamp).unwrap_or_default()
    }

    /// For a surface that shows the moment of expiry in its own way.
    pub fn describe_but_the_end(&self) -> String {
        self.describe_as(self.similar.as_ref().map_or(ANY_CALL, |similar| &similar.words))
    }

    /// Without the programs and folders, which come from a call's arguments.
    pub fn describe_for_the_trail(&self) -> String {
        let calls = if self.similar.is_some() { "with similar arguments" } else { ANY_CALL };
        self.describe_as(calls) + &self.expires_at.map(time::stamp).unwrap_or_default()
    }

    fn describe_as(&self, calls: &str) -> String {
        let who = self.agent.as_ref().map_or("any agent".into(), Agent::describe);
        let until = match (&self.run, self.expires_at) {
            (Some(_), None) => "until its run ends",
            (Some(_), Some(_)) => "in that session, until ",
            (None, Some(_)) => "until ",
            (None, None) => "until revoked",
        };

        format!("{who} may call {} {calls}, {until}", self.tool_id)
    }
}
