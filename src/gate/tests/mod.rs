//! The real gate on a real store, with a clock that the tests move.

mod claims;
mod files;
mod model;
mod outcomes;
mod pins;
mod refusals;
mod scenes;
mod standing;

use std::sync::Arc;

use serde_json::{Value, json};

use super::*;
use crate::action::{
    Action, ActionId, Agent, Call, Digest, GrantScope, IDEMPOTENCY_KEY, Object, Outcome, Proof, Site, Status,
};
use crate::config::Sources;
use crate::formats::json;

/// `free` passes, `one` needs any reviewer, and `two` needs two from finance other than alice. An
/// `n` over 8 is denied.
const POLICY: &str = "
metadata: { id: test }
action_space:
  mcp_servers: [{ alias: up, approval: true, allowed_tools: [{ name: free, approval: false }, one, two] }]
x-countersign:
  servers: { up: { command: none } }
  state_dir: state
  policy_registry: policies
  approvals: { timeout: 1h }
  reviewers: [{ name: alice, roles: [admin, finance] }, { name: bob, roles: [finance] }, \
              { name: carol, roles: [finance] }, { name: eve }]
";
const GOVERNANCE: &str = "
applies_to: always
rules:
  - { name: two, match: { tool: two }, approvers: { roles: [finance], quorum: 2 } }
  - { name: cap, condition: { args_match: { n: { gt: 8 } } }, action: deny }
";

struct Bench {
    folder: tempfile::TempDir,
    gate: Arc<Gate>,
    runs: [Arc<Run>; 2],
    seconds_ahead: i64,
    /// Whether calls are made as if their server could take them at once.
    is_ready: bool,
}

enum Answer {
    Approve,
    Grant(GrantScope),
    EditInto(Object),
    Reject,
}

/// Agent 0 acts for alice, and agent 1 for nobody.
fn agent(index: usize) -> Agent {
    Agent::remote("token", &index.to_string(), (index == 0).then_some("alice"))
}

fn arguments(n: u64) -> Object {
    json::object(json!({ "n": n }))
}

fn listed(definition: Value) -> Arc<Tool> {
    ToolList::new("up", vec![definition.clone()]).tool(&definition)
}

fn tool(name: &str) -> Arc<Tool> {
    listed(json!({ "name": name, "inputSchema": { "properties": { "n": { "type": "integer" } } } }))
}

fn at(tool: Arc<Tool>) -> Destination {
    Destination { tool, ..Destination::default() }
}

fn proposal(tool: Arc<Tool>, n: u64) -> Proposal {
    Proposal { call: Call::mcp("up", tool.name(), arguments(n)), context: Default::default(), tool }
}

/// Returns once the writes that were begun before are over: writers take their turns in order.
async fn await_writers(gate: &Arc<Gate>) {
    gate.workspace.write(|_| Ok(())).await.unwrap();
}

/// Moves the clock of timers. [`Bench::jump`] moves the store's.
async fn skip_time(seconds: u64) {
    tokio::time::pause();
    tokio::time::advance(std::time::Duration::from_secs(seconds)).await;
    tokio::time::resume();
}

impl Bench {
    async fn new(policy: &str) -> Self {
        // Durability has its own tests, and memory is much quicker to sync.
        let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        std::fs::create_dir(folder.path().join("policies")).unwrap();
        std::fs::write(folder.path().join("policies/org.yaml"), GOVERNANCE).unwrap();
        std::fs::write(folder.path().join("policy.yaml"), policy).unwrap();
        Self {
            gate: Self::open(&folder).await,
            folder,
            runs: Default::default(),
            seconds_ahead: 0,
            is_ready: false,
        }
    }

    async fn open(folder: &tempfile::TempDir) -> Arc<Gate> {
        Gate::open_to_serve(
            Config::load(&Sources { config: folder.path().join("policy.yaml"), runtime: None })
                .unwrap()
                .into(),
        )
        .await
        .unwrap()
    }

    async fn restart(&mut self) {
        (self.gate, self.runs) = (Self::open(&self.folder).await, Default::default());
        self.jump(0);
        self.gate.maintenance.sweep().await.unwrap();
    }

    fn jump(&mut self, seconds: i64) {
        self.seconds_ahead += seconds;
        self.gate.workspace.store.set_clock_ahead(self.seconds_ahead * 1000);
    }

    async fn rewrite(&self, file: &str, text: &str) {
        std::fs::write(self.folder.path().join(file), text).unwrap();
        self.gate.workspace.reload_rules().await.unwrap();
    }

    fn human(&self, name: &str) -> Human {
        Human::unchecked(self.gate.workspace.started.reviewer(name).unwrap().clone(), Proof::ApiToken)
    }

    fn approver(&self, name: &str) -> Approver {
        self.human(name).approver().unwrap()
    }

    /// The server lists these tools.
    async fn list(&self, tools: &[Arc<Tool>]) {
        let list = ToolList::new("up", tools.iter().map(|tool| tool.definition.clone()).collect());
        self.gate.tools.observe(&list, tools.to_vec()).await;
        tokio::task::yield_now().await;
        await_writers(&self.gate).await;
    }

    async fn propose(&self, by: usize, name: &str, n: u64, context: Value) -> Result<Submitted> {
        self.offer(by, Proposal { context: json::object(context), ..proposal(tool(name), n) }).await
    }

    async fn offer(&self, by: usize, proposal: Proposal) -> Result<Submitted> {
        match self.gate.calls.pass(proposal, &self.runs[by]).await {
            Ok(cleared) => Ok(Submitted::Passed(cleared)),
            Err(proposal) => {
                let server = self.gate.workspace.server_named("up").unwrap();
                let sender = Sender {
                    former_site: None,
                    agent: agent(by),
                    run: self.runs[by].clone(),
                    site: Site::new(&server, &[]),
                    server: Some(server),
                    instance: None,
                    reason: None,
                    readiness: Box::new(match self.is_ready {
                        true => || Readiness::Ready,
                        false => || Readiness::NotReady,
                    }),
                };
                self.gate.calls.submit(*proposal, sender).await
            }
        }
    }

    async fn decide(&self, id: &ActionId, name: &str, answer: Answer, shown: Shown) -> Result<Action> {
        let (arguments, grant) = match answer {
            Answer::Reject => {
                return self.gate.decisions.decide(id, Choice::reject(&self.human(name)).of(shown)).await;
            }
            Answer::Approve => (None, None),
            Answer::Grant(scope) => (None, Some(crate::action::GrantTerms::any_call(scope))),
            Answer::EditInto(arguments) => (Some(arguments), None),
        };
        self.gate
            .decisions
            .decide(id, Choice::Approve { by: self.approver(name), arguments, grant }.of(shown))
            .await
    }

    async fn action(&self, id: &ActionId) -> Action {
        self.gate.reports.detail(id, Audience::Reviewer).await.unwrap().action
    }

    /// What would go on the wire, if the claim succeeds.
    async fn claim(&self, id: &ActionId, name: &str) -> Option<Object> {
        self.gate
            .releases
            .claim(id, at(tool(name)))
            .await
            .ok()
            .flatten()
            .map(|cleared| cleared.spend(Clone::clone).0)
    }

    /// The action that a call by agent 0 makes or joins.
    async fn call_with(&self, name: &str, n: u64, context: Value) -> Action {
        match self.propose(0, name, n, context).await.unwrap() {
            Submitted::Parked(action) | Submitted::Joined(action) | Submitted::Claimed(action, _) => *action,
            Submitted::Passed(_) | Submitted::NeedsPreview(_) => panic!("it was not stored"),
        }
    }

    async fn call(&self, name: &str, n: u64) -> Action {
        self.call_with(name, n, json!({})).await
    }

    async fn approve(&self, id: &ActionId, name: &str) {
        self.decide(id, name, Answer::Approve, Shown::default()).await.unwrap();
    }

    /// Approves, and grants later calls.
    async fn grant(&self, id: &ActionId, name: &str, scope: GrantScope) -> Result<Action> {
        self.decide(id, name, Answer::Grant(scope), Shown::default()).await
    }

    async fn run(&self, id: &ActionId) {
        self.claim(id, "one").await.unwrap();
        self.gate.releases.record(id, Outcome::Result(json!({})), None).await.unwrap();
    }
}
