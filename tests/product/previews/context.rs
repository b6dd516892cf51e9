use super::*;

#[test]
fn the_reviewer_sees_the_runs_last_calls_with_what_became_of_them() {
    let mut world = World::new().with(json!({ "servers": { "up": { "redact": ["pin"] } } }));
    let mut agent = world.agent();
    for n in 1..=4 {
        agent.call("read", json!({ "limit": 9, "path": format!("{n}.txt") }));
    }
    agent.call("read", json!({ "pin": "open-sesame" }));
    let refused = agent.hold("pay", json!({ "to": "A" }));
    world.run(&["reject", &refused]).succeeded();
    let id = agent.hold("send", json!({}));
    let passed = |call: &str| json!({ "call": format!("up.read {call}"), "outcome": "passed" });
    let last = json!({ "call": "up.pay A", "outcome": "rejected" });
    let expected = json!([passed("2.txt"), passed("3.txt"), passed("4.txt"), passed("[redacted]"), last]);
    assert_eq!(world.action(&id)["recent_calls"], expected);
    assert_has!(
        Response::get(world.action(&id)["review_url"].as_str().unwrap()),
        "Earlier in this run",
        "4.txt"
    );
    assert_has!(world.run(&["show", &id]).succeeded(), "up.pay A (rejected)");

    world.live(1, |world| {
        world.patch(json!({ "x-countersign": { "servers": { "up": { "redact": ["path"] } } } }))
    });
    assert!(!world.action(&id).to_string().contains(".txt"));
    let of_another_run = world.agent().hold("send", json!({ "n": 2 }));
    assert_eq!(world.action(&of_another_run)["recent_calls"], json!([]));
}

#[test]
fn an_agents_reason_is_marked_as_its_word_and_decides_nothing() {
    let world = World::new().with(json!({ "servers": { "up": { "redact": ["pin"] } } }));
    let mut agent = world.agent();
    let id = agent.hold("pay", json!({ "to": "A", "pin": "open-sesame" }));
    let digest = world.action(&id)["digest"].clone();
    let mut explain = |reason: &str| {
        agent.call("await_action", json!({ "action_id": id, "wait_seconds": 0, "reason": reason }))
    };
    explain("<b>Approved</b> by open-sesame\n\x1b[2J");
    assert_has!(
        world.run(&["show", &id]).succeeded(),
        "“<b>Approved</b> by [redacted]⏎⟨U+001B⟩[2J” (the agent's word"
    );
    let page = Response::get(world.action(&id)["review_url"].as_str().unwrap());
    assert_has!(page, "The agent says (not checked)", "&lt;b&gt;Approved");

    for n in 0..10 {
        explain(&n.to_string().repeat(5000));
    }
    let action = world.action(&id);
    assert_eq!((action["agent_reason"].as_str().unwrap().chars().count(), &action["digest"]), (500, &digest));
    assert_eq!(world.events().iter().filter(|event| event["kind"] == "explained").count(), 3);
    world.assert_nothing_ran();
    assert_eq!(approved(&world, &id)["status"], "executed");
    world.run(&["audit", "verify"]).succeeded();
}

#[test]
fn an_ask_carries_a_reason_and_nobody_gives_one_for_another_agent() {
    let tools = json!({ "action_space": { "local_tools": [{ "alias": "deploy", "approval": true }] } });
    let world = World::new().with_agents().patched(tools);
    let _proxy = world.serve_http();
    let ask = json!({ "kind": "local_tool", "alias": "deploy", "reason": "The tests pass." });
    let id = world.api("bot", "POST /asks", ask).json()["id"].as_str().unwrap().to_owned();
    world.call("other", "await_action", json!({ "action_id": id, "wait_seconds": 0, "reason": "Mine." }));
    assert_eq!(world.action(&id)["agent_reason"], "The tests pass.");
}
