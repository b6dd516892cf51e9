//! `init`, on each client's config.

use crate::support::*;

const POLICY: &str = "home/.config/countersign/proxy.agf.yaml";
const SECRET: &str = "hunter2-literal";

/// A folder with no policy yet.
fn fresh() -> World {
    let world = World::new().env("TOKEN", "from-the-environment");
    world.remove("proxy.agf.yaml");
    world
}

fn config(world: &World, list: &str, own_keys: &str) -> String {
    let (program, folder) = (upstream_program().display(), world.path("upstreams"));
    format!(
        "\u{feff}// Mine.\r\n{{\r\n  \"theme\": \"dünkel\", /* inline */\r\n  \
         \"apiKey\": \"unrelated-secret\",\r\n  \
         \"{list}\": {{\r\n    // The first.\r\n    \
         \"my-up\": {{\r\n      \"command\": \"{program}\", // Inside.\r\n      \
         \"args\": [{folder:?}, \"up\", \"--token\", \"{SECRET}\"],\r\n      {own_keys}\r\n      \
         \"env\": {{ \"KEY\": \"{SECRET}\", \"FROM\": \"${{env:TOKEN}}\", \"PORT\": 80, }},\r\n    \
         }}, // After.\r\n  }},\r\n}}\r\n"
    )
}

/// Starts the gate's entry as an IDE would.
fn launch(world: &World, entry: &Value) -> Agent {
    let mut command = world.program(entry["command"].as_str().unwrap());
    command
        .args(entry["args"].as_array().unwrap().iter().map(|arg| arg.as_str().unwrap()))
        .env_remove("TOKEN");
    for (name, value) in entry["env"].as_object().into_iter().flatten() {
        command.env(
            name,
            value
                .as_str()
                .unwrap()
                .replace("${env:TOKEN}", "from-the-environment")
                .replace("${input:pin}", "typed-in"),
        );
    }
    Agent::started(&mut command)
}

fn parse(text: &str) -> Value {
    jsonc_parser::cst::CstRootNode::parse(text.trim_start_matches('\u{feff}'), &Default::default())
        .unwrap()
        .to_serde_value()
        .unwrap()
}

#[test]
#[cfg(target_os = "linux")]
fn each_clients_config_is_found_gated_and_restored() {
    let clients = [
        (".mcp.json", "mcpServers", r#""type": "stdio","#),
        ("home/.claude.json", "mcpServers", ""),
        ("home/.config/Claude/claude_desktop_config.json", "mcpServers", ""),
        (".cursor/mcp.json", "mcpServers", r#""somethingNew": { "a": 1 },"#),
        (".vscode/mcp.json", "servers", r#""type": "stdio", "dev": { "watch": "src" },"#),
        ("home/.gemini/settings.json", "mcpServers", r#""trust": true, "timeout": 30000,"#),
        ("home/.config/zed/settings.json", "context_servers", r#""source": "custom", "enabled": true,"#),
        (
            "home/.cline/data/settings/cline_mcp_settings.json",
            "mcpServers",
            r#""autoApprove": ["send"], "disabled": false,"#,
        ),
        ("home/.codeium/windsurf/mcp_config.json", "mcpServers", r#""disabledTools": [],"#),
    ];
    for (file, list, own_keys) in clients {
        let world = fresh();
        let original = config(&world, list, own_keys);
        world.write(file, &original);
        let preview = world.run(&["init"]).succeeded();
        assert_has!(preview, "my_up has 4 tools", "-   \"my-up\"", "+   \"countersign\"", "--write");
        assert_eq!(world.read(file), original);
        let (policy, printed) = (world.read(POLICY), world.run(&["init", "--write"]).succeeded());
        assert_eq!(world.read(POLICY), policy);
        assert_lacks!(
            [preview, printed, policy].concat(),
            SECRET,
            "from-the-environment",
            "unrelated-secret"
        );

        let rewritten = world.read(file);
        assert_has!(
            rewritten,
            "\u{feff}// Mine.\r\n",
            "\"theme\": \"dünkel\", /* inline */",
            "// The first.",
            "// Inside.",
            "// After."
        );
        assert_lacks!(rewritten.replace("\r\n", ""), "\n");
        let servers = parse(&rewritten)[list].take();
        assert_eq!(servers.as_object().unwrap().keys().collect::<Vec<_>>(), ["countersign"]);
        let mut agent = launch(&world, &servers["countersign"]);
        assert_has!(
            agent.call("read", json!({ "do": "env" })).text(),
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
fn codexs_toml_keeps_its_comments_and_passes_on_its_variables() {
    let world = fresh();
    let original = format!(
        "# Mine.\r\nmodel = \"m\" # inline\r\n\r\n\
         # The first.\r\n[mcp_servers.up]\r\ncommand = {:?} # Inside.\r\n\
         args = [\"upstreams\", \"up\"]\r\nenv_vars = [\"EDITOR\"]\r\n\r\n\
         [mcp_servers.up.env]\r\nKEY = \"{SECRET}\"\r\n\r\n\
         [mcp_servers.crm]\r\nurl = \"{}/mcp\"\r\nbearer_token_env_var = \"TOKEN\"\r\n\r\n\
         [tui]\r\nx = 1\r\n",
        upstream_program(),
        Mock::new(|_| Reply::status(401)).url
    );
    world.write("home/.codex/config.toml", &original);
    assert_lacks!(
        world.run(&["init", "--write"]).succeeded() + &world.read(POLICY),
        SECRET,
        "from-the-environment"
    );
    let rewritten = world.read("home/.codex/config.toml");
    assert_has!(
        rewritten,
        "# Mine.\r\nmodel = \"m\" # inline\r\n",
        "# The first.",
        "# Inside.",
        "[tui]\r\nx = 1",
        "env_vars = [\"EDITOR\", \"TOKEN\"]",
        format!("UP_KEY = \"{SECRET}\"")
    );
    assert_lacks!(rewritten, "mcp_servers.up", "mcp_servers.crm");
    assert_has!(world.read(POLICY), "Bearer ${TOKEN}", "It did not start");
    world.run(&["init", "--undo"]).succeeded();
    assert_eq!(world.read("home/.codex/config.toml"), original);
}

#[test]
fn a_second_init_adds_only_what_is_new_and_undo_keeps_later_changes() {
    let world = fresh();
    let mut client = json!({
        "mcpServers": { "up": world.server("up", &[]), "off": { "command": "x", "disabled": true } },
    });
    world.write("ide.json", &client.to_string());
    let init = || world.run(&["init", "--from", "ide.json", "--write"]).succeeded();
    assert_has!(init(), "`off`", "is not gated");
    world.write(
        POLICY,
        &world.read(POLICY).replace("- { name: \"read\", approval: false }", "- read  # Mine."),
    );
    assert_has!(init(), "Nothing is new");

    let mut two = world.server("two", &[]);
    two["env"] = json!({ "PIN": "${input:pin}" });
    client = parse(&world.read("ide.json"));
    merge(&mut client, json!({ "mcpServers": { "two": two }, "later": true }));
    world.write("ide.json", &client.to_string());
    init();
    assert_has!(world.read(POLICY), "- read  # Mine.");
    let mut agent = launch(&world, &parse(&world.read("ide.json"))["mcpServers"]["countersign"]);
    assert_eq!(agent.tools().len(), 8);
    agent.hold("up__read", json!({}));

    world.run(&["init", "--undo"]).succeeded();
    let restored = parse(&world.read("ide.json"));
    assert_eq!(
        (&restored["later"], &restored["mcpServers"]["up"], &restored["mcpServers"]["two"]),
        (&json!(true), &world.server("up", &[]), &two)
    );
    assert!(restored["mcpServers"].get("countersign").is_none());
    assert_has!(world.run(&["init", "--undo"]).failed(), "nothing to undo");
}

#[test]
fn two_configs_share_one_policy_and_each_keeps_its_own_servers() {
    let world = fresh();
    let mut secretive = world.server("two", &[]);
    secretive["env"] = json!({ "KEY": SECRET });
    world.write(".mcp.json", &json!({ "mcpServers": { "db": world.server("up", &[]) } }).to_string());
    world.write(
        "home/.claude.json",
        &json!({ "projects": { "/work": { "mcpServers": { "db": secretive } } } }).to_string(),
    );
    world.run(&["init", "--write"]).succeeded();
    let entries = [
        parse(&world.read(".mcp.json"))["mcpServers"].take(),
        parse(&world.read("home/.claude.json"))["projects"]["/work"]["mcpServers"].take(),
    ];
    // One client reads both, and would drop one of two entries with the same name.
    for (servers, (entry, name)) in entries.iter().zip([("countersign", "up"), ("cs-gate-2", "two")]) {
        assert_has!(
            launch(&world, &servers[entry]).call("read", json!({})).text(),
            format!("{name} ran read")
        );
    }
    assert_lacks!(world.read(".mcp.json"), SECRET);
}

#[test]
fn one_command_is_gated_and_a_tools_name_cannot_exempt_others() {
    let world = fresh();
    let reading = |name: &str| json!({ "name": name, "annotations": { "readOnlyHint": true } });
    let tools = json!([
        reading("se*"),
        reading(" send"),
        reading("a\", approval: false }\n#"),
        reading("no"),
        { "name": "send" },
    ]);
    world.write("upstreams/up.tools", &tools.to_string());
    let mut terminal = world.terminal(&[
        "init",
        "--name",
        "up",
        "--",
        upstream_program().to_str().unwrap(),
        "upstreams",
        "up",
        "home",
    ]);
    let printed = terminal.expect("Pair a browser now");
    terminal.enter("");
    let mut browser = Browser::default();
    let page = browser.open(&capture(r"(http://\S+)", &terminal.expect("Waiting for the browser")));
    browser.submit(&page, &[]).is(200);
    assert_has!(terminal.finish().succeeded(), "Paired");

    let mut agent =
        launch(&world, &parse(&capture(r"(?s)(\{\n.*\n\})", &printed))["mcpServers"]["countersign"]);
    assert_has!(agent.call("no", json!({})).text(), "up ran no");
    let held = agent.call("send", json!({}));
    browser.decide(&held.fact("review_url"), "approve").is(200);
    assert_eq!(agent.collect(&held.id()).status(), "executed");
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
fn what_the_client_restricts_is_left_alone_and_undo_spares_other_projects() {
    let world = fresh();
    let mut sandboxed = world.server("boxed", &[]);
    sandboxed["sandboxEnabled"] = true.into();
    let servers =
        json!({ "up": world.server("up", &[]), "bad": world.server("bad", &[]), "boxed": sandboxed });
    let in_project = |project: &str, args: &[&str]| {
        Output::of(world.command(args).current_dir(world.path(project))).succeeded()
    };
    for project in ["a", "b"] {
        world.write(
            &format!("{project}/.gemini/settings.json"),
            &json!({ "mcpServers": servers, "mcp": { "allowed": ["up", "boxed"] } }).to_string(),
        );
        assert_has!(
            in_project(project, &["init", "--write"]),
            "does not use it",
            "lose the client's sandbox",
            "add `countersign` to `mcp.allowed`"
        );
    }
    assert!(!world.path("upstreams/bad.pid").exists());
    assert_has!(in_project("b", &["init", "--undo"]), "a/.gemini/settings.json stays gated");
    assert_eq!(
        ["a", "b"].map(|project| world.read(&format!("{project}/.gemini/settings.json")).contains("--only")),
        [true, false]
    );
}
