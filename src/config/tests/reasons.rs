//! What a reviewer is told of why a call was held.

use super::*;
use crate::action::{Kind, Mask};
use crate::policy::Truth;

#[test]
fn the_question_comes_from_the_rule_that_applies() {
    let template = "{{agent_id}} {{agent_alias}} {{{tool_args.a.0}}} {{ skill_id }} \
        {{parent.input.task}}|{{tool_args.pin}} {{open";
    let approval = json!({ "message_template": template });
    let action_space = json!({
        "mcp_servers": [{ "alias": "up", "approval": approval }],
        "local_agents": [{ "alias": "up", "approval": approval }],
    });
    let rule = json!({
        "name": "r",
        "condition": { "args_match": { "large": true } },
        "message": "Large: {{tool_args}}",
    });
    let policy = policy(action_space, &[rule]);
    let ask = |call: Call| {
        policy.message(Case { call: &call, definition: &Value::Null }, &Mask::new(&["pin".into()]))
    };
    let small = call("t", &json!({ "a": [7], "pin": 1234 }));
    assert_eq!(ask(small.clone()), "agent agent 7 t |[redacted] {{open");
    assert_eq!(
        ask(Call {
            kind: Kind::LocalAgent,
            parent_input: Some(json::object(json!({ "task": "x" }))),
            ..small.clone()
        }),
        "agent up 7 t x|[redacted] {{open"
    );
    let wordy = Call { kind: Kind::LocalTool, ..call("t", &json!({ "text": "x".repeat(99), "path": "a" })) };
    assert_eq!(ask(wordy), "Run t with path: \"a\"?");
    assert_eq!(ask(Call { kind: Kind::LocalTool, ..call("t", &json!({})) }), "Run t?");
    assert_eq!(ask(call("t", &json!({ "large": true }))), "Large: {\"large\":true}");
    assert_eq!(ask(Call { kind: Kind::LocalTool, ..small }), "Run t with pin: \"[redacted]\"?");
}

#[test]
fn a_value_in_the_question_is_the_one_that_a_server_reads() {
    let template = "{{tool_name}} on {{mcp_server_alias}}: {{tool_args.a.b}}{{tool_args.none}}";
    let policy = of_server(json!({ "approval": { "message_template": template } }), &[]);
    let ask = |arguments: Value| {
        policy.message(Case { call: &call("t", &arguments), definition: &Value::Null }, &Mask::default())
    };
    assert_eq!(ask(json!({ "a.b": "decoy", "a": { "b": "real" }, "none": null })), "t on up: real");
    assert_eq!(ask(json!({ "a.b": "only" })), "t on up: only");
}

#[test]
fn the_reason_quotes_the_group_that_applies_and_says_what_is_in_doubt() {
    let condition = json!([
        { "args_match": { "to": "A" } },
        { "args_match": { "n": { "gt": 5, "lte": 9 }, "to": { "not_in": ["A", 1] } } },
    ]);
    let rule = json!({ "name": "r", "condition": condition });
    let policy = of_server(json!({ "approval": { "condition": condition } }), &[rule]);
    let reasons = |arguments| held(&policy, "t", arguments).needs.into_iter().map(|need| need.why);
    let cases = [
        (json!({ "to": "A" }), "to is \"A\""),
        (json!({ "n": 6 }), "n > 5 and <= 9 and to is none of \"A\", 1"),
        (json!({ "n": "six" }), "it cannot be told whether n > 5 and <= 9 and to is none of \"A\", 1"),
    ];
    for (arguments, reason) in cases {
        assert_eq!(reasons(arguments).collect::<Vec<_>>(), [reason; 2]);
    }
}

#[test]
fn an_explanation_has_each_rule_with_what_each_check_found() {
    let condition = json!([{ "args_match": { "to": "A" } }, { "args_match": { "n": { "lt": 5 } } }]);
    let tools = json!([{ "name": "pay", "approval": { "condition": condition } }]);
    let policy = of_server(json!({ "allowed_tools": tools }), &[json!({ "name": "r", "action": "deny" })]);
    let steps = policy.explain(Case { call: &call("pay", &json!({ "n": 1 })), definition: &Value::Null });
    let rules: Vec<_> = steps.iter().map(|step| (step.rule.as_str(), step.effect)).collect();
    assert_eq!(rules, [("up.pay", "hold"), ("org/r", "deny")]);
    let found: Vec<_> =
        steps[0].findings.iter().map(|found| (found.group, found.check.as_str(), found.truth)).collect();
    assert_eq!(found, [(0, "to is \"A\"", Truth::False), (1, "n < 5", Truth::True)]);
}

#[test]
fn a_condition_with_an_empty_group_is_no_condition() {
    let is_always = |groups: Value| {
        of_server(json!({}), &[json!({ "name": "r", "condition": groups })]).rules[0]
            .trigger
            .condition
            .is_always()
    };
    assert!(is_always(json!([{ "args_match": { "n": 1 } }, { "args_match": {} }])));
    assert!(!is_always(json!([{ "args_match": { "n": 1 } }])));
}

#[test]
fn a_condition_reads_as_a_sentence() {
    let groups =
        json!([{ "args_match": { "n": { "gt": 5 }, "to": "A" } }, { "args_match": { "all": true } }]);
    let policy = of_server(json!({}), &[json!({ "name": "r", "condition": groups })]);
    assert_eq!(policy.rules[0].trigger.condition.to_string(), "n > 5 and to is \"A\", or all is true");
}
