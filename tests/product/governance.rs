//! Rules above the owner's: who must approve, on every surface, and what is judged at release.

use crate::channels::{slack, webhook};
use crate::support::*;

fn two_from_finance() -> Value {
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

/// Tries to approve as `who`, and returns what they are told.
type Surface = fn(&World, &mut Agent, &Mock, &str, &str) -> String;

/// The page of someone who may not decide has no form, so this posts what one would hold.
fn post_to_page(world: &World, agent: &mut Agent, who: &str, id: &str, bulk: bool) -> String {
    let (mut browser, action) = (world.browser_of(who), world.action(id));
    let csrf = capture(r#"name="csrf" value="([^"]*)""#, &browser.open(&world.url("/inbox")).body);
    let (item, link) = (
        format!("{id}:{}:0", action["digest"].as_str().unwrap()),
        agent.call("await_action", json!({ "action_id": id, "wait_seconds": 0 })).fact("review_url"),
    );
    browser
        .post(
            &if bulk { world.url("/inbox") } else { link },
            &[("csrf", &csrf), ("decision", "approve"), ("item", &item)],
        )
        .body
}

/// Runs a terminal command as another user of the same workspace.
fn typed_by(world: &World, who: &str, command: &[&str]) -> String {
    let mut settings = world.policy["x-countersign"].clone();
    settings["user"] = who.into();
    world.write("theirs.yaml", &settings.to_string());
    world.typed(&[&["--runtime", "theirs.yaml"], command].concat()).text
}

const SURFACES: [(&str, Surface); 8] = [
    ("rest", |world, _, _, who, id| world.vote(who, id).body),
    ("bulk rest", |world, _, _, who, id| {
        world
            .api(who, "POST /approvals/bulk-respond", json!({ "approval_ids": [id], "status": "approved" }))
            .body
    }),
    ("page", |world, agent, _, who, id| post_to_page(world, agent, who, id, false)),
    ("inbox", |world, agent, _, who, id| post_to_page(world, agent, who, id, true)),
    ("terminal", |world, _, _, who, id| typed_by(world, who, &["approve", id, "--yes"])),
    ("personal link", |world, _, _, who, id| {
        let page = Response::get(&capture(r"(http://\S+/r/\S+)", &typed_by(world, who, &["link", id])));
        if page.body.contains("name=\"decision\"") {
            Browser::default().submit(&page, &[("decision", "approve")]).body
        } else {
            page.body
        }
    }),
    ("webhook", |world, _, _, who, id| {
        let now = jiff::Timestamp::now();
        world
            .callback(
                &now.to_string(),
                now.as_second(),
                json!({ "id": id, "status": "approved", "reviewer": who }),
            )
            .body
    }),
    ("slack", |world, _, api, who, id| {
        let posted = eventually("the message", || {
            api.received()
                .into_iter()
                .find(|request| request.route.contains("postMessage") && request.body.contains(id))
        });
        let (before, votes) = (api.received().len(), world.action(id)["votes"].clone());
        world.click(
            &format!("U{who}"),
            &posted.json(),
            "approve",
            jiff::Timestamp::now().as_second() - before as i64,
        );
        let told = || {
            api.received()
                .split_off(before)
                .into_iter()
                .find(|request| request.route.contains("Ephemeral"))
                .map(|request| request.body)
        };
        if world.action(id)["votes"] == votes { eventually("the reply", told) } else { String::new() }
    }),
];

#[test]
fn role_requester_and_quorum_hold_on_every_surface() {
    let (api, receiver) = (Mock::accepting(), Mock::accepting());
    let world = World::new()
        .governed(two_from_finance())
        .notifying(json!([slack(&api), webhook(&receiver, &["alice", "bob", "carol", "eve"])]));
    let mut agent = world.agent();
    for (done, (name, approve)) in SURFACES.into_iter().enumerate() {
        let id = agent.hold("pay", json!({ "to": name }));
        assert_has!(approve(&world, &mut agent, &api, "eve", &id), "needs the role finance");
        assert_has!(approve(&world, &mut agent, &api, "alice", &id), "is the requester");
        approve(&world, &mut agent, &api, "bob", &id);
        assert_has!(approve(&world, &mut agent, &api, "bob", &id), "already approved");
        let action = world.action(&id);
        assert_eq!((action["votes"].as_array().unwrap().len(), world.ran().len()), (1, done), "{name}");
        assert_has!(action["still_needed"], "1 reviewer with the role finance, other than alice");
        approve(&world, &mut agent, &api, "carol", &id);
        assert_eq!(agent.collect(&id).status(), "executed", "{name}");
    }
}

#[test]
fn the_chat_speaks_for_one_person_under_the_same_rules() {
    for in_chat in ["confirm", "trust_client"] {
        for (user, allow_requester, refusal, votes) in [
            ("eve", true, "role finance", 0),
            ("bob", false, "is the requester", 0),
            ("bob", true, "already", 1),
        ] {
            let mut rules = two_from_finance();
            rules[0]["approvers"]["allow_requester"] = allow_requester.into();
            let world = World::new()
                .governed(rules)
                .with(json!({ "user": user, "approvals": { "in_chat": in_chat } }));
            let mut agent = world.agent_of("2025-11-25", json!({ "elicitation": {} }));
            let call = agent.start_call("pay", json!({ "to": "A" }));
            if votes == 1 && in_chat == "confirm" {
                let form = agent.heard("elicitation/create");
                agent.answer(&form, json!({ "action": "accept", "content": { "decision": "approve" } }));
            }
            let id = agent.finish(call).id();
            agent.call("approve_action", json!({ "action_id": id }));
            assert_has!(
                agent.call("approve_action", json!({ "action_id": id })).text(),
                refusal,
                "Waiting for"
            );
            assert_eq!(world.action(&id)["votes"].as_array().unwrap().len(), votes);
            world.assert_nothing_ran();
        }
    }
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
    world.approve(&denied);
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
