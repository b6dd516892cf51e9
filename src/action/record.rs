//! An action: a held call, and all that is known about it.

use std::time::Duration;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{
    ActionId, Actor, Agent, AgentKey, Digest, Mask, Object, Requirement, Reviewer, RunId, Secrets, Site,
    Status, ToolId, Vote, json, random_text, text,
};

/// What is called. The proxy carries only MCP tools; for the rest, the host asks and acts itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    McpTool,
    LocalTool,
    LocalAgent,
    RemoteAgent,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Call {
    pub kind: Kind,
    /// The alias of the server, or of the local tool or agent.
    pub server: String,
    /// The upstream's own name for the tool, or the skill; the alias again where there is neither.
    pub tool: String,
    pub arguments: Object,
    /// For an ask, the input of the agent that delegates.
    pub parent_input: Option<Object>,
}

impl Call {
    pub fn mcp(server: &str, tool: &str, arguments: Object) -> Self {
        Self {
            kind: Kind::McpTool,
            server: server.to_owned(),
            tool: tool.to_owned(),
            arguments,
            parent_input: None,
        }
    }

    /// `alias.tool`. Asks carry their kind too, since aliases are unique only within a kind.
    pub fn tool_id(&self) -> ToolId {
        let Self { server, tool, .. } = self;
        match self.kind {
            Kind::McpTool => ToolId::mcp(server, tool),
            Kind::LocalTool => format!("local_tools:{server}").into(),
            Kind::LocalAgent => format!("local_agents:{server}").into(),
            Kind::RemoteAgent => format!("remote_agents:{server}.{tool}").into(),
        }
    }

    /// Equal for identical calls, whatever their key order.
    pub fn fingerprint(&self, workspace: &str) -> Digest {
        Digest::of(&serde_json::json!([
            workspace,
            self.kind,
            self.server,
            self.tool,
            self.arguments,
            self.parent_input
        ]))
    }
}

/// Where a call came from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    pub agent: Agent,
    pub run: RunId,
    /// The process that parked it, which releases it while it lives.
    pub process: String,
    /// It runs nowhere else.
    pub site: Site,
}

/// What it takes to find where an approved action may run.
#[derive(Clone, Debug, PartialEq)]
pub struct Release {
    pub id: ActionId,
    pub server: String,
    pub tool: String,
    pub agent: AgentKey,
    pub site: Site,
}

impl Release {
    pub fn of(action: &Action) -> Self {
        let Action { id, call, origin, .. } = action;
        Self {
            id: id.clone(),
            server: call.server.clone(),
            tool: call.tool.clone(),
            agent: origin.agent.key.clone(),
            site: origin.site.clone(),
        }
    }
}

/// Who settled the question, and how.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Resolution {
    pub by: Actor,
    pub at: Timestamp,
    pub reason: Option<String>,
}

/// What came of sending a call.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// The upstream's result, which may have `isError`.
    Result(Value),
    /// The upstream's JSON-RPC error.
    Error(Value),
    /// It certainly did not arrive.
    NotSent(String),
    /// It may have run.
    Unknown(String),
}

impl Outcome {
    pub fn status(&self) -> Status {
        match self {
            Self::Result(result) if result.get("isError") != Some(&Value::Bool(true)) => Status::Executed,
            Self::Result(_) | Self::Error(_) | Self::NotSent(_) => Status::Failed,
            Self::Unknown(_) => Status::OutcomeUnknown,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Action {
    pub id: ActionId,
    pub status: Status,
    pub origin: Origin,
    /// The current revision: what a decision is about, and what runs.
    pub call: Call,
    pub revision: u32,
    pub digest: Digest,
    pub first_digest: Digest,
    /// The agent's arguments, once they were edited.
    pub original: Option<Object>,
    pub edited_by: Option<String>,
    /// The request's other parameters, such as `_meta`.
    pub context: Object,
    /// The tool as its server described it.
    pub definition: Value,
    /// The description that reviewers knew before, if it has changed.
    pub former_definition: Option<Value>,
    pub mask: Mask,
    pub message: String,
    pub requirement: Requirement,
    pub votes: Vec<Vote>,
    /// How often the votes were voided. Codes and buttons made before that are stale.
    pub voidings: u32,
    pub created_at: Timestamp,
    /// The workspace's timeout when the call was made.
    pub timeout: Duration,
    pub expires_at: Timestamp,
    pub resolution: Option<Resolution>,
    /// The process that claimed it.
    pub owner: Option<String>,
    pub started_at: Option<Timestamp>,
    pub ended_at: Option<Timestamp>,
    pub result_id: Option<String>,
    /// Of the call as the agent made it, and of the caller's own idempotency key.
    pub fingerprint: Digest,
    pub idempotency_key: Option<Digest>,
    pub joined: bool,
    /// The agent has had the outcome.
    pub collected: bool,
    /// Retention has removed the arguments and the result.
    pub purged: bool,
    pub(super) seed: String,
    pub wrong_codes: u32,
}

impl Action {
    /// A first revision that waits, as yet with no question and no requirement.
    pub fn new(
        workspace: &str,
        origin: Origin,
        call: Call,
        mask: Mask,
        now: Timestamp,
        timeout: Duration,
    ) -> Self {
        let fingerprint = call.fingerprint(workspace);
        let mut action = Self {
            id: ActionId::random(),
            status: Status::AwaitingApproval,
            origin,
            call,
            revision: 1,
            digest: fingerprint.clone(),
            first_digest: fingerprint.clone(),
            original: None,
            edited_by: None,
            context: Object::new(),
            definition: Value::Null,
            former_definition: None,
            mask,
            message: String::new(),
            requirement: Requirement::default(),
            votes: Vec::new(),
            voidings: 0,
            created_at: now,
            timeout,
            expires_at: super::time::after(now, timeout),
            resolution: None,
            owner: None,
            started_at: None,
            ended_at: None,
            result_id: None,
            fingerprint,
            idempotency_key: None,
            joined: false,
            collected: false,
            purged: false,
            seed: random_text(32),
            wrong_codes: 0,
        };
        action.digest = action.true_digest(workspace);
        action.first_digest = action.digest.clone();
        action
    }

    /// The digest of the call as it stands. With masked values it is salted, or whoever sees it
    /// could guess a short one.
    pub fn true_digest(&self, workspace: &str) -> Digest {
        let fingerprint = self.call.fingerprint(workspace);
        if self.mask.hides_any(&self.call.arguments) {
            Digest::of(&serde_json::json!([self.seed, fingerprint]))
        } else {
            fingerprint
        }
    }

    /// Makes `arguments` the next revision, which nobody has approved.
    pub fn revise(&mut self, workspace: &str, arguments: Object, editor: &str) {
        let before = std::mem::replace(&mut self.call.arguments, arguments);
        self.original.get_or_insert(before);
        self.edited_by = Some(editor.to_owned());
        self.revision += 1;
        self.digest = self.true_digest(workspace);
        self.void_votes();
    }

    /// Removes what the agent sent, and whatever may quote it.
    pub fn purge(&mut self) {
        self.call = Call { arguments: Object::new(), parent_input: None, ..self.call.clone() };
        (self.original, self.context, self.definition, self.former_definition) =
            (None, Object::new(), Value::Null, None);
        self.message = format!("{} (its arguments are no longer kept)", self.call.tool_id());
        self.resolution
            .iter_mut()
            .filter(|resolution| resolution.by.proof == super::Proof::Policy)
            .for_each(|denial| denial.reason = None);
        self.fingerprint = self.purged_form(&self.fingerprint);
        self.purged = true;
    }

    /// Finds no retry, and still tells whether an idempotency key is used for the same call.
    fn purged_form(&self, fingerprint: &Digest) -> Digest {
        Digest::of(&serde_json::json!([self.id, fingerprint]))
    }

    /// Whether the agent's call had this fingerprint.
    pub fn began_as(&self, fingerprint: &Digest) -> bool {
        self.fingerprint == if self.purged { self.purged_form(fingerprint) } else { fingerprint.clone() }
    }

    pub fn void_votes(&mut self) {
        self.votes.clear();
        self.voidings += 1;
    }

    /// Brings the expiry forward if the requirement now asks for that.
    pub fn shorten_expiry(&mut self) {
        self.expires_at = self.expires_at.min(self.requirement.expiry(self.created_at, self.timeout));
    }

    /// At its expiry: widens the circle of approvers and moves the expiry on, if the rules say so.
    pub fn escalate(&mut self) -> bool {
        let escalated = self.status == Status::AwaitingApproval
            && self.requirement.escalate(self.created_at, self.timeout, self.expires_at);
        if escalated {
            self.expires_at = self.requirement.expiry(self.created_at, self.timeout);
        }
        escalated
    }

    pub fn is_approvable(&self) -> bool {
        self.requirement.is_met(&self.votes, &self.origin.agent)
    }

    pub fn objection(&self, reviewer: &Reviewer) -> Option<String> {
        self.requirement.objection(reviewer, &self.origin.agent)
    }

    /// Whether this reviewer has approved in person. A vote cast by their grant may not count for
    /// every rule, so it does not stop them.
    pub fn has_vote_of(&self, reviewer: &Reviewer) -> bool {
        self.votes.iter().any(|vote| vote.grant.is_none() && vote.reviewer.is(&reviewer.name))
    }

    /// Whether there is any point in asking this reviewer.
    pub fn awaits(&self, reviewer: &Reviewer) -> bool {
        self.status == Status::AwaitingApproval
            && self.objection(reviewer).is_none()
            && !self.has_vote_of(reviewer)
    }

    pub fn still_needed(&self) -> Vec<String> {
        match self.status {
            Status::AwaitingApproval => self.requirement.still_needed(&self.votes, &self.origin.agent),
            _ => Vec::new(),
        }
    }

    /// Whether who is still needed is worth saying: it is not simply any one reviewer.
    pub fn needs_particular_people(&self) -> bool {
        self.still_needed() != [super::requirement::ANYONE]
    }

    /// The names of the arguments that differ from the agent's.
    pub fn changed_arguments(&self) -> Vec<&str> {
        let Some(original) = &self.original else { return Vec::new() };
        json::differing(original, &self.call.arguments)
    }

    /// "Edited by alice (changed: amount, pin)". It is all that tells of a change to a masked value.
    pub fn edit_summary(&self) -> Option<String> {
        let (editor, changed) = (self.edited_by.as_ref()?, self.changed_arguments().join(", "));
        let changed = if changed.is_empty() { "nothing".into() } else { text::cut(&changed, 200) };
        Some(text::one_line(&format!("Edited by {editor} (changed: {changed})")))
    }

    /// The arguments as every surface shows them.
    pub fn shown_arguments(&self) -> Object {
        self.mask.apply(&self.call.arguments)
    }

    /// The masked values of every revision that is kept.
    pub fn secrets(&self) -> Secrets {
        let mut secrets = Secrets::default();
        for arguments in [&self.call.arguments, &self.context].into_iter().chain(&self.original) {
            for text in self.mask.hidden_texts(arguments) {
                secrets.add(&text);
            }
        }
        secrets
    }

    /// The arguments on one line each, safe for a terminal or a chat.
    pub fn argument_lines(&self) -> Vec<String> {
        let lines = self.shown_arguments().into_iter().map(|(name, value)| format!("{name}: {value}"));
        lines.map(|line| text::one_line(&line)).collect()
    }

    /// Where it stands, as a sentence that names who decided what.
    pub fn standing(&self) -> String {
        let by = self.resolution.as_ref().map_or(String::new(), |resolution| {
            let names = match self.votes.as_slice() {
                votes @ [_, _, ..] if !matches!(self.status, Status::Rejected | Status::Cancelled) => {
                    votes.iter().map(|vote| vote.reviewer.name.as_str()).collect::<Vec<_>>().join(" and ")
                }
                _ if resolution.by.proof == super::Proof::Policy => "policy".into(),
                _ => format!("{} {}", resolution.by.name, resolution.by.proof.describe()),
            };
            format!(" by {names}")
        });
        let reason = self.resolution.as_ref().and_then(|resolution| resolution.reason.as_ref());
        let reason = reason.map_or(String::new(), |reason| format!(" Reason: {reason}"));
        match self.status {
            Status::AwaitingApproval => format!("Waiting for {}.", self.still_needed().join(" and ")),
            Status::Approved => format!("Approved{by}. It has not started yet."),
            Status::Executing => format!("Approved{by}. It is running."),
            Status::Executed => format!("Approved{by}, and executed."),
            Status::Failed => format!("Approved{by}, but the call failed."),
            Status::OutcomeUnknown => format!(
                "Approved{by} and sent, but the outcome is unknown: it may have run. It will not be sent again."
            ),
            Status::Rejected => format!("Rejected{by}. It did not run.{reason}"),
            Status::Cancelled => format!("Cancelled{by}. It did not run.{reason}"),
            Status::Expired if self.resolution.is_some() => {
                format!("Expired before it could start, although approved{by}. It did not run.")
            }
            Status::Expired => "Expired: nobody decided in time. It did not run.".into(),
        }
    }
}
