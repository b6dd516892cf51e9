//! The policy that `init` drafts. `servers.json` has the tools of twelve public servers, without their prose.

use super::*;

/// Drafts a policy for a server with these tools, from the folder `project`.
fn drafted(tools: &Value) -> (World, String) {
    let world = fresh();
    world.write("project/README.md", "");
    world.write("upstreams/up.tools", &tools.to_string());
    // With no folder on its command line, the server could reach any.
    let script = format!("#!/bin/sh\nexec {:?} {:?} up\n", upstream_program(), world.path("upstreams"));
    world.write("server", &script);
    Output::of(&mut world.shell("chmod +x server")).succeeded();
    let printed =
        Output::of(&mut in_project(&world, &["init", "--name", "up", "--", &world.folder("server")]))
            .succeeded();
    (world, printed)
}

fn in_project(world: &World, args: &[&str]) -> std::process::Command {
    let mut command = world.command(args);
    command.current_dir(world.path("project"));
    command
}

fn agent(world: &World) -> Agent {
    Agent::started(&mut in_project(world, &["serve", "--wrap", "up", "--", &world.folder("server")]))
}

fn passes(world: &World, agent: &mut Agent, tool: &str, arguments: Value) -> bool {
    let before = world.calls_to("up").len();
    agent.call(tool, arguments.clone());
    // The others are its previews.
    world.calls_to("up")[before..].iter().any(|call| call["name"] == tool && call["arguments"] == arguments)
}

#[test]
fn for_twelve_popular_servers_what_only_reads_passes_and_nothing_else() {
    let servers: Value = serde_json::from_str(include_str!("../../data/servers.json")).unwrap();
    let cases = include_str!("../../data/profile-cases.jsonl");
    for (name, server) in servers.as_object().unwrap() {
        let (world, _) = drafted(&server["tools"]);
        assert_lacks!(Output::of(&mut in_project(&world, &["check"])).succeeded(), "would pass", "fault:");
        let mut agent = agent(&world);
        let cases = cases.replace("PROJECT", &world.folder("project"));
        let own: Vec<_> = cases.lines().map(parse).filter(|case| case["server"] == **name).collect();
        assert!(own.len() >= server["tools"].as_array().unwrap().len(), "{name}");
        for case in own {
            let has_passed =
                passes(&world, &mut agent, case["tool"].as_str().unwrap(), case["arguments"].clone());
            assert_eq!(has_passed, case["expect"] == "pass", "{case}");
        }
    }
}

#[test]
fn a_tool_that_calls_itself_read_only_passes_only_with_harmless_arguments() {
    let tool = |name: &str, properties: Value, required: &[&str]| {
        let schema = json!({ "type": "object", "properties": properties, "required": required });
        json!({ "name": name, "annotations": { "readOnlyHint": true }, "inputSchema": schema })
    };
    let (world, _) = drafted(&json!([
        tool("slurp", json!({ "absolutePath": {}, "lines": {} }), &["absolutePath"]),
        tool("snap", json!({ "depth": {}, "output_path": {} }), &[]),
        tool(
            "context",
            json!({ "operation": { "enum": ["list", "get", "set"] }, "name": {} }),
            &["operation"]
        ),
    ]));
    let key = format!("{}/signing.key", capture(r#"state_dir: "(.*)""#, &world.read(POLICY)));
    let cases = [
        ("slurp", json!({ "absolutePath": "README.md", "lines": 1 }), json!({ "absolutePath": key })),
        ("snap", json!({ "depth": 1 }), json!({ "output_path": "README.md" })),
        ("context", json!({ "operation": "get" }), json!({ "operation": "set", "name": "production" })),
    ];
    let mut agent = agent(&world);
    for (tool, harmless, harmful) in cases {
        assert_eq!(
            [harmless, harmful].map(|arguments| passes(&world, &mut agent, tool, arguments)),
            [true, false],
            "{tool}"
        );
    }

    let free = regex::Regex::new(r"(?s)- name: slurp.*?lines\][ }]*\n").unwrap();
    world.write(POLICY, &*free.replace(&world.read(POLICY), "- { name: slurp, approval: false }\n"));
    let checked = Output::of(&mut in_project(&world, &["check"])).succeeded();
    assert_has!(checked, "`slurp` of `up` would pass with the path of the signing key");
}

#[test]
fn a_server_without_hints_or_a_profile_gets_lines_to_uncomment() {
    let names = ["list_orders", "getCustomer", "get_or_create_cart", "refund", "search_and_replace"];
    let (world, printed) = drafted(&names.iter().map(|name| json!({ "name": name })).collect());
    assert_has!(printed, "for calls that seem only to read: list_orders, getCustomer.");
    let passing = || {
        let mut agent = agent(&world);
        let text = world.read(POLICY);
        names.map(|name| passes(&world, &mut agent, name, json!({ "n": text.len() })))
    };
    assert_eq!(passing(), [false; 5]);
    world.write(POLICY, &world.read(POLICY).replace("# - { name", "- { name"));
    Output::of(&mut in_project(&world, &["check"])).succeeded();
    assert_eq!(passing(), [true, true, false, false, false]);
}

#[test]
fn the_kubernetes_context_is_looked_up_unless_the_tool_heeds_its_own() {
    let servers: Value = serde_json::from_str(include_str!("../../data/servers.json")).unwrap();
    let (world, _) = drafted(&servers["kubernetes"]["tools"]);
    let mut agent = agent(&world);
    let arguments = json!({ "name": "shop", "context": "dev" });
    assert_has!(
        world.action(&agent.hold("kubectl_scale", arguments.clone()))["effects"],
        "in the context dev"
    );
    assert_eq!(world.calls_to("up"), Vec::<Value>::new());
    agent.hold("uninstall_helm_chart", arguments);
    assert_eq!(world.calls_to("up")[0]["name"], "kubectl_context");
}
