//! From a policy's text to what it does.

#[cfg(unix)]
mod effects;
mod exceptions;
mod lints;
#[cfg(unix)]
mod oracle;
mod platforms;
mod reasons;
mod scene;
#[cfg(unix)]
mod similar;
mod tightening;
mod verdicts;

use serde_json::{Value, json};

use super::agent_file;
use super::governance::Governance;
use super::yaml::{self, Node};
use crate::action::{Call, Requirement};
use crate::formats::json;
use crate::policy::{Case, Policy, Verdict};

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

fn judge(policy: &Policy, tool: &str, arguments: Value) -> Verdict {
    policy.judge(Case { call: &call(tool, &arguments), definition: &Value::Null })
}

fn held(policy: &Policy, tool: &str, arguments: Value) -> Requirement {
    match judge(policy, tool, arguments) {
        Verdict::Hold(requirement) => requirement,
        other => panic!("{other:?}"),
    }
}
