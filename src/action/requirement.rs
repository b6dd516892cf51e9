//! What must happen before a held call may run: whose votes, and by when.

use std::time::Duration;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{ActionId, Agent, Proof, Reviewer};
use crate::formats::{text, time};

pub(super) const ANYONE: &str = "any one reviewer";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Requirement {
    /// One per rule that held the call. All must be met.
    pub needs: Vec<Need>,
    pub risk: Risk,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Need {
    /// The rule's name, which stays the same when its file is edited.
    pub rule: String,
    /// Why it applies to this call.
    pub why: String,
    pub approvers: Approvers,
    pub grantable: bool,
    pub timeout: Option<Duration>,
    pub escalation: Option<Escalation>,
    /// The escalation has begun, so its roles may approve too.
    pub escalated: bool,
    /// The channels to tell; `None` means all.
    pub channels: Option<Vec<String>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Approvers {
    /// Any one of these; empty means any reviewer.
    pub roles: Vec<String>,
    pub quorum: usize,
    pub allow_requester: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Escalation {
    pub roles: Vec<String>,
    pub timeout: Duration,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Risk {
    pub level: Option<RiskLevel>,
    pub tags: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum RiskLevel {
    Low,
    Medium,
    High,
    Critical,
}

/// One reviewer's approval of the current revision.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Vote {
    pub reviewer: Reviewer,
    pub proof: Proof,
    pub at: Timestamp,
    /// The grant that cast it, if the reviewer was not asked.
    pub grant: Option<String>,
    /// The same reviewer's other grants that it took to cover the call.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub more_grants: Vec<String>,
}

impl Vote {
    /// One that no grant cast.
    pub fn in_person(reviewer: Reviewer, proof: Proof, at: Timestamp) -> Self {
        Self { reviewer, proof, at, grant: None, more_grants: Vec::new() }
    }

    pub fn grants(&self) -> impl Iterator<Item = &String> {
        self.grant.iter().chain(&self.more_grants)
    }
}

impl Approvers {
    pub const ANYONE: Self = Self { roles: Vec::new(), quorum: 1, allow_requester: true };
}

impl Risk {
    pub const DESTRUCTIVE: &str = "destructive_write";

    /// Takes the higher level and every tag.
    pub fn add(&mut self, other: &Self) {
        self.level = self.level.max(other.level);
        for tag in &other.tags {
            if !self.tags.contains(tag) {
                self.tags.push(tag.clone());
            }
        }
    }

    /// The level, then the tags.
    pub fn labels(&self) -> Vec<String> {
        let level = self.level.map(|level| format!("{level:?} risk").to_lowercase());
        level.into_iter().chain(self.tags.iter().cloned()).collect()
    }
}

impl Need {
    /// The rule's name where an admin has required approval for a tool.
    pub const ADMINS_GATE: &str = "admin's gate";

    pub const POSSIBLE_REPEAT: &str = "possible repeat";

    /// Any one reviewer, or their grant.
    pub fn anyone(rule: impl Into<String>, why: impl Into<String>) -> Self {
        Self {
            rule: rule.into(),
            why: why.into(),
            approvers: Approvers::ANYONE,
            grantable: true,
            timeout: None,
            escalation: None,
            escalated: false,
            channels: None,
        }
    }

    /// For a call that a faulty part of the policy could have been meant for.
    pub fn in_doubt(fault: impl Into<String>) -> Self {
        Self::anyone("fault in the policy file", fault)
    }

    /// For a call that may have run already. Only a human can tell whether it is meant to run twice.
    fn repeat(why: impl Into<String>) -> Self {
        Self { grantable: false, ..Self::anyone(Self::POSSIBLE_REPEAT, why) }
    }

    /// For a call that `earlier` has made too, before its server changed.
    pub fn possible_repeat(earlier: &ActionId) -> Self {
        Self::repeat(format!(
            "{earlier} is the same call from before its server changed, and it has run or still may"
        ))
    }

    /// The same for a `stateful` server, each of whose instances is a world of its own.
    pub fn repeat_on_another_instance(earlier: &ActionId) -> Self {
        Self::repeat(format!(
            "{earlier} is the same call to another instance of its server, and it has run or still may"
        ))
    }

    /// The same after a call that got no answer.
    pub fn repeat_of_unknown_outcome(earlier: &ActionId) -> Self {
        Self::repeat(format!("{earlier} is the same call, and it may have run: its outcome is unknown"))
    }

    /// For a call that had not run when a backup was made.
    pub fn repeat_after_restore() -> Self {
        Self::repeat("the store was restored from a copy, so this call may have run since")
    }

    fn roles(&self) -> Vec<&str> {
        let mut roles: Vec<_> = self.approvers.roles.iter().map(String::as_str).collect();
        if self.escalated
            && !roles.is_empty()
            && let Some(to) = &self.escalation
        {
            roles.extend(to.roles.iter().map(String::as_str));
        }
        roles
    }

    /// Why this reviewer's vote would not count here.
    pub fn objection(&self, reviewer: &Reviewer, agent: &Agent) -> Option<String> {
        let (name, rule, roles) = (&reviewer.name, &self.rule, self.roles());
        if !roles.is_empty() && !reviewer.roles.iter().any(|role| roles.contains(&role.as_str())) {
            return Some(format!(
                "rule {rule} needs the role {}, which {name} does not have",
                roles.join(" or ")
            ));
        }
        (!self.approvers.allow_requester && agent.acts_for(reviewer))
            .then(|| format!("{name} is the requester, and rule {rule} needs someone else"))
    }

    pub fn counts(&self, vote: &Vote, agent: &Agent) -> bool {
        (vote.grant.is_none() || self.takes_grant_of(&vote.reviewer))
            && self.objection(&vote.reviewer, agent).is_none()
    }

    /// Whether this reviewer's grant can stand in for their vote.
    fn takes_grant_of(&self, reviewer: &Reviewer) -> bool {
        self.grantable && (self.rule != Self::ADMINS_GATE || reviewer.is_admin())
    }

    /// Keeps only as much of the escalation as another version of the same rule has too.
    fn limit_escalation(&mut self, other: Option<&Escalation>) {
        self.escalation = self.escalation.take().zip(other).map(|(mut own, other)| {
            own.roles.retain(|role| other.roles.contains(role));
            Escalation { timeout: own.timeout.min(other.timeout), ..own }
        });
    }

    pub fn missing(&self, votes: &[Vote], agent: &Agent) -> usize {
        self.approvers.quorum.saturating_sub(votes.iter().filter(|vote| self.counts(vote, agent)).count())
    }

    /// "2 reviewers with the role finance, other than alice".
    pub fn describe(&self, number: usize, requester: Option<&str>) -> String {
        let mut words = text::count(number, "reviewer");
        if !self.roles().is_empty() {
            words += &format!(" with the role {}", self.roles().join(" or "));
        }
        match requester {
            Some(requester) if !self.approvers.allow_requester => format!("{words}, other than {requester}"),
            _ => words,
        }
    }

    /// When this rule's own time runs out. It can shorten the workspace's timeout, never extend it,
    /// until it escalates.
    fn deadline(&self, start: Timestamp, default: Duration) -> Option<Timestamp> {
        let first = self.timeout.map_or(default, |own| own.min(default));
        let extra = if self.escalated { self.escalation.as_ref().map(|to| to.timeout) } else { None };
        (self.timeout.is_some() || self.escalation.is_some())
            .then(|| time::after(start, first.saturating_add(extra.unwrap_or_default())))
    }
}

impl Requirement {
    pub fn of(needs: Vec<Need>) -> Self {
        Self { needs, risk: Risk::default() }
    }

    pub fn is_met(&self, votes: &[Vote], agent: &Agent) -> bool {
        // No rule can ask for less than one human.
        !votes.is_empty() && self.needs.iter().all(|need| need.missing(votes, agent) == 0)
    }

    /// Why a reviewer may not decide; `None` if some rule accepts them. Where any rule names its
    /// approvers, only such rules are asked, so that a rule for anyone lets no outsider in.
    pub fn objection(&self, reviewer: &Reviewer, agent: &Agent) -> Option<String> {
        let strict = self.needs.iter().filter(|need| need.approvers != Approvers::ANYONE);
        let objections: Option<Vec<_>> = strict.map(|need| need.objection(reviewer, agent)).collect();
        objections.filter(|found| !found.is_empty()).map(|found| found.join("; "))
    }

    /// Who has yet to approve, a phrase per rule.
    pub fn still_needed(&self, votes: &[Vote], agent: &Agent) -> Vec<String> {
        let open: Vec<_> = self.needs.iter().filter(|need| need.missing(votes, agent) > 0).collect();
        let strict: Vec<_> = open
            .iter()
            .filter(|need| need.approvers != Approvers::ANYONE)
            .map(|need| {
                format!(
                    "{} (rule {})",
                    need.describe(need.missing(votes, agent), agent.requester.as_deref()),
                    need.rule
                )
            })
            .collect();
        if strict.is_empty() && !open.is_empty() { vec![ANYONE.into()] } else { strict }
    }

    /// Adds what `other` asks beyond this, and takes away any escalation that it no longer offers.
    pub fn tighten(&mut self, other: Self) {
        self.risk.add(&other.risk);
        for mut need in other.needs {
            let mut is_known = false;
            for own in self.needs.iter_mut().filter(|own| own.rule == need.rule) {
                own.limit_escalation(need.escalation.as_ref());
                need.escalated |= own.escalated;
                is_known |= (&own.approvers, own.grantable, own.timeout)
                    == (&need.approvers, need.grantable, need.timeout);
            }
            if !is_known {
                self.needs.push(need);
            }
        }
    }

    /// The earliest deadline of any rule, for a call made at `start`.
    pub fn expiry(&self, start: Timestamp, default: Duration) -> Timestamp {
        let own = self.needs.iter().filter_map(|need| need.deadline(start, default)).min();
        own.unwrap_or_else(|| time::after(start, default))
    }

    /// Escalates the rules that are due at `due`, if each of them can. Otherwise the time is up.
    pub fn escalate(&mut self, start: Timestamp, default: Duration, due: Timestamp) -> bool {
        let is_due = |need: &&mut Need| need.deadline(start, default).is_some_and(|deadline| deadline <= due);
        let needs: Vec<_> = self.needs.iter_mut().filter(is_due).collect();
        if needs.is_empty() || needs.iter().any(|need| need.escalated || need.escalation.is_none()) {
            return false;
        }
        for need in needs {
            need.escalated = true;
        }
        true
    }

    /// Rules that name channels choose them; with none that does, or after an escalation, all are told.
    pub fn tells(&self, channel: &str) -> bool {
        let mut named = self.needs.iter().filter_map(|need| need.channels.as_ref()).peekable();
        named.peek().is_none()
            || self.needs.iter().any(|need| need.escalated)
            || named.any(|channels| channels.iter().any(|name| name == channel))
    }

    pub fn is_grantable(&self) -> bool {
        self.needs.iter().all(|need| need.grantable)
    }

    /// The first rule that this reviewer's grant could not satisfy.
    pub fn bars_grant_of(&self, reviewer: &Reviewer) -> Option<&Need> {
        self.needs.iter().find(|need| !need.takes_grant_of(reviewer))
    }

    pub fn rules(&self) -> Vec<&str> {
        self.needs.iter().map(|need| need.rule.as_str()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    fn person(name: &str, role: &str) -> Reviewer {
        Reviewer { name: name.into(), roles: vec![role.into()] }
    }

    fn vote(name: &str, role: &str) -> Vote {
        Vote {
            reviewer: person(name, role),
            proof: Proof::ApiToken,
            at: Timestamp::UNIX_EPOCH,
            grant: None,
            more_grants: Vec::new(),
        }
    }

    fn finance(quorum: usize) -> Need {
        let approvers = Approvers { roles: vec!["finance".into()], quorum, allow_requester: false };
        Need { approvers, grantable: false, ..Need::anyone("pay", "") }
    }

    fn all(needs: impl Into<Vec<Need>>) -> Requirement {
        Requirement::of(needs.into())
    }

    fn agent() -> Agent {
        Agent::remote("token", "bot", Some("Alice"))
    }

    #[test]
    fn only_eligible_votes_fill_a_quorum() {
        let needs = all([Need::anyone("own", ""), finance(2)]);
        let granted = Vote { grant: Some("g".into()), ..vote("dan", "finance") };
        let mut votes = vec![vote("alice", "finance"), vote("eve", "ops"), granted, vote("bob", "finance")];
        assert!(!needs.is_met(&votes, &agent()));
        assert_eq!(
            needs.still_needed(&votes, &agent()),
            ["1 reviewer with the role finance, other than Alice (rule pay)"]
        );
        votes.push(vote("carol", "finance"));
        assert!(needs.is_met(&votes, &agent()));
        assert!(needs.still_needed(&votes, &agent()).is_empty());
    }

    #[test]
    fn nothing_is_met_without_a_vote() {
        assert!(!all([]).is_met(&[], &agent()));
    }

    #[test]
    fn a_loose_rule_does_not_make_an_outsider_eligible() {
        let needs = all([Need::anyone("own", ""), finance(1)]);
        assert!(needs.objection(&person("eve", "ops"), &agent()).unwrap().contains("role finance"));
        assert!(needs.objection(&person("alice", "finance"), &agent()).unwrap().contains("requester"));
        assert_eq!(needs.objection(&person("bob", "finance"), &agent()), None);
        assert_eq!(all([Need::anyone("own", "")]).objection(&person("alice", "ops"), &agent()), None);
    }

    #[test]
    fn escalation_happens_once_and_only_if_every_due_rule_allows_it() {
        let start = Timestamp::UNIX_EPOCH;
        let escalation = Some(Escalation { roles: vec!["admin".into()], timeout: 4 * HOUR });
        let rule = Need { timeout: Some(HOUR), escalation, ..finance(1) };
        let mut needs = all([Need::anyone("own", ""), rule.clone()]);
        let first = needs.expiry(start, 24 * HOUR);
        assert_eq!(first, time::after(start, HOUR));
        assert!(needs.objection(&person("root", "admin"), &agent()).is_some());
        assert!(needs.escalate(start, 24 * HOUR, first));
        assert_eq!(needs.objection(&person("root", "admin"), &agent()), None);
        let second = needs.expiry(start, 24 * HOUR);
        assert_eq!(second, time::after(start, 5 * HOUR));
        assert!(!needs.escalate(start, 24 * HOUR, second));

        let mut mixed = all([rule, Need { timeout: Some(HOUR), ..finance(2) }]);
        assert!(!mixed.escalate(start, 24 * HOUR, first));
    }

    #[test]
    fn a_rule_cannot_extend_the_timeout() {
        let needs = all([Need { timeout: Some(48 * HOUR), ..finance(1) }]);
        assert_eq!(needs.expiry(Timestamp::UNIX_EPOCH, HOUR), time::after(Timestamp::UNIX_EPOCH, HOUR));
    }

    #[test]
    fn tightening_keeps_the_old_need_beside_the_new() {
        let mut needs = all([finance(2)]);
        needs.tighten(all([finance(2)]));
        needs.tighten(all([finance(1)]));
        assert_eq!(needs.needs, [finance(2), finance(1)]);
    }

    #[test]
    fn tightening_narrows_an_escalation_and_never_widens_one() {
        let to = |roles: &[&str], hours| Need {
            escalation: Some(Escalation {
                roles: roles.iter().map(|&role| role.into()).collect(),
                timeout: hours * HOUR,
            }),
            ..finance(1)
        };
        let mut needs = all([to(&["admin", "ops"], 2)]);
        needs.tighten(all([to(&["ops", "legal"], 4)]));
        assert_eq!(needs.needs, [to(&["ops"], 2)]);
        needs.tighten(all([finance(1)]));
        needs.tighten(all([to(&["ops"], 2)]));
        assert_eq!(needs.needs, [finance(1)]);
    }

    #[test]
    fn rules_add_up_their_risks_and_one_can_forbid_a_grant() {
        let risk = |level, tags: &[&str]| Risk {
            level: Some(level),
            tags: tags.iter().map(|&tag| tag.into()).collect(),
        };
        let mut needs = Requirement { risk: risk(RiskLevel::Low, &["a"]), ..all([Need::anyone("own", "")]) };
        assert!(needs.is_grantable());
        needs.tighten(Requirement { risk: risk(RiskLevel::High, &["a", "b"]), ..all([finance(1)]) });
        assert_eq!((needs.rules(), needs.is_grantable()), (vec!["own", "pay"], false));
        assert_eq!(needs.risk.labels(), ["high risk", "a", "b"]);
        assert_eq!(needs.needs[0].describe(2, Some("alice")), "2 reviewers");
    }

    #[test]
    fn rules_choose_channels() {
        let named = Need { channels: Some(vec!["phone".into()]), ..finance(1) };
        assert!(all([Need::anyone("own", "")]).tells("hook"));
        assert!(all([Need::anyone("own", ""), named.clone()]).tells("phone"));
        assert!(!all([Need::anyone("own", ""), named.clone()]).tells("hook"));
        assert!(all([Need { escalated: true, ..named }]).tells("hook"));
    }
}
