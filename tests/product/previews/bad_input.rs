use super::*;

#[test]
fn a_slow_huge_binary_or_failing_preview_is_shown_as_such() {
    let image = json!({ "content": [{ "type": "image", "data": "AAAA", "mimeType": "image/png" }] });
    let refusal = json!({ "content": [{ "type": "text", "text": "Not today." }], "isError": true });
    let limits = json!({ "limits": { "preview_time": "2s", "preview_size": "1KiB" } });
    let world = with_preview(json!({ "tool": "read", "arguments": { "do": "{{tool_args.how}}", "size": 5000,
        "result": "{{tool_args.result}}", "error": { "code": 1, "message": "No." } } }))
    .with(limits);
    let mut agent = world.agent();
    for (arguments, status, text) in [
        (json!({ "how": "block" }), "slow", "too slow"),
        (json!({ "how": "big" }), "too_large", "5000 bytes"),
        (json!({ "how": "reply", "result": image }), "binary", "binary"),
        (json!({ "how": "reply", "result": refusal }), "failed", "Not today."),
        (json!({ "how": "fail" }), "failed", "No."),
        (json!({ "how": "crash" }), "failed", "It failed"),
    ] {
        let id = agent.hold("send", arguments.clone());
        let shown = &world.action(&id)["preview"][0];
        assert_eq!(shown["status"], status, "{arguments}");
        assert_has!(shown["text"], text);
        // The reviewer knew, and the second look fares no better.
        assert_eq!(approved(&world, &id)["status"], "executed", "{arguments}");
    }
}

#[test]
fn a_change_beyond_what_is_shown_or_a_second_look_that_fails_asks_again() {
    let world = with_preview(of_file()).with(json!({ "limits": { "preview_size": "1KiB" } }));
    let mut agent = world.agent();
    world.write("notes.txt", &"line\n".repeat(1000));
    let id = agent.hold("send", writing("x"));
    world.write("notes.txt", &("line\n".repeat(999) + "last\n"));
    assert_eq!(approved(&world, &id)["revision"], 2);
    world.remove("notes.txt");
    assert_eq!(approved(&world, &id)["preview"][0]["status"], "failed");
    world.assert_nothing_ran();
}

#[test]
fn a_preview_that_policy_would_hold_is_not_made() {
    let secret = json!({ "condition": { "args_match": { "path": "secret.txt" } } });
    let rules = json!({ "approval": true, "allowed_tools": [{ "name": "read", "approval": secret }, "*"] });
    let world = with_preview(of_file()).rules(rules);
    world.write("secret.txt", "the plans");
    let mut agent = world.agent();
    let id = agent.hold("send", json!({ "path": "secret.txt", "content": "x" }));
    assert_eq!(words(&world.action(&id)), ["No preview of secret.txt: policy would hold that call"]);

    // A grant lets the agent's call through the gate, and a preview never goes that way.
    let read = agent.hold("read", json!({ "path": "secret.txt" }));
    world.respond("alice", &read, json!({ "status": "approved", "grant": "run" })).is(200);
    world.await_status(&read, "executed");
    assert_eq!(approved(&world, &id)["status"], "executed");
    assert_eq!(looks(&world), [json!({ "path": "secret.txt" })]);
}

#[test]
fn a_preview_is_not_made_again_once_its_tool_is_gated() {
    let mut world = with_preview(of_file()).governed(json!([]));
    let mut agent = world.agent();
    let id = agent.hold("send", writing("x"));
    world.live(1, |world| world.govern(json!([{ "name": "all", "match": { "tool": "read" } }])));
    assert_eq!(approved(&world, &id)["preview"][0]["status"], "not_made");
    assert_eq!(looks(&world).len(), 1);
    world.assert_nothing_ran();
    assert_has!(world.run(&["check"]).failed(), "which is gated", "org/all");
}

#[test]
fn a_mistake_in_a_preview_is_named_with_its_line() {
    for (preview, words) in [
        (json!({ "tool": "pay" }), "calls `pay`, which is gated: every call to it needs approval"),
        (json!({ "arguments": {} }), "has no `tool`"),
        (json!({ "tool": "read", "argument": {} }), "did you mean `arguments`?"),
        (json!({ "tool": "read", "arguments": ["a"] }), "must be a mapping"),
        (json!({ "tool": "read", "arguments": { "a": ["{{tool_arg.path}}"] } }), "did you mean `tool_args`?"),
        (json!([{ "tool": "read", "pick": "(" }]), "`pick` is not a regular expression"),
        (json!({ "tool": "read", "diff": "a", "count": "b" }), "only one of"),
        (json!("read"), "expected a preview"),
    ] {
        let world = with_preview(preview);
        for command in ["check", "serve"] {
            assert_has!(world.run(&[command]).failed(), "proxy.agf.yaml:", words);
        }
        assert_eq!(world.received("up"), Vec::<Value>::new());
    }
    let hidden = with_preview(of_file()).with(json!({ "servers": { "up": { "exclude_tools": ["read"] } } }));
    assert_has!(hidden.run(&["check"]).failed(), "the agent may not call it");
    for (previews, words) in [
        (json!({ "sned": { "tool": "read" } }), "did you mean `send`?"),
        (json!({ "pay": { "tool": "read", "diff": "amuont" } }), "did you mean `amount`?"),
        (
            json!({ "pay": { "tool": "read", "arguments": { "a": "{{tool_args.amuont}}" } } }),
            "did you mean `amount`?",
        ),
    ] {
        let world = World::new().with(json!({ "servers": { "up": { "previews": previews } } }));
        assert_has!(world.run(&["check"]).failed(), words);
    }
}

#[test]
fn a_value_is_never_expanded_again_and_keeps_its_type() {
    let arguments =
        json!({ "n": "{{tool_args.n}}", "at": "<{{tool_args.text}}>", "no": "{{tool_args.no}}", "ok": true });
    let pick = r#""at":"<({{tool_args.text}})>""#;
    let world = with_preview(
        json!({ "tool": "read", "arguments": arguments, "pick": pick, "says": "{{tool_args.text}}!" }),
    );
    let text = "{{preview}} {{tool_args.n}} (${HOME}";
    let id = world.agent().hold("send", json!({ "n": [1], "text": text }));
    assert_eq!(looks(&world), [json!({ "n": [1], "at": format!("<{text}>"), "ok": true })]);
    let action = world.action(&id);
    assert_eq!(
        (words(&action), &action["preview"][0]["text"]),
        (vec![format!("{text}!").as_str()], &json!(text))
    );
}

#[test]
fn a_preview_is_masked_like_its_call() {
    let echo = json!({ "tool": "read", "arguments": { "other": "{{tool_args.pin}}" } });
    let account = json!({ "tool": "read", "arguments": { "do": "file", "path": "account.json" } });
    let world = with_preview(json!([echo, account, of_file()]));
    let world = world.with(json!({ "servers": { "up": { "redact": ["pin", "content"] } } }));
    world.write("account.json", r#"{"owner":"A","pin":"the-old-pin"}"#);
    let mut agent = world.agent();
    let mut arguments = writing("new words");
    arguments["pin"] = "open-sesame".into();
    let id = agent.hold("send", arguments);
    let page = Response::get(world.action(&id)["review_url"].as_str().unwrap()).is(200);
    let shown =
        format!("{}{}{page}{}", world.action(&id), world.run(&["show", &id]).succeeded(), world.log());
    assert_has!(shown, "owner", "[redacted]");
    assert_lacks!(shown, "open-sesame", "the-old-pin", "new words", "three");
}

#[test]
fn a_masked_value_neither_hides_an_overwrite_nor_shows_line_by_line() {
    let lines = json!({ "tool": "read", "arguments": { "do": "file", "path": "patch.txt" } });
    let world =
        with_preview(json!([of_file(), lines])).with(json!({ "servers": { "up": { "redact": ["pin"] } } }));
    world.write("notes.txt", "precious");
    world.write("patch.txt", "+first hidden\n+second hidden\n");
    let mut arguments = writing("gone");
    arguments["pin"] = json!(["precious", "gone", "first hidden\nsecond hidden"]);
    let action = world.action(&world.agent().hold("send", arguments));
    assert_eq!(words(&action), ["Overwrites notes.txt: removes its only line, and adds 1"]);
    assert_eq!(action["preview"][0]["text"], "Only what is masked changes.");
    assert_lacks!(action, " hidden");
}

#[test]
fn retention_removes_the_preview_and_the_context() {
    let world = with_preview(of_file()).with(json!({ "retention": "1s" }));
    let mut agent = world.agent();
    agent.call("read", json!({ "path": "earlier.txt" }));
    let id = agent.hold("send", writing("x"));
    agent.call("await_action", json!({ "action_id": id, "wait_seconds": 0, "reason": "my reasons" }));
    world.run(&["reject", &id]).succeeded();
    until("the purge", || world.events().iter().any(|event| event["kind"] == "purged"));
    let record: String =
        world.database().query_row("SELECT record FROM actions", [], |row| row.get(0)).unwrap();
    assert_lacks!(record, "three", "notes.txt", "earlier.txt", "my reasons");
    world.run(&["audit", "verify"]).succeeded();
}
