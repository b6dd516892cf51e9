//! `countersign phone`.

use nix::sys::signal::Signal;

use super::*;

/// Runs `phone` as far as its test push, and returns the topic that it shows.
fn show_topic(world: &World, ntfy: &Ntfy, flags: &[&str]) -> (Terminal, String) {
    let address: &[_] = if flags.contains(&"--address") { &[] } else { &["--address", "none"] };
    let mut terminal = world.terminal(&[&["phone", "--server", &ntfy.url], address, flags].concat());
    terminal.expect("[y/N]");
    terminal.enter("y");
    let topic = topic_on(&mut terminal);
    (terminal, topic)
}

fn topic_on(terminal: &mut Terminal) -> String {
    capture(r"(cs(?:-\w{5}){4})", &terminal.expect("Ctrl-C stops"))
}

/// Returns its topic.
pub fn set_up_phone(world: &World, ntfy: &Ntfy, flags: &[&str]) -> String {
    let (terminal, topic) = show_topic(world, ntfy, flags);
    ntfy.shown(&topic).tap("Approve");
    if flags.contains(&"--address") {
        let page = Response::get(ntfy.shown("Can this phone reach")["click"].as_str().unwrap());
        assert_has!(page.is(200), "This phone reaches the gate");
    }
    assert_has!(terminal.finish().succeeded(), "The phone answered.", "with no restart");
    topic
}

fn world() -> World {
    World::new().notifying(json!([]))
}

#[test]
fn a_running_proxy_takes_the_phone_up_and_asks_it_about_what_already_waits() {
    let (world, ntfy) = (world(), Ntfy::start());
    let (mut agent, policy) = (world.agent(), world.read("proxy.agf.yaml"));
    let before = agent.hold("send", json!({ "n": 1 }));
    let topic = set_up_phone(&world, &ntfy, &[]);
    let after = agent.hold("send", json!({ "n": 2 }));
    for id in [before, after] {
        let push = ntfy.shown(&id);
        assert_eq!((&push["topic"], &push["click"]), (&json!(topic), &Value::Null), "no link to loopback");
        push.tap("Approve");
        assert_eq!(agent.collect(&id).status(), "executed");
    }
    let long = ntfy.shown(&agent.hold("send", json!({ "text": "x".repeat(2000) })));
    assert!(
        long.button("Approve").is_none()
            && long["message"].as_str().unwrap().ends_with("`countersign watch`.]")
    );

    assert_eq!(world.read("proxy.agf.yaml"), policy);
    assert_eq!(world.run(&["check", "--json"]).json()["phones"][0]["server"], ntfy.url);
    let replies = capture("(cs-reply-\\w+)", &long.to_string());
    let told = [&["check"][..], &["pending"], &["audit", "export"], &["audit", "verify"]]
        .map(|args| world.run(args).succeeded());
    assert_lacks!(told.concat(), topic, replies);
    let search = Output::of(&mut world.shell(&format!("grep -r -l -e {topic} -e {replies} .")));
    assert_eq!((search.ok, search.text + &search.errors), (false, String::new()), "a file has a topic in it");
}

#[test]
fn it_says_who_can_read_before_it_uses_the_public_server() {
    let world = world();
    let mut terminal = world.terminal(&["phone", "--address", "none"]);
    let told = terminal.expect("Use https://ntfy.sh? [y/N]");
    assert_has!(
        told,
        "arguments and preview, and its buttons",
        "decide its call as alice",
        "operators of ntfy.sh",
        "--server"
    );
    terminal.enter("");
    assert_has!(terminal.finish().failed(), "nothing was sent");
    assert_eq!(count_events(&world, "phone_added"), 0);
}

#[test]
fn the_topic_shows_only_on_a_screen_that_leaves_no_trace_and_reject_sets_nothing_up() {
    let (world, ntfy) = (world(), Ntfy::start());
    let (mut terminal, topic) = show_topic(&world, &ntfy, &[]);
    terminal.enter("");
    until("the push to be sent again", || ntfy.pushes().len() == 2);
    ntfy.shown(&topic).tap("Reject");
    let printed = terminal.finish().failed();
    let passing = capture(r"(?s)\x1b\[\?1049h(.*)\x1b\[\?1049l", &printed);
    assert_has!(passing, topic, "▀");
    assert_lacks!(printed.replace(&passing, ""), topic);
    assert!(ntfy.screen().is_empty(), "the test push is withdrawn");
    assert_eq!(count_events(&world, "phone_added"), 0);
}

#[test]
fn an_agent_cannot_add_a_channel_by_a_command_by_the_file_or_by_a_row() {
    let (mut world, ntfy) = (world(), Ntfy::start());
    let mut agent = world.agent();
    let command = ["phone", "--yes", "--server", &ntfy.url];
    assert_has!(world.run(&command).failed(), "needs a terminal");
    assert_has!(world.run(&["phone", "--undo"]).failed(), "needs a terminal");
    assert_has!(world.clone().env("GEMINI_CLI", "1").typed(&command).failed(), "an agent's");
    let eves = world.clone().env("WHO", "eve");
    world.live(1, |world| world.patch(json!({ "x-countersign": { "user": "${WHO:-alice}" } })));
    assert_has!(eves.typed(&[&command[..], &["--reviewer", "alice"]].concat()).failed(), "only an admin");

    let its_own = self::world();
    set_up_phone(&its_own, &ntfy, &[]);
    let body: String = its_own
        .database()
        .query_row("SELECT body FROM documents WHERE kind = 'phone'", [], |row| row.get(0))
        .unwrap();
    world
        .database()
        .execute("INSERT INTO documents VALUES ('test', 'phone', 'alice', NULL, ?1)", [body])
        .unwrap();
    world.live(1, |world| world.patch(json!({ "x-countersign": { "notify": [ntfy.channel("alice")] } })));
    let id = agent.hold("send", json!({}));
    await_empty_outbox(&world);
    assert_lacks!(json!(ntfy.pushes()), id);
    assert_has!(world.run(&["audit", "verify"]).failed(), "the phone of alice");
    assert_has!(world.run(&["check"]).succeeded(), "the signing key that it was set up with is gone");
    world.typed(&["phone", "--undo"]).succeeded();
}

#[test]
fn a_phones_address_serves_only_signed_links_and_undo_ends_them_and_the_buttons() {
    let (world, ntfy) = (world(), Ntfy::start());
    let mut agent = world.agent();
    set_up_phone(&world, &ntfy, &["--address", "127.0.0.1"]);
    let long = agent.hold("send", json!({ "text": "x".repeat(2000) }));
    let link = ntfy.shown(&long)["click"].as_str().unwrap().to_owned();
    let base = capture("(.*)/r/", &link);
    assert_ne!(base, world.url(""));
    for path in ["/inbox", "/metrics", "/api/v1/approvals", "/pair/a", "/mcp", "/webhooks/receive"] {
        Response::to(request("GET", &format!("{base}{path}")).bearer_auth("alice-token")).is(404);
    }
    Browser::default().decide(&link, "approve").is(200);
    assert_eq!(agent.collect(&long).status(), "executed");

    let id = agent.hold("send", json!({}));
    let push = ntfy.shown(&id);
    assert_has!(world.typed(&["phone", "--undo"]).succeeded(), "Removed alice's phone");
    push.tap("Approve");
    until("the stream and the port to close", || {
        ntfy.listeners() == 0 && Response::attempt(request("GET", &base)).is_none()
    });
    let on_loopback = world.url(&capture("(/r/.*)", push["click"].as_str().unwrap()));
    assert_has!(Response::get(&on_loopback).is(410), "no longer set up");
    assert_has!(world.typed(&["phone", "--undo"]).failed(), "No phone is set up for alice");

    // Nor does a new phone bring the old one's buttons back.
    let topic = set_up_phone(&world, &ntfy, &[]);
    let mut borrowed =
        eventually("the new push", || Some(ntfy.shown(&id)).filter(|push| push["topic"] == topic));
    borrowed["actions"][0]["body"] = push.token("Approve").into();
    borrowed.tap("Approve");
    await_replies(&world, &ntfy, &mut agent);
    assert_eq!((world.ran().len(), &world.action(&id)["status"]), (1, &json!("awaiting_approval")));
    world.run(&["audit", "verify"]).succeeded();
}

#[test]
fn a_second_set_up_replaces_the_first_and_outlasts_a_new_key_but_not_a_restored_backup() {
    let (world, ntfy) = (world(), Ntfy::start());
    let mut agent = world.agent();
    let [first, second] = [(); 2].map(|()| set_up_phone(&world, &ntfy, &["--after", "1s"]));
    assert_eq!(ntfy.shown("This phone was removed")["topic"], first);
    world.typed(&["rotate-key"]).succeeded();
    let id = agent.hold("send", json!({}));
    assert_eq!(ntfy.shown(&id)["topic"], second);
    assert_eq!(ntfy.pushes().iter().filter(|push| push.to_string().contains(&id)).count(), 1);

    world.run(&["backup", "copy.db"]).succeeded();
    agent.process.kill();
    world.restore("copy.db");
    let _agent = world.agent();
    assert_eq!(world.run(&["check", "--json"]).json()["phones"], json!([]));
}

#[test]
fn a_server_that_asks_for_a_login_gets_the_token_and_the_buttons_get_it_only_by_consent() {
    let (world, ntfy) = (world().env("NTFY_TOKEN", "tk_secret"), Ntfy::start());
    ntfy.server().token = Some("tk_secret".into());
    let command = ["phone", "--address", "none", "--server", &ntfy.url, "--token", "${NTFY_TOKEN}"];
    assert_has!(world.typed(&[&command[..5], &["--yes"]].concat()).failed(), "HTTP 403", "--token");
    assert_has!(
        world.typed(&[&command[..], &["--yes"]].concat()).failed(),
        "ntfy access everyone 'cs-reply-*' write-only"
    );

    ntfy.server().open_for_writing = Some("cs-reply-".into());
    set_up_phone(&world, &ntfy, &command[5..]);
    let mut agent = world.agent();
    await_replies(&world, &ntfy, &mut agent);
    assert_lacks!(json!(ntfy.pushes()), "tk_secret");

    ntfy.server().open_for_writing = None;
    let mut terminal = world.terminal(&command);
    for question in ["? [y/N]", "can then read the token. [y/N]"] {
        terminal.expect(question);
        terminal.enter("y");
    }
    ntfy.shown(&topic_on(&mut terminal)).tap("Approve");
    terminal.finish().succeeded();
    await_replies(&world, &ntfy, &mut agent);
}

#[test]
fn a_wrong_server_or_address_is_named_and_sets_nothing_up() {
    let (world, ntfy) = (world(), Ntfy::start());
    ntfy.set_down(true);
    for (flags, words) in [
        (&["--server", "ntfy.example"][..], "not an HTTP URL"),
        (&["--server", &ntfy.url], "HTTP 502"),
        (&["--server", &ntfy.url, "--after", "2d"], "would never be pushed"),
        (&["--server", &ntfy.url, "--token", "${UNSET}"], "UNSET"),
        (&["--server", &ntfy.url, "--token", " "], "a token of your ntfy server"),
        (&["--server", &ntfy.url, "--reply-token", "tk_a é"], "--reply-token: a token has no blanks"),
        (
            &["--server", &ntfy.url, "--address", "203.0.113.7"],
            "no IPv4 address or interface of this machine",
        ),
        (&["--server", &ntfy.url, "--reviewer", "mallory"], "not listed under `reviewers`"),
    ] {
        assert_has!(world.typed(&[&["phone", "--yes"], flags].concat()).failed(), words);
    }
    assert_eq!(count_events(&world, "phone_added"), 0);
}

#[test]
fn check_tells_the_server_no_topic_and_no_token() {
    let (world, ntfy) = (world(), Ntfy::start());
    (ntfy.server().token, ntfy.server().open_for_writing) =
        (Some("tk_secret".into()), Some("cs-reply-".into()));
    let topic = set_up_phone(&world, &ntfy, &["--token", "tk_secret"]);
    ntfy.server().requests.clear();
    assert_lacks!(world.typed(&["check"]).succeeded(), "cannot be used");
    assert_eq!(ntfy.server().requests.len(), 1);
    assert_lacks!(ntfy.server().requests.concat(), topic, "cs-reply", "authorization");

    ntfy.server().token = Some("tk_other".into());
    let _agent = world.agent();
    until("`check` to tell", || world.run(&["check"]).succeeded().contains("cannot be heard: HTTP 401"));
    ntfy.set_down(true);
    assert_has!(world.run(&["check"]).succeeded(), "alice's phone cannot be used: HTTP 502");
}

#[test]
fn an_interruption_says_whether_the_phone_is_set_up() {
    let (world, ntfy) = (world(), Ntfy::start());
    let (terminal, _) = show_topic(&world, &ntfy, &[]);
    terminal.process.signal(Signal::SIGINT);
    assert_has!(terminal.finish().failed(), "nothing was set up");
    assert_eq!((count_events(&world, "phone_added"), ntfy.screen().len()), (0, 0));

    let (mut terminal, topic) = show_topic(&world, &ntfy, &["--address", "127.0.0.1"]);
    ntfy.shown(&topic).tap("Approve");
    terminal.expect("Tap Open");
    terminal.process.signal(Signal::SIGINT);
    assert_has!(terminal.finish().succeeded(), "Pushes have no link", "with no restart");
    assert_eq!((ntfy.screen().len(), &ntfy.screen()[0]["title"]), (1, &json!("This phone is set up")));
}
