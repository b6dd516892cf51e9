//! Writes servers into the policy file's text, so that what the user wrote there stays as it is.

use std::path::Path;

use serde_json::{Value, json};

use super::tool_rules::{ServerRules, ToolRule};
use crate::action::{Digest, Object};
use crate::cli::probe::Probed;
use crate::cli::yaml_text::{self, quoted};
use crate::config::{Diagnostic, Server, user_folders, yaml};

const SKELETON: &str = include_str!("skeleton.yaml");

/// A server to add.
pub struct NewRules {
    pub alias: String,
    pub entry: Object,
    pub tools: Probed,
    pub rules: ServerRules,
    /// `None` if it was not to be started.
    pub server: Option<Server>,
}

/// A file with no servers yet.
pub fn skeleton(path: &Path) -> Result<String, Diagnostic> {
    let id = format!("ide_{}", &Digest::of_text(&path.to_string_lossy()).short()[..6]);
    // Written out, since an IDE and a terminal may not agree on where the data folder is.
    let state_dir = quoted(user_folders()?.1.join(&id).to_string_lossy());
    Ok(SKELETON.replace("WORKSPACE", &id).replace("STATE_DIR", &state_dir))
}

impl NewRules {
    fn rules(&self) -> Vec<String> {
        let mut lines = vec![format!("- alias: {}", quoted(&*self.alias)), "  approval: true".into()];
        if self.tools.is_err() {
            lines.push("  # It did not list its tools, so all of them need approval.".into());
            return lines;
        }
        lines.push("  allowed_tools:".into());
        let [mut passing, mut own, mut likely, mut held] = [(); 4].map(|()| Vec::new());
        for (name, rule) in &self.rules.tools {
            match rule {
                ToolRule::Passes => {
                    passing.push(format!("- {{ name: {}, approval: false }}", quoted(&**name)))
                }
                ToolRule::Own(note, approval) => {
                    own.extend(note.iter().map(|note| format!("# {note}")));
                    own.extend(yaml_text::entry(&json!({ "name": name, "approval": approval })));
                }
                ToolRule::Likely(approval) => likely.push(format!(
                    "# - {{ name: {}, approval: {} }}",
                    quoted(&**name),
                    yaml_text::on_one_line(approval)
                )),
                ToolRule::Held => held.push(format!("- {}", quoted(&**name))),
            }
        }
        held.push("- \"*\"  # any other tool; without this line, it would be hidden".into());
        let known = match self.rules.profile {
            Some(_) => "These only read, so they pass.",
            None => "The server says that these only read, so they pass. Look them over.",
        };
        let sections = [
            (known, passing),
            ("These need approval, unless a call fits their x-unless.", own),
            (
                "These need approval. Going by names, each line would pass only reading. Uncomment those that do.",
                likely,
            ),
            ("These need approval.", held),
        ];
        for (heading, entries) in sections.into_iter().filter(|(_, entries)| !entries.is_empty()) {
            lines.push(format!("    # {heading}"));
            lines.extend(entries.iter().map(|line| format!("    {line}")));
        }
        lines
    }

    fn connection(&self) -> Vec<String> {
        let mut lines = vec![format!("{}:", quoted(&*self.alias))];
        for (key, value) in &self.entry {
            match value {
                Value::Object(fields) => {
                    lines.push(format!("  {key}:"));
                    lines.extend(
                        fields.iter().map(|(name, value)| format!("    {name}: {}", quoted(value.clone()))),
                    );
                }
                Value::Array(items) => lines.push(format!(
                    "  {key}: [{}]",
                    items.iter().cloned().map(quoted).collect::<Vec<_>>().join(", ")
                )),
                scalar => lines.push(format!("  {key}: {}", quoted(scalar.clone()))),
            }
        }
        for (key, value) in &self.rules.settings {
            let note = match key.as_str() {
                "stateful" => "A held call expires if this server restarts.",
                _ => "Shown to the reviewer, and made again before the call runs.",
            };
            lines.push(format!("  # {note}"));
            lines.extend(yaml_text::setting(key, value).iter().map(|line| format!("  {line}")));
        }
        lines
    }
}

/// Puts `added` first under a key. `None` if the key is absent, or is not written as a block.
fn insert(text: &str, parents: &[&str], key: &str, added: &[String]) -> Option<String> {
    let root = yaml::parse(text, "").ok()?;
    let field = parents
        .iter()
        .try_fold(&root, |node, parent| node.get(parent))?
        .fields()
        .ok()?
        .iter()
        .find(|field| field.key == key)?;
    let number = field.place.rsplit(':').nth(1)?.parse::<usize>().ok()?;
    let mut lines: Vec<_> = text.lines().map(str::to_owned).collect();
    let own = lines.get(number - 1)?.clone();
    let (head, rest) = own.split_once(':').filter(|(head, _)| head.trim() == key)?;
    let (value, comment) = rest.split_at(rest.find(" #").unwrap_or(rest.len()));
    let indent_of = |line: &str| " ".repeat(line.len() - line.trim_start().len());
    let indent = match value.trim() {
        "" if !field.node.is_null() => indent_of(
            lines[number..].iter().find(|line| !line.trim().is_empty() && !line.trim().starts_with('#'))?,
        ),
        "" | "[]" | "{}" => indent_of(&own) + "  ",
        _ => return None,
    };
    lines.splice(
        number - 1..number,
        std::iter::once(format!("{head}:{comment}"))
            .chain(added.iter().map(|line| format!("{indent}{line}"))),
    );
    let newline = if text.contains("\r\n") { "\r\n" } else { "\n" };
    Some(lines.join(newline) + newline)
}

/// Puts `rules` first under `local_tools`, which is added if need be.
pub fn with_local_tools(text: &str, rules: &[String], path: &Path) -> Result<String, Diagnostic> {
    let root = yaml::parse(text, &path.display().to_string())?;
    let section: Vec<_> =
        ["local_tools:".to_owned()].into_iter().chain(rules.iter().map(|line| format!("  {line}"))).collect();
    let added = match root.get("action_space") {
        Some(known) if known.get("local_tools").is_some() => {
            insert(text, &["action_space"], "local_tools", rules)
        }
        Some(_) => insert(text, &[], "action_space", &section),
        None => insert(&format!("{}\naction_space:\n", text.trim_end()), &[], "action_space", &section),
    };
    added.ok_or_else(|| {
        Diagnostic::new(path.display(), "`init` cannot add `local_tools` to this file")
            .help("it needs `action_space:` on a line of its own; or name a new file with --config")
    })
}

pub fn with_servers(text: &str, new_servers: &[NewRules], path: &Path) -> Result<String, Diagnostic> {
    let rules: Vec<_> = new_servers.iter().flat_map(NewRules::rules).collect();
    let connections: Vec<_> = new_servers.iter().flat_map(NewRules::connection).collect();
    let added = insert(text, &["action_space"], "mcp_servers", &rules)
        .and_then(|text| insert(&text, &["x-countersign"], "servers", &connections));
    added.ok_or_else(|| {
        Diagnostic::new(path.display(), "`init` cannot add to this file").help(
            "it needs `mcp_servers:` under `action_space`, and `servers:` under `x-countersign`, \
             each on a line of its own; or name a new file with --config",
        )
    })
}
