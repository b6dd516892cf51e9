//! An action: a held call, and all that is known about it.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{
    ActionId, Actor, Agent, AgentKey, Call, Digest, Mask, Object, Obstacle, Offer, Outline, Preview,
    RecentCall, Requirement, Reviewer, RunId, Secrets, Site, Status, ToolId, Vote, random_text,
};
use crate::formats::time;

/// Where a call came from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    pub agent: Agent,
    pub run: RunId,
    /// The process that parked it, which releases it while it lives.
    pub process: String,
    /// It runs nowhere else.
    pub site: Site,
    /// The server's entry, whatever the working directory and roots. Schema version 1 did not keep it.
    #[serde(default)]
    pub server: Option<Digest>,
    /// The instance of the server that it was held on. Schema versions 1 to 3 did not keep it.
    #[serde(default)]
    pub instance: Option<String>,
    /// It runs on that instance or not at all.
    #[serde(default)]
    pub is_stateful: bool,
}

impl Origin {
    pub fn has_no_server_entry(&self) -> bool {
        self.server.is_none()
    }
}

/// What it takes to find where an approved action may run.
#[derive(Clone, Debug, PartialEq)]
pub struct Release {
    pub id: ActionId,
    pub server: String,
    pub tool: String,
    pub agent: AgentKey,
    pub site: Site,
    /// On a `stateful` server, the only instance that may run it.
    pub instance: Option<String>,
    pub needs_a_look: bool,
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
            instance: if origin.is_stateful { origin.instance.clone() } else { None },
            needs_a_look: !action.preview.is_empty() && !action.is_granted(),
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
    /// It certainly did not run: it did not arrive, or was turned away.
    NotSent(String),
    /// It may have run.
    Unknown(String),
}

/// Comes between a cause and the server's own words.
const IT_SAID: &str = ". It said: ";

impl Outcome {
    /// A cause that ends with what the server said, if it said anything.
    pub fn quoting(cause: &str, words: &str) -> String {
        if words.is_empty() { cause.to_owned() } else { format!("{cause}{IT_SAID}“{words}”") }
    }

    /// Why there is no answer, without the server's words, which may repeat the call.
    pub fn bare_cause(&self) -> Option<&str> {
        match self {
            Self::NotSent(cause) | Self::Unknown(cause) => cause.split(IT_SAID).next(),
            Self::Result(_) | Self::Error(_) => None,
        }
    }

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
    /// The definition that was accepted, if the tool has changed since.
    pub former_definition: Option<Value>,
    /// How often the tool has changed while the action waited.
    #[serde(default)]
    pub tool_changes: u32,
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
    /// Of the call as the agent made it.
    pub fingerprint: Digest,
    /// Of the key that the caller gave, if it gave one.
    pub idempotency_key: Option<Digest>,
    /// A retry has joined it, so cancelling the first request does not cancel it.
    pub joined: bool,
    /// The agent has had the outcome.
    pub collected: bool,
    /// Retention has removed the arguments and the result.
    pub purged: bool,
    pub(super) seed: String,
    pub wrong_codes: u32,
    /// The bytes of the call as the agent made it.
    #[serde(default)]
    pub size: u64,
    /// The name in the figures, if that is not its tool's id.
    #[serde(default)]
    pub counted_as: Option<ToolId>,
    #[serde(default)]
    pub obstacle: Option<Obstacle>,
    #[serde(default)]
    pub offer: Offer,
    #[serde(default)]
    pub outline: Outline,
    #[serde(default)]
    pub preview: Preview,
    /// The preview that it was approved with, if the second look found another.
    #[serde(default)]
    pub former_preview: Option<Preview>,
    /// How often a second look has sent it back to the reviewers.
    #[serde(default)]
    pub preview_changes: u32,
    /// The oldest first.
    #[serde(default)]
    pub recent_calls: Vec<RecentCall>,
    /// Why the agent says that it wants this.
    #[serde(default)]
    pub agent_reason: Option<String>,
    /// The instance that it was held on is gone. Set only on a copy that is to be shown.
    #[serde(skip)]
    pub has_outlived_its_server: bool,
    /// Its record could not be read, so this holds only what the row's other columns say.
    #[serde(skip)]
    pub is_damaged: bool,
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
            expires_at: time::after(now, timeout),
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
            tool_changes: 0,
            size: 0,
            counted_as: None,
            obstacle: None,
            offer: Offer::None,
            outline: Outline::default(),
            preview: Preview::default(),
            former_preview: None,
            preview_changes: 0,
            recent_calls: Vec::new(),
            agent_reason: None,
            has_outlived_its_server: false,
            is_damaged: false,
        };
        action.digest = action.true_digest(workspace);
        action.first_digest = action.digest.clone();
        action
    }

    /// A digest from which no short value in `content` can be guessed.
    pub fn salted(&self, content: &impl Serialize) -> Digest {
        self.salted_json(serde_json::json!(content))
    }

    pub fn salted_json(&self, content: Value) -> Digest {
        Digest::of(&[self.seed.as_str().into(), content].into())
    }

    /// Removes what the agent sent, and whatever may quote it.
    pub fn purge(&mut self) {
        self.call = self.call.without_arguments();
        (self.original, self.context, self.definition, self.former_definition) =
            (None, Object::new(), Value::Null, None);
        (self.offer, self.outline, self.agent_reason) = (Offer::None, Outline::default(), None);
        (self.preview, self.former_preview, self.recent_calls) = (Preview::default(), None, Vec::new());
        self.message = format!("{} (its arguments are no longer kept)", self.call.tool_id());
        // A rule's message may quote the arguments.
        if let Some(resolution) = &mut self.resolution
            && resolution.by.proof == super::Proof::Policy
        {
            resolution.reason = None;
        }
        self.fingerprint = self.purged_form(&self.fingerprint);
        self.purged = true;
    }

    /// A fingerprint that no retry matches, but that an idempotency key's call can still be compared with.
    fn purged_form(&self, fingerprint: &Digest) -> Digest {
        Digest::of(&serde_json::json!([self.id, fingerprint]))
    }

    /// Whether the agent's call had this fingerprint.
    pub fn began_as(&self, fingerprint: &Digest) -> bool {
        self.fingerprint == if self.purged { self.purged_form(fingerprint) } else { fingerprint.clone() }
    }

    /// For a copy that is shown to someone who is not known to be a reviewer.
    pub fn conceal_private_previews(&mut self) {
        for preview in [&mut self.preview].into_iter().chain(&mut self.former_preview) {
            preview.conceal_private();
        }
    }

    /// Whether it still waits for a decision on the version that was `shown`.
    pub fn still_waits_as(&self, shown: &Self) -> bool {
        self.status == Status::AwaitingApproval && self.voidings == shown.voidings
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

    /// Escalates or expires this copy as the sweep will, if its time is up.
    pub fn advance_to(&mut self, now: Timestamp) {
        while self.status.is_unsent() && self.expires_at <= now {
            if !self.escalate() {
                self.status = Status::Expired;
                self.ended_at = Some(self.expires_at);
            }
        }
    }

    pub fn is_approvable(&self) -> bool {
        self.requirement.is_met(&self.votes, &self.origin.agent)
    }

    pub fn objection(&self, reviewer: &Reviewer) -> Option<String> {
        self.requirement.objection(reviewer, &self.origin.agent)
    }

    /// Whether this reviewer has approved in person, with a vote that counts wherever a new one would.
    pub fn has_vote_of(&self, reviewer: &Reviewer) -> bool {
        let agent = &self.origin.agent;
        let own = self.votes.iter().find(|vote| vote.grant.is_none() && vote.reviewer.is(&reviewer.name));
        !self.needs_confirming()
            && own.is_some_and(|vote| {
                self.requirement
                    .needs
                    .iter()
                    .all(|need| need.counts(vote, agent) || need.objection(reviewer, agent).is_some())
            })
    }

    /// An escalation has made the votes enough. A timeout never approves, so it takes one more answer.
    fn needs_confirming(&self) -> bool {
        self.status == Status::AwaitingApproval
            && self.requirement.needs.iter().any(|need| need.escalated)
            && self.is_approvable()
    }

    /// Whether a rule rejected it, and not a person.
    pub fn is_denied(&self) -> bool {
        self.resolution.as_ref().is_some_and(|resolution| resolution.by.proof == super::Proof::Policy)
    }

    /// Whether it was approved without anyone being asked.
    pub fn is_granted(&self) -> bool {
        self.is_approvable() && self.votes.iter().all(|vote| vote.grant.is_some())
    }

    /// Whether there is any point in asking this reviewer.
    pub fn awaits(&self, reviewer: &Reviewer) -> bool {
        self.status == Status::AwaitingApproval
            && !self.is_damaged
            && self.objection(reviewer).is_none()
            && !self.has_vote_of(reviewer)
    }

    pub fn still_needed(&self) -> Vec<String> {
        match self.status {
            _ if self.needs_confirming() => vec!["an approver to confirm, now that it has escalated".into()],
            Status::AwaitingApproval => self.requirement.still_needed(&self.votes, &self.origin.agent),
            _ => Vec::new(),
        }
    }

    /// Whether who is still needed is worth saying: it is not simply any one reviewer.
    pub fn needs_particular_people(&self) -> bool {
        self.still_needed() != [super::requirement::ANYONE]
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
}
