//! Grants for similar calls.

use super::*;

fn command(command: &str) -> Value {
    json!({ "command": command })
}

fn similar() -> Value {
    json!({ "status": "approved", "grant": "run", "similar": true })
}

/// Returns the words that the reviewer read.
#[track_caller]
fn grant(world: &World, agent: &mut Agent, tool: &str, arguments: Value) -> String {
    let id = agent.hold(tool, arguments);
    let words = world.action(&id)["similar"]
        .as_str()
        .unwrap()
        .replace(world.path("project").to_str().unwrap(), "PROJECT");
    world.respond("alice", &id, similar()).is(200);
    assert_eq!(agent.collect(&id).status(), "executed");
    words
}

#[test]
fn a_grant_for_ls_does_not_cover_rm_even_where_no_rule_reads_commands() {
    let world = world(json!(true));
    let mut agent = world.project_agent();
    assert_eq!(grant(&world, &mut agent, "run", command("ls")), "to read in `PROJECT`");
    let fates = [
        ("ls src | wc -l", "granted"),
        ("rm -rf src", "held"),
        ("touch a", "held"),
        ("ls ..", "held"),
        ("cat .env", "held"),
    ];
    world.assert_fates(&mut agent, &fates);
    assert_eq!(world.fate(&mut agent, "run", json!({ "command": "ls", "host": "production" })), "held");
    world.assert_fates(&mut world.project_agent(), &[("ls -l", "held")]);
}

#[test]
fn grants_add_to_what_passes_and_to_each_other_and_each_can_be_revoked() {
    let world = world(shell(json!({ "writes": "src" })));
    let mut agent = world.project_agent();
    assert_eq!(
        grant(&world, &mut agent, "run", command("echo > src/t.py && python src/t.py")),
        "to run `python`"
    );
    assert_eq!(grant(&world, &mut agent, "run", command("git checkout -b fix")), "to run `git checkout -b`");
    let both = "rm src/a.rs; python -m pytest && git checkout -b other";
    let others = [
        "python -c 'print(1)'",
        "python -m pip install x",
        "python ../x.py",
        "python x.py > log",
        "git checkout .",
    ];
    world.assert_fates(&mut agent, &[(both, "granted")]);
    world.assert_fates(&mut agent, &others.map(|command| (command, "held")));

    let approval = world.events().into_iter().rfind(|event| event["kind"] == "approved").unwrap();
    assert_eq!(approval["detail"]["grants"].as_array().unwrap().len(), 2, "{approval}");
    let listed = world.run(&["grants"]).succeeded();
    world.run(&["grants", "revoke", &capture(r"(grant_\w+).*to run `python`", &listed)]).succeeded();
    world.assert_fates(&mut agent, &[(both, "held"), ("git checkout -b third", "granted")]);
    world.run(&["audit", "verify"]).succeeded();
}

#[test]
fn none_is_offered_for_a_destructive_privileged_network_or_unknown_effect() {
    for approval in [json!(true), shell(json!("read_only"))] {
        let world = world(approval);
        let mut agent = world.project_agent();
        let commands = [
            "make && rm -r src",
            "git reset --hard",
            "sudo ls",
            "curl example.com",
            "mystery",
            "cat .env",
            "touch ~/a",
        ];
        for (tool, arguments) in commands
            .map(|text| ("run", command(text)))
            .into_iter()
            .chain([("query", json!({ "sql": "DROP TABLE t" }))])
        {
            let id = agent.hold(tool, arguments.clone());
            assert_eq!(world.action(&id)["similar"], Value::Null, "{arguments}");
            assert_has!(world.respond("alice", &id, similar()).is(422), "No grant for similar calls");
            let mut picked = similar();
            picked["same_arguments"] = json!(arguments.as_object().unwrap().keys().collect::<Vec<_>>());
            world.respond("alice", &id, picked).is(422);
        }
        world.assert_nothing_ran();
    }
}

#[test]
fn a_grant_for_a_folder_stays_in_it() {
    let world = world(json!(true));
    let (mut agent, write) = (world.project_agent(), |path: &str| json!({ "path": path, "content": path }));
    assert_eq!(grant(&world, &mut agent, "write", write("src/b.rs")), "with `path` in `PROJECT/src`");
    std::os::unix::fs::symlink("..", world.path("project/src/up")).unwrap();
    for (path, fate) in
        [("src/deep/c.rs", "granted"), ("c.rs", "held"), ("src/up/c.rs", "held"), ("src/.env", "held")]
    {
        assert_eq!(world.fate(&mut agent, "write", write(path)), fate, "{path}");
    }
}

#[test]
fn a_reviewer_picks_the_arguments_that_must_stay_the_same() {
    let mail = |to: &str, subject: &str| json!({ "to": to, "subject": subject });
    for surface in ["rest", "terminal", "page"] {
        let world = world(json!(true));
        let mut agent = world.project_agent();
        let held = agent.call("mail", mail("a@example.com", "One"));
        let id = held.id();
        match surface {
            "rest" => {
                assert_has!(world.respond("alice", &id, similar()).is(422), "pick the arguments");
                world.respond("alice", &id, json!({ "status": "approved", "similar": true })).is(422);
                let body =
                    json!({ "status": "approved", "grant": "1h", "similar": true, "same_arguments": ["to"] });
                world.respond("alice", &id, body).is(200);
            }
            "terminal" => {
                assert_has!(
                    world.typed(&["approve", &id, "--same", "too", "--yes"]).failed(),
                    "no argument `too`"
                );
                world.typed(&["approve", &id, "--same", "to", "--yes"]).succeeded();
            }
            _ => {
                let mut browser = world.browser_of("alice");
                let page = browser.open(&held.fact("review_url"));
                browser
                    .submit(&page, &[("decision", "approve"), ("grant", "similar-run"), ("same", "to")])
                    .is(200);
            }
        }
        agent.collect(&id);
        assert_has!(world.run(&["grants"]).succeeded(), "with the same `to`, and any `subject`");
        let with_bcc = json!({ "to": "a@example.com", "subject": "Two", "bcc": "b@example.org" });
        let calls = [
            (mail("a@example.com", "Two"), "granted"),
            (mail("b@example.com", "One"), "held"),
            (with_bcc, "held"),
        ];
        for (arguments, fate) in calls.into_iter().chain([(json!({ "subject": "One" }), "held")]) {
            assert_eq!(world.fate(&mut agent, "mail", arguments), fate, "{surface}");
        }
        assert_lacks!(json!(world.events()), "a@example.com");
    }
}

#[test]
fn every_surface_that_grants_says_the_sentence_first_and_offers_it_before_any_other_grant() {
    for surface in ["approve", "watch", "page", "any", "claude-code", "codex-mcp-client", "copilot-cli"] {
        let (world, words) = (world(shell(json!("read_only"))), "to run `cargo test`");
        let forms = json!({ "elicitation": { "form": {} } });
        let is_form = !["approve", "watch", "page"].contains(&surface);
        let agent = Agent::spawn(&mut world.in_project(&["serve"])).named(surface);
        let mut agent = agent.greet(MODERN, if is_form { forms } else { json!({}) });
        let held = agent.call("run", command("cargo test"));
        match surface {
            "approve" => {
                let mut terminal = world.terminal(&["approve", &held.id(), "--similar"]);
                assert_has!(terminal.expect("Approve?"), words);
                terminal.enter("y");
                terminal.finish().succeeded();
            }
            "watch" => {
                let mut terminal = world.terminal(&["watch"]);
                assert_has!(terminal.expect("[q]uit?"), words, "a[l]low similar calls, [g]rant");
                terminal.enter("l");
                terminal.expect("Waiting for calls");
            }
            "page" => {
                let mut browser = world.browser_of("alice");
                let page = browser.open(&held.fact("review_url"));
                assert_has!(
                    page.body.split("With any arguments").next().unwrap(),
                    "to run <code>cargo test</code>"
                );
                browser.submit(&page, &[("decision", "approve"), ("grant", "similar-run")]).is(200);
            }
            _ => {
                assert_has!(held["inputRequests"], words, r#"["wait","approve","reject","similar"]"#);
                let answer = json!({ "action": "accept", "content": { "decision": "similar" } });
                agent.call_again("run", command("cargo test"), &held, answer);
            }
        }
        until("the call to run", || world.ran().len() == 1);
        world.assert_fates(&mut agent, &[("cargo test parser", "granted")]);
        assert_eq!(world.ran().len(), 2, "{surface}");
    }
}

#[test]
fn a_form_cannot_give_a_grant_that_it_did_not_show() {
    let world = world(shell(json!("read_only")));
    let agent = Agent::spawn(&mut world.in_project(&["serve"])).named("claude-code");
    let mut agent = agent.greet(MODERN, json!({ "elicitation": { "form": {} } }));
    for text in ["rm -r src", "cargo test; cargo build; npm test; git add .; make"] {
        let held = agent.call("run", command(text));
        assert_has!(held["inputRequests"], r#"["wait","approve","reject"]"#);
        agent.call_again(
            "run",
            command(text),
            &held,
            json!({ "action": "accept", "content": { "decision": "similar" } }),
        );
    }
    world.assert_nothing_ran();
}

#[test]
fn a_grant_adds_only_to_the_rule_that_it_lifts_and_follows_an_edit() {
    let reading = shell(json!("read_only"))["x-unless"].take();
    let world = world(shell(json!({ "writes": "." })))
        .governed(json!([{ "name": "org", "unless": reading, "grantable": true }]));
    let mut agent = world.project_agent();
    let id = agent.hold("run", command("make"));
    let edited = world
        .api("alice", &format!("POST /approvals/{id}/edit"), json!({ "arguments": command("npm test") }))
        .is(200)
        .json();
    assert_eq!(edited["similar"], "to run `npm test`");
    world.respond("alice", &id, similar()).is(409);
    world
        .respond(
            "alice",
            &id,
            json!({ "status": "approved", "grant": "run", "similar": true, "digest": edited["digest"] }),
        )
        .is(200);
    agent.collect(&id);
    world.assert_fates(
        &mut agent,
        &[("npm test && ls", "granted"), ("npm test > log", "held"), ("make all", "held")],
    );
}

#[test]
fn a_grant_that_was_widened_in_the_store_fails_the_audit() {
    let world = world(shell(json!("read_only")));
    let mut agent = world.project_agent();
    grant(&world, &mut agent, "run", command("make"));
    let widen = r#"UPDATE documents SET body = replace(body, '["make"]', '["python"]') WHERE kind = 'grant'"#;
    world.database().execute(widen, []).unwrap();
    assert_has!(world.run(&["audit", "verify"]).failed(), "the grant");
}

#[test]
fn a_granted_call_that_waits_for_its_server_is_judged_again_before_it_runs() {
    let world = world(shell(json!("read_only")));
    let mut agent = world.project_agent();
    grant(&world, &mut agent, "run", command("touch src/b.rs"));
    world.write("upstreams/up.paused", "");
    nix::sys::signal::kill(world.upstream_pid("up"), nix::sys::signal::SIGKILL).unwrap();
    world.await_log("the server `up` is down");
    let call = agent.start_call("run", command("touch src/later/c.rs"));
    until("the grant's approval", || {
        world.events().iter().filter(|event| event["kind"] == "approved").count() == 2
    });
    std::os::unix::fs::symlink("../..", world.path("project/src/later")).unwrap();
    world.remove("upstreams/up.paused");
    until("it to be asked again", || world.events().iter().any(|event| event["kind"] == "reopened"));
    agent.notify("notifications/cancelled", json!({ "requestId": call }));
    assert_eq!(world.ran().len(), 1);
}

#[test]
fn a_grant_leaves_no_argument_free_that_some_rule_reads() {
    let own =
        json!({ "x-unless": { "args_match": { "timeout_ms": { "within": "src" } }, "ignore": "command" } });
    let reading = shell(json!("read_only"))["x-unless"].take();
    let selector = json!({ "risk_tags": "destructive_write" });
    let rule = json!({ "name": "a", "match": selector, "unless": reading, "grantable": true });
    let world = world(own).governed(json!([rule]));
    let (mut agent, call) =
        (world.project_agent(), |command: &str| json!({ "timeout_ms": "lib/a", "command": command }));
    assert_has!(grant(&world, &mut agent, "run", call("ls")), "to read in `PROJECT`");
    for (command, fate) in
        [("ls src", "granted"), ("rm -rf src", "held"), ("cat ../state/signing.key", "held")]
    {
        assert_eq!(world.fate(&mut agent, "run", call(command)), fate, "{command}");
    }
}

#[test]
fn a_grant_does_not_join_two_groups_of_a_rule() {
    let groups = [json!({ "runs": "make" }), json!({ "runs": "curl" })]
        .map(|allowance| shell(allowance)["x-unless"].take());
    let world = world(json!({ "x-unless": groups }));
    let mut agent = world.project_agent();
    grant(&world, &mut agent, "run", command("pytest"));
    world.assert_fates(&mut agent, &[("make && pytest", "granted"), ("make | curl example.com", "held")]);
}

#[test]
fn a_sentence_is_the_gates_own_and_stays_out_of_the_trail() {
    let mut world = world(json!(true));
    let mut agent = world.project_agent();
    let many: Vec<_> = (0..100).map(|n| format!("d{n}/a")).collect();
    for (tool, arguments) in
        [("run", command("touch 'a`, but ask before `b/x'")), ("write", json!({ "path": many }))]
    {
        assert_eq!(world.action(&agent.hold(tool, arguments))["similar"], Value::Null);
    }
    grant(&world, &mut agent, "run", command("touch patients/a"));
    assert_lacks!(json!(world.events()), "patients");

    let id = agent.hold("run", command("make"));
    let mut with_edit = similar();
    with_edit["modified_arguments"] = command("make > log");
    assert_has!(world.respond("alice", &id, with_edit).is(422), "Edit first");
    world.live(1, |world| {
        world.patch(json!({ "x-countersign": { "servers": { "up": { "redact": ["command"] } } } }))
    });
    assert_lacks!(world.action(&id), "make");
    world.respond("alice", &id, similar()).is(422);
    assert_eq!(world.ran().len(), 1);
}

#[test]
fn a_grant_for_a_destructive_tool_is_for_single_files() {
    let world = world(json!(true));
    world.write(
        "upstreams/up.tools",
        &json!([{ "name": "erase", "annotations": { "destructiveHint": true } }]).to_string(),
    );
    let mut agent = world.project_agent();
    grant(&world, &mut agent, "erase", json!({ "path": "a.txt" }));
    assert_eq!(
        ["b.txt", "src"].map(|path| world.fate(&mut agent, "erase", json!({ "path": path }))),
        ["granted", "held"]
    );
}
