//! The steps in which the world changes around the actions: files, tools, grants, the clock, the process.

use super::*;

/// Every jump is a multiple of this, which is far more than a test takes, so real time decides nothing.
const JUMP: i64 = 700;

impl Model {
    /// What the rules now mean for one action.
    pub fn hold_to(&mut self, index: usize, files: Files) {
        let (now, action) = (self.now(), &mut self.actions[index]);
        if self.is_unreadable || !action.status.is_unsent() {
            return;
        }
        if (action.tool == "one" && files.excludes_one) || action.would_deny(action.n, self.accepted) {
            // Only a process that has its server denies it.
            if action.server == self.started.server {
                action.deny(now);
            }
            return;
        }
        action.tighten(files);
        action.votes.retain(|_, vote| vote.grant.as_ref().is_none_or(|grant| !self.revoked.contains(grant)));
        action.votes.retain(|person, vote| {
            let is_demoted = vote.from_finance && !self.newest.is_in_finance(person);
            vote.from_finance &= !is_demoted;
            !(is_demoted && action.needs_two)
        });
        if !action.is_approvable() {
            action.status = Status::AwaitingApproval;
        }
        action.follow_the_clock(now);
    }

    fn hold_all_to_the_rules(&mut self) {
        if self.newest.demotes_alice {
            self.revoked
                .extend(self.grants.extract_if(.., |grant| grant.agent.is_none()).map(|grant| grant.id));
        }
        for index in 0..self.actions.len() {
            self.hold_to(index, self.files_for(index));
        }
    }

    /// In the model and, as its maintenance would, in the gate.
    async fn recheck(&mut self) {
        self.hold_all_to_the_rules();
        self.bench.gate.maintenance.recheck_all().await.unwrap();
    }

    async fn write_files(&mut self) {
        self.is_unreadable = false;
        std::fs::write(self.bench.folder.path().join("policy.yaml"), self.newest.policy()).unwrap();
        self.bench.rewrite("policies/org.yaml", &self.newest.governance()).await;
    }

    fn flip_a_setting(&mut self) {
        let (dice, files) = (self.below(12), &mut self.newest);
        match dice {
            // Nothing happens to `one` while it is excluded, so that does not last.
            _ if files.excludes_one => files.excludes_one = false,
            0..=2 => files.holds_one ^= true,
            3 | 4 => files.has_threshold ^= true,
            5 => files.excludes_one = true,
            6 | 7 => files.demotes_alice ^= true,
            8 => files.demotes_bob ^= true,
            9 | 10 => files.never_escalates ^= true,
            _ => files.server ^= 1,
        }
    }

    pub async fn change_files(&mut self, index: Option<usize>, person: &'static str) {
        self.flip_a_setting();
        if self.below(3) == 0 {
            return self.restart().await;
        }
        self.write_files().await;
        // A request that comes before the gate has gone through its actions must fare no better.
        self.hold_all_to_the_rules();
        match (self.below(4), index) {
            (0, Some(index)) => self.decide(index, person).await,
            (1, Some(index)) => self.release(index).await,
            (2, _) => self.new_call().await,
            _ => {}
        }
        self.recheck().await;
    }

    pub async fn break_or_mend_files(&mut self) {
        if self.is_unreadable {
            self.write_files().await;
            self.recheck().await;
        } else {
            self.is_unreadable = true;
            self.bench.rewrite("policies/org.yaml", "rules: [").await;
        }
    }

    pub async fn restart(&mut self) {
        let folder = self.bench.folder.path();
        std::fs::write(folder.join("policy.yaml"), self.newest.policy()).unwrap();
        std::fs::write(folder.join("policies/org.yaml"), self.newest.governance()).unwrap();
        (self.started, self.is_unreadable) = (self.newest, false);
        self.bench.restart().await;
        self.bench.list(&[self.tool("erase")]).await;
        self.grants.retain(|grant| grant.scope != GrantScope::Run);
        for action in &mut self.actions {
            action.is_own = false;
            if action.status == Status::Executing {
                action.end(Status::OutcomeUnknown, self.bench.seconds_ahead);
            }
        }
        self.recheck().await;
    }

    pub async fn change_tool(&mut self) {
        let listed = Definition { is_destructive: self.below(4) == 0, wording: self.below(3) };
        if listed != self.listed && listed != self.accepted {
            self.grants.retain(|grant| grant.tool != "erase");
            for action in self.actions.iter_mut().filter(|action| action.tool == "erase") {
                if action.status.is_unsent() && action.definition != listed {
                    action.redefine(listed, self.accepted);
                }
            }
        }
        self.listed = listed;
        self.bench.list(&[self.tool("erase")]).await;
        self.recheck().await;
    }

    pub async fn accept_pin(&mut self, person: &str) {
        let shown = vec![("up.erase".into(), Digest::of(&self.tool("erase").definition))];
        let accepted = self.bench.gate.trust.accept_pins(shown, self.bench.approver(person)).await;
        let sheds_a_rule = self.accepted.is_destructive && !self.listed.is_destructive;
        assert_eq!(
            accepted.is_ok(),
            self.listed != self.accepted && (!sheds_a_rule || self.files().is_admin(person))
        );
        if accepted.is_ok() {
            self.accepted = self.listed;
            self.recheck().await;
        }
    }

    pub async fn revoke(&mut self, person: &str) {
        let id = self.grants.remove(0).id;
        self.revoked.push(self.bench.gate.trust.revoke_grant(id, self.bench.human(person)).await.unwrap().id);
        self.recheck().await;
    }

    pub async fn jump(&mut self) {
        let jumps = 1 + self.below(2) as i64;
        self.bench.jump(JUMP * jumps);
        let now = self.now();
        self.grants.retain(|grant| now < grant.until);
        for action in &mut self.actions {
            action.follow_the_clock(now);
        }
        if self.below(2) == 0 {
            self.bench.gate.maintenance.sweep().await.unwrap();
        }
    }
}
