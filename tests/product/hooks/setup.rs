//! `init --hooks`, its undo, and what `check` says.

use super::*;

const FILES: [&str; 4] = [
    "home/.claude/settings.json",
    "home/.codex/hooks.json",
    "home/.gemini/settings.json",
    "home/.copilot/hooks/countersign.json",
];
const POLICY: &str = "home/.config/countersign/proxy.agf.yaml";

/// A user who has the four clients, a hook of their own, and no policy yet.
fn newcomer() -> World {
    let world = world();
    world.remove("proxy.agf.yaml");
    let own = json!([{ "matcher": "Bash", "hooks": [{ "type": "command", "command": "my-hook" }] }]);
    world.write(FILES[0], &format!("{:#}\n", json!({ "model": "x", "hooks": { "PreToolUse": own } })));
    world.write("home/.codex/config.toml", "# Mine.\nmodel = \"x\"\n");
    world.write(FILES[2], "{\r\n  // Mine.\r\n  \"theme\": \"x\"\r\n}\r\n");
    world.write("home/.copilot/config.json", "{}");
    world
}

fn change(world: &World, file: &str, patch: Value) {
    let mut content = serde_json::from_str(&world.read(file)).unwrap_or(json!({}));
    merge(&mut content, patch);
    world.write(file, &content.to_string());
}

fn standing(world: &World, client: &str) -> Value {
    let hooks = world.run(&["check", "--json"]).json()["hooks"].take();
    hooks.as_array().unwrap().iter().find(|hook| hook["client"] == client).unwrap().clone()
}

/// Runs the command that `init` wrote, as the client would.
fn installed(world: &World, id: &'static str, command: &str) -> Said {
    let text = world.read(FILES[CLIENTS.iter().position(|own| *own == id).unwrap()]);
    let line: String =
        serde_json::from_str(&capture(r#""(?:command|bash)": ?("[^"]* hook (?:[^"\\]|\\.)*")"#, &text))
            .unwrap();
    let client = Client::new(world, id);
    client
        .spawn(
            world.shell(&line),
            client.event(client.shell_tool(), json!({ "command": command })).to_string().as_bytes(),
        )
        .said()
}

#[test]
fn init_installs_the_hook_beside_the_users_own_and_undo_takes_it_out() {
    let world = newcomer();
    let before = FILES.map(|file| world.read(file));
    assert_has!(world.run(&["init"]).failed(), "init --hooks");
    assert_has!(world.run(&["init", "--hooks"]).succeeded(), "hook codex", "--write");
    assert_eq!(FILES.map(|file| world.read(file)), before);

    assert_has!(world.run(&["init", "--hooks", "--write"]).succeeded(), "trust it in /hooks");
    let (policy, after) = (world.read(POLICY), FILES.map(|file| world.read(file)));
    assert_has!(after.concat(), "my-hook", "// Mine.", "\"onFailure\": \"block\"");
    for id in CLIENTS {
        assert_eq!(installed(&world, id, "git status && echo x > src/new.txt"), RUNS);
        installed(&world, id, "rm -rf src").held();
    }
    assert_lacks!(world.run(&["check"]).succeeded(), "proxy.agf.yaml", "gap");
    world.run(&["init", "--hooks", "--write"]).succeeded();
    assert_eq!((world.read(POLICY), FILES.map(|file| world.read(file))), (policy, after));

    change(&world, FILES[0], json!({ "model": "y" }));
    world.write(POLICY, "broken: [");
    Output::of(world.command(&["init", "--undo"]).current_dir(world.path("outside"))).succeeded();
    assert_eq!(FILES.map(|file| world.read(file))[1..], before[1..]);
    assert_has!(world.read(FILES[0]), "my-hook", "\"y\"");
    assert_lacks!(world.read(FILES[0]), "countersign");
    assert!(!world.path("home/.copilot/hooks").exists());
}

#[test]
fn undo_takes_out_a_hook_that_was_changed_since_or_whose_journal_is_lost() {
    let world = newcomer();
    for loses_journal in [false, true] {
        world.run(&["init", "--hooks", "--write"]).succeeded();
        world.write(FILES[0], &world.read(FILES[0]).replace("1209600", "900"));
        if loses_journal {
            world.remove("home/.local/share/countersign/init.json");
        }
        world.run(&["init", "--undo", "--hooks"]).succeeded();
        assert_lacks!(FILES.map(|file| world.read(file)).concat(), "--time-limit");
        assert_has!(world.read(FILES[0]), "my-hook");
    }
}

#[test]
fn the_installed_command_blocks_when_its_program_is_missing_is_killed_or_panics() {
    let world = newcomer();
    let program = world.path("it's here/countersign");
    world.write("it's here/.keep", "");
    Output::of(&mut world.shell("cp \"$CS\" \"it's here/\"")).succeeded();
    Output::of(world.program(&program).args(["init", "--hooks", "--write"])).succeeded();
    let command = |id: &str| {
        let file = world.read(FILES[CLIENTS.iter().position(|own| *own == id).unwrap()]);
        serde_json::from_str::<String>(&capture(
            r#""(?:command|bash)": ?("(?:[^"\\]|\\.)* hook (?:[^"\\]|\\.)*")"#,
            &file,
        ))
        .unwrap()
    };
    for stand_in in [Some("kill -9 $$"), Some("exit 101"), None] {
        match stand_in {
            Some(script) => {
                drop(Output::of(world.shell("echo \"$0\" > \"$1\"").arg(script).arg(&program)).succeeded())
            }
            None => std::fs::remove_file(&program).unwrap(),
        }
        for id in CLIENTS {
            let words = Client::new(&world, id).spawn(world.shell(&command(id)), b"{}").said().blocked();
            assert_has!(words, "missing or has crashed", "take its hook out of ~/");
        }
    }
    assert_has!(standing(&world, "gemini")["cause"], "is missing");
    world.run(&["init", "--hooks", "--write"]).succeeded();
    assert_eq!(world.read(FILES[2]).matches("hook gemini").count(), 1);
    assert_eq!(standing(&world, "gemini")["in_force"], true);
}

#[test]
fn check_says_why_a_hook_is_not_in_force() {
    let world = newcomer();
    world.run(&["init", "--hooks", "claude-code,codex,copilot", "--write"]).succeeded();
    assert_eq!(CLIENTS.map(|id| standing(&world, id)["in_force"] == true), [true, false, false, true]);
    assert_has!(standing(&world, "codex")["cause"], "trusted");
    assert_has!(standing(&world, "gemini")["cause"], "not installed");
    world.remove(FILES[2]);
    world.run(&["init", "--hooks", "gemini", "--write"]).succeeded();
    for (id, file, switch) in [
        ("claude-code", ".claude/settings.local.json", json!({ "disableAllHooks": true })),
        ("gemini", FILES[2], json!({ "hooksConfig": { "disabled": ["countersign"] } })),
        ("copilot", "home/.copilot/settings.json", json!({ "disableAllHooks": true })),
    ] {
        change(&world, file, switch.clone());
        assert_has!(
            standing(&world, id)["cause"],
            switch.as_object().unwrap().keys().next().unwrap().as_str()
        );
    }
    world.remove(".claude/settings.local.json");
    let command = format!("{} hook claude-code", env!("CARGO_BIN_EXE_countersign"));
    let by_hand = json!({ "type": "command", "command": command, "timeout": 5 });
    change(
        &world,
        FILES[0],
        json!({ "hooks": { "PreToolUse": [{ "matcher": "Bash", "hooks": [by_hand] }] } }),
    );
    assert_has!(world.run(&["check"]).succeeded(), "match `Bash`", "no --config", "killed", "less time");
}

#[test]
fn commands_tell_of_a_slip_that_blocks_the_hook_and_of_a_hook_that_has_another_policy() {
    let world = newcomer();
    world.run(&["init", "--hooks", "--write"]).succeeded();
    let policy = world.read(POLICY);
    world.write(POLICY, &policy.replace("alias: shell", "alias: bash"));
    assert_has!(world.run(&["check"]).failed(), "is `bash` meant to be `shell`?");
    world.write("proxy.agf.yaml", &policy);
    assert_has!(world.run(&["pending"]).succeeded(), "another policy", POLICY);
}

#[test]
fn a_sandbox_that_the_user_has_is_told_to_hide_the_key() {
    let world = newcomer();
    change(&world, FILES[0], json!({ "sandbox": { "enabled": true } }));
    let profile = "default_permissions = \"mine\"\n\n[permissions.mine]\nextends = \":workspace\"\n";
    world.write("home/.codex/config.toml", profile);
    world.run(&["init", "--hooks"]).succeeded();
    assert_eq!(CLIENTS.map(|id| standing(&world, id)["shell_reaches_key"] == true), [true; 4]);
    world.run(&["init", "--hooks", "--write"]).succeeded();
    assert_eq!(
        CLIENTS.map(|id| standing(&world, id)["shell_reaches_key"] == true),
        [false, false, true, true]
    );
    world.run(&["init", "--undo", "--hooks", "codex"]).succeeded();
    assert_eq!(world.read("home/.codex/config.toml"), profile);
    assert_eq!(standing(&world, "claude-code")["in_force"], true);
}

#[test]
fn init_adds_rules_to_a_policy_that_has_none_and_leaves_a_file_that_it_cannot_change() {
    let world = newcomer();
    world.write(
        POLICY,
        "metadata: { id: mine }\r\naction_space:\r\n    local_tools:\r\n        - alias: deploy # Mine.\r\n",
    );
    world.write(FILES[1], r#"{ "hooks": { "PreToolUse": "mine" } }"#);
    world.write(FILES[2], "{ broken");
    assert_has!(
        world.run(&["init", "--hooks", "--write"]).failed(),
        "Codex gets no hook",
        "Gemini CLI gets no hook",
        "2 clients"
    );
    assert_eq!(world.read(FILES[2]), "{ broken");
    assert_has!(world.read(POLICY), "- alias: deploy # Mine.\r\n", "        - alias: shell\r\n");
    installed(&world, "copilot", "rm -rf src").held();
}
