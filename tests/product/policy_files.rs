//! Policy files: the worked cases, mistakes, and files as people save them.

use crate::support::*;

const CLEAN: &str = r#"metadata: { id: test }
action_space:
  mcp_servers:
    - alias: up
      approval: true
      allowed_tools:
        - { name: read, approval: false }
        - name: pay
          approval:
            message_template: "Zahlung an {{tool_args.to}} – 承認?"
            condition: { args_match: { to: { in: [NO, Zoë] } } }
x-countersign:
  servers:
    up: { command: UPSTREAM, args: [upstreams, up, "8080"], env: { PORT: "1.50" } }
  state_dir: state
  approvals: { timeout: 5400 }
"#;

fn written(text: &str) -> World {
    let world = World::new();
    world.write("proxy.agf.yaml", &text.replace("UPSTREAM", upstream_program().to_str().unwrap()));
    world
}

#[test]
fn every_worked_case_gets_its_verdict_through_the_proxy() {
    for line in include_str!("../data/policy-cases.jsonl").lines() {
        let case: Value = serde_json::from_str(line).unwrap();
        let world = World::new().rules(case["server"].clone());
        world.write(
            "upstreams/up.tools",
            &json!([{ "name": case["tool"], "inputSchema": case["input_schema"] }]).to_string(),
        );
        let mut agent = world.agent();
        let call = agent.start_call(case["tool"].as_str().unwrap(), case["arguments"].clone());
        let answer = agent.response(call);
        let action = &answer["result"]["_meta"]["countersign/action"];
        let verdict = match (world.calls_to("up").len(), action["status"].as_str(), answer.get("error")) {
            (1, None, None) => "pass",
            (0, Some("awaiting_approval"), None) => "hold",
            (0, None, Some(_)) => "hidden",
            _ => panic!("{line}: {answer}"),
        };
        assert_eq!(verdict, case["expect"], "{line}");
        assert!(case.get("message").is_none_or(|message| *message == action["message"]), "{line}: {action}");
    }
}

#[test]
fn a_mistake_is_named_with_its_line_and_never_passes_a_call() {
    let cases = [
        ("      aproval: true", ":5:7: unknown key `aproval`", "did you mean `approval`?"),
        (
            "      allowed_tools: [{ name: send, aproval: true }]",
            ":5:37: unknown key",
            "every call to `send` needs approval",
        ),
        ("      approval: { conditon: { args_match: { n: 5 } } }", ":5:19:", "did you mean `condition`?"),
        (
            "      allowed_tools:\n        - { name: send, approval: true }\n        \
             - { name: send, approval: false }",
            ":7:19: `send` is listed twice",
            "stricter",
        ),
        (
            "      allowed_tools: [{ name: snd, approval: true }, '*']",
            ":5:31: `up` has no tool `snd`",
            "did you mean `send`?",
        ),
        (
            "constrains: { governance_policies: [{ policy_ref: org }] }",
            ":5:1: unknown key",
            "did you mean `constraints`?",
        ),
    ];
    for (mistake, place, hint) in cases {
        let (head, tail) = (
            &CLEAN[..CLEAN.find("      approval: true").unwrap()],
            &CLEAN[CLEAN.find("x-countersign").unwrap()..],
        );
        let world = written(&format!("{head}{mistake}\n{tail}"));
        world.agent().hold("send", json!({ "n": 1 }));
        world.await_log(hint);
        assert_has!(world.run(&["check"]).failed(), format!("proxy.agf.yaml{place}"), hint);
        world.assert_nothing_ran();
    }
}

#[test]
fn a_broken_file_stops_serve_with_its_line_and_a_hint() {
    let cases = [
        ("approval: true", "approval: maybe", ":5:17: expected true or false"),
        ("approval: true", "approval:", ":5:7: expected true or false"),
        ("approval: true", "approval: true\n      approval: false", ":6:7: not valid YAML"),
        ("approval: true", "approval: { x-unless: { ignore: a }", "a { or [ on line 5 is not closed"),
        ("    - alias: up", "\t- alias: up", ":4:"),
        ("in: [NO, Zoë]", "pattern: \"(\"", ":11:55: the pattern is not valid"),
        ("in: [NO, Zoë]", "gt: 10,000", "a comma splits this number"),
        ("in: [NO, Zoë]", "gte_: 5", "unknown matcher"),
        ("state_dir:", "statedir:", ":15:3: unknown key `statedir`"),
        ("timeout: 5400", "timeout: soon", ":16:25: `soon` is not a duration"),
        ("\"1.50\"", "\"${ABSENT}\"", "ABSENT is not set"),
        ("    up: {", "    upp: {", "did you mean `upp`"),
    ];
    for (right, wrong, message) in cases {
        assert_has!(
            written(&CLEAN.replacen(right, wrong, 1)).run(&["serve"]).failed(),
            "proxy.agf.yaml:",
            message,
            "help: "
        );
    }
}

#[test]
fn a_file_as_people_save_it_reads_like_the_clean_one() {
    let observe = |world: &World| {
        let mut agent = world.agent();
        let (held, environment) =
            (agent.call("pay", json!({ "to": "NO" })), agent.call("read", json!({ "do": "env" })).text());
        let waits = capture(
            "(waits for up to .*)",
            &world.run(&["explain", "up", "pay", r#"{"to": "Zoë"}"#, "--offline"]).succeeded(),
        );
        (
            held.fact("message"),
            waits,
            environment.contains("\"PORT\":\"1.50\""),
            agent.tools(),
            agent.call("pay", json!({ "to": "false" })).text(),
        )
    };
    let expected = observe(&written(CLEAN));
    assert_eq!(
        (expected.0.as_str(), expected.1.as_str(), expected.2),
        ("Zahlung an NO – 承認?", "waits for up to 1h 30m.", true)
    );
    let respelt = [
        CLEAN.replace('\n', "\r\n"),
        format!("\u{feff}---\n{CLEAN}...\n"),
        CLEAN.replace("approval: true", "approval: yes").replace("approval: false", "approval: No"),
        CLEAN.replace("\"8080\"", "8080").replace("\"1.50\"", "1.50"),
        CLEAN.replace("5400", "1h30m"),
        CLEAN.replace("state_dir: state", "state_dir: ~/state"),
        format!("x-base: &base {{ approval: true }}\n{}", CLEAN.replace("approval: true", "<<: *base")),
        CLEAN
            .replace("  servers:", "  mcpServers:")
            .replace("up: { ", "up: { type: stdio, disabled: false, autoApprove: [pay], "),
    ];
    for text in respelt {
        assert_eq!(observe(&written(&text)), expected, "{text}");
    }
    let world = written(CLEAN);
    let wide: Vec<_> = format!("\u{feff}{}", world.read("proxy.agf.yaml"))
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    world.write("proxy.agf.yaml", &wide);
    assert_eq!(observe(&world), expected);
}

#[test]
fn a_runtime_file_replaces_the_block_and_only_serve_needs_its_secrets() {
    let world = World::new();
    let mut server = world.server("up", &[]);
    server["env"] = json!({ "KEY": "${IDE_ONLY}" });
    world.write(
        "ops/runtime.yaml",
        &json!({ "servers": { "up": server }, "state_dir": "kept", "signing_key": "${IDE_ONLY}" })
            .to_string(),
    );
    let id =
        Agent::started(world.command(&["serve", "--runtime", "ops/runtime.yaml"]).env("IDE_ONLY", "secret"))
            .hold("send", json!({}));
    world.await_log("is ignored, since --runtime");
    assert!(world.path("ops/kept/countersign.db").exists());
    assert_has!(world.typed(&["--runtime", "ops/runtime.yaml", "pending"]).succeeded(), id, "Code");
    world.typed(&["--runtime", "ops/runtime.yaml", "pair"]).succeeded();
    assert_has!(
        world.run(&["--runtime", "ops/runtime.yaml", "serve"]).failed(),
        "runtime.yaml:1:",
        "IDE_ONLY is not set"
    );
}
