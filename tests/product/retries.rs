//! One request gives at most one execution, when the policy or the server changes between its tries.

use crate::support::*;

fn let_everything_pass(world: &mut World) {
    world.patch(json!({ "action_space": { "mcp_servers": [{ "alias": "up" }] } }));
}

fn point_at(world: &mut World, server: &str) {
    world.patch(json!({ "x-countersign": { "servers": { "up": world.server(server, &[]) } } }));
}

#[test]
fn a_retry_joins_its_action_whatever_the_policy_now_says() {
    let mut world = World::new();
    let mut agent = world.agent();
    world.live(1, let_everything_pass);
    let id = agent.hold("pay", json!({ "to": "A" }));
    for payee in ["to=B", "to=C"] {
        world.run(&["edit", &id, "--set", payee]).succeeded();
    }
    agent.leave();

    let mut agent = world.agent();
    for payee in ["A", "B", "C"] {
        assert_eq!(agent.hold("pay", json!({ "to": payee })), id);
    }
    world.assert_nothing_ran();
    world.respond("bob", &id, json!({ "status": "approved", "digest": world.action(&id)["digest"] })).is(200);
    world.await_status(&id, "executed");
    assert_has!(agent.call("pay", json!({ "to": "C" })).text(), "It was not run again");
    assert_eq!(world.ran(), [json!({ "to": "C" })]);
    // Once the agent has had the result, the same call is a new one.
    assert_has!(agent.call("pay", json!({ "to": "C" })).text(), "up ran pay");
    assert_eq!(world.ran().len(), 2);
}

#[test]
fn a_retry_in_a_window_with_looser_rules_joins_what_another_has_just_held() {
    let mut world = World::new();
    let mut strict = world.agent();
    let_everything_pass(&mut world);
    let mut loose = world.agent();
    loose.call("read", json!({}));
    for n in 0..20 {
        let id = strict.hold("send", json!({ "n": n }));
        assert_eq!(loose.hold("send", json!({ "n": n })), id);
    }
    world.assert_nothing_ran();
}

#[test]
fn grants_results_and_joins_are_about_one_definition_of_a_server() {
    let mut world = World::new();
    point_at(&mut world, "staging");
    let mut agent = world.agent();
    let (timed, always) = (agent.hold("send", json!({})), agent.hold("erase", json!({})));
    for (id, grant) in [(&timed, "1h"), (&always, "always")] {
        world.respond("alice", id, json!({ "status": "approved", "grant": grant })).is(200);
        world.await_status(id, "executed");
    }
    let keyed =
        json!({ "name": "pay", "arguments": { "to": "K" }, "_meta": { "countersign/idempotency-key": "k" } });
    agent.result("tools/call", keyed.clone());
    let waiting = agent.hold("pay", json!({ "to": "A" }));
    agent.leave();

    point_at(&mut world, "production");
    let mut agent = world.agent();
    assert_ne!(agent.hold("send", json!({})), timed);
    assert_ne!(agent.hold("erase", json!({})), always);
    assert_ne!(agent.hold("pay", json!({ "to": "A" })), waiting);
    assert_has!(agent.result("tools/call", keyed).text(), "NOT RUN", "its server has changed");
    assert_eq!(world.calls_to("production"), Vec::<Value>::new());
    agent.leave();

    point_at(&mut world, "staging");
    assert_eq!(world.agent().call("send", json!({ "n": 2 })).status(), "executed");
    assert_eq!(world.calls_to("staging").len(), 3);
}

#[test]
fn a_grant_for_every_agent_holds_in_another_project_on_the_same_server() {
    let world = World::new();
    let mut agent = world.agent();
    world
        .respond("alice", &agent.hold("send", json!({})), json!({ "status": "approved", "grant": "always" }))
        .is(200);
    world.api("alice", "PUT /agent/test/tools/up.erase/approval", json!({ "enabled": false })).is(200);
    world.write("elsewhere/readme", "");
    let mut command = world.command(&["serve", "--config", "../proxy.agf.yaml"]);
    let mut other = Agent::started(command.current_dir(world.path("elsewhere")));
    for tool in ["send", "erase"] {
        assert_eq!(other.call(tool, json!({ "n": 2 })).status(), "executed");
    }
}

#[test]
fn an_approved_call_whose_server_has_a_new_key_says_so_and_never_runs_twice() {
    let with_key = |world: &World, key: &str| world.clone().env("KEY", key);
    let world = World::new().with(json!({ "servers": { "up": { "env": { "API_KEY": "${KEY}" } } } }));
    let mut agent = with_key(&world, "old").agent();
    let (resent, kept) = (agent.hold("send", json!({ "n": 1 })), agent.hold("send", json!({ "n": 2 })));
    agent.leave();
    for id in [&resent, &kept] {
        world.typed(&["approve", id, "--yes"]).succeeded();
    }

    let mut agent = with_key(&world, "new").agent();
    assert_has!(agent.collect(&resent).text(), "CANNOT RUN", "server up has changed", "send the call again");
    assert_has!(world.action(&resent)["summary"], "server up has changed");
    assert_eq!(world.ran(), Vec::<Value>::new());
    let anew = agent.hold("send", json!({ "n": 1 }));
    world.approve(&anew);
    agent.collect(&anew);
    agent.leave();

    assert_eq!(with_key(&world, "old").agent().collect(&kept).status(), "executed");
    assert_eq!(world.action(&resent)["status"], "cancelled");
    assert_eq!(world.ran(), [json!({ "n": 1 }), json!({ "n": 2 })]);
}

#[test]
fn an_approved_call_whose_tool_is_gone_says_so() {
    let world = World::new();
    let id = world.agent().hold("send", json!({}));
    world.typed(&["approve", &id, "--yes"]).succeeded();
    world.write("upstreams/up.tools", "[]");
    let _agent = world.agent();
    until("the cause", || world.action(&id)["summary"].to_string().contains("no longer lists the tool"));
    assert_eq!(world.ran(), Vec::<Value>::new());
}

#[test]
fn a_call_from_a_client_whose_roots_are_unknown_runs_for_no_other_client() {
    let world = World::new();
    let hold = |reply: Value| {
        let mut agent = world.agent_of("2025-11-25", json!({ "roots": {} }));
        let call = agent.start_call("send", json!({ "reply": reply }));
        let mut answer = json!({ "jsonrpc": "2.0", "id": agent.heard("roots/list")["id"] });
        merge(&mut answer, reply);
        agent.write(format!("{answer}\n"));
        agent.finish(call).id()
    };
    let ids =
        [hold(json!({ "error": { "code": -32603, "message": "Not now." } })), hold(json!({ "result": {} }))];
    let _without_roots = world.agent();
    for id in &ids {
        world.approve(id);
        until("the cause", || world.action(id)["summary"].to_string().contains("It cannot start"));
    }
    assert_eq!(world.ran(), Vec::<Value>::new());
}

#[test]
fn a_client_that_does_not_know_roots_list_has_no_roots_in_every_connection() {
    let world = World::new();
    let send = || {
        let mut agent = world.agent_of("2025-11-25", json!({ "roots": {} }));
        let call = agent.start_call("send", json!({}));
        let (id, error) =
            (agent.heard("roots/list")["id"].take(), json!({ "code": -32601, "message": "No." }));
        agent.write(format!("{}\n", json!({ "jsonrpc": "2.0", "id": id, "error": error })));
        (agent.finish(call).id(), agent)
    };
    let id = send().0;
    let (retried, mut agent) = send();
    assert_eq!(retried, id);
    world.approve(&id);
    assert_eq!((agent.collect(&id).status(), world.ran().len()), ("executed".into(), 1));
}

#[test]
fn a_retry_after_a_new_key_waits_for_a_human_who_is_told_that_it_has_run() {
    for is_still_gated in [true, false] {
        let mut world = World::new().with(json!({ "servers": { "up": { "env": { "API_KEY": "${KEY}" } } } }));
        let mut agent = world.clone().env("KEY", "old").agent();
        let first = agent.hold("send", json!({}));
        world.approve(&first);
        world.await_status(&first, "executed");
        agent.leave();

        if !is_still_gated {
            let_everything_pass(&mut world);
        }
        let mut agent = world.clone().env("KEY", "new").agent();
        world.api("alice", "PUT /agent/test/tools/up.send/approval", json!({ "enabled": false })).is(200);
        let second = agent.hold("send", json!({}));
        let warning = format!("{first} is the same call");
        assert_has!(world.action(&second)["rules"], warning);
        assert_has!(world.run(&["pending"]).succeeded(), warning);
        assert_has!(world.browser_of("bob").open(&world.url("/inbox")), warning);
        assert_eq!(world.ran().len(), 1);
    }
}
