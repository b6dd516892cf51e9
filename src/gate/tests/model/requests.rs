//! The steps in which an agent, a reviewer or the executor asks something of the gate.

use std::time::Duration;

use super::expected::{Vote, is_denied};
use super::*;

const GRANT: i64 = 1000;

impl Model {
    pub async fn new_call(&mut self) {
        let name = ["free", "one", "one", "one", "two", "two", "erase", "erase", "hidden"][self.below(9)];
        let (by, n) = (self.below(2), self.below(10) as u64);
        self.call(by, name, n).await;
    }

    /// The agent sends one of an action's revisions again.
    pub async fn retry(&mut self, index: usize) {
        let revision = self.below(self.actions[index].revisions.len());
        let action = &self.actions[index];
        self.call(action.agent, action.tool, action.revisions[revision].n).await;
    }

    async fn call(&mut self, by: usize, name: &'static str, n: u64) {
        let (files, now) = (self.files(), self.now());
        self.bench.is_ready = self.below(2) == 0;
        let submitted = self.bench.offer(by, proposal(self.tool(name), n)).await;
        let is_hidden = name == "hidden" || (name == "one" && files.excludes_one);
        let denied = !is_hidden && is_denied(name, n, &[self.listed, self.accepted]);
        let passes =
            !denied && !files.needs_two(name, n) && (name == "free" || (name == "one" && !files.holds_one));

        let is_same = |action: &Expected| {
            action.agent == by
                && action.tool == name
                && action.revisions.iter().any(|revision| revision.n == n)
        };
        let here = || self.actions.iter().filter(|action| is_same(action) && action.server == files.server);
        let is_joinable = |action: &Expected| match action.status {
            Status::Rejected => action.ended_at == now && (denied || !action.is_denied),
            status if status.has_run() => action.ended_at == now,
            status => !status.is_final(),
        };
        let must_join =
            here().any(|action| !action.status.is_final()) || here().next_back().is_some_and(is_joinable);
        let ran_elsewhere = self.actions.iter().any(|action| {
            let is_sent = action.status == Status::Executing || action.status.has_run();
            is_same(action) && action.server != files.server && is_sent && is_joinable(action)
        });
        let must_warn = ran_elsewhere && !denied && here().next().is_none();
        let Ok(submitted) = submitted else { return assert!(self.is_unreadable || is_hidden) };
        assert!(!self.is_unreadable, "doubt must close the gate");
        match &submitted {
            Submitted::Joined(joined) => {
                assert!(here().any(|action| action.id == joined.id && is_joinable(action)))
            }
            _ if must_join => panic!("a retry did not join its action"),
            _ if is_hidden => panic!("a hidden tool was called"),
            Submitted::NeedsPreview(_) => panic!("no tool has a preview"),
            Submitted::Passed(_) => assert!(passes && !must_warn),
            Submitted::Parked(action) if action.possible_repeat().is_some() => {
                assert!(ran_elsewhere || here().any(|action| action.status == Status::OutcomeUnknown))
            }
            Submitted::Parked(_) => assert!(!passes && !must_warn),
            Submitted::Claimed(..) => assert!(!passes && !must_warn && self.bench.is_ready),
        }

        // What was asked of another server must not run beside this.
        for action in &mut self.actions {
            if is_same(action) && action.server != files.server && action.status.is_unsent() {
                let is_spared = matches!(submitted, Submitted::Joined(_))
                    && self.bench.action(&action.id).await.status.is_unsent();
                if !is_spared {
                    action.end(Status::Cancelled, now);
                }
            }
        }
        match submitted {
            Submitted::Parked(action) => self.add(*action, by, name, n, denied),
            Submitted::Claimed(action, cleared) => {
                self.add(*action, by, name, n, denied);
                let action = self.actions.last_mut().unwrap();
                assert_eq!(action.status, Status::Approved, "a call was sent that no grant approves");
                assert_eq!(cleared.spend(Clone::clone).0["arguments"], json!({ "n": n }));
                (action.sent, action.status) = (1, Status::Executing);
            }
            _ => {}
        }
    }

    fn add(&mut self, stored: Action, agent: usize, tool: &'static str, n: u64, is_denied: bool) {
        let (files, now, may_repeat) = (self.files(), self.now(), stored.possible_repeat().is_some());
        let mut action = Expected {
            id: stored.id,
            agent,
            tool,
            server: files.server,
            is_own: true,
            n,
            tool_changes: 0,
            revisions: Vec::new(),
            definition: self.listed,
            former: (tool == "erase" && self.listed != self.accepted).then_some(self.accepted),
            status: if is_denied { Status::Rejected } else { Status::AwaitingApproval },
            is_denied,
            needs_two: false,
            may_repeat,
            can_escalate: tool == "two",
            has_escalated: false,
            votes: Default::default(),
            made_at: now,
            ended_at: now,
            sent: 0,
        };
        action.tighten(files);
        let covers = |grant: &&Granted| {
            (grant.tool, grant.server) == (tool, files.server) && grant.agent.is_none_or(|own| own == agent)
        };
        let covering: Vec<_> = self.grants.iter().filter(covers).map(|grant| &grant.id).collect();
        let is_granted = !is_denied && action.is_grantable() && !covering.is_empty();
        assert_eq!(
            stored.votes.len(),
            usize::from(is_granted),
            "a grant was worth more or less than it should be"
        );
        for vote in stored.votes {
            assert!(vote.grant.as_ref().is_some_and(|grant| covering.contains(&grant)));
            action.votes.insert(vote.reviewer.name, Vote { from_finance: false, grant: vote.grant });
            action.status = Status::Approved;
        }
        self.actions.push(action);
    }

    pub async fn decide(&mut self, index: usize, person: &'static str) {
        let (revision, dice, files, now) = (self.below(5), self.below(12), self.files(), self.now());
        let action = &mut self.actions[index];
        // Mostly the current revision; sometimes an older one, or none, which means the first.
        let older = action.revisions.get(action.revisions.len().saturating_sub(2));
        let named = [None, older].get(revision).copied().unwrap_or(action.revisions.last());
        let seen = named.unwrap_or(&action.revisions[0]);
        let (answer, grant) = match dice {
            0 => (Answer::Reject, None),
            1..=5 => {
                let scopes =
                    [GrantScope::Always, GrantScope::Run, GrantScope::For(Duration::from_secs(GRANT as u64))];
                let scope = if person == "alice" { GrantScope::Always } else { scopes[dice % 3] };
                (Answer::Grant(scope), Some(scope))
            }
            _ => (Answer::Approve, None),
        };
        let counts = action.status == Status::AwaitingApproval
            && action.may_decide(person, files)
            && (seen.n, seen.tool_changes) == (action.n, action.tool_changes)
            && (dice == 0 || !action.has_counting_vote_of(person))
            && grant.is_none_or(|scope| {
                action.is_grantable() && (scope != GrantScope::Always || files.is_admin(person))
            });
        let shown = Shown { digest: named.map(|revision| revision.digest.clone()), voidings: None };
        let known = self.bench.gate.trust.grants().await.unwrap();
        let decided = self.bench.decide(&action.id, person, answer, shown).await;
        assert_eq!(decided.is_ok(), counts, "a decision counted, or did not: {:?}", decided.err());
        if !counts {
            return;
        }
        if dice == 0 {
            return action.end(Status::Rejected, now);
        }
        action.votes.insert(person.into(), Vote { from_finance: files.is_in_finance(person), grant: None });
        if action.is_approvable() {
            action.status = Status::Approved;
        }
        // A run ends with its process.
        if let Some(scope) = grant
            && (scope != GrantScope::Run || action.is_own)
        {
            let mut grants = self.bench.gate.trust.grants().await.unwrap().into_iter();
            self.grants.push(Granted {
                id: grants.find(|grant| !known.contains(grant)).unwrap().id,
                tool: action.tool,
                server: action.server,
                agent: (scope != GrantScope::Always).then_some(action.agent),
                scope,
                until: if matches!(scope, GrantScope::For(_)) { now + GRANT } else { i64::MAX },
            });
        }
    }

    pub async fn edit(&mut self, index: usize, person: &str) {
        let (n, files, its_files) = (self.below(10) as u64, self.files(), self.files_for(index));
        let action = &mut self.actions[index];
        let edited =
            self.bench.gate.decisions.edit(&action.id, arguments(n), self.bench.human(person), None).await;
        let is_hidden = action.tool == "one" && its_files.excludes_one;
        let counts = action.status == Status::AwaitingApproval
            && action.may_decide(person, files)
            && (n == action.n || !(self.is_unreadable || is_hidden || action.would_deny(n, self.accepted)));
        assert_eq!(edited.is_ok(), counts, "an edit counted, or did not: {:?}", edited.err());
        if counts && n != action.n {
            action.n = n;
            action.votes.clear();
            action.tighten(its_files);
        }
    }

    pub async fn cancel(&mut self, index: usize, person: &str) {
        let (files, now, action) = (self.files(), self.now(), &mut self.actions[index]);
        let cancelled = self.bench.gate.decisions.cancel(&action.id, self.bench.human(person), None).await;
        assert_eq!(
            cancelled.is_ok(),
            action.status.is_unsent() && (person == "alice" || action.may_decide(person, files))
        );
        if cancelled.is_ok() {
            action.end(Status::Cancelled, now);
        }
    }

    /// An agent tries all that it has. It can only reject what is its own.
    pub async fn agent_tries(&mut self, index: usize) {
        let (by, rejects, now, gate) = (self.below(2), self.below(3) == 0, self.now(), &self.bench.gate);
        let (decisions, action) = (&gate.decisions, &mut self.actions[index]);
        let guess = action.revisions[0].digest.to_string();
        assert!(decisions.approve_in_chat(&action.id, agent(by), Some(guess)).await.is_err());
        assert!(matches!(decisions.approve_in_chat(&action.id, agent(by), None).await, Ok(None)));
        assert!(gate.people.by_form(&agent(by)).is_err());
        assert!(gate.agent_requests.withdraw(&action.id, agent(by), Status::Approved, None).await.is_err());
        assert_eq!(gate.reports.own(&action.id, &agent(by)).await.is_ok(), by == action.agent);
        if rejects {
            let rejected =
                gate.agent_requests.withdraw(&action.id, agent(by), Status::Rejected, None).await.is_ok();
            assert_eq!(rejected, by == action.agent && action.status == Status::AwaitingApproval);
            if rejected {
                action.end(Status::Rejected, now);
            }
        }
    }

    /// Claims whatever the status, twice at once, if this process has the action's server.
    pub async fn release(&mut self, index: usize) {
        let (files, tool) = (self.files(), self.tool(self.actions[index].tool));
        let action = &mut self.actions[index];
        if action.server != files.server {
            return;
        }
        let claim =
            async || self.bench.gate.releases.claim(&action.id, at(tool.clone())).await.ok().flatten();
        let (first, second) = tokio::join!(claim(), claim());
        if action.status == Status::Approved && action.tool == "erase" && action.definition != self.listed {
            action.redefine(self.listed, self.accepted);
            self.hold_to(index, self.files_for(index));
            self.bench.gate.maintenance.recheck_all().await.unwrap();
        } else if action.status == Status::Approved {
            self.hold_to(index, files);
        }
        let (action, sent) = (&mut self.actions[index], Vec::from_iter(first.into_iter().chain(second)));
        assert_eq!(
            sent.len(),
            usize::from(action.status == Status::Approved && !self.is_unreadable),
            "a call was sent, or was not"
        );
        for cleared in sent {
            let params = cleared.spend(Clone::clone).0;
            assert_eq!(
                (&params["name"], &params["arguments"]),
                (&json!(action.tool), &json!({ "n": action.n }))
            );
            (action.sent, action.status) = (action.sent + 1, Status::Executing);
        }
    }

    pub async fn finish(&mut self, index: usize) {
        let outcomes =
            [Outcome::Result(json!({})), Outcome::Error(json!({})), Outcome::Unknown(String::new())];
        let (outcome, now) = (outcomes[self.below(3)].clone(), self.now());
        if self.actions[index].status == Status::Executing {
            self.actions[index].end(outcome.status(), now);
            self.bench.gate.releases.record(&self.actions[index].id, outcome, None).await.unwrap();
        }
    }
}
