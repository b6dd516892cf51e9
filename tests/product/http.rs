//! `serve --http`.

use std::io::Read;

use nix::sys::signal::Signal;
use reqwest::blocking::RequestBuilder;

use crate::support::*;

/// A session of Streamable HTTP before 2026-07-28.
pub struct Session<'a> {
    world: &'a World,
    who: &'a str,
    id: String,
}

impl<'a> Session<'a> {
    pub fn attempt(world: &'a World, who: &'a str) -> (Self, Response) {
        let hello = json!({
            "protocolVersion": "2025-11-25",
            "capabilities": { "sampling": {} },
            "clientInfo": { "name": "c", "version": "1" },
        });
        let session = Self { world, who, id: String::new() };
        let response = Response::to(session.post(1, "initialize", hello));
        (Self { id: response.header("mcp-session-id").to_owned(), ..session }, response)
    }

    pub fn open(world: &'a World, who: &'a str) -> Self {
        let (session, response) = Self::attempt(world, who);
        response.is(200);
        session
    }

    fn post(&self, id: u32, method: &str, params: Value) -> RequestBuilder {
        let post = request("POST", &self.world.url("/mcp"))
            .bearer_auth(format!("{}-token", self.who))
            .header("mcp-session-id", &self.id);
        post.header("accept", "application/json, text/event-stream")
            .json(&json!({ "jsonrpc": "2.0", "id": id, "method": method, "params": params }))
    }

    fn call(&self, id: u32, tool: &str, arguments: Value) -> Response {
        Response::to(self.post(
            id,
            "tools/call",
            json!({ "name": tool, "arguments": arguments, "_meta": { "progressToken": "same" } }),
        ))
    }
}

#[test]
fn only_an_agents_token_from_no_foreign_page_gets_in() {
    let world = World::new().with_agents().rules(json!({}));
    let _proxy = world.serve_http();
    let call = |who| world.stateless(who, "tools/call", json!({ "name": "send" }));
    Response::to(call("nobody")).is(401);
    Response::to(call("alice")).is(403);
    Response::to(call("bot").header("origin", "https://evil.example")).is(403);
    Response::to(call("bot").header("host", "evil.example")).is(403);
    Response::get(&world.url("/sse")).is(401);
    let session = Session::open(&world, "bot");
    Session { who: "other", ..session }.call(2, "send", json!({})).is(404);
    world.assert_nothing_ran();
    Response::to(call("bot")).is(200);
    assert_eq!(world.ran().len(), 1);
    assert_lacks!(world.log(), "-token");
}

#[test]
fn without_tokens_it_serves_loopback_only() {
    for exposure in [json!({ "listen": "0.0.0.0:0" }), json!({ "public_url": "https://gate.example" })] {
        assert_has!(
            World::new().with(exposure).run(&["serve", "--http"]).failed(),
            "would let anyone call the tools"
        );
    }
    let world = World::new();
    let _proxy = world.serve_http();
    Response::to(world.stateless("", "tools/list", json!({})).header("x-forwarded-for", "192.0.2.1")).is(403);
    assert_eq!(world.action(&world.call("", "send", json!({})).id())["requester"], "alice");
}

#[test]
fn a_header_that_disagrees_with_the_body_and_a_malformed_body_are_refused() {
    let world = World::new().rules(json!({}));
    let _proxy = world.serve_http();
    for (name, value) in
        [("mcp-name", "read"), ("mcp-method", "tools/list"), ("mcp-protocol-version", "2025-11-25")]
    {
        let headers = [(http::HeaderName::from_static(name), http::HeaderValue::from_static(value))]
            .into_iter()
            .collect();
        assert_eq!(
            Response::to(world.stateless("", "tools/call", json!({ "name": "send" })).headers(headers))
                .is(400)
                .json()["error"]["code"],
            -32020
        );
    }
    let post = || request("POST", &world.url("/mcp"));
    assert_eq!(
        Response::to(post().header("content-type", "application/json").body("{")).is(400).json()["error"]["code"],
        -32700
    );
    Response::to(post().header("content-type", "text/plain").body("{}")).is(415);
    world.assert_nothing_ran();
}

#[test]
fn one_agent_never_sees_anothers_actions() {
    let world = World::new().with_agents();
    let _proxy = world.serve_http();
    let (mine, theirs) =
        (world.call("bot", "send", json!({})).id(), world.call("other", "send", json!({})).id());
    assert_ne!(mine, theirs);
    world.approve(&mine);
    for tool in ["await_action", "approve_action", "reject_action"] {
        assert_has!(world.call("other", tool, json!({ "action_id": mine })).text(), "no action with the id");
    }
    assert_lacks!(world.call("other", "list_actions", json!({})), mine);
    assert_has!(
        Session::open(&world, "bot").call(2, "await_action", json!({ "action_id": mine })),
        "up ran send"
    );
}

#[test]
fn a_shared_upstreams_messages_go_to_their_own_client_or_to_none() {
    let world = World::new().with_agents();
    let _proxy = world.serve_http();
    let (first, second) = (Session::open(&world, "bot"), Session::open(&world, "other"));
    let emit = json!([
        { "method": "notifications/progress", "params": { "progress": 41 } },
        { "method": "notifications/message", "params": { "level": "error", "data": "private" } },
    ]);
    std::thread::scope(|scope| {
        let blocked = scope.spawn(|| first.call(2, "read", json!({ "do": "block" })));
        until("the first call", || world.calls_to("up").len() == 1);
        let own = second.call(
            2,
            "read",
            json!({ "emit": emit, "do": "ask", "request": { "method": "sampling/createMessage" } }),
        );
        assert_has!(own, r#""progress":41,"progressToken":"same""#, "servers.up.per_client");
        world.write("upstreams/up.go", "");
        assert_lacks!(blocked.join().unwrap(), "progress", "private", "sampling");
    });
    world.await_log("for no one client: private");
}

#[test]
fn a_per_client_upstream_ends_with_its_idle_client() {
    let world = World::new()
        .with(json!({ "servers": { "up": { "per_client": true } }, "http": { "idle_timeout": "2s" } }));
    let _proxy = world.serve_http();
    let (first, its_upstream) = (Session::open(&world, ""), world.upstream_pid("up"));
    Session::open(&world, "");
    assert_ne!(world.upstream_pid("up"), its_upstream);
    until("the upstream to end", || nix::sys::signal::kill(its_upstream, None).is_err());
    first.call(2, "read", json!({})).is(404);
}

#[test]
fn closing_a_modern_calls_stream_cancels_its_action() {
    let hook = Mock::accepting();
    let world = World::new().with(json!({ "notify": [crate::channels::webhook(&hook, &[])] }));
    let _proxy = world.serve_http();
    let mut stream = world
        .stateless("", "tools/call", json!({ "name": "send", "_meta": { "progressToken": 1 } }))
        .send()
        .unwrap();
    stream.read_exact(&mut [0; 20]).unwrap();
    let id = world.waiting();
    drop(stream);
    world.await_status(&id, "cancelled");
    world.assert_nothing_ran();
}

#[test]
fn shutdown_lets_running_calls_finish_and_takes_no_new_ones() {
    let world = World::new().with(json!({ "log": { "format": "json" } }));
    let mut proxy = world.serve_http();
    Response::get(&world.url("/healthz")).is(200);
    Response::get(&world.url("/readyz")).is(200);
    let id = world.call("", "send", json!({ "do": "block" })).id();
    world.approve(&id);
    std::thread::scope(|scope| {
        let passing = scope.spawn(|| world.call("", "read", json!({ "do": "block" })));
        until("both calls", || world.calls_to("up").len() == 2);
        proxy.signal(Signal::SIGTERM);
        until("readiness to fail", || Response::get(&world.url("/readyz")).status == 503);
        Response::to(world.stateless("", "tools/call", json!({ "name": "read" }))).is(503);
        world.write("upstreams/up.go", "");
        assert_has!(passing.join().unwrap().text(), "up ran read");
    });
    assert!(proxy.ends_well());
    assert_eq!(world.action(&id)["status"], "executed");
    assert!(
        world
            .log()
            .lines()
            .all(|line| serde_json::from_str::<Value>(line).is_ok_and(|line| line["message"].is_string()))
    );
}

#[test]
fn a_later_signal_cuts_the_wait_for_running_calls_short() {
    let world = World::new().with(json!({ "http": { "shutdown_grace": "1h" } }));
    let mut proxy = world.serve_http();
    let id = world.call("", "send", json!({ "do": "block" })).id();
    world.approve(&id);
    until("the call", || world.calls_to("up").len() == 1);
    until("the proxy to end", || {
        proxy.signal(Signal::SIGINT);
        proxy.0.try_wait().unwrap().is_some()
    });
    assert_eq!(world.calls_to("up").len(), 1);
}

#[test]
fn what_a_cancelled_call_still_says_reaches_no_other_client() {
    let world = World::new().with_agents();
    let _proxy = world.serve_http();
    let (first, second) = (Session::open(&world, "bot"), Session::open(&world, "other"));
    let private = json!([
        { "method": "notifications/progress", "params": { "progress": 1, "message": "private" } },
        { "method": "notifications/message", "params": { "level": "error", "data": "private" } },
    ]);
    std::thread::scope(|scope| {
        scope.spawn(|| first.call(2, "read", json!({ "do": "block", "then": private })));
        until("the first call", || world.calls_to("up").len() == 1);
        let cancel =
            json!({ "jsonrpc": "2.0", "method": "notifications/cancelled", "params": { "requestId": 2 } });
        Response::to(first.post(0, "", Value::Null).json(&cancel)).is(202);
        until("the cancellation", || world.read("upstreams/up.log").contains("cancelled"));
        let running = scope.spawn(|| second.call(2, "read", json!({ "do": "block", "until": "later" })));
        until("the second call", || world.calls_to("up").len() == 2);
        world.write("upstreams/up.go", "");
        world.await_log("for no one client: private");
        world.write("upstreams/up.later", "");
        assert_lacks!(running.join().unwrap(), "private");
    });
}
