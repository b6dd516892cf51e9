//! Which calls pass, and which are held, denied or hidden.

use super::*;
use crate::action::{Kind, Mask};
use crate::policy::Truth;

#[test]
fn the_worked_cases() {
    for line in include_str!("../../../tests/data/policy-cases.jsonl").lines() {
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
    for line in include_str!("../../../tests/data/condition-edges.jsonl").lines() {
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
        (json!({ "tool": ["UP.pay", "bank__er*", "other.read", "up-read"] }), [true, false, true]),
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
fn only_allowed_tools_of_known_servers_are_listed() {
    let policy = of_server(json!({ "allowed_tools": ["pay", "get_*"] }), &[]);
    let asked = [("up", "pay"), ("up", "get_a"), ("up", "erase"), ("other", "pay")];
    assert_eq!(asked.map(|(alias, tool)| policy.lists(alias, tool)), [true, true, false, false]);
}

#[test]
fn a_fault_that_could_govern_any_call_holds_all_and_allows_no_grant() {
    let policy = Policy { doubt: Some("a typo".into()), ..of_server(json!({}), &[]) };
    let held = held(&policy, "read", json!({}));
    assert_eq!((held.needs[0].why.as_str(), held.is_grantable()), ("a typo", false));
}

#[test]
fn a_fault_in_an_entry_holds_only_what_that_entry_governs() {
    let never = json!({ "condition": { "args_match": { "n": 1 } }, "mesage_template": "" });
    let tools = json!(["read", { "name": "pay", "aproval": true }, { "name": "send", "approval": never }]);
    let verdicts = |server: Value| {
        let policy = of_server(server, &[]);
        ["read", "pay", "send"].map(|tool| judge(&policy, tool, json!({})).name())
    };
    assert_eq!(verdicts(json!({ "allowed_tools": tools })), ["pass", "hold", "hold"]);
    assert_eq!(verdicts(json!({ "aproval": true })), ["hold"; 3]);
}

#[test]
fn a_held_call_carries_its_risk_even_with_no_governance_rule() {
    let policy = of_server(json!({ "approval": true }), &[]);
    assert_eq!(held(&policy, "pay", json!({})).risk.labels(), ["high risk", "money"]);
    assert!(held(&policy, "read", json!({})).risk.labels().is_empty());
}

#[test]
fn a_running_server_keeps_its_name_and_risk_when_its_file_drops_them() {
    let rules = [
        json!({ "name": "by-name", "match": { "server": "bank" } }),
        json!({ "name": "by-risk", "match": { "risk_level": "high" } }),
    ];
    let mut edited = Policy { risks: Vec::new(), ..of_server(json!({}), &rules) };
    assert_eq!(judge(&edited, "pay", json!({})), Verdict::Pass);
    edited.keep_identities_of(&of_server(json!({ "server_ref": "bank" }), &[]));
    assert_eq!(held(&edited, "pay", json!({})).rules(), ["org/by-name", "org/by-risk"]);
}

#[test]
fn a_delegation_is_judged_by_its_parents_input_and_held_without_one() {
    let approval = json!({ "condition": { "args_match": { "parent.input.risky": true } } });
    let policy = policy(json!({ "local_agents": [{ "alias": "up", "approval": approval }] }), &[]);
    let verdict = |input: Option<Value>| {
        let call =
            Call { kind: Kind::LocalAgent, parent_input: input.map(json::object), ..call("up", &json!({})) };
        policy.judge(Case { call: &call, definition: &Value::Null }).name()
    };
    let inputs = [Some(json!({ "risky": true })), Some(json!({ "risky": false })), None];
    assert_eq!(inputs.map(verdict), ["hold", "pass", "hold"]);
}

#[test]
fn a_default_is_found_however_deep_in_a_schemas_references_it_lies() {
    let approval = json!({ "condition": { "args_match": { "all": true } } });
    let policy = of_server(json!({ "approval": approval }), &[]);
    let innermost = json!({ "properties": { "all": { "default": true } } });
    let schema = (0..40).fold(innermost, |inner, _| json!({ "anyOf": [{ "$ref": "#" }, inner] }));
    let case = Case { call: &call("t", &json!({})), definition: &json!({ "inputSchema": schema }) };
    assert_eq!(policy.explain(case)[0].truth, Truth::True);
}
