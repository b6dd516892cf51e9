//! Who must approve: roles, quorums and the requester.

use crate::channels::{slack, webhook};
use crate::governance::two_from_finance;
use crate::support::*;

/// Runs a terminal command as another user of the same workspace.
pub fn typed_by(world: &World, who: &str, command: &[&str]) -> String {
    let mut settings = world.policy["x-countersign"].clone();
    settings["user"] = who.into();
    world.write("theirs.yaml", &settings.to_string());
    world.typed(&[&["--runtime", "theirs.yaml"], command].concat()).text
}

#[test]
fn codes_go_only_to_those_who_may_vote_and_each_counts_once() {
    let world = World::new().governed(two_from_finance());
    let mut agent = world.agent();
    let id = agent.hold("pay", json!({ "to": "A" }));
    let code = |who| {
        serde_json::from_str::<Value>(&capture(
            r"(?s)(\{.*\})",
            &typed_by(&world, who, &["show", &id, "--json"]),
        ))
        .unwrap()["code"]
            .clone()
    };
    assert_eq!([code("alice"), code("eve")], [Value::Null, Value::Null]);
    let (bobs, carols) = (code("bob"), code("carol"));
    for _ in 0..2 {
        assert_eq!(
            agent.call("approve_action", json!({ "action_id": id, "code": bobs })).status(),
            "awaiting_approval"
        );
    }
    world.assert_nothing_ran();
    assert_eq!(agent.call("approve_action", json!({ "action_id": id, "code": carols })).status(), "executed");
    assert_has!(typed_by(&world, "bob", &["pair", "--reviewer", "carol"]), "only an admin");
}

#[test]
fn an_edit_voids_the_votes_and_one_eligible_rejection_ends_the_action() {
    let world = World::new().governed(two_from_finance());
    let mut agent = world.agent();
    let id = agent.hold("pay", json!({ "to": "A" }));
    world.vote("bob", &id).is(200);
    let edited = world
        .respond("carol", &id, json!({ "status": "approved", "modified_arguments": { "to": "B" } }))
        .is(200)
        .json();
    assert_eq!(
        (&edited["status"], edited["votes"].as_array().unwrap().len()),
        (&json!("awaiting_approval"), 1)
    );
    let rejection = json!({ "status": "rejected", "digest": edited["digest"] });
    world.respond("eve", &id, rejection.clone()).is(403);
    assert_eq!(world.respond("bob", &id, rejection).is(200).json()["status"], "rejected");
    world.assert_nothing_ran();
}

#[test]
fn a_grant_lifts_only_a_grantable_rule_and_counts_as_one_eligible_vote() {
    let world = World::new().governed(two_from_finance());
    let mut agent = world.agent();
    let granting = json!({ "status": "approved", "grant": "1h" });
    world.api("alice", "PUT /agent/test/tools/up.pay/approval", json!({ "enabled": false })).is(200);
    let id = agent.hold("pay", json!({ "to": "A" }));
    assert_has!(world.respond("bob", &id, granting.clone()).is(403), "allows no grant");
    agent.leave();

    let mut rules = two_from_finance();
    rules[0]["grantable"] = true.into();
    world.govern(rules);
    let mut agent = world.agent();
    world.respond("bob", &agent.hold("pay", json!({ "to": "B" })), granting.clone()).is(200);
    let id = agent.hold("pay", json!({ "to": "C" }));
    // The requester's own permanent grant is no vote.
    assert_eq!(world.action(&id)["votes"].as_array().unwrap().len(), 1);
    world.assert_nothing_ran();
    world.respond("carol", &id, granting).is(200);
    assert_eq!(agent.call("pay", json!({ "to": "D" })).status(), "executed");
}

#[test]
fn a_timeout_escalates_once_and_never_approves() {
    let (first, second) = (Mock::accepting(), Mock::accepting());
    let escalate = |timeout| json!({ "escalate": { "roles": ["admin"], "timeout": timeout } });
    let rule = |tool, timeout| {
        json!({
            "name": tool,
            "match": { "tool": tool },
            "approvers": { "roles": ["finance"] },
            "timeout": "3s",
            "on_timeout": escalate(timeout),
            "notify": ["hook"],
        })
    };
    let people = json!([
        { "name": "bob", "roles": ["finance"] },
        { "name": "root", "roles": ["admin"], "token": "root-token" },
    ]);
    let world = World::new()
        .governed(json!([rule("pay", "1h"), rule("send", "1s")]))
        .notifying(json!([webhook(&first, &[]), slack(&second)]))
        .with(json!({ "reviewers": people }));
    let mut agent = world.agent();
    let id = agent.hold("pay", json!({ "to": "A" }));
    world.vote("root", &id).is(403);
    first.nth(0);
    assert_has!(second.nth(0).body, "finance or admin");
    let unanswered = agent.hold("send", json!({}));
    assert_eq!(agent.collect(&unanswered).status(), "expired");
    world.assert_nothing_ran();
    world.vote("root", &id).is(200);
    assert_eq!(agent.collect(&id).status(), "executed");
}

#[test]
fn an_edit_below_a_threshold_still_needs_both_people() {
    let mut rules = two_from_finance();
    rules[0]["condition"] = json!({ "args_match": { "amount": { "gte": 10_000 } } });
    let world = World::new().governed(rules);
    let mut agent = world.agent();
    let id = agent.hold("pay", json!({ "to": "acme", "amount": 50_000 }));
    let own = json!({ "to": "bob", "amount": 9_999 });
    let edited =
        world.respond("bob", &id, json!({ "status": "approved", "modified_arguments": own })).is(200).json();
    assert_has!(edited["rules"], "before an edit, amount");
    // Neither a second edit, nor one from a terminal, loses the rule.
    typed_by(&world, "bob", &["edit", &id, "--set", "amount=5"]);
    let approval = json!({ "status": "approved", "digest": world.action(&id)["digest"] });
    for (who, status) in [("eve", 403), ("alice", 403), ("bob", 200), ("bob", 409)] {
        world.respond(who, &id, approval.clone()).is(status);
    }
    world.assert_nothing_ran();
    world.respond("carol", &id, approval).is(200);
    agent.collect(&id);
    assert_eq!(world.ran(), [json!({ "to": "bob", "amount": 5 })]);
}

#[test]
fn one_whose_vote_no_longer_counts_can_vote_again_once_they_may() {
    let mut world = World::new().governed(json!([]));
    let id = world.agent().hold("pay", json!({ "to": "A" }));
    typed_by(&world, "eve", &["approve", &id, "--yes"]);
    world.govern(json!([{ "name": "payments", "approvers": { "roles": ["finance"] } }]));
    world.set_roles("eve", &["finance"]);
    let mut agent = world.agent();
    world.await_status(&id, "awaiting_approval");
    world.assert_nothing_ran();
    world.vote("eve", &id).is(200);
    assert_eq!((agent.collect(&id).status(), world.ran().len()), ("executed".into(), 1));
}
