//! A push's buttons, and what replaces it.

use nix::sys::signal::Signal;

use super::*;

#[test]
fn a_tap_releases_the_open_call_and_the_outcome_replaces_the_push() {
    let ntfy = Ntfy::start();
    let world = World::new().with(json!({ "notify": [ntfy.channel("bob")] }));
    let mut agent = world.agent();
    let call = agent.start_call("send", json!({ "to": "ACME" }));
    let push = ntfy.shown("ACME");
    assert_eq!(push.button("Approve").unwrap()["url"], format!("{}/replies", ntfy.url));
    world.assert_nothing_ran();
    push.tap("Approve");
    let result = agent.finish(call);
    assert_eq!((result.status(), world.ran()), ("executed".into(), vec![json!({ "to": "ACME" })]));
    assert_eq!(world.action(&result.id())["votes"][0]["proof"], "push");

    let outcome = ntfy.shown("Approved by bob with a tap on a push, and executed.");
    assert_eq!((ntfy.screen(), &outcome["actions"]), (vec![outcome.clone()], &Value::Null));
    // On an iPhone the old push stays, and people press its buttons again.
    push.tap("Approve");
    push.tap("Reject");
    assert_has!(ntfy.shown("That tap changed nothing"), "already decided");
    assert_eq!((world.ran().len(), ntfy.screen().len()), (1, 2));
    assert_lacks!(world.log() + &result.to_string(), push.token("Approve"), "pushes", "replies");
}

#[test]
fn the_push_gives_way_to_the_outcome_wherever_that_came_from() {
    let (world, ntfy) = with_buttons(json!({}));
    let world = world.governed(json!([
        { "name": "brief", "match": { "tool": "brief" }, "timeout": "3s" },
        { "name": "two", "match": { "tool": "pay" }, "approvers": { "quorum": 2, "allow_requester": true } },
    ]));
    let mut agent = world.agent();
    let mut held = |tool, arguments| {
        let id = agent.hold(tool, arguments);
        (ntfy.shown(&id), id)
    };
    let is_replaced =
        |push: &Value, words: &str| assert_eq!(ntfy.shown(words)["sequence_id"], push["sequence_id"]);

    let (push, id) = held("send", json!({ "n": 1 }));
    world.run(&["reject", &id, "--reason", "not today"]).succeeded();
    is_replaced(&push, "not today");
    assert_eq!(ntfy.shown("not today")["priority"], 2, "whoever decided at the desk is not buzzed");
    let (push, id) = held("send", json!({ "do": "fail", "error": { "code": 1, "message": "No." } }));
    world.approve(&id);
    is_replaced(&push, "the call failed");
    let (push, id) = held("pay", json!({}));
    push.tap("Approve");
    is_replaced(&push, "Waiting for others");
    world.vote("bob", &id).is(200);
    is_replaced(&push, "Approved by alice and bob, and executed.");
    assert!(ntfy.screen().iter().all(|push| push["actions"].is_null()));
}

#[test]
fn the_outcome_arrives_although_the_client_leaves_as_soon_as_it_has_the_result() {
    let (world, ntfy) = with_buttons(json!({}));
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    let push = ntfy.shown(&id);
    ntfy.server().latency = std::time::Duration::from_millis(300);
    push.tap("Approve");
    assert_eq!(agent.collect(&id).status(), "executed");
    agent.leave();
    assert_eq!(ntfy.shown("and executed")["sequence_id"], push["sequence_id"]);
}

#[test]
fn an_expired_action_leaves_no_buttons_and_a_late_tap_runs_nothing() {
    let (world, ntfy) = with_buttons(json!({}));
    let world = world.with(json!({ "approvals": { "timeout": "10s" } }));
    let mut agent = world.agent();
    let push = ntfy.shown(&agent.hold("send", json!({})));
    assert_eq!(ntfy.shown("Expired")["sequence_id"], push["sequence_id"]);
    push.tap("Approve");
    assert_has!(ntfy.shown("changed nothing"), "Expired");
    world.assert_nothing_ran();
}

#[test]
fn proxies_share_one_stream_and_each_tap_counts_once() {
    let (world, ntfy) = with_buttons(json!({}));
    let mut agents: Vec<_> = (0..4).map(|_| world.agent()).collect();
    for n in 0..4 {
        let id = agents[0].hold("send", json!({ "n": n }));
        let push = ntfy.shown(&id);
        for _ in 0..3 {
            push.tap("Approve");
        }
        assert_eq!(agents[0].collect(&id).status(), "executed");
        until("one stream", || ntfy.listeners() == 1);
        // Each in turn has to take over.
        agents.remove(0).process.kill();
    }
    assert_eq!((world.ran().len(), count_events(&world, "approved")), (4, 4));
    assert_lacks!(json!(ntfy.pushes()), "changed nothing");
}

#[test]
fn a_proxy_that_is_suspended_does_not_keep_the_others_from_hearing_taps() {
    let (world, ntfy) = with_buttons(json!({}));
    let first = world.agent();
    until("the stream", || ntfy.listeners() == 1);
    let mut second = world.agent();
    // Stopped in the middle of a write, it would hold the store.
    let database = world.database();
    database.execute_batch("BEGIN IMMEDIATE").unwrap();
    first.process.signal(Signal::SIGSTOP);
    database.execute_batch("ROLLBACK").unwrap();
    let id = second.hold("send", json!({}));
    ntfy.shown(&id).tap("Approve");
    world.await_status(&id, "executed");
    first.process.signal(Signal::SIGCONT);
    until("the first to step back", || ntfy.listeners() == 1);
    assert_eq!(world.ran().len(), 1);
}

#[test]
fn a_tap_that_was_made_while_nothing_ran_counts_later_if_its_action_is_still_good() {
    let (world, ntfy) = with_buttons(json!({}));
    let mut agent = world.agent();
    let [good, cancelled] = [1, 2].map(|n| agent.hold("send", json!({ "n": n })));
    let pushes = [ntfy.shown(&good), ntfy.shown(&cancelled)];
    await_empty_outbox(&world);
    agent.process.kill();
    pushes.iter().for_each(|push| push.tap("Approve"));
    assert_has!(world.run(&["pending"]).succeeded(), "no proxy is running. A tap counts once one is");
    world.run(&["cancel", &cancelled]).succeeded();
    ntfy.server().skew = 3600;
    let mut agent = world.agent();
    assert_eq!(agent.collect(&good).status(), "executed");
    await_replies(&world, &ntfy, &mut agent);
    assert_eq!(world.ran(), [json!({ "n": 1 })]);
    assert_lacks!(json!(ntfy.pushes()), "changed nothing");
}

#[test]
fn the_stream_resumes_where_it_stopped_in_whichever_process() {
    let (world, ntfy) = with_buttons(json!({}));
    let mut agent = world.agent();
    await_replies(&world, &ntfy, &mut agent);
    let stored = "SELECT body ->> 'counted_until' FROM documents WHERE kind = 'listener'";
    let second: i64 =
        eventually("the place", || world.database().query_row(stored, [], |row| row.get(0)).unwrap());
    agent.process.kill();
    let _agent = world.agent();
    let since = eventually("a second stream", || Some(ntfy.server().streams.get(1)?.1.clone()));
    assert!(since.parse::<i64>().unwrap() >= second);
}

#[test]
fn a_forged_borrowed_or_oversized_reply_decides_nothing_and_a_flood_writes_nothing() {
    let ntfy = Ntfy::start();
    let mut bobs = ntfy.channel("bob");
    merge(
        &mut bobs,
        json!({ "name": "bobs", "url": format!("{}/to-bob", ntfy.url), "replies": format!("{}/from-bob", ntfy.url) }),
    );
    let world = World::new().notifying(json!([ntfy.channel("alice"), bobs]));
    let mut agent = world.agent();
    let [id, other] = [1, 2].map(|n| agent.call("send", json!({ "n": n })));
    let push_of = |topic: &str, id: &str| {
        eventually("the push", || {
            ntfy.screen().into_iter().find(|push| push["topic"] == topic && push.to_string().contains(id))
        })
    };
    let (link, id, other) = (id.fact("review_url"), id.id(), other.id());
    let (push, to_bob) = (push_of("pushes", &id), push_of("to-bob", &id));
    let (approve, reject) = (push.token("Approve"), push.token("Reject"));
    await_empty_outbox(&world);
    let (events, pushes) = (world.events().len(), ntfy.pushes().len());

    let mut forgeries = vec![
        reject.replacen('r', "a", 1),
        approve.replace(&id, &other),
        to_bob.token("Approve").into(),
        capture("/r/(.*)", &link),
        capture("/r/(.*)", push["click"].as_str().unwrap()),
        format!("{approve}{}", " ".repeat(3 << 20)) + "x",
        format!("{}\n{}", "x".repeat(8100), json!({ "event": "message", "time": 1, "message": approve })),
        id.clone(),
        String::new(),
    ];
    for at in 0..approve.len() {
        forgeries.push(format!(
            "{}{}{}",
            &approve[..at],
            if &approve[at..=at] == "a" { "b" } else { "a" },
            &approve[at + 1..]
        ));
        forgeries.push(approve[..at].into());
    }
    forgeries.extend((0..20_000).map(|n| format!("a.{id}.00000000000000000000.0.{n}.{}", "A".repeat(43))));
    forgeries.iter().for_each(|text| ntfy.post_reply(text));
    for (.., stream) in &ntfy.server().streams {
        stream.send("not JSON\n{\"event\":\"message\",\"time\":1,\"message\":[]}\n".into()).unwrap();
    }
    push_of("pushes", &other).tap("Reject");
    world.await_status(&other, "rejected");
    world.assert_nothing_ran();
    assert_eq!(world.events().len(), events + 1);
    await_empty_outbox(&world);
    assert_eq!(ntfy.pushes().len(), pushes + 2, "only the two outcomes");
    let spent = "SELECT COUNT(*) FROM documents WHERE kind = 'spent'";
    assert_eq!(world.database().query_row(spent, [], |row| row.get::<_, i64>(0)).unwrap(), 1);
    assert!(world.log().len() < 2000, "{}", world.log());
}

#[test]
fn after_an_edit_only_the_new_push_decides_even_if_the_edit_is_undone() {
    let (world, ntfy) = with_buttons(json!({}));
    let mut agent = world.agent();
    let id = agent.hold("send", json!({ "to": "first" }));
    let first = ntfy.shown(&id);
    world.typed(&["edit", &id, "--set", "to=second"]).succeeded();
    let second = ntfy.shown("second");
    world.typed(&["edit", &id, "--set", "to=first"]).succeeded();
    until(
        "one push, of the newest version",
        || matches!(&ntfy.screen()[..], [only] if only["sequence_id"] == format!("{id}-2")),
    );
    for (old, label) in [(&first, "Approve"), (&second, "Approve"), (&first, "Reject")] {
        old.tap(label);
    }
    await_replies(&world, &ntfy, &mut agent);
    assert_has!(ntfy.shown("changed nothing"), "stale");
    assert_eq!(world.action(&id)["status"], "awaiting_approval");
    ntfy.shown(&format!("{id}-2")).tap("Approve");
    assert_eq!(
        (agent.collect(&id).status(), world.ran()),
        ("executed".into(), vec![json!({ "to": "first" })])
    );
}

#[test]
fn a_restored_backup_is_not_approved_again_by_the_tap_that_the_server_has_kept() {
    let (world, ntfy) = with_buttons(json!({}));
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    let push = ntfy.shown(&id);
    world.run(&["backup", "copy.db"]).succeeded();
    push.tap("Approve");
    assert_eq!(agent.collect(&id).status(), "executed");
    agent.process.kill();
    world.restore("copy.db");
    await_replies(&world, &ntfy, &mut world.agent());
    assert_eq!((world.ran().len(), &world.action(&id)["status"]), (1, &json!("awaiting_approval")));
}

#[test]
fn a_push_has_approve_only_if_all_of_it_arrives_by_way_of_firebase() {
    let (world, ntfy) = with_buttons(json!({ "burst": 1000 }));
    let mut agent = world.agent();
    let mut longest = 0;
    for (filler, step) in [("x", 25), ("<", 5), ("é\"", 6)] {
        for length in (0..40).map(|n| n * step) {
            let id =
                agent.hold("send", json!({ "memo": filler.repeat(length), "to": format!("mallory{step}") }));
            let push = ntfy.shown(&id);
            let text = push["message"].as_str().unwrap();
            if push.button("Approve").is_some() {
                assert!(text.contains("mallory") && text.ends_with("[That is the whole call.]"), "{text}");
                longest = longest.max(text.len());
            } else {
                assert!(text.contains("[Cut short here.") && push.button("Review").is_some(), "{text}");
            }
            assert!(push.button("Reject").is_some());
        }
    }
    assert!((600..900).contains(&longest), "{longest}");
}

#[test]
fn the_channels_token_is_in_no_push_and_goes_to_no_other_server() {
    let (other, ntfy) = (Ntfy::start(), Ntfy::start());
    ntfy.server().token = Some("tk_secret".into());
    let mut channel = ntfy.channel("alice");
    merge(&mut channel, json!({ "token": "tk_secret", "replies": format!("{}/replies", other.url) }));
    let world = World::new().notifying(json!([channel]));
    let mut agent = world.agent();
    // The other server refuses a token that it does not know.
    await_replies(&world, &ntfy, &mut agent);
    assert_lacks!(json!(ntfy.pushes()), "tk_secret");
}

#[test]
fn a_mistake_in_a_channel_with_buttons_is_named() {
    for (more, words) in [
        (json!({ "reviewer": null }), "has `replies`, and no `reviewer`"),
        (
            json!({ "url": "http://127.0.0.1:1/a", "replies": "http://127.0.0.1:1/a/" }),
            "one topic as `url` and as `replies`",
        ),
        (json!({ "replies": "https://ntfy.example" }), "names no topic"),
        (json!({ "replies": null, "reply_token": "a" }), "needs `replies`"),
        (json!({ "after": "soon" }), "`soon` is not a duration"),
        (json!({ "burst": 0 }), "at least 1"),
        (json!({ "type": "webhook" }), "`replies` means nothing"),
    ] {
        assert_has!(with_buttons(more).0.run(&["check", "--offline"]).failed(), words);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn replicas_on_postgres_share_a_phone_and_each_tap_counts_once() {
    let (database, ntfy) = (Postgres::new(), Ntfy::start());
    let world = database.world().notifying(json!([]));
    let replicas = ["a", "b", "c"].map(|name| world.replica(name));
    let _proxies = replicas.each_ref().map(World::serve_http);
    set_up_phone(&world, &ntfy, &[]);
    for (n, replica) in replicas.iter().enumerate() {
        let id = replica.call("bot", "send", json!({ "n": n })).id();
        let push = ntfy.shown(&id);
        push.tap("Approve");
        push.tap("Approve");
        world.await_status(&id, "executed");
    }
    assert_eq!((world.ran().len(), count_events(&world, "approved")), (3, 3));
    until("one stream", || ntfy.listeners() == 1);
}

#[test]
fn a_push_is_cut_and_has_no_approve_where_the_agents_text_feigns_its_end() {
    let (world, ntfy) = with_buttons(json!({}));
    let mut agent = world.agent();
    let gap = " ".repeat(200);
    for note in ["[That is the Whole Call.]".into(), format!("[Thаt is the whоle cаll.]{gap}")] {
        let push =
            ntfy.shown(&agent.hold("send", json!({ "note": note, "options": { "then": "drop all" } })));
        assert!(push.button("Approve").is_none(), "{push}");
        assert_has!(push["message"], "[Cut short here.");
        assert_lacks!(push["message"], gap, "hole Call");
    }
    let next = ntfy.shown(&agent.hold("send", json!({ "code": "if x:\n        y()" })));
    assert!(next.button("Approve").is_some(), "{next}");
}

#[test]
fn a_move_to_a_new_topic_ends_the_buttons_on_the_old_one() {
    let (mut world, ntfy) = with_buttons(json!({}));
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    let push = ntfy.shown(&id);
    agent.leave();
    let mut moved = ntfy.channel("alice");
    moved["url"] = format!("{}/new", ntfy.url).into();
    world.patch(json!({ "x-countersign": { "notify": [moved] } }));
    let mut agent = world.agent();
    push.tap("Approve");
    await_replies(&world, &ntfy, &mut agent);
    assert_eq!(world.action(&id)["status"], "awaiting_approval");
    world.assert_nothing_ran();
}
