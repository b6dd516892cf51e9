//! What lets a model wait for a held call: `await_action` must be offered, and should bring no prompt of the
//! client's own. It runs nothing, and nothing else is allowed with it.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::cli::client_config::{Entry, Survey, at, places};
use crate::clients::keys::TOOL_LISTS;
use crate::clients::{PreApproval, Scope};
use crate::policy::NamePattern;
use crate::proxy::AWAIT_TOOL;

/// One addition to a client's config.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Allowance {
    /// To the list at these keys.
    Item(Vec<String>, Value),
    Key(Vec<String>, Value),
}

/// The object at these keys, made if need be. `None` if something else is in the way.
fn make<'a>(content: &'a mut Value, keys: &[String], empty: Value) -> Option<&'a mut Value> {
    let (last, above) = keys.split_last()?;
    let parent = above
        .iter()
        .try_fold(content, |value, key| Some(value.as_object_mut()?.entry(key).or_insert(json!({}))))?;
    Some(parent.as_object_mut()?.entry(last).or_insert(empty))
}

impl Allowance {
    /// False if the content has it already, or has no place for it.
    pub fn add_to(&self, content: &mut Value) -> bool {
        match self {
            Self::Item(keys, item) => {
                let list = make(content, keys, json!([])).and_then(Value::as_array_mut);
                list.filter(|list| !list.contains(item)).map(|list| list.push(item.clone())).is_some()
            }
            Self::Key(keys, value) => {
                at(content, keys).is_null() && make(content, keys, value.clone()).is_some()
            }
        }
    }

    /// Also removes what was made only to hold it, which `before` did not have.
    pub fn remove_from(&self, content: &mut Value, before: &Value) {
        let (Self::Item(keys, own) | Self::Key(keys, own)) = self;
        for depth in (0..keys.len()).rev() {
            let parent = keys[..depth].iter().try_fold(&mut *content, |value, key| value.get_mut(key));
            let Some(parent) = parent.and_then(Value::as_object_mut) else { continue };
            let (key, is_last) = (&keys[depth], depth + 1 == keys.len());
            if let (Self::Item(..), true, Some(Value::Array(list))) = (self, is_last, parent.get_mut(key)) {
                list.retain(|item| item != own);
            }
            // An empty list of tools offers none, and a missing one offers all.
            let is_tool_list = TOOL_LISTS.contains(&key.as_str());
            let is_ours = |value: &Value| {
                *value == json!({}) || (*value == json!([]) && !is_tool_list) || (is_last && value == own)
            };
            if parent.get(key).is_some_and(is_ours) && at(before, &keys[..=depth]).is_null() {
                parent.shift_remove(key);
            }
        }
    }
}

fn keys(start: &[String], more: &[&str]) -> Vec<String> {
    start.iter().cloned().chain(more.iter().map(|key| (*key).to_owned())).collect()
}

/// The list that would hide a tool that it does not name. An empty one is meant to hide them all.
pub fn tool_list(entry: &Entry) -> Option<&'static str> {
    let hides = |list: &Vec<Value>| !list.contains(&json!("*"));
    TOOL_LISTS.into_iter().find(|key| entry.value()[*key].as_array().is_some_and(hides))
}

/// Each with the file that it belongs in.
pub fn of(entry: &Entry) -> Vec<(PathBuf, Allowance)> {
    let mut allowances = Vec::new();
    for layer in entry.layers() {
        let list = tool_list(&layer).filter(|key| layer.value()[*key] != json!([]));
        let allowance = list.map(|key| Allowance::Item(keys(&layer.keys, &[key]), AWAIT_TOOL.into()));
        allowances.extend(
            allowance.filter(|_| layer.scope.is_editable()).map(|one| (layer.path().to_owned(), one)),
        );
    }
    allowances
        .extend(entry.clients.iter().filter_map(|client| pre_approval(entry, &client.setup.pre_approval)));
    allowances
}

fn pre_approval(entry: &Entry, how: &PreApproval) -> Option<(PathBuf, Allowance)> {
    let file = |template: &str| Some(places::expand(template, &entry.project).pop()?.path);
    let in_entry = |allowance: Allowance| Some((entry.path().to_owned(), allowance));
    let server = entry.name_in_rules();
    match how {
        PreApproval::None => None,
        PreApproval::AllowRule { user, project } => {
            let root = places::within_repository(&entry.project).swap_remove(0);
            let file = match entry.scope {
                Scope::Project => places::expand(project, &root).pop().filter(|_| root.is_dir())?.path,
                _ => file(user)?,
            };
            let rule = format!("mcp__{server}__{AWAIT_TOOL}");
            Some((file, Allowance::Item(keys(&[], &["permissions", "allow"]), rule.into())))
        }
        // With the lowest priority, it yields to every rule of the user's. A `*` would name other servers.
        PreApproval::PolicyFile(template) if !entry.name().contains('*') => {
            let rule = json!({ "mcpName": entry.name(), "toolName": AWAIT_TOOL, "decision": "allow", "priority": 0 });
            Some((file(template)?, Allowance::Item(keys(&[], &["rule"]), rule)))
        }
        PreApproval::PolicyFile(_) => None,
        PreApproval::ApprovalMode => {
            entry.layers().iter().find(|layer| layer.value()["default_tools_approval_mode"] == "prompt")?;
            in_entry(Allowance::Key(
                keys(&entry.keys, &["tools", AWAIT_TOOL, "approval_mode"]),
                "approve".into(),
            ))
        }
        PreApproval::EntryList(key) => {
            in_entry(Allowance::Item(keys(&entry.keys, &[key]), AWAIT_TOOL.into()))
        }
        PreApproval::Permission => {
            let tool = format!("{server}_{AWAIT_TOOL}");
            let survey = Survey::of(&[entry.client()], &entry.launch_folder());
            // The last rule that matches counts.
            let (found, verdict) =
                [&entry.found].into_iter().chain(&survey.files).rev().find_map(|found| {
                    let mut rules = found.file.content["permission"].as_object()?.iter();
                    Some((found, rules.rfind(|(pattern, _)| NamePattern::new(*pattern).matches(&tool))?.1))
                })?;
            let allowance = Allowance::Key(keys(&[], &["permission", &tool]), "allow".into());
            (verdict == "ask" && found.scope.is_editable()).then(|| (found.file.path.clone(), allowance))
        }
    }
}
