//! Random histories against a model that knows only the rules. After every step, the gate must be
//! where the model is, which holds it to the five promises.

use std::collections::BTreeSet;
use std::time::Duration;

use proptest::prelude::RngExt;
use proptest::test_runner::{RngAlgorithm, TestRng};

use super::*;
use crate::action::Digest;
use crate::store::{Filter, Page};

const PEOPLE: [&str; 4] = ["alice", "bob", "carol", "eve"];
/// Every jump is a multiple of this, which is far more than a test takes, so real time decides nothing.
const STEP: i64 = 700;
const TIMEOUT: i64 = 3600;
const GRANT: i64 = 1000;

struct Expected {
    id: ActionId,
    agent: usize,
    tool: &'static str,
    first_n: u64,
    n: u64,
    /// The digest that went with each `n`, as a reviewer would have seen it.
    shown: Vec<(u64, Digest)>,
    status: Status,
    votes: BTreeSet<&'static str>,
    /// The grant that approved it.
    grant: Option<String>,
    made_at: i64,
    ended_at: i64,
    sent: u32,
}

struct Granted {
    id: String,
    agent: usize,
    /// `None` is for the run.
    until: Option<i64>,
}

struct Model {
    bench: Bench,
    random: TestRng,
    actions: Vec<Expected>,
    grants: Vec<Granted>,
    revoked: Vec<String>,
    is_unreadable: bool,
}

impl Expected {
    fn admits(&self, person: &str) -> bool {
        self.status == Status::AwaitingApproval
            && (self.tool == "one" || (person != "eve" && (person != "alice" || self.agent == 1)))
    }

    fn end(&mut self, status: Status, now: i64) {
        (self.status, self.ended_at) = (status, now);
    }
}

impl Model {
    fn below(&mut self, bound: usize) -> usize {
        self.random.random_range(0..bound)
    }

    async fn call(&mut self) {
        let (by, name, n, now) = (
            self.below(2),
            ["free", "one", "one", "two", "hidden"][self.below(5)],
            self.below(10) as u64,
            self.bench.seconds_ahead,
        );
        let submitted = self.bench.propose(by, name, n, json!({})).await;
        let own = || self.actions.iter().filter(|action| action.agent == by && action.tool == name);
        let edited_into: Vec<_> = own()
            .filter(|action| action.shown.len() > 1 && action.n == n && !action.status.is_final())
            .collect();
        let is_retried = |action: &&Expected| {
            !action.status.is_final()
                || (action.ended_at == now && (action.status == Status::Rejected || action.status.has_run()))
        };
        let joinable = if edited_into.is_empty() {
            own().rfind(|action| action.first_n == n).filter(is_retried).into_iter().collect()
        } else {
            edited_into
        };
        match submitted {
            Err(_) => assert!(self.is_unreadable || name == "hidden"),
            Ok(_) if self.is_unreadable || name == "hidden" => panic!("doubt must close the gate"),
            Ok(Submitted::Passed(_)) => assert!(name == "free" && n <= 8),
            Ok(Submitted::Joined(action)) => {
                assert!(joinable.iter().any(|expected| expected.id == action.id))
            }
            Ok(Submitted::Parked(action)) => {
                assert!(joinable.is_empty() && (name != "free" || n > 8));
                let covering: Vec<_> = self
                    .grants
                    .iter()
                    .filter(|grant| name == "one" && n <= 8 && grant.agent == by)
                    .map(|grant| &grant.id)
                    .collect();
                let grant = action.votes.first().and_then(|vote| vote.grant.clone());
                assert!(grant.as_ref().map_or(covering.is_empty(), |grant| covering.contains(&grant)));
                let status = if n > 8 {
                    Status::Rejected
                } else if grant.is_some() {
                    Status::Approved
                } else {
                    Status::AwaitingApproval
                };
                let (id, shown, votes) = (action.id, vec![(n, action.digest)], BTreeSet::new());
                self.actions.push(Expected {
                    id,
                    agent: by,
                    tool: name,
                    first_n: n,
                    n,
                    shown,
                    status,
                    votes,
                    grant,
                    made_at: now,
                    ended_at: now,
                    sent: 0,
                });
            }
        }
    }

    async fn decide(&mut self, index: usize, person: &'static str) {
        let (revision, dice, now) = (self.below(4), self.below(12), self.bench.seconds_ahead);
        let action = &mut self.actions[index];
        // Mostly the current revision; sometimes an older one, or none, which means the first.
        let seen = [None, action.shown.get(action.shown.len() / 2)]
            .get(revision)
            .copied()
            .unwrap_or(action.shown.last());
        let grant = [Some(GrantScope::Run), Some(GrantScope::For(Duration::from_secs(GRANT as u64)))]
            .get(dice)
            .copied()
            .flatten();
        let choice = if dice == 2 { Choice::Reject } else { Choice::Approve { grant } };
        let counts = action.admits(person)
            && seen.map_or(action.first_n, |(n, _)| *n) == action.n
            && (dice == 2 || !action.votes.contains(person))
            && (grant.is_none() || action.tool == "one");
        let decided = self
            .bench
            .decide(
                &action.id,
                person,
                choice,
                Shown { digest: seen.map(|(_, digest)| digest.clone()), voidings: None },
            )
            .await;
        assert_eq!(decided.is_ok(), counts, "{:?}", decided.err());
        if counts && dice == 2 {
            action.end(Status::Rejected, now);
        } else if counts {
            action.votes.insert(person);
            action.status = if action.votes.len() == 2 || action.tool == "one" {
                Status::Approved
            } else {
                Status::AwaitingApproval
            };
            if let Some(scope) = grant {
                let stored = self.bench.gate.grants().await.unwrap();
                let id = stored
                    .into_iter()
                    .map(|grant| grant.id)
                    .find(|id| self.grants.iter().all(|known| known.id != *id))
                    .unwrap();
                self.grants.push(Granted {
                    id,
                    agent: action.agent,
                    until: (scope != GrantScope::Run).then_some(now + GRANT),
                });
            }
        }
    }

    async fn edit(&mut self, index: usize, person: &str) {
        let (n, action) = (self.below(10) as u64, &mut self.actions[index]);
        let edited = self.bench.gate.edit(&action.id, arguments(n), self.bench.human(person), None).await;
        assert_eq!(
            edited.is_ok(),
            action.admits(person) && (n == action.n || (n <= 8 && !self.is_unreadable))
        );
        if let Some(edited) = edited.ok().filter(|_| n != action.n) {
            action.n = n;
            action.shown.push((n, edited.digest));
            action.votes.clear();
        }
    }

    async fn cancel(&mut self, index: usize, person: &str) {
        let action = &mut self.actions[index];
        let cancelled = self.bench.gate.cancel(&action.id, self.bench.human(person), None).await;
        assert_eq!(cancelled.is_ok(), action.status.is_unsent() && (action.tool == "one" || person != "eve"));
        if cancelled.is_ok() {
            action.end(Status::Cancelled, self.bench.seconds_ahead);
        }
    }

    /// An agent tries all that it has. It can only reject what is its own.
    async fn agent_tries(&mut self, index: usize) {
        let (by, rejects, gate) = (self.below(2), self.below(3) == 0, self.bench.gate.clone());
        let action = &mut self.actions[index];
        assert!(gate.approve_with_code(&action.id, agent(by), action.shown[0].1.to_string()).await.is_err());
        assert!(gate.withdraw_own(&action.id, agent(by), Status::Approved, None).await.is_err());
        assert_eq!(gate.own(&action.id, &agent(by)).await.is_ok(), by == action.agent);
        if rejects {
            let rejected = gate.withdraw_own(&action.id, agent(by), Status::Rejected, None).await.is_ok();
            assert_eq!(rejected, by == action.agent && action.status == Status::AwaitingApproval);
            if rejected {
                action.end(Status::Rejected, self.bench.seconds_ahead);
            }
        }
    }

    /// Claims whatever the status, twice at once.
    async fn release(&mut self, index: usize) {
        let action = &mut self.actions[index];
        let (first, second) = tokio::join!(
            self.bench.claim(&action.id, action.tool),
            self.bench.claim(&action.id, action.tool)
        );
        let is_due = action.status == Status::Approved && !self.is_unreadable;
        let is_revoked = action.grant.take_if(|grant| is_due && self.revoked.contains(grant)).is_some();
        let sent: Vec<_> = first.into_iter().chain(second).collect();
        assert_eq!(sent.len(), usize::from(is_due && !is_revoked));
        for params in sent {
            assert_eq!(
                (&params["name"], &params["arguments"]),
                (&json!(action.tool), &json!({ "n": action.n }))
            );
            (action.sent, action.status) = (action.sent + 1, Status::Executing);
        }
        if is_revoked {
            action.status = Status::AwaitingApproval;
        }
    }

    async fn finish(&mut self, index: usize) {
        let outcome =
            [Outcome::Result(json!({})), Outcome::Error(json!({})), Outcome::Unknown(String::new())]
                [self.below(3)]
            .clone();
        if self.actions[index].status == Status::Executing {
            self.actions[index].end(outcome.status(), self.bench.seconds_ahead);
            self.bench.gate.finish(&self.actions[index].id, outcome).await.unwrap();
        }
    }

    async fn jump(&mut self) {
        let steps = 1 + self.below(2) as i64;
        self.bench.jump(STEP * steps);
        let now = self.bench.seconds_ahead;
        self.grants.retain(|grant| grant.until.is_none_or(|end| now < end));
        for action in self
            .actions
            .iter_mut()
            .filter(|action| action.status.is_unsent() && now >= action.made_at + TIMEOUT)
        {
            action.end(Status::Expired, now);
        }
        if self.below(2) == 0 {
            self.bench.gate.sweep().await.unwrap();
        }
    }

    async fn restart(&mut self) {
        self.bench.rewrite("policies/org.yaml", GOVERNANCE);
        self.is_unreadable = false;
        self.bench.restart().await;
        self.grants.retain(|grant| grant.until.is_some());
        for action in self.actions.iter_mut().filter(|action| action.status == Status::Executing) {
            action.end(Status::OutcomeUnknown, self.bench.seconds_ahead);
        }
    }

    async fn step(&mut self) {
        // Mostly one of the newest actions, which are still open.
        let back = [4, 4, 30][self.below(3)];
        let (index, person) = (self.actions.len().checked_sub(1 + self.below(back)), PEOPLE[self.below(4)]);
        match (self.below(40), index) {
            (0..=9, Some(index)) => self.decide(index, person).await,
            (10..=16, Some(index)) => self.release(index).await,
            (17..=20, Some(index)) => self.finish(index).await,
            (21..=23, Some(index)) => self.edit(index, person).await,
            (24, Some(index)) => self.cancel(index, person).await,
            (25 | 26, Some(index)) => self.agent_tries(index).await,
            (27 | 28, _) => self.jump().await,
            (29, _) => self.restart().await,
            (30, _) if !self.grants.is_empty() => {
                let id = self.grants.remove(0).id;
                self.revoked
                    .push(self.bench.gate.revoke_grant(id, self.bench.human(person)).await.unwrap().id);
            }
            (dice, _) if dice == 31 || self.is_unreadable => {
                self.is_unreadable = !self.is_unreadable;
                self.bench
                    .rewrite("policies/org.yaml", if self.is_unreadable { "rules: [" } else { GOVERNANCE });
            }
            _ => self.call().await,
        }
    }

    async fn compare(&self) {
        let stored = self.bench.gate.list(Filter::default(), Page::oldest(u64::MAX)).await.unwrap().actions;
        assert_eq!(stored.len(), self.actions.len());
        for (stored, expected) in stored.iter().zip(&self.actions) {
            assert_eq!(
                (&stored.id, stored.status, &stored.call.arguments),
                (&expected.id, expected.status, &arguments(expected.n))
            );
            assert_eq!(
                expected.sent,
                u32::from(stored.status == Status::Executing || stored.status.has_run())
            );
        }
    }
}

#[tokio::test]
async fn random_histories_keep_the_five_promises() {
    let seeds = std::env::var("COUNTERSIGN_SEEDS").map_or(12, |seeds| seeds.parse().unwrap());
    let mut reached = std::collections::HashSet::new();
    for seed in 0..seeds {
        println!("seed {seed}");
        let random = TestRng::from_seed(RngAlgorithm::ChaCha, &u64::to_le_bytes(seed).repeat(4));
        let bench = Bench::new(&POLICY.replace("timeout: 1h", "timeout: 1h, run_idle: 30d")).await;
        let mut model = Model {
            bench,
            random,
            actions: Vec::new(),
            grants: Vec::new(),
            revoked: Vec::new(),
            is_unreadable: false,
        };
        for _ in 0..150 {
            model.step().await;
            model.compare().await;
            reached.extend(model.actions.iter().map(|action| action.status));
        }
        assert!(matches!(model.bench.gate.verify(None).await.unwrap(), Verified::Intact(_)));
    }
    assert_eq!(reached.len(), Status::ALL.len());
}
