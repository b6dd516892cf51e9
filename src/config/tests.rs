//! From a policy's text to its verdicts.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

use super::governance::Governance;
use super::yaml::Node;
use super::{agent_file, yaml};
use crate::action::{Agent, Call, Kind, Mask, Proof, Reviewer, Vote, json};
use crate::policy::{Case, Policy, Truth, Verdict};

fn policy(action_space: Value, rules: &[Value]) -> Policy {
    let file = json!({ "metadata": { "id": "agent" }, "action_space": action_space });
    let mut policy =
        agent_file::read(&yaml::parse(&file.to_string(), "f").unwrap(), &mut Vec::new()).unwrap().policy;
    let risk = json!([{ "match": { "tool": "pay" }, "level": "high", "tags": ["money"] }]);
    let governance =
        Governance::read("org", Node::from_json(&json!({ "rules": rules, "risk": risk }))).unwrap();
    (policy.rules, policy.risks) = (governance.rules, governance.risks);
    policy
}

fn of_server(mut server: Value, rules: &[Value]) -> Policy {
    server["alias"] = "up".into();
    policy(json!({ "mcp_servers": [server] }), rules)
}

fn call(tool: &str, arguments: &Value) -> Call {
    Call::mcp("up", tool, json::object(arguments.clone()))
}

#[test]
fn the_worked_cases() {
    for line in include_str!("../../tests/data/policy-cases.jsonl").lines() {
        let case: Value = serde_json::from_str(line).unwrap();
        let (policy, call) = (
            of_server(case["server"].clone(), &[]),
            call(case["tool"].as_str().unwrap(), &case["arguments"]),
        );
        let judged = Case { call: &call, definition: &json!({ "inputSchema": case["input_schema"] }) };
        assert_eq!(policy.judge(judged).name(), case["expect"], "{line}");
        assert!(
            case.get("message").is_none_or(|message| *message == policy.message(judged, &Mask::default())),
            "{line}"
        );
    }
}

#[test]
fn the_edges_of_a_condition() {
    for line in include_str!("../../tests/data/condition-edges.jsonl").lines() {
        let (matchers, schema, arguments, expected): (Value, Value, Value, String) =
            serde_json::from_str(line).unwrap();
        let policy = of_server(
            json!({ "allowed_tools": [{ "name": "t", "approval": { "condition": { "args_match": matchers } } }] }),
            &[],
        );
        let case = Case { call: &call("t", &arguments), definition: &json!({ "inputSchema": schema }) };
        assert_eq!(policy.explain(case)[0].truth.to_string(), expected, "{line}");
        assert_eq!(policy.judge(case) == Verdict::Pass, expected == "false", "{line}");
    }
}

#[test]
fn a_key_that_a_tool_lacks_is_unknown_in_its_own_rule_and_false_in_a_rule_over_many() {
    let condition = json!({ "args_match": { "typo": 1 } });
    let case = Case {
        call: &call("pay", &json!({})),
        definition: &json!({ "inputSchema": { "properties": { "to": {} } } }),
    };
    for (tool, truth) in [("pay", Truth::Unknown), ("p*", Truth::False)] {
        let own = json!({ "allowed_tools": [{ "name": tool, "approval": { "condition": condition } }] });
        let policy = of_server(
            own,
            &[json!({ "name": "r", "match": { "server": "up", "tool": tool }, "condition": condition })],
        );
        assert_eq!(policy.explain(case).iter().map(|step| step.truth).collect::<Vec<_>>(), [truth; 2]);
        assert_eq!(policy.lint("up", &[("pay", case.definition)]).len(), 2);
    }
}

#[test]
fn a_rule_selects_by_server_tool_and_risk() {
    let selectors = [
        (json!({}), [true, true, true]),
        (json!({ "server": "bank" }), [true, true, true]),
        (json!({ "server": "other" }), [false, false, false]),
        (json!({ "server": "up", "tool": ["pay", "er*"] }), [true, false, true]),
        (json!({ "risk_level": "medium" }), [true, false, false]),
        (json!({ "risk_level": "critical" }), [false, false, false]),
        (json!({ "risk_tags": ["money", "destructive_write"] }), [true, false, true]),
    ];
    for (selector, expected) in selectors {
        let policy = of_server(
            json!({ "server_ref": "bank" }),
            &[json!({ "name": "r", "match": selector, "action": "deny" })],
        );
        let is_denied = |tool| {
            policy
                .judge(Case {
                    call: &call(tool, &json!({})),
                    definition: &json!({ "annotations": { "destructiveHint": tool == "erase" } }),
                })
                .name()
                == "deny"
        };
        assert_eq!(["pay", "read", "erase"].map(is_denied), expected, "{selector}");
    }
}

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
    assert_eq!(ask(wordy), "Run t with path: \"a\" and 1 more argument?");
    assert_eq!(ask(call("t", &json!({ "large": true }))), "Large: {\"large\":true}");
    assert_eq!(ask(Call { kind: Kind::LocalTool, ..small }), "Run t with a: [7], pin: \"[redacted]\"?");
}

fn one_of(choices: Value) -> impl Strategy<Value = Value> + Clone {
    proptest::sample::select(choices.as_array().unwrap().clone())
}

fn condition() -> impl Strategy<Value = Value> {
    let choices = json!([
        {},
        { "n": { "gt": 5 } },
        { "n": { "lte": 5 } },
        { "n": 5, "to": "A" },
        { "to": { "not_in": ["A"] } },
    ]);
    one_of(choices).prop_map(|matchers| json!({ "args_match": matchers }))
}

fn rule() -> impl Strategy<Value = Value> {
    let selector = one_of(json!([{}, { "tool": "pay" }, { "tool": "r*" }, { "risk_level": "high" }]));
    let effect = one_of(json!([
        { "action": "deny" },
        {},
        { "grantable": true },
        { "timeout": "1m" },
        { "timeout": "9d" },
        { "approvers": { "quorum": 2, "allow_requester": true } },
        { "approvers": { "roles": ["finance"] }, "timeout": "1h" },
        { "approvers": { "roles": ["ops"] }, "grantable": true },
    ]));
    (selector, condition(), effect).prop_map(|(selector, condition, mut rule)| {
        (rule["match"], rule["condition"]) = (selector, condition);
        rule
    })
}

/// Every set of votes that three people could cast, in person or by grant.
fn ballots() -> impl Iterator<Item = Vec<Vote>> {
    (0..27_usize).map(|ballot| {
        let people = [
            ("alice", "finance", ballot % 3),
            ("bob", "finance", ballot / 3 % 3),
            ("eve", "ops", ballot / 9),
        ];
        let vote = |(name, role, how): (&str, &str, usize)| {
            let reviewer = Reviewer { name: name.into(), roles: vec![role.into()] };
            (how > 0).then(|| Vote {
                reviewer,
                proof: Proof::ApiToken,
                at: jiff::Timestamp::UNIX_EPOCH,
                grant: (how == 2).then(String::new),
            })
        };
        people.into_iter().filter_map(vote).collect()
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 400,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn adding_a_governance_rule_never_makes_a_verdict_looser(
        own in prop_oneof![
            one_of(json!([true, false])),
            condition().prop_map(|condition| json!({ "condition": condition })),
        ],
        mut rules in proptest::collection::vec(rule(), 1..5),
        added in any::<proptest::sample::Index>(),
        tool in proptest::sample::select(vec!["pay", "read", "hidden"]),
        arguments in one_of(json!([{}, { "n": 5, "to": "A" }, { "n": 9, "to": "B" }, { "n": "many" }, { "N": 1 }])),
    ) {
        rules.iter_mut().enumerate().for_each(|(index, rule)| rule["name"] = index.to_string().into());
        let judge = |rules: &[Value]| {
            of_server(json!({ "approval": own, "allowed_tools": ["pay", "read"] }), rules)
                .judge(Case { call: &call(tool, &arguments), definition: &Value::Null })
        };
        let after = judge(&rules);
        rules.remove(added.index(rules.len()));
        let before = judge(&rules);
        let rank = |verdict: &Verdict| {
            ["pass", "hold", "deny", "hidden"].iter().position(|name| *name == verdict.name())
        };
        prop_assert!(rank(&after) >= rank(&before));
        if let (Verdict::Hold(before), Verdict::Hold(after)) = (before, after) {
            let agent = Agent::remote("", "bot", Some("alice"));
            let (start, day) = (jiff::Timestamp::UNIX_EPOCH, std::time::Duration::from_secs(86_400));
            prop_assert!(ballots().all(|votes| before.is_met(&votes, &agent) || !after.is_met(&votes, &agent)));
            prop_assert!(after.expiry(start, day) <= before.expiry(start, day));
            prop_assert!(before.is_grantable() || !after.is_grantable());
        }
    }
}
