//! Decides which servers join the policy under which alias, and what the client's entry becomes.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::client_file::{ClientFile, Rewrite, is_toml};
use super::clients;
use super::import::{Direct, Imported};
use crate::action::{Kind, Object, json};
use crate::cli::Result;
use crate::cli::output::warn;
use crate::config::{Config, Deferred, ServerEntry};

const ENTRY: &str = "countersign";

pub struct Plan<'a> {
    pub config: &'a Config,
    /// The servers that the policy lacks, by alias.
    pub new: indexmap::IndexMap<String, (Direct, Imported)>,
    /// The gate's entries so far: each one's file, list and name.
    entries: Vec<(PathBuf, Vec<String>, String)>,
}

/// The arguments of an entry that starts Countersign.
pub fn gate_entry(entry: &Value) -> Option<Vec<String>> {
    let entry = entry.get("transport").filter(|nested| nested.is_object()).unwrap_or(entry);
    let (command, args) = (Path::new(entry["command"].as_str()?), entry["args"].as_array()?);
    let is_ours = command.file_stem().is_some_and(|name| name == ENTRY)
        || std::env::current_exe().is_ok_and(|own| own == command);
    (is_ours && args.iter().any(|arg| arg == "serve")).then(|| args.iter().map(json::plain).collect())
}

fn option<'a>(args: &'a [String], name: &str) -> Option<&'a String> {
    args.iter().skip_while(|arg| *arg != name).nth(1)
}

/// Whether two entries reach the same server. The user may since have added keys of the gate's own.
fn is_same(known: &ServerEntry, entry: &Object) -> bool {
    let written = |value: &Option<Deferred>| value.as_ref().map(|value| value.written().to_owned());
    let text = |value: &Value| (!value.is_null()).then(|| json::plain(value));
    let get = |key: &str| entry.get(key).unwrap_or(&Value::Null);
    let env: BTreeMap<_, _> =
        get("env").as_object().into_iter().flatten().map(|(name, value)| (name, text(value))).collect();
    [written(&known.command), written(&known.url), written(&known.cwd)]
        == ["command", "url", "cwd"].map(|key| text(get(key)))
        && known.args.iter().map(Deferred::written).eq(get("args")
            .as_array()
            .into_iter()
            .flatten()
            .map(json::plain))
        && known.env.iter().map(|(name, value)| (name, written(value))).eq(env)
}

/// Why the client's own settings keep an entry from going behind the gate, where they would no longer hold.
fn restriction(client: &ClientFile, keys: &[String], name: &str, entry: &Value) -> Option<&'static str> {
    let (beside, gemini) = (client.at(&keys[..keys.len() - 1]), client.at(&["mcp".into()]));
    let names = |list: &Value| list.as_array().map(|list| list.iter().any(|listed| listed == name));
    if [&beside["disabledMcpServers"], &gemini["excluded"]].into_iter().any(|list| names(list) == Some(true))
        || names(&gemini["allowed"]) == Some(false)
    {
        return Some("the client does not use it");
    }
    (entry["sandboxEnabled"] == true).then_some("it would lose the client's sandbox")
}

impl<'a> Plan<'a> {
    pub fn new(config: &'a Config) -> Self {
        let mut entries = Vec::new();
        for client in clients::find().iter().filter_map(|path| ClientFile::read(path).ok()) {
            for keys in client.lists() {
                let gates =
                    client.list(&keys).into_iter().flatten().filter(|(_, entry)| gate_entry(entry).is_some());
                entries.extend(gates.map(|(name, _)| (client.path.clone(), keys.clone(), name.clone())));
            }
        }
        Self { config, new: Default::default(), entries }
    }

    /// A name that neither this list has, nor another that its client reads with it. IDEs put it before
    /// every tool's, so none is longer than the first.
    fn free_name(&self, client: &ClientFile, keys: &[String]) -> String {
        let is_rival = |(file, list, _): &&(PathBuf, Vec<String>, String)| {
            (*file == client.path || clients::share_a_client(file, &client.path))
                && (list[0] != "projects" || keys[0] != "projects")
        };
        let is_free = |name: &String| {
            client.at(keys).get(name).is_none()
                && !self.entries.iter().filter(is_rival).any(|(.., taken)| taken == name)
        };
        std::iter::once(ENTRY.to_owned())
            .chain((2..).map(|number| format!("cs-gate-{number}")))
            .find(is_free)
            .unwrap_or_default()
    }

    /// Gives a server its alias, and returns that with the variables that the gate then needs.
    pub fn admit(&mut self, direct: Direct) -> Result<(String, Object)> {
        let stem: String =
            direct.name.chars().map(|c| if c.is_ascii_alphanumeric() { c } else { '_' }).collect();
        let stem = Some(stem.trim_matches('_'))
            .filter(|stem| stem.starts_with(char::is_alphabetic))
            .map_or_else(|| format!("server_{stem}").trim_end_matches('_').to_owned(), str::to_owned);
        for number in 1.. {
            let alias = if number == 1 { stem.clone() } else { format!("{stem}_{number}") };
            let imported = direct.import(&alias);
            let is_taken = self.config.policy.target(Kind::McpTool, &alias).is_some()
                || self.config.runtime.servers.contains_key(&alias);
            let variables = imported.variables.clone();
            match (self.new.get(&alias), self.config.server_entry(&alias)) {
                (Some((_, other)), _) if other.entry == imported.entry => {}
                (None, Some(known)) if is_same(known, &imported.entry) => {}
                (None, _) if !is_taken => {
                    self.config.entry_from(&alias, &imported.entry)?;
                    if number > 1 {
                        warn(format!(
                            "the policy's `{stem}` is defined differently, so this `{}` becomes `{alias}`, \
                             with rules of its own",
                            direct.name
                        ));
                    }
                    self.new.insert(alias.clone(), (direct, imported));
                }
                _ => continue,
            }
            return Ok((alias, variables));
        }
        Err("there is no alias left".into())
    }

    /// The servers of one list that can go behind the gate. The others are reported.
    fn admit_list(&mut self, client: &ClientFile, keys: &[String]) -> Vec<(String, String, Object)> {
        let project =
            if keys[0] == "projects" { keys[1].clone().into() } else { clients::project_of(&client.path) };
        let mut admitted = Vec::new();
        for (name, entry) in
            client.list(keys).into_iter().flatten().filter(|(_, entry)| gate_entry(entry).is_none())
        {
            let mut direct = Direct::new(name, entry, &project);
            if client.path.components().any(|part| part.as_os_str() == ".gemini") {
                direct.brace_references();
            }
            let attempt = match restriction(client, keys, name, entry)
                .or(direct.is_disabled.then_some("it is disabled"))
            {
                Some(reason) => Err(reason.into()),
                None => self.admit(direct),
            };
            match attempt {
                Ok((alias, variables)) => admitted.push((name.clone(), alias, variables)),
                Err(cause) => warn(format!(
                    "`{name}` in {} is left as it is, and is not gated: {}",
                    client.path.display(),
                    cause.0.lines().next().unwrap_or_default()
                )),
            }
        }
        admitted
    }

    /// `None` if the list has no server to move.
    pub fn rewrite(&mut self, client: &ClientFile, keys: Vec<String>) -> Result<Option<Rewrite>> {
        let admitted = self.admit_list(client, &keys);
        if admitted.is_empty() { Ok(None) } else { self.route(client, keys, admitted).map(Some) }
    }

    /// Routes servers through the gate's entry in a list. Each comes as its name there, its alias, and
    /// its variables.
    pub fn route(
        &mut self,
        client: &ClientFile,
        keys: Vec<String>,
        servers: Vec<(String, String, Object)>,
    ) -> Result<Rewrite> {
        let (list, policy) =
            (client.list(&keys).cloned().unwrap_or_default(), self.config.sources.config.to_string_lossy());
        let is_for_this_policy =
            |args: Vec<String>| option(&args, "--config").is_some_and(|file| *file == policy);
        let existing = list.iter().find(|(_, entry)| {
            entry.get("args").is_some() && gate_entry(entry).is_some_and(is_for_this_policy)
        });
        let (name, mut entry) = match existing {
            Some((name, entry)) => (name.clone(), entry.clone()),
            None => (self.free_name(client, &keys), self.blank_entry(&keys)?),
        };
        self.entries.push((client.path.clone(), keys.clone(), name.clone()));
        if client
            .at(&["mcp".into(), "allowed".into()])
            .as_array()
            .is_some_and(|allowed| !allowed.contains(&name.as_str().into()))
        {
            warn(format!(
                "add `{name}` to `mcp.allowed` in {}, or the client will not start the gate",
                client.path.display()
            ));
        }

        let mut args = gate_entry(&entry).unwrap_or_default();
        // An entry from which the user has removed --only offers every server.
        if let Some(only) = args.iter_mut().skip_while(|arg| *arg != "--only").nth(1) {
            let aliases = only
                .split(',')
                .filter(|alias| !alias.is_empty())
                .chain(servers.iter().map(|(_, alias, _)| alias.as_str()));
            *only = aliases.collect::<indexmap::IndexSet<_>>().into_iter().collect::<Vec<_>>().join(",");
        }
        entry["args"] = json!(args);
        for (moved, _, variables) in &servers {
            // Codex expands nothing, and passes on only the variables that `env_vars` names.
            let mut passed_on =
                list.get(moved).and_then(|old| old["env_vars"].as_array().cloned()).unwrap_or_default();
            for (variable, value) in variables {
                match entry["env"].get(variable) {
                    _ if is_toml(&client.path) && *value == format!("${{{variable}}}") => {
                        passed_on.push(variable.as_str().into())
                    }
                    Some(other) if other != value && !json::plain(value).starts_with("${") => {
                        let message = format!(
                            "{}: two servers need the variable {variable} with different values; \
                             rename `{moved}`",
                            client.path.display()
                        );
                        return Err(message.into());
                    }
                    _ => entry["env"][variable] = value.clone(),
                }
            }
            for variable in passed_on {
                let mut names = entry["env_vars"].as_array().cloned().unwrap_or_default();
                names.extend(Some(variable).filter(|variable| !names.contains(variable)));
                entry["env_vars"] = names.into();
            }
        }
        let removed = existing
            .map(|(name, _)| name.clone())
            .into_iter()
            .chain(servers.into_iter().map(|(moved, ..)| moved))
            .collect();
        Ok(Rewrite { keys, removed, added: Object::from_iter([(name, entry)]) })
    }

    /// The full paths, since an IDE has neither the shell's PATH nor its folder.
    pub fn blank_entry(&self, keys: &[String]) -> std::io::Result<Value> {
        let mut entry = if keys.last().is_some_and(|key| key == "servers") {
            json!({ "type": "stdio" })
        } else {
            json!({})
        };
        entry["command"] = std::env::current_exe()?.to_string_lossy().into();
        entry["args"] =
            json!(["--config", self.config.sources.config.to_string_lossy(), "serve", "--only", ""]);
        Ok(entry)
    }
}
