//! Whatever becomes stricter holds everywhere: for new calls, waiting actions, votes, grants and tokens.

use crate::channels::webhook;
use crate::governance::two_from_finance;
use crate::support::*;

fn change_server(world: &mut World, entry: Value) {
    world.patch(json!({ "x-countersign": { "servers": { "up": entry } } }));
}

fn kinds_of(world: &World, id: &str) -> String {
    world.action(id)["events"].as_array().unwrap().iter().map(|event| event["kind"].to_string()).collect()
}

#[test]
fn a_stricter_file_holds_for_waiting_actions_and_is_audited() {
    let mut world = World::new().governed(json!([]));
    let mut agent = world.agent();
    agent.tools();
    let (excluded, stricter) = (agent.hold("erase", json!({})), agent.hold("pay", json!({ "to": "A" })));
    world.live(1, |world| change_server(world, json!({ "exclude_tools": ["erase"] })));
    world.vote("alice", &excluded).is(409);
    assert_has!(agent.collect(&excluded).text(), "DENIED", "no longer allowed");
    agent.heard("notifications/tools/list_changed");
    assert_eq!(agent.tools(), ["read", "send", "pay"]);
    assert_has!(agent.error("tools/call", json!({ "name": "erase" }))["message"], "Unknown tool");

    world.govern(two_from_finance());
    until("the rule to apply", || {
        world.action(&stricter)["still_needed"].to_string().contains("2 reviewers")
    });
    world.vote("eve", &stricter).is(403);
    assert_has!(kinds_of(&world, &stricter), "tightened");

    world.live(1, |world| change_server(world, json!({ "disabled": true })));
    agent.error("tools/call", json!({ "name": "read" }));
    assert_eq!(world.calls_to("up"), Vec::<Value>::new());
    let changes = || world.events().iter().filter(|event| event["kind"] == "policy_changed").count();
    until("each change to be recorded", || changes() == 4);
    world.run(&["audit", "verify"]).succeeded();
}

#[test]
fn an_escalation_that_is_removed_lets_nobody_in() {
    let rule = |on_timeout: Value| {
        json!([{
            "name": "r",
            "approvers": { "roles": ["legal"] },
            "timeout": "1s",
            "on_timeout": on_timeout,
        }])
    };
    for is_live in [true, false] {
        let mut world =
            World::new().governed(rule(json!({ "escalate": { "roles": ["admin"], "timeout": "1h" } })));
        let mut agent = world.agent();
        let id = agent.hold("send", json!({}));
        until("the escalation", || kinds_of(&world, &id).contains("escalated"));
        if is_live {
            world.live(1, |world| world.govern(rule("expire".into())));
        } else {
            agent.leave();
            world.govern(rule("expire".into()));
        }
        assert_has!(world.typed(&["approve", &id, "--yes"]).failed(), "Expired");
        world.assert_nothing_ran();
    }
}

#[test]
fn a_grant_is_worth_what_its_grantor_may_do_now() {
    for is_live in [true, false] {
        let mut world = World::new();
        let mut agent = world.agent();
        agent.hold("erase", json!({}));
        world.api("alice", "PUT /agent/test/tools/up.send/approval", json!({ "enabled": false })).is(200);
        assert_eq!(agent.call("send", json!({ "n": 1 })).status(), "executed");
        if is_live {
            world.live(1, |world| world.set_roles("alice", &[]));
        } else {
            agent.leave();
            world.set_roles("alice", &[]);
            agent = world.agent();
        }
        agent.hold("send", json!({ "n": 2 }));
        world.api("alice", "PUT /agent/test/tools/up.send/approval", json!({ "enabled": false })).is(403);
        until("the revocation", || world.events().iter().any(|event| event["kind"] == "grant_revoked"));
        assert_eq!(world.ran(), [json!({ "n": 1 })]);
    }
}

#[test]
fn a_misspelt_rule_that_is_added_while_the_proxy_runs_holds_its_tool() {
    let mut world = World::new().rules(json!({})).governed(json!([]));
    let mut agent = world.agent();
    agent.tools();
    world.live(1, |world| {
        world.govern(json!([{ "name": "typo", "match": { "server": "up", "tool": "sned" } }]))
    });
    agent.hold("send", json!({}));
    world.await_log("did you mean `send`");
    world.assert_nothing_ran();
}

#[test]
fn tokens_links_and_methods_that_are_taken_away_stop_working_at_once() {
    let loose = json!({
        "approvals": { "in_chat": "trust_client", "agent_links": "bearer" },
        "servers": { "up": { "methods": ["vendor/act"] } },
    });
    let mut world = World::new().with_agents().with(loose);
    let _proxy = world.serve_http();
    let held = world.call("bot", "send", json!({}));
    let page = Response::get(&held.fact("review_url"));
    world.live(1, |world| {
        world.policy["x-countersign"]["agents"].as_array_mut().unwrap().pop();
        world.policy["x-countersign"]["reviewers"][1]["token"] = "a new token".into();
        world.patch(
            json!({ "x-countersign": { "approvals": null, "servers": { "up": { "methods": null } } } }),
        );
    });
    Response::to(world.stateless("other", "tools/call", json!({ "name": "read" }))).is(401);
    world.vote("bob", &held.id()).is(401);
    Browser::default().submit(&page, &[("decision", "approve")]).is(401);
    assert_eq!(
        world.call("bot", "approve_action", json!({ "action_id": held.id() })).status(),
        "awaiting_approval"
    );
    Response::to(world.stateless("bot", "vendor/act", json!({}))).is(404);
    assert_lacks!(json!(world.received("up")), "tools/call", "vendor/act");
}

#[test]
fn a_file_that_breaks_gives_nothing_back_to_a_reviewer_who_was_removed() {
    let mut world = World::new().with(json!({ "servers": { "up": { "redact": ["pin"] } } }));
    let mut agent = world.agent();
    let held = agent.call("pay", json!({ "to": "A", "pin": "4711-secret" }));
    let mut browser = world.browser_of("bob");
    let page = browser.open(&held.fact("review_url"));
    world.live(1, |world| world.remove_reviewer("bob"));
    for is_broken in [false, true] {
        if is_broken {
            world.write("proxy.agf.yaml", "{");
            world.await_log("No call runs until");
        }
        assert_lacks!(browser.submit(&page, &[]).is(401), "4711-secret");
        browser.open(&world.url("/inbox")).is(401);
        world.vote("bob", &held.id()).is(401);
    }
    assert_eq!(world.ran(), Vec::<Value>::new());
}

#[test]
fn only_an_admin_lifts_an_admins_gate() {
    let world = World::new();
    let mut agent = world.agent();
    let earlier = agent.hold("send", json!({ "n": 0 }));
    for tool in ["read", "send"] {
        world
            .api("alice", &format!("PUT /agent/test/tools/up.{tool}/approval"), json!({ "enabled": true }))
            .is(200);
    }
    let (id, granting) =
        (agent.hold("read", json!({ "n": 1 })), json!({ "status": "approved", "grant": "36500d" }));
    for id in [&id, &earlier] {
        assert_has!(world.respond("eve", id, granting.clone()).is(403), "only an admin may lift");
    }
    assert_lacks!(
        world.browser_of("eve").open(world.action(&id)["review_url"].as_str().unwrap()),
        "Also allow"
    );
    agent.hold("read", json!({ "n": 2 }));
    assert_eq!(world.calls_to("up"), Vec::<Value>::new());
    world.respond("alice", &id, granting).is(200);
    assert_eq!(agent.call("read", json!({ "n": 3 })).status(), "executed");
}

#[test]
fn a_channel_that_is_removed_is_sent_nothing_more_and_its_messages_are_dropped() {
    let dead = Mock::new(|_| Reply::status(500));
    let mut world = World::new().notifying(json!([webhook(&dead, &["bob"])]));
    let mut agent = world.agent();
    let id = agent.hold("send", json!({ "n": 1 }));
    dead.nth(0);
    world.live(1, |world| world.patch(json!({ "x-countersign": { "notify": null } })));
    agent.hold("send", json!({ "n": 2222 }));
    world
        .callback("m", jiff::Timestamp::now().as_second(), json!({ "id": id, "status": "approved" }))
        .is(401);
    until("the outbox to empty", || {
        Response::get(&world.url("/metrics")).body.contains("notifications_queued 0")
    });
    assert!(dead.received().iter().all(|message| !message.body.contains(r#""n":2222"#)));
    world.assert_nothing_ran();
}

#[test]
fn a_file_for_another_server_of_the_same_name_denies_no_waiting_call() {
    let world = World::new();
    let id = world.agent().hold("send", json!({}));
    let original = world.clone();
    let mut other = world.server("other", &[]);
    other["exclude_tools"] = json!(["send"]);
    let world = world.with(json!({ "servers": { "up": other } }));
    let stranger = world.agent();
    world.approve(&id);
    stranger.leave();
    assert_eq!(original.patched(json!({})).agent().collect(&id).status(), "executed");
    assert_eq!((world.calls_to("up").len(), world.calls_to("other").len()), (1, 0));
}

#[test]
fn votes_that_an_escalation_makes_enough_wait_to_be_confirmed() {
    let to_admin = json!({ "escalate": { "roles": ["admin"], "timeout": "1h" } });
    let world = World::new().governed(json!([
        { "name": "own", "approvers": { "roles": ["admin"], "allow_requester": true } },
        { "name": "legal", "approvers": { "roles": ["legal"], "allow_requester": true }, "timeout": "3s", "on_timeout": to_admin },
    ]));
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    world.vote("alice", &id).is(200);
    until("the escalation", || kinds_of(&world, &id).contains("escalated"));
    assert_has!(world.action(&id)["summary"], "Waiting for an approver to confirm");
    world.assert_nothing_ran();
    world.vote("alice", &id).is(200);
    assert_eq!((agent.collect(&id).status(), world.ran().len()), ("executed".into(), 1));
}

#[test]
fn an_approved_call_says_that_it_waits_for_the_rules_to_be_readable() {
    let world = World::new().governed(json!([{ "name": "r" }]));
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    world.govern(json!([{ "name": "r", "approvers": { "qourum": 2 } }]));
    world.approve(&id);
    until("the cause", || world.get(&format!("/approvals/{id}"))["summary"].to_string().contains("qourum"));
    assert_eq!(world.ran(), Vec::<Value>::new());
    world.govern(json!([{ "name": "r" }]));
    world.await_status(&id, "executed");
}
