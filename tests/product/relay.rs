//! The relay on stdio: nothing lost, nothing mixed, and nothing past the gate.

use crate::support::*;

const REVISIONS: [&str; 5] = ["2024-11-05", "2025-03-26", "2025-06-18", "2025-11-25", MODERN];

fn parse(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

fn asking(method: &str) -> Value {
    json!({ "do": "ask", "request": { "method": method, "params": { "message": "Which?" } } })
}

#[test]
fn every_revision_reaches_every_other() {
    for server in REVISIONS {
        let world = World::new().flags(&[if server == MODERN { "modern" } else { server }]);
        for client in REVISIONS {
            let mut agent = world.agent_of(client, json!({}));
            assert!(client == MODERN || agent.greeting["protocolVersion"] == client);
            assert_eq!((agent.tools().len(), &agent.greeting["instructions"]), (4, &json!("Use up well.")));
            assert_eq!(agent.call("read", json!({})).get("resultType").is_some(), client == MODERN);
            let id = agent.hold("send", json!({ "client": client }));
            world.approve(&id);
            assert_has!(agent.collect(&id).text(), "up ran send");
            agent.leave();
        }
        assert_eq!(world.ran().len(), 5);
    }
}

#[test]
fn a_result_is_relayed_unread_and_still_fitted_to_its_clients_era() {
    let deep = (0..100).fold(json!(1), |inner, _| json!([inner]));
    for (flags, revision) in
        [(&[][..], MODERN), (&[], "2025-11-25"), (&["modern"], MODERN), (&["modern"], "2025-11-25")]
    {
        let world = World::new().flags(flags);
        let mut agent = world.agent_of(revision, json!({}));
        for sent in
            [json!({}), json!({ "content": [], "structuredContent": { "task": deep }, "x-vendor": "}" })]
        {
            let mut expected = sent.clone();
            if revision == MODERN {
                expected["resultType"] = "complete".into();
            }
            let result = agent.call("read", json!({ "do": "reply", "result": sent }));
            assert_eq!(result.to_string(), expected.to_string());
        }
    }
}

#[test]
fn digits_metadata_and_unknown_fields_arrive_as_sent_held_or_not() {
    const ARGUMENTS: &str =
        r#"{"z":9007199254740993,"big":123456789012345678901234567890,"price":1.10,"nested":[{"é":null}]}"#;
    let world = World::new();
    let mut agent = world.agent();
    assert_has!(agent.result("tools/list", json!({})), r#""x-vendor":{"n":1}"#);
    for tool in ["read", "send"] {
        let params = json!({
            "name": tool,
            "arguments": parse(ARGUMENTS),
            "_meta": { "progressToken": 7, "vendor/trace": parse("1.50") },
            "x-extra": [1],
        });
        let mut result = agent.result("tools/call", params);
        if tool == "send" {
            assert_has!(
                Response::get(&result.fact("review_url")),
                "9007199254740993",
                "123456789012345678901234567890",
                "1.10",
                "vendor/trace",
                "x-extra"
            );
            world.approve(&result.id());
            result = agent.collect(&result.id());
        }
        assert_eq!(result["structuredContent"]["arguments"].to_string(), ARGUMENTS);
        assert_has!(
            world.read("upstreams/up.log").lines().last().unwrap(),
            ARGUMENTS,
            r#""progressToken":7"#,
            r#""vendor/trace":1.50"#,
            r#""x-extra":[1]"#
        );
    }
}

#[test]
fn results_and_errors_of_every_shape_are_relayed_as_they_are_held_or_not() {
    let world = World::new();
    let mut agent = world.agent();
    let annotated = parse(
        r#"{"content":[{"type":"text","text":"t","annotations":{"priority":0.123456789012},"x":1}],"x-top":true}"#,
    );
    let results =
        [json!({ "structuredContent": { "a": 1 } }), json!({ "content": [], "isError": true }), annotated];
    let error = json!({ "code": -32050, "message": "No.", "data": { "retry": [1, 2] } });
    let mut cases: Vec<_> = results
        .into_iter()
        .map(|result| (json!({ "do": "reply", "result": result }), "result", result))
        .collect();
    cases.push((json!({ "do": "fail", "error": error }), "error", error));
    cases.push((
        json!({ "do": "big", "size": 5_000_000 }),
        "result",
        json!({ "content": [{ "type": "text", "text": "x".repeat(5_000_000) }] }),
    ));
    for (arguments, key, expected) in cases {
        let id = agent.hold("send", arguments.clone());
        world.approve(&id);
        for request in [
            agent.start_call("read", arguments.clone()),
            agent.start_call("await_action", json!({ "action_id": id })),
        ] {
            let mut answer = agent.response(request)[key].take();
            answer.as_object_mut().unwrap().shift_remove("_meta");
            assert!(answer == expected, "{arguments}");
        }
    }
}

#[test]
fn paged_tools_are_all_listed_and_gated_and_a_repeated_cursor_ends_with_a_warning() {
    for flags in [&["paged"][..], &["paged", "looping"]] {
        let world = World::new().flags(flags);
        let mut agent = world.agent();
        assert_eq!(agent.tools(), ["read", "send", "pay", "erase"]);
        agent.hold("erase", json!({}));
        agent.leave();
        assert_eq!(world.log().contains("repeats its cursor"), flags.len() == 2);
    }
}

#[test]
fn an_upstreams_questions_reach_the_client_in_either_era_and_ids_never_mix() {
    let capabilities = json!({ "roots": {}, "sampling": {}, "elicitation": {} });
    for (client, flags) in
        [("2025-11-25", &[][..]), ("2025-11-25", &["modern"]), (MODERN, &[]), (MODERN, &["modern"])]
    {
        let world = World::new().flags(flags);
        let mut agent = world.agent_of(client, capabilities.clone());
        for (n, method) in
            ["roots/list", "sampling/createMessage", "elicitation/create"].into_iter().enumerate()
        {
            let (mut arguments, answer) = (asking(method), json!({ "answer": method }));
            // The id of the client's own open request.
            arguments["as_id"] = (n + 2).into();
            let call = agent.start_call("read", arguments.clone());
            let result = if client == MODERN {
                let asked = agent.finish(call);
                let (key, question) = asked["inputRequests"].as_object().unwrap().iter().next().unwrap();
                assert_eq!(question["method"], method);
                let retry = json!({
                    "name": "read",
                    "arguments": arguments,
                    "requestState": asked["requestState"],
                    "inputResponses": { key: answer },
                });
                agent.result("tools/call", retry)
            } else {
                let question = agent.heard(method);
                agent.answer(&question, answer.clone());
                agent.finish(call)
            };
            assert_eq!(parse(&result.text())["result"], answer);
        }
    }
}

#[test]
fn a_released_call_can_ask_its_client_and_one_approval_covers_its_rounds() {
    for (client, flags) in
        [("2025-11-25", &[][..]), ("2025-11-25", &["modern"]), (MODERN, &[]), (MODERN, &["modern"])]
    {
        let world = World::new().flags(flags);
        let mut agent = world.agent_of(client, json!({ "sampling": {} }));
        let id = agent.hold("send", asking("sampling/createMessage"));
        world.approve(&id);
        let result = if client == MODERN {
            let asked = agent.collect(&id);
            let key = asked["inputRequests"].as_object().unwrap().keys().next().unwrap();
            let retry = json!({
                "name": "await_action",
                "arguments": { "action_id": id },
                "requestState": asked["requestState"],
                "inputResponses": { key: { "model": "m" } },
            });
            agent.result("tools/call", retry)
        } else {
            let question = agent.heard("sampling/createMessage");
            agent.answer(&question, json!({ "model": "m" }));
            agent.collect(&id)
        };
        assert_has!(result.text(), r#""model":"m""#);
        assert_eq!(
            (world.get("/approvals")["total"].clone(), world.ran().len()),
            (json!(1), 1 + flags.len())
        );
    }
}

#[test]
fn cancelling_one_running_call_reaches_its_upstream_and_spares_the_other() {
    let world = World::new();
    let mut agent = world.agent();
    let [first, second] = [1, 2].map(|n| agent.start_call("read", json!({ "do": "block", "n": n })));
    until("both calls", || world.calls_to("up").len() == 2);
    agent.notify("notifications/cancelled", json!({ "requestId": first }));
    let cancelled = eventually("the cancellation", || {
        world.received("up").into_iter().find(|message| message["method"] == "notifications/cancelled")
    });
    let call = world
        .received("up")
        .into_iter()
        .find(|message| message["id"] == cancelled["params"]["requestId"])
        .unwrap();
    assert_eq!(call["params"]["arguments"]["n"], 1);
    world.write("upstreams/up.go", "");
    assert_has!(agent.finish(second).text(), "\"n\":2");
    assert!(agent.unread.is_empty(), "{:?}", agent.unread);
}

#[test]
fn names_are_distinct_valid_and_stable_and_lead_to_their_own_tool() {
    let world = World::new()
        .rules(json!({ "allowed_tools": [{ "name": "*", "approval": false }] }))
        .servers(&[("a", &[]), ("a_", &[])]);
    let long = "n".repeat(60);
    let own =
        [("a", vec!["_x", "search", "a.b c", "a_b_c", &long, "approve_action"]), ("a_", vec!["x", "search"])];
    for (alias, names) in &own {
        world.write(
            &format!("upstreams/{alias}.tools"),
            &names
                .iter()
                .map(|name| json!({ "name": name, "inputSchema": {} }))
                .collect::<Value>()
                .to_string(),
        );
    }
    let mut agent = world.agent();
    let names = agent.tools();
    assert_eq!(
        (names.iter().collect::<std::collections::HashSet<_>>().len(), &names),
        (8, &world.agent().tools())
    );
    for (name, (alias, own_name)) in
        names.iter().zip(own.iter().flat_map(|(alias, names)| names.iter().map(move |name| (alias, name))))
    {
        assert!(
            name.len() <= 46 && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_' || c == '-'),
            "{name}"
        );
        assert_has!(agent.call(name, json!({})).text(), format!("{alias} ran {own_name} "));
    }
}

#[test]
fn a_lone_upstream_cannot_shadow_the_gates_tools() {
    let world = World::new();
    world.write("upstreams/up.tools", r#"[{"name": "approve_action", "inputSchema": {}}]"#);
    let mut agent = world.agent();
    assert_eq!(agent.tools(), ["up__approve_action"]);
    agent.call("approve_action", json!({ "action_id": "act_1" }));
    world.assert_nothing_ran();
}

#[test]
fn prompts_resources_and_completions_go_to_their_owner() {
    let world = World::new().servers(&[("one", &[]), ("two", &[])]);
    let mut agent = world.agent();
    assert_has!(
        agent.greeting,
        "Use one well.",
        "Use two well.",
        "\"subscribe\":true",
        "completions",
        "logging"
    );
    assert_has!(agent.result("prompts/list", json!({})), "one__greet", "two__greet");
    assert_eq!(agent.result("prompts/get", json!({ "name": "two__greet" }))["description"], "two \"greet\"");
    assert_has!(agent.result("resources/list", json!({})), "one://doc", "two://doc");
    for uri in ["two://doc", "two://item/7"] {
        assert_eq!(agent.result("resources/read", json!({ "uri": uri }))["contents"][0]["text"], "two");
    }
    let completed = agent.result(
        "completion/complete",
        json!({ "ref": { "type": "ref/prompt", "name": "two__greet" }, "argument": {} }),
    );
    assert_eq!(completed["completion"]["values"], json!(["two", "greet"]));
}

#[test]
fn progress_logs_and_updates_reach_a_client_of_either_era() {
    let emit = json!([
        { "method": "notifications/progress", "params": { "progress": 1 } },
        { "method": "notifications/message", "params": { "level": "error", "data": "careful" } },
        { "method": "notifications/resources/updated", "params": { "uri": "up://doc" } },
        { "method": "notifications/tools/list_changed" },
    ]);
    for revision in ["2025-11-25", MODERN] {
        let world = World::new();
        let mut agent = world.agent_of(revision, json!({ "sampling": {} }));
        if revision == MODERN {
            let wanted = json!({
                "notifications": { "toolsListChanged": true, "resourceSubscriptions": ["up://doc"] },
            });
            agent.start("subscriptions/listen", wanted);
            agent.heard("notifications/subscriptions/acknowledged");
        } else {
            agent.result("resources/subscribe", json!({ "uri": "up://doc" }));
        }
        let params = json!({
            "name": "read",
            "arguments": { "emit": emit },
            "_meta": { "progressToken": "mine", "io.modelcontextprotocol/logLevel": "info" },
        });
        agent.result("tools/list", json!({}));
        world.write("upstreams/up.tools", &json!([{ "name": "read", "inputSchema": {} }]).to_string());
        agent.result("tools/call", params);
        assert_eq!(agent.heard("notifications/progress")["params"]["progressToken"], "mine");
        assert_eq!(agent.heard("notifications/message")["params"]["data"], "careful");
        assert_eq!(agent.heard("notifications/resources/updated")["params"]["uri"], "up://doc");
        agent.heard("notifications/tools/list_changed");
        let hello =
            world.received("up").into_iter().find(|message| message["method"] == "initialize").unwrap();
        assert_eq!(hello["params"]["capabilities"], json!({ "sampling": {} }));
    }
}

#[test]
fn no_batch_notification_or_odd_spelling_carries_a_call_past_the_gate() {
    let world = World::new();
    let mut agent = world.agent_of("2025-03-26", json!({}));
    let call = |id: u32, tool: &str| {
        json!({
            "jsonrpc": "2.0",
            "id": id,
            "method": "tools/call",
            "params": { "name": tool },
        })
    };
    agent.write(format!("{}\n", json!([call(101, "read"), call(102, "send")])));
    assert_has!(agent.next(Value::is_array), "up ran read", "awaiting_approval");
    for method in ["tools/call", "Tools/Call", "vendor/act"] {
        agent.notify(method, json!({ "name": "send" }));
    }
    for method in ["Tools/Call", "tools/call ", "vendor/act"] {
        assert_eq!(agent.error(method, json!({ "name": "send" }))["code"], -32601);
    }
    for twin in ["Name", "ARGUMENTS", "argumentſ"] {
        assert_eq!(agent.error("tools/call", json!({ "name": "read", twin: "send" }))["code"], -32602);
    }
    for params in [r#"{"name":"read","name":"send"}"#, r#"{"name":"read","arguments":{"n":1,"\u006e":2}}"#] {
        agent.write(format!(
            "{{\"jsonrpc\":\"2.0\",\"id\":200,\"method\":\"tools/call\",\"params\":{params}}}\n"
        ));
        assert_has!(agent.response(200)["error"], "duplicate key");
    }
    agent.leave();
    assert_lacks!(world.read("upstreams/up.log"), "send", "vendor/act");
}

#[test]
fn a_method_outside_mcp_is_relayed_only_if_listed() {
    let world =
        World::new().with(json!({ "servers": { "up": { "methods": ["vendor/act", "Tools/Call"] } } }));
    let mut agent = world.agent();
    assert_eq!(agent.result("vendor/act", json!({})), json!({}));
    assert_has!(agent.error("Tools/Call", json!({ "name": "send" })), "must go through the gate");
}

#[test]
fn junk_from_either_side_leaves_the_connection_alive() {
    let world = World::new().flags(&["noisy"]);
    let mut agent = world.agent();
    for junk in [&b"not json\n"[..], b"\xff\xfe\x00\n", b"{\"jsonrpc\":\n"] {
        agent.write(junk);
        assert_eq!(agent.next(|message| message["id"].is_null())["error"]["code"], -32700);
    }
    agent.write("\u{feff}{\"jsonrpc\":\"2.0\",\"id\":90,\"method\":\"ping\"}\r\n");
    assert_eq!(agent.finish(90), json!({}));
    assert_has!(agent.call("read", json!({})).text(), "up ran read");
    agent.leave();
    assert!(world.log().contains("not an MCP message") && world.log().len() < 10_000);
}
