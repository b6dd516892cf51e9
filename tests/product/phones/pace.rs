//! `after`, and bursts of calls.

use super::*;

#[test]
fn a_call_that_is_decided_within_after_is_never_pushed_and_one_that_waits_longer_is() {
    let (world, ntfy) = with_buttons(json!({ "after": "1h" }));
    let mut agent = world.agent();
    let [at_the_desk, waiting] = [1, 2].map(|n| agent.hold("send", json!({ "n": n })));
    world.approve(&at_the_desk);
    world.await_status(&at_the_desk, "executed");
    let database = world.database();
    let queued = || {
        let sql = "SELECT group_concat(action_id), MIN(due_at) / 1000 - unixepoch() FROM outbox";
        database.query_row(sql, [], |row| Ok((row.get::<_, String>(0)?, row.get::<_, i64>(1)?))).unwrap()
    };
    until("only the waiting call to be queued", || queued().0 == waiting);
    assert!((3000..=3600).contains(&queued().1) && ntfy.pushes().is_empty());

    database.execute("UPDATE outbox SET due_at = due_at - 3600000", []).unwrap();
    ntfy.shown(&waiting).tap("Reject");
    ntfy.shown("Rejected");
    assert_lacks!(json!(ntfy.pushes()), at_the_desk);
}

#[test]
fn a_burst_from_several_proxies_rings_once_and_the_rest_follow_as_they_are_answered() {
    let (world, ntfy) = with_buttons(json!({}));
    let mut agents = [world.agent(), world.agent()];
    let ids: Vec<_> = (0..40).map(|n| agents[n % 2].hold("send", json!({ "n": n }))).collect();
    ntfy.shown("more calls without a push");
    await_empty_outbox(&world);
    let ringing = ntfy.pushes().iter().filter(|push| push["priority"].as_u64() > Some(2)).count();
    assert_eq!((ntfy.pushes().len(), ringing), (9, 1));
    assert_has!(world.run(&["pending"]).succeeded(), "no push yet for 32 calls of a burst");

    for id in &ids {
        ntfy.shown(id).tap("Approve");
    }
    until("all to have run", || world.ran().len() == 40);
    until("the summary to go", || {
        ntfy.screen().iter().all(|push| push["title"].as_str().unwrap().starts_with("Done"))
    });
}

#[test]
fn an_agent_that_withdraws_its_calls_cannot_use_up_the_limit() {
    let (world, ntfy) = with_buttons(json!({ "burst": 3 }));
    let mut agent = world.agent();
    for n in 0..30 {
        let id = agent.hold("send", json!({ "n": n }));
        await_empty_outbox(&world);
        agent.call("reject_action", json!({ "action_id": id }));
    }
    await_empty_outbox(&world);
    let requests = ntfy.pushes().iter().filter(|push| push.button("Approve").is_some()).count();
    assert!(requests == 3 && ntfy.server().cache.len() <= 8, "{}", json!(ntfy.pushes()));
}

#[test]
fn a_channel_without_buttons_or_a_burst_rings_for_every_call() {
    let (world, ntfy) = with_buttons(json!({ "replies": null }));
    let mut agent = world.agent();
    for n in 0..12 {
        assert_eq!(ntfy.shown(&agent.hold("send", json!({ "n": n })))["priority"], 4);
    }
}

#[test]
fn a_push_gives_way_although_a_process_without_its_channel_decided() {
    let (mut world, ntfy) = with_buttons(json!({ "burst": 1 }));
    let mut agent = world.agent();
    let id = agent.hold("send", json!({ "n": 1 }));
    let (push, policy) = (ntfy.shown(&id), world.read("proxy.agf.yaml"));
    await_empty_outbox(&world);
    agent.leave();
    world.patch(json!({ "x-countersign": { "notify": [] } }));
    world.run(&["reject", &id]).succeeded();
    world.write("proxy.agf.yaml", &policy);
    let mut agent = world.agent();
    assert_eq!(ntfy.shown("Rejected")["sequence_id"], push["sequence_id"]);
    ntfy.shown(&agent.hold("send", json!({ "n": 2 })));
}
