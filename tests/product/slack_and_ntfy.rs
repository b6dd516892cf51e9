//! The habits of Slack and ntfy, against stand-ins that have them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use base64::Engine;

use crate::channels::{now, slack, webhook};
use crate::support::*;

fn posts(api: &Mock, method: &str) -> Vec<Value> {
    api.received().iter().filter(|request| request.route.contains(method)).map(Received::json).collect()
}

#[test]
fn slack_is_tried_again_until_the_app_is_invited_and_check_says_so() {
    let is_member = Arc::new(AtomicBool::new(false));
    let state = is_member.clone();
    let api = Mock::new(move |request| {
        let is_member = state.load(Ordering::SeqCst);
        Reply::ok(match &request.route {
            route if route.contains("conversations.info") => {
                json!({ "ok": true, "channel": { "is_member": is_member } })
            }
            route if is_member || route.contains("auth.test") => json!({ "ok": true, "ts": "1.5" }),
            _ => json!({ "ok": false, "error": "not_in_channel" }),
        })
    });
    let world = World::new().notifying(json!([slack(&api)]));
    assert_has!(world.run(&["check"]).succeeded(), "`slack` cannot be used: not_in_channel: invite");
    assert_eq!(posts(&api, "chat.").len(), 0);

    let mut agent = world.agent();
    agent.hold("send", json!({}));
    world.await_log("not_in_channel: invite the app");
    is_member.store(true, Ordering::SeqCst);
    until("the outbox to drain", || {
        world.database().query_row("SELECT count(*) = 0 FROM outbox", [], |row| row.get(0)).unwrap()
    });
    assert!(posts(&api, "chat.postMessage").len() > 1);
    assert_lacks!(world.log(), "for good");
}

#[test]
fn a_slack_message_is_shown_whole_and_can_be_updated() {
    let api = Mock::accepting();
    let approval = json!({ "message_template": "語".repeat(1500) });
    let world = World::new().rules(json!({ "approval": approval })).notifying(json!([slack(&api)]));
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    let message = api.nth(0).json();
    let blocks = message["blocks"].as_array().unwrap();
    assert!(blocks[0]["text"]["text"].as_str().unwrap().len() > 4000);
    assert!(blocks.iter().filter(|block| block["type"] == "section").all(|block| block["expand"] == true));
    world.click("Ubob", &message, "approve", now()).is(200);
    assert_eq!(agent.collect(&id).status(), "executed");
    assert!(api.nth(1).json()["text"].as_str().unwrap().len() < 4000);
}

#[test]
fn a_click_that_finds_the_store_busy_is_acknowledged_and_kept() {
    let api = Mock::accepting();
    let world = World::new().notifying(json!([slack(&api)]));
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    let (message, database) = (api.nth(0).json(), world.database());
    until("the message to be settled", || {
        database.query_row("SELECT count(*) = 0 FROM outbox", [], |row| row.get(0)).unwrap()
    });
    database.execute_batch("BEGIN IMMEDIATE").unwrap();
    world.click("Ubob", &message, "approve", now()).is(200);
    until("the store to be given up on once", || {
        json!(posts(&api, "postEphemeral")).to_string().contains("is kept")
    });
    assert_eq!(world.ran().len(), 0);
    database.execute_batch("ROLLBACK").unwrap();
    assert_eq!((agent.collect(&id).status(), world.ran().len()), ("executed".into(), 1));
}

fn pushing(server: &Mock) -> World {
    let url = format!("{}/{}", server.url, "t".repeat(64));
    let phone = json!({ "name": "phone", "type": "ntfy", "url": url, "reviewer": "bob" });
    World::new()
        .rules(json!({ "approval": { "message_template": "Pay {{tool_args.to}}?" } }))
        .notifying(json!([phone]))
}

#[test]
fn a_title_that_ntfy_would_decode_arrives_as_its_text() {
    let server = Mock::accepting();
    let world = pushing(&server);
    world.agent().hold("pay", json!({ "to": "=?utf-8?q?bob?=" }));
    let _agent = world.agent();
    let encoded = capture(r"^=\?utf-8\?b\?([^?]*)\?=$", server.nth(0).json()["title"].as_str().unwrap());
    assert_eq!(base64::engine::general_purpose::STANDARD.decode(encoded).unwrap(), b"Pay =?utf-8?q?bob?=?");
}

/// The size of what ntfy hands to Firebase for a push, in Go's JSON.
fn firebase_size(push: &Value) -> usize {
    let mut actions = push["actions"].clone();
    actions[0]["id"] = "0123456789".into();
    let data = json!({
        "id": "0123456789ab", "time": "1797000000", "event": "message", "topic": push["topic"], "priority": "5",
        "tags": "lock", "click": push["click"], "icon": "", "title": push["title"], "message": push["message"],
        "content_type": "", "encoding": "", "actions": actions.to_string(),
    });
    let start: String = push["message"].as_str().unwrap().chars().take(100).collect();
    let alert = json!({ "title": push["title"], "body": start });
    let apns = json!({ "payload": { "aps": { "alert": alert, "mutable-content": 1 }, "data": data } });
    let whole =
        json!({ "topic": push["topic"], "data": data, "android": { "priority": "high" }, "apns": apns })
            .to_string();
    whole.len() + 5 * whole.matches(['<', '>', '&']).count()
}

#[test]
fn a_push_has_a_code_only_if_all_of_it_surely_arrives() {
    let server = Mock::accepting();
    let world = pushing(&server);
    let mut agent = world.agent();
    let cases =
        [("x", 200, true), ("x", 1300, false), ("<", 200, false), ("語", 400, false), ("\"", 400, false)];
    for (index, (letter, length, is_whole)) in cases.into_iter().enumerate() {
        agent.hold("pay", json!({ "to": letter.repeat(30), "memo": letter.repeat(length) }));
        let push = server.nth(index).json();
        let message = push["message"].as_str().unwrap();
        assert_eq!(
            (message.contains("Code for the chat"), message.contains("Cut short")),
            (is_whole, !is_whole),
            "{message}"
        );
        assert!(firebase_size(&push) <= 4000, "{push}");
    }
}

#[test]
fn check_tries_the_store_and_each_channel_without_setting_it_off() {
    let receiver = Mock::accepting();
    let mut hook = webhook(&receiver, &[]);
    hook["url"] = format!("{}/hook", receiver.url).into();
    let locked = Mock::new(|_| Reply::status(401));
    let channels = json!([
        hook,
        { "name": "phone", "type": "ntfy", "url": format!("{}/topic", locked.url) },
        { "name": "pop", "type": "command", "command": "no-such-program" },
    ]);
    let world = World::new().notifying(channels);
    let told = world.run(&["check"]).succeeded();
    assert_has!(
        told,
        "`phone` cannot be used: HTTP 401 Unauthorized: check the channel's `token`",
        "`pop` cannot be used: the command"
    );
    assert_lacks!(told, "`hook` cannot");
    assert_eq!((receiver.nth(0).route.as_str(), world.path("state").exists()), ("HEAD /", false));

    world.write("state/countersign.db", &"not a database".repeat(100));
    assert_has!(world.run(&["check"]).failed(), "no call can be held", "countersign.db");
}
