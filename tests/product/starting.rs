//! Servers that are slow to start or do not start, alone in a client's entry or among others.

use crate::support::*;

fn wrapped(world: &World, options: &[&str], flags: &[&str]) -> Agent {
    let folder = world.path("upstreams");
    let server = ["--", upstream_program().to_str().unwrap(), folder.to_str().unwrap(), "up"];
    Agent::spawn(&mut world.command(&[&["serve", "--wrap", "up"], options, &server, flags].concat()))
}

#[test]
fn discovery_does_not_wait_for_a_server_and_a_client_may_still_open_a_session_after_it() {
    let world = World::new();
    world.write("upstreams/up.paused", "");
    let agent = wrapped(&world, &[], &[]).greet(MODERN, json!({}));
    assert!(agent.greeting["capabilities"]["tools"].is_object());
    world.remove("upstreams/up.paused");
    let mut agent = agent.greet("2025-11-25", json!({}));
    assert_eq!(agent.greeting["instructions"], "Use up well.");
    assert_eq!(agent.tool_names(), ["read", "send", "pay", "erase", "await_action"]);
}

#[test]
fn a_client_that_lists_once_gets_the_tools_of_a_slow_server_too() {
    for (name, revision) in [("codex-mcp-client", "2025-11-25"), ("any", MODERN)] {
        let world = World::new().servers(&[("fast", &[]), ("slow", &[])]);
        world.write("upstreams/slow.paused", "");
        let mut agent = world.client(name, revision, json!({}));
        let listing = agent.start("tools/list", json!({}));
        // This is answered once the wait for prompt servers is over.
        agent.result("prompts/list", json!({}));
        world.remove("upstreams/slow.paused");
        assert_has!(agent.finish(listing), "fast__send", "slow__send");
    }
}

#[test]
fn a_wrapped_server_that_does_not_start_fails_its_client_as_it_would_without_the_gate() {
    let world = World::new().env("API_KEY", "hunter2-literal");
    let mut modern = wrapped(&world, &["--env", "API_KEY"], &["broken"]).greet(MODERN, json!({}));
    let info = json!({ "name": "x", "version": "1" });
    let hello = json!({ "protocolVersion": "2025-11-25", "capabilities": {}, "clientInfo": info });
    let legacy = wrapped(&world, &["--env", "API_KEY"], &["broken"]).error("initialize", hello);
    for error in [modern.error("tools/list", json!({})), legacy] {
        assert_has!(error["message"], "no licence");
        assert_lacks!(error.to_string() + &world.log(), "hunter2");
    }
}

#[test]
fn an_unset_variable_costs_only_its_own_server() {
    let other =
        json!({ "command": null, "args": null, "url": "http://127.0.0.1:9", "headers": { "A": "${NONE}" } });
    let world =
        World::new().servers(&[("up", &[]), ("crm", &[])]).with(json!({ "servers": { "crm": other } }));
    let mut agent = world.agent();
    assert_has!(agent.call("up__read", json!({})).text(), "up ran read");
    assert_has!(agent.error("tools/call", json!({ "name": "crm__read" }))["message"], "NONE is not set");
}

#[test]
fn a_wrapped_server_keeps_its_tools_names_and_gets_none_of_the_gates_secrets() {
    let world = World::new()
        .env("KEY", "k".repeat(32).as_str())
        .env("MINE", "kept")
        .with(json!({ "signing_key": "${KEY}" }));
    world.write("upstreams/up.tools", &json!([{ "name": "read" }, { "name": "list_actions" }]).to_string());
    let mut agent = wrapped(&world, &["--all-tools"], &[]).greet("2025-11-25", json!({}));
    assert_eq!(
        agent.tool_names(),
        ["read", "list_actions", "approve_action", "reject_action", "await_action"]
    );
    let seen = agent.call("read", json!({ "do": "env" })).text();
    assert_has!(seen, "kept");
    assert_lacks!(seen, "kkkk");
    agent.hold("list_actions", json!({}));
    world.assert_nothing_ran();
}

#[test]
fn a_held_call_is_answered_within_the_clients_own_time_limit() {
    let channel = json!([{ "name": "desk", "type": "command", "command": "true" }]);
    let world = World::new().with(json!({ "notify": channel, "approvals": { "hold": "10m" } }));
    let mut agent = wrapped(&world, &["--time-limit", "1s"], &[]).greet("2025-11-25", json!({}));
    agent.hold("send", json!({}));
    let world = world.env("MCP_TOOL_TIMEOUT", "1000");
    wrapped(&world, &[], &[])
        .named("claude-code")
        .greet("2025-11-25", json!({}))
        .hold("send", json!({ "n": 2 }));
    world.assert_nothing_ran();
}

#[test]
fn an_entry_does_not_report_on_a_call_for_another_entrys_server() {
    let world = World::new().servers(&[("up", &[]), ("two", &[])]);
    let mut two = Agent::started(&mut world.command(&["serve", "--wrap", "two"]));
    let id = two.hold("send", json!({}));
    two.leave();
    world.typed(&["approve", &id, "--yes"]).succeeded();
    let mut up = wrapped(&world, &[], &[]).greet("2025-11-25", json!({}));
    let standing = up.call("await_action", json!({ "action_id": id, "wait_seconds": 1 }));
    assert_has!(standing.text(), "as soon as its server is available");
    let _two = Agent::started(&mut world.command(&["serve", "--wrap", "two"]));
    assert_has!(up.collect(&id).text(), "two ran send");
    assert!(world.calls_to("up").is_empty());
}
