//! The audit trail, replay, retention, backups and key rotation.

use crate::support::*;

/// A workspace with one executed and one rejected payment, and no proxy running.
fn with_history() -> World {
    let world = World::new();
    let mut agent = world.agent();
    let (paid, refused) = (
        agent.hold("pay", json!({ "to": "Kept Secret", "amount": 5 })),
        agent.hold("pay", json!({ "to": "B", "amount": 500 })),
    );
    world.approve(&paid);
    agent.collect(&paid);
    world
        .respond("bob", &refused, json!({ "status": "rejected", "reason": "=HYPERLINK(\"x\");=1,\n\u{1b}" }))
        .is(200);
    agent.leave();
    world
}

#[test]
fn verify_finds_each_kind_of_tampering() {
    let cut = "DELETE FROM audit_events WHERE seq > 1; DELETE FROM actions; \
        UPDATE workspaces SET head_seq = 1, head_mac = (SELECT mac FROM audit_events)";
    let cases = [
        ("UPDATE audit_events SET body = replace(body, 'bob', 'eve')", "was changed"),
        ("DELETE FROM audit_events WHERE seq = 3", "event 3 was removed"),
        (
            "UPDATE audit_events SET seq = seq + 100 WHERE seq IN (2, 3); \
             UPDATE audit_events SET seq = 105 - seq WHERE seq > 100",
            "reordered",
        ),
        ("UPDATE actions SET record = replace(record, 'Kept Secret', 'Thief')", "disagrees with its events"),
        ("DELETE FROM audit_events WHERE seq > 1; UPDATE workspaces SET head_seq = 1", "has no events"),
        (cut, "the tail was cut"),
    ];
    for (tampering, finding) in cases {
        let world = with_history();
        let head = capture(r"head: (\S+)", &world.run(&["audit", "verify"]).succeeded());
        world.run(&["audit", "verify", "--head", &head]).succeeded();
        world.database().execute_batch(tampering).unwrap();
        let given: &[&str] = if tampering == cut { &["--head", &head] } else { &[] };
        assert_has!(world.run(&[&["audit", "verify"], given].concat()).failed(), finding);
    }
}

#[test]
fn exports_name_who_by_what_proof_and_under_which_rule_and_hold_no_formula() {
    let world = with_history().with(json!({ "user": "=cmd|' /C calc'!A0", "reviewers": null }));
    let id = world.agent().hold("send", json!({}));
    world.run(&["reject", &id]).succeeded();
    let approval = world.events().into_iter().find(|event| event["kind"] == "approved").unwrap();
    assert_eq!(
        (&approval["actor"], &approval["proof"], &approval["detail"]["rules"]),
        (&json!("alice"), &json!("api_token"), &json!(["up"]))
    );

    let export = world.run(&["audit", "export", "--format", "csv"]).succeeded();
    let rows: Vec<_> =
        csv::Reader::from_reader(export.as_bytes()).into_records().map(Result::unwrap).collect();
    assert_eq!(rows.len(), world.events().len());
    assert!(
        rows.iter()
            .flatten()
            .all(|cell| !cell.starts_with(['=', '+', '-', '@']) && !cell.contains(char::is_control))
    );
    assert_eq!(&rows.last().unwrap()[4], "'=cmd|' /C calc'!A0");
}

#[test]
fn retention_removes_arguments_and_results_and_leaves_the_chain_whole() {
    let world = with_history().with(json!({ "retention": "1s" }));
    let agent = world.agent();
    until("the purge", || world.events().iter().filter(|event| event["kind"] == "purged").count() == 2);
    agent.leave();
    world.run(&["audit", "verify"]).succeeded();
    world.database().execute_batch("PRAGMA wal_checkpoint(TRUNCATE)").unwrap();
    assert!(!world.read("state/countersign.db").contains("Kept Secret"));
}

#[test]
fn replay_says_what_a_changed_policy_would_have_done() {
    let mut world = with_history();
    let mut agent = world.agent();
    for n in 0..3 {
        world.approve(&agent.hold("send", json!({ "n": n })));
    }
    let only_large =
        json!({ "name": "pay", "approval": { "condition": { "args_match": { "amount": { "gt": 100 } } } } });
    world.policy["action_space"]["mcp_servers"][0]["allowed_tools"] = json!([only_large, "send"]);
    world.policy["x-countersign"]["policy_registry"] = "policies".into();
    let rule = json!({
        "name": "first",
        "match": { "tool": "send" },
        "condition": { "args_match": { "n": 0 } },
        "action": "deny",
    });
    world.govern(json!([rule]));
    world.write("changed.yaml", &world.policy.to_string());
    let report = world.run(&["replay", "changed.yaml", "--json"]).json();
    assert_eq!(
        report["actions"]
            .as_array()
            .unwrap()
            .iter()
            .map(|action| action["verdict"].clone())
            .collect::<Vec<_>>(),
        ["pass", "hold", "deny", "hold", "hold"]
    );
    assert_eq!(report["always_approved"], json!([{ "tool_id": "up.send", "approvals": 3 }]));
    assert_has!(
        world.run(&["replay", "changed.yaml"]).succeeded(),
        "1 would pass, 3 would be held, 1 denied",
        "up.send is always approved"
    );
}

#[test]
fn old_links_and_events_stay_valid_through_a_rotation_of_either_kind() {
    let mut world = with_history();
    let id = world.agent().hold("send", json!({}));
    let mut links = vec![world.personal_link(&id)];
    world.run(&["rotate-key"]).succeeded();
    for keys in [
        json!({ "signing_key": "first key" }),
        json!({ "signing_key": "second key", "previous_signing_keys": ["first key"] }),
    ] {
        links.push(world.personal_link(&id));
        world.patch(json!({ "x-countersign": keys }));
        let _agent = world.agent();
        links.iter().for_each(|link| drop(Response::get(link).is(200)));
        world.run(&["audit", "verify"]).succeeded();
    }
    assert_ne!(links[0], links[1]);
    world.patch(json!({ "x-countersign": { "previous_signing_keys": null } }));
    assert_has!(world.run(&["audit", "verify"]).failed(), "a key that is not configured");
}

#[test]
fn a_backup_of_a_live_store_is_whole_and_its_approvals_are_not_used_twice() {
    let world = with_history();
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    world.api("alice", "PUT /agent/test/tools/up.erase/approval", json!({ "enabled": false })).is(200);
    world.browser_of("bob");
    agent.leave();
    world.write("upstreams/up.paused", "");
    let mut agent = Agent::spawn(&mut world.command(&["serve"]));
    world.typed(&["approve", &id, "--yes"]).succeeded();
    world.run(&["backup", "copy.db"]).succeeded();
    assert_has!(world.run(&["backup", "copy.db"]).failed(), "cannot write");
    world.remove("upstreams/up.paused");
    agent = agent.greet("2025-11-25", json!({}));
    assert_eq!(agent.collect(&id).status(), "executed");
    agent.leave();

    world.restore("copy.db");
    let _agent = world.agent();
    assert_has!(world.await_status(&id, "awaiting_approval")["events"], "may have run since");
    assert_has!(world.run(&["pending"]).succeeded(), "Caution", "this call may have run since");
    assert_eq!(["grants", "devices"].map(|list| world.run(&[list, "--json"]).json()), [json!([]), json!([])]);
    world.run(&["audit", "verify"]).succeeded();
    assert_eq!((&world.get("/approvals")["total"], world.ran().len()), (&json!(3), 2));
}

#[test]
fn verify_checks_all_that_a_surface_shows_of_a_decision() {
    let world = World::new().governed(crate::governance::two_from_finance());
    let mut agent = world.agent();
    let id = agent.hold("pay", json!({ "to": "acme" }));
    let edit = json!({ "status": "approved", "modified_arguments": { "to": "globex" } });
    let digest = world.respond("bob", &id, edit).json()["digest"].take();
    world
        .respond("carol", &id, json!({ "status": "approved", "digest": digest, "reason": "checked" }))
        .is(200);
    agent.collect(&id);
    world.api("alice", "PUT /agent/test/tools/up.send/approval", json!({ "enabled": false })).is(200);
    world.api("alice", "PUT /agent/test/tools/up.read/approval", json!({ "enabled": true })).is(200);
    world.browser_of("bob");
    agent.leave();
    assert_eq!(world.ran(), [json!({ "to": "globex" })]);

    let in_record = [
        ("resolution.by.name", "'eve'"),
        ("resolution.by.proof", "'terminal'"),
        ("resolution.at", "'2020-01-01T00:00:00Z'"),
        ("resolution.reason", "'fine'"),
        ("votes[0].reviewer.name", "'eve'"),
        ("votes[1].proof", "'slack'"),
        ("votes[0].reviewer.roles[0]", "'admin'"),
        ("votes", "json('[]')"),
        ("expires_at", "'2120-01-01T00:00:00Z'"),
        ("edited_by", "'eve'"),
        ("original.to", "'globex'"),
        ("message", "'Pay nothing?'"),
        ("origin.agent.name", "'another'"),
        ("origin.agent.requester", "'eve'"),
        ("requirement.needs[1].approvers.quorum", "1"),
        ("definition.name", "'read'"),
        ("context.x", "1"),
        ("revision", "1"),
        ("created_at", "'2020-01-01T00:00:00Z'"),
        ("result_id", "'other'"),
    ];
    let in_record = in_record
        .map(|(path, value)| format!("UPDATE actions SET record = json_set(record, '$.{path}', {value})"));
    let elsewhere = [
        "UPDATE actions SET requester = 'eve'",
        "UPDATE outcomes SET outcome = replace(outcome, 'globex', 'acme')",
        "UPDATE documents SET body = replace(body, 'alice', 'eve') WHERE kind = 'grant'",
        "UPDATE documents SET body = replace(body, 'bob', 'alice') WHERE kind = 'device'",
        "DELETE FROM documents WHERE kind = 'gate'",
    ];
    let (database, tables) = (world.database(), ["actions", "outcomes", "documents"]);
    let for_each_table =
        |sql: &str| database.execute_batch(&tables.map(|table| sql.replace('#', table)).concat()).unwrap();
    for_each_table("CREATE TEMP TABLE true_# AS SELECT * FROM #;");
    for change in in_record.iter().map(String::as_str).chain(elsewhere) {
        assert_eq!(database.execute(change, []).unwrap(), 1, "{change}");
        let verified = world.run(&["audit", "verify"]);
        assert!(verified.errors.contains("disagrees with its events"), "unnoticed: {change}");
        for_each_table("DELETE FROM #; INSERT INTO # SELECT * FROM true_#;");
    }
    world.run(&["audit", "verify"]).succeeded();
}
