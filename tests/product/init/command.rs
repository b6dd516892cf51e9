//! `init -- COMMAND…`.

use super::*;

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

    let mut agent = world.launch(&parse(&capture(r"(?s)(\{\n.*\n\})", &printed))["mcpServers"]["up"]);
    assert_has!(agent.call("no", json!({})).text(), "up ran no");
    let held = agent.call("send", json!({}));
    browser.decide(&held.fact("review_url"), "approve").is(200);
    assert_eq!(agent.collect(&held.id()).status(), "executed");
}

#[test]
fn with_a_config_the_commands_entry_is_wrapped_in_place_or_added() {
    let world = fresh();
    let original =
        json!({ "mcpServers": { "mine": world.server("up", &[]), "other": world.server("other", &[]) } });
    world.write_json("ide.json", original.clone());
    let (program, folder) = (upstream_program().to_str().unwrap(), world.path("upstreams"));
    let init = |more: &[&str]| {
        let start = [
            "init",
            "--from",
            "ide.json",
            "--write",
            "--name",
            "new",
            "--",
            program,
            folder.to_str().unwrap(),
        ];
        world.run(&[&start[..], more].concat()).succeeded()
    };
    init(&["up"]);
    assert_lacks!(init(&["new", "--token", SECRET]) + &world.read(POLICY), SECRET);
    let entries = world.read_json("ide.json")["mcpServers"].take();
    assert_eq!(entries["other"], original["mcpServers"]["other"]);
    for (entry, name) in [("mine", "up"), ("new", "new")] {
        assert_has!(world.launch(&entries[entry]).call("read", json!({})).text(), format!("{name} ran read"));
    }
    world.run(&["init", "--undo"]).succeeded();
    assert_eq!(world.read_json("ide.json"), original);
}
