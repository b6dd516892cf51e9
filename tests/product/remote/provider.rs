//! A server that is its own OAuth provider. Each new pair of tokens ends the pair before it.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read};
use std::process::Stdio;
use std::sync::Arc;

use parking_lot::Mutex;

use super::mcp;
use crate::support::*;

#[derive(Default)]
pub struct State {
    issued: u32,
    pub is_access_ended: bool,
    pub refuses_all: bool,
    /// Another provider that it names in place of itself.
    pub provider: Option<String>,
    pub refreshes: u32,
    /// The answer to a refresh is held back while this is set.
    pub is_stalling: bool,
    /// Merged into each answer with tokens.
    pub token_fields: Value,
    /// Calls are refused for want of it.
    pub missing_scope: Option<&'static str>,
    pub calls_run: u32,
}

pub struct Protected {
    pub server: Mock,
    pub state: Arc<Mutex<State>>,
}

fn give_tokens(request: &Received, state: &Mutex<State>) -> Reply {
    let mut now = state.lock();
    if request.body.contains("grant_type=refresh_token") {
        now.refreshes += 1;
        if !request.body.contains(&format!("refresh_token=refresh-{}", now.issued)) {
            return Reply(400, Vec::new(), json!({ "error": "invalid_grant" }));
        }
    }
    (now.issued, now.is_access_ended) = (now.issued + 1, false);
    let mut tokens = json!({
        "access_token": format!("access-{}", now.issued),
        "token_type": "Bearer",
        "expires_in": 3600,
        "refresh_token": format!("refresh-{}", now.issued),
    });
    if now.token_fields.is_object() {
        merge(&mut tokens, now.token_fields.clone());
    }
    drop(now);
    until("the provider to go on", || !state.lock().is_stalling);
    Reply::ok(tokens)
}

fn serve(request: &Received, state: &mut State, base: &str) -> Reply {
    let challenge = |status, fields: String| {
        Reply(status, vec![("www-authenticate", format!("Bearer {fields}"))], json!({}))
    };
    let is_current = request.headers.get("authorization") == Some(&format!("Bearer access-{}", state.issued));
    if !is_current || state.is_access_ended || state.refuses_all {
        return challenge(
            401,
            format!("resource_metadata=\"{base}/.well-known/oauth-protected-resource\", scope=\"read\""),
        );
    }
    if request.json()["method"] == "tools/call" {
        if let Some(scope) = state.missing_scope {
            return challenge(
                403,
                format!(
                    "error=\"insufficient_scope\", scope=\"{scope}\", error_description=\"Ask for more\""
                ),
            );
        }
        state.calls_run += 1;
    }
    mcp(request, 1)
}

impl Protected {
    pub fn new() -> Self {
        Self::at("127.0.0.1")
    }

    pub fn at(host: &str) -> Self {
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        let server = Mock::at(host, move |request| {
            let base = format!("http://{}", request.headers["host"]);
            match request.route.split_once(' ').unwrap().1 {
                path if path.contains("oauth-protected-resource") => Reply::ok(json!({
                    "resource": format!("{base}/mcp"),
                    "authorization_servers": [shared.lock().provider.as_ref().unwrap_or(&base)],
                    "scopes_supported": ["read", "write", "admin"],
                })),
                path if path.starts_with("/.well-known") => Reply::ok(json!({
                    "issuer": base,
                    "authorization_endpoint": format!("{base}/authorize"),
                    "token_endpoint": format!("{base}/token"),
                    "registration_endpoint": format!("{base}/register"),
                    "response_types_supported": ["code"],
                    "code_challenge_methods_supported": ["S256"],
                })),
                "/register" => Reply::ok(
                    json!({ "client_id": "registered", "redirect_uris": request.json()["redirect_uris"] }),
                ),
                "/token" => give_tokens(request, &shared),
                _ => serve(request, &mut shared.lock(), &base),
            }
        });
        Self { server, state }
    }

    /// How many refreshes it was asked for, and how many calls it has run.
    pub fn counts(&self) -> (u32, u32) {
        let state = self.state.lock();
        (state.refreshes, state.calls_run)
    }
}

/// Runs `login` with a browser that brings `answer`. Returns the link's parameters, and what was then printed.
pub fn answer_login(world: &World, alias: &str, answer: &str) -> (HashMap<String, String>, String) {
    let mut login = Process(world.command(&["login", alias]).stdout(Stdio::piped()).spawn().unwrap());
    let mut printed = BufReader::new(login.0.stdout.take().unwrap());
    let link = (&mut printed).lines().map(Result::unwrap).find(|line| line.contains("/authorize")).unwrap();
    let query: HashMap<_, _> = url::Url::parse(link.trim()).unwrap().query_pairs().into_owned().collect();
    assert_eq!(query["code_challenge_method"], "S256");
    Response::get(&format!("{}?code=stolen&state=other", query["redirect_uri"])).is(400);
    Response::get(&format!("{}?{answer}&state={}", query["redirect_uri"], query["state"])).is(200);
    let mut rest = String::new();
    printed.read_to_string(&mut rest).unwrap();
    assert_eq!(login.ends_well(), answer.starts_with("code="));
    (query, rest)
}

pub fn log_in(world: &World, alias: &str) -> (HashMap<String, String>, String) {
    answer_login(world, alias, "code=granted")
}
