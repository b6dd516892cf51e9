//! What an agent or a reviewer can make the gate store, and a row that went wrong.

use crate::support::*;

fn nested(depth: usize) -> String {
    format!(r#"{{"a": {}1{}}}"#, "[".repeat(depth - 1), "]".repeat(depth - 1))
}

fn stored_bytes(world: &World) -> i64 {
    world.database().query_row("SELECT SUM(LENGTH(record)) FROM actions", [], |row| row.get(0)).unwrap()
}

#[test]
fn an_edit_that_could_not_be_read_back_is_refused_and_changes_nothing() {
    let world = World::new();
    let mut agent = world.agent();
    let (id, mut browser) = (agent.hold("send", json!({})), world.browser_of("bob"));
    let page = browser.open(&format!("{}/edit", world.action(&id)["review_url"].as_str().unwrap()));
    for depth in [125, 126] {
        assert_has!(world.run(&["edit", &id, &nested(depth)]).failed(), "limits.json_depth");
        assert_has!(browser.submit(&page, &[("json", &nested(depth))]).is(422), "limits.json_depth");
        let edit = world.api_request("bob", &format!("POST /approvals/{id}/edit"), Value::Null);
        Response::to(edit.body(format!(r#"{{"arguments": {}}}"#, nested(depth)))).is(422);
    }
    world.run(&["edit", &id, "--set", "$serde_json::private::Number=x"]).failed();
    assert_eq!(world.action(&id)["revision"], 1);

    world.run(&["edit", &id, &nested(124)]).succeeded();
    world.respond("bob", &id, json!({ "status": "approved", "digest": world.action(&id)["digest"] })).is(200);
    until("the call", || world.read("upstreams/up.log").contains(&"[".repeat(123)));
}

#[test]
fn a_damaged_row_never_runs_and_stops_nothing_else() {
    let world =
        World::new().governed(json!([{ "name": "brief", "match": { "tool": "erase" }, "timeout": "3s" }]));
    let mut agent = world.agent();
    let [cancelled, approved, good] = [1, 2, 3].map(|n| agent.hold("send", json!({ "n": n })));
    let [expiring, also_expiring] = [1, 2].map(|n| agent.hold("erase", json!({ "n": n })));
    agent.leave();
    world.typed(&["approve", &approved, "--yes"]).succeeded();
    for id in [&cancelled, &approved, &expiring] {
        let damage = r#"UPDATE actions SET record = replace(record, '"arguments":{', '"arguments":{"x":' || ?2 || ',') WHERE id = ?1"#;
        world.database().execute(damage, [id, &nested(127)]).unwrap();
    }
    world
        .database()
        .execute("INSERT INTO documents VALUES ('test', 'grant', 'broken', NULL, '{')", [])
        .unwrap();
    assert_has!(world.run(&["pending"]).succeeded(), good, cancelled, "damaged");

    let mut agent = world.agent();
    let approval = json!({ "status": "approved", "digest": world.action(&cancelled)["digest"] });
    assert_has!(world.respond("alice", &cancelled, approval).is(409), "damaged");
    world.run(&["cancel", &cancelled]).succeeded();
    world.await_status(&approved, "rejected");
    let has_expired =
        |id: &str| world.events().iter().any(|event| event["kind"] == "expired" && event["action_id"] == id);
    until("the sweep", || has_expired(&expiring) && has_expired(&also_expiring));
    world.approve(&good);
    agent.collect(&good);
    let withdrawn = agent.hold("send", json!({ "n": 4 }));
    agent.call("reject_action", json!({ "action_id": withdrawn }));
    assert_eq!(world.database().execute("UPDATE documents SET body = '{' WHERE kind = 'budget'", []), Ok(1));
    agent.hold("send", json!({ "n": 5 }));
    assert_eq!(world.ran(), [json!({ "n": 3 })]);
    assert_has!(world.run(&["audit", "verify"]).failed(), "disagrees with its events");
}

#[test]
fn calls_that_are_denied_or_withdrawn_are_kept_small_and_few() {
    let world = World::new()
        .governed(json!([{ "name": "no", "match": { "tool": "erase" }, "action": "deny" }]))
        .with(json!({ "limits": { "discarded_actions": 5 } }));
    let (mut agent, large) = (world.agent(), "x".repeat(200_000));
    for n in 0..5 {
        assert_has!(agent.call("erase", json!({ "n": n, "text": large })).text(), "DENIED", "org/no");
        let id = agent.hold("send", json!({ "n": n, "text": large }));
        agent.call("reject_action", json!({ "action_id": id }));
    }
    assert_has!(agent.call("erase", json!({})).text(), "NOT RUN", "org/no", "limits.discarded_actions");
    assert_has!(agent.call("send", json!({})).text(), "NOT RUN", "limits.discarded_actions");
    assert!(stored_bytes(&world) < 50_000);
    assert_has!(agent.call("read", json!({})).text(), "up ran read");
    world.assert_nothing_ran();
    world.run(&["audit", "verify"]).succeeded();
}

#[test]
fn an_agents_waiting_calls_add_up_to_a_limit() {
    let world = World::new().with(json!({ "limits": { "waiting_size": "250KB" } }));
    let (mut agent, call) = (world.agent(), |n: u32| json!({ "n": n, "text": "x".repeat(100_000) }));
    let [first, _] = [1, 2].map(|n| agent.hold("send", call(n)));
    assert_has!(agent.call("send", call(3)).text(), "NOT RUN", "limits.waiting_size");
    world.run(&["cancel", &first]).succeeded();
    agent.hold("send", call(3));
    world.assert_nothing_ran();
}

#[test]
fn made_up_skills_add_no_metrics_and_few_figures() {
    let agents = json!([{ "alias": "held", "approval": true }, { "alias": "free" }]);
    let world = World::new().with_agents().patched(json!({ "action_space": { "remote_agents": agents } }));
    let _proxy = world.serve_http();
    for (n, alias) in (0..100).zip(["held", "free"].into_iter().cycle()) {
        world
            .api(
                "bot",
                "POST /asks",
                json!({ "kind": "remote_agent", "alias": alias, "skill_id": format!("skill{n}") }),
            )
            .is(200);
    }
    let metrics = Response::get(&world.url("/metrics"));
    assert_has!(
        metrics,
        r#"actions_waiting{tool="remote_agents:held.*"} 50"#,
        r#"passed_total{tool="remote_agents:free.*"} 50"#
    );
    assert_lacks!(metrics, "skill");
    assert_eq!(world.get("/approvals/tools/remote_agents:held.skill0/stats")["pending_count"], 1);
    assert_eq!(world.get("/approvals/tools/remote_agents:held.*/stats")["pending_count"], 50 - 32);
}

#[test]
fn a_page_with_many_large_diffs_shows_all_of_each_while_calls_go_on() {
    let world = World::new();
    let mut agent = world.agent();
    let text = |seed: usize| {
        (0..3000).map(|line| format!("{:07}\n", (line * 7919 + seed * 31) % 1009)).collect::<String>()
    };
    let edits: Vec<_> = (0..20)
        .map(|n| {
            json!({
                "oldText": text(n) + &format!("old-end-{n}"),
                "newText": text(n + 50) + &format!("new-end-{n}"),
            })
        })
        .collect();
    let link = agent.call("send", json!({ "edits": edits })).fact("review_url");
    let page = std::thread::spawn(move || Response::get(&link).is(200).body);
    while !page.is_finished() {
        assert_has!(agent.call("read", json!({})).text(), "up ran read");
    }
    let page = page.join().unwrap().replace("<strong>", "").replace("</strong>", "");
    for n in 0..20 {
        assert_has!(page, format!("old-end-{n}"), format!("new-end-{n}"));
    }
    world.assert_nothing_ran();
}

#[test]
fn edits_introductions_and_subscriptions_are_bounded() {
    let world = World::new();
    let mut agent = world.agent();
    let route = format!("POST /approvals/{}/edit", agent.hold("send", json!({})));
    for n in 0..=100 {
        world.api("bob", &route, json!({ "arguments": { "n": n } })).is(if n < 100 { 200 } else { 429 });
    }
    assert_has!(
        agent.error("resources/subscribe", json!({ "uri": "x".repeat(9000) }))["message"],
        "at most 8192 bytes"
    );
    let hello = json!({
        "protocolVersion": "2025-11-25",
        "capabilities": {},
        "clientInfo": { "name": "x".repeat(300_000), "version": "1" },
    });
    assert_has!(
        Agent::spawn(&mut world.command(&["serve"])).error("initialize", hello)["message"],
        "256 KiB"
    );
    assert_lacks!(json!(world.received("up")), "xxxx", "tools/call");
}
