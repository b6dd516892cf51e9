//! Reads an Agent Format file: who the agent is, its rules, and the constraints on it.

use std::collections::BTreeMap;

use super::condition::unknown_keys;
use super::typed::{Variables, from_node};
use super::yaml::Node;
use super::{Diagnostic, Finding, Located, action_space};
use crate::formats::text;
use crate::policy::Policy;

/// What governance's `applies_to` is matched against.
#[derive(Clone, Debug, Default)]
pub struct Metadata {
    pub id: String,
    pub name: String,
    pub labels: BTreeMap<String, String>,
    pub namespace: Option<String>,
    pub data_classification: Option<String>,
}

pub struct PolicyRef {
    pub name: Located<String>,
    pub required: bool,
}

pub struct AgentFile {
    pub metadata: Metadata,
    pub policy: Policy,
    pub policy_refs: Vec<PolicyRef>,
}

/// The mappings outside `action_space`'s entries: path, the keys that the format defines, and the
/// ones among them that it requires.
const MAPPINGS: [(&[&str], &[&str], usize); 7] = [
    (
        &[],
        &[
            "schema_version",
            "metadata",
            "interface",
            "execution_policy",
            "memory",
            "constraints",
            "action_space",
            "$schema",
        ],
        4,
    ),
    (
        &["metadata"],
        &[
            "id",
            "name",
            "version",
            "description",
            "authors",
            "license",
            "labels",
            "annotations",
            "homepage",
            "data_classification",
            "namespace",
        ],
        4,
    ),
    (&["interface"], &["input", "output"], 2),
    (&["execution_policy"], &["id", "config"], 2),
    (&["constraints"], &["tighten_only_invariant", "budget", "limits", "governance_policies"], 0),
    (&["constraints", "limits"], &["max_llm_calls", "max_tool_calls", "max_delegation_depth"], 0),
    (&["action_space"], &["local_tools", "mcp_servers", "local_agents", "remote_agents"], 0),
];

/// Keys that tighten the gate. One that is misspelt or misplaced could have governed any call.
const GUARDS: [&str; 9] = [
    "constraints",
    "governance_policies",
    "limits",
    "max_tool_calls",
    "approval",
    "allowed_tools",
    "labels",
    "namespace",
    "data_classification",
];

const UNENFORCED: [[&str; 2]; 4] = [
    ["budget", "max_token_usage"],
    ["budget", "max_duration_seconds"],
    ["limits", "max_llm_calls"],
    ["limits", "max_delegation_depth"],
];

fn descend<'a>(root: &'a Node, path: &[&str]) -> Option<&'a Node> {
    path.iter().try_fold(root, |node, key| node.get(key))
}

pub fn read(root: &Node, findings: &mut Vec<Finding>) -> Result<AgentFile, Diagnostic> {
    root.fields()?;
    check_version(root)?;
    let metadata = metadata(root)?;
    let doubt = survey(root, findings)?;
    let max_tool_calls = descend(root, &["constraints", "limits", "max_tool_calls"]);
    let policy = Policy {
        agent_id: metadata.id.clone(),
        targets: root
            .get("action_space")
            .map(|node| action_space::read(node, findings))
            .transpose()?
            .unwrap_or_default(),
        max_tool_calls: max_tool_calls.map(|node| from_node(node, Variables::Literal)).transpose()?,
        doubt,
        stray_local_tools: stray_local_tools(root),
        ..Policy::default()
    };
    let references = descend(root, &["constraints", "governance_policies"])
        .map(Node::items)
        .transpose()?
        .unwrap_or_default();
    let policy_refs = references.iter().map(|node| policy_ref(node, findings)).collect::<Result<_, _>>()?;
    Ok(AgentFile { metadata, policy, policy_refs })
}

fn stray_local_tools(root: &Node) -> Option<String> {
    let is_stray = |path: &[&str], key: &str| match path {
        ["action_space"] => key != "local_tools" && text::is_slip(key, "local_tools"),
        _ => {
            text::is_slip(key, "local_tools") || (key != "action_space" && text::is_slip(key, "action_space"))
        }
    };
    MAPPINGS.iter().find_map(|(path, ..)| {
        let field = descend(root, path)?.fields().ok()?.iter().find(|field| is_stray(path, &field.key))?;
        Some(format!("{}: is `{}` meant to be `local_tools`, under `action_space`?", field.place, field.key))
    })
}

/// A later major version may give the same keys another meaning.
fn check_version(root: &Node) -> Result<(), Diagnostic> {
    let Some(node) = root.get("schema_version") else { return Ok(()) };
    match node.text()?.trim().split('.').next() {
        Some("0" | "1") => Ok(()),
        _ => Err(node
            .error(format!("Agent Format {} is not supported", node.text()?))
            .help("this Countersign reads version 1.x, as in \"1.0.0\"")),
    }
}

fn metadata(root: &Node) -> Result<Metadata, Diagnostic> {
    let missing = || {
        root.get("metadata")
            .unwrap_or(root)
            .error("`metadata.id` is missing")
            .help("add `metadata: { id: my_agent }`: it names the workspace")
    };
    let node = descend(root, &["metadata", "id"]).ok_or_else(missing)?;
    let id = node.text()?.trim();
    if !is_identifier(id, "_-") {
        return Err(node
            .error(format!("`{id}` is not a valid id"))
            .help("use lower-case letters, digits, _ and -"));
    }
    let optional =
        |key| descend(root, &["metadata", key]).map_or(Ok(None), |node| from_node(node, Variables::Literal));
    let labels = descend(root, &["metadata", "labels"]).map(|node| from_node(node, Variables::Literal));
    Ok(Metadata {
        id: id.to_owned(),
        name: optional("name")?.unwrap_or_else(|| id.to_owned()),
        labels: labels.transpose()?.unwrap_or_default(),
        namespace: optional("namespace")?,
        data_classification: optional("data_classification")?,
    })
}

fn is_identifier(name: &str, punctuation: &str) -> bool {
    let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    name.starts_with(plain) && name.chars().all(|c| plain(c) || punctuation.contains(c))
}

/// Reports unknown, absent and unenforceable keys, and returns the first that closes the gate.
fn survey(root: &Node, findings: &mut Vec<Finding>) -> Result<Option<String>, Diagnostic> {
    let mut doubt = None;
    for (path, keys, required) in MAPPINGS {
        let Some(node) = descend(root, path) else { continue };
        let unknown = node
            .fields()?
            .iter()
            .filter(|field| !keys.contains(&field.key.as_str()) && !field.key.starts_with("x-"));
        for (field, error) in unknown.zip(unknown_keys(node, keys)) {
            let guard = text::closest(&field.key, GUARDS)
                .or_else(|| field.key.to_lowercase().contains("governance").then_some("governance_policies"));
            findings.push(Finding::Fault(match guard {
                Some(guard) => {
                    doubt.get_or_insert_with(|| error.headline());
                    let error = if keys.contains(&guard) {
                        error.help(format!("did you mean `{guard}`?"))
                    } else {
                        error.help(format!("`{guard}` does not belong here: check the indentation."))
                    };
                    error.and("Until then, every call needs approval.")
                }
                None => error,
            }));
        }
        for key in keys[..required].iter().filter(|key| node.get(key).is_none()) {
            let name = path.iter().chain([key]).copied().collect::<Vec<_>>().join(".");
            findings.push(Finding::Note(
                node.error(format!("Agent Format requires `{name}`"))
                    .help("Countersign does not need it, but other tools may"),
            ));
        }
    }
    for [group, key] in UNENFORCED {
        let note = |node: &Node| {
            Finding::Note(
                node.error(format!("a proxy cannot enforce `{key}`")).help("the agent's own runtime must"),
            )
        };
        findings.extend(descend(root, &["constraints", group, key]).map(note));
    }
    Ok(doubt)
}

fn policy_ref(node: &Node, findings: &mut Vec<Finding>) -> Result<PolicyRef, Diagnostic> {
    let name = node
        .get("policy_ref")
        .ok_or_else(|| node.error("this entry has no `policy_ref`").help("write `- policy_ref: NAME`"))?;
    let name: Located<String> = from_node(name, Variables::Literal)?;
    if !is_identifier(&name, "_-.") {
        return Err(name
            .error(format!("`{}` is not a valid policy name", name.value))
            .help("use lower-case letters, digits, _, - and ."));
    }
    findings.extend(
        unknown_keys(node, &["policy_ref", "required", "description"]).into_iter().map(Finding::Fault),
    );
    Ok(PolicyRef { name, required: node.get("required").map_or(Ok(true), Node::boolean)? })
}
