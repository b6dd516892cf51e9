//! Calls that a grant approves. Each has an idempotency key, and is sent again until it is answered.

use std::collections::{HashMap, HashSet};

use parking_lot::Mutex;

use crate::support::*;

#[derive(Default)]
pub struct GrantedCalls {
    unanswered: Mutex<Vec<u64>>,
    /// The status that each call was answered with.
    answered: Mutex<HashMap<u64, String>>,
}

impl GrantedCalls {
    /// Gives the grant.
    pub fn new(world: &World) -> Self {
        let _proxy = world.serve_http();
        let id = world.call("bot", "pay", json!({ "to": "first" })).id();
        world.respond("alice", &id, json!({ "status": "approved", "grant": "24h" })).is(200);
        world.await_status(&id, "executed");
        Self::default()
    }

    /// Sends an unanswered call again, or else a new one with the number `next`.
    pub fn carry(&self, world: &World, next: u64) {
        let n = self.unanswered.lock().pop().unwrap_or(next);
        let call = json!({
            "name": "pay",
            "arguments": { "to": "account", "amount": n },
            "_meta": { "countersign/idempotency-key": format!("payment-{n}") },
        });
        // A stream that the kill cut short can look like a whole answer.
        let answer = Response::attempt(world.stateless("bot", "tools/call", call));
        match answer.filter(|answer| answer.body.contains("countersign/action")) {
            Some(answer) => drop(self.answered.lock().insert(n, answer.json()["result"].status())),
            None => self.unanswered.lock().push(n),
        }
    }

    pub fn check(&self, world: &World) {
        while !self.unanswered.lock().is_empty() {
            self.carry(world, 0);
        }
        let stored = settled_actions(world);
        let amount = |call: &Value| call["arguments"]["amount"].as_u64();
        let (mut statuses, mut ran) = (HashMap::new(), HashSet::new());
        for (n, action) in stored.values().filter_map(|action| Some((amount(action)?, action))) {
            assert!(statuses.insert(n, action["status"].as_str().unwrap()).is_none(), "{n} has two actions");
        }
        for n in world.calls_to("up").iter().filter_map(amount) {
            assert!(ran.insert(n), "{n} ran twice");
            assert!(statuses.contains_key(&n), "{n} ran with no action");
        }
        for (n, told) in self.answered.lock().iter() {
            let status = *statuses.get(n).unwrap_or_else(|| panic!("{n} is lost"));
            assert!(told != "executed" || status == told, "{n} was told {told}, yet is {status}");
            assert!(
                status == "outcome_unknown" || (status == "executed" && ran.contains(n)),
                "{n} is {status}"
            );
        }
        assert!(!ran.is_empty());
        let unknown = statuses.values().filter(|status| **status == "outcome_unknown").count();
        println!("{} granted, {} ran, {unknown} with an unknown outcome", statuses.len(), ran.len());
    }
}
