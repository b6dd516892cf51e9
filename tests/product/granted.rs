//! A call that a grant approves: stored and claimed in one commit, and recorded in a second.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::support::*;

/// An agent that may call `send` for an hour. The server has run the one call that the grant was given with.
fn granted(world: &World) -> Agent {
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    world.respond("alice", &id, json!({ "status": "approved", "grant": "1h" })).is(200);
    assert_eq!(agent.collect(&id).status(), "executed");
    agent
}

/// That an agent has had a result is then known only in memory.
fn refuse_notes_of_collection(world: &World) {
    let trigger = "CREATE TRIGGER fault BEFORE UPDATE ON actions WHEN NEW.record ->> 'collected' \
        BEGIN SELECT RAISE(ABORT, 'injected'); END";
    world.database().execute_batch(trigger).unwrap();
}

/// How many commits `work` adds to SQLite's write-ahead log.
fn commits_during(world: &World, work: impl FnOnce()) -> usize {
    let database = world.database();
    let is_busy =
        || -> bool { database.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0)).unwrap() };
    until("an empty log", || !is_busy());
    work();
    let log = std::fs::read(world.path("state/countersign.db-wal")).unwrap();
    let page_size = u32::from_be_bytes(log[8..12].try_into().unwrap()) as usize;
    // Only a commit's last frame has the size of the database in its header.
    log[32..].chunks(24 + page_size).filter(|frame| frame[4..8] != [0; 4]).count()
}

#[test]
fn a_granted_call_waits_for_two_commits_and_leaves_a_whole_trail() {
    let world = World::new();
    let mut agent = granted(&world);
    refuse_notes_of_collection(&world);
    // Housekeeping may add a commit to one of them.
    let mut call =
        || commits_during(&world, || assert_has!(agent.call("send", json!({ "n": 1 })).text(), "up ran"));
    assert_eq!([call(), call(), call()].iter().min(), Some(&2));
    assert_eq!(world.ran().len(), 4, "the agent had each result, so the same call was a new one");
    let last = world.events().into_iter().rev().take(4).map(|event| event["kind"].clone());
    assert_eq!(last.collect::<Vec<_>>(), ["executed", "released", "approved", "requested"]);
    world.run(&["audit", "verify"]).succeeded();
}

#[test]
fn replay_does_not_take_granted_calls_for_a_humans_approvals() {
    let world = World::new();
    let mut agent = granted(&world);
    for n in 1..5 {
        assert_eq!(agent.call("send", json!({ "n": n })).status(), "executed");
    }
    assert_eq!(world.run(&["replay", "--json"]).json()["always_approved"], json!([]));
}

#[test]
fn no_grant_repeats_a_call_whose_outcome_is_unknown_and_the_reviewer_is_warned() {
    let world = World::new();
    let mut agent = granted(&world);
    let first = agent.call("send", json!({ "do": "crash" }));
    assert_eq!(first.status(), "outcome_unknown");
    let repeat = agent.hold("send", json!({ "do": "crash" }));
    let shown = world.run(&["show", &repeat]).succeeded();
    assert_has!(shown, &format!("Caution   {} is the same call, and it may have run", first.id()));
    assert_eq!(world.ran().len(), 2);
    assert_has!(world.run(&["pending"]).succeeded(), "(outcome unknown)", "(executed)");
}

#[test]
fn a_rule_that_was_written_a_moment_ago_stops_a_granted_call() {
    let world = World::new().governed(json!([]));
    let mut agent = granted(&world);
    world.govern(json!([{ "name": "never", "match": { "tool": "send" }, "action": "deny" }]));
    assert_eq!(agent.call("send", json!({ "n": 1 })).status(), "rejected");
    assert_eq!(world.ran().len(), 1);
}

#[test]
fn a_granted_call_whose_claim_cannot_be_stored_is_not_sent() {
    let world = World::new();
    let mut agent = granted(&world);
    let trigger = "CREATE TRIGGER fault BEFORE UPDATE ON actions WHEN NEW.status = 'executing' \
        BEGIN SELECT RAISE(ABORT, 'injected'); END";
    world.database().execute_batch(trigger).unwrap();
    assert_has!(agent.call("send", json!({ "n": 1 })).text(), "NOT RUN", "injected");
    world.database().execute_batch("DROP TRIGGER fault").unwrap();
    assert_eq!(agent.call("send", json!({ "n": 2 })).status(), "executed");
    assert_eq!(world.ran(), [json!({}), json!({ "n": 2 })]);
}

#[test]
fn the_retry_of_a_granted_call_that_was_given_up_gets_its_result_and_no_second_run() {
    let world = World::new();
    let (mut agent, arguments) = (granted(&world), json!({ "do": "block" }));
    let request = agent.start_call("send", arguments.clone());
    until("the call to arrive", || world.ran().len() == 2);
    agent.notify("notifications/cancelled", json!({ "requestId": request }));
    agent.result("ping", json!({}));
    world.write("upstreams/up.go", "");
    until("its end", || world.get("/approvals?status=executed")["total"] == 2);
    assert_has!(agent.call("send", arguments).text(), "up ran send", "It was not run again");
    assert_eq!(world.ran().len(), 2);
}

#[test]
fn a_retry_that_comes_while_the_result_waits_for_the_store_gets_that_result() {
    let world = World::new();
    let (mut agent, arguments, database) = (granted(&world), json!({ "do": "block" }), world.database());
    let request = agent.start_call("send", arguments.clone());
    until("the call to arrive", || world.ran().len() == 2);
    database.execute_batch("BEGIN IMMEDIATE").unwrap();
    world.write("upstreams/up.go", "");
    until("the answer to arrive", || world.log().matches("is executed").count() == 2);
    agent.notify("notifications/cancelled", json!({ "requestId": request }));
    let retry = agent.start_call("send", arguments);
    agent.result("ping", json!({}));
    database.execute_batch("ROLLBACK").unwrap();
    assert_has!(agent.finish(retry).text(), "up ran send", "It was not run again");
    assert_eq!(world.ran().len(), 2);
}

#[test]
fn a_result_is_stored_as_collected_only_after_it_was_sent() {
    let world = World::new();
    let mut agent = granted(&world);
    refuse_notes_of_collection(&world);
    assert_eq!(agent.call("send", json!({ "n": 1 })).status(), "executed");
    agent.process.kill();
    world.database().execute_batch("DROP TRIGGER fault").unwrap();
    assert_has!(world.agent().call("send", json!({ "n": 1 })).text(), "It was not run again");
    assert_eq!(world.ran().len(), 2);
}

#[test]
fn the_last_result_of_a_session_that_ends_at_once_is_not_given_to_the_next() {
    let world = World::new();
    let mut agent = granted(&world);
    for n in 1..=3 {
        assert_eq!(agent.call("send", json!({ "n": n })).status(), "executed");
    }
    agent.leave();
    assert_eq!(world.agent().call("send", json!({ "n": 3 })).status(), "executed");
    assert_eq!(world.ran()[3..], [json!({ "n": 3 }), json!({ "n": 3 })]);
}

#[test]
fn a_granted_call_that_is_cancelled_while_it_waits_for_the_store_is_not_sent() {
    let world = World::new();
    let (mut agent, database) = (granted(&world), world.database());
    database.execute_batch("BEGIN IMMEDIATE").unwrap();
    let request = agent.start_call("send", json!({ "n": 1 }));
    assert_has!(agent.call("read", json!({})).text(), "up ran read");
    agent.notify("notifications/cancelled", json!({ "requestId": request }));
    assert_has!(agent.call("read", json!({})).text(), "up ran read");
    database.execute_batch("ROLLBACK").unwrap();
    // Writes take their turns in order.
    assert_eq!(agent.call("send", json!({ "n": 2 })).status(), "executed");
    assert_eq!(world.ran(), [json!({}), json!({ "n": 2 })]);
}

#[test]
fn a_result_that_must_wait_for_the_store_reaches_its_request_and_counts_as_collected() {
    let world = World::new();
    let mut agent = granted(&world);
    let trigger = "CREATE TRIGGER fault BEFORE INSERT ON outcomes BEGIN SELECT RAISE(ABORT, 'injected'); END";
    world.database().execute_batch(trigger).unwrap();
    let request = agent.start_call("send", json!({ "n": 1 }));
    world.await_log("storing a result must wait");
    world.database().execute_batch("DROP TRIGGER fault").unwrap();
    assert_eq!(agent.finish(request).status(), "executed");
    assert_lacks!(agent.call("send", json!({ "n": 1 })).text(), "It was not run again");
    assert_eq!(world.ran().len(), 3);
}

/// Relays to PostgreSQL. Once `is_armed`, the commit that follows a call with `doomed` in it is made, and never
/// answered. Returns the URL to use.
fn losing_an_answer(database: &Postgres, is_armed: Arc<AtomicBool>) -> String {
    let (listener, port) = (TcpListener::bind("127.0.0.1:0").unwrap(), capture(r":(\d+)/", &database.url));
    let url = database.url.replace(&format!("localhost:{port}"), &listener.local_addr().unwrap().to_string());
    let relay = |mut from: TcpStream, mut to: TcpStream, mut ends: Box<dyn FnMut(&str) -> bool + Send>| {
        std::thread::spawn(move || {
            let mut bytes = [0; 1 << 16];
            while let Ok(length @ 1..) = from.read(&mut bytes) {
                if ends(&String::from_utf8_lossy(&bytes[..length])) || to.write_all(&bytes[..length]).is_err()
                {
                    break;
                }
            }
            let _ = to.shutdown(Shutdown::Both);
        });
    };
    std::thread::spawn(move || {
        for gate in listener.incoming().flatten() {
            let server = TcpStream::connect(format!("127.0.0.1:{port}")).unwrap();
            let (is_armed, has_call) = (is_armed.clone(), Arc::new(AtomicBool::new(false)));
            let saw_call = has_call.clone();
            let notes_call = move |sent: &str| {
                saw_call.fetch_or(sent.contains("doomed"), Ordering::SeqCst);
                false
            };
            let is_lost = move |answer: &str| {
                has_call.load(Ordering::SeqCst)
                    && answer.contains("COMMIT")
                    && is_armed.swap(false, Ordering::SeqCst)
            };
            relay(gate.try_clone().unwrap(), server.try_clone().unwrap(), Box::new(notes_call));
            relay(server, gate, Box::new(is_lost));
        }
    });
    url
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_commit_whose_answer_is_lost_neither_sends_a_granted_call_nor_repeats_one() {
    let (database, is_armed) = (Postgres::new(), Arc::new(AtomicBool::new(false)));
    let world = database.world().with(json!({ "database": losing_an_answer(&database, is_armed.clone()) }));
    let mut agent = granted(&world);

    is_armed.store(true, Ordering::SeqCst);
    assert_has!(agent.call("send", json!({ "n": "doomed" })).text(), "NOT RUN", "cannot record this");
    until("the claim to be given up", || world.get("/approvals?status=failed")["total"] == 1);
    assert_eq!(world.ran().len(), 1);

    let request = agent.start_call("send", json!({ "do": "block", "n": "doomed" }));
    until("the call to arrive", || world.ran().len() == 2);
    is_armed.store(true, Ordering::SeqCst);
    world.write("upstreams/up.go", "");
    assert_eq!(agent.finish(request).status(), "executed");
    assert!(!is_armed.load(Ordering::SeqCst));
    assert_eq!(world.ran().len(), 2);
    world.run(&["audit", "verify"]).succeeded();
}
