//! `login`, and the tokens that it leaves.

use std::os::unix::fs::PermissionsExt;

use super::provider::{Protected, answer_login, log_in};
use super::{behind, calls};
use crate::support::*;

fn signed_in() -> (Protected, World) {
    let protected = Protected::new();
    let world = behind(&protected.server);
    log_in(&world, "up");
    (protected, world)
}

fn token_file(world: &World) -> std::path::PathBuf {
    let files = std::fs::read_dir(world.path("state/oauth")).unwrap().map(|file| file.unwrap().path());
    files.into_iter().find(|path| path.extension().is_some_and(|end| end == "json")).unwrap()
}

/// Makes the stored token as old as its lifetime.
fn age_token(world: &World) {
    let path = token_file(world);
    let mut stored: Value = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
    stored["token_received_at"] = (jiff::Timestamp::now().as_second() - 3600).into();
    world.write(path.to_str().unwrap(), &stored.to_string());
}

#[test]
fn login_stores_tokens_privately_and_they_are_refreshed() {
    let protected = Protected::new();
    let world = behind(&protected.server);
    assert_has!(world.run(&["check"]).failed(), "countersign login up");
    assert_has!(log_in(&world, "up").1, "and refreshed");
    for file in std::fs::read_dir(world.path("state/oauth")).unwrap() {
        assert_eq!(file.unwrap().metadata().unwrap().permissions().mode() & 0o077, 0);
    }

    let mut agent = world.agent();
    // The second answer is as loose as some providers make it.
    for (round, fields) in [
        (1, json!({})),
        (2, json!({ "expires_in": "3599", "token_type": null, "scope": ["read"] })),
        (3, json!({})),
    ] {
        let id = agent.hold("send", json!({ "round": round }));
        protected.state.lock().token_fields = fields;
        protected.state.lock().is_access_ended = true;
        world.approve(&id);
        assert_eq!((agent.collect(&id).text(), protected.counts()), ("done".into(), (round, round)));
    }
    assert_eq!(calls(&protected.server).len(), 3);
    assert_lacks!(world.log(), "access-", "refresh-1");
}

#[test]
fn nine_calls_in_three_processes_share_one_refresh() {
    for ends_by_the_clock in [true, false] {
        let (protected, world) = signed_in();
        let mut agents = [(); 3].map(|()| world.agent());
        for agent in &mut agents {
            agent.tool_names();
        }
        protected.state.lock().is_access_ended = true;
        if ends_by_the_clock {
            age_token(&world);
        }
        let started = agents.each_mut().map(|agent| [(); 3].map(|()| agent.start_call("read", json!({}))));
        for (agent, calls) in agents.iter_mut().zip(started) {
            assert_eq!(calls.map(|call| agent.finish(call).text()), ["done"; 3]);
        }
        assert_eq!(protected.counts(), (1, 9));
    }
}

#[test]
fn a_refresh_is_saved_although_its_call_is_cancelled_and_its_client_leaves() {
    let (protected, world) = signed_in();
    let mut agent = world.agent();
    agent.tool_names();
    protected.state.lock().is_stalling = true;
    age_token(&world);
    let call = agent.start_call("read", json!({}));
    until("the refresh", || protected.counts().0 == 1);
    agent.notify("notifications/cancelled", json!({ "requestId": call }));
    agent.result("ping", json!({}));
    agent.close_input();
    // Longer than the proxy otherwise takes to end.
    std::thread::sleep(std::time::Duration::from_secs(2));
    protected.state.lock().is_stalling = false;
    assert!(agent.process.ends_well());
    assert_eq!((world.agent().call("read", json!({})).text(), protected.counts()), ("done".into(), (1, 1)));
}

#[test]
fn a_refresh_is_saved_although_check_is_interrupted() {
    let (protected, world) = signed_in();
    protected.state.lock().is_stalling = true;
    age_token(&world);
    let mut check = Process(world.command(&["check"]).stdout(std::process::Stdio::null()).spawn().unwrap());
    until("the refresh", || protected.counts().0 == 1);
    check.signal(nix::sys::signal::Signal::SIGINT);
    // Longer than the command otherwise takes to end.
    std::thread::sleep(std::time::Duration::from_secs(1));
    protected.state.lock().is_stalling = false;
    assert!(!check.ends_well());
    assert_eq!((world.agent().call("read", json!({})).text(), protected.counts()), ("done".into(), (1, 1)));
}

#[test]
fn a_server_that_refuses_every_token_is_not_given_a_new_one_each_time() {
    let (protected, world) = signed_in();
    let mut agent = world.agent();
    agent.tool_names();
    protected.state.lock().refuses_all = true;
    for _ in 0..5 {
        assert_has!(agent.call("read", json!({})).text(), "NOT RUN", "401", "countersign login up");
    }
    assert_eq!(protected.counts(), (1, 0));
}

#[test]
fn a_new_login_is_used_by_a_call_that_was_already_waiting() {
    let (protected, world) = signed_in();
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    log_in(&world, "up");
    world.approve(&id);
    assert_eq!((agent.collect(&id).text(), protected.counts()), ("done".into(), (0, 1)));

    // A sign-in elsewhere ends these tokens for good, and the approval outlasts that.
    let id = agent.hold("send", json!({ "second": true }));
    log_in(&behind(&protected.server), "up");
    world.approve(&id);
    until("the cause", || world.run(&["pending"]).succeeded().contains("run `countersign login up`"));
    log_in(&world, "up");
    assert_eq!((agent.collect(&id).text(), calls(&protected.server).len()), ("done".into(), 2));
}

#[test]
fn login_asks_for_the_least_scope_and_then_for_one_that_a_call_lacked() {
    let protected = Protected::new();
    let world = behind(&protected.server);
    assert_eq!(log_in(&world, "up").0["scope"], "read");
    protected.state.lock().missing_scope = Some("write");
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    world.approve(&id);
    let result = agent.collect(&id);
    assert_has!(result.text(), "NOT RUN", "the scope write", "countersign login up", "Ask for more");
    assert_eq!((result.status(), calls(&protected.server).len()), ("failed".into(), 1));
    assert_has!(world.run(&["check"]).succeeded(), "for want of the scope write");
    assert_eq!(log_in(&world, "up").0["scope"], "read write");
    assert_lacks!(world.run(&["check"]).succeeded(), "scope");
    assert_eq!(log_in(&world, "up").0["scope"], "read write");
}

#[test]
fn login_takes_a_redirect_and_parameters_from_the_settings() {
    let protected = Protected::new();
    let with =
        |oauth: Value| behind(&protected.server).with(json!({ "servers": { "up": { "oauth": oauth } } }));
    let world =
        with(json!({ "redirect_uri": "http://localhost/oauth/back", "params": { "audience": "a b&c" } }));
    let (link, _) = log_in(&world, "up");
    assert_eq!(log_in(&with(json!({ "scopes": ["offline_access"] })), "up").0["prompt"], "consent");
    assert_eq!(
        (capture(r"^http://localhost:\d+(.*)", &link["redirect_uri"]), &*link["audience"]),
        ("/oauth/back".into(), "a b&c")
    );

    answer_login(&world, "up", "error=access_denied&error_description=Ask+an+admin");
    assert_has!(world.log(), "access_denied: Ask an admin");
    assert_has!(
        with(json!({ "params": { "state": "fixed" } })).run(&["login", "up"]).failed(),
        "cannot set `state`"
    );
    let elsewhere = with(json!({ "redirect_uri": "https://ide.example/back" }));
    assert_has!(elsewhere.run(&["login", "up"]).failed(), "`oauth.redirect_uri` must start with");
}

#[test]
fn a_sign_in_without_a_refresh_token_says_when_it_ends() {
    let protected = Protected::new();
    protected.state.lock().token_fields = json!({ "refresh_token": null });
    let world = behind(&protected.server);
    let (_, printed) = log_in(&world, "up");
    assert_lacks!(printed, "refreshed");
    for told in [printed, world.run(&["check"]).succeeded()] {
        assert_has!(told, "no refresh token, so the sign-in ends at 2", "offline_access");
    }
    age_token(&world);
    assert_has!(world.run(&["check"]).failed(), "its token has ended", "countersign login up");
}

#[test]
#[ignore = "needs unshare and ip, for a network and a hosts file of its own"]
fn login_reaches_a_server_by_its_intranet_name() {
    if std::env::var_os("ON_THE_INTRANET").is_none() {
        let script = "ip link set lo up && ip address add 10.1.2.3/32 dev lo && ip address add 11.1.2.3/32 dev lo \
            && printf '10.1.2.3 mcp.corp\\n11.1.2.3 mcp.example\\n' >hosts \
            && mount --bind hosts /etc/hosts && exec \"$0\" --ignored login_reaches_a_server_by_its_intranet_name";
        let world = World::new().env("ON_THE_INTRANET", "1").env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
        let mut inside = world.program("unshare");
        inside
            .args(["--map-root-user", "--net", "--mount", "sh", "-c", script])
            .arg(std::env::current_exe().unwrap());
        assert_has!(Output::of(&mut inside).succeeded(), "1 passed");
        return;
    }
    let protected = Protected::at("mcp.corp");
    let world = behind(&protected.server);
    log_in(&world, "up");
    protected.state.lock().is_access_ended = true;
    assert_eq!((world.agent().call("read", json!({})).text(), protected.counts()), ("done".into(), (1, 1)));

    // A public server cannot send the gate into that network, unless the settings say so.
    let (public, provider) = (Protected::at("mcp.example"), Protected::at("mcp.corp"));
    public.state.lock().provider = Some(provider.server.url.clone());
    let world = behind(&public.server);
    assert_has!(world.run(&["login", "up"]).failed(), "`oauth.private_network: true`");
    assert_eq!(provider.server.received().len(), 0);
    log_in(&world.with(json!({ "servers": { "up": { "oauth": { "private_network": true } } } })), "up");
}
