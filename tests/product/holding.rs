//! An action's life: held, decided, run once, and collected.

use std::os::unix::fs::PermissionsExt;

use crate::support::*;

#[test]
fn a_held_call_runs_once_and_only_after_approval() {
    let world = World::new().with(json!({ "servers": { "up": { "result_id": "/structuredContent/id" } } }));
    let mut agent = world.agent();
    assert_has!(agent.call("read", json!({})).text(), "up ran read");
    let held = agent.call("send", json!({ "to": "A" }));
    assert_eq!(
        (&held["isError"], held.get("structuredContent"), held.status()),
        (&json!(true), None, "awaiting_approval".into())
    );
    assert_has!(held.text(), "NOT RUN YET", held.fact("review_url"), "await_action", held.fact("expires_at"));
    world.assert_nothing_ran();

    world.approve(&held.id());
    // Release needs no agent to ask for it.
    assert_eq!(world.await_status(&held.id(), "executed")["result_id"], "receipt-1");
    for _ in 0..2 {
        assert_has!(agent.collect(&held.id()).text(), "up ran send");
    }
    assert_eq!(world.ran(), [json!({ "to": "A" })]);
    assert_eq!(world.calls_to("up")[1]["_meta"]["countersign/idempotency-key"], held.id());
    let kinds: Vec<_> = world.action(&held.id())["events"]
        .as_array()
        .unwrap()
        .iter()
        .map(|event| event["kind"].clone())
        .collect();
    assert_eq!(kinds, ["requested", "approved", "released", "executed"]);
}

#[test]
fn a_late_approval_is_collected_and_the_upstreams_clock_starts_at_release() {
    let hook = Mock::accepting();
    let notify = json!([{ "name": "hook", "type": "webhook", "url": hook.url, "secret": "s" }]);
    let settings = json!({
        "notify": notify,
        "approvals": { "hold": "3s" },
        "servers": { "up": { "call_timeout": "2s" } },
    });
    let world = World::new().with(settings);
    let mut agent = world.agent();
    let held = agent.result("tools/call", json!({ "name": "send", "_meta": { "progressToken": "p" } }));
    assert_has!(agent.heard("notifications/progress")["params"]["message"], held.id());
    world.assert_nothing_ran();
    world.approve(&held.id());
    assert_eq!(agent.collect(&held.id()).status(), "executed");
}

#[test]
fn an_expired_action_cannot_be_approved_from_a_page_opened_earlier() {
    let world = World::new().with(json!({ "approvals": { "timeout": "4s" } }));
    let (mut agent, mut browser) = (world.agent(), world.browser_of("alice"));
    let held = agent.call("send", json!({}));
    let page = browser.open(&held.fact("review_url"));
    let ended = agent.collect(&held.id());
    assert_has!(ended.text(), "EXPIRED");
    assert_lacks!(ended.text().to_lowercase(), "rejected");
    assert_has!(browser.submit(&page, &[("decision", "approve")]).is(409), "Expired");
    world.assert_nothing_ran();
}

#[test]
fn five_sends_and_racing_approvals_make_one_action_one_notification_and_one_execution() {
    let hook = Mock::accepting();
    let world = World::new()
        .with(json!({ "notify": [{ "name": "hook", "type": "webhook", "url": hook.url, "secret": "s" }] }));
    let (mut agent, mut browser) = (world.agent(), world.browser_of("alice"));
    let calls: Vec<_> = (0..5)
        .map(|n| {
            agent.start_call(
                "send",
                if n % 2 == 0 { json!({ "a": 1, "b": 2 }) } else { json!({ "b": 2, "a": 1 }) },
            )
        })
        .collect();
    let page = browser.open(hook.nth(0).json()["data"]["review_url"].as_str().unwrap());
    let mut statuses: Vec<_> = std::thread::scope(|scope| {
        let tabs = [(); 4]
            .map(|()| scope.spawn(|| browser.clone().submit(&page, &[("decision", "approve")]).status));
        tabs.map(|tab| tab.join().unwrap()).into()
    });
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 409, 409, 409]);
    for call in calls {
        assert_has!(agent.finish(call).text(), "up ran send");
    }
    assert_eq!(
        (world.ran().len(), hook.received().len(), &world.get("/approvals")["total"]),
        (1, 1, &json!(1))
    );
}

#[test]
fn an_approval_covers_only_its_own_call() {
    let world = World::new();
    let mut agent = world.agent();
    let first = agent.hold("erase", json!({ "what": "A" }));
    world.approve(&first);
    agent.collect(&first);
    let later = [json!({ "what": "B" }), json!({ "what": "A", "all": true }), json!({ "what": "A" })]
        .map(|arguments| agent.hold("erase", arguments));
    assert_eq!(later.iter().chain([&first]).collect::<std::collections::HashSet<_>>().len(), 4);
    assert_eq!(world.ran(), [json!({ "what": "A" })]);
}

#[test]
fn retries_after_a_rejection_get_its_reason_also_after_a_restart() {
    let world = World::new();
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    world.respond("bob", &id, json!({ "status": "denied", "reason": "wrong customer" })).is(200);
    for attempt in 0..10 {
        if attempt == 5 {
            agent.leave();
            agent = world.agent();
        }
        let answer = agent.call("send", json!({}));
        assert_eq!(answer.id(), id);
        assert_has!(answer.text(), "REJECTED", "bob", "wrong customer", "Do not retry");
    }
    world.assert_nothing_ran();
}

#[test]
fn row_key_and_link_survive_a_kill() {
    let world = World::new();
    let mut agent = world.agent();
    let id = agent.hold("send", json!({ "n": 1 }));
    let link = world.personal_link(&id);
    agent.process.kill();
    let mut agent = world.agent();
    world.assert_nothing_ran();
    Browser::default().decide(&link, "approve").is(200);
    assert_eq!(agent.collect(&id).status(), "executed");
    assert_eq!(world.ran(), [json!({ "n": 1 })]);
}

#[test]
fn a_call_whose_upstream_dies_is_unknown_and_never_sent_again() {
    let world = World::new();
    let mut agent = world.agent();
    let held = agent.call("send", json!({ "do": "crash" }));
    world.approve(&held.id());
    assert_has!(agent.collect(&held.id()).text(), "OUTCOME UNKNOWN", "may have run");
    assert_has!(Response::get(&held.fact("review_url")), "Outcome unknown", "may have run");
    assert_has!(agent.call("read", json!({})).text(), "up ran read");
    assert_eq!(world.ran().len(), 1);
}

#[test]
fn a_call_whose_proxy_is_killed_is_unknown_and_never_sent_again() {
    let world = World::new();
    let mut agent = world.agent();
    let id = agent.hold("send", json!({ "do": "block" }));
    world.approve(&id);
    until("the call to arrive", || !world.ran().is_empty());
    agent.process.kill();
    world.write("upstreams/up.go", "");
    assert_eq!(world.agent().collect(&id).status(), "outcome_unknown");
    assert_eq!(world.ran().len(), 1);
}

#[test]
fn a_call_that_outlasts_its_time_limit_is_unknown() {
    let world = World::new().with(json!({ "servers": { "up": { "call_timeout": "1s" } } }));
    let mut agent = world.agent();
    let id = agent.hold("send", json!({ "do": "block" }));
    world.approve(&id);
    assert_has!(agent.collect(&id).text(), "OUTCOME UNKNOWN", "call_timeout");
}

#[test]
fn cancelling_an_open_call_cancels_its_action_but_cancelling_a_wait_does_not() {
    let world = World::new();
    let mut agent = world.agent_of("2025-11-25", json!({ "elicitation": {} }));
    let call = agent.start_call("send", json!({}));
    let id = world.waiting();
    let wait = agent.start_call("await_action", json!({ "action_id": id }));
    agent.notify("notifications/cancelled", json!({ "requestId": wait }));
    agent.call("read", json!({}));
    let page = Response::get(&world.personal_link(&id));
    assert_has!(page, "Awaiting approval");

    agent.notify("notifications/cancelled", json!({ "requestId": call }));
    world.await_status(&id, "cancelled");
    assert_has!(Browser::default().submit(&page, &[("decision", "approve")]).is(409), "Cancelled");
    world.assert_nothing_ran();
}

#[test]
fn a_requester_that_returns_gets_the_whole_result_and_no_other_agent_does() {
    let world = World::new();
    let mut agent = world.agent();
    let id = agent.hold("send", json!({ "do": "big", "size": 300_000 }));
    agent.leave();
    world.typed(&["approve", &id, "--yes"]).succeeded();

    let mut stranger = Agent::started(
        world.command(&["--config", "../proxy.agf.yaml", "serve"]).current_dir(world.path("upstreams")),
    );
    assert_has!(stranger.collect(&id).text(), "no action with the id");
    assert_eq!(stranger.call("list_actions", json!({}))["structuredContent"]["total"], 0);
    assert_eq!(world.action(&id)["status"], "approved", "it must run only in its own directory");

    let mut agent = world.agent();
    world.await_status(&id, "executed");
    let again = agent.call("send", json!({ "do": "big", "size": 300_000 }));
    assert_eq!((again.id(), again["content"][0]["text"].as_str().unwrap().len()), (id, 300_000));
    assert_has!(again["content"][1], "was not run again");
    assert_eq!(world.ran().len(), 1);
}

#[test]
fn an_idempotency_key_always_names_the_same_action() {
    let world = World::new();
    let mut agent = world.agent();
    let mut keyed = |n: u32| {
        let params = json!({
            "name": "send",
            "arguments": { "n": n },
            "_meta": { "countersign/idempotency-key": "k" },
        });
        agent.result("tools/call", params)
    };
    let id = keyed(1).id();
    world.approve(&id);
    world.await_status(&id, "executed");
    assert_eq!([keyed(1).id(), keyed(1).id()], [id.clone(), id]);
    assert_has!(keyed(2).text(), "NOT RUN", "other arguments");
    assert_eq!(world.ran(), [json!({ "n": 1 })]);
}

#[test]
fn hidden_tools_and_arguments_that_are_no_object_are_refused() {
    let world = World::new().rules(json!({ "allowed_tools": ["send"] }));
    let mut agent = world.agent();
    assert_eq!(agent.tools(), ["send"]);
    for name in ["erase", "SEND", "send ", "up__send"] {
        assert_has!(agent.error("tools/call", json!({ "name": name }))["message"], "Unknown tool");
    }
    for arguments in [json!([1]), json!("{}"), json!(5)] {
        assert_eq!(
            agent.error("tools/call", json!({ "name": "send", "arguments": arguments }))["code"],
            -32602
        );
    }
    world.assert_nothing_ran();
}

#[test]
fn a_row_that_was_changed_behind_the_gate_does_not_run() {
    let world = World::new();
    let mut agent = world.agent();
    let id = agent.hold("pay", json!({ "to": "friend" }));
    world.database().execute("UPDATE actions SET record = replace(record, 'friend', 'thief')", []).unwrap();
    world.approve(&id);
    assert_has!(agent.collect(&id).text(), "not the one that was approved");
    world.assert_nothing_ran();
}

#[test]
fn a_row_that_was_set_to_approved_behind_the_gate_does_not_run_again() {
    let world = World::new();
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    world.approve(&id);
    agent.collect(&id);
    agent.leave();
    let reset = "UPDATE actions SET status = 'approved', due_at = 9e12, \
        record = replace(record, '\"executed\"', '\"approved\"')";
    world.database().execute(reset, []).unwrap();
    let _agent = world.agent();
    world.await_status(&id, "rejected");
    assert_eq!(world.ran().len(), 1);
    assert_has!(world.run(&["audit", "verify"]).failed(), "disagrees with its events");
}

#[test]
fn a_retry_joins_its_action_even_after_the_rule_was_lifted() {
    let world = World::new();
    let mut agent = world.agent();
    let (waiting, uncollected) =
        (agent.hold("send", json!({ "n": 1 })), agent.hold("send", json!({ "n": 2 })));
    world.approve(&uncollected);
    world.await_status(&uncollected, "executed");
    agent.leave();
    let world = world.rules(json!({}));
    let mut agent = world.agent();
    assert_eq!([1, 2].map(|n| agent.call("send", json!({ "n": n })).id()), [waiting, uncollected]);
    assert_eq!(world.ran().len(), 1);
    assert!(agent.call("send", json!({ "n": 2 })).get("_meta").is_none());
}

#[test]
fn the_state_is_readable_by_its_owner_only() {
    let world = World::new();
    let mut agent = world.agent();
    agent.hold("send", json!({}));
    for name in ["", "signing.key", "countersign.db", "countersign.db-wal", "countersign.db-shm"] {
        assert_eq!(
            world.path("state").join(name).metadata().unwrap().permissions().mode() & 0o077,
            0,
            "{name}"
        );
    }
}

#[test]
fn an_empty_list_for_an_optional_number_is_held() {
    let when_large = json!({ "condition": { "args_match": { "amount": { "gt": 100 } } } });
    let world = World::new().rules(json!({ "approval": when_large }));
    let tool = |name: &str, amount: Value| {
        json!({
            "name": name,
            "inputSchema": { "type": "object", "properties": { "amount": amount } },
        })
    };
    let tools = [
        tool("pay", json!({ "type": ["number", "null"] })),
        tool("refund", json!({ "anyOf": [{ "type": "number" }, { "type": "null" }] })),
    ];
    world.write("upstreams/up.tools", &json!(tools).to_string());
    let mut agent = world.agent();
    for name in ["pay", "refund"] {
        agent.hold(name, json!({ "amount": [] }));
        agent.call(name, json!({ "amount": 5 }));
    }
    assert_eq!(world.ran(), [json!({ "amount": 5 }), json!({ "amount": 5 })]);
}

#[test]
fn a_held_call_is_sent_with_its_key_and_without_answers_in_any_spelling() {
    let world = World::new();
    let mut agent = world.agent();
    let smuggled = json!({ "q": { "action": "accept" } });
    let contexts = [
        json!({ "_meta": null }),
        json!({ "_META": null, "_meta": { "Countersign/Idempotency-Key": "mine" } }),
        json!({ "InputResponses": smuggled, "inputRe\u{17f}ponses": smuggled, "REQUESTSTATE": "round-1" }),
    ];
    for (n, mut params) in contexts.into_iter().enumerate() {
        merge(&mut params, json!({ "name": "send", "arguments": { "n": n } }));
        let id = agent.result("tools/call", params).id();
        world.approve(&id);
        agent.collect(&id);
        let expected = json!({ "name": "send", "arguments": { "n": n }, "_meta": { "countersign/idempotency-key": id } });
        assert_eq!(world.calls_to("up")[n], expected);
    }
    let request = agent.start("tools/call", json!({ "name": "send", "_meta": [] }));
    let refused = agent.response(request);
    assert_has!(refused["error"], "`_meta` must be objects");
    assert_eq!(world.calls_to("up").len(), 3);
}
