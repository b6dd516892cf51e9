//! Upstream processes, and several proxies on one state folder.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::*;

/// A zombie has ended too: in a container, nothing may reap it.
fn has_ended(pid: Pid) -> bool {
    kill(pid, None).is_err()
        || std::fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| stat.contains(") Z "))
}

#[test]
fn healthy_tools_are_listed_late_ones_announced_and_a_failure_is_named() {
    let world = World::new().servers(&[("good", &[]), ("bad", &["broken"]), ("slow", &[])]);
    let world = world
        .with(json!({ "servers": { "bad": { "env": { "API_KEY": "${KEY}" } } } }))
        .env("KEY", "very-secret-key");
    world.write("upstreams/slow.paused", "");
    let mut agent = world.agent();
    assert!(agent.tools().iter().all(|name| name.starts_with("good__")));
    assert_has!(
        agent.error("tools/call", json!({ "name": "bad__read" }))["message"],
        "`bad` is unavailable",
        "no licence"
    );
    world.remove("upstreams/slow.paused");
    agent.heard("notifications/tools/list_changed");
    assert_eq!(agent.tools().len(), 8);
    assert_has!(world.log(), "the server `bad` is down", "no licence for [redacted]");
    assert_lacks!(world.log(), "very-secret-key");
}

#[test]
fn an_upstream_that_dies_while_a_call_waits_is_restarted_and_the_call_runs_once() {
    let world = World::new();
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    world.write("upstreams/up.paused", "");
    kill(world.upstream_pid("up"), Signal::SIGKILL).unwrap();
    world.await_log("the server `up` is down");
    world.approve(&id);
    assert_has!(
        agent.call("await_action", json!({ "action_id": id, "wait_seconds": 0.5 })).text(),
        "APPROVED, NOT RUN YET"
    );
    world.remove("upstreams/up.paused");
    assert_eq!((agent.collect(&id).status(), world.ran().len()), ("executed".into(), 1));
}

#[test]
fn a_command_is_found_in_a_path_with_spaces_or_the_path_searched_is_named() {
    let mut world = World::new().with(json!({ "servers": { "up": { "command": "./my tools/the server" } } }));
    world.write("my tools/readme", "");
    std::os::unix::fs::symlink(upstream_program(), world.path("my tools/the server")).unwrap();
    assert_eq!(world.agent().tools().len(), 4);
    world.patch(json!({ "x-countersign": { "servers": { "up": { "command": "npx-that-is-absent" } } } }));
    assert_has!(
        world.agent().error("tools/call", json!({ "name": "read" }))["message"],
        "`npx-that-is-absent` was not found in PATH (/usr/bin:/bin)"
    );
}

#[test]
fn a_child_gets_its_own_secrets_and_nobody_elses() {
    let world = World::new().servers(&[("one", &[]), ("two", &[])]);
    let servers = json!({
        "one": { "env": { "TOKEN": "${ONE}", "PORT": 8080 } },
        "two": { "env": { "TOKEN": "${env:TWO}" } },
    });
    let reviewers = json!([{ "name": "alice", "token": "${ALICE}" }, { "name": "bob", "token": "${pwd}" }]);
    let world = world.with(json!({ "servers": servers, "signing_key": "${KEY}", "reviewers": reviewers }));
    let world = ["ONE", "TWO", "KEY", "ALICE", "pwd", "EDITOR"]
        .into_iter()
        .fold(world, |world, name| world.env(name, &format!("value-of-{name}")));
    let environment = world.agent().call("one__read", json!({ "do": "env" })).text();
    assert_has!(environment, "\"TOKEN\":\"value-of-ONE\"", "\"PORT\":\"8080\"", "value-of-EDITOR");
    assert_lacks!(environment, "value-of-TWO", "value-of-KEY", "value-of-ALICE", "value-of-pwd");
}

#[test]
fn the_whole_child_tree_ends_with_the_proxy_and_waiting_actions_stay() {
    let endings: [fn(&mut Agent); 3] =
        [Agent::close_input, |agent| agent.process.signal(Signal::SIGTERM), |agent| agent.process.kill()];
    for (ending, script) in
        endings.into_iter().map(|ending| (ending, "exec $CS serve")).chain([(endings[2], "$CS serve; true")])
    {
        let world = World::new();
        let through_shell = format!("'{}' upstreams up stubborn; true", upstream_program().display());
        let world =
            world.with(json!({ "servers": { "up": { "command": "sh", "args": ["-c", through_shell] } } }));
        let mut agent = Agent::started(&mut world.shell(script));
        let id = agent.hold("send", json!({}));
        ending(&mut agent);
        let grandchild = world.upstream_pid("up");
        until("the grandchild to end", || has_ended(grandchild));
        assert_eq!(world.action(&id)["status"], "awaiting_approval");
    }
}

#[test]
fn eight_windows_start_at_once_and_links_outlive_the_holder_of_the_port() {
    let world = World::new();
    let starting: Vec<_> = (0..8).map(|_| Agent::spawn(&mut world.command(&["serve"]))).collect();
    let mut agents: Vec<_> = starting.into_iter().map(|agent| agent.greet("2025-11-25", json!({}))).collect();
    let held: Vec<_> =
        agents.iter_mut().enumerate().map(|(n, agent)| agent.call("send", json!({ "n": n }))).collect();
    assert!(held.iter().all(|held| held.fact("review_url").starts_with(&world.url("/r/"))));
    // A decision in one process wakes the one that waits.
    let wait = agents[7].start_call("await_action", json!({ "action_id": held[7].id() }));
    world.typed(&["approve", &held[7].id(), "--yes"]).succeeded();
    assert_eq!(agents[7].finish(wait).status(), "executed");

    agents.drain(..7).for_each(Agent::leave);
    let _late = world.agent();
    agents.pop().unwrap().process.kill();
    for held in &held[..7] {
        until("the link to open", || {
            Response::attempt(request("GET", &held.fact("review_url"))).is_some_and(|page| page.status == 200)
        });
        world.approve(&held.id());
        world.await_status(&held.id(), "executed");
    }
    assert_eq!(world.ran().len(), 8);
    world.run(&["audit", "verify"]).succeeded();
}

#[test]
fn a_stranger_on_the_port_is_reported_and_never_linked_to() {
    let stranger = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = stranger.local_addr().unwrap().to_string();
    let world = World::new().with(json!({ "listen": address }));
    let mut agent = world.agent();
    let held = agent.call("send", json!({}));
    assert_lacks!(held, address);
    assert_has!(held.text(), format!("approve {}", held.id()));
    world.await_log("another program is listening");
    assert_has!(world.typed(&["link", &held.id()]).failed(), "another program is listening");
    assert_has!(world.run(&["serve", "--http"]).failed(), "another program is listening");
    drop(stranger);
    until("the port to be taken", || agent.call("send", json!({})).text().contains(&address));
}
