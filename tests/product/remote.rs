//! Upstreams over HTTP, and signing in to them.

use std::collections::HashMap;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::support::*;

/// A server whose only valid session is the one numbered `session`.
pub fn mcp(request: &Received, session: u32) -> Reply {
    let message = request.json();
    let result = match message["method"].as_str() {
        None => return Reply::status(405),
        Some("initialize") => {
            json!({
                "protocolVersion": "2025-11-25",
                "capabilities": { "tools": {} },
                "serverInfo": { "name": "remote", "version": "1" },
            })
        }
        _ if request.headers.get("mcp-session-id") != Some(&session.to_string()) => {
            return Reply::status(404);
        }
        _ if message.get("id").is_none() => return Reply::status(202),
        Some("tools/list") => {
            json!({ "tools": [{ "name": "read", "inputSchema": {} }, { "name": "send", "inputSchema": {} }] })
        }
        _ => match message["params"]["arguments"]["status"].as_u64() {
            Some(status) => return Reply(status as u16, vec![("location", "/mcp".into())], json!({})),
            None => json!({ "content": [{ "type": "text", "text": "done" }] }),
        },
    };
    Reply(
        200,
        vec![("mcp-session-id", session.to_string())],
        json!({ "jsonrpc": "2.0", "id": message["id"], "result": result }),
    )
}

fn behind(server: &Mock) -> World {
    let up = json!({ "command": null, "args": null, "url": format!("{}/mcp", server.url) });
    World::new().with(json!({ "servers": { "up": up } }))
}

pub fn calls(server: &Mock) -> Vec<Received> {
    server.received().into_iter().filter(|request| request.json()["method"] == "tools/call").collect()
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
fn a_call_that_may_have_arrived_is_never_sent_again() {
    let server = Mock::new(|request| mcp(request, 1));
    let world = behind(&server);
    let mut agent = world.agent();
    for (sent, status) in [0, 307, 404, 502].into_iter().enumerate() {
        let id = agent.hold("send", json!({ "status": status }));
        world.approve(&id);
        assert_eq!(
            (agent.collect(&id).status(), calls(&server).len()),
            ("outcome_unknown".into(), sent + 1),
            "{status}"
        );
    }
}

/// A server that is its own authorization server, and takes only the latest access token.
pub fn protected(request: &Received, issued: &AtomicU32) -> Reply {
    let base = format!("http://{}", request.headers["host"]);
    match request.route.split_once(' ').unwrap().1 {
        path if path.contains("oauth-protected-resource") => {
            Reply::ok(json!({ "resource": format!("{base}/mcp"), "authorization_servers": [base] }))
        }
        path if path.starts_with("/.well-known") => Reply::ok(json!({
            "issuer": base,
            "authorization_endpoint": format!("{base}/authorize"),
            "token_endpoint": format!("{base}/token"),
            "registration_endpoint": format!("{base}/register"),
            "response_types_supported": ["code"],
            "code_challenge_methods_supported": ["S256"],
        })),
        "/register" => {
            Reply::ok(json!({ "client_id": "registered", "redirect_uris": request.json()["redirect_uris"] }))
        }
        "/token" => Reply::ok(json!({
            "access_token": format!("access-{}", issued.load(Ordering::SeqCst)),
            "token_type": "Bearer",
            "expires_in": 3600,
            "refresh_token": "refresh-1",
        })),
        _ if request.headers.get("authorization")
            == Some(&format!("Bearer access-{}", issued.load(Ordering::SeqCst))) =>
        {
            mcp(request, 1)
        }
        _ => Reply(
            401,
            vec![(
                "www-authenticate",
                format!("Bearer resource_metadata=\"{base}/.well-known/oauth-protected-resource\""),
            )],
            json!({}),
        ),
    }
}

pub fn log_in(world: &World, alias: &str) {
    let mut login =
        Process(world.command(&["login", alias]).stdout(std::process::Stdio::piped()).spawn().unwrap());
    let mut printed = BufReader::new(login.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    let link = url::Url::parse(printed.find(|line| line.contains("/authorize")).unwrap().trim()).unwrap();
    let query: HashMap<_, _> = link.query_pairs().collect();
    assert_eq!(query["code_challenge_method"], "S256");
    Response::get(&format!("{}?code=granted&state={}", query["redirect_uri"], query["state"])).is(200);
    assert!(login.ends_well());
}

#[test]
fn login_stores_tokens_privately_and_they_are_refreshed() {
    let issued = Arc::new(AtomicU32::new(1));
    let current = issued.clone();
    let server = Mock::new(move |request| protected(request, &current));
    let world = behind(&server);
    assert_has!(world.run(&["check"]).failed(), "countersign login up");

    log_in(&world, "up");
    for file in std::fs::read_dir(world.path("state/oauth")).unwrap() {
        assert_eq!(file.unwrap().metadata().unwrap().permissions().mode() & 0o077, 0);
    }

    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    issued.store(2, Ordering::SeqCst);
    world.approve(&id);
    assert_eq!((agent.collect(&id).text(), calls(&server).len()), ("done".into(), 1));
    assert!(server.received().iter().any(|request| request.body.contains("refresh_token=refresh-1")));
    assert_lacks!(world.log(), "access-", "refresh-1");
}
