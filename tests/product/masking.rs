//! Masked values: who gets to see them, and where they must not turn up.

use crate::support::*;

fn redacting(names: &[&str]) -> Value {
    json!({ "servers": { "up": { "redact": names } } })
}

#[test]
fn a_shared_servers_last_words_reach_no_other_agent_and_masked_values_no_log() {
    let world = World::new().with_agents().with(redacting(&["pin"]));
    let _proxy = world.serve_http();
    let id = world.call("bot", "send", json!({ "do": "crash", "pin": "held-4711", "to": "bots-payee" })).id();
    world.write("upstreams/up.paused", "");
    world.approve(&id);
    world.await_log("the server `up` is down");
    let unknown = Response::to(world.stateless("other", "tools/call", json!({ "name": "absent" })));
    assert_has!(unknown, "`up` is unavailable");
    assert_lacks!(unknown, "held-4711", "bots-payee");
    world.remove("upstreams/up.paused");
    world.call("bot", "read", json!({ "do": "crash", "pin": "passed \"4711\"\nline two", "to": "again" }));
    world.await_log(r#""pin":"[redacted]"#);
    world.await_log("again");
    assert_has!(world.log(), "bots-payee");
    assert_lacks!(world.log() + &json!(world.events()).to_string(), "held-4711", "passed ", "line two");
    assert_eq!(world.calls_to("up").len(), 2);
}

#[test]
fn a_result_is_masked_once_in_keys_and_values() {
    let world = World::new().with(redacting(&["pin"]));
    let mut agent = world.agent();
    let pin = [["red", "act", "ted"]; 3].concat();
    let result = json!({
        "content": [{ "type": "text", "text": "red act ted end" }],
        "structuredContent": { "for red": 1 },
    });
    let id = agent.hold("send", json!({ "do": "reply", "pin": pin, "result": result }));
    world.approve(&id);
    assert_eq!((agent.collect(&id).text(), &world.ran()[0]["pin"]), ("red act ted end".into(), &json!(pin)));
    let shown = world.action(&id)["result"].take();
    assert_eq!(shown.text(), "[redacted] [redacted] [redacted] end");
    assert_has!(shown, r#"{"for [redacted]":1}"#);
}

#[test]
fn a_name_that_is_added_to_redact_is_masked_in_earlier_actions_on_every_surface() {
    let mut world = World::new();
    let mut agent = world.agent();
    let ids = ["A", "B"].map(|to| agent.hold("pay", json!({ "to": to, "pin": "secret-4711" })));
    world.approve(&ids[0]);
    agent.collect(&ids[0]);
    world.live(1, |world| world.patch(json!({ "x-countersign": redacting(&["pin"]) })));
    let (mut browser, mut seen) = (world.browser_of("bob"), String::new());
    for id in &ids {
        let link = world.action(id)["review_url"].as_str().unwrap().to_owned();
        seen += &(world.run(&["show", id]).succeeded() + &world.get(&format!("/approvals/{id}")).to_string());
        seen += &(browser.open(&link).body + &browser.open(&format!("{link}/edit")).body);
    }
    seen += &(world.run(&["pending"]).succeeded() + &world.run(&["history"]).succeeded());
    seen += &(browser.open(&world.url("/inbox")).body + &agent.call("list_actions", json!({})).text());
    assert_lacks!(seen, "secret-4711");

    world.run(&["edit", &ids[1], "--set", "to=C"]).succeeded();
    world
        .respond("bob", &ids[1], json!({ "status": "approved", "digest": world.action(&ids[1])["digest"] }))
        .is(200);
    agent.collect(&ids[1]);
    assert_eq!(world.ran()[1], json!({ "to": "C", "pin": "secret-4711" }));
    world.run(&["audit", "verify"]).succeeded();
}

#[test]
fn a_reason_that_quotes_a_value_is_masked_once_redact_names_it() {
    let mut world = World::new();
    let mut agent = world.agent();
    let id = agent.hold("send", json!({ "pin": "secret-4711" }));
    agent.call("reject_action", json!({ "action_id": id, "reason": "secret-4711 was wrong" }));
    world.live(1, |world| world.patch(json!({ "x-countersign": redacting(&["pin"]) })));
    let action = world.get(&format!("/approvals/{id}"));
    assert_has!(action["events"], "[redacted] was wrong");
    assert_lacks!(action, "secret-4711");
    world.assert_nothing_ran();
}

#[test]
fn a_removed_reviewers_browser_reveals_nothing() {
    let mut world = World::new().with(redacting(&["pin"]));
    let mut agent = world.agent();
    let id = agent.hold("send", json!({ "pin": "secret-4711" }));
    let link = world.action(&id)["review_url"].as_str().unwrap().to_owned();
    let mut browser = world.browser_of("bob");
    let csrf = capture(r#"name="csrf" value="([^"]*)""#, &browser.open(&link).body);
    let mut reveal = || browser.post(&format!("{link}/reveal"), &[("csrf", &csrf)]);
    assert_has!(reveal().is(200), "secret-4711");
    world.live(1, |world| world.remove_reviewer("bob"));
    assert_lacks!(reveal().is(401), "secret-4711");
    world.assert_nothing_ran();
}
