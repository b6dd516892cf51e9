//! An action, and what refers to one.

mod chain;
mod grants;
mod record;

use std::time::Duration;

use jiff::Timestamp;
use serde_json::{Value, json};

use super::*;
use crate::formats::{json, time};

const START: Timestamp = Timestamp::UNIX_EPOCH;
const HOUR: Duration = Duration::from_secs(3600);

fn human(name: &str) -> Identity {
    Identity {
        reviewer: Reviewer { name: name.into(), roles: vec!["finance".into()] },
        proof: Proof::Terminal,
    }
}

/// A call to `bank.pay` by `bot` for alice, which any one reviewer may approve. `pin` is masked.
fn action(arguments: Value) -> Action {
    let agent = Agent::remote("token", "bot", Some("alice"));
    let origin = Origin {
        agent,
        run: "run_1".into(),
        process: "p".into(),
        site: "s".into(),
        server: Some("up".into()),
        instance: None,
        is_stateful: false,
    };
    let call = Call::mcp("bank", "pay", json::object(arguments));
    let mut action = Action::new("w", origin, call, Mask::new(&["pin".into()]), START, HOUR);
    action.requirement = Requirement::of(vec![Need::anyone("bank", "it is a payment")]);
    action
}
