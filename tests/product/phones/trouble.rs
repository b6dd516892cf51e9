//! A service that is down, or that limits us.

use super::*;

#[test]
fn an_outage_loses_no_push_and_no_tap_and_check_and_pending_tell_of_it() {
    let (world, ntfy) = with_buttons(json!({}));
    let mut agent = world.agent();
    let tapped = agent.hold("send", json!({ "n": 1 }));
    let push = ntfy.shown(&tapped);
    ntfy.set_down(true);
    ntfy.post_reply(push.token("Approve"));
    let unsent = agent.hold("send", json!({ "n": 2 }));
    let warnings = ["the channel `phone` has taken no message for", "cannot be heard: HTTP 502"];
    until("`pending` to tell", || {
        warnings.iter().all(|words| world.run(&["pending"]).errors.contains(words))
    });
    assert_has!(world.run(&["check"]).succeeded(), warnings[0], warnings[1], "cannot be used: HTTP 502");
    assert_eq!(world.run(&["pending", "--json"]).json().as_array().unwrap().len(), 2);
    world.assert_nothing_ran();

    ntfy.set_down(false);
    world.await_status(&tapped, "executed");
    ntfy.shown(&unsent);
    until("the warnings to go", || world.run(&["pending"]).errors.is_empty());
}

#[test]
fn a_limit_pauses_the_whole_channel_and_taps_still_count() {
    let (world, ntfy) = with_buttons(json!({}));
    let mut agents = [world.agent(), world.agent()];
    let first = agents[0].hold("send", json!({}));
    let push = ntfy.shown(&first);
    ntfy.server().is_limiting = true;
    let started = std::time::Instant::now();
    let ids: Vec<_> = (0..6).map(|n| agents[n % 2].hold("send", json!({ "n": n }))).collect();
    push.tap("Approve");
    world.await_status(&first, "executed");
    for command in ["pending", "check"] {
        until(command, || {
            world.run(&[command]).succeeded().contains("the service limits how much we may send")
        });
    }
    // Each of the two processes tries at most once a pause, and no pause is shorter than a second.
    assert!(ntfy.server().refused as u64 <= 2 * (started.elapsed().as_secs() + 1));
    ntfy.server().is_limiting = false;
    ids.iter().for_each(|id| drop(ntfy.shown(id)));
    ntfy.shown("and executed");
}

#[test]
fn a_tap_that_meets_a_failing_store_is_kept() {
    let (world, ntfy) = with_buttons(json!({}));
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    let (push, database) = (ntfy.shown(&id), world.database());
    let fail =
        "CREATE TRIGGER failing BEFORE UPDATE ON actions BEGIN SELECT RAISE(FAIL, 'disk trouble'); END";
    database.execute_batch(fail).unwrap();
    push.tap("Approve");
    world.await_log("counting a tap must wait");
    world.assert_nothing_ran();
    database.execute_batch("DROP TRIGGER failing").unwrap();
    assert_eq!((agent.collect(&id).status(), world.ran().len()), ("executed".into(), 1));
}

#[test]
fn check_finds_buttons_that_may_not_post_and_publishes_nothing() {
    let (world, ntfy) = with_buttons(json!({ "token": "tk_1" }));
    ntfy.server().token = Some("tk_1".into());
    assert_has!(world.run(&["check"]).succeeded(), "buttons may not post", "`reply_token`");
    ntfy.server().open_for_writing = Some("replies".into());
    assert_lacks!(world.run(&["check"]).succeeded(), "cannot be used");
    assert!(ntfy.server().cache.is_empty());
}

#[test]
fn idle_connections_to_a_phones_pages_hinder_no_call_tap_or_page() {
    let (world, ntfy) = (World::new().notifying(json!([])), Ntfy::start());
    set_up_phone(&world, &ntfy, &["--address", "127.0.0.1"]);
    let mut agent = Agent::started(&mut world.shell("ulimit -n 256; exec $CS serve"));
    let id = agent.hold("send", json!({}));
    let push = ntfy.shown(&id);
    let link = push["click"].as_str().unwrap();
    let address = capture("//(.*?)/", link);
    let _idle: Vec<_> = (0..300).map(|_| std::net::TcpStream::connect(&address).unwrap()).collect();
    Response::get(link).is(200);
    push.tap("Approve");
    assert_eq!(agent.collect(&id).status(), "executed");
}
