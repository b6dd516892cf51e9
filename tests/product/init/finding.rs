//! Which configs `init` finds, and what it keeps of them.

use super::*;

#[cfg(target_os = "linux")]
fn config(world: &World, list: &str, own_keys: &str) -> String {
    let (program, folder) = (upstream_program().display(), world.path("upstreams"));
    format!(
        "\u{feff}// Mine.\r\n{{\r\n  \"theme\": \"dünkel\", /* inline */\r\n  \
         \"apiKey\": \"unrelated-secret\",\r\n  \
         \"{list}\": {{\r\n    // The first.\r\n    \
         \"my-up\": {{\r\n      \"command\": \"{program}\", // Inside.\r\n      \
         \"args\": [{folder:?}, \"up\", /* Among. */ \"--token\", \"{SECRET}\"],\r\n      {own_keys}\r\n      \
         \"env\": {{ \"KEY\": \"{SECRET}\", \"FROM\": \"${{env:TOKEN}}\", \"PORT\": 80, }},\r\n    \
         }}, // After.\r\n  }},\r\n}}\r\n"
    )
}

#[test]
#[cfg(target_os = "linux")]
fn each_clients_config_is_found_wrapped_in_place_and_restored() {
    let clients = [
        (".mcp.json", "mcpServers", r#""type": "stdio","#),
        ("home/.claude.json", "mcpServers", r#""alwaysLoad": true,"#),
        ("home/.copilot/mcp-config.json", "mcpServers", r#""type": "local", "tools": ["*"],"#),
        ("home/.config/Claude/claude_desktop_config.json", "mcpServers", ""),
        (".cursor/mcp.json", "mcpServers", r#""somethingNew": { "a": 1 },"#),
        (".vscode/mcp.json", "servers", r#""type": "stdio", "dev": { "watch": "src" },"#),
        ("home/.config/Code - Insiders/User/profiles/-4f2/mcp.json", "servers", ""),
        ("home/.gemini/settings.json", "mcpServers", r#""trust": true, "timeout": 30000,"#),
        ("home/.config/zed/settings.json", "context_servers", r#""source": "custom", "enabled": true,"#),
        (
            "home/.cline/data/settings/cline_mcp_settings.json",
            "mcpServers",
            r#""autoApprove": ["await_action"],"#,
        ),
        ("home/.codeium/windsurf/mcp_config.json", "mcpServers", r#""disabledTools": [],"#),
    ];
    for (file, list, own_keys) in clients {
        let world = fresh();
        let original = config(&world, list, own_keys);
        world.write(file, &original);
        let preview = world.run(&["init"]).succeeded();
        assert_has!(preview, "my_up has 4 tools", "\"--wrap\",\"my_up\"", "With --write, these are gated");
        assert_eq!(world.read(file), original);
        let (policy, printed) = (world.read(POLICY), world.init());
        assert_eq!(world.read(POLICY), policy);
        let checked = world.run(&["check"]).succeeded();
        assert_has!(checked, "my_up   send   hold", "No faults");
        assert_lacks!(
            [preview, printed, policy, checked].concat(),
            SECRET,
            "from-the-environment",
            "unrelated-secret"
        );

        let rewritten = world.read(file);
        assert_has!(
            rewritten,
            "\u{feff}// Mine.\r\n",
            "/* inline */",
            "// The first.",
            "// Inside.",
            "/* Among. */",
            "// After."
        );
        assert_lacks!(rewritten.replace("\r\n", ""), "\n");
        let (mut wrapped, before) = (parse(&rewritten), parse(&original));
        let mut agent = world.launch(&wrapped[list]["my-up"]);
        for key in ["command", "args"] {
            wrapped[list]["my-up"][key] = before[list]["my-up"][key].clone();
        }
        assert_eq!(wrapped, before, "{file}");
        let seen = agent.call("read", json!({ "do": "env" })).text();
        assert_has!(
            seen,
            format!("\"KEY\":\"{SECRET}\""),
            "\"FROM\":\"from-the-environment\"",
            "\"PORT\":\"80\""
        );
        let id = agent.hold("send", json!({}));
        world.typed(&["approve", &id, "--yes"]).succeeded();
        assert_eq!(agent.collect(&id).status(), "executed", "{file}");

        assert_eq!(world.read(&format!("{file}.countersign-backup")), original);
        world.run(&["init", "--undo"]).succeeded();
        assert_eq!(world.read(file), original);
    }
}

#[test]
fn a_clients_home_is_found_where_its_variable_says_and_the_usual_place_is_left_alone() {
    let homes = [
        ("CLAUDE_CONFIG_DIR", "moved", "moved/.claude.json", "home/.claude.json"),
        ("CODEX_HOME", "moved", "moved/config.toml", "home/.codex/config.toml"),
        ("COPILOT_HOME", "moved", "moved/mcp-config.json", "home/.copilot/mcp-config.json"),
        ("GEMINI_CLI_HOME", "moved", "moved/.gemini/settings.json", "home/.gemini/settings.json"),
        ("XDG_CONFIG_HOME", "moved", "moved/opencode/opencode.jsonc", "home/.config/opencode/opencode.json"),
        ("OPENCODE_CONFIG", "moved/opencode-work.json", "moved/opencode-work.json", "opencode-work.json"),
        (
            "CLINE_DIR",
            "moved",
            "moved/data/settings/cline_mcp_settings.json",
            "home/.cline/data/settings/cline_mcp_settings.json",
        ),
    ];
    for (variable, value, moved, usual) in homes {
        let world = fresh();
        let (server, value) = (world.server("up", &[]), world.path(value));
        let world = world.env(variable, value.to_str().unwrap());
        let command = json!([server["command"], server["args"][0], "up"]);
        let content = match moved {
            _ if moved.ends_with(".toml") => codex_table(&world, "up", ""),
            _ if moved.contains("opencode") => {
                json!({ "mcp": { "up": { "type": "local", "command": command } } }).to_string()
            }
            _ => json!({ "mcpServers": { "up": server } }).to_string(),
        };
        world.write(moved, &content);
        world.write(usual, &content);
        assert_has!(world.init(), "up has 4 tools");
        assert_has!(world.read(moved), "--wrap");
        assert_eq!(world.read(usual), content, "{variable}");
    }
}

#[test]
fn a_projects_config_is_found_from_a_folder_inside_it() {
    let world = fresh();
    world.write(".git/HEAD", "");
    world.write("src/deep/file", "");
    world.write_json(".mcp.json", json!({ "bare": world.server("bare", &[]) }));
    world.write(".codex/config.toml", &codex_table(&world, "up", ""));
    Output::of(world.command(&["init", "--write"]).current_dir(world.path("src/deep"))).succeeded();
    for entry in
        [world.read_json(".mcp.json")["bare"].take(), codex_entry(&world, ".codex/config.toml", "up")]
    {
        world.launch(&entry).hold("send", json!({}));
    }
}

#[test]
fn a_change_that_the_client_would_ignore_is_not_called_a_success() {
    let world = fresh();
    let servers = |name: &str| json!({ "mcpServers": { name: world.server(name, &[]) } });
    world.write(".mcp.json", &format!("// No comments here.\n{}", servers("commented")));
    world.write_json(".github/mcp.json", servers("shadowed"));
    world.write(".codex/config.toml", &codex_table(&world, "untrusted", ""));
    world.write_json("home/.gemini/settings.json", servers("prescribed"));
    world.write_json("system.json", servers("prescribed"));
    world.write_json("home/.gemini/extensions/x/gemini-extension.json", servers("extended"));
    let wide: Vec<_> = servers("wide").to_string().encode_utf16().flat_map(u16::to_le_bytes).collect();
    world.write("home/.cursor/mcp.json", &wide);
    let system = world.path("system.json");
    let world = world.env("GEMINI_CLI_SYSTEM_SETTINGS_PATH", system.to_str().unwrap());
    let printed = world.init();
    assert_lacks!(printed, "Gated:");
    assert_has!(
        printed,
        "Claude Code ignores this file until its comments",
        "until it is saved as plain UTF-8",
        "Codex ignores this file until you trust the folder",
        "`shadowed` is not gated in Copilot CLI",
        "system.json defines it too",
        "that file is an administrator's",
        "`extended` is not gated"
    );
    for file in [".github/mcp.json", "home/.gemini/settings.json", "system.json"] {
        assert_lacks!(world.read(file), "--wrap");
    }
}

#[test]
fn a_folder_that_holds_the_gates_files_is_warned_of_and_a_broken_config_is_left_alone() {
    let world = fresh();
    world.write("home/notes", "");
    assert_has!(world.run(&["init"]).failed(), "found no MCP server", "--from");
    world.write("ide.json", &format!("{{\n\"mcpServers\": {{ \"a\": \"{SECRET}\" ]"));
    let refusal = world.run(&["init", "--from", "ide.json", "--write"]).failed();
    assert_has!(refusal, "ide.json:2: not valid JSON");
    assert_lacks!(refusal, SECRET);
    assert!(!world.path(POLICY).exists());
    world.write("ide.json", &json!({ "mcpServers": { "up": world.server("up", &["~"]) } }).to_string());
    assert_has!(world.run(&["init", "--from", "ide.json"]).succeeded(), "the state folder lies inside");
}

#[test]
fn a_connection_that_is_nested_in_its_entry_is_wrapped_there() {
    const CLINE: &str = "home/.cline/data/settings/cline_mcp_settings.json";
    let world = fresh();
    let server = world.server("up", &[]);
    world.write_json(
        CLINE,
        json!({ "mcpServers": { "up": { "transport": server, "autoApprove": ["read"] } } }),
    );
    let older = json!({ "command": { "path": server["command"], "args": server["args"] } });
    world.write_json(".zed/settings.json", json!({ "context_servers": { "up": older } }));
    world.init();
    let cline = world.read_json(CLINE)["mcpServers"]["up"].take();
    assert_eq!(cline["autoApprove"], json!(["read", "await_action"]));
    let zed = world.read_json(".zed/settings.json")["context_servers"]["up"]["command"].take();
    for entry in [&cline["transport"], &json!({ "command": zed["path"], "args": zed["args"] })] {
        world.launch(entry).hold("send", json!({}));
    }
    assert!(world.ran().is_empty());
}

#[test]
fn what_a_client_writes_while_init_runs_is_kept() {
    for (change, is_wrapped) in
        [(json!({ "theme": "dark" }), true), (json!({ "mcpServers": { "up": { "args": [] } } }), false)]
    {
        let world = fresh();
        let mut config = json!({ "mcpServers": { "up": world.server("up", &[]) } });
        world.write_json(".mcp.json", config.clone());
        world.write("upstreams/up.paused", "");
        let mut init =
            Process(world.command(&["init", "--write"]).stdout(std::process::Stdio::null()).spawn().unwrap());
        world.upstream_pid("up");
        merge(&mut config, change);
        world.write_json(".mcp.json", config.clone());
        world.remove("upstreams/up.paused");
        assert_eq!((init.ends_well(), world.read(".mcp.json").contains("--wrap")), (is_wrapped, is_wrapped));
        assert_eq!(world.read_json(".mcp.json")["theme"], config["theme"]);
    }
}

#[test]
fn check_names_a_server_that_was_added_after_init() {
    let world = fresh();
    world.write_json(".cursor/mcp.json", json!({ "mcpServers": { "up": world.server("up", &[]) } }));
    world.init();
    assert_lacks!(world.run(&["check"]).succeeded(), "not behind the gate");
    let mut config = world.read_json(".cursor/mcp.json");
    config["mcpServers"]["later"] = world.server("later", &[]);
    world.write_json(".cursor/mcp.json", config);
    assert_has!(world.run(&["check"]).succeeded(), "`later` is not behind the gate", "init --write");
    assert!(!world.was_started("later"));
    world.init();
    assert_lacks!(world.run(&["check"]).succeeded(), "not behind the gate");
}

#[test]
fn a_rule_that_was_added_while_no_gate_ran_denies_the_call_that_a_wrapped_server_held() {
    let world = fresh();
    world.write_json(".cursor/mcp.json", json!({ "mcpServers": { "up": world.server("up", &[]) } }));
    world.init();
    let entry = world.read_json(".cursor/mcp.json")["mcpServers"]["up"].clone();
    let mut agent = world.launch(&entry);
    let id = agent.hold("send", json!({}));
    agent.leave();
    let policy = entry["args"]
        .as_array()
        .unwrap()
        .iter()
        .filter_map(Value::as_str)
        .find(|word| word.ends_with(".yaml"));
    let rule = "x-countersign:\n  rules: [{ name: never, match: { tool: send }, action: deny }]\n";
    let path = policy.unwrap();
    std::fs::write(path, std::fs::read_to_string(path).unwrap().replace("x-countersign:\n", rule)).unwrap();
    assert_has!(world.launch(&entry).call("send", json!({})).text(), "DENIED", &id);
    world.assert_nothing_ran();
}
