//! A store that cannot be used: refuse, say why, destroy nothing.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;

use crate::support::*;

#[test]
fn a_full_disk_refuses_the_call_and_loses_nothing() {
    let world = World::new();
    let kept = world.agent().hold("send", json!({ "n": 0 }));
    // A limit on file size fails a write just as a full disk does, and needs no privilege.
    let mut agent = Agent::started(&mut world.shell("trap '' XFSZ; ulimit -f 2048; exec $CS serve"));
    let mut held = vec![kept];
    let refusal = loop {
        let answer = agent.call("send", json!({ "n": held.len(), "filler": "x".repeat(200_000) }));
        match answer.get("_meta") {
            Some(_) => held.push(answer.id()),
            None => break answer,
        }
    };
    assert_has!(refusal.text(), "NOT RUN", "cannot record this", "disk");
    assert_has!(agent.call("read", json!({})).text(), "up ran read");
    agent.process.kill();
    world.assert_nothing_ran();
    assert_eq!(world.run(&["pending", "--json"]).json().as_array().unwrap().len(), held.len());
    world.run(&["audit", "verify"]).succeeded();
}

#[test]
fn a_store_that_refuses_a_claim_or_is_deleted_lets_nothing_through() {
    let world = World::new();
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    let trigger = "CREATE TRIGGER fault BEFORE UPDATE ON actions WHEN NEW.status = 'executing' \
        BEGIN SELECT RAISE(ABORT, 'injected'); END";
    world.database().execute_batch(trigger).unwrap();
    world.approve(&id);
    world.await_log("a release must wait");
    assert!(world.ran().is_empty());
    world.database().execute_batch("DROP TRIGGER fault").unwrap();
    assert_eq!(agent.collect(&id).status(), "executed");
    world.remove("state/countersign.db");
    assert_has!(agent.call("send", json!({ "n": 2 })).text(), "NOT RUN", "was deleted or replaced");
    assert_eq!(world.ran().len(), 1);
}

#[test]
fn an_approved_call_is_not_sent_by_a_gate_whose_store_was_replaced() {
    for replacement in ["mv state old && cp -a old state", "rm state/countersign.db-wal"] {
        let world = World::new();
        let id = world.agent().hold("send", json!({}));
        world.write("upstreams/up.paused", "");
        let _agent = Agent::spawn(&mut world.command(&["serve"]));
        until("the second gate", || world.log().matches("review pages").count() == 2);
        world.typed(&["approve", &id, "--yes"]).succeeded();
        Output::of(&mut world.shell(replacement)).succeeded();
        world.remove("upstreams/up.paused");
        until("the claim", || world.log().contains("was deleted or replaced") || !world.ran().is_empty());
        assert!(world.ran().is_empty(), "{replacement}");
    }
}

#[test]
fn a_read_only_state_folder_stops_serve() {
    let world = World::new();
    let id = world.agent().hold("send", json!({}));
    Output::of(&mut world.shell("cp $CS ./countersign && chmod -R a+rX . && chmod -R a-w state")).succeeded();
    let mut serve = world.shell("exec ./countersign serve");
    // Permissions do not bind root.
    if nix::unistd::Uid::effective().is_root() {
        serve.uid(65534);
    }
    assert_has!(Output::of(&mut serve).failed(), "state/countersign.db", "Permission denied");
    std::fs::set_permissions(world.path("state"), std::fs::Permissions::from_mode(0o700)).unwrap();
    Output::of(&mut world.shell("chmod -R u+w state")).succeeded();
    assert_eq!(world.action(&id)["status"], "awaiting_approval");
}

#[test]
fn a_corrupt_or_newer_database_is_refused_and_left_as_it_is() {
    let world = World::new();
    world.agent().hold("send", json!({}));
    world.database().execute_batch("PRAGMA wal_checkpoint(TRUNCATE)").unwrap();
    let (file, whole) =
        (world.path("state/countersign.db"), std::fs::read(world.path("state/countersign.db")).unwrap());
    let mut newer = whole.clone();
    newer[63] = 99;
    let scrambled = [&whole[..4096], &vec![0x55; whole.len() - 4096]].concat();
    for (bytes, cause) in [
        (b"not a database".repeat(500), "damaged"),
        (scrambled, "damaged"),
        (whole[..8192].to_vec(), "damaged"),
        (newer, "schema version 99"),
    ] {
        std::fs::write(&file, &bytes).unwrap();
        for command in ["serve", "pending"] {
            assert_has!(world.run(&[command]).failed(), cause);
        }
        assert!(std::fs::read(&file).unwrap() == bytes);
    }
}
