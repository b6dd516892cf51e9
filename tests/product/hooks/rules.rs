//! One policy for every client: what each tool is to the rules.

use super::*;

fn verdict(said: Said) -> &'static str {
    match said {
        Said::Runs(None) => "runs",
        Said::Blocked(words) if words.starts_with("NOT RUN YET") => "held",
        other => panic!("{other:?}"),
    }
}

#[test]
fn each_tool_that_reads_or_changes_a_file_passes_only_in_the_project() {
    let world = world();
    let patch = |path: &str| {
        format!(
            "*** Begin Patch\n*** Add File: new.txt\n+x\n*** Update File: src/a.txt\n*** Move to: {path}\n*** End Patch"
        )
    };
    for (path, expected) in [("src/a.txt", "runs"), ("../outside/b.txt", "held"), (".env", "held")] {
        for (client, tool, arguments) in [
            ("claude-code", "Write", json!({ "file_path": path, "content": "x" })),
            (
                "claude-code",
                "Edit",
                json!({ "file_path": path, "old_string": "a", "new_string": "b", "replace_all": true }),
            ),
            (
                "claude-code",
                "NotebookEdit",
                json!({ "notebook_path": path, "new_source": "x", "cell_id": "1" }),
            ),
            ("claude-code", "Read", json!({ "file_path": path, "limit": 5 })),
            ("claude-code", "Grep", json!({ "pattern": "x", "path": path, "-i": true })),
            ("claude-code", "Grep", json!({ "pattern": "x", "glob": format!("{path}*") })),
            ("claude-code", "Glob", json!({ "pattern": path })),
            ("claude-code", "Monitor", json!({ "command": format!("tail -f {path}"), "timeout_ms": 5 })),
            ("codex", "apply_patch", json!({ "command": patch(path) })),
            ("codex", "view_image", json!({ "path": path })),
            ("gemini", "write_file", json!({ "file_path": format!("@{path}"), "content": "x" })),
            (
                "gemini",
                "replace",
                json!({ "file_path": path, "old_string": "a", "new_string": "b", "instruction": "x" }),
            ),
            ("gemini", "read_file", json!({ "file_path": path })),
            ("gemini", "read_many_files", json!({ "include": ["src/*.txt", path] })),
            ("copilot", "create", json!({ "path": path, "file_text": "x" })),
            ("copilot", "edit", json!(json!({ "path": path, "old_str": "a", "new_str": "b" }).to_string())),
            ("copilot", "apply_patch", json!(patch(path))),
            ("copilot", "view", json!({ "path": path, "view_range": [1, 2] })),
            ("copilot", "grep", json!({ "pattern": "x", "paths": ["src", path] })),
        ] {
            assert_eq!(
                verdict(Client::new(&world, client).call(tool, arguments.clone())),
                expected,
                "{tool} {arguments}"
            );
        }
    }
}

#[test]
fn what_could_change_the_meaning_of_a_call_holds_it() {
    let world = world();
    world.write("project/deep/.git/config", "");
    for (client, tool, arguments, expected) in [
        (
            "claude-code",
            "Bash",
            json!({ "command": "ls", "timeout": 5, "dangerouslyDisableSandbox": false }),
            "runs",
        ),
        ("claude-code", "Bash", json!({ "command": "ls", "dangerouslyDisableSandbox": true }), "held"),
        ("claude-code", "Bash", json!({ "command": "ls", "env": { "PATH": "." } }), "held"),
        ("claude-code", "PowerShell", json!({ "command": "ls" }), "held"),
        ("claude-code", "Glob", json!({ "pattern": "src/**/*.{rs,md}" }), "runs"),
        ("claude-code", "Glob", json!({ "pattern": "*/../../*" }), "held"),
        ("claude-code", "Glob", json!({ "pattern": "{C:,x}/Windows/*" }), "held"),
        (
            "claude-code",
            "Write",
            json!({ "file_path": "node_modules/countersign/a.js", "content": "" }),
            "held",
        ),
        ("claude-code", "WebFetch", json!({ "url": "https://docs.example/a", "prompt": "x" }), "runs"),
        ("claude-code", "Monitor", json!({ "ws": { "url": "wss://other.example" } }), "held"),
        ("gemini", "web_fetch", json!({ "prompt": "Read https://docs.example/a" }), "runs"),
        (
            "gemini",
            "web_fetch",
            json!({ "prompt": "Read https://docs.example/a and https://other.example" }),
            "held",
        ),
        ("gemini", "web_fetch", json!({ "prompt": "Read the news" }), "held"),
        ("gemini", "read_file", json!({ "file_path": "server.%70em" }), "held"),
        ("gemini", "read_file", json!({ "file_path": "100%25.txt" }), "runs"),
        ("copilot", "glob", json!({ "pattern": "*", "paths": [". ../outside"] }), "held"),
        ("codex", "apply_patch", json!({ "command": "*** Add File: ~/../project/../../x" }), "held"),
        ("gemini", "run_shell_command", json!({ "command": "cat ../src/a.txt", "dir_path": "src" }), "runs"),
        ("gemini", "run_shell_command", json!({ "command": "echo", "dir_path": "../outside" }), "held"),
        ("gemini", "replace", json!({ "file_path": "config", "old_string": "a", "new_string": "b" }), "held"),
    ] {
        assert_eq!(
            verdict(Client::new(&world, client).call(tool, arguments.clone())),
            expected,
            "{tool} {arguments}"
        );
    }
    for client in CLIENTS {
        let moved = Client::new(&world, client).with(json!({ "cwd": world.path("outside") }));
        assert_eq!(verdict(moved.shell("rm b.txt")), "held", "an agent must not choose its project");
    }
    let remote = Client::new(&world, "codex").with(json!({ "tool_target_is_remote": true }));
    assert_eq!(verdict(remote.shell("echo")), "held");
    world.write("project/.claude/worktrees/a/x", "");
    let in_worktree =
        Client::new(&world, "claude-code").with(json!({ "cwd": world.path("project/.claude/worktrees/a") }));
    assert_eq!(verdict(in_worktree.shell("touch x")), "runs");
}

#[test]
fn a_tool_that_is_not_listed_is_left_to_the_client_and_any_other_is_listed_by_its_name() {
    let listed = json!([{ "alias": "Agent", "approval": true }, { "alias": "Write", "approval": true }]);
    let world = world().patched(json!({ "action_space": { "local_tools": listed } }));
    let client = Client::new(&world, "claude-code");
    assert_eq!(client.shell("rm -rf /srv"), RUNS);
    assert_eq!(client.call("mcp__up__await_action", json!({ "action_id": "act_1" })), RUNS);
    assert!(!world.path("state").exists());
    client.call("Agent", json!({ "prompt": "Go" })).held();
    client.call("Write", json!({ "file_path": "a", "content": "" })).held();
}

#[test]
fn governance_and_a_runs_limit_bind_a_hook() {
    let denial =
        json!({ "name": "no_trees", "action": "deny", "match": { "risk_tags": ["recursive_delete"] } });
    let world = world().governed(json!([denial]));
    let world = world.patched(json!({ "constraints": { "limits": { "max_tool_calls": 3 } } }));
    let (client, _proxy) = (Client::new(&world, "codex"), world.serve_http());
    assert_eq!([client.shell("ls"), client.shell("ls")], [RUNS, RUNS]);
    assert_has!(client.shell("rm -rf src").blocked(), "DENIED", "no_trees");
    assert_has!(
        Response::to(request("GET", &world.url("/metrics")).bearer_auth("alice-token")),
        "local_tools:shell\"} 2"
    );
    client.shell("make").held();
    assert_has!(client.call("view_image", json!({ "path": "a.png" })).blocked(), "max_tool_calls");
}

#[test]
fn a_retry_joins_its_action_though_the_policy_now_passes_it() {
    let world = world();
    let id = Client::new(&world, "codex").shell("make").held();
    let world = world
        .patched(json!({ "action_space": { "local_tools": [{ "alias": "shell", "approval": false }] } }));
    assert_eq!(Client::new(&world, "codex").shell("make").held(), id);
    assert_eq!(Client::new(&world, "codex").shell("make all"), RUNS);
}

#[test]
fn no_argument_makes_a_powershell_command_readable() {
    let group = json!({ "args_match": { "command": { "shell": "read_only" } }, "ignore": ["*"] });
    let listed = json!([{ "alias": "shell", "approval": { "x-unless": group } }]);
    let world = world().patched(json!({ "action_space": { "local_tools": listed } }));
    for (tool, expected) in [("Bash", "runs"), ("PowerShell", "held")] {
        let arguments = json!({ "command": "ls", "language": "en" });
        assert_eq!(verdict(Client::new(&world, "claude-code").call(tool, arguments)), expected);
    }
}
