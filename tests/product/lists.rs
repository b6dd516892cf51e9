//! What servers list: malformed tools, false changes, and the plain names that Apps call.

use crate::support::*;

fn list(world: &World, server: &str, tools: Value) {
    world.write(&format!("upstreams/{server}.tools"), &tools.to_string());
}

fn tool(name: &str, meta: Value) -> Value {
    json!({ "name": name, "inputSchema": { "type": "object" }, "_meta": meta })
}

fn listed(agent: &mut Agent, name: &str) -> Option<Value> {
    agent.result("tools/list", json!({}))["tools"]
        .as_array()
        .unwrap()
        .iter()
        .find(|tool| tool["name"] == name)
        .cloned()
}

#[test]
fn a_malformed_tool_is_repaired_or_dropped_with_a_warning_and_is_gated_as_ever() {
    let world = World::new().servers(&[("a", &[]), ("b", &[])]);
    let loose = json!({ "properties": { "any": true }, "required": ["any", 1] });
    let odd = json!({ "name": "odd", "title": 3, "inputSchema": loose });
    list(
        &world,
        "a",
        json!([tool("read", json!({})), { "name": "bare" }, { "name": 7 }, odd, { "name": "bare" }]),
    );
    let mut agent = world.agent();
    assert_eq!(listed(&mut agent, "a__bare").unwrap()["inputSchema"], json!({ "type": "object" }));
    let schema = json!({ "type": "object", "properties": { "any": {} }, "required": ["any"] });
    assert_eq!(listed(&mut agent, "a__odd"), Some(json!({ "name": "a__odd", "inputSchema": schema })));
    assert_eq!(listed(&mut agent, "b__read").unwrap()["x-vendor"], json!({ "n": 1 }));
    agent.hold("a__bare", json!({}));
    assert_eq!(world.calls_to("a").len(), 0);
    for told in [world.log(), world.run(&["check"]).succeeded()] {
        assert_has!(
            told,
            "`inputSchema` of its tool `bare`",
            "tool 3 of its list has no name",
            "`bare` twice"
        );
    }
}

#[test]
fn clients_hear_only_of_real_changes() {
    let world = World::new();
    let announce = |agent: &mut Agent, kind: &str| {
        agent.call("read", json!({ "emit": [{ "method": format!("notifications/{kind}/list_changed") }] }));
    };
    let lists =
        |method: &str| world.received("up").iter().filter(|message| message["method"] == method).count();
    let (read, send) = (tool("read", json!({})), tool("send", json!({})));
    list(&world, "up", json!([read, send]));
    let mut agent = world.agent();
    agent.tool_names();
    list(&world, "up", json!([send, read]));
    for round in 1..4 {
        announce(&mut agent, "tools");
        announce(&mut agent, "prompts");
        until("the lists", || lists("tools/list") > round && lists("prompts/list") == round);
    }
    list(&world, "up", json!([read]));
    announce(&mut agent, "tools");
    agent.heard("notifications/tools/list_changed");
    agent.heard("notifications/prompts/list_changed");
    assert_eq!(agent.tools(), ["read"]);
    assert_lacks!(json!(agent.unread), "list_changed");
}

#[test]
fn a_change_without_meaning_trips_no_pin_and_voids_no_vote() {
    let world = World::new();
    let define = |required: Value, kinds: Value| {
        let schema =
            json!({ "type": "object", "properties": { "kind": { "enum": kinds } }, "required": required });
        list(
            &world,
            "up",
            json!(["read", "send"].map(|name| json!({ "name": name, "inputSchema": schema }))),
        );
    };
    define(json!(["a", "b"]), json!(["x", "y"]));
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    agent.leave();
    world.typed(&["approve", &id, "--yes"]).succeeded();

    define(json!(["b", "a"]), json!(["y", "x"]));
    let mut agent = world.agent();
    assert_eq!(agent.collect(&id).status(), "executed");
    assert_has!(agent.call("read", json!({})).text(), "up ran read");
    agent.leave();

    define(json!(["b"]), json!(["y", "x"]));
    world.agent().hold("read", json!({}));
    assert_eq!(world.calls_to("up").len(), 2);
}

#[test]
fn an_app_reaches_its_own_tools_by_their_plain_names_and_they_are_gated_as_ever() {
    let world = World::new()
        .servers(&[("app", &[]), ("plain", &[]), ("second", &[])])
        .with(json!({ "servers": { "app": { "exclude_tools": ["hidden", "reset"] } } }));
    let (view, for_model) =
        (json!({ "ui": { "resourceUri": "ui://view" } }), json!({ "ui": { "visibility": ["model"] } }));
    let others = ["send", "shared", "hidden", "reset", "second__pay", "await_action"]
        .map(|name| tool(name, json!({})));
    list(&world, "app", [tool("read", view), tool("think", for_model)].into_iter().chain(others).collect());
    list(
        &world,
        "second",
        json!([tool("shared", json!({ "ui/resourceUri": "ui://other" })), tool("reset", json!({}))]),
    );
    let mut agent = world.agent();
    assert_has!(agent.call("read", json!({})).text(), "app ran read");
    let id = agent.hold("send", json!({}));
    assert_eq!(world.action(&id)["tool_id"], world.action(&agent.hold("app__send", json!({})))["tool_id"]);
    for name in ["shared", "hidden", "reset", "second__pay", "think", "pay"] {
        assert_has!(agent.error("tools/call", json!({ "name": name })), "Unknown tool");
    }
    assert_eq!(["app", "plain", "second"].map(|server| world.calls_to(server).len()), [1, 0, 0]);

    assert_eq!(listed(&mut agent, "read"), None);
    let mut host =
        world.agent_of("2025-11-25", json!({ "extensions": { "io.modelcontextprotocol/ui": {} } }));
    assert_eq!(listed(&mut host, "read").unwrap()["_meta"], json!({ "ui": { "visibility": ["app"] } }));
    assert_eq!((listed(&mut host, "shared"), listed(&mut host, "hidden")), (None, None));
    assert_eq!(host.tool_names().iter().filter(|name| *name == "await_action").count(), 1);
}

#[test]
fn a_server_without_tools_that_exits_when_it_is_asked_for_them_still_serves_its_resources() {
    let world = World::new().flags(&["toolless"]);
    let read = world.agent().result("resources/read", json!({ "uri": "up://doc" }));
    assert_eq!(read["contents"][0]["text"], "up");
}

#[test]
fn one_servers_malformed_prompt_or_resource_is_repaired_in_the_merged_list() {
    let server = Mock::new(|request| {
        let mut reply = crate::remote::mcp(request, 1);
        match request.json()["method"].as_str() {
            Some("initialize") => {
                reply.2["result"]["capabilities"] = json!({ "prompts": {}, "resources": {} })
            }
            Some("prompts/list") => {
                let arguments = json!([{ "name": "n", "required": "yes" }]);
                reply.2["result"] =
                    json!({ "prompts": [{ "name": "odd", "title": null, "arguments": arguments }] });
            }
            Some("resources/list") => {
                reply.2["result"] = json!({ "resources": [{ "uri": "a://x", "size": "big" }] })
            }
            _ => {}
        }
        reply
    });
    let remote = json!({ "command": null, "args": null, "url": server.url });
    let world = World::new().servers(&[("a", &[]), ("b", &[])]).with(json!({ "servers": { "a": remote } }));
    let mut agent = world.agent();
    let prompts = json!([{ "name": "a__odd", "arguments": [{ "name": "n" }] }, { "name": "b__greet" }]);
    assert_eq!(agent.result("prompts/list", json!({}))["prompts"], prompts);
    assert_eq!(
        agent.result("resources/list", json!({}))["resources"][0],
        json!({ "uri": "a://x", "name": "a://x" })
    );
}
