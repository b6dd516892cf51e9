//! What lets a model wait for a held call: `await_action` must be offered, and should bring no prompt of the
//! client's own. It runs nothing, and nothing else is allowed with it.

use std::path::PathBuf;

use serde_json::{Value, json};

use crate::cli::client_config::{Addition, Entry, Survey, places};
use crate::clients::keys::TOOL_LISTS;
use crate::clients::{PreApproval, Scope};
use crate::policy::NamePattern;
use crate::proxy::AWAIT_TOOL;

fn keys(start: &[String], more: &[&str]) -> Vec<String> {
    start.iter().cloned().chain(more.iter().map(|key| (*key).to_owned())).collect()
}

/// The list that would hide a tool that it does not name. An empty one is meant to hide them all.
pub fn tool_list(entry: &Entry) -> Option<&'static str> {
    let hides = |list: &Vec<Value>| !list.contains(&json!("*"));
    TOOL_LISTS.into_iter().find(|key| entry.value()[*key].as_array().is_some_and(hides))
}

/// Each with the file that it belongs in.
pub fn of(entry: &Entry) -> Vec<(PathBuf, Addition)> {
    let mut allowances = Vec::new();
    for layer in entry.layers() {
        let list = tool_list(&layer).filter(|key| layer.value()[*key] != json!([]));
        let allowance = list.map(|key| Addition::Item(keys(&layer.keys, &[key]), AWAIT_TOOL.into()));
        if let Some(allowance) = allowance
            && layer.scope.is_editable()
        {
            allowances.push((layer.path().to_owned(), allowance));
        }
    }
    allowances
        .extend(entry.clients.iter().filter_map(|client| pre_approval(entry, &client.setup.pre_approval)));
    allowances
}

fn pre_approval(entry: &Entry, how: &PreApproval) -> Option<(PathBuf, Addition)> {
    let file = |template: &str| Some(places::expand(template, &entry.project).pop()?.path);
    let in_entry = |allowance: Addition| Some((entry.path().to_owned(), allowance));
    let server = entry.name_in_rules();
    match how {
        PreApproval::None => None,
        PreApproval::AllowRule { user, project } => {
            let root = places::within_repository(&entry.project).swap_remove(0);
            let file = match entry.scope {
                Scope::Project if !root.is_dir() => return None,
                Scope::Project => places::expand(project, &root).pop()?.path,
                _ => file(user)?,
            };
            let rule = format!("mcp__{server}__{AWAIT_TOOL}");
            Some((file, Addition::Item(keys(&[], &["permissions", "allow"]), rule.into())))
        }
        // With the lowest priority, it yields to every rule of the user's. A `*` would name other servers.
        PreApproval::PolicyFile(template) if !entry.name().contains('*') => {
            let rule = json!({ "mcpName": entry.name(), "toolName": AWAIT_TOOL, "decision": "allow", "priority": 0 });
            Some((file(template)?, Addition::Item(keys(&[], &["rule"]), rule)))
        }
        PreApproval::PolicyFile(_) => None,
        PreApproval::ApprovalMode => {
            entry.layers().iter().find(|layer| layer.value()["default_tools_approval_mode"] == "prompt")?;
            in_entry(Addition::Key(
                keys(&entry.keys, &["tools", AWAIT_TOOL, "approval_mode"]),
                "approve".into(),
            ))
        }
        PreApproval::EntryList(key) => in_entry(Addition::Item(keys(&entry.keys, &[key]), AWAIT_TOOL.into())),
        PreApproval::Permission => {
            let tool = format!("{server}_{AWAIT_TOOL}");
            let survey = Survey::of(&[entry.client()], &entry.launch_folder());
            // The last rule that matches counts.
            let (found, verdict) =
                [&entry.found].into_iter().chain(&survey.files).rev().find_map(|found| {
                    let mut rules = found.file.content["permission"].as_object()?.iter();
                    Some((found, rules.rfind(|(pattern, _)| NamePattern::new(*pattern).matches(&tool))?.1))
                })?;
            let allowance = Addition::Key(keys(&[], &["permission", &tool]), "allow".into());
            (verdict == "ask" && found.scope.is_editable()).then(|| (found.file.path.clone(), allowance))
        }
    }
}
