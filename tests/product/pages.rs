//! Links and pages, as a browser without JavaScript meets them.

use crate::support::*;

#[test]
fn an_unpaired_browser_is_told_how_to_pair_and_a_paired_one_decides() {
    let world = World::new();
    let mut agent = world.agent();
    let held = agent.call("send", json!({}));
    let page = Response::get(&held.fact("review_url")).is(200);
    assert_has!(page, format!("countersign --config {} pair", world.path("proxy.agf.yaml").display()));
    assert_lacks!(page, "name=\"decision\"");
    assert_has!(page.header("content-security-policy"), "default-src 'none'", "frame-ancestors 'none'");
    assert_eq!((page.header("referrer-policy"), page.header("x-frame-options")), ("no-referrer", "DENY"));

    let mut browser = world.browser_of("bob");
    let page = browser.open(&held.fact("review_url"));
    browser.submit(&page, &[("decision", "reject"), ("reason", "too <b>early</b>")]).is(200);
    assert_has!(agent.collect(&held.id()).text(), "bob in a paired browser", "too <b>early</b>");
    assert_has!(browser.open(&held.fact("review_url")), "too &lt;b&gt;early");
    world.assert_nothing_ran();
}

#[test]
fn fetching_links_changes_nothing_and_uses_nothing_up() {
    let world = World::new();
    let mut agent = world.agent();
    let held = agent.call("send", json!({}));
    let (personal, pairing) =
        (world.personal_link(&held.id()), capture(r"(http://\S+)", &world.typed(&["pair"]).succeeded()));
    let (run, events) =
        (world.action(&held.id())["run_url"].as_str().unwrap().to_owned(), world.events().len());
    for link in [
        &held.fact("review_url"),
        &personal,
        &format!("{personal}?decision=approve"),
        &format!("{personal}/edit"),
        &pairing,
        &run,
    ] {
        for (method, client) in [
            ("GET", "Slackbot-LinkExpanding 1.0"),
            ("HEAD", "Slackbot"),
            ("GET", "Mozilla/5.0 (iPhone) Safari"),
        ] {
            assert_eq!(
                Response::to(request(method, link).header("user-agent", client)).is(200).header("set-cookie"),
                ""
            );
        }
    }
    assert_eq!(world.events().len(), events);
    world.assert_nothing_ran();
    let form = Response::get(&pairing);
    Browser::default().submit(&form, &[]).is(200);
    assert_has!(Browser::default().submit(&form, &[]).is(404), "used already");
    Browser::default().decide(&personal, "approve").is(200);
    assert_eq!(agent.collect(&held.id()).status(), "executed");
}

#[test]
fn forged_foreign_expired_and_newer_links_each_say_which_they_are() {
    let (world, other) = (World::new().with(json!({ "approvals": { "link_ttl": "2s" } })), World::new());
    let (id, foreign) =
        (world.agent().hold("send", json!({})), other.agent().call("send", json!({})).fact("review_url"));
    let _agent = world.agent();
    let link = world.personal_link(&id);
    for forged in
        [format!("{link}A"), link[..link.len() - 5].to_owned(), world.url(&capture("(/r/.*)", &foreign))]
    {
        assert_has!(Response::get(&forged).is(403), "signature does not match");
        Browser::default().post(&forged, &[("decision", "approve")]).is(403);
    }
    assert_has!(Response::get(&link.replace("/r/1.", "/r/2.")).is(403), "newer format");
    until("the link to expire", || Response::get(&link).status == 410);
    assert_has!(Browser::default().post(&link, &[("decision", "approve")]).is(410), "has expired");
    world.assert_nothing_ran();
}

#[test]
fn another_site_cannot_use_a_paired_browser() {
    let world = World::new();
    let mut agent = world.agent();
    let link = agent.call("send", json!({})).fact("review_url");
    let (mut browser, others) = (world.browser_of("alice"), world.browser_of("bob").open(&link));
    assert_has!(browser.post(&link, &[("decision", "approve")]).is(403), "CSRF");
    browser.submit(&others, &[("decision", "approve")]).is(403);
    let csrf = capture(r#"name="csrf" value="([^"]*)""#, &browser.open(&link).body);
    for header in
        [("origin", "https://evil.example"), ("sec-fetch-site", "cross-site"), ("host", "evil.example")]
    {
        let post = request("POST", &link).header("cookie", &browser.cookie).header(header.0, header.1);
        Response::to(post.form(&[("decision", "approve"), ("csrf", &csrf)])).is(403);
    }
    world.assert_nothing_ran();
}

#[test]
fn links_work_behind_a_path_prefix_and_with_a_tracking_parameter() {
    let world = World::new().with(json!({ "public_url": "https://gate.example/cs" }));
    let mut agent = world.agent();
    // A reverse proxy may keep its prefix or strip it.
    for prefix in ["/cs", ""] {
        let id = agent.hold("send", json!({ "prefix": prefix }));
        let path = world.personal_link(&id).strip_prefix("https://gate.example/cs").unwrap().to_owned();
        let page = Response::to(
            request("GET", &world.url(&format!("{prefix}{path}?utm_source=chat")))
                .header("host", "gate.example"),
        )
        .is(200);
        Response::get(page.url.join(&capture(r#"stylesheet" href="([^"]*)""#, &page.body)).unwrap().as_str())
            .is(200);
        let after = Browser::default().submit(&page, &[("decision", "approve")]).is(200);
        assert_eq!(after.url.path(), format!("{prefix}{path}"));
        assert_eq!(agent.collect(&id).status(), "executed");
    }
}

#[test]
fn an_agents_text_stays_text_and_all_of_it_shows() {
    let world = World::new().rules(json!({ "approval": { "message_template": "Send {{tool_args.html}}?" } }));
    let mut agent = world.agent();
    let arguments = json!({
        "long": format!("{}rm -rf /", "a".repeat(20_000)),
        "html": "<script>x()</script>\u{1b}[2J",
        "na\u{200b}me": "safe\u{202e}exe",
    });
    let held = agent.call("send", arguments);
    let page = Response::get(&held.fact("review_url"));
    assert_has!(
        page,
        format!("{}rm -rf /", "a".repeat(20_000)),
        "&lt;script&gt;",
        "U+001B",
        "U+202E",
        "U+200B"
    );
    let (shown, listed) =
        (world.run(&["show", &held.id()]).succeeded(), world.typed(&["pending"]).succeeded());
    assert_has!(shown, "rm -rf /", "U+202E");
    assert_has!(listed, "Not all of it shows here");
    let mut browser = world.browser_of("alice");
    let inbox = browser.open(&world.url("/inbox"));
    for surface in [
        page.body,
        shown,
        listed,
        inbox.body.clone(),
        world.run(&["history"]).succeeded(),
        world.run(&["pending", "--json"]).succeeded(),
    ] {
        assert_lacks!(surface, "\u{1b}[2J", "\u{202e}", "\u{200b}");
    }
    assert_lacks!(inbox, "<script>x");
    let item = capture(r#"name="item" value="([^"]*)""#, &inbox.body);
    assert_has!(
        browser.submit(&inbox, &[("decision", "approve"), ("item", &item)]),
        "does not show all of it"
    );
    world.assert_nothing_ran();
}

#[test]
fn an_invalid_edit_keeps_what_was_typed_and_a_valid_one_needs_approval_afresh() {
    let world = World::new();
    let (mut agent, mut browser) = (world.agent(), Browser::default());
    let id = agent.hold("pay", json!({ "to": "A", "amount": 500 }));
    let link = world.personal_link(&id);
    let (before, form) = (browser.open(&link), browser.open(&format!("{link}/edit")));
    for (typed, fault) in [("lots", "not a number"), ("-5", "minimum")] {
        assert_has!(
            browser.submit(&form, &[("field0", "Kept Ltd"), ("field1", typed)]).is(422),
            "Kept Ltd",
            typed,
            fault,
            "aria-invalid"
        );
    }
    assert_has!(browser.submit(&form, &[("json", "{\"to\": oops")]).is(422), "oops", "not valid JSON");
    let after = browser.submit(&form, &[("field0", "A"), ("field1", "90.50")]).is(200);
    assert_has!(after, "Edited by alice", "<del>", "<ins>", "revision 2");
    assert_has!(browser.submit(&before, &[("decision", "approve")]).is(409), "stale");
    world.assert_nothing_ran();
    browser.submit(&after, &[("decision", "approve")]).is(200);
    assert_has!(agent.collect(&id).text(), "amount: 500 → 90.50");
    assert_eq!(json!(world.ran()).to_string(), r#"[{"to":"A","amount":90.50}]"#);
}

#[test]
fn a_masked_value_shows_nowhere_until_a_signed_in_reviewer_reveals_it() {
    let hook = Mock::accepting();
    let notify = json!([{ "name": "hook", "type": "webhook", "url": hook.url, "secret": "s" }]);
    let world = World::new().with(
        json!({ "servers": { "up": { "redact": ["pin"] } }, "notify": notify, "approvals": { "hold": 0 } }),
    );
    let (mut agent, mut browser) =
        (world.agent_of("2025-11-25", json!({ "elicitation": {} })), world.browser_of("alice"));
    let held = agent.call("pay", json!({ "to": "A", "pin": "s3cret-pin" }));
    let (id, link) = (held.id(), held.fact("review_url"));
    let mut seen = vec![
        agent.heard("elicitation/create").to_string(),
        hook.nth(0).body,
        browser.open(&world.url("/inbox")).body,
    ];
    seen.push(browser.open(&format!("{link}/edit")).body);
    Browser::default().post(&format!("{}/reveal", world.personal_link(&id)), &[]).is(401);
    world
        .respond(
            "alice",
            &id,
            json!({ "status": "approved", "modified_arguments": { "to": "B", "pin": "[redacted]" } }),
        )
        .is(200);
    world.await_status(&id, "executed");
    assert_eq!(world.ran(), [json!({ "to": "B", "pin": "s3cret-pin" })]);

    let page = browser.open(&link);
    seen.extend([
        page.body.clone(),
        world.get(&format!("/approvals/{id}")).to_string(),
        world.get(&format!("/approvals/{id}/a2ui")).to_string(),
        world.log(),
    ]);
    seen.extend(
        [&["show", &id][..], &["history", "--json"], &["audit", "export"]]
            .map(|command| world.run(command).succeeded()),
    );
    assert_lacks!(seen.concat(), "s3cret");
    assert_has!(browser.submit(&page, &[]), "s3cret-pin");
    assert_eq!(world.events().last().unwrap()["kind"], "revealed");
}

#[test]
fn a_bulk_decision_is_bound_to_the_versions_shown() {
    let world = World::new();
    let (mut agent, mut browser) = (world.agent(), world.browser_of("bob"));
    let ids = ["A", "B", "C"].map(|to| agent.hold("pay", json!({ "to": to })));
    agent.hold("send", json!({}));
    let inbox = browser.open(&world.url("/inbox?tool=pay"));
    let items = ids.each_ref().map(|id| capture(&format!("value=\"({id}:[^\"]*)\""), &inbox.body));
    assert_lacks!(inbox, "up.send");
    world.run(&["edit", &ids[1], "--set", "to=Z"]).succeeded();
    world.run(&["reject", &ids[2]]).succeeded();
    let outcome = browser.submit(
        &inbox,
        &[("decision", "approve"), ("item", &items[0]), ("item", &items[1]), ("item", &items[2])],
    );
    assert_has!(outcome, "1 of 3 approved", "stale", "Rejected by alice from a command with no terminal");
    agent.collect(&ids[0]);
    assert_eq!(world.ran(), [json!({ "to": "A" })]);
    assert_has!(browser.open(&world.url("/history?status=rejected")), "1 action");
    assert_has!(browser.open(&world.url("/dashboard")), "up.pay", "<svg");
}

#[test]
fn a_revoked_device_decides_nothing() {
    let world = World::new();
    let (mut agent, mut browser) = (world.agent(), world.browser_of("bob"));
    let page = browser.open(&agent.call("send", json!({})).fact("review_url"));
    let devices = world.run(&["devices", "--json"]).json();
    assert_eq!(devices[0]["reviewer"], "bob");
    world.run(&["devices", "revoke", devices[0]["id"].as_str().unwrap()]).succeeded();
    browser.submit(&page, &[("decision", "approve")]).is(401);
    world.assert_nothing_ran();
}

#[test]
fn a_grant_for_a_run_covers_thirty_calls_each_on_the_record_and_ends_with_the_run() {
    let world = World::new();
    let (mut agent, mut browser) = (world.agent(), world.browser_of("bob"));
    let held = agent.call("send", json!({}));
    let page = browser.open(&held.fact("review_url"));
    assert_has!(page, "for the rest of this run");
    browser.submit(&page, &[("decision", "approve"), ("grant", "run")]).is(200);
    agent.collect(&held.id());
    for n in 0..30 {
        assert_eq!(agent.call("send", json!({ "n": n })).status(), "executed");
    }
    let granted =
        |event: &&Value| event["kind"] == "approved" && event["proof"] == "grant" && event["actor"] == "bob";
    assert_eq!(world.events().iter().filter(granted).count(), 30);
    assert_has!(Response::get(world.action(&held.id())["run_url"].as_str().unwrap()), "31 actions");
    agent.hold("erase", json!({}));
    world.agent().hold("send", json!({ "from": "another run" }));
    agent.leave();
    assert_eq!(world.run(&["grants", "--json"]).json(), json!([]));
    assert_eq!(world.ran().len(), 31);
}
