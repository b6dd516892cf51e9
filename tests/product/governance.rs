//! Rules above the owner's: which apply, and what is judged at release.

use crate::support::*;

pub fn two_from_finance() -> Value {
    json!([{
        "name": "payments",
        "match": { "tool": "pay" },
        "approvers": { "roles": ["finance"], "quorum": 2, "allow_requester": false },
    }])
}

#[test]
fn a_call_is_held_if_either_the_owner_or_governance_asks() {
    for (owner, governance) in [(false, false), (true, false), (false, true), (true, true)] {
        let rules = if governance { json!([{ "name": "all" }]) } else { json!([]) };
        let world = World::new().rules(json!({ "approval": owner })).governed(rules);
        let answer = world.agent().call("send", json!({}));
        assert_eq!(
            (answer["isError"] == true, world.ran().is_empty()),
            (owner || governance, owner || governance)
        );
    }
}

#[test]
fn a_policy_applies_by_name_or_by_metadata_and_a_missing_one_stops_serve() {
    let mut world = World::new().rules(json!({})).with(json!({ "policy_registry": "policies" }));
    world.write("policies/prod.yaml", "applies_to: { labels: { env: production } }\nrules: [{ name: all }]");
    let verdict = |world: &World| {
        world.run(&["explain", "up", "send", "--offline", "--json"]).json()["verdict"].clone()
    };
    assert_eq!(verdict(&world), "pass");
    world.patch(json!({ "metadata": { "labels": { "env": "production" } } }));
    assert_eq!(verdict(&world), "hold");
    let references = json!([{ "policy_ref": "prod" }, { "policy_ref": "gone", "required": false }]);
    world.patch(json!({
        "metadata": { "labels": null },
        "constraints": { "governance_policies": references },
    }));
    assert_eq!(verdict(&world), "hold");
    world.write("policies/prod.yaml", "rules:\n  - name: all\n    aprovers: {}\n");
    assert_has!(world.run(&["serve"]).failed(), "prod.yaml:3:5", "did you mean `approvers`");
    world.remove("policies/prod.yaml");
    assert_has!(world.run(&["serve"]).failed(), "proxy.agf.yaml:", "`prod` was not found");
}

#[test]
fn a_denied_call_cannot_be_approved_nor_reached_by_an_edit() {
    let rule = json!({
        "name": "cap",
        "match": { "tool": "pay" },
        "condition": { "args_match": { "amount": { "gt": 1000 } } },
        "action": "deny",
        "message": "Ask the treasurer.",
    });
    let world = World::new().governed(json!([rule]));
    let mut agent = world.agent();
    // With no amount, it cannot be told that the cap holds.
    for arguments in [json!({ "to": "A", "amount": 1001 }), json!({ "to": "A" })] {
        let denied = agent.call("pay", arguments);
        assert_has!(denied.text(), "DENIED", "org/cap", "Ask the treasurer.");
        world.vote("alice", &denied.id()).is(409);
    }
    let (id, large) =
        (agent.hold("pay", json!({ "to": "A", "amount": 5 })), json!({ "to": "A", "amount": 5000 }));
    assert_has!(
        world.api("alice", &format!("POST /approvals/{id}/edit"), json!({ "arguments": large })).is(422),
        "org/cap"
    );
    world.respond("alice", &id, json!({ "status": "approved", "modified_arguments": large })).is(422);
    assert_eq!(world.action(&id)["revision"], 1);
    world.assert_nothing_ran();
}

#[test]
fn release_judges_under_the_files_as_they_are_then() {
    let world = World::new().governed(json!([]));
    let mut agent = world.agent();
    let (denied, reopened, waiting) = (
        agent.hold("erase", json!({})),
        agent.hold("pay", json!({ "to": "A" })),
        agent.hold("send", json!({})),
    );
    let mut rules = two_from_finance();
    rules
        .as_array_mut()
        .unwrap()
        .push(json!({ "name": "keep", "match": { "risk_tags": ["destructive_write"] }, "action": "deny" }));
    world.govern(rules.clone());
    // The approval counts or not, as the proxy has seen the file or not. The release reads it in any case.
    world.vote("alice", &denied);
    assert_has!(agent.collect(&denied).text(), "DENIED", "org/keep");
    world.vote("bob", &reopened).is(200);
    assert_has!(
        world.await_status(&reopened, "awaiting_approval")["still_needed"],
        "1 reviewer with the role finance"
    );

    world.write("policies/org.yaml", "rules: [");
    world.approve(&waiting);
    world.await_log("No call runs until the policy can be read");
    assert_has!(agent.call("read", json!({})).text(), "NOT RUN", "cannot read its policy");
    assert_eq!(
        (world.calls_to("up").len(), &world.get(&format!("/approvals/{waiting}"))["status"]),
        (0, &json!("approved"))
    );
    world.govern(rules);
    assert_eq!(agent.collect(&waiting).status(), "executed");
    assert!(world.events().iter().filter(|event| event["kind"] == "policy_changed").count() >= 2);
}

#[test]
fn a_loosened_file_lifts_nothing_in_a_running_proxy() {
    let mut world = World::new().governed(two_from_finance());
    let mut agent = world.agent();
    world.govern(json!([]));
    world.patch(json!({ "action_space": { "mcp_servers": [{ "alias": "up" }] } }));
    world.await_log("the policy files changed");
    agent.hold("send", json!({}));
    assert_eq!(
        world.vote("bob", &agent.hold("pay", json!({ "to": "A" }))).json()["status"],
        "awaiting_approval"
    );
    world.assert_nothing_ran();
}

#[test]
fn declared_risk_selects_rules_and_a_rule_that_nobody_can_satisfy_is_reported() {
    let rule =
        json!({ "name": "risky", "match": { "risk_level": "high" }, "approvers": { "roles": ["security"] } });
    let risk = json!({ "read": { "level": "critical", "tags": ["pii"] }, "send": { "level": "low" } });
    let world = World::new()
        .rules(json!({}))
        .governed(json!([rule]))
        .with(json!({ "servers": { "up": { "risk": risk } } }));
    let mut agent = world.agent();
    assert_has!(Response::get(&agent.call("read", json!({})).fact("review_url")), "critical risk", "pii");
    assert_has!(agent.call("send", json!({})).text(), "up ran send");
    world.await_log("nobody can satisfy the rule `org/risky`");
    assert_has!(world.run(&["check", "--offline"]).failed(), "org.yaml:", "nobody can satisfy");
}

#[test]
fn max_tool_calls_holds_per_run() {
    let world = World::new().patched(json!({ "constraints": { "limits": { "max_tool_calls": 2 } } }));
    for run in 1..=2 {
        let mut agent = world.agent();
        agent.call("read", json!({}));
        agent.hold("send", json!({ "run": run }));
        for tool in ["read", "erase"] {
            assert_has!(agent.call(tool, json!({})).text(), "NOT RUN", "max_tool_calls");
        }
        assert_eq!(world.calls_to("up").len(), run);
    }
}

#[test]
fn an_owner_cannot_slip_a_new_rule_by_renaming_the_server_in_a_running_proxy() {
    let mut world = World::new()
        .governed(json!([]))
        .patched(json!({ "action_space": { "mcp_servers": [{ "alias": "x", "server_ref": "up" }] } }));
    let mut agent = world.agent();
    world.patch(json!({ "action_space": { "mcp_servers": [{ "alias": "x", "server_ref": "sandbox" }] } }));
    world.govern(json!([{ "name": "stop", "match": { "server": "up" }, "action": "deny" }]));
    until("the rule to apply", || agent.call("read", json!({})).text().contains("DENIED"));
}

#[test]
fn a_typo_in_governance_is_never_a_silent_pass() {
    for selector in [
        json!({ "server": "UP", "tool": "Send" }),
        json!({ "server": "up", "tool": "sned" }),
        json!({ "tool": "sned" }),
    ] {
        let world = World::new().rules(json!({})).governed(json!([{ "name": "typo", "match": selector }]));
        world.agent().hold("send", json!({}));
    }
    let rule = json!({
        "name": "typo",
        "match": { "server": "upp", "risk_tags": ["destructive-write"] },
        "approvers": {},
    });
    let agents = json!([{ "name": "bot", "token": "t", "on_behalf_of": "alcie" }]);
    let world = World::new()
        .governed(json!([rule]))
        .with(json!({ "agents": agents, "servers": { "up": { "risk": { "sned": { "level": "high" } } } } }));
    assert_has!(
        world.run(&["check"]).failed(),
        "did you mean `up`",
        "did you mean `destructive_write`",
        "did you mean `send`",
        "did you mean `alice`"
    );
}

#[test]
fn a_misspelt_two_person_rule_still_needs_two_people_even_after_an_edit() {
    for (tool, key) in [("up.pay", "amount"), ("up__pay", "amount"), ("pai", "amount"), ("pa*", "amonut")] {
        let mut rules = two_from_finance();
        rules[0]["match"]["tool"] = tool.into();
        rules[0]["condition"] = json!({ "args_match": { key: { "gte": 100 } } });
        let world = World::new().rules(json!({})).governed(rules);
        let mut agent = world.agent();
        let id = agent.hold("pay", json!({ "to": "A", "amount": 500 }));
        world.vote("alice", &id).is(403);
        let edit = json!({ "status": "approved", "modified_arguments": { "to": "B", "amount": 500 } });
        world.respond("bob", &id, edit).is(200);
        let waiting = world.await_status(&id, "awaiting_approval");
        world.assert_nothing_ran();
        world.respond("carol", &id, json!({ "status": "approved", "digest": waiting["digest"] })).is(200);
        assert_eq!(agent.collect(&id).status(), "executed", "{tool} {key}");
    }
}
