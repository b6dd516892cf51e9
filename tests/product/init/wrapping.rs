//! What wrapped entries come to, together and for each client's own syntax.

use super::*;

#[test]
fn ten_servers_keep_their_tools_names_add_thirteen_tools_and_share_one_inbox() {
    let world = fresh();
    let servers: Value = (0..10).map(|n| (format!("s{n}"), world.server(&format!("s{n}"), &[]))).collect();
    world.write_json(".mcp.json", json!({ "mcpServers": servers }));
    world.init();
    let entries = world.read_json(".mcp.json")["mcpServers"].take();
    let mut agents: Vec<_> = entries.as_object().unwrap().values().map(|entry| world.launch(entry)).collect();
    let mut added = 0;
    for agent in &mut agents {
        let names = agent.tool_names();
        assert_eq!(names[..4], ["read", "send", "pay", "erase"]);
        assert!(names.contains(&"await_action".to_owned()));
        added += names.len() - 4;
    }
    assert_eq!(added, 13);

    let id = agents[7].hold("send", json!({ "n": 7 }));
    assert_has!(agents[0].call("list_actions", json!({})).text(), id);
    let approved = agents[0].call("approve_action", json!({ "action_id": id, "code": world.code(&id) }));
    assert_has!(approved.text(), "s7 ran send");
    assert_eq!((world.calls_to("s7").len(), world.calls_to("s0").len()), (1, 0));
}

#[test]
fn a_command_line_reaches_its_server_exactly_as_the_client_gives_it() {
    let world = fresh();
    let script =
        r#"printf '%s\n' "${UNKNOWN_TO_ALL:-kept}" "$@" > words; PATH=/x:${PATH} exec "$0" upstreams up"#;
    let words = json!(["-c", script, upstream_program(), "~/x", "${HOME}", "$${a}", "--", "--config", ""]);
    world.write("home/.codex/config.toml", &format!("[mcp_servers.up]\ncommand = \"sh\"\nargs = {words}\n"));
    let expected = "kept\n~/x\n${HOME}\n$${a}\n--\n--config\n\n";
    assert_has!(world.init(), "up has 4 tools");
    assert_eq!(world.read("words"), expected);
    world.remove("words");
    let mut agent = world.launch(&codex_entry(&world, "home/.codex/config.toml", "up"));
    assert_has!(agent.call("read", json!({ "do": "env" })).text(), "\"PATH\":\"/x:/usr/bin:/bin\"");
    assert_eq!(world.read("words"), expected);
}

#[test]
fn to_list_a_servers_tools_its_entry_is_expanded_in_its_clients_own_way() {
    const WORDS: [&str; 6] = ["${TOKEN}", "$TOKEN", "${env:TOKEN}", "{env:TOKEN}", "${NONE:-d}", "${NONE}"];
    let clients = [
        ("home/.claude.json", "T $TOKEN ${env:TOKEN} {env:TOKEN} d ${NONE}"),
        ("home/.copilot/mcp-config.json", "T T ${env:TOKEN} {env:TOKEN} d ${NONE}"),
        ("home/.gemini/settings.json", "T T ${env:TOKEN} {env:TOKEN} d ${NONE}"),
        ("home/.cursor/mcp.json", "T $TOKEN T {env:TOKEN} d ${NONE}"),
        ("opencode.json", "${TOKEN} $TOKEN $T T ${NONE:-d} ${NONE}"),
    ];
    for (file, expected) in clients {
        let world = fresh().env("TOKEN", "T");
        world.write("server.sh", &format!("echo \"$@\" > words; exec {:?} upstreams up", upstream_program()));
        let args = [&["server.sh"][..], &WORDS].concat();
        let command = [&["sh"][..], &args].concat();
        world.write_json(
            file,
            match file {
                "opencode.json" => json!({ "mcp": { "up": { "type": "local", "command": command } } }),
                _ => json!({ "mcpServers": { "up": { "command": "sh", "args": args } } }),
            },
        );
        world.init();
        assert_eq!(world.read("words").trim(), expected, "{file}");
        assert_has!(world.read(file), WORDS[0], WORDS[1], WORDS[3], WORDS[4]);
    }
}

#[test]
fn one_server_in_two_clients_has_one_set_of_rules_and_another_of_its_name_has_its_own() {
    let world = fresh();
    world.write_json(".mcp.json", json!({ "mcpServers": { "db": world.server("up", &[]) } }));
    world.write_json(".cursor/mcp.json", json!({ "mcpServers": { "db": world.server("up", &[]) } }));
    let elsewhere = json!({ "mcpServers": { "db": world.server("two", &[]) } });
    world.write_json(
        "home/.claude.json",
        json!({ "projects": { world.path("upstreams").to_str().unwrap(): elsewhere } }),
    );
    world.init();
    assert_eq!(world.read(POLICY).matches("- alias:").count(), 2);
    assert_eq!(world.read_json(".mcp.json"), world.read_json(".cursor/mcp.json"));
    let other = world.read_json("home/.claude.json")["projects"]
        .as_object()
        .unwrap()
        .values()
        .next()
        .unwrap()
        .clone();
    assert_has!(world.launch(&other["mcpServers"]["db"]).call("read", json!({})).text(), "two ran read");
    // The policy is still good for a plain `serve`.
    assert_has!(world.agent().tools().join(" "), "db__send", "db_2__send");
}

#[test]
fn await_action_is_offered_and_needs_no_prompt_and_nothing_else_is_allowed_with_it() {
    let world = fresh();
    let (mut listed, mut hidden) = (world.server("up", &[]), world.server("hidden", &[]));
    (listed["tools"], hidden["tools"]) = (json!(["send"]), json!([]));
    world.write_json(
        "home/.copilot/mcp-config.json",
        json!({ "mcpServers": { "up": listed, "hidden": hidden } }),
    );
    world.write_json("home/.claude.json", json!({ "mcpServers": { "my.up": world.server("up", &[]) } }));
    world
        .write_json("home/.claude/settings.json", json!({ "permissions": { "deny": ["mcp__my_up__read"] } }));
    world.write(
        "home/.codex/config.toml",
        &codex_table(&world, "up", "default_tools_approval_mode = \"prompt\""),
    );
    let local = |name: &str| json!({ "type": "local", "command": [upstream_program(), "upstreams", name] });
    let permission = json!({ "*": "ask", "denied_*": "deny" });
    world.write_json(
        "opencode.json",
        json!({ "mcp": { "up": local("up"), "denied": local("denied") }, "permission": permission }),
    );
    world.init();

    let copilot = world.read_json("home/.copilot/mcp-config.json")["mcpServers"].take();
    assert_eq!(
        (&copilot["up"]["tools"], &copilot["hidden"]["tools"]),
        (&json!(["send", "await_action"]), &json!([]))
    );
    assert_eq!(
        world.read_json("home/.claude/settings.json"),
        json!({ "permissions": { "deny": ["mcp__my_up__read"], "allow": ["mcp__my_up__await_action"] } })
    );
    assert_has!(world.read("home/.codex/config.toml"), "await_action = { approval_mode = \"approve\" }");
    assert_eq!(
        world.read_json("opencode.json")["permission"].to_string(),
        r#"{"*":"ask","denied_*":"deny","up_await_action":"allow"}"#
    );
}

#[test]
fn codexs_layers_keep_their_meaning_or_their_server_is_left_alone() {
    let world = fresh();
    let user = [
        trusting(&world, "other"),
        trusting(&world, ""),
        codex_table(&world, "off_here", "required = true"),
        codex_table(&world, "on_here", "enabled = false"),
        codex_table(&world, "tuned", "tool_timeout_sec = 60"),
        codex_table(&world, "split", ""),
    ];
    world.write("home/.codex/config.toml", &user.concat());
    let project = "[mcp_servers.off_here]\nenabled = false\n[mcp_servers.on_here]\nenabled = true\n\
                   [mcp_servers.tuned]\ntool_timeout_sec = 8\nenv.DB = \"production\"\n";
    world.write(".codex/config.toml", project);
    world.write("other/.codex/config.toml", "[mcp_servers.split]\nargs = [\"elsewhere\"]\n");
    let printed = world.init();
    assert_has!(
        printed,
        "off_here, on_here, tuned in Codex",
        "`split` is not gated",
        "other/.codex/config.toml"
    );
    assert_eq!(["off_here", "on_here", "split"].map(|name| world.was_started(name)), [false, true, false]);
    assert_eq!(world.read(".codex/config.toml"), project);
    assert_has!(
        world.read("home/.codex/config.toml"),
        "required = true",
        user[5],
        r#""--time-limit", "8s", "--env=DB""#
    );
    world.run(&["check"]).succeeded();
    assert!(!world.was_started("off_here"));
}

#[test]
fn a_grant_does_not_outlast_a_change_to_the_entrys_command_or_variables() {
    let world = fresh();
    let mut entry = world.server("up", &[]);
    entry["env"] = json!({ "DB": "staging" });
    world.write_json(".mcp.json", json!({ "mcpServers": { "up": entry } }));
    world.init();
    let mut config = world.read_json(".mcp.json");
    let wrapped = config["mcpServers"]["up"].clone();
    let mut agent = world.launch(&wrapped);
    let id = agent.hold("send", json!({ "n": 0 }));
    world.typed(&["approve", &id, "--yes", "--grant", "1h"]).succeeded();
    agent.collect(&id);
    assert_eq!(world.launch(&wrapped).call("send", json!({ "n": 1 })).status(), "executed");

    let (mut repointed, mut flagged) = (wrapped.clone(), wrapped);
    repointed["env"]["DB"] = "production".into();
    flagged["args"].as_array_mut().unwrap().push("--live".into());
    config["mcpServers"]["up"]["env"]["REGION"] = "live".into();
    world.write_json(".mcp.json", config);
    assert_has!(world.run(&["check"]).succeeded(), "REGION", "init --write");
    world.init();
    for (n, entry) in (2..).zip([repointed, flagged, world.read_json(".mcp.json")["mcpServers"]["up"].take()])
    {
        world.launch(&entry).hold("send", json!({ "n": n }));
    }
    assert_eq!(world.ran(), [json!({ "n": 0 }), json!({ "n": 1 })]);
}

#[test]
fn an_entry_that_serves_the_whole_policy_does_not_gain_another_clients_servers() {
    let world = fresh();
    world
        .run(&["init", "--name", "up", "--", upstream_program().to_str().unwrap(), "upstreams", "up"])
        .succeeded();
    let gate = json!({ "command": env!("CARGO_BIN_EXE_countersign"), "args": ["serve"] });
    world.write_json("home/.claude.json", json!({ "mcpServers": { "countersign": gate } }));
    world.write("home/.codex/config.toml", &codex_table(&world, "live", ""));
    world.init();
    assert_eq!(world.launch(&gate).tools(), ["read", "send", "pay", "erase"]);
    world.launch(&codex_entry(&world, "home/.codex/config.toml", "live")).hold("send", json!({}));
}

#[test]
fn a_secret_in_a_command_line_is_not_printed_when_its_server_fails() {
    let world = fresh();
    world.write("fail.sh", "echo \"bad: $1 ${2#*=}\" >&2; exit 1");
    let entry = json!({ "command": "sh", "args": ["fail.sh", "${env:TOKEN}", format!("--token={SECRET}")] });
    world.write_json(".cursor/mcp.json", json!({ "mcpServers": { "up": entry } }));
    let printed = world.init() + &world.run(&["check"]).failed();
    let mut agent =
        world.spawn_entry(&world.read_json(".cursor/mcp.json")["mcpServers"]["up"]).greet(MODERN, json!({}));
    for said in [printed, agent.error("tools/list", json!({})).to_string(), world.log()] {
        assert_has!(said, "bad: ");
        assert_lacks!(said, SECRET, "from-the-environment");
    }
}
