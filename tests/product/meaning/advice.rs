//! What `explain`, `check` and `replay` say.

use super::*;
use crate::documents::yaml;

#[test]
fn explain_shows_each_effect_and_what_covered_it() {
    let world = world(shell(json!({ "writes": "src", "runs": "cargo test" })));
    let explain = |command: &str, more: &[&str]| {
        let arguments = json!({ "command": command }).to_string();
        Output::of(&mut world.in_project(&[&["explain", "up", "run", &arguments], more].concat()))
    };
    let text = "cargo test > src/log && rm -r ../x\u{202e}";
    let printed = explain(text, &[]).succeeded();
    assert_has!(
        printed,
        "covered by runs: cargo test",
        "src/log  covered by writes: src",
        "and all in it  NOT COVERED"
    );
    assert_lacks!(printed, "\u{202e}");
    let answer = explain(text, &["--json"]).json();
    let effects = answer["rules"][0]["unless"][0]["effects"].as_array().unwrap();
    let covers: Value = effects.iter().map(|effect| effect["covered_by"].clone()).collect();
    assert_eq!(covers, json!(["writes: src", "runs: cargo test", null]));
    assert_eq!(answer["risk"], json!(["destructive_write", "recursive_delete"]));
    assert_has!(explain("make", &[]).succeeded(), "similar calls would allow those to run `make`");
    let printed = explain("git status", &[]).succeeded();
    assert_has!(printed, "does no more than read in the project, and write in src, and run `cargo test`");
    let lines: Vec<_> = printed.lines().filter(|line| line.contains("covered by")).collect();
    assert!(!lines.is_empty() && lines.windows(2).all(|pair| pair[0] != pair[1]), "{printed}");
    world.assert_nothing_ran();
}

#[test]
fn explain_tells_a_value_that_does_not_fit_from_one_that_it_cannot_compare() {
    let world = world(json!({ "x-unless": { "args_match": { "command": { "in": ["a", "b"] } } } }));
    let explain = |arguments: &str| world.run(&["explain", "up", "run", arguments]).succeeded();
    assert_has!(explain(r#"{"command": "c"}"#), r#"it passes only if command is one of "a", "b""#);
    assert_has!(explain(r#"{"command": 1}"#), r#"it is not certain that command is one of "a", "b""#);
}

#[test]
fn check_suggests_an_exception_for_a_condition_that_a_call_can_step_around() {
    let when = |name: &str, key: &str, matcher: Value| {
        let condition = json!({ "args_match": { key: matcher } });
        json!({ "name": name, "approval": { "condition": condition } })
    };
    let world = world(json!(true)).rules(json!({ "allowed_tools": [
        when("query", "sql", json!({ "pattern": "(?i)^(insert|drop)" })),
        when("run", "command", json!({ "pattern": "^rm " })),
        when("write", "path", json!({ "pattern": "^/etc" })),
        when("mail", "bcc", json!({ "pattern": "@evil" })),
    ] }));
    assert_has!(
        world.run(&["check"]).succeeded(),
        "x-unless: { args_match: { sql: { sql: read_only } } }",
        "{ command: { shell: read_only } }",
        "{ path: { within: . } }",
        "`bcc` is optional"
    );
    assert_has!(world.run(&["check", "--offline"]).succeeded(), "SELECT 1; DROP TABLE t");
}

#[test]
fn check_holds_an_exception_to_the_tools_real_arguments() {
    let unless = |name: &str, group: Value| json!({ "name": name, "approval": { "x-unless": group } });
    let world = world(json!(true)).rules(json!({ "allowed_tools": [
        unless("query", json!({ "args_match": { "sqll": { "sql": "read_only" } } })),
        unless("write", json!({ "args_match": { "path": { "within": "nowhere" } }, "ignore": "contents" })),
        unless("run", json!([
            { "args_match": { "command": "read_only" } },
            { "args_match": { "command": { "pattern": "npm .*" } } },
        ])),
    ] }));
    assert_has!(
        world.run(&["check"]).failed(),
        "`query` has no argument `sqll`",
        "passes no call, since `query` requires `sql`",
        "did you mean `content`?",
        "only the very text `read_only`",
        "a pattern cannot tell what a command does",
        "there is no folder `nowhere`",
        "hold unless path is within nowhere"
    );
    let rule = json!({ "name": "a", "match": { "risk_tags": "recursive_delete" }, "action": "deny" });
    let world = world.rules(json!({ "approval": true })).with(json!({ "rules": [rule] }));
    assert_has!(world.run(&["check"]).succeeded(), "no call gets the tag `recursive_delete`");
}

#[test]
fn check_shows_a_rule_on_effects_only_where_it_can_apply_and_fails_on_a_misspelt_tag() {
    let unless = |name: &str, key: &str, matcher: Value| json!({ "name": name, "approval": { "x-unless": { "args_match": { key: matcher }, "ignore": "*" } } });
    let tools = [
        unless("run", "command", json!({ "shell": "read_only" })),
        unless("query", "sql", json!({ "sql": "read_only" })),
    ];
    let denying = |tag: &str| {
        let rule = json!({ "name": "a", "match": { "risk_tags": tag }, "action": "deny" });
        world(json!(true))
            .rules(json!({ "allowed_tools": tools }))
            .with(json!({ "rules": [rule] }))
            .run(&["check"])
    };
    let listed = denying("recursive_delete").succeeded();
    let denied: Vec<_> = listed.lines().filter(|line| line.contains("deny on recursive_delete")).collect();
    assert!(matches!(denied[..], [line] if line.contains(" run ")), "{listed}");
    assert_has!(denying("recursive-delete").failed(), "did you mean `recursive_delete`?");
}

#[test]
fn replay_proposes_no_rule_that_would_pass_any_statement_or_any_deletion() {
    let world = world(json!(true));
    world.write(
        "upstreams/up.tools",
        &json!(["store", "delete_note", "lookup"].map(|name| json!({ "name": name }))).to_string(),
    );
    world.write("proxy.agf.yaml", &serde_saphyr::to_string(&world.policy).unwrap());
    let mut agent = world.project_agent();
    for n in 0..4 {
        for (tool, value) in [
            ("store", format!("INSERT INTO t VALUES ({n})")),
            ("delete_note", format!("n{n}")),
            ("lookup", format!("w{n}")),
        ] {
            world.approve(&agent.hold(tool, json!({ "what": value })));
        }
    }
    let printed = world.run(&["replay"]).succeeded();
    assert_eq!(printed.matches("would have saved").count(), 1, "{printed}");
    assert_has!(printed, "It lets any `what` pass.", "  - name: lookup");
}

#[test]
fn replay_proposes_rules_that_save_what_it_says_and_pass_nothing_that_was_rejected() {
    let mut world = world(shell(json!("read_only")));
    let mut agent = world.project_agent();
    let mut calls = Vec::new();
    for n in 0..4 {
        calls.extend([
            ("run", json!({ "command": format!("cargo test t{n}") }), true),
            ("run", json!({ "command": format!("npm run deploy -- {n}") }), n < 3),
            ("run", json!({ "command": format!("rm -r t{n}") }), true),
            ("query", json!({ "sql": format!("SELECT {n}") }), true),
            ("query", json!({ "sql": "SELECT 'rm'", "*": n }), true),
            ("write", json!({ "path": format!("src/{n}.rs"), "content": "a" }), true),
            ("mail", json!({ "to": format!("p{n}@example.com"), "subject": format!("No. {n}") }), true),
        ]);
    }
    calls.push(("mail", json!({ "to": "p@example.org", "subject": "Out" }), false));
    for (tool, arguments, is_approved) in &calls {
        let id = agent.hold(tool, arguments.clone());
        world
            .respond("alice", &id, json!({ "status": if *is_approved { "approved" } else { "rejected" } }))
            .is(200);
        agent.collect(&id);
    }
    agent.leave();
    assert_has!(world.run(&["replay"]).succeeded(), "would have saved 4 prompts", "runs: [\"cargo test\"]");
    let proposals = world.run(&["replay", "--json"]).json()["proposals"].take();
    let proposals = proposals.as_array().unwrap();
    assert_eq!(
        proposals.iter().map(|own| own["prompts_saved"].clone()).collect::<Value>(),
        json!([4, 4, 4, 4])
    );

    let pasted: Value = proposals.iter().map(|own| yaml(own["yaml"].as_str().unwrap())[0].take()).collect();
    world = world
        .rules(json!({ "allowed_tools": pasted }))
        .with(json!({ "approvals": { "rejection_window": "0s" } }));
    Output::of(&mut world.in_project(&["check"])).succeeded();
    let mut agent = world.project_agent();
    for (tool, arguments, is_approved) in calls {
        let is_saved =
            is_approved && !["npm", "rm"].iter().any(|program| arguments.to_string().contains(program));
        assert_eq!(world.fate(&mut agent, tool, arguments.clone()) == "passed", is_saved, "{arguments}");
    }
}
