//! Load that remembers what the gate acknowledged, to compare afterwards with the store and the upstream.

use std::collections::{HashMap, HashSet};

use parking_lot::Mutex;

use super::*;

/// SplitMix64, so that a seed gives the same choices everywhere.
pub struct Random(u64);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(seed)
    }

    pub fn below(&mut self, bound: u64) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ (mixed >> 31)) % bound
    }
}

/// Decides as bob. `None` if the gate did not answer.
pub fn send_decision(world: &World, id: &str, status: &str) -> Option<u16> {
    let request =
        world.api_request("bob", &format!("POST /approvals/{id}/respond"), json!({ "status": status }));
    Response::attempt(request).map(|answer| answer.status)
}

/// Every action by its id, once none is about to run or running.
pub fn settled_actions(world: &World) -> HashMap<String, Value> {
    for status in ["approved", "executing"] {
        until("every approved call to end", || {
            world.get(&format!("/approvals?status={status}"))["total"] == 0
        });
    }
    let stored = world.run(&["history", "--json", "--limit", "10000000"]).json();
    let stored: Vec<Value> = serde_json::from_value(stored).unwrap();
    stored.into_iter().map(|action| (action["id"].as_str().unwrap().to_owned(), action)).collect()
}

/// The calls to one tool that is held.
#[derive(Default)]
pub struct Ledger {
    tool: &'static str,
    /// Each action's arguments, by its id.
    held: Mutex<HashMap<String, Value>>,
    /// An approval was sent, whatever became of it.
    wanted: Mutex<HashSet<String>>,
    /// The decisions that were answered with 200.
    decided: Mutex<Vec<(String, &'static str)>>,
}

impl Ledger {
    pub fn of(tool: &'static str) -> Self {
        Self { tool, ..Self::default() }
    }

    /// `None` if the gate did not acknowledge the call.
    pub fn hold(&self, world: &World, arguments: Value) -> Option<String> {
        let call = json!({ "name": self.tool, "arguments": arguments });
        let answer = Response::attempt(world.stateless("bot", "tools/call", call))?;
        let id = answer.json()["result"]["_meta"]["countersign/action"]["id"].as_str()?.to_owned();
        self.held.lock().insert(id.clone(), arguments);
        Some(id)
    }

    /// Says whether the action is now decided, by this request or another.
    pub fn decide(&self, world: &World, id: &str, status: &'static str) -> bool {
        if status == "approved" {
            self.wanted.lock().insert(id.to_owned());
        }
        let code = send_decision(world, id, status);
        self.decided.lock().extend((code == Some(200)).then(|| (id.to_owned(), status)));
        matches!(code, Some(200 | 409))
    }

    pub fn decisions(&self) -> usize {
        self.decided.lock().len()
    }

    /// Nothing acknowledged is lost, nothing ran twice, and nothing ran unapproved. Returns the stored actions.
    pub fn check(&self, world: &World) -> HashMap<String, Value> {
        let stored = settled_actions(world);
        let status =
            |id: &str| stored.get(id).unwrap_or_else(|| panic!("{id} is lost"))["status"].as_str().unwrap();
        let (held, wanted, mut ran) = (self.held.lock(), self.wanted.lock(), HashSet::new());
        for call in world.calls_to("up").into_iter().filter(|call| call["name"] == self.tool) {
            let id = call["_meta"]["countersign/idempotency-key"].as_str().unwrap().to_owned();
            assert!(wanted.contains(&id) && stored[&*id]["resolved_by"] == "bob", "{id} ran unapproved");
            assert!(
                ["executed", "outcome_unknown"].contains(&status(&id)),
                "{id} ran, yet is {}",
                status(&id)
            );
            assert_eq!(call["arguments"], held[&id]);
            assert!(ran.insert(id), "it ran twice: {call}");
        }
        for id in held.keys() {
            assert!(status(id) != "executed" || ran.contains(id), "{id} never ran");
        }
        let mut settled = HashSet::new();
        for (id, decision) in &*self.decided.lock() {
            assert!(settled.insert(id.clone()), "{id} was decided twice");
            let kept =
                if *decision == "approved" { &["executed", "outcome_unknown"][..] } else { &["rejected"] };
            assert!(kept.contains(&status(id)), "{id} was {decision}, yet is {}", status(id));
        }
        assert!(!ran.is_empty());
        let unknown = held.keys().filter(|id| status(id) == "outcome_unknown").count();
        println!(
            "{}: {} held, {} decided, {} ran, {unknown} with an unknown outcome",
            self.tool,
            held.len(),
            settled.len(),
            ran.len()
        );
        stored
    }
}
