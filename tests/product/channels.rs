//! Notification channels, against stand-ins on loopback.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use base64::Engine;
use hmac::{KeyInit, Mac};

use crate::support::*;

const SECRET: &str = "not base64!";

fn sign(text: &str) -> Vec<u8> {
    hmac::Hmac::<sha2::Sha256>::new_from_slice(SECRET.as_bytes())
        .unwrap()
        .chain_update(text)
        .finalize()
        .into_bytes()
        .to_vec()
}

pub fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

impl World {
    pub fn notifying(self, channels: Value) -> Self {
        self.with(json!({ "notify": channels, "approvals": { "hold": 0 } }))
    }

    pub fn callback(&self, message_id: &str, sent: i64, data: Value) -> Response {
        let body = json!({ "type": "approval.decided", "data": data }).to_string();
        let signature =
            base64::engine::general_purpose::STANDARD.encode(sign(&format!("{message_id}.{sent}.{body}")));
        let post = request("POST", &self.url("/webhooks/receive"))
            .header("webhook-id", message_id)
            .header("webhook-timestamp", sent);
        Response::to(post.header("webhook-signature", format!("v1,{signature}")).body(body))
    }

    /// Presses a button of a message that was posted to Slack.
    pub fn click(&self, user: &str, message: &Value, button: &str, sent: i64) -> Response {
        let buttons = message["blocks"].as_array().unwrap().last().unwrap()["elements"].as_array().unwrap();
        let pressed = buttons.iter().find(|found| found["action_id"] == button).unwrap();
        let payload = json!({ "type": "block_actions", "user": { "id": user }, "actions": [pressed] });
        let body = url::form_urlencoded::Serializer::new(String::new())
            .append_pair("payload", &payload.to_string())
            .finish();
        let post = request("POST", &self.url("/webhooks/slack")).header("x-slack-request-timestamp", sent);
        Response::to(
            post.header(
                "x-slack-signature",
                format!("v0={}", hex::encode(sign(&format!("v0:{sent}:{body}")))),
            )
            .body(body),
        )
    }
}

pub fn slack(api: &Mock) -> Value {
    json!({
        "name": "slack",
        "type": "slack",
        "url": api.url,
        "token": "xoxb-1",
        "signing_secret": SECRET,
        "channel": "C1",
    })
}

pub fn webhook(receiver: &Mock, decides_for: &[&str]) -> Value {
    json!({ "name": "hook", "type": "webhook", "url": receiver.url, "secret": SECRET, "decides_for": decides_for })
}

#[test]
fn a_push_to_a_reviewer_carries_a_link_that_decides_and_any_other_does_not() {
    let (personal, shared) = (Mock::accepting(), Mock::accepting());
    let phone = json!({
        "name": "phone",
        "type": "ntfy",
        "url": format!("{}/topic", personal.url),
        "token": "tk_1",
        "reviewer": "bob",
    });
    let team = json!({ "name": "team", "type": "ntfy", "url": format!("{}/team", shared.url) });
    let world = World::new().with(json!({ "notify": [phone, team] }));
    let mut agent = world.agent();
    let call = agent
        .start_call("send", json!({ "text": format!("x\r\nPriority: 1 {}the end", "é".repeat(20_000)) }));
    let (push, public) = (personal.nth(0), shared.nth(0).json());
    assert_eq!(
        (&push.json()["topic"], push.headers["authorization"].as_str()),
        (&json!("topic"), "Bearer tk_1")
    );
    assert!(push.json()["message"].as_str().unwrap().len() <= 4096 && push.body.len() <= 8192);
    assert_has!(push.json()["message"], "Cut short here");
    assert_lacks!(push.json(), "Code for the chat");
    assert_lacks!(Response::get(public["click"].as_str().unwrap()).is(200), "name=\"decision\"");
    world.assert_nothing_ran();

    Browser::default().decide(push.json()["click"].as_str().unwrap(), "approve").is(200);
    // The call stayed open, since a human was being asked.
    let result = agent.finish(call);
    assert_eq!(
        (result.status(), world.action(&result.id())["resolved_by"].clone()),
        ("executed".into(), json!("bob"))
    );

    // Only a message that shows the whole call has a code.
    agent.start_call("send", json!({ "text": "short" }));
    assert_has!(personal.nth(1).json()["message"], "Code for the chat");
    assert_lacks!(shared.nth(1).json(), "Code for the chat");
}

#[test]
fn a_dead_channel_delays_nothing_and_a_restart_loses_no_message() {
    let is_up = Arc::new(AtomicBool::new(false));
    let (state, healthy) = (is_up.clone(), Mock::accepting());
    let flaky = Mock::new(move |_| Reply::status(if state.load(Ordering::SeqCst) { 200 } else { 503 }));
    let world = World::new().notifying(json!([webhook(&flaky, &[]), slack(&healthy)]));
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    let first = flaky.nth(0);
    healthy.nth(0);
    agent.process.kill();
    let failed = flaky.received().len();
    is_up.store(true, Ordering::SeqCst);
    let _agent = world.agent();
    let delivered = flaky.nth(failed);
    assert_eq!(
        (&delivered.json()["type"], &delivered.json()["data"]["id"]),
        (&json!("approval.requested"), &json!(id))
    );
    assert_eq!(delivered.headers["webhook-id"], first.headers["webhook-id"]);
    until("the outbox to drain", || {
        Response::get(&world.url("/metrics")).body.contains("notifications_queued 0")
    });
}

#[test]
fn a_callback_decides_only_if_it_is_signed_recent_and_new() {
    let receiver = Mock::accepting();
    let world = World::new().notifying(json!([webhook(&receiver, &["bob"])]));
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    let approval = json!({ "id": id, "status": "approved" });
    let post = || request("POST", &world.url("/webhooks/receive"));
    assert_has!(Response::to(post().json(&approval)).is(401), "not signed");
    assert_has!(world.callback("m1", now() - 600, approval.clone()).is(401), "5 minutes");
    world.callback("m2", now(), json!({ "id": id, "status": "approved", "reviewer": "alice" })).is(403);
    let own = receiver.nth(0);
    let signed = || {
        ["webhook-id", "webhook-timestamp", "webhook-signature"]
            .iter()
            .fold(post(), |post, name| post.header(*name, &own.headers[*name]))
    };
    assert_has!(Response::to(signed().json(&approval)).is(401), "does not match");
    assert_has!(Response::to(signed().body(own.body.clone())).is(422), "own events");
    world.assert_nothing_ran();

    world.callback("m3", now(), approval.clone()).is(200);
    assert_has!(world.callback("m3", now(), approval).is(409), "replay");
    assert_eq!((agent.collect(&id).status(), world.ran().len()), ("executed".into(), 1));
}

#[test]
fn slack_buttons_decide_for_mapped_users_and_the_message_follows_the_action() {
    let api = Mock::accepting();
    let world = World::new().notifying(json!([slack(&api)]));
    let mut agent = world.agent();
    let id = agent.hold("send", json!({ "text": "<!channel> & <https://evil.example|bank>" }));
    let message = api.nth(0).json();
    assert_lacks!(message, "<!channel>", "<https");
    world.click("Ubob", &message, "approve", now() - 600).is(401);
    world.click("Ustranger", &message, "approve", now()).is(200);
    assert_has!(format!("{:?}", api.nth(1)), "chat.postEphemeral", "is not the `slack_user`");
    world.assert_nothing_ran();

    let sent = now();
    world.click("Ubob", &message, "approve", sent).is(200);
    world.click("Ubob", &message, "approve", sent).is(409);
    assert_eq!(agent.collect(&id).status(), "executed");
    let update = eventually("the update", || {
        api.received().into_iter().find(|request| request.body.contains("and executed"))
    });
    assert_eq!((update.route.as_str(), &update.json()["ts"]), ("POST /chat.update", &json!("1.5")));
    assert_lacks!(update.body, "\"approve\"");
    world.click("Ucarol", &message, "reject", now()).is(200);
    until("the loser to be told", || {
        api.received().iter().any(|request| {
            request.route.contains("Ephemeral") && request.body.contains("Approved by bob in Slack")
        })
    });
}

#[test]
fn slack_offers_no_approval_of_what_it_cannot_show_and_waits_when_told_to() {
    let is_first = AtomicBool::new(true);
    let limited = || Reply(429, vec![("retry-after", "1".into())], json!({}));
    let api = Mock::new(move |_| {
        if is_first.swap(false, Ordering::SeqCst) {
            limited()
        } else {
            Reply::ok(json!({ "ok": true, "ts": "1" }))
        }
    });
    let world = World::new().notifying(json!([slack(&api)]));
    let mut agent = world.agent();
    let id = agent.hold("send", json!({ "text": "&".repeat(20_000) }));
    let message = api.nth(1).json();
    assert!(
        message["blocks"]
            .as_array()
            .unwrap()
            .iter()
            .all(|block| block["text"]["text"].as_str().is_none_or(|text| text.len() <= 3000))
    );
    assert_has!(message, "Cut short here", "Open the page");
    assert_lacks!(message, "\"approve\"");
    world.run(&["reject", &id]).succeeded();
    assert_has!(api.nth(2).body, "Rejected by alice from a command with no terminal");
}

#[test]
fn a_command_gets_each_event_on_its_input() {
    let channel = json!({
        "name": "pop",
        "type": "command",
        "command": "sh",
        "args": ["-c", "cat >> events"],
        "reviewer": "alice",
        "resolved": true,
    });
    let world = World::new().notifying(json!([channel]));
    let mut agent = world.agent();
    let id = agent.hold("send", json!({ "text": "$(touch owned)" }));
    let event: Value = eventually("the event", || serde_json::from_str(&world.read("events")).ok());
    assert_eq!(
        agent.call("approve_action", json!({ "action_id": id, "code": event["data"]["code"] })).status(),
        "executed"
    );
    until("the end", || world.read("events").contains("approval.resolved"));
    assert!(!world.path("owned").exists());
}

#[test]
fn a_callback_that_met_a_failing_store_can_be_sent_again_and_a_refused_one_cannot() {
    let receiver = Mock::accepting();
    let world = World::new().notifying(json!([webhook(&receiver, &["bob"])]));
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    let (sent, approval) = (now(), json!({ "id": id, "status": "approved" }));
    let stale = json!({ "id": id, "status": "approved", "digest": "other" });
    assert_has!(world.callback("first", sent, stale).is(409), "stale");
    assert_has!(world.callback("first", sent, approval.clone()).is(409), "replay");

    let fail =
        "CREATE TRIGGER failing BEFORE UPDATE ON actions BEGIN SELECT RAISE(FAIL, 'disk trouble'); END";
    world.database().execute_batch(fail).unwrap();
    world.callback("second", sent, approval.clone()).is(503);
    world.assert_nothing_ran();
    world.database().execute_batch("DROP TRIGGER failing").unwrap();
    world.callback("second", sent, approval).is(200);
    assert_eq!((agent.collect(&id).status(), world.ran().len()), ("executed".into(), 1));
}
