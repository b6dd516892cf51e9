//! Rewrites server entries that were pasted from an IDE's config into Countersign's own keys.

use super::yaml::{Field, Node, Yaml};
use super::{Diagnostic, Finding};

/// Other clients' names for our keys.
const RENAMED: [(&str, &str); 18] = [
    ("serverUrl", "url"),
    ("httpUrl", "url"),
    ("transport", "type"),
    ("transportType", "type"),
    ("envFile", "env_file"),
    ("http_headers", "headers"),
    ("auth", "oauth"),
    ("includeTools", "include_tools"),
    ("enabled_tools", "include_tools"),
    ("excludeTools", "exclude_tools"),
    ("disabledTools", "exclude_tools"),
    ("disabled_tools", "exclude_tools"),
    ("startup_timeout_sec", "startup_timeout"),
    ("tool_timeout_sec", "call_timeout"),
    ("clientId", "client_id"),
    ("CLIENT_ID", "client_id"),
    ("clientSecret", "client_secret"),
    ("CLIENT_SECRET", "client_secret"),
];

/// Keys that only steer the client itself. Its lists of pre-approved tools open nothing here.
const IGNORED: [&str; 22] = [
    "autoApprove",
    "alwaysAllow",
    "alwaysLoad",
    "trust",
    "description",
    "name",
    "source",
    "version",
    "gallery",
    "dev",
    "metadata",
    "remote",
    "settings",
    "required",
    "env_vars",
    "tools",
    "default_tools_approval_mode",
    "supports_parallel_tool_calls",
    "startup_timeout_ms",
    "scopes",
    "oauth_resource",
    "protocolVersion",
];

/// Normalises the `servers` (or `mcpServers`) of a runtime block.
pub fn normalise_block(block: &mut Node, findings: &mut Vec<Finding>) {
    let Yaml::Map(fields) = &mut block.value else { return };
    // VS Code keeps its prompts beside its servers.
    fields.retain(|field| field.key != "inputs" && field.key != "$schema");
    for servers in fields.iter_mut().filter(|field| matches!(field.key.as_str(), "servers" | "mcpServers")) {
        if let Some(inner) = servers.node.get("mcpServers")
            && servers.node.fields().is_ok_and(|all| all.len() == 1)
        {
            servers.node = inner.clone();
        }
        if let Yaml::Map(entries) = &mut servers.node.value {
            for entry in entries.iter_mut() {
                normalise_entry(&mut entry.node, findings);
            }
        }
    }
}

fn normalise_entry(entry: &mut Node, findings: &mut Vec<Finding>) {
    let Yaml::Map(fields) = &mut entry.value else { return };
    let mut headers = Vec::new();
    for mut field in std::mem::take(fields).into_iter().flat_map(flatten) {
        let text = |value: String| Node { value: Yaml::Text(value), place: field.place.clone() };
        let header = |key: &str, value: String| Field {
            key: key.to_owned(),
            place: field.place.clone(),
            node: text(value),
        };
        rename(&mut field.key);
        match field.key.as_str() {
            key if IGNORED.contains(&key) => {}
            "timeout" => {
                let note =
                    Diagnostic::new(&field.place, "`timeout` is ignored, since clients disagree on its unit");
                findings.push(Finding::Warning(note.help("write `call_timeout: 60s` to limit calls")));
            }
            "enabled" => match field.node.boolean() {
                Ok(true) => {}
                Ok(false) => fields.push(header("disabled", "true".into())),
                Err(_) => fields.push(Field { key: "disabled".into(), ..field }),
            },
            "bearer_token_env_var" => headers
                .extend(field.node.text().map(|name| header("Authorization", format!("Bearer ${{{name}}}")))),
            "env_http_headers" => {
                let pairs = field.node.fields().unwrap_or_default().iter();
                headers.extend(
                    pairs.filter_map(|pair| {
                        Some(header(&pair.key, format!("${{{}}}", pair.node.text().ok()?)))
                    }),
                );
            }
            "headers" if field.node.fields().is_ok() => {
                headers.extend_from_slice(field.node.fields().unwrap_or_default())
            }
            "oauth" => {
                if let Yaml::Map(inner) = &mut field.node.value {
                    inner.retain(|field| field.key != "enabled");
                    for field in inner.iter_mut() {
                        rename(&mut field.key);
                    }
                }
                fields.push(field);
            }
            _ => fields.push(field),
        }
    }
    if let Some(place) = headers.first().map(|header| header.place.clone()) {
        fields.push(Field {
            key: "headers".into(),
            place: place.clone(),
            node: Node { value: Yaml::Map(headers), place },
        });
    }
}

fn rename(key: &mut String) {
    if key == "callbackPort" {
        *key = "callback_port".into();
    } else if let Some((_, ours)) = RENAMED.iter().find(|(theirs, _)| theirs == key) {
        *key = (*ours).to_owned();
    }
}

/// Cline nests the connection under `transport`, and older Zed files under `command`.
fn flatten(field: Field) -> Vec<Field> {
    match (field.key.as_str(), &field.node.value) {
        ("transport" | "command", Yaml::Map(inner)) => {
            let own_name = |field: &Field| Field {
                key: if field.key == "path" { "command".into() } else { field.key.clone() },
                ..field.clone()
            };
            inner.iter().map(own_name).collect()
        }
        _ => vec![field],
    }
}
