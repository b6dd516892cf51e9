//! `x-unless` and `unless`: groups that are closed, and that must be certainly true.

use serde_json::{Value, json};

use super::{call, judge, of_server};
use crate::config::{Finding, agent_file, yaml};
use crate::policy::Case;

fn verdict(group: &Value, schema: &Value, arguments: &Value) -> &'static str {
    let policy = of_server(json!({ "approval": { "x-unless": group } }), &[]);
    policy.judge(Case { call: &call("t", arguments), definition: &json!({ "inputSchema": schema }) }).name()
}

/// Under each group, the first calls pass and the others are held.
#[track_caller]
fn assert_sorted(group: Value, schema: Value, passing: Value, held: Value) {
    for (calls, expected) in [(passing, "pass"), (held, "hold")] {
        for arguments in calls.as_array().unwrap() {
            assert_eq!(verdict(&group, &schema, arguments), expected, "{arguments}");
        }
    }
}

#[test]
fn a_group_is_closed_and_every_element_must_match() {
    let ours = json!({ "domain": "example.com" });
    assert_sorted(
        json!({ "args_match": { "to": ours, "cc": ours }, "optional": "cc", "ignore": ["subject"] }),
        Value::Null,
        json!([
            { "to": "a@example.com" },
            { "to": ["a@example.com", "b@example.com"], "cc": [], "subject": { "any": 1 } },
            { "to": "a@example.com", "cc": null },
        ]),
        json!([
            {}, { "to": null }, { "to": [] }, { "to": 5 }, { "to": {} },
            { "to": ["a@example.com", "b@evil.com"] },
            { "to": ["a@example.com", null] },
            { "to": "a@example.com", "cc": "b@evil.com" },
            { "to": "a@example.com", "bcc": "b@example.com" },
        ]),
    );
}

#[test]
fn a_star_opens_a_group_but_not_to_a_twin_of_a_matched_name() {
    assert_sorted(
        json!({ "args_match": { "mode": "read" }, "ignore": "*" }),
        Value::Null,
        json!([{ "mode": "read", "more": 1 }]),
        json!([{ "mode": "read", "MODE": "write" }, { "mode": "read", "MODE": "read" }, { "Mode": "read" }, { "more": 1 }]),
    );
}

#[test]
fn a_missing_argument_is_judged_by_its_default_even_if_optional() {
    let schema = json!({ "properties": {
        "dry": { "type": "boolean", "default": false },
        "limit": { "type": "number", "default": 10 },
        "options": { "default": { "mode": "write" }, "properties": { "mode": {} } },
    } });
    let (group, limit) =
        (json!({ "args_match": { "dry": true }, "optional": ["dry"] }), json!({ "limit": { "lte": 10 } }));
    assert_sorted(
        group,
        schema.clone(),
        json!([{ "dry": true }]),
        json!([{}, { "dry": null }, { "dry": [] }, { "dry": "true" }, { "dry": [true] }]),
    );
    assert_sorted(
        json!({ "args_match": limit }),
        schema.clone(),
        json!([{}, { "limit": 3 }]),
        json!([{ "limit": null }, { "limit": "many" }]),
    );
    assert_sorted(
        json!({ "args_match": { "options.mode": "read" }, "optional": "options.mode" }),
        schema,
        json!([{ "options": { "mode": "read" } }]),
        json!([{}, { "options.mode": "read" }, { "options": "{}" }]),
    );
}

#[test]
fn a_group_is_closed_at_every_depth() {
    assert_sorted(
        json!({ "args_match": { "edits.kind": "add" }, "ignore": ["edits.text"] }),
        Value::Null,
        json!([{ "edits": [{ "kind": "add", "text": "a" }, { "kind": "add" }] }]),
        json!([
            { "edits": [{ "kind": "add" }, { "text": "a" }] },
            { "edits": [{ "kind": "add", "force": true }] },
            { "edits.kind": "add" },
        ]),
    );
    let first = json!({ "args_match": { "words.0": "status" } });
    assert_sorted(
        first,
        Value::Null,
        json!([{ "words": ["status"] }]),
        json!([{ "words": ["status", "-f"] }]),
    );
}

#[test]
fn a_pattern_must_match_the_whole_text_and_one_group_is_enough() {
    assert_sorted(
        json!([
            { "args_match": { "a": { "pattern": "get|list" } } },
            { "args_match": { "a": { "not_in": ["set"] } }, "ignore": "b" },
        ]),
        Value::Null,
        json!([{ "a": "get" }, { "a": "other", "b": 1 }]),
        json!([{ "a": "set" }, { "a": 5 }, { "b": 1 }]),
    );
    let group = json!({ "args_match": { "a": { "pattern": "get|list" } } });
    assert_sorted(
        group,
        Value::Null,
        json!([{ "a": "list" }]),
        json!([{ "a": "get; rm" }, { "a": "rm; list" }, { "a": "get\n" }]),
    );
}

#[test]
fn a_host_is_exactly_the_one_named() {
    let group = json!({ "args_match": { "a": { "domain": ["Example.com", "*.corp.test"] } } });
    let ours = [
        "a@example.com",
        "A.b+c@EXAMPLE.COM",
        "Ada L. <a@example.com>",
        "a@example.com, b@x.corp.test",
        "a@x-y.corp.test",
        "https://example.com",
        "http://a.b.corp.test:8080/x?y=1,2#z",
    ];
    let others = [
        "a@example.com.evil.com",
        "a@notexample.com",
        "a@sub.example.com",
        "a@corp.test",
        "a@evilcorp.test",
        "a@evil.com, b@example.com",
        "a@evil.com;b@example.com",
        "a@evil.com b@example.com",
        "a@evil.com@example.com",
        "a@example.com <b@evil.com>",
        "b@evil.com <a@example.com>",
        "a%evil.com@example.com",
        "a@example.com,",
        "a@example.com\r\nBcc: b@evil.com",
        "a@exаmple.com",
        "example.com",
        "@example.com",
        "a@.corp.test",
        "a@evil.com/.corp.test",
        "https://example.com:evil.com",
        "https://example.com/ evil.com",
        "https://example.com/\0",
        "https://example.com@evil.com",
        "https://example.com:1@evil.com",
        "https://evil.com\\@example.com",
        "https://evil.com#@example.com",
        "https://evil.com/example.com",
        "https://example.com.evil.com",
        "file://example.com/etc",
        "http://example.com/,eve@evil.com",
        "https://example.com/,https://evil.com",
        "",
    ];
    let calls = |texts: &[&str]| texts.iter().map(|text| json!({ "a": text })).collect();
    assert_sorted(group, Value::Null, calls(&ours), calls(&others));
}

#[test]
fn an_exception_lifts_its_own_rule_alone() {
    let small = |most| json!({ "args_match": { "n": { "lt": most } } });
    let own = json!({ "approval": { "condition": { "args_match": { "n": { "gt": 1 } } }, "x-unless": small(100) } });
    let rules = [
        json!({ "name": "hold", "unless": small(10) }),
        json!({ "name": "deny", "unless": small(1000), "action": "deny" }),
    ];
    let policy = of_server(own, &rules);
    let rules_at = |n| super::held(&policy, "t", json!({ "n": n })).rules().join(" ");
    assert_eq!(judge(&policy, "t", json!({ "n": 5 })).name(), "pass");
    assert_eq!([rules_at(50), rules_at(500)], ["org/hold", "up org/hold"]);
    assert_eq!(judge(&policy, "t", json!({ "n": 5000 })).name(), "deny");
}

#[test]
fn a_mistake_is_named_with_its_line_and_passes_nothing() {
    let mistakes = [
        ("x-unless:", "does not say which calls pass"),
        ("x-unless: {}", "does not say which calls pass"),
        ("x-unless: true", "expected a mapping"),
        ("x-unless: { args_macth: { a: 1 } }", "did you mean `args_match`"),
        ("x-unless: [{ ignore: a }, { ignor: a }]", "did you mean `ignore`"),
        ("x-unless: { args_match: { a: {} } }", "this matcher is empty"),
        ("x-unless: { args_match: { a: { witin: . } } }", "did you mean `within`"),
        ("x-unless: { args_match: { a: { within: [] } } }", "this list is empty"),
        ("x-unless: { args_match: { a: { within: ~ } } }", "needs quotes"),
        ("x-unless: { args_match: { a: { within: 'src/**' } } }", "is not a folder"),
        ("x-unless: { args_match: { a: { domain: '@example.com' } } }", "is not a host"),
        ("x-unless: { args_match: { a: { sql: readonly } } }", "expected `read_only`"),
        ("x-unless: { args_match: { a: { sql: { dialect: postgress } } } }", "did you mean `postgres`"),
        ("x-unless: { args_match: { a: { shell: { write: . } } } }", "did you mean `writes`"),
        (
            "x-unless: { args_match: { a: { shell: { runs: ['cargo *'] } } } }",
            "is not the start of one command",
        ),
        ("x-unless: { args_match: { a: { shell: { runs: 'make, git add' } } } }", "several go in a list"),
        ("x-unless: { args_match: { a: { shell: read_only, sql: read_only } } }", "both by"),
        ("x-unless: { args_match: { a: { pattern: '(' } } }", "not valid"),
        ("x-unless: { args_match: { a: 1 }, optional: b }", "is not in `args_match`"),
        ("x-unless: { args_match: { a: 1 }, ignore: a }", "both matched and ignored"),
        ("x-unles: { ignore: a }", "did you mean `x-unless`"),
        ("unless: { ignore: a }", "did you mean `x-unless`"),
    ];
    let misplaced = ("message_template: a\n      x-unless: { ignore: a }", "belongs inside `approval`");
    for (written, words) in mistakes.into_iter().chain([misplaced]) {
        let text = format!(
            "metadata: {{ id: a }}\naction_space:\n  mcp_servers:\n    \
             - alias: up\n      approval:\n        {written}\n"
        );
        let mut findings = Vec::new();
        let policy = agent_file::read(&yaml::parse(&text, "f").unwrap(), &mut findings).unwrap().policy;
        let line = format!("f:{}:", 5 + written.lines().count());
        let is_named = |finding: &Finding| match finding {
            Finding::Fault(fault) => fault.place.starts_with(&line) && fault.to_string().contains(words),
            _ => false,
        };
        assert!(findings.iter().any(is_named), "{written}: {findings:?}");
        for arguments in [json!({}), json!({ "a": 1 })] {
            assert_eq!(judge(&policy, "t", arguments).name(), "hold", "{written}");
        }
    }
}

#[test]
fn a_server_that_changes_a_default_cannot_make_an_exception_true() {
    let policy = of_server(json!({ "approval": { "x-unless": { "args_match": { "dry": true } } } }), &[]);
    let with_default = |dry: bool| json!({ "inputSchema": { "properties": { "dry": { "default": dry } } } });
    let (call, now) = (call("t", &json!({})), with_default(true));
    let shed_since = |former: &Value| policy.shed_since(Case { call: &call, definition: &now }, former);
    assert_eq!(shed_since(&with_default(false)), ["up"]);
    assert!(shed_since(&now).is_empty());
}
