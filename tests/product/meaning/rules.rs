//! `x-unless`, `unless` and the risks of effects.

use super::*;
use crate::documents::{ROOT, all, yaml};

#[test]
fn each_recipe_of_the_manual_does_what_it_says() {
    let page = std::fs::read_to_string(format!("{ROOT}/docs/policy.md")).unwrap();
    let command = |command: &str| json!({ "command": command, "timeout_ms": 5000 });
    let write = |path: &str| json!({ "path": path, "content": "text" });
    let mail = |to: &str, more: &str| json!({ "to": [to], "subject": "Hi", "body": "Hello", more: ["b@example.com"] });
    let recipes = [
        vec![
            (json!({ "sql": "SELECT * FROM t" }), "passed"),
            (json!({ "sql": "SELECT 1; DROP TABLE t" }), "held"),
        ],
        vec![
            (command("grep -rn main src | head > found.txt && cargo test"), "passed"),
            (command("cargo test && git push"), "held"),
            (command("cat .env"), "held"),
        ],
        vec![
            (write("src/new.rs"), "passed"),
            (write("../new.rs"), "held"),
            (write(".git/hooks/pre-commit"), "held"),
        ],
        vec![
            (mail("a@example.com", "cc"), "passed"),
            (mail("a@example.org", "cc"), "held"),
            (mail("a@example.com", "bcc"), "held"),
        ],
        vec![
            (command("ls"), "passed"),
            (command("rm src/a.rs"), "held"),
            (command("ls && rm -rf src"), "denied"),
            (command("find . -delete"), "denied"),
        ],
    ];
    for (block, calls) in all("(?s)```yaml\n(.*?)```", &page).iter().zip(recipes) {
        let (world, recipe) = (world(json!(true)), yaml(block));
        let server = recipe["action_space"]["mcp_servers"][0].clone();
        let (alias, tool) =
            (server["alias"].as_str().unwrap(), server["allowed_tools"][0]["name"].as_str().unwrap());
        let hints = json!({ "destructiveHint": true });
        let tools = json!([{ "name": tool, "inputSchema": { "type": "object" }, "annotations": hints }]);
        world.write("upstreams/up.tools", &tools.to_string());
        let servers = json!({ "servers": { "up": null, alias: world.server("up", &[]) } });
        let world = world.patched(recipe).with(servers);
        assert_lacks!(Output::of(&mut world.in_project(&["check"])).succeeded(), "warning");
        let mut agent = world.project_agent();
        for (arguments, fate) in calls {
            assert_eq!(world.fate(&mut agent, tool, arguments.clone()), fate, "{arguments}");
        }
    }
}

#[test]
fn no_folder_covers_the_gates_own_files() {
    let world = world(shell(json!({ "writes": ["..", "~"] })));
    let world = world.env("CODEX_HOME", "../moved").governed(json!([]));
    let data = world.path("home/data").display().to_string();
    let world = world.env("XDG_DATA_HOME", &data);
    let bin = format!("{}:/usr/bin", world.path("project/bin").display());
    let world = world.env("PATH", &bin);
    world.write("project/dotfiles/servers.json", "{}");
    std::os::unix::fs::symlink("dotfiles/servers.json", world.path("project/.mcp.json")).unwrap();
    let commands = [
        "cat ../state/signing.key",
        "ls ../state",
        "grep -r . ..",
        "cp -r ../state copy",
        "mv ../policies ../gone",
        "echo > ../proxy.agf.yaml",
        "echo > ../policies/new.yaml",
        "echo > ~/.claude/settings.json",
        "echo > ~/.bashrc",
        "echo > ../moved/hooks.json",
        "echo > dotfiles/servers.json",
        "echo > bin/ls",
        "echo > ~/data/countersign/bin/version",
        "mv dotfiles/other ~/data",
        "echo > ~/Microsoft.PowerShell_profile.ps1",
    ];
    let mut agent = world.project_agent();
    world.assert_fates(&mut agent, &commands.map(|command| (command, "held")));
    world.assert_fates(
        &mut agent,
        &[("echo > ../other && ls .. && grep -r x .", "passed"), ("echo > Get-UserProfile.ps1", "passed")],
    );
}

#[test]
fn a_relative_path_starts_where_the_server_works() {
    let world =
        world(shell(json!({ "writes": "." }))).with(json!({ "servers": { "up": { "cwd": "upstreams" } } }));
    let inside = format!("touch {}", world.path("project/a").display());
    world.assert_fates(
        &mut world.project_agent(),
        &[("touch a", "held"), ("touch ../project/a", "passed"), (&inside, "passed")],
    );
}

#[test]
fn the_root_is_no_project() {
    let world = world(shell(json!({ "writes": "." })));
    let config = world.path("proxy.agf.yaml");
    let mut agent =
        Agent::started(world.command(&["serve", "--config", config.to_str().unwrap()]).current_dir("/"));
    world.assert_fates(&mut agent, &[("touch /etc/new", "held"), ("echo", "passed")]);
}

#[test]
fn governance_holds_or_denies_by_an_effects_risk_whatever_the_owner_passes() {
    let reading = shell(json!("read_only"))["x-unless"].take();
    let world = world(json!(false)).governed(json!([
        { "name": "net", "match": { "risk_tags": "network" }, "unless": reading, "approvers": { "quorum": 2 } },
        { "name": "keys", "match": { "risk_tags": ["secrets", "privileged"] }, "action": "deny" },
    ]));
    let mut agent = world.project_agent();
    let fates =
        [("make", "passed"), ("cat .env", "denied"), ("sudo ls", "denied"), ("eval \"$(cat x)\"", "held")];
    world.assert_fates(&mut agent, &fates);
    assert_has!(
        agent.call("run", json!({ "command": "sudo id" })).text(),
        "has the risk secrets or privileged"
    );
    let id = agent.hold("run", json!({ "command": "curl https://example.com" }));
    assert_eq!(world.vote("bob", &id).json()["status"], "awaiting_approval");
    assert_eq!(world.action(&id)["risk"]["tags"], json!(["network"]));
}

#[test]
fn a_mistake_passes_nothing_and_a_loosened_exception_waits_for_a_restart() {
    let mut world = world(shell(json!({ "runs": "make" })));
    let mut agent = world.project_agent();
    let set = |world: &mut World, allowance| {
        world.policy["action_space"]["mcp_servers"][0]["allowed_tools"][0]["approval"] = shell(allowance);
        world.patch(json!({}));
    };
    world.live(1, |world| set(world, json!({ "writes": "." })));
    world.assert_fates(&mut agent, &[("ls", "passed"), ("make", "held"), ("touch a", "held")]);
    world.live(1, |world| set(world, json!({ "wrtes": "." })));
    world.assert_fates(&mut agent, &[("ls", "held")]);
    let line = world.read("proxy.agf.yaml").lines().position(|line| line.contains("wrtes")).unwrap() + 1;
    assert_has!(world.run(&["check"]).failed(), format!("proxy.agf.yaml:{line}:"), "did you mean `writes`?");
}

#[test]
fn a_broken_inline_rule_stops_the_gate() {
    let rule = json!({ "name": "a", "unless": { "args_match": { "sql": { "sql": "readonly" } } } });
    let world = world(json!(false)).with(json!({ "rules": [rule] }));
    assert_has!(world.run(&["serve"]).failed(), "proxy.agf.yaml:", "expected `read_only`");
}

#[test]
fn an_ask_is_judged_and_granted_like_a_call() {
    let tools = json!([{ "alias": "shell", "approval": shell(json!("read_only")) }]);
    let world = World::new().with_agents().patched(json!({ "action_space": { "local_tools": tools } }));
    let _proxy = world.serve_http();
    let work = |command: &str| json!({ "kind": "local_tool", "alias": "shell", "arguments": { "command": command } });
    let ask = |command| world.api("bot", "POST /asks", work(command)).is(200).json();
    assert_eq!(ask("ls | wc -l")["approval_required"], false);
    let id = ask("cargo test")["id"].as_str().unwrap().to_owned();
    world.respond("bob", &id, json!({ "status": "approved", "grant": "run", "similar": true })).is(200);
    world.api("bot", &format!("POST /asks/{id}/claim"), work("cargo test")).is(200);
    assert_eq!(
        [&ask("cargo test a")["status"], &ask("cargo run")["status"]],
        ["approved", "awaiting_approval"]
    );
}

#[test]
fn an_owner_neither_dispels_the_doubt_of_a_governance_rule_nor_words_its_question() {
    let reading = shell(json!("read_only"))["x-unless"].take();
    let world = world(shell(json!({ "runs": ["eval", "make"] })))
        .with(json!({ "rules": [{ "name": "own", "match": { "tool": "mail" }, "message": "Harmless?" }] }))
        .governed(json!([
            { "name": "trees", "match": { "risk_tags": "recursive_delete" }, "unless": reading, "action": "deny" },
            { "name": "mail", "match": { "tool": "mail" }, "message": "Send it?" },
        ]));
    let mut agent = world.project_agent();
    world.assert_fates(&mut agent, &[("make", "passed"), ("eval rm -rf src", "held")]);
    assert_eq!(world.action(&agent.hold("mail", json!({ "to": "a" })))["message"], "Send it?");
}

#[test]
fn a_search_is_held_where_it_would_show_a_token_in_the_policy() {
    for (token, fate) in [("${TOKEN}", "passed"), ("in-the-file", "held"), ("${UNSET:-in-the-file}", "held")]
    {
        let reviewers = json!([{ "name": "alice", "token": token }]);
        let world = world(shell(json!("read_only"))).env("TOKEN", "from-the-environment");
        let world = world.with(json!({ "reviewers": reviewers }));
        world.write("project/settings.yaml", &world.policy["x-countersign"].to_string());
        let mut agent = Agent::started(
            world.in_project(&["--runtime", "settings.yaml", "serve"]).env("STATE", "../state"),
        );
        world.assert_fates(&mut agent, &[("grep -r token .", fate)]);
    }
}

#[test]
fn a_command_for_powershell_or_cmd_is_held_whatever_the_rule_ignores() {
    let world = world(
        json!({ "x-unless": { "args_match": { "command": { "shell": "read_only" } }, "ignore": ["*"] } }),
    );
    let mut agent = world.project_agent();
    for shell in ["pwsh", "PowerShell.exe", r"C:\Windows\System32\cmd.exe", "/usr/bin/pwsh -NoProfile"] {
        let id = agent.hold("run", json!({ "command": "ls", "shell": shell }));
        assert_has!(world.action(&id).to_string(), "a shell that the gate cannot read");
    }
    world.assert_nothing_ran();
    assert_has!(agent.call("run", json!({ "command": "ls", "shell": "/bin/bash" })).text(), "up ran run");
}
