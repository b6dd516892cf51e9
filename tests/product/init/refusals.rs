//! Servers that `init` must neither start nor wrap.

use super::*;

#[test]
fn a_server_that_was_refused_in_any_clients_way_is_not_started_changed_or_offered() {
    let command = |world: &World| json!([upstream_program(), world.path("upstreams"), "bad"]);
    type Settings = fn(&World, Value) -> Value;
    let cases: [(&str, &str, Settings); 13] = [
        (".mcp.json", ".claude/settings.local.json", |_, _| json!({ "disabledMcpjsonServers": ["bad"] })),
        (".mcp.json", "home/.claude/settings.json", |_, _| json!({ "disabledMcpjsonServers": ["bad"] })),
        (".mcp.json", "home/.claude.json", |world, _| {
            let folder = world.path("").components().collect::<std::path::PathBuf>();
            json!({ "projects": { folder.to_str().unwrap(): { "disabledMcpjsonServers": ["bad"] } } })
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
    let folder = world.path("").components().collect::<std::path::PathBuf>();
    let servers = json!({ "mcpServers": { "bad": world.server("bad", &[]) } });
    world.write(".codex/config.toml", &codex_table(&world, "bad", ""));
    world.write("home/.codex/config.toml", &format!("[projects.{folder:?}]\ntrust_level = \"untrusted\"\n"));
    world.write_json(".gemini/settings.json", servers.clone());
    world.write_json("home/.gemini/trustedFolders.json", json!({ folder.to_str().unwrap(): "DO_NOT_TRUST" }));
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
