//! Whatever goes wrong, the call is blocked, and the user is told how to get working again.

use super::*;

#[track_caller]
fn assert_fails(said: Said, cause: &str) {
    assert_has!(said.blocked(), cause, "countersign check", "countersign init --undo");
}

#[test]
fn input_that_cannot_be_read_blocks_the_call() {
    let world = world();
    for id in CLIENTS {
        let client = Client::new(&world, id);
        let good = client.event(client.shell_tool(), json!({ "command": "ls" })).to_string();
        let twice = good.replace(r#""command":"ls""#, r#""command":"ls","command":"rm -r /""#);
        let deep = "[".repeat(100_000);
        for input in [
            b"".as_slice(),
            b"\xff\xfe",
            b"[]",
            b"{}",
            &good.as_bytes()[..40],
            twice.as_bytes(),
            deep.as_bytes(),
        ] {
            assert_fails(client.spawn(client.command(), input).said(), "cannot be read");
        }
        assert_eq!(client.spawn(client.command(), format!("\u{feff}{good}\r\n").as_bytes()).said(), RUNS);
        for arguments in
            [json!({ "cmd": "ls" }), json!({ "command": ["ls"] }), json!({ "command": null }), json!(7)]
        {
            assert_fails(client.call(client.shell_tool(), arguments), "cannot be read");
        }
    }
    let codex = Client::new(&world, "codex");
    assert_fails(codex.call("apply_patch", json!({ "command": "--- a\n+++ /etc/passwd" })), "names no file");
    assert_fails(codex.with(json!({ "hook_event_name": "PostToolUse" })).shell("ls"), "PreToolUse");
    assert_eq!(history(&world), Vec::<Value>::new());
}

#[test]
fn a_policy_that_is_broken_gone_or_misspelt_blocks_the_call() {
    let world = world();
    let good = world.read("proxy.agf.yaml");
    for (text, cause) in [
        ("metadata: [".to_owned(), "proxy.agf.yaml:"),
        (good.replace("local_tools", "local_tool"), "is `local_tool` meant to be `local_tools`"),
        (good.replace("action_space", "action_spaces"), "`action_spaces`"),
        (good.replace(r#""alias": "shell""#, r#""alias": "shel""#), "is `shel` meant to be `shell`"),
    ] {
        world.write("proxy.agf.yaml", &text);
        for id in CLIENTS {
            assert_fails(Client::new(&world, id).shell("rm -rf src"), cause);
        }
    }
    world.remove("proxy.agf.yaml");
    assert_fails(Client::new(&world, "codex").shell("ls"), "no such file");
}

#[test]
fn a_store_that_is_damaged_or_hangs_and_a_channel_that_cannot_start_block_the_call() {
    let world = world();
    let client = Client { options: vec!["--time-limit", "2s"], ..Client::new(&world, "codex") };
    assert_eq!(Client::new(&world, "codex").shell("ls"), RUNS);
    let database = world.database();
    database.execute_batch("BEGIN IMMEDIATE").unwrap();
    assert_fails(client.shell("rm -rf src"), "ran out of time");
    drop(database);

    world.write("state/countersign.db", &"not a database".repeat(99));
    for id in CLIENTS {
        assert_fails(Client::new(&world, id).shell("ls"), "the store is damaged");
    }
    let world =
        super::world().with(json!({ "notify": [{ "name": "phone", "type": "ntfy", "url": "${TOPIC}" }] }));
    assert_fails(Client::new(&world, "gemini").shell("rm -rf src"), "TOPIC");
}

#[test]
fn input_that_never_ends_blocks_the_call_in_time() {
    let world = world();
    let mut command =
        Client { options: vec!["--time-limit", "1s"], ..Client::new(&world, "codex") }.command();
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let _open = child.stdin.take();
    assert_fails(Running(Process(child), "codex").said(), "ran out of time");
}

#[test]
fn a_session_that_cannot_be_kept_blocks_the_call_and_names_the_folder() {
    let world = world();
    world.write("state/sessions", "a file, where a folder should be");
    assert_has!(
        Client::new(&world, "claude-code").shell("ls").blocked(),
        "state/sessions",
        "this session's file"
    );
}
