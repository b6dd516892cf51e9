//! A second `init`, `--undo`, and set-ups in which one entry serves every server.

use sha2::Digest;

use super::*;

#[test]
fn a_second_init_adds_only_what_is_new_and_undo_keeps_later_changes() {
    let world = fresh();
    let remote =
        json!({ "type": "http", "url": Mock::new(|_| Reply::status(401)).url, "headers": { "A": "b" } });
    let mut listed = world.server("up", &[]);
    listed["includeTools"] = json!(["send"]);
    world.write_json("ide.json", json!({ "mcpServers": { "up": listed, "crm": remote } }));
    let init = || world.run(&["init", "--from", "ide.json", "--write"]).succeeded();
    init();
    world.write(
        POLICY,
        &world.read(POLICY).replace("- { name: \"read\", approval: false }", "- read  # Mine."),
    );
    assert_has!(init(), "Nothing is new");

    let mut client = world.read_json("ide.json");
    client["mcpServers"]["up"]["args"].as_array_mut().unwrap().push("later".into());
    merge(
        &mut client,
        json!({ "mcpServers": { "two": world.server("two", &[]), "crm": { "timeout": 9 } }, "later": true }),
    );
    world.write_json("ide.json", client);
    init();
    assert_has!(world.read(POLICY), "- read  # Mine.");
    world.launch(&world.read_json("ide.json")["mcpServers"]["up"]).hold("read", json!({}));

    world.run(&["init", "--undo"]).succeeded();
    let servers =
        json!({ "up": world.server("up", &["later"]), "crm": remote, "two": world.server("two", &[]) });
    let mut expected = json!({ "mcpServers": servers, "later": true });
    merge(
        &mut expected,
        json!({ "mcpServers": { "up": { "includeTools": ["send"] }, "crm": { "timeout": 9 } } }),
    );
    assert_eq!(world.read_json("ide.json"), expected);
    assert_has!(world.run(&["init", "--undo"]).failed(), "nothing to undo");
}

#[test]
fn undo_takes_back_the_rules_for_await_action_spares_other_projects_and_follows_a_move() {
    let world = fresh();
    let in_project = |project: &str, args: &[&str]| {
        Output::of(world.command(args).current_dir(world.path(project))).succeeded()
    };
    let original = json!({ "mcpServers": { "up": world.server("up", &[]) } });
    for project in ["a", "b"] {
        world.write_json(&format!("{project}/.mcp.json"), original.clone());
        in_project(project, &["init", "--write"]);
    }
    std::fs::rename(world.path("b"), world.path("moved")).unwrap();
    assert_has!(in_project("moved", &["init", "--undo"]), "a/.mcp.json stays gated");
    assert_eq!(std::fs::read_dir(world.path("moved")).unwrap().count(), 1);
    assert_eq!(world.read_json("moved/.mcp.json"), original);

    const SETTINGS: &str = "a/.claude/settings.local.json";
    assert_eq!(world.read_json(SETTINGS), json!({ "permissions": { "allow": ["mcp__up__await_action"] } }));
    world.write(SETTINGS, &world.read(SETTINGS).replacen('{', "{ \"theme\": \"dark\",", 1));
    // A backup that was tidied away is not needed to unwrap a program.
    world.remove("a/.mcp.json.countersign-backup");
    in_project("a", &["init", "--undo"]);
    assert_eq!(
        (world.read_json(SETTINGS), world.read_json("a/.mcp.json")),
        (json!({ "theme": "dark" }), original)
    );
}

#[test]
fn undo_keeps_a_remote_entrys_new_name_address_and_token_or_says_that_it_cannot() {
    let (world, server) = (fresh(), Mock::new(|_| Reply::status(401)));
    let entry = |path: &str, token: &str| {
        let url = format!("{}/{path}", server.url);
        json!({ "type": "http", "url": url, "headers": { "Authorization": token } })
    };
    world.write_json(
        ".mcp.json",
        json!({ "mcpServers": { "crm": entry("v1", "Bearer old"), "wiki": entry("w1", "x") } }),
    );
    world.init();
    let edited = world
        .read(".mcp.json")
        .replace("/v1", "/v2")
        .replace("Bearer old", "Bearer new")
        .replace("\"wiki\":", "\"docs\":");
    world.write(".mcp.json", &edited.replace("/w1", "/w2"));
    assert_has!(world.run(&["init", "--undo"]).failed(), "what `docs` was");
    world.write(".mcp.json", &edited);
    world.run(&["init", "--undo"]).succeeded();
    assert_eq!(
        world.read_json(".mcp.json")["mcpServers"],
        json!({ "crm": entry("v2", "Bearer new"), "docs": entry("w1", "x") })
    );
}

/// The files that the first release's `init --write` left. Returns the config as it was before.
fn merged_set_up(world: &World) -> Value {
    let (mut up, mut in_policy) =
        (world.server("up", &["--token", SECRET]), world.server("up", &["--token", "${UP_ARG_4}"]));
    (up["env"], in_policy["env"]) = (json!({ "KEY": SECRET }), json!({ "KEY": "${UP_KEY}" }));
    let original = json!({ "mcpServers": { "up": up, "two": world.server("two", &[]) } });
    let policy = format!(
        "metadata: {{ id: ide }}\naction_space:\n  mcp_servers:\n    - {{ alias: up, approval: true }}\n    \
         - {{ alias: two }}\nx-countersign:\n  servers:\n    up: {in_policy}\n    two: {}\n",
        world.server("two", &[])
    );
    world.write(POLICY, &policy);
    let gate = json!({
        "command": env!("CARGO_BIN_EXE_countersign"),
        "args": ["--config", world.path(POLICY), "serve", "--only", "up,two"],
        "env": { "UP_ARG_4": SECRET, "UP_KEY": SECRET },
    });
    world.write_json(".mcp.json.countersign-backup", original.clone());
    world.write_json(".mcp.json", json!({ "mcpServers": { "countersign": gate } }));
    let step = json!({
        "file": world.path(".mcp.json"),
        "backup": world.path(".mcp.json.countersign-backup"),
        "folder": world.path(""),
        "written": hex::encode(sha2::Sha256::digest(hex::encode(world.read(".mcp.json")))),
    });
    world.write_json("home/.local/share/countersign/init.json", json!([step]));
    original
}

#[test]
fn a_set_up_with_one_entry_for_all_servers_works_is_undone_and_keeps_its_rules_when_wrapped() {
    for gains_a_server in [false, true] {
        let world = fresh();
        let mut original = merged_set_up(&world);
        let mut config = world.read_json(".mcp.json");
        world.launch(&config["mcpServers"]["countersign"]).hold("up__read", json!({}));
        assert_has!(world.run(&["check"]).succeeded(), "its variables are in");
        if gains_a_server {
            let new = json!({ "mcpServers": { "new": world.server("new", &[]) } });
            merge(&mut config, new.clone());
            merge(&mut original, new);
            config["mcpServers"]["gone"] = world.server("gone", &[]);
            world.write_json(".mcp.json", config.clone());
        }
        assert_has!(world.init(), "run `init --undo`, then `init --write`");
        assert_eq!(
            world.read_json(".mcp.json")["mcpServers"]["countersign"],
            config["mcpServers"]["countersign"]
        );
        if gains_a_server {
            let mut later = world.read_json(".mcp.json");
            merge(&mut later, json!({ "mcpServers": { "gone": null } }));
            world.write_json(".mcp.json", later);
        }
        assert_has!(world.run(&["init", "--undo"]).succeeded(), "rename them in the client's rules");
        assert_eq!(world.read_json(".mcp.json"), original);

        let policy = world.read(POLICY);
        world.init();
        assert_eq!(world.read(POLICY), policy);
        world.launch(&world.read_json(".mcp.json")["mcpServers"]["up"]).hold("read", json!({ "n": 2 }));
        assert_has!(world.run(&["check"]).succeeded(), "up has 4 tools");
        assert!(world.calls_to("up").is_empty());
        // From here on the entry counts, though the policy still has a command.
        world.remove("upstreams/two.pid");
        world.write_json(".claude/settings.json", json!({ "disabledMcpjsonServers": ["two"] }));
        world.run(&["check"]).succeeded();
        assert!(!world.was_started("two"));
    }
}

#[test]
fn undo_removes_an_entry_that_init_added_and_keeps_one_that_the_user_pasted() {
    let world = fresh();
    world.write_json("ide.json", json!({ "mcpServers": {} }));
    let program = upstream_program().to_str().unwrap();
    world
        .run(&["init", "--from", "ide.json", "--write", "--name", "added", "--", program, "upstreams", "up"])
        .succeeded();
    let mut config = world.read_json("ide.json");
    let pasted = config["mcpServers"]["added"].clone();
    config["mcpServers"]["pasted"] = pasted.clone();
    world.write_json("ide.json", config);
    world.run(&["init", "--undo"]).succeeded();
    assert_eq!(world.read_json("ide.json"), json!({ "mcpServers": { "pasted": pasted } }));
}
