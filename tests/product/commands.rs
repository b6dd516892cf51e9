//! The terminal: deciding, checking, explaining, and the demo.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::support::*;

#[test]
fn approve_shows_the_call_asks_and_is_bound_to_what_it_showed() {
    let world = World::new();
    let mut agent = world.agent();
    let id = agent.hold("pay", json!({ "to": "A", "amount": 500 }));
    let asked = |answer: &str, meanwhile: &dyn Fn()| {
        let mut terminal = world.terminal(&["approve", &id]);
        assert_has!(terminal.expect("Approve? [y/N]"), "\"A\"", "rule up");
        meanwhile();
        terminal.enter(answer);
        terminal.finish()
    };
    assert_has!(asked("", &|| ()).failed(), "still waits");
    assert_has!(
        asked("y", &|| drop(world.run(&["edit", &id, "--set", "amount=90"]).succeeded())).failed(),
        "stale"
    );
    assert_has!(world.typed(&["approve", &id, "--yes"]).failed(), "stale");
    assert_has!(world.typed(&["approve", "act_none"]).failed(), "no action with the id act_none");
    world.assert_nothing_ran();
    asked("y", &|| ()).succeeded();
    assert_eq!(
        (agent.collect(&id).status(), world.ran()),
        ("executed".into(), vec![json!({ "to": "A", "amount": 90 })])
    );
    assert_has!(world.run(&["show", &id]).succeeded(), "up ran pay", "Approved by alice in a terminal");
}

#[test]
fn approve_spells_out_a_grant_and_asks_although_a_digest_is_given() {
    let world = World::new();
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    let digest = world.action(&id)["digest"].as_str().unwrap().to_owned();
    let mut terminal = world.terminal(&["approve", &id, "--digest", &digest, "--grant", "always"]);
    assert_has!(terminal.expect("Approve? [y/N]"), "any agent may call up.send with any arguments");
    world.assert_nothing_ran();
    terminal.enter("y");
    assert_has!(terminal.finish().succeeded(), "The grant is in force");
}

#[test]
fn an_edit_with_no_terminal_is_recorded_as_such_and_shown_even_if_it_is_masked() {
    let world = World::new().with(json!({ "servers": { "up": { "redact": ["pin"] } } }));
    let mut agent = world.agent();
    let id = agent.hold("pay", json!({ "to": "A", "pin": "1234" }));
    let code = world.code(&id);
    assert_has!(world.run(&["edit", &id, "--set", "amont=7"]).failed(), "did you mean `amount`");
    world.run(&["edit", &id, "--set", "pin=9999"]).succeeded();
    assert_eq!(world.events().last().unwrap()["proof"], "command");
    for command in [&["pending"][..], &["show", &id]] {
        let shown = world.typed(command).succeeded();
        assert_has!(shown, "Edited by alice (changed: pin)");
        assert_lacks!(shown, "\"9999\"");
    }
    let answer = agent.call("approve_action", json!({ "action_id": id, "code": code }));
    assert_has!(answer.text(), "from before the action changed", "pin: a masked value");
    world.assert_nothing_ran();
}

#[test]
fn watch_decides_calls_as_they_arrive_and_never_the_wrong_one() {
    let world = World::new();
    let (mut agent, mut watch) = (world.agent(), world.terminal(&["watch"]));
    watch.expect("Waiting for calls");
    watch.enter("a");
    let (first, second) = (agent.hold("send", json!({ "n": 1 })), agent.hold("send", json!({ "n": 2 })));
    assert_has!(watch.expect("[q]uit?"), first);
    world.run(&["cancel", &first, "--reason", "gone"]).succeeded();
    watch.expect("changed elsewhere");
    watch.enter("a");
    assert_has!(watch.expect("[q]uit?"), second);
    world.assert_nothing_ran();
    watch.enter("r");
    watch.expect("Reason");
    watch.enter("not today");
    assert_has!(agent.collect(&second).text(), "not today");

    let third = agent.hold("send", json!({ "n": 3 }));
    watch.expect("[q]uit?");
    watch.enter("g");
    assert_eq!(
        [agent.collect(&third).status(), agent.call("send", json!({ "n": 4 })).status()],
        ["executed"; 2]
    );
    assert_has!(world.run(&["history", "--status", "executed"]).succeeded(), "2 of 2 actions");
}

#[test]
fn an_editor_changes_the_arguments_and_a_bad_draft_is_kept() {
    let world = World::new();
    let id = world.agent().hold("pay", json!({ "to": "A" }));
    let with_editor = |content: &str| {
        world.write("typed.json", content);
        world
            .clone()
            .env("EDITOR", "cp typed.json")
            .env("TMPDIR", world.path("").to_str().unwrap())
            .typed(&["edit", &id])
    };
    let refusal = with_editor("{\"to\": 5}").failed();
    assert_eq!(world.read(&capture(r"kept in (\S+json)", &refusal)), "{\"to\": 5}");
    with_editor("\u{feff}{\"to\": \"B\"}\r\n").succeeded();
    assert_eq!(world.action(&id)["arguments"], json!({ "to": "B" }));
}

#[test]
fn pair_and_link_say_when_a_phone_could_not_open_the_link() {
    let mut world = World::new();
    let id = world.agent().hold("send", json!({}));
    for command in [&["pair"][..], &["link", &id]] {
        assert_has!(world.typed(command).succeeded(), "A phone cannot open this link", "no proxy is running");
    }
    world.patch(json!({ "x-countersign": { "public_url": "https://gate.example" } }));
    assert_has!(
        world.typed(&["pair"]).succeeded(),
        "https://gate.example/pair/",
        "▀",
        "listens on loopback only"
    );
}

#[test]
fn check_lists_each_tools_rule_and_offline_starts_nothing() {
    let when_large = json!({ "condition": { "args_match": { "amount": { "gt": 100 } } } });
    let rules = json!({
        "approval": true,
        "allowed_tools": [
            { "name": "read", "approval": false },
            "send",
            { "name": "pay", "approval": when_large },
        ],
    });
    let world = World::new().rules(rules);
    let world =
        world.governed(json!([{ "name": "two", "match": { "tool": "send" }, "approvers": { "quorum": 2 } }]));
    assert_has!(world.run(&["check", "--offline"]).succeeded(), "hold if amount > 100");
    assert!(!world.path("upstreams/up.pid").exists());
    let report = world.run(&["check", "--json"]).json();
    let rules: Vec<_> = report["tools"].as_array().unwrap().iter().map(|row| row["rule"].clone()).collect();
    assert_eq!(
        rules,
        [
            "pass",
            "hold; hold (org/two: 2 reviewers, other than the requester)",
            "hold if amount > 100",
            "hidden"
        ]
    );
    assert!(!world.path("state").exists());
}

#[test]
fn check_lists_each_tools_arguments_when_asked() {
    let world = World::new().rules(json!({ "approval": true, "allowed_tools": ["pay", "sendd"] }));
    let tools = json!([
        { "name": "pay", "inputSchema": { "properties": { "amount": {}, "to\u{1b}[2J": {} } } },
        { "name": "send" },
    ]);
    world.write("upstreams/up.tools", &tools.to_string());
    let listed = world.run(&["check", "--arguments"]).failed();
    assert_has!(listed, "ARGUMENTS", "amount, to");
    assert_lacks!(listed, "\u{1b}", "; hold");
    assert_lacks!(world.run(&["check"]).failed(), "ARGUMENTS");
    let world = world.rules(json!({ "approval": true }));
    assert_eq!(world.run(&["check", "--json"]).json()["tools"][0]["arguments"][0], "amount");
}

#[test]
fn check_fails_on_a_foreign_argument_an_unreachable_server_and_a_key_within_reach() {
    let typo = json!({
        "allowed_tools": [{
            "name": "pay",
            "approval": { "condition": { "args_match": { "amuont": { "gt": 1 } } } },
        }],
    });
    assert_has!(
        World::new().rules(typo).run(&["check"]).failed(),
        "`pay` has no argument `amuont`",
        "did you mean `amount`?"
    );
    assert_has!(
        World::new().flags(&["broken"]).run(&["check"]).failed(),
        "`up` cannot be reached",
        "no licence"
    );
    let world = World::new().flags(&["--root=."]);
    assert_has!(
        world.run(&["check", "--offline"]).failed(),
        "the state folder lies inside",
        "the policy file lies inside"
    );
    world.agent().leave();
    assert_has!(world.log(), "the state folder lies inside");
}

#[test]
fn explain_gives_verdict_rules_matchers_and_message() {
    let condition =
        json!([{ "args_match": { "amount": { "gt": 100 } } }, { "args_match": { "currency": "BTC" } }]);
    let approval = json!({ "message_template": "Pay {{tool_args.amount}}?", "condition": condition });
    let world = World::new().rules(json!({ "allowed_tools": [{ "name": "pay", "approval": approval }] }));
    let tools = concat!(
        r#"[{"name": "pay", "inputSchema": {"properties": {"amount": {"default": 1}, "currency": {}}}}, "#,
        r#"{"name": "send"}]"#,
    );
    world.write("upstreams/up.tools", tools);
    let explain = |rest: &[&str]| world.run(&[&["explain", "up"], rest].concat());
    assert_has!(
        explain(&["pay", r#"{"amount": 500}"#]).succeeded(),
        "up.pay: hold",
        "true     amount > 100",
        "false    currency is \"BTC\"",
        "Pay 500?",
        "proxy.agf.yaml:"
    );
    assert_has!(explain(&["pay"]).succeeded(), "up.pay: pass");
    assert_has!(explain(&["pay", "--offline"]).succeeded(), "up.pay: hold", "unknown  amount > 100");
    assert_has!(explain(&["send"]).succeeded(), "up.send: hidden");
    assert_has!(explain(&["py"]).failed(), "did you mean `pay`?");
    assert_has!(explain(&["pay", "[1]"]).failed(), "must be a JSON object");
    assert!(world.calls_to("up").is_empty());
}

#[test]
fn output_suits_pipes_shells_and_no_color() {
    let world = World::new();
    world.agent().hold("send", json!({}));
    assert_has!(world.run(&["--version"]).succeeded(), env!("CARGO_PKG_VERSION"));
    assert_has!(world.run(&["init", "--help"]).succeeded(), "Examples:");
    assert_has!(world.run(&["completions", "zsh"]).succeeded(), "rotate-key");
    let colourful = world.clone().env("TERM", "xterm");
    assert_has!(colourful.typed(&["pending"]).succeeded(), "\u{1b}[");
    assert_lacks!(colourful.env("NO_COLOR", "1").typed(&["pending"]).succeeded(), "\u{1b}[");
    for command in [
        &["pending"][..],
        &["history", "--json"],
        &["audit", "export"],
        &["schema"],
        &["completions", "bash"],
        &["--help"],
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        assert_eq!(Output::of(world.command(command).stdout(writer)).succeeded(), "");
    }
}

#[test]
fn the_demo_is_decided_at_the_terminal_or_by_its_link_and_leaves_nothing_behind() {
    let world = World::new();
    let world = world.clone().env("TMPDIR", world.path("upstreams").to_str().unwrap());
    for (answer, outcome, balance) in [("y", "Sent 1250", "3750"), ("n", "REJECTED", "5000")] {
        let mut demo = world.terminal(&["demo"]);
        assert_has!(demo.expect("[y/n]"), "The balance is 5000", "NOT RUN YET", "http://127.0.0.1:");
        demo.enter(answer);
        assert_has!(demo.expect("`init --write` in place of `demo`"), outcome, balance);
        demo.finish().succeeded();
    }
    let mut demo = Process(world.command(&["demo"]).stdout(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(demo.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    Browser::default().decide(lines.find(|line| line.contains("http://")).unwrap().trim(), "approve").is(200);
    assert!(lines.any(|line| line.contains("Sent 1250")) && demo.ends_well());
    assert_eq!(std::fs::read_dir(world.path("upstreams")).unwrap().count(), 0);
    assert!(!world.path("home").exists());
}
