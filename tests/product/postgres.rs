//! Replicas on PostgreSQL.

use nix::sys::signal::Signal;

use crate::channels::webhook;
use crate::support::*;

fn replicas<const N: usize>(world: &World) -> [(World, Process); N] {
    std::array::from_fn(|n| world.replica(&format!("host-{n}"))).map(|replica| {
        let process = replica.serve_http();
        (replica, process)
    })
}

#[test]
#[ignore = "needs PostgreSQL"]
fn replicas_that_start_together_serve_each_others_links_waits_and_notify_once() {
    let (database, hook) = (Postgres::new(), Mock::accepting());
    let world = database.world().notifying(json!([webhook(&hook, &[])]));
    let [a, b, c] = ["a", "b", "c"].map(|name| world.replica(name));
    let _running =
        [&a, &b, &c].map(|replica| Process(replica.command(&["serve", "--http"]).spawn().unwrap()));
    until("all to start", || world.log().matches("agents connect at").count() == 3);
    let ids: Vec<_> = (0..10).map(|n| a.call("bot", "send", json!({ "n": n })).id()).collect();
    assert_eq!(b.call("bot", "send", json!({ "n": 0 })).id(), ids[0]);
    until("the outbox to drain", || {
        Response::get(&c.url("/metrics")).body.contains("notifications_queued 0")
    });
    assert_eq!(hook.received().len(), 10);

    let (mut browser, path) =
        (b.browser_of("bob"), capture("(/r/.*)", hook.nth(0).json()["data"]["review_url"].as_str().unwrap()));
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| b.call("bot", "await_action", json!({ "action_id": ids[0] })));
        browser.decide(&c.url(&path), "approve").is(200);
        assert_has!(waiting.join().unwrap().text(), "up ran send");
    });
    assert_eq!(world.ran(), [json!({ "n": 0 })]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn workspaces_that_share_a_database_cannot_see_or_decide_each_others_actions() {
    let database = Postgres::new();
    let (ours, theirs) =
        (database.world(), database.world().patched(json!({ "metadata": { "id": "theirs" } })));
    let _running = [ours.serve_http(), theirs.serve_http()];
    let held = ours.call("bot", "send", json!({ "text": "\u{0}" }));
    theirs.vote("alice", &held.id()).is(404);
    assert_eq!(theirs.get("/approvals")["total"], 0);
    Response::get(&theirs.url(&capture("(/r/.*)", &held.fact("review_url")))).is(403);
    ours.browser_of("alice").open(&theirs.url("/inbox")).is(401);
    ours.assert_nothing_ran();
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_dead_replicas_work_is_taken_over_and_a_paused_one_claims_nothing_on_its_old_lease() {
    let database = Postgres::new();
    let world = database.world();
    let [(dead, mut doomed), (paused, sleeper), (living, _process)] = replicas(&world);
    let running = dead.call("bot", "send", json!({ "do": "block" })).id();
    let waiting = [
        dead.call("bot", "send", json!({ "n": 1 })).id(),
        paused.call("bot", "send", json!({ "n": 2 })).id(),
    ];
    living.approve(&running);
    until("the call to arrive", || world.ran().len() == 1);
    doomed.kill();
    sleeper.signal(Signal::SIGSTOP);
    waiting.iter().for_each(|id| living.approve(id));
    living.await_status(&running, "outcome_unknown");
    waiting.iter().for_each(|id| drop(living.await_status(id, "executed")));

    sleeper.signal(Signal::SIGCONT);
    world.await_log("goes on under a new lease");
    let fresh = paused.call("bot", "send", json!({ "n": 3 })).id();
    paused.approve(&fresh);
    paused.await_status(&fresh, "executed");
    assert_eq!(world.ran().len(), 4);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn while_the_database_is_down_held_calls_and_decisions_are_refused_and_then_all_recovers() {
    let database = Postgres::new();
    let [(world, _process)] = replicas(&database.world());
    let id = world.call("bot", "send", json!({})).id();
    database.stop();
    assert_has!(world.call("bot", "send", json!({ "n": 2 })).text(), "NOT RUN", "store is unavailable");
    assert_has!(world.vote("bob", &id).is(503), "store is unavailable");
    Response::get(&world.url("/readyz")).is(503);
    Response::get(&world.url("/healthz")).is(200);
    assert_has!(world.call("bot", "read", json!({})).text(), "up ran read");
    assert_lacks!(world.run(&["pending"]).failed(), "db-password");
    database.start();
    until("readiness", || Response::get(&world.url("/readyz")).status == 200);
    assert!(world.ran().is_empty());
    world.approve(&id);
    world.await_status(&id, "executed");
    assert_lacks!(world.log(), "db-password");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_thousand_actions_on_racing_replicas_survive_a_kill_and_a_database_restart() {
    let database = Postgres::new();
    let world = database.world();
    let [(a, mut doomed), (b, _b), (c, _c)] = replicas(&world);
    let (ledger, hosts) = (Ledger::of("send"), [a, b, c]);
    let carry = |n: u64| {
        let mut turn = hosts.iter().cycle().skip(n as usize % 3);
        let id = eventually("the call to be held", || ledger.hold(turn.next()?, json!({ "n": n })));
        let rival = if n.is_multiple_of(4) { "rejected" } else { "approved" };
        until("a decision", || {
            let (first, second) = (turn.next().unwrap(), turn.next().unwrap());
            std::thread::scope(|scope| {
                let racing = scope.spawn(|| ledger.decide(second, &id, rival));
                ledger.decide(first, &id, "approved") | racing.join().unwrap()
            })
        });
    };
    std::thread::scope(|scope| {
        for worker in 0..5 {
            scope.spawn(move || (worker..1000).step_by(5).for_each(carry));
        }
        for step in 1..=12 {
            until("progress", || ledger.decisions() >= step * 50);
            if step == 6 {
                doomed.kill();
            }
        }
        database.stop();
        database.start();
    });
    ledger.check(&hosts[2]);
    hosts[2].run(&["audit", "verify"]).succeeded();
    let totals = hosts[1].get("/approvals/pending");
    assert_eq!((&totals["pending"], &hosts[1].get("/approvals")["total"]), (&json!(0), &json!(1000)));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_store_moves_whole_and_its_links_and_chain_still_verify() {
    let (database, mut world) = (Postgres::new(), World::new());
    let (mut agent, mut browser) = (world.agent(), world.browser_of("bob"));
    let (done, waiting) = (agent.hold("send", json!({ "n": 1 })), agent.call("send", json!({ "n": 2 })));
    world.approve(&done);
    agent.collect(&done);
    assert_has!(world.run(&["migrate", "--to", &database.url]).failed(), "still uses this store");
    agent.leave();
    let snapshot = |world: &World| {
        [
            &["audit", "export"][..],
            &["audit", "verify"],
            &["devices", "--json"],
            &["pins", "--json"],
            &["history"],
        ]
        .map(|command| world.run(command).succeeded())
    };
    let before = snapshot(&world);
    world.run(&["migrate", "--to", &database.url]).succeeded();
    assert_has!(world.run(&["serve"]).failed(), "was moved to PostgreSQL");
    assert_has!(world.run(&["migrate", "--to", &database.url]).failed(), "already holds");

    world.patch(json!({ "x-countersign": { "database": database.url } }));
    assert_eq!(snapshot(&world), before);
    let mut agent = world.agent();
    assert_has!(agent.collect(&done).text(), "up ran send");
    browser.decide(&waiting.fact("review_url"), "approve").is(200);
    assert_eq!((agent.collect(&waiting.id()).status(), world.ran().len()), ("executed".into(), 2));
    agent.leave();
    database.sql("UPDATE schema_version SET version = 99");
    assert_has!(world.run(&["serve"]).failed(), "schema version 99", "Upgrade");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_second_move_of_one_store_does_not_run_its_approvals_again() {
    let (database, world) = (Postgres::new(), World::new());
    let id = world.agent().hold("send", json!({}));
    world.typed(&["approve", &id, "--yes"]).succeeded();
    database.sql("CREATE DATABASE second");
    for (url, status) in [
        (database.url.clone(), "executed"),
        (format!("{}second", database.url.trim_end_matches("postgres")), "awaiting_approval"),
    ] {
        world.run(&["migrate", "--to", &url]).succeeded();
        let moved = world.clone().with(json!({ "database": url }));
        let agent = moved.agent();
        moved.await_status(&id, status);
        agent.leave();
    }
    assert_eq!((world.ran().len(), database.sql("SELECT count(*) FROM processes").trim()), (1, "0"));
}
