//! Random histories against a model that knows only the rules. After every step, the gate must be
//! where the model is, which holds it to the five promises.

mod changes;
mod expected;
mod requests;

use proptest::prelude::RngExt;
use proptest::test_runner::{RngAlgorithm, TestRng};

use self::expected::{Definition, Expected, Files, Revision};
use super::*;

const PEOPLE: [&str; 4] = ["alice", "bob", "carol", "eve"];
const STEPS: usize = 250;

struct Granted {
    id: String,
    tool: &'static str,
    server: usize,
    /// `None` is for every agent.
    agent: Option<usize>,
    scope: GrantScope,
    until: i64,
}

struct Model {
    bench: Bench,
    random: TestRng,
    actions: Vec<Expected>,
    grants: Vec<Granted>,
    revoked: Vec<String>,
    started: Files,
    newest: Files,
    is_unreadable: bool,
    listed: Definition,
    accepted: Definition,
}

impl Model {
    async fn new(seed: u64) -> Self {
        let files = Files { holds_one: true, has_threshold: true, ..Files::default() };
        let definition = Definition { is_destructive: true, wording: 0 };
        let mut model = Self {
            bench: Bench::new(&files.policy()).await,
            random: TestRng::from_seed(RngAlgorithm::ChaCha, &seed.to_le_bytes().repeat(4)),
            actions: Vec::new(),
            grants: Vec::new(),
            revoked: Vec::new(),
            started: files,
            newest: files,
            is_unreadable: false,
            listed: definition,
            accepted: definition,
        };
        model.restart().await;
        model
    }

    fn below(&mut self, bound: usize) -> usize {
        self.random.random_range(0..bound)
    }

    fn now(&self) -> i64 {
        self.bench.seconds_ahead
    }

    fn files(&self) -> Files {
        self.started.and(self.newest)
    }

    /// Until it is sent from here, another process's action is held to the newest files alone.
    fn files_for(&self, index: usize) -> Files {
        if self.actions[index].is_own { self.files() } else { self.newest }
    }

    fn tool(&self, name: &str) -> Arc<Tool> {
        let Definition { is_destructive, wording } = self.listed;
        let erase = json!({
            "name": name,
            "description": wording.to_string(),
            "annotations": { "destructiveHint": is_destructive },
        });
        if name == "erase" { listed(erase) } else { tool(name) }
    }

    /// Mostly an action that is still open.
    fn pick(&mut self) -> Option<usize> {
        let any = self.below(4) == 0;
        let choices: Vec<_> =
            (0..self.actions.len()).filter(|index| any || !self.actions[*index].status.is_final()).collect();
        choices.iter().rev().nth(self.below(choices.len().clamp(1, 8))).copied()
    }

    async fn step(&mut self) {
        let (index, person) = (self.pick(), PEOPLE[self.below(4)]);
        match (self.below(60), index) {
            (0..=11, Some(index)) => self.decide(index, person).await,
            (12..=19, Some(index)) => self.release(index).await,
            (20..=22, Some(index)) => self.finish(index).await,
            (23..=28, Some(index)) => self.edit(index, person).await,
            (29..=33, Some(index)) => self.retry(index).await,
            (34, Some(index)) => self.cancel(index, person).await,
            (35, Some(index)) => self.agent_tries(index).await,
            (36 | 37, _) => self.jump().await,
            (38 | 39, _) => self.restart().await,
            (40..=43, _) => self.change_files(index, person).await,
            (44 | 45, _) => self.change_tool().await,
            (46, _) => self.accept_pin(person).await,
            (47, _) if !self.grants.is_empty() => self.revoke(person).await,
            (dice, _) if dice == 48 || self.is_unreadable => self.break_or_mend_files().await,
            _ => self.new_call().await,
        }
    }

    async fn compare(&mut self) {
        let stored = self
            .bench
            .gate
            .reports
            .list(Filter::default(), Page::oldest(u64::MAX), Audience::Reviewer)
            .await
            .unwrap()
            .actions;
        assert_eq!(stored.len(), self.actions.len());
        for (stored, expected) in stored.into_iter().zip(&mut self.actions) {
            let (n, tool_changes) = (expected.n, expected.tool_changes);
            assert_eq!(
                (&stored.id, stored.status, &stored.call.arguments),
                (&expected.id, expected.status, &arguments(n)),
                "an action is not where the model is"
            );
            assert_eq!(
                expected.sent,
                u32::from(stored.status == Status::Executing || stored.status.has_run())
            );
            if expected.revisions.last().is_none_or(|last| (last.n, last.tool_changes) != (n, tool_changes)) {
                expected.revisions.push(Revision { n, tool_changes, digest: stored.digest });
            }
        }
    }
}

#[tokio::test]
async fn random_histories_keep_the_five_promises() {
    let seeds = std::env::var("COUNTERSIGN_SEEDS").map_or(16, |seeds| seeds.parse().unwrap());
    let mut reached = std::collections::HashSet::new();
    for seed in 0..seeds {
        println!("seed {seed}");
        let mut model = Model::new(seed).await;
        for _ in 0..STEPS {
            model.step().await;
            model.compare().await;
            reached.extend(model.actions.iter().map(|action| action.status));
        }
        if let Verified::Broken(fault) = model.bench.gate.audit.verify(None).await.unwrap() {
            panic!("{fault}");
        }
    }
    // Only a hook's action is left to its client.
    assert_eq!(reached.len(), Status::ALL.iter().filter(|status| **status != Status::LeftToClient).count());
}
