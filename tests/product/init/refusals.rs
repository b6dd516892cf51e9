//! Servers that `init` must neither start nor wrap.

use super::*;

#[test]
fn a_server_that_was_refused_in_any_clients_way_is_not_started_changed_or_offered() {
    let command = |world: &World| json!([upstream_program(), world.path("upstreams"), "bad"]);
    type Settings = fn(&World, Value) -> Value;
    let cases: [(&str, &str, Settings); 14] = [
        (".mcp.json", ".claude/settings.local.json", |_, _| json!({ "disabledMcpjsonServers": ["bad"] })),
        (".mcp.json", "home/.claude/settings.json", |_, _| json!({ "disabledMcpjsonServers": ["bad"] })),
        (".mcp.json", "home/.claude.json", |world, _| {
            let folder = world.folder("");
            json!({ "projects": { folder: { "disabledMcpjsonServers": ["bad"] } } })
        }),
        (
            "home/.claude.json",
            "home/.claude/settings.json",
            |_, _| json!({ "deniedMcpServers": [{ "serverName": "bad" }] }),
        ),
        (
            "home/.claude.json",
            "home/.claude/settings.json",
            |_, words| json!({ "deniedMcpServers": [{ "serverCommand": words }] }),
        ),
        // Wrapped, it would no longer match, and so be allowed in this project.
        (
            "home/.claude.json",
            ".claude/settings.json",
            |_, words| json!({ "deniedMcpServers": [{ "serverCommand": words }] }),
        ),
        (
            "home/.claude.json",
            "home/.claude/settings.json",
            |_, _| json!({ "allowedMcpServers": [{ "serverName": "up" }] }),
        ),
        (
            "home/.gemini/settings.json",
            "home/.gemini/mcp-server-enablement.json",
            |_, _| json!({ "bad": { "enabled": false } }),
        ),
        (
            ".gemini/settings.json",
            "home/.gemini/settings.json",
            |_, _| json!({ "mcp": { "excluded": ["BAD"] } }),
        ),
        (
            ".gemini/settings.json",
            "home/.gemini/settings.json",
            |_, _| json!({ "mcp": { "allowed": ["up"] } }),
        ),
        (
            "home/.copilot/mcp-config.json",
            "home/.copilot/settings.json",
            |_, _| json!({ "disabledMcpServers": ["bad"] }),
        ),
        (
            "home/.claude.json",
            "home/.claude/settings.json",
            |_, _| json!({ "permissions": { "deny": ["mcp__bad"] } }),
        ),
        (".mcp.json", "home/.copilot/settings.json", |_, _| json!({ "disabledMcpServers": ["bad"] })),
        (".mcp.json", ".github/copilot/settings.json", |_, _| json!({ "disabledMcpServers": ["bad"] })),
    ];
    for (config, switch, settings) in cases {
        let world = fresh();
        world.write_json(
            config,
            json!({ "mcpServers": { "bad": world.server("bad", &[]), "up": world.server("up", &[]) } }),
        );
        world.write_json(switch, settings(&world, command(&world)));
        assert_has!(world.init(), "`bad` is not gated", switch.trim_start_matches("home/"));
        world.run(&["check"]).succeeded();
        assert_eq!(world.agent().tools(), ["read", "send", "pay", "erase"]);
        assert!(!world.was_started("bad"), "{switch}");
        assert_eq!(world.read_json(config)["mcpServers"]["bad"], world.server("bad", &[]));
    }
}

#[test]
fn nothing_is_started_from_a_folder_that_was_refused_or_whose_switches_cannot_be_read() {
    let world = fresh();
    let folder = world.folder("");
    let servers = json!({ "mcpServers": { "bad": world.server("bad", &[]) } });
    world.write(".codex/config.toml", &codex_table(&world, "bad", ""));
    world.write("home/.codex/config.toml", &format!("[projects.{folder:?}]\ntrust_level = \"untrusted\"\n"));
    world.write_json(".gemini/settings.json", servers.clone());
    world.write_json("home/.gemini/trustedFolders.json", json!({ folder: "DO_NOT_TRUST" }));
    world.write_json(".mcp.json", servers);
    world.write(".claude/settings.local.json", "{ \"disabledMcpjsonServers\": [");
    let printed = world.init();
    assert_has!(
        printed,
        "told Codex not to trust",
        "told Gemini CLI not to trust",
        "may refuse it, and cannot be read"
    );
    assert_lacks!(printed, "Gated:", "Changed.");
    assert!(!world.was_started("bad"));
}

#[test]
fn a_server_that_is_switched_off_after_init_is_started_by_no_command() {
    let world = fresh();
    world.write_json(
        ".mcp.json",
        json!({ "mcpServers": { "up": world.server("up", &[]), "two": world.server("two", &[]) } }),
    );
    world.init();
    world.remove("upstreams/up.pid");
    world.write_json(".claude/settings.json", json!({ "disabledMcpjsonServers": ["up"] }));
    assert_has!(world.run(&["check"]).succeeded(), "`up` is not started here");
    world.run(&["explain", "up", "send"]).succeeded();
    assert_lacks!(world.agent().tools().join(" "), "up__");
    assert!(!world.was_started("up"));
}

#[test]
fn an_entry_that_cannot_be_carried_over_exactly_is_left_alone_and_named() {
    let world = fresh();
    let http = |more: Value| {
        let mut entry = json!({ "type": "http", "url": "http://127.0.0.1:9/mcp" });
        merge(&mut entry, more);
        entry
    };
    let mut boxed = world.server("boxed", &[]);
    boxed["sandboxEnabled"] = true.into();
    let entries = [
        ("helper", http(json!({ "headersHelper": "get-token" })), "headersHelper"),
        ("novel", http(json!({ "proxy": "socks5://x" })), "`proxy`"),
        (
            "metadata",
            http(json!({ "oauth": { "authServerMetadataUrl": "http://127.0.0.1:9" } })),
            "oauth.authServerMetadataUrl",
        ),
        ("socket", http(json!({ "type": "ws" })), "transport `ws`"),
        ("untyped", http(json!({ "type": null })), "no `type`"),
        ("leaky", http(json!({ "headers": { "X": "${ANTHROPIC_API_KEY}" } })), "ANTHROPIC_API_KEY"),
        ("both", http(json!({ "command": "x" })), "both a command"),
        ("line", json!({ "command": "npx -y server" }), "whole command line"),
        ("boxed", boxed, "sandboxEnabled"),
        ("off", json!({ "command": "x", "disabled": true }), "ignores that mark"),
        ("empty", json!({ "settings": {} }), "no command or URL"),
    ];
    let original = json!({ "mcpServers": entries.iter().map(|(name, entry, _)| (*name, entry.clone())).collect::<Value>() });
    world.write_json(".mcp.json", original.clone());
    let printed = world.init();
    for (name, _, why) in entries {
        assert_has!(capture(&format!("`{name}` is not gated(.*)"), &printed), why);
    }
    assert_lacks!(printed, "Gated:", "Restart");
    assert_eq!(world.read_json(".mcp.json"), original);
    assert!(!world.was_started("boxed") && !world.path(POLICY).exists());
}

#[test]
fn a_folder_that_is_not_among_the_trusted_ones_gets_nothing_started_or_changed_for_it() {
    let world = fresh();
    let user = [
        trusting(&world, "other"),
        codex_table(&world, "off", "enabled = false"),
        codex_table(&world, "up", ""),
    ];
    world.write("home/.codex/config.toml", &user.concat());
    world.write("home/.codex/unused.config.toml", "[mcp_servers.off]\nenabled = true\n");
    let project = "[mcp_servers.off]\nenabled = true\n[mcp_servers.up]\ncwd = \"/nowhere\"\n";
    world.write(".codex/config.toml", &(codex_table(&world, "cloned", "") + project));
    world.write_json(".mcp.json", json!({ "mcpServers": { "pending": world.server("pending", &[]) } }));
    world.write_json(
        "home/.claude.json",
        json!({ "projects": { "/other": { "hasTrustDialogAccepted": true } } }),
    );
    assert_has!(
        world.init(),
        "up has 4 tools",
        "not trusted this folder in Codex",
        "not trusted this folder in Claude Code"
    );
    world.run(&["check"]).succeeded();
    assert_eq!(["off", "cloned", "pending"].map(|name| world.was_started(name)), [false; 3]);
    world.launch(&world.read_json(".mcp.json")["mcpServers"]["pending"]).hold("read", json!({}));
}

#[test]
fn a_rule_or_a_layer_that_came_after_the_wrapping_and_misses_it_is_reported() {
    let (world, server) = (fresh(), Mock::new(|request| crate::remote::mcp(request, 1)));
    world.write_json(
        "home/.claude.json",
        json!({ "mcpServers": { "crm": { "type": "http", "url": server.url } } }),
    );
    world.write("home/.codex/config.toml", &codex_table(&world, "up", ""));
    world.init();
    let requests = server.received().len();
    world.write_json(
        ".claude/settings.json",
        json!({ "deniedMcpServers": [{ "serverUrl": "http://127.0.0.1:*" }] }),
    );
    world.write(".codex/config.toml", "[mcp_servers.up]\nargs = [\"other\"]\n");
    let printed = world.init();
    assert_lacks!(printed, "Gated:");
    assert_has!(printed, "in trouble");
    assert_has!(world.run(&["check"]).failed(), "`crm`: it is refused", "`up`: Codex puts", "init --undo");
    assert_eq!(server.received().len(), requests);
}
