//! An edit is shown against its file, and is asked about again if that changes.

use super::*;

fn edit(client: &Client<'_>, path: &str) -> Said {
    client
        .call("Edit", json!({ "file_path": client.world.path(path), "old_string": "two", "new_string": "2" }))
}

/// An action as a person's terminal has it.
fn reviewed(world: &World, id: &str) -> Value {
    world.typed(&["show", id, "--json"]).json()
}

#[test]
fn a_diff_follows_each_clients_own_way_of_editing() {
    let world = world();
    let diff = |client, tool, arguments| {
        reviewed(&world, &Client::new(&world, client).call(tool, arguments).held())["preview"][0]["diff"]
            .take()
    };
    let removal = json!({ "file_path": "../outside/b.txt", "old_string": "wo", "new_string": "" });
    assert_has!(diff("claude-code", "Edit", removal.clone()), "+tthree");
    assert_has!(diff("gemini", "replace", removal), r"+t\n three");
    let insertion = "*** Begin Patch\n*** Update File: ../outside/b.txt\n@@ one\n+new\n*** End Patch";
    assert_has!(diff("codex", "apply_patch", json!({ "command": insertion })), r"three\n+new");
    assert_eq!(diff("copilot", "apply_patch", json!(insertion)), Value::Null);
}

#[test]
fn an_approval_lapses_when_a_pattern_comes_to_match_more() {
    let world = world();
    let client = Client::new(&world, "codex");
    let id = client.shell("rm -rf src/*").held();
    approve(&world, &id, &[]);
    world.write("project/src/precious", "");
    assert_eq!(client.shell("rm -rf src/*").held(), id);
    assert_has!(world.typed(&["show", &id]).succeeded(), "+src/precious");
}

#[test]
fn an_edit_is_a_diff_and_is_asked_about_again_if_its_file_changes() {
    let world = world();
    let client = Client::new(&world, "claude-code");
    let id = edit(&client, "outside/b.txt").held();
    assert_has!(reviewed(&world, &id)["preview"][0]["diff"].as_str().unwrap(), " one\n-two\n+2\n three");
    approve(&world, &id, &[]);
    world.write("outside/b.txt", "one\ntwo\nby hand\n");
    assert_has!(edit(&client, "outside/b.txt").blocked(), "NOT RUN YET", "preview changed", id);
    assert_has!(world.typed(&["show", &id]).succeeded(), "Changed since it was approved", "+by hand");
    approve(&world, &id, &[]);
    assert_eq!(edit(&client, "outside/b.txt"), RUNS);
    world.run(&["audit", "verify"]).succeeded();
}

#[test]
fn a_waiting_hook_goes_on_waiting_when_the_second_look_differs_and_previews_an_edit() {
    let world = asking(world());
    let arguments = |path: &str| json!({ "path": world.path(path), "file_text": "new\n" });
    let mut hook = Client { options: vec!["--time-limit", "1h"], ..Client::new(&world, "copilot") }
        .start("create", arguments("outside/c.txt"));
    let id = world.waiting();
    assert_has!(reviewed(&world, &id)["effects"], "Creates");
    world.write("outside/c.txt", "by hand\n");
    world.approve(&id);
    until("the second look", || world.action(&id)["revision"] == 2);
    assert!(hook.is_waiting());
    world.run(&["edit", &id, &arguments("outside/b.txt").to_string()]).succeeded();
    until("the edit's preview", || {
        reviewed(&world, &id)["effects"].to_string().contains("removes 3 of its 3 lines")
    });
    approve(&world, &id, &[]);
    assert_eq!(hook.said(), Said::Runs(Some(arguments("outside/b.txt"))));
}

#[test]
fn a_patch_is_shown_against_each_of_its_files() {
    let world = world();
    world.write("project/old.txt", "gone\n");
    let patch = "*** Begin Patch\n*** Update File: ../outside/b.txt\n@@\n one\n-two\n+2\n*** Delete File: old.txt\n\
                 *** Add File: new.txt\n+x\n*** Update File: src/a.txt\n@@\n-not there\n*** End Patch\n";
    let id = Client::new(&world, "codex").call("apply_patch", json!({ "command": patch })).held();
    assert_has!(
        world.typed(&["show", &id]).succeeded(),
        "Changes ../outside/b.txt: removes 1 of its 3 lines",
        "Deletes old.txt, with its 1 line",
        "Creates new.txt",
        "Changes src/a.txt, and the gate cannot tell just where",
        "-gone"
    );
}

#[test]
fn a_preview_shows_the_agent_no_file_that_it_may_not_read_and_nobody_a_secret() {
    let world = world();
    world.write("outside/b.txt", "a private line\ntwo\n");
    world.write("project/.env", "KEY=hunter2\ntwo\n");
    let client = Client::new(&world, "claude-code");
    let words = edit(&client, "outside/b.txt").blocked();
    let link = capture(r"(http://\S+)", &words);
    assert_lacks!(format!("{words}{}", Response::get(&link).is(200)), "a private line", "of its 2 lines");
    assert_has!(world.browser_of("bob").open(&link), "a private line");
    let run_link = capture(r#""run_url": "([^"]+)""#, &world.run(&["pending", "--json"]).succeeded());
    assert_has!(world.browser_of("bob").open(&run_link), "-two", "of its 2 lines");
    assert_lacks!(Response::get(&run_link).is(200), "-two", "of its 2 lines");
    for command in
        [&["show", &capture(r"(act_\w+)", &words)][..], &["pending", "--json"], &["history", "--json"]]
    {
        assert_lacks!(world.run(command).succeeded(), "a private line");
    }

    let id = edit(&client, "project/.env").held();
    assert_eq!(reviewed(&world, &id)["preview"][0]["status"], "withheld");
    assert_lacks!(world.read("state/countersign.db") + &world.read("state/countersign.db-wal"), "hunter2");
    approve(&world, &id, &[]);
    world.write("project/.env", "KEY=another one\ntwo\n");
    assert_eq!(edit(&client, "project/.env").held(), id);

    nix::unistd::mkfifo(&world.path("outside/pipe"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    assert_has!(reviewed(&world, &edit(&client, "outside/pipe").held())["preview"], "not a plain file");
}

#[test]
fn an_approval_lapses_when_a_link_comes_to_lead_elsewhere() {
    let world = world();
    let client = Client::new(&world, "codex");
    world.write("project/build/cache/x", "");
    let id = client.shell("rm -rf build/cache").held();
    assert_eq!(reviewed(&world, &id)["preview"], Value::Null);
    approve(&world, &id, &[]);
    std::fs::remove_dir_all(world.path("project/build")).unwrap();
    std::os::unix::fs::symlink(world.path("outside"), world.path("project/build")).unwrap();
    assert_eq!(client.shell("rm -rf build/cache").held(), id);
    assert_has!(world.typed(&["show", &id]).succeeded(), "/outside/cache");
}
