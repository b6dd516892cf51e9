//! A reviewer's standing approval of calls to one tool.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Action, Agent, Human, Proof, RunId, ToolId, Vote, random_text, time};

/// What a reviewer chooses when they grant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GrantScope {
    Run,
    For(Duration),
    /// Every agent, until revoked. Admins only.
    Always,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    pub id: String,
    pub tool_id: ToolId,
    pub by: Human,
    pub created_at: Timestamp,
    /// `None` covers every agent.
    pub agent: Option<Agent>,
    pub run: Option<RunId>,
    /// The process that carries `run`; the run cannot outlive it.
    pub process: Option<String>,
    pub expires_at: Option<Timestamp>,
}

impl Grant {
    /// Covers every agent's calls to the tool, for good.
    pub fn permanent(tool_id: ToolId, by: Human, now: Timestamp) -> Self {
        let id = format!("grant_{}", random_text(10));
        Self { id, tool_id, by, created_at: now, agent: None, run: None, process: None, expires_at: None }
    }

    /// Covers calls like `action`.
    pub fn like(action: &Action, scope: GrantScope, by: Human, now: Timestamp) -> Self {
        let always = Self::permanent(action.call.tool_id(), by, now);
        let origin = action.origin.clone();
        match scope {
            GrantScope::Run => Self {
                agent: Some(origin.agent),
                run: Some(origin.run),
                process: Some(origin.process),
                ..always
            },
            GrantScope::For(period) => {
                Self { agent: Some(origin.agent), expires_at: Some(time::after(now, period)), ..always }
            }
            GrantScope::Always => always,
        }
    }

    pub fn is_live(&self, now: Timestamp) -> bool {
        self.expires_at.is_none_or(|end| now < end)
    }

    pub fn covers(&self, action: &Action, now: Timestamp) -> bool {
        self.is_live(now)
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
        }
    }

    /// The scope in plain words.
    pub fn describe(&self) -> String {
        self.describe_but_the_end() + &self.expires_at.map(time::stamp).unwrap_or_default()
    }

    /// For a surface that shows the moment of expiry in its own way.
    pub fn describe_but_the_end(&self) -> String {
        let who = self.agent.as_ref().map_or("any agent".into(), Agent::describe);
        let until = match (&self.run, self.expires_at) {
            (Some(_), _) => "until its run ends",
            (None, Some(_)) => "until ",
            (None, None) => "until revoked",
        };
        format!("{who} may call {} with any arguments, {until}", self.tool_id)
    }
}
