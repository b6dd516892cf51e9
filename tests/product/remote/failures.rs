//! Servers that refuse, restart or fail, and what everyone is told.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, AtomicU32, Ordering};

use super::{behind, calls, count, mcp};
use crate::support::*;

fn error(message: &str) -> Value {
    json!({ "jsonrpc": "2.0", "id": null, "error": { "code": -32000, "message": message } })
}

/// Answers a call with the `status`, `body` and `wait` among its arguments.
fn failing() -> Mock {
    Mock::new(|request| {
        let arguments = &request.json()["params"]["arguments"];
        let Some(status) = arguments["status"].as_u64() else { return mcp(request, 1) };
        let mut headers = vec![("location", "/mcp".into())];
        headers.extend(arguments["wait"].as_str().map(|wait| ("retry-after", wait.to_owned())));
        Reply(status as u16, headers, arguments.get("body").cloned().unwrap_or(json!({})))
    })
}

#[test]
fn a_session_that_is_forgotten_while_a_call_waits_is_renewed_and_the_call_runs_once() {
    let session = Arc::new(AtomicU32::new(1));
    let current = session.clone();
    let server = Mock::new(move |request| mcp(request, current.load(Ordering::SeqCst)));
    let world = behind(&server)
        .with_agents()
        .with(json!({ "servers": { "up": { "headers": { "X-Key": "upstream-key" } } } }));
    let _proxy = world.serve_http();
    let id = world.call("bot", "send", json!({})).id();
    session.store(2, Ordering::SeqCst);
    world.approve(&id);
    assert_eq!(world.call("bot", "await_action", json!({ "action_id": id })).text(), "done");
    assert_eq!((calls(&server).len(), calls(&server)[0].headers["x-key"].as_str()), (1, "upstream-key"));
    assert_lacks!(format!("{:?}", server.received()), "bot-token");
}

#[test]
fn a_restarted_server_gets_a_new_session_however_it_says_so() {
    let refusals: [fn(&Value) -> Reply; 4] = [
        |_| Reply(400, Vec::new(), error("Bad Request: Server not initialized")),
        |_| Reply(400, Vec::new(), json!("Who are you?")),
        |_| Reply::status(410),
        |id| Reply::ok(json!({ "jsonrpc": "2.0", "id": id, "error": error("Session not found")["error"] })),
    ];
    for refuse in refusals {
        let session = Arc::new(AtomicU32::new(1));
        let current = session.clone();
        let server = Mock::new(move |request| match mcp(request, current.load(Ordering::SeqCst)) {
            Reply(404, ..) => refuse(&request.json()["id"]),
            reply => reply,
        });
        let world = behind(&server);
        let mut agent = world.agent();
        let id = agent.hold("send", json!({}));
        session.store(2, Ordering::SeqCst);
        world.approve(&id);
        assert_eq!((agent.collect(&id).text(), calls(&server).len()), ("done".into(), 1));

        // A passing call meets the restart, as it would directly, and the next one does not.
        session.store(3, Ordering::SeqCst);
        let first = agent.start_call("read", json!({}));
        agent.response(first);
        assert_eq!((agent.call("read", json!({})).text(), count(&server, "initialize")), ("done".into(), 3));
    }
}

#[test]
fn a_server_that_serves_calls_is_healthy_whatever_it_does_with_other_requests() {
    // The second list comes before the claim.
    for (method, spared, status) in [("ping", 0, 404), ("ping", 0, 0), ("tools/list", 1, 500)] {
        let seen = AtomicU32::new(0);
        let server = Mock::new(move |request| {
            let fails = request.json()["method"] == method && seen.fetch_add(1, Ordering::SeqCst) >= spared;
            if fails { Reply::status(status) } else { mcp(request, 1) }
        });
        let world = behind(&server);
        let mut agent = world.agent();
        let id = agent.hold("send", json!({}));
        world.approve(&id);
        assert_eq!((agent.collect(&id).text(), count(&server, "initialize")), ("done".into(), 1));
    }
}

#[test]
fn a_call_that_may_have_arrived_is_never_sent_again() {
    let server = failing();
    let world = behind(&server);
    let mut agent = world.agent();
    let mut cases =
        [0, 200, 307, 400, 404, 408, 409, 500, 502].map(|status| json!({ "status": status })).to_vec();
    cases.push(json!({ "status": 503, "wait": "1" }));
    for words in ["Session not found: cs_123 (checkout)", "Cannot access 'receipt' before initialization"] {
        cases.push(json!({ "status": 400, "body": error(words) }));
    }
    for (sent, case) in cases.into_iter().enumerate() {
        let id = agent.hold("send", case.clone());
        world.approve(&id);
        assert_eq!(
            (agent.collect(&id).status(), calls(&server).len()),
            ("outcome_unknown".into(), sent + 1),
            "{case}"
        );
    }
}

#[test]
fn a_refusal_is_not_run_in_the_servers_words_which_reach_no_audit_event() {
    let server = failing();
    let world = behind(&server);
    let mut agent = world.agent();
    let cases = [
        (json!({ "status": 429, "wait": "90", "body": { "error": "Slow down, Marvin" } }), "1m 30s"),
        (json!({ "status": 403, "body": { "message": "Not yours, Marvin" } }), "403 Forbidden"),
        (json!({ "status": 413, "body": "<html><title>Too big, Marvin</title><p>…" }), "“Too big, Marvin”"),
        (json!({ "status": 400, "body": { "error": { "code": -32700, "message": "Eh, Marvin?" } } }), "400"),
    ];
    for (index, (case, expected)) in cases.into_iter().enumerate() {
        assert_has!(agent.call("read", case.clone()).text(), "NOT RUN", "Marvin", expected);
        let id = agent.hold("send", case);
        world.approve(&id);
        let result = agent.collect(&id);
        assert_has!(result.text(), "NOT RUN", "Marvin", expected);
        assert_has!(world.run(&["show", &id]).succeeded(), "Marvin");
        assert_eq!((result.status(), calls(&server).len()), ("failed".into(), 2 * index + 2));
    }
    assert_lacks!(json!(world.events()).to_string() + &world.log(), "Marvin");
    let forgotten = json!({ "status": 400, "body": error("Bad Request: No valid session ID provided") });
    assert_has!(agent.call("read", forgotten).text(), "NOT RUN");
}

#[test]
fn a_servers_words_carry_no_secret() {
    let server = failing();
    let url = format!("{}/path-secret-123/mcp", server.url);
    let settings =
        json!({ "url": url, "headers": { "Authorization": "Bearer key-123456" }, "redact": ["pin"] });
    let world = behind(&server).with(json!({ "servers": { "up": settings } }));
    let mut agent = world.agent();
    let words = Value::from_iter([(
        "error",
        "no use for key-123456 or 7391&x\u{1b}[2J, 7391&amp;x, 7391%26x at /path-secret-123",
    )]);
    let id = agent.hold("send", json!({ "status": 401, "pin": "7391&x", "body": words }));
    world.approve(&id);
    let told = agent.collect(&id).text();
    assert_has!(told, "no use for [redacted] or [redacted]", "`headers`");
    assert_lacks!(told + &world.log(), "key-123456", "path-secret", "7391", "\u{1b}[2J");
}

#[test]
fn an_approved_call_waits_out_its_servers_trouble_and_everyone_is_told_the_cause() {
    for status in [429, 503, 403] {
        let trouble = Arc::new(AtomicU16::new(0));
        let current = trouble.clone();
        let server = Mock::new(move |request| match current.load(Ordering::SeqCst) {
            0 => mcp(request, 1),
            status => {
                Reply(status, vec![("retry-after", "1".into())], json!({ "error": "back after lunch" }))
            }
        });
        let world = behind(&server);
        let mut agent = world.agent();
        let id = agent.hold("send", json!({}));
        trouble.store(status, Ordering::SeqCst);
        world.approve(&id);
        world.await_log("back after lunch");
        until("the cause to be stored", || world.run(&["pending"]).succeeded().contains("back after lunch"));
        let page = Response::get(world.action(&id)["review_url"].as_str().unwrap());
        let waiting = agent.call("await_action", json!({ "action_id": id, "wait_seconds": 0 }));
        for told in [page.body, waiting.text()] {
            assert_has!(told, status.to_string(), "back after lunch");
        }
        assert_eq!(calls(&server).len(), 0);
        trouble.store(0, Ordering::SeqCst);
        assert_eq!((agent.collect(&id).text(), calls(&server).len()), ("done".into(), 1));
    }
}

#[test]
fn pending_lists_an_approved_call_that_no_proxy_is_there_for_and_then_each_new_cause() {
    let status = Arc::new(AtomicU16::new(0));
    let current = status.clone();
    let server = Mock::new(move |request| match current.load(Ordering::SeqCst) {
        0 => mcp(request, 1),
        status => Reply::status(status),
    });
    let world = behind(&server);
    let id = world.agent().hold("send", json!({}));
    world.typed(&["approve", &id, "--yes"]).succeeded();
    assert_has!(world.run(&["pending"]).succeeded(), id, "its agent's client");
    status.store(502, Ordering::SeqCst);
    let _agent = world.agent();
    for (next, cause) in [(401, "502 Bad Gateway"), (0, "countersign login up")] {
        until(cause, || world.run(&["pending"]).succeeded().contains(cause));
        status.store(next, Ordering::SeqCst);
    }
    world.await_status(&id, "executed");
}

#[test]
fn a_short_outage_keeps_the_session_and_one_agents_limit_holds_up_no_other_call() {
    let failures = Arc::new(AtomicU32::new(0));
    let left = failures.clone();
    let server = Mock::new(move |request| match request.json()["method"].as_str() {
        Some("resources/read") => {
            Reply(429, vec![("retry-after", "300".into())], json!("private://doc is spent"))
        }
        _ if left.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |left| left.checked_sub(1)).is_ok() => {
            Reply::status(502)
        }
        _ => mcp(request, 1),
    });
    let world = behind(&server);
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    assert_has!(agent.error("resources/read", json!({ "uri": "private://doc" })), "429");
    failures.store(4, Ordering::SeqCst);
    world.approve(&id);
    assert_eq!((agent.collect(&id).text(), count(&server, "initialize")), ("done".into(), 1));
}

#[test]
fn a_change_that_the_check_before_the_claim_finds_sends_the_call_back_to_review() {
    let version = Arc::new(AtomicU32::new(1));
    let current = version.clone();
    let server = Mock::new(move |request| {
        let mut reply = mcp(request, 1);
        if request.json()["method"] == "tools/list" {
            reply.2["result"]["tools"][1]["description"] = format!("Version {current:?}").into();
        }
        reply
    });
    let world = behind(&server);
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    version.store(2, Ordering::SeqCst);
    world.approve(&id);
    agent.heard("notifications/tools/list_changed");
    until("the change to be noted", || world.action(&id)["tool_changed"] == true);
    assert_eq!((world.action(&id)["status"].as_str(), calls(&server).len()), (Some("awaiting_approval"), 0));
}

#[test]
fn check_names_why_a_server_cannot_be_used_and_the_setting_that_mends_it() {
    type Behaviour = fn(&Received) -> Reply;
    let cases: [(Behaviour, &[&str]); 5] = [
        (|_| Reply::status(404), &["404", "`url`"]),
        (|_| Reply::ok(json!("<html>")), &["no JSON-RPC response", "`url`"]),
        (
            |_| Reply(308, vec![("location", "http://localhost:9/new?key=k".into())], json!({})),
            &["localhost:9/new:", "`url`"],
        ),
        (
            |request| Reply::status(if request.route.starts_with("GET") { 401 } else { 405 }),
            &["countersign login up"],
        ),
        (
            |request| {
                let mut reply = mcp(request, 1);
                merge(&mut reply.2, json!({ "result": { "protocolVersion": "2023-01-01" } }));
                reply
            },
            &["2023-01-01", "`protocol`"],
        ),
    ];
    for (answer, expected) in cases {
        let told = behind(&Mock::new(answer)).run(&["check"]).failed();
        for part in expected {
            assert_has!(told, *part);
        }
    }

    // Its handshake and its first list work, and nothing after them.
    let lists = AtomicU32::new(0);
    let server = Mock::new(move |request| {
        let is_late =
            lists.fetch_add(u32::from(request.json()["method"] == "tools/list"), Ordering::SeqCst) > 0;
        mcp(request, if is_late { 2 } else { 1 })
    });
    assert_has!(behind(&server).run(&["check"]).failed(), "it started, but then it answered HTTP 404");
}
