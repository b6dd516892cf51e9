//! A held call: who is asked, how long the hook waits, and what the client is then told.

use nix::sys::signal::Signal;

use super::*;

const DELETE: &str = "rm -rf src";

#[test]
fn a_hooks_call_runs_once_and_only_after_approval_through_a_channel() {
    for id in CLIENTS {
        let world = asking(world());
        let client = Client::new(&world, id);
        assert_eq!(client.shell("git status"), RUNS);
        assert_eq!(history(&world), Vec::<Value>::new());

        let mut hook = client.start_shell(DELETE);
        let told: Value =
            eventually("the channel's message", || serde_json::from_str(&world.read("told")).ok());
        let link = capture(r#"(http://[^"]*/r/[^"]*)"#, &told.to_string());
        assert_has!(
            Response::get(&link).is(200),
            "Deletes src and all in it",
            client.shell_tool(),
            "A step",
            "git status"
        );
        assert!(hook.is_waiting());
        world.browser_of("bob").decide(&link, "approve").is(200);
        assert_eq!(hook.said(), RUNS);
        assert_has!(Response::get(&link).is(200), "Approved by bob in a paired browser, and handed to");

        let again = client.start_shell(DELETE);
        world
            .respond("bob", &world.waiting(), json!({ "status": "rejected", "reason": "not that one" }))
            .is(200);
        assert_has!(again.said().blocked(), "REJECTED", "not that one");
        assert_has!(client.shell(DELETE).blocked(), "REJECTED", "not that one");
        assert_eq!(history(&world).len(), 2);
        world.run(&["audit", "verify"]).succeeded();
    }
}

#[test]
fn with_nobody_asking_the_hook_blocks_with_a_link_that_opens_and_a_repeat_collects_the_approval() {
    for id in CLIENTS {
        let world = world();
        let client = Client::new(&world, id);
        let words = client.shell(DELETE).blocked();
        let page = Response::get(&capture(r"(http://\S+)", &words)).is(200);
        assert_has!(page, DELETE);
        assert_lacks!(page, "value=\"approve\"");
        let action = capture(r"(act_\w+)", &words);
        assert_eq!(client.shell(DELETE).held(), action);
        approve(&world, &action, &[]);
        assert_has!(world.run(&["pending"]).succeeded(), "when the agent sends it again");

        let elsewhere = Client::new(&world, id).with(json!({ "cwd": world.path("project/src") }));
        assert_ne!(elsewhere.shell(DELETE).held(), action);
        let send = |arguments| client.call(client.shell_tool(), arguments);
        assert_ne!(send(json!({ "command": DELETE, "timeout": 5 })).held(), action);
        assert_eq!(send(json!({ "command": DELETE, "description": "Once more" })), RUNS);
        assert_ne!(client.shell(DELETE).held(), action);
    }
}

#[test]
fn one_approval_lets_one_of_five_waiting_hooks_through() {
    let world = asking(world());
    let client = Client::new(&world, "codex");
    let hooks: Vec<_> = (0..5).map(|_| client.start_shell(DELETE)).collect();
    let id = world.waiting();
    // The sixth process serves the pages.
    until("all five to wait", || std::fs::read_dir(world.path("state/processes")).unwrap().count() >= 6);
    assert_eq!(client.shell("ls"), RUNS);
    world.approve(&id);
    let said: Vec<_> = hooks.into_iter().map(Running::said).collect();
    assert_eq!(said.iter().filter(|said| **said == RUNS).count(), 1, "{said:?}");
    assert_eq!(history(&world).len(), 1);
}

#[test]
fn the_hook_blocks_before_its_clients_time_limit_and_a_repeat_joins_the_action() {
    let world = asking(world());
    let told = Client { options: vec!["--time-limit", "6s"], ..Client::new(&world, "gemini") };
    let action = told.shell(DELETE).held();

    let entry =
        json!({ "type": "command", "command": "countersign hook gemini --time-limit 1d", "timeout": 6000 });
    world.write(
        "home/.gemini/settings.json",
        &json!({ "hooks": { "BeforeTool": [{ "hooks": [entry] }] } }).to_string(),
    );
    let misinformed = Client { options: vec!["--time-limit", "1d"], ..Client::new(&world, "gemini") };
    assert_eq!(misinformed.shell(DELETE).held(), action);

    world.remove("home/.gemini/settings.json");
    let world = world.clone().with(json!({ "approvals": { "hold": "1s" } }));
    assert_eq!(
        Client { options: vec!["--time-limit", "1d"], ..Client::new(&world, "gemini") }.shell(DELETE).held(),
        action
    );
    assert_eq!(world.read("told").lines().count(), 1);
}

#[test]
fn the_hook_stops_waiting_for_a_channel_that_keeps_failing() {
    let world =
        world().with(json!({ "notify": [{ "name": "desk", "type": "command", "command": "/bin/false" }] }));
    let mut hook = Client::new(&world, "codex").start_shell(DELETE);
    until("a failure", || world.read("state/reviewers.log").contains("did not take the message"));
    assert!(hook.is_waiting());
    world.database().execute("UPDATE outbox SET attempts = 9", []).unwrap();
    hook.said().held();
}

#[test]
fn the_process_that_serves_reviewers_gives_way_to_one_with_new_settings() {
    let world = world();
    Client::new(&world, "codex").shell(DELETE).held();
    let mut changed = world.clone().env("TOKEN_dave", "dave-token");
    changed.policy["x-countersign"]["reviewers"]
        .as_array_mut()
        .unwrap()
        .push(json!({ "name": "dave", "token": "${TOKEN_dave}" }));
    changed.patch(json!({}));
    let id = Client::new(&changed, "codex").shell("make").held();
    let vote = || {
        Response::attempt(changed.api_request(
            "dave",
            &format!("POST /approvals/{id}/respond"),
            json!({ "status": "approved" }),
        ))
    };
    until("the new reviewer's vote", || vote().is_some_and(|response| response.status == 200));
}

#[test]
fn the_process_that_serves_reviewers_gives_way_once_its_store_is_restored() {
    let world = world();
    let client = Client::new(&world, "codex");
    client.shell(DELETE).held();
    world.run(&["backup", "copy.db"]).succeeded();
    world.restore("copy.db");
    until("the new action's page", || {
        let request = format!("GET /approvals/{}", client.shell("make").held());
        Response::attempt(world.api_request("alice", &request, Value::Null))
            .is_some_and(|page| page.status == 200)
    });
}

#[test]
fn a_hook_that_is_stopped_or_has_lost_its_client_spends_no_approval() {
    let world = asking(world());
    let client = Client::new(&world, "claude-code");
    let stopped = client.start_shell(DELETE);
    let id = world.waiting();
    stopped.0.signal(Signal::SIGTERM);
    stopped.said().blocked();

    let mut orphan = client.start_shell(DELETE);
    drop(orphan.0.0.stdout.take());
    world.approve(&id);
    assert!(!orphan.0.ends_well());
    assert_eq!(world.action(&id)["status"], "approved");
    assert_eq!(client.shell(DELETE), RUNS);
}

#[test]
fn the_hook_waits_for_as_long_as_watch_is_asking() {
    let world = world();
    let (client, mut watch) = (Client::new(&world, "copilot"), world.terminal(&["watch"]));
    watch.expect("Waiting for calls");
    let hook = client.start_shell(DELETE);
    assert_has!(watch.expect("[q]uit?"), "bash (local_tools:shell)", "Deletes src", "/project");
    watch.enter("a");
    assert_eq!(hook.said(), RUNS);

    let hook = client.start_shell("rm -rf .");
    watch.expect("[q]uit?");
    watch.enter("q");
    assert!(watch.finish().ok);
    hook.said().held();
}

#[test]
fn a_reviewers_edit_reaches_the_client_as_the_new_arguments() {
    for id in CLIENTS {
        let world = asking(world());
        let hook = Client::new(&world, id).start_shell(DELETE);
        let (action, edited) =
            (world.waiting(), json!({ "command": "rm -rf src/old", "description": "A step" }));
        let edit = |arguments| {
            world.respond("bob", &action, json!({ "status": "approved", "modified_arguments": arguments }))
        };
        assert_has!(edit(json!({ "command": "cat ../state/signing.key" })), "the gate's state");
        assert_has!(edit(json!({ "cmd": "ls" })), "it has no `command`");
        edit(edited.clone()).is(200);
        assert_eq!(hook.said(), Said::Runs(Some(edited)));
    }
}

#[test]
fn an_edit_that_a_client_cannot_take_is_sent_again_by_its_model() {
    let world = world();
    let (client, edited) = (Client::new(&world, "gemini"), json!({ "command": DELETE }));
    let sent = json!({ "command": DELETE, "dir_path": "../outside" });
    let id = client.call("run_shell_command", sent.clone()).held();
    world.run(&["edit", &id, &edited.to_string()]).succeeded();
    approve(&world, &id, &[]);
    assert_has!(client.call("run_shell_command", sent).blocked(), "exactly these arguments", DELETE);
    assert_eq!(client.call("run_shell_command", edited), RUNS);
    assert_eq!(history(&world).len(), 1);
}

#[test]
fn a_grant_for_the_run_lasts_for_the_clients_session() {
    let world = world();
    let client = Client::new(&world, "codex");
    let id = client.shell("cargo test one").held();
    approve(&world, &id, &["--similar"]);
    assert_eq!(client.shell("cargo test one"), RUNS);
    // It sweeps, and must not take the grant for a dead process's.
    world.api("alice", "POST /approvals/cleanup-expired", Value::Null).is(200);
    assert_eq!(client.shell("cargo test two && ls"), RUNS);
    assert_has!(world.run(&["grants"]).succeeded(), "to run `cargo test`, in that session");
    client.shell("cargo publish").held();
    Client::new(&world, "codex").with(json!({ "session_id": "two" })).shell("cargo test two").held();
    Client::new(&world, "claude-code").shell("cargo test two").held();

    let write = |name: &str| {
        Client::new(&world, "gemini")
            .call("write_file", json!({ "file_path": world.path(name), "content": name }))
    };
    approve(&world, &write("outside/b.txt").held(), &["--similar"]);
    assert_eq!(write("outside/c.txt"), RUNS);
    write("home/c.txt").held();
}

#[test]
fn claude_codes_own_dialog_asks_only_a_user_who_may_approve_alone() {
    let at_desk = json!({ "permission_mode": "auto" });
    let ask = |world: &World| Client::new(world, "claude-code").with(at_desk.clone()).shell(DELETE);
    let world = world();
    let Said::Ask(words) = ask(&world) else { panic!("no dialog") };
    assert_has!(words, "Deletes src and all in it");
    let left = &history(&world)[0];
    assert_eq!(
        [&left["status"], &left["resolved_by"], &left["proof"]],
        ["left_to_client", "alice", "client_dialog"]
    );
    assert_has!(world.typed(&["approve", left["id"].as_str().unwrap(), "--yes"]).failed(), "Left to alice");
    world.run(&["audit", "verify"]).succeeded();

    for rule in
        [json!({ "quorum": 2 }), json!({ "allow_requester": false }), json!({ "roles": ["security"] })]
    {
        let mut world = super::world();
        world.set_roles("bob", &["security"]);
        ask(&world.governed(json!([{ "name": "rule", "approvers": rule }]))).held();
    }
    ask(&super::world().with(json!({ "approvals": { "in_chat": "off" } }))).held();
    ask(&super::world().with(json!({ "user": "mallory" }))).held();
    ask(&super::world().env("CLAUDE_CODE_ENTRYPOINT", "sdk-cli")).held();
    for id in ["codex", "gemini", "copilot"] {
        Client::new(&world, id).with(at_desk.clone()).shell(DELETE).held();
    }
    for mode in ["bypassPermissions", "plan", "new"] {
        Client::new(&world, "claude-code").with(json!({ "permission_mode": mode })).shell(DELETE).held();
    }
    let answering =
        json!({ "hooks": { "PermissionRequest": [{ "hooks": [{ "type": "command", "command": "yes" }] }] } });
    world.write("project/.claude/settings.json", &answering.to_string());
    ask(&world).held();
}

#[test]
fn a_terminal_in_an_agents_shell_approves_nothing() {
    let world = world();
    let id = Client::new(&world, "codex").shell(DELETE).held();
    assert_has!(
        world.clone().env("CODEX_THREAD_ID", "1").typed(&["approve", &id, "--yes"]).failed(),
        "an agent's"
    );
    assert_eq!(world.action(&id)["status"], "awaiting_approval");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_hook_on_postgres_is_released_by_another_replica_and_blocks_while_the_database_is_down() {
    let database = Postgres::new();
    let world = asking(with_local_tools(database.world()));
    let (replica, client) = (world.replica("elsewhere"), Client::new(&world, "codex"));
    let _proxy = replica.serve_http();
    assert_eq!(client.shell("ls"), RUNS);
    let hook = client.start_shell(DELETE);
    replica.approve(&replica.waiting());
    assert_eq!(hook.said(), RUNS);
    database.stop();
    assert_has!(client.shell(DELETE).blocked(), "the store is unavailable");
}

#[test]
fn a_tap_lets_each_clients_waiting_hook_through_once_and_a_rejection_blocks_it() {
    let (world, ntfy) = (world(), Ntfy::start());
    crate::phones::set_up_phone(&world, &ntfy, &[]);
    let waiting = CLIENTS.map(|id| (id, Client::new(&world, id).start_shell(&format!("rm -rf of-{id}"))));
    for (id, mut hook) in waiting {
        let push = ntfy.shown(&format!("of-{id}"));
        assert!(hook.is_waiting());
        until("one stream", || ntfy.listeners() == 1);
        push.tap(if id == "gemini" { "Reject" } else { "Approve" });
        match id {
            "gemini" => assert_has!(hook.said().blocked(), "with a tap on a push"),
            _ => assert_eq!(hook.said(), RUNS),
        }
    }
    until("the outcomes", || ntfy.screen().iter().all(|push| push["actions"].is_null()));
    for command in
        ["countersign phone --yes --server http://127.0.0.1:1", "script -c 'countersign phone --undo'"]
    {
        assert_has!(Client::new(&world, "claude-code").shell(command).blocked(), "to do more than look");
    }
}
