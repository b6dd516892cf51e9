//! Entries with a URL.

use super::*;
use crate::remote::provider::{Protected, log_in};
use crate::remote::{calls, mcp};

#[test]
fn a_remote_entry_sends_the_same_headers_and_no_secret_is_in_the_policy_or_on_a_command_line() {
    let (world, server) = (fresh(), Mock::new(|request| mcp(request, 1)));
    let url = format!("{}/mcp?key={SECRET}", server.url);
    let original = format!(
        "{{ \"servers\": {{ \"crm\": {{\n  \"type\": \"http\",\n  \"url\": \"{url}\", // Live.\n  \
         \"headers\": {{ \"Authorization\": \"Bearer ${{env:TOKEN}}\", \"X-Key\": \"{SECRET}\" }}\n}} }} }}"
    );
    world.write(".vscode/mcp.json", &original);
    let printed = world.init() + &world.run(&["check"]).succeeded();
    assert_has!(printed, "crm has 2 tools");
    assert_has!(world.read(".vscode/mcp.json"), "// Live.");
    let entry = world.read_json(".vscode/mcp.json")["servers"]["crm"].take();
    assert_eq!((&entry["type"], entry.get("url")), (&json!("stdio"), None));
    assert_lacks!(
        [printed, world.read(POLICY), entry["args"].to_string()].concat(),
        SECRET,
        "from-the-environment"
    );

    let mut agent = world.launch(&entry);
    let id = agent.hold("send", json!({}));
    assert!(calls(&server).is_empty());
    world.typed(&["approve", &id, "--yes"]).succeeded();
    assert_eq!(agent.collect(&id).status(), "executed");
    let [call] = &calls(&server)[..] else { panic!() };
    assert_eq!(call.route, format!("POST /mcp?key={SECRET}"));
    assert_eq!(
        (&*call.headers["authorization"], &*call.headers["x-key"]),
        ("Bearer from-the-environment", SECRET)
    );
}

#[test]
fn codexs_header_variables_keep_their_meaning_and_an_unset_token_costs_only_its_server() {
    const CONFIG: &str = "home/.codex/config.toml";
    let (world, server) = (fresh(), Mock::new(|request| mcp(request, 1)));
    let original = format!(
        "# Mine.\r\n[mcp_servers.crm]\r\nurl = \"{0}/mcp\" # Live.\r\nbearer_token_env_var = \"TOKEN\"\r\n\
         http_headers = {{ X-Plain = \"${{HOME}}\" }}\r\n\
         env_http_headers = {{ X-Set = \"TOKEN\", X-Unset = \"NONE\" }}\r\n\r\n\
         [mcp_servers.locked]\r\nurl = \"{0}/locked\"\r\nbearer_token_env_var = \"NONE\"\r\n\r\n[tui]\r\nx = 1\r\n",
        server.url
    );
    world.write(CONFIG, &original);
    world.init();
    assert_has!(world.run(&["check"]).succeeded(), "NONE");
    assert_has!(
        world.read(CONFIG),
        "# Mine.\r\n",
        "# Live.",
        "env_vars = [\"TOKEN\", \"NONE\"]\r\n",
        "[tui]\r\nx = 1"
    );

    assert!(!world.spawn_entry(&codex_entry(&world, CONFIG, "locked")).process.ends_well());
    assert_has!(world.log(), "the variable NONE");
    world.launch(&codex_entry(&world, CONFIG, "crm")).hold("send", json!({}));
    let last =
        server.received().into_iter().rfind(|request| request.json()["method"] == "tools/list").unwrap();
    let headers = ["authorization", "x-plain", "x-set", "x-unset"]
        .map(|name| last.headers.get(name).map(String::as_str));
    assert_eq!(
        headers,
        [Some("Bearer from-the-environment"), Some("${HOME}"), Some("from-the-environment"), None]
    );
    assert!(server.received().iter().all(|request| !request.route.contains("locked")));

    world.run(&["init", "--undo"]).succeeded();
    assert_eq!(world.read(CONFIG), original);
}

#[test]
fn a_server_that_wants_a_sign_in_is_named_among_the_next_steps_and_works_after_it() {
    let (world, server) = (fresh(), Protected::new().server);
    let entry = json!({ "type": "remote", "url": format!("{}/mcp", server.url), "oauth": { "clientId": "app", "scope": "read" } });
    world.write_json("opencode.json", json!({ "mcp": { "crm": entry, "timeout": { "startup": 1000 } } }));
    let printed = world.init();
    assert_has!(printed, "Sign in to crm", "login crm");
    assert_lacks!(printed, "`timeout`");
    let entry = world.read_json("opencode.json")["mcp"]["crm"].take();
    assert_eq!(entry["type"], "local");
    log_in(&world, "crm");
    assert!(server.received().iter().any(|request| request.body.contains("client_id=app")));
    world.launch(&entry).hold("send", json!({}));
    assert!(calls(&server).is_empty());
}

#[test]
fn an_entry_for_the_older_sse_transport_works_wrapped() {
    // Another gate serves as the server, and passes every call.
    let (world, remote) = (fresh(), World::new().rules(json!({})));
    let _server = remote.serve_http();
    world.write_json(
        ".mcp.json",
        json!({ "mcpServers": { "old": { "type": "sse", "url": remote.url("/sse") } } }),
    );
    world.init();
    let mut agent = world.launch(&world.read_json(".mcp.json")["mcpServers"]["old"]);
    let id = agent.hold("send", json!({}));
    assert!(remote.ran().is_empty());
    world.typed(&["approve", &id, "--yes"]).succeeded();
    assert_has!(agent.collect(&id).text(), "up ran send");
    assert_eq!(remote.ran().len(), 1);
}

#[test]
fn a_registered_client_keeps_the_redirect_that_it_is_registered_with() {
    let (world, server) = (fresh(), Protected::new().server);
    let entry =
        json!({ "type": "http", "url": format!("{}/mcp", server.url), "oauth": { "clientId": "app" } });
    world.write("home/.claude.json", &json!({ "mcpServers": { "crm": entry } }).to_string());
    world.run(&["init", "--write"]).succeeded();
    assert_eq!(capture(r"^http://localhost:\d+(.*)", &log_in(&world, "crm").0["redirect_uri"]), "/callback");
}
