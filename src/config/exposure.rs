//! Finds the ways in which a server's tools reach the gate's own files.

use std::path::Path;

use serde_json::{Value, json};

use super::folders::TOOL_OF_CONFINED;
use super::{Config, Diagnostic, Finding, Server};
use crate::action::Call;
use crate::formats::{json, text};
use crate::policy::{Case, Meaning, Schema, Verdict, likely_meaning};
use crate::system::paths::real;

/// Beside one of these arguments, a path is not of this machine.
const OTHER_PLACES: [&str; 4] = ["owner", "repo", "bucket", "project_id"];

impl Config {
    /// The tools that would be let through to the signing key. A server that keeps to allowed
    /// folders is left to `exposures`.
    pub fn free_reach(&self, server: &Server, tools: &[Value]) -> Option<Finding> {
        let (entry, has_tool) =
            (self.server_entry(&server.alias)?, |name: &str| tools.iter().any(|tool| tool["name"] == name));
        if !server.sees_these_files() || (has_tool(TOOL_OF_CONFINED) && !server.handed_folders().is_empty()) {
            return None;
        }
        let key = self.key_file().display().to_string();
        let reaches = |definition: &&Value| {
            let (tool, schema) =
                (definition["name"].as_str().unwrap_or_default(), &definition["inputSchema"]);
            entry.offers(tool)
                && !Schema(schema).required().any(|name| OTHER_PLACES.contains(&name))
                && Schema(schema).names().any(|name| {
                    let value = match likely_meaning(name) {
                        Some(Meaning::Within(_)) if schema["properties"][name]["type"] == "array" => {
                            json!([key])
                        }
                        Some(Meaning::Within(_)) => json!(key),
                        Some(Meaning::Shell(_)) => json!(format!("cat '{key}'")),
                        _ => return false,
                    };
                    let call = Call {
                        folders: server.folders(has_tool),
                        ..Call::mcp(&server.alias, tool, json::object(json!({ name: value })))
                    };
                    self.policy.judge(Case { call: &call, definition }) == Verdict::Pass
                })
        };
        let names: Vec<_> = tools.iter().filter(reaches).filter_map(|tool| tool["name"].as_str()).collect();
        let message = format!(
            "{} of `{}` would pass with the path of the signing key",
            text::listed(&names, "and"),
            server.alias
        );
        let help = "an agent that reads the key can approve its own calls; in place of `approval: false`, \
                    write `approval: { x-unless: { args_match: { path: { within: . } } } }`";
        (!names.is_empty()).then(|| Finding::Warning(entry.error(message).help(help)))
    }

    pub fn exposures(&self, servers: &[Server]) -> Vec<Finding> {
        let rules = [
            ("the policy file", Some(&self.sources.config)),
            ("the runtime file", self.sources.runtime.as_ref()),
            ("the policy registry", self.registry.as_ref()),
        ];
        let mut findings = Vec::new();
        for server in servers {
            let Some(entry) = self.server_entry(&server.alias) else { continue };
            let handed = server.handed_folders();
            let exposure = |what: &str, path: &Path| {
                let folder =
                    handed.iter().find(|folder| real(path).is_some_and(|path| path.starts_with(folder)))?;
                Some(Diagnostic::new(
                    &entry.place,
                    format!("{what} lies inside {}, which is handed to `{}`", folder.display(), server.alias),
                ))
            };
            let of_key = exposure("the state folder", &self.state_dir);
            let help = "an agent that reads the key there can approve its own calls; \
                        move `state_dir`, or hand over a narrower folder";
            findings.extend(of_key.map(|found| Finding::Fault(found.help(help))));
            let of_rules = rules.iter().filter_map(|(what, path)| exposure(what, (*path)?));
            let help =
                "an agent that may write there can change the rules; move it, or hand over a narrower folder";
            findings.extend(of_rules.map(|found| Finding::Warning(found.help(help))));
        }
        findings
    }
}
