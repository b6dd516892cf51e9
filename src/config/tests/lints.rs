//! Rules that do not fit the tools that a server has.

use super::*;
use crate::policy::{Lint, Template};

/// Against a server with `pay(amount)`, `read(path)`, and `ping`, which lists no properties.
fn found(policy: &Policy) -> Vec<Lint> {
    let tool = |argument: &str| json!({ "inputSchema": { "properties": { argument: {} } } });
    policy.lint("up", &[("pay", &tool("amount")), ("read", &tool("path")), ("ping", &Value::Null)])
}

/// Each message, and the tools that are held for it.
fn lints(policy: &Policy) -> Vec<(String, String)> {
    let lint = |lint: Lint| (format!("{}: {}", lint.message, lint.help), lint.suspects.join(" "));
    found(policy).into_iter().map(lint).collect()
}

fn when(key: &str) -> Value {
    json!({ "args_match": { key: 1 } })
}

#[test]
fn rules_that_fit_are_not_remarked_on() {
    let tools = json!(["read", { "name": "pay", "approval": { "condition": when("amount") } }]);
    let server = json!({ "approval": { "condition": when("path") }, "allowed_tools": tools });
    let rules = [
        json!({ "name": "a", "match": { "server": "up", "tool": "p*" }, "condition": when("amount") }),
        json!({ "name": "b", "match": { "server": "other", "tool": "pai" } }),
        json!({ "name": "d", "match": { "tool": ["up.pay", "up__read"] }, "condition": when("amount") }),
        json!({ "name": "e", "match": { "tool": "p*" }, "condition": when("elsewhere") }),
        json!({ "name": "f", "condition": when("amonut") }),
        json!({ "name": "c", "match": { "tool": ["pay", "pai", "unrelated"] } }),
    ];
    assert_eq!(lints(&of_server(server, &rules)), []);
}

#[test]
fn a_misspelt_tool_is_suspected_only_if_its_rule_gates_and_it_has_none_of_its_own() {
    let cases = [
        (json!({ "allowed_tools": [{ "name": "pai", "approval": true }] }), "pay"),
        (json!({ "approval": true, "allowed_tools": ["pai"] }), "pay"),
        (json!({ "approval": true, "allowed_tools": [{ "name": "pai", "approval": false }] }), ""),
        (json!({ "approval": true, "allowed_tools": ["pai", "pay"] }), ""),
    ];
    for (server, suspect) in cases {
        let expected = ("`up` has no tool `pai`: did you mean `pay`?".into(), suspect.into());
        assert_eq!(lints(&of_server(server.clone(), &[])), [expected], "{server}");
    }
}

#[test]
fn a_governance_rule_is_compared_with_the_server_that_it_must_mean() {
    for selector in
        [json!({ "server": "bank", "tool": "pai" }), json!({ "tool": "pai" }), json!({ "tool": "bank.pai" })]
    {
        let policy = of_server(json!({ "server_ref": "bank" }), &[json!({ "name": "r", "match": selector })]);
        assert_eq!(lints(&policy)[0].1, "pay");
    }
    let servers = json!({ "mcp_servers": [{ "alias": "up" }, { "alias": "other" }] });
    assert_eq!(lints(&policy(servers, &[json!({ "name": "r", "match": { "tool": "pai" } })])), []);
}

#[test]
fn an_argument_that_no_tool_under_a_rule_has_is_named_with_what_follows() {
    let entry = |name, key| json!({ "name": name, "approval": { "condition": when(key) } });
    let policy = of_server(json!({ "allowed_tools": [entry("pay", "amuont"), entry("r*", "amount")] }), &[]);
    assert_eq!(
        lints(&policy).into_iter().map(|(message, _)| message).collect::<Vec<_>>(),
        [
            "`pay` has no argument `amuont`: did you mean `amount`? Until then, this check counts as true.",
            "no tool of `up` under this rule has an argument `amount`: the arguments are: path. \
             Until then, this check matches nothing.",
        ]
    );
}

#[test]
fn an_owners_entry_that_names_a_tool_by_its_id_holds_that_tool() {
    let policy = of_server(json!({ "allowed_tools": ["*", { "name": "up.pay", "approval": true }] }), &[]);
    assert_eq!(lints(&policy), [("`up` has no tool `up.pay`: did you mean `pay`?".into(), "pay".into())]);
}

#[test]
fn a_slip_in_a_rule_over_many_tools_holds_the_tool_that_it_was_meant_for_as_the_rule_would() {
    for selector in [json!({ "server": "up" }), json!({ "tool": "pa*" })] {
        let need = |mut rule: Value| {
            (rule["name"], rule["match"], rule["condition"]) = ("r".into(), selector.clone(), when("amonut"));
            let lint = found(&of_server(json!({}), &[rule])).remove(0);
            assert_eq!(lint.suspects, ["pay"]);
            lint.need()
        };
        let (two, denial) =
            (need(json!({ "approvers": { "quorum": 2 } })), need(json!({ "action": "deny" })));
        assert!(two.why.ends_with("has an argument `amonut`"), "{}", two.why);
        assert_eq!((two.approvers.quorum, denial.rule.as_str(), denial.grantable), (2, "org/r", false));
    }
    let blanket = of_server(json!({ "approval": { "condition": when("paths") } }), &[]);
    assert_eq!(lints(&blanket)[0].1, "read");
}

#[test]
fn a_server_or_risk_tag_that_is_nearly_right_is_pointed_out() {
    let helps = |selector: Value| {
        let policy = of_server(json!({ "server_ref": "bank" }), &[json!({ "name": "r", "match": selector })]);
        policy.near_misses().into_iter().map(|lint| lint.help).collect::<Vec<_>>()
    };
    assert_eq!(
        helps(json!({ "server": "bnak", "risk_tags": ["monye"] })),
        ["did you mean `bank`?", "did you mean `money`?"]
    );
    assert!(helps(json!({ "server": ["bank", "ban*", "mail"], "risk_tags": ["money"] })).is_empty());
}

#[test]
fn a_placeholder_that_can_have_no_value_is_found() {
    assert_eq!(Template::new("{{tool_name}} {{tool_args.a}} {{parent.input}}").unknown_placeholder(), None);
    assert_eq!(
        Template::new("{{tool_arg.a}}").unknown_placeholder(),
        Some(("tool_arg.a", Some("tool_args")))
    );
    assert_eq!(Template::new("{{amount}}").unknown_placeholder(), Some(("amount", None)));
}
