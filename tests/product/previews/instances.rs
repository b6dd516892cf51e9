use nix::sys::signal::{Signal, kill};

use super::*;

fn stateful() -> World {
    World::new().with(json!({ "servers": { "up": { "stateful": true } } }))
}

fn restart_server(world: &World) {
    let before = world.upstream_pid("up");
    kill(before, Signal::SIGKILL).unwrap();
    until("the restart", || world.upstream_pid("up") != before);
}

#[test]
fn an_action_on_a_stateful_server_expires_with_that_instance() {
    let world = stateful();
    let mut agent = world.agent();
    let id = agent.hold("send", json!({ "n": 1 }));
    restart_server(&world);
    assert_has!(world.vote("alice", &id).is(409), "the server up has stopped or restarted");
    assert_has!(agent.collect(&id).text(), "EXPIRED", "stopped or restarted", "look at how things stand");
    assert_has!(json!(world.events()), "its server stopped or restarted");
    world.assert_nothing_ran();

    let again = agent.hold("send", json!({ "n": 1 }));
    assert_ne!(again, id);
    assert_eq!(approved(&world, &again)["status"], "executed");
    world.run(&["audit", "verify"]).succeeded();
}

#[test]
fn it_expires_with_its_proxy_too_whether_or_not_anyone_looks() {
    let world = stateful().with_agents();
    let mut proxy = world.serve_http();
    let ids = [1, 2].map(|n| world.call("bot", "send", json!({ "n": n })).id());
    proxy.signal(Signal::SIGSTOP);
    world.typed(&["approve", &ids[0], "--yes"]).succeeded();
    proxy.kill();
    assert_eq!(world.action(&ids[1])["status"], "expired");

    // Taking the setting away does not free them.
    let world = world.with(json!({ "servers": { "up": { "stateful": false } } }));
    let _proxy = world.serve_http();
    until("both to expire", || world.events().iter().filter(|event| event["kind"] == "expired").count() == 2);
    world.assert_nothing_ran();
}

#[test]
fn it_runs_on_its_own_instance_while_another_is_there() {
    let world = stateful();
    let (mut own, _other) = (world.agent(), world.agent());
    let id = own.hold("send", json!({}));
    world.typed(&["approve", &id, "--yes"]).succeeded();
    assert_eq!(own.collect(&id).status(), "executed");
}

#[test]
fn on_any_other_server_the_reviewer_is_told_of_the_restart() {
    let world = World::new();
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    assert_eq!(world.action(&id)["cautions"], json!([]));
    restart_server(&world);
    let note = "server has stopped or restarted since it was held";
    until("the note", || world.action(&id)["cautions"].to_string().contains(note));
    assert_has!(Response::get(world.action(&id)["review_url"].as_str().unwrap()), note);
    assert_has!(world.run(&["pending"]).succeeded(), note);
    assert_eq!(approved(&world, &id)["status"], "executed");
}

#[test]
fn a_repeat_on_another_instance_joins_nothing_and_is_marked() {
    let world = stateful();
    let mut agent = world.agent();
    let begin = agent.hold("send", json!({ "sql": "BEGIN" }));
    assert_eq!(approved(&world, &begin)["status"], "executed");
    restart_server(&world);
    let again = world.action(&agent.hold("send", json!({ "sql": "BEGIN" })));
    assert_has!(
        again["cautions"],
        "is the same call to another instance",
        "restarted since this run's earlier calls"
    );
    assert_eq!(again["recent_calls"][0]["outcome"], "executed, before its server restarted");

    let ids = [agent.hold("send", json!({ "n": 1 })), world.agent().hold("send", json!({ "n": 1 }))];
    assert_ne!(ids[0], ids[1]);
    assert_eq!(agent.hold("send", json!({ "n": 1 })), ids[0]);
    assert_eq!(world.ran().len(), 1);
}

#[test]
fn a_possible_repeat_that_never_ran_does_not_let_a_grant_run_the_call_again() {
    let world = stateful();
    let mut agent = world.agent();
    let id = agent.hold("pay", json!({ "to": "A" }));
    world.respond("alice", &id, json!({ "status": "approved", "grant": "1h" })).is(200);
    world.await_status(&id, "executed");
    for restarts in [true, true, false] {
        if restarts {
            restart_server(&world);
        }
        let repeat = agent.hold("pay", json!({ "to": "A" }));
        assert_has!(world.action(&repeat)["cautions"], format!("{id} is the same call"));
        world.run(&["cancel", &repeat]).succeeded();
    }
    assert_eq!(world.ran().len(), 1);
}
