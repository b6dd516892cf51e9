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
    assert_has!(agent.call("read", json!({})).text(), "up ran read");
}

/// A gate that has an approved call, and waits for its server until `upstreams/up.paused` is removed.
fn gate_with_an_approved_call(world: &World, id: &str) -> Agent {
    let started = || world.log().matches("review pages").count();
    let before = started();
    world.write("upstreams/up.paused", "");
    let agent = Agent::spawn(&mut world.command(&["serve"]));
    until("the gate", || started() > before);
    world.typed(&["approve", id, "--yes"]).succeeded();
    agent
}

fn assert_refuses_to_send(world: &World, cause: &str) {
    world.remove("upstreams/up.paused");
    until("the claim", || world.log().contains(cause) || !world.ran().is_empty());
    assert!(world.ran().is_empty());
}

#[test]
fn an_approved_call_is_not_sent_by_a_gate_whose_store_was_replaced() {
    for (is_restored, change) in [
        (false, "mv state old && cp -a old state"),
        (false, "rm state/countersign.db-wal"),
        (false, "rm state/countersign.db-shm"),
        (true, "rm state/countersign.db-wal"),
    ] {
        let world = World::new();
        let id = world.agent().hold("send", json!({}));
        if is_restored {
            world.run(&["backup", "copy.db"]).succeeded();
            world.restore("copy.db");
        }
        let agent = gate_with_an_approved_call(&world, &id);
        Output::of(&mut world.shell(change)).succeeded();
        assert_refuses_to_send(&world, "was deleted or replaced");
        let mut agent = agent.greet("2025-11-25", json!({}));
        assert_has!(agent.collect(&id).text(), "was deleted or replaced", "Restart each client");
        assert!(world.ran().is_empty(), "{change}");
    }
}

#[test]
fn an_approved_call_is_not_sent_from_a_backup_that_was_written_into_a_running_gates_store() {
    let world = World::new();
    let id = world.agent().hold("send", json!({}));
    let _agent = gate_with_an_approved_call(&world, &id);
    world.run(&["backup", "copy.db"]).succeeded();
    let restore = format!(
        "ATTACH '{}' AS copy; INSERT OR REPLACE INTO documents SELECT * FROM copy.documents",
        world.path("copy.db").display()
    );
    world.database().execute_batch(&restore).unwrap();
    assert_refuses_to_send(&world, "a backup was restored");
}

#[test]
fn a_gate_that_has_lost_its_files_leaves_the_next_gates_files_alone_when_it_ends() {
    let world = World::new();
    let mut first = world.agent();
    first.hold("send", json!({}));
    world.database().execute_batch("PRAGMA wal_checkpoint(TRUNCATE)").unwrap();
    Output::of(&mut world.shell("rm state/countersign.db-*")).succeeded();
    let mut second = world.agent();
    let id = second.hold("send", json!({ "n": 2 }));
    second.leave();
    first.leave();
    assert_eq!(world.action(&id)["status"], "awaiting_approval");
}

#[test]
fn check_finds_damage_in_any_page_of_the_store() {
    let world = World::new();
    world.agent().hold("send", json!({}));
    let database = world.database();
    let page_of_index = "SELECT rootpage FROM sqlite_schema WHERE type = 'index' AND tbl_name = 'edits'";
    let page: u32 = database.query_row(page_of_index, [], |row| row.get(0)).unwrap();
    database.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)").unwrap();
    drop(database);
    let mut bytes = std::fs::read(world.path("state/countersign.db")).unwrap();
    bytes[(page as usize - 1) * 1024] = 0x55;
    std::fs::write(world.path("state/countersign.db"), bytes).unwrap();
    assert_has!(world.run(&["check"]).failed(), "the store is damaged", "restore a backup");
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
