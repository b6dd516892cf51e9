use super::*;

#[test]
fn an_approval_lapses_when_the_second_look_differs() {
    let world = with_preview(of_file());
    let mut agent = world.agent();
    let id = agent.hold("send", writing("one\n2\nthree\n"));
    let first = world.action(&id);
    assert_eq!(words(&first), ["Overwrites notes.txt: removes 1 of its 3 lines, and adds 1"]);
    assert_has!(first["preview"][0]["diff"].as_str().unwrap(), "-two\n+2");

    world.write("notes.txt", "one\ntwo\nthree\nby hand\n");
    world.approve(&id);
    let second = settled(&world, &id);
    assert_eq!((&second["status"], &second["revision"]), (&json!("awaiting_approval"), &json!(2)));
    assert_eq!(second["votes"], json!([]));
    assert_has!(second["preview"][0]["change"], "+by hand");
    assert_has!(second["preview"][0]["diff"], "-by hand");
    let told = agent.call("await_action", json!({ "action_id": id, "wait_seconds": 0 })).text();
    assert_has!(
        told,
        "NOT RUN YET",
        "Its preview changed after it was approved",
        "Since then, notes.txt changed"
    );
    for stale in [json!({ "status": "approved" }), json!({ "status": "approved", "digest": first["digest"] })]
    {
        world.respond("alice", &id, stale).is(409);
    }
    world.assert_nothing_ran();

    assert_eq!(approved(&world, &id)["status"], "executed");
    assert_eq!((world.ran().len(), looks(&world).len()), (1, 3));
    world.run(&["audit", "verify"]).succeeded();
    assert!(!json!(world.events()).to_string().contains("by hand"));
}

#[test]
fn a_world_that_changes_back_does_not_revive_an_old_approval() {
    let world = with_preview(of_file());
    let mut agent = world.agent();
    let id = agent.hold("send", writing("x"));
    let mut digests = vec![world.action(&id)["digest"].clone()];
    for text in ["other", "one\ntwo\nthree\n"] {
        world.write("notes.txt", text);
        digests.push(approved(&world, &id)["digest"].clone());
    }
    assert_ne!(digests[0], digests[2]);
    world.assert_nothing_ran();
}

#[test]
fn the_second_look_is_made_after_a_restart_even_if_the_config_has_lost_the_preview() {
    let world = with_preview(of_file());
    let mut agent = world.agent();
    let id = agent.hold("send", writing("x"));
    agent.leave();
    world.typed(&["approve", &id, "--yes"]).succeeded();
    world.write("notes.txt", "changed");

    let world = world.with(json!({ "servers": { "up": { "previews": null } } }));
    let _agent = world.agent();
    assert_eq!(settled(&world, &id)["status"], "awaiting_approval");
    world.assert_nothing_ran();
}

#[test]
fn of_two_approved_writes_to_one_file_the_second_is_asked_about_again() {
    let world = with_preview(of_file());
    let mut agent = world.agent();
    let ids = ["first", "second"].map(|content| agent.hold("send", writing(content)));
    agent.leave();
    for id in &ids {
        world.typed(&["approve", id, "--yes"]).succeeded();
    }
    let _agent = world.agent();
    let mut statuses = ids.map(|id| settled(&world, &id)["status"].to_string());
    statuses.sort();
    assert_eq!(statuses, ["\"awaiting_approval\"", "\"executed\""]);
    assert_eq!(world.ran().len(), 1);
}

#[test]
fn only_the_picked_part_counts_and_nothing_without_recheck() {
    let read = json!({ "do": "file", "path": "notes.txt" });
    let world = with_preview(json!([
        { "tool": "read", "arguments": read, "pick": "^(o.*)", "says": "Starts with {{preview}}" },
        { "tool": "read", "arguments": read, "recheck": false },
    ]));
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    assert_eq!((words(&world.action(&id)), looks(&world).len()), (vec!["Starts with one"], 1));
    world.write("notes.txt", "one\nand another\n");
    assert_eq!(approved(&world, &id)["status"], "executed");
}

#[test]
fn an_argument_can_stand_in_for_the_result() {
    let read = json!({ "do": "file", "path": "notes.txt" });
    let mut preview = json!({ "tool": "read", "arguments": read, "pick": "^o.*", "says": "In {{preview}}" });
    preview["overridden_by"] = "context".into();
    let world = with_preview(preview);
    let mut agent = world.agent();
    for (context, expected, made) in
        [(json!("prod"), "In prod", 0), (json!(""), "In one", 1), (Value::Null, "In one", 2)]
    {
        let action = world.action(&agent.hold("send", json!({ "context": context })));
        assert_eq!((words(&action), looks(&world).len()), (vec![expected], made));
    }
}

#[test]
fn an_edit_gets_its_own_preview_from_whichever_process_has_the_server() {
    let world = with_preview(of_file());
    world.write("other.txt", "theirs\n");
    let mut agent = world.agent();
    let id = agent.hold("send", writing("x"));
    world.typed(&["edit", &id, "--set", "path=other.txt"]).succeeded();
    let edited = world.action(&id);
    assert_eq!((&edited["preview"][0]["text"], &edited["revision"]), (&json!("theirs\n"), &json!(2)));

    agent.leave();
    world.typed(&["edit", &id, "--set", "path=notes.txt"]).succeeded();
    assert_eq!(world.action(&id)["preview"][0]["status"], "pending");
    let _agent = world.agent();
    until("the preview", || world.action(&id)["preview"][0]["status"] == "made");
    assert_eq!(approved(&world, &id)["status"], "executed");
    world.run(&["audit", "verify"]).succeeded();
}

#[test]
fn an_edit_that_approves_runs_only_if_its_preview_is_the_one_that_was_seen() {
    let world = with_preview(of_file());
    world.write("other.txt", "theirs\n");
    let mut agent = world.agent();
    let elsewhere = json!({ "do": "write", "path": "other.txt", "content": "y" });
    for (content, edited, status) in [("a", elsewhere, "awaiting_approval"), ("b", writing("y"), "executed")]
    {
        let id = agent.hold("send", writing(content));
        world.respond("alice", &id, json!({ "status": "approved", "modified_arguments": edited })).is(200);
        assert_eq!(settled(&world, &id)["status"], status);
    }
    assert_eq!(world.ran(), [writing("y")]);
    world.run(&["audit", "verify"]).succeeded();
}

#[test]
fn a_retry_a_denied_call_and_a_granted_call_make_no_preview() {
    let deny =
        json!([{ "name": "no", "condition": { "args_match": { "content": "bad" } }, "action": "deny" }]);
    let world = with_preview(of_file()).governed(deny);
    let mut agent = world.agent();
    let id = agent.hold("send", writing("x"));
    assert_eq!(agent.hold("send", writing("x")), id);
    assert_eq!(agent.call("send", writing("bad")).status(), "rejected");
    assert_eq!(looks(&world).len(), 1);

    world.respond("alice", &id, json!({ "status": "approved", "grant": "run" })).is(200);
    world.await_status(&id, "executed");
    let granted = agent.call("send", writing("y"));
    assert_eq!((granted.status().as_str(), looks(&world).len()), ("executed", 2));
    assert_eq!(world.action(&granted.id())["preview"], Value::Null);
}

#[test]
fn a_preview_that_was_changed_behind_the_gate_does_not_run() {
    let world = with_preview(of_file());
    let mut agent = world.agent();
    let id = agent.hold("send", writing("x"));
    let forge = r#"UPDATE actions SET record = replace(record, '"recheck":true', '"recheck":false')"#;
    world.database().execute(forge, []).unwrap();
    assert_eq!(approved(&world, &id)["status"], "rejected");
    world.assert_nothing_ran();
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_action_is_edited_and_approved_on_one_replica_and_looked_at_on_another() {
    let database = Postgres::new();
    let world = database
        .world()
        .with(json!({ "servers": { "up": { "previews": { "send": of_file() }, "stateful": true } } }));
    let [holder, other] = ["a", "b"].map(|name| world.replica(name));
    let _running = [holder.serve_http(), other.serve_http()];
    world.write("other.txt", "theirs\n");
    let id = holder.call("bot", "send", writing("x")).id();
    let elsewhere = json!({ "arguments": { "path": "other.txt", "content": "x" } });
    let edited = other.api("alice", &format!("POST /approvals/{id}/edit"), elsewhere).is(200).json();
    assert_eq!(edited["preview"][0]["text"], "theirs\n");

    world.write("other.txt", "changed\n");
    assert_eq!(approved(&other, &id)["revision"], 3);
    assert_eq!(world.ran(), Vec::<Value>::new());
    assert_eq!(approved(&other, &id)["status"], "executed");
    other.run(&["audit", "verify"]).succeeded();
}

#[test]
fn every_vote_of_a_quorum_lapses() {
    let world = with_preview(of_file())
        .governed(json!([{ "name": "two", "match": { "tool": "send" }, "approvers": { "quorum": 2 } }]));
    let mut agent = world.agent();
    let id = agent.hold("send", writing("x"));
    world.vote("bob", &id).is(200);
    world.write("notes.txt", "changed");
    world.vote("carol", &id).is(200);
    let digest = settled(&world, &id)["digest"].clone();
    let again = world.respond("carol", &id, json!({ "status": "approved", "digest": digest })).is(200).json();
    assert_eq!(again["status"], "awaiting_approval");
    world.assert_nothing_ran();
}
