//! Who asks, who decides, and how each was identified.

use std::path::Path;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{AgentKey, Digest};

/// The caller of a tool.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Agent {
    /// Only the agent with this key sees its actions.
    pub key: AgentKey,
    /// What reviewers read.
    pub name: String,
    /// The person it acts for, if one is known.
    pub requester: Option<String>,
    /// Its key in schema version 1, if that was another. The roots of a modern client were not known then.
    #[serde(skip)]
    pub former_key: Option<AgentKey>,
}

impl Agent {
    /// The source of an agent that a hook speaks for.
    pub const HOOK: &str = "hook";

    /// An agent on stdio.
    pub fn local(user: &str, directory: &str, roots: &[String], name: &str) -> Self {
        let key = format!("stdio:{}", Digest::of(&json!([user, directory, roots])));
        Self { key: key.into(), name: name.to_owned(), requester: Some(user.to_owned()), former_key: None }
    }

    /// A client's agent in one project, as the client's hook meets it.
    pub fn behind_hook(user: &str, client: &str, project: Option<&Path>, name: &str) -> Self {
        let key = format!("{}:{}", Self::HOOK, Digest::of(&json!([user, client, project])));
        Self { key: key.into(), ..Self::local(user, "", &[], name) }
    }

    /// An agent that proved its name over HTTP. `source` keeps names from different sources apart.
    pub fn remote(source: &str, name: &str, requester: Option<&str>) -> Self {
        Self {
            key: format!("{source}:{name}").into(),
            name: name.to_owned(),
            requester: requester.map(str::to_owned),
            former_key: None,
        }
    }

    /// Whether it speaks on stdio, through a client that the user started.
    pub fn is_local(&self) -> bool {
        self.comes_from("stdio")
    }

    pub fn comes_from(&self, source: &str) -> bool {
        self.key.split_once(':').is_some_and(|(own, _)| own == source)
    }

    pub fn acts_for(&self, reviewer: &Reviewer) -> bool {
        self.requester.as_deref().is_some_and(|requester| reviewer.is(requester))
    }

    /// "ci_bot for alice".
    pub fn describe(&self) -> String {
        match &self.requester {
            Some(requester) if *requester != self.name => format!("{} for {requester}", self.name),
            _ => self.name.clone(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reviewer {
    pub name: String,
    pub roles: Vec<String>,
}

impl Reviewer {
    pub const ADMIN: &str = "admin";

    /// Names that differ only in case are one person, so that nobody votes twice.
    pub fn is(&self, name: &str) -> bool {
        self.name.to_lowercase() == name.to_lowercase()
    }

    pub fn is_admin(&self) -> bool {
        self.roles.iter().any(|role| role == Self::ADMIN)
    }
}

/// How the one who acted was identified.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Proof {
    Elicitation,
    Code,
    TrustClient,
    PersonalLink,
    BearerLink,
    PairedDevice,
    SingleSignOn,
    ApiToken,
    Terminal,
    /// A command with no terminal, which a program may have run. It never approves.
    Command,
    Slack,
    Webhook,
    /// A button of a push, on the reviewer's own channel.
    Push,
    /// Nobody was identified: the question was left to them, in their client's own dialog.
    ClientDialog,
    Grant,
    /// The agent's own word, which never approves.
    Agent,
    Policy,
    System,
}

impl Proof {
    /// Whether someone was asked about this very action, and answered.
    pub fn is_a_humans_answer(self) -> bool {
        !matches!(self, Self::ClientDialog | Self::Grant | Self::Agent | Self::Policy | Self::System)
    }

    /// Completes "alice approved it …".
    pub fn describe(self) -> &'static str {
        match self {
            Self::Elicitation => "in the chat's form",
            Self::Code => "with a one-time code",
            Self::TrustClient => "through the client's own confirmation",
            Self::PersonalLink => "with a personal link",
            Self::BearerLink => "with the agent's link",
            Self::PairedDevice => "in a paired browser",
            Self::SingleSignOn => "through single sign-on",
            Self::ApiToken => "through the API",
            Self::Terminal => "in a terminal",
            Self::Command => "from a command with no terminal",
            Self::Slack => "in Slack",
            Self::Webhook => "through a signed webhook",
            Self::Push => "with a tap on a push",
            Self::ClientDialog => "in the client's own dialog",
            Self::Grant => "through an earlier grant",
            Self::Agent => "on the agent's word",
            Self::Policy => "by rule",
            Self::System => "automatically",
        }
    }
}

/// A reviewer and how they were identified, as it is stored. It proves nothing by itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub reviewer: Reviewer,
    pub proof: Proof,
}

impl Identity {
    pub fn actor(&self) -> Actor {
        Actor { name: self.reviewer.name.clone(), proof: self.proof }
    }
}

/// Whoever or whatever caused a change.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Actor {
    pub name: String,
    pub proof: Proof,
}

impl Actor {
    pub fn system() -> Self {
        Self { name: "countersign".into(), proof: Proof::System }
    }

    pub fn policy() -> Self {
        Self { name: "policy".into(), proof: Proof::Policy }
    }

    pub fn agent(agent: &Agent) -> Self {
        Self { name: format!("agent:{}", agent.name), proof: Proof::Agent }
    }
}
