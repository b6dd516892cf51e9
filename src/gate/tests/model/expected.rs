//! The model: what the rules say must happen, with no store and no gate.

use std::collections::BTreeMap;

use crate::action::{ActionId, Digest, Status};

const TIMEOUT: i64 = 3600;
/// Of the rule for `two`, and then of its escalation.
const RULE_TIMEOUT: i64 = 1200;
const ESCALATION: i64 = 1800;

/// One version of the files. Each flag is true in its stricter form.
#[derive(Clone, Copy, Default)]
pub struct Files {
    pub holds_one: bool,
    /// From 5 on, `one` needs two people, as `two` always does.
    pub has_threshold: bool,
    pub excludes_one: bool,
    pub demotes_alice: bool,
    pub demotes_bob: bool,
    pub never_escalates: bool,
    /// Where the entry of `up` points.
    pub server: usize,
}

/// How the server describes `erase`.
#[derive(Clone, Copy, PartialEq)]
pub struct Definition {
    pub is_destructive: bool,
    pub wording: usize,
}

pub struct Revision {
    pub n: u64,
    pub tool_changes: u32,
    pub digest: Digest,
}

pub struct Vote {
    pub from_finance: bool,
    pub grant: Option<String>,
}

pub struct Expected {
    pub id: ActionId,
    pub agent: usize,
    pub tool: &'static str,
    pub server: usize,
    /// The process that held it has not been restarted.
    pub is_own: bool,
    pub n: u64,
    pub tool_changes: u32,
    pub revisions: Vec<Revision>,
    pub definition: Definition,
    pub former: Option<Definition>,
    pub status: Status,
    pub is_denied: bool,
    pub needs_two: bool,
    pub may_repeat: bool,
    pub can_escalate: bool,
    pub has_escalated: bool,
    pub votes: BTreeMap<String, Vote>,
    pub made_at: i64,
    pub ended_at: i64,
    pub sent: u32,
}

impl Files {
    /// What holds in a process that started with these, and now finds `newer`.
    pub fn and(self, newer: Self) -> Self {
        Self {
            holds_one: self.holds_one || newer.holds_one,
            has_threshold: self.has_threshold || newer.has_threshold,
            excludes_one: self.excludes_one || newer.excludes_one,
            demotes_alice: self.demotes_alice || newer.demotes_alice,
            demotes_bob: self.demotes_bob || newer.demotes_bob,
            never_escalates: self.never_escalates || newer.never_escalates,
            server: self.server,
        }
    }

    pub fn is_in_finance(self, person: &str) -> bool {
        person != "eve" && !(person == "bob" && self.demotes_bob)
    }

    pub fn is_admin(self, person: &str) -> bool {
        person == "alice" && !self.demotes_alice
    }

    pub fn needs_two(self, tool: &str, n: u64) -> bool {
        tool == "two" || (tool == "one" && self.has_threshold && n >= 5)
    }

    pub fn policy(self) -> String {
        let or = |flag, yes, no| if flag { yes } else { no };
        let (one, excluded) = (self.holds_one, or(self.excludes_one, "one", ""));
        let (alice, bob) =
            (or(self.demotes_alice, "finance", "admin, finance"), or(self.demotes_bob, "", "finance"));
        format!(
            "
metadata: {{ id: test }}
action_space:
  mcp_servers:
    - alias: up
      approval: true
      allowed_tools: [{{ name: free, approval: false }}, {{ name: one, approval: {one} }}, two, erase]
x-countersign:
  servers: {{ up: {{ command: server-{}, exclude_tools: [{excluded}] }} }}
  state_dir: state
  policy_registry: policies
  approvals: {{ timeout: 1h, run_idle: 30d }}
  reviewers:
    - {{ name: alice, roles: [{alice}] }}
    - {{ name: bob, roles: [{bob}] }}
    - {{ name: carol, roles: [finance] }}
    - {{ name: eve, roles: [ops] }}
",
            self.server
        )
    }

    pub fn governance(self) -> String {
        let on_timeout =
            if self.never_escalates { "expire" } else { "{ escalate: { roles: [ops], timeout: 30m } }" };
        let threshold = if self.has_threshold { 5 } else { 100 };
        format!(
            "
applies_to: always
rules:
  - {{ name: cap, condition: {{ args_match: {{ n: {{ gt: 8 }} }} }}, action: deny }}
  - name: keep
    match: {{ risk_tags: [destructive_write] }}
    condition: {{ args_match: {{ n: {{ gt: 4 }} }} }}
    action: deny
  - name: two
    match: {{ tool: two }}
    approvers: {{ roles: [finance], quorum: 2 }}
    timeout: 20m
    on_timeout: {on_timeout}
  - name: large
    match: {{ tool: one }}
    condition: {{ args_match: {{ n: {{ gte: {threshold} }} }} }}
    approvers: {{ roles: [finance], quorum: 2 }}
"
        )
    }
}

/// Whether a call is denied under any of the definitions that its tool is known by.
pub fn is_denied(tool: &str, n: u64, definitions: &[Definition]) -> bool {
    n > 8 || (tool == "erase" && n > 4 && definitions.iter().any(|definition| definition.is_destructive))
}

impl Expected {
    pub fn would_deny(&self, n: u64, accepted: Definition) -> bool {
        match self.former {
            Some(former) => is_denied(self.tool, n, &[self.definition, former, accepted]),
            None => is_denied(self.tool, n, &[self.definition]),
        }
    }

    fn accepts(&self, person: &str, from_finance: bool) -> bool {
        let is_requester = person == "alice" && self.agent == 0;
        !self.needs_two || (!is_requester && (from_finance || (person == "eve" && self.has_escalated)))
    }

    pub fn may_decide(&self, person: &str, files: Files) -> bool {
        self.accepts(person, files.is_in_finance(person))
    }

    pub fn has_counting_vote_of(&self, person: &str) -> bool {
        self.votes
            .get(person)
            .is_some_and(|vote| vote.grant.is_none() && self.accepts(person, vote.from_finance))
    }

    pub fn is_grantable(&self) -> bool {
        !self.needs_two && !self.may_repeat && self.former.is_none()
    }

    pub fn is_approvable(&self) -> bool {
        let in_person = self.votes.keys().filter(|person| self.has_counting_vote_of(person)).count();
        if self.is_grantable() { !self.votes.is_empty() } else { in_person > usize::from(self.needs_two) }
    }

    pub fn end(&mut self, status: Status, now: i64) {
        (self.status, self.ended_at) = (status, now);
    }

    pub fn deny(&mut self, now: i64) {
        self.is_denied = true;
        self.end(Status::Rejected, now);
    }

    /// Whatever the rules ask now is added to what they ever asked.
    pub fn tighten(&mut self, files: Files) {
        self.needs_two |= files.needs_two(self.tool, self.n);
        self.can_escalate &= !files.never_escalates;
        self.has_escalated &= self.can_escalate;
    }

    /// Its digest is filled in from the gate's, as a reviewer would see it.
    pub fn redefine(&mut self, listed: Definition, accepted: Definition) {
        self.former = Some(if listed == accepted { self.definition } else { accepted });
        (self.definition, self.status) = (listed, Status::AwaitingApproval);
        self.tool_changes += 1;
        self.votes.clear();
    }

    pub fn follow_the_clock(&mut self, now: i64) {
        let age = now - self.made_at;
        self.has_escalated |=
            self.status == Status::AwaitingApproval && self.can_escalate && age >= RULE_TIMEOUT;
        let timeout = match (self.tool, self.has_escalated) {
            ("two", true) => RULE_TIMEOUT + ESCALATION,
            ("two", false) => RULE_TIMEOUT,
            _ => TIMEOUT,
        };
        if self.status.is_unsent() && age >= timeout {
            self.end(Status::Expired, now);
        }
    }
}
