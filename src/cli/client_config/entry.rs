//! One server's entry in a client's config.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use clap::Parser;
use serde_json::Value;

use super::file::{Found, at};
use super::places;
use crate::cli::args::{Cli, Command, Wrap};
use crate::clients::keys::URL_KEYS;
use crate::clients::{KnownClient, Scope, Setup};
use crate::config::own_program;
use crate::formats::json;
use crate::system::paths::real;

#[derive(Clone)]
pub struct Entry {
    pub found: Arc<Found>,
    /// The keys that lead to it. The last is its name.
    pub keys: Vec<String>,
    /// The clients that read it; at least one.
    pub clients: Vec<&'static KnownClient>,
    pub scope: Scope,
    /// Where it runs.
    pub project: PathBuf,
}

/// How an entry reaches its server.
pub enum Connection {
    /// The command, then its arguments.
    Program(Vec<String>),
    Remote(String),
    /// It starts Countersign, with this policy.
    Gate {
        policy: Option<PathBuf>,
        wrap: Wrap,
        /// It is a plain `serve`.
        offers_all: bool,
    },
    /// It only has settings for a server that something else defines.
    None,
}

/// Cline nests an entry's connection under `transport`, and older Zed files under `command`.
pub fn nesting(entry: &Value) -> Option<&'static str> {
    ["transport", "command"].into_iter().find(|key| entry[*key].is_object())
}

/// The part of an entry that says how to reach its server.
pub fn connection_part(entry: &Value) -> &Value {
    at(entry, nesting(entry))
}

pub fn command_key(entry: &Value) -> &'static str {
    if nesting(entry) == Some("command") { "path" } else { "command" }
}

/// The command and its arguments, as they are written.
pub fn words(entry: &Value) -> Vec<Value> {
    let part = connection_part(entry);
    match &part[command_key(entry)] {
        Value::Array(words) => words.clone(),
        command if command.as_str().is_some_and(|command| !command.is_empty()) => {
            std::iter::once(command).chain(part["args"].as_array().into_iter().flatten()).cloned().collect()
        }
        _ => Vec::new(),
    }
}

impl Connection {
    pub fn of(entry: &Value) -> Self {
        let words: Vec<_> = words(entry).iter().map(json::plain).collect();
        let Some(command) = words.first().map(Path::new) else {
            let url = URL_KEYS.iter().find_map(|key| connection_part(entry)[key].as_str());
            return url.map_or(Self::None, |url| Self::Remote(url.to_owned()));
        };
        // The arguments that `init` writes tell the gate behind a script, or under another name.
        let has_our_arguments =
            words.iter().any(|word| word == "--wrap") && words.iter().any(|word| word.ends_with(".agf.yaml"));
        let is_ours = has_our_arguments
            || command.file_stem().is_some_and(|name| name.eq_ignore_ascii_case("countersign"))
            || own_program::path().is_ok_and(|own| own == command);
        match is_ours.then(|| Cli::try_parse_from(&words)) {
            Some(Ok(Cli { config, command: Command::Serve(serve), .. })) => {
                let offers_all = serve.only.is_empty() && serve.wrap.alias.is_none();
                Self::Gate { policy: config, wrap: serve.wrap, offers_all }
            }
            _ => Self::Program(words),
        }
    }
}

impl Entry {
    /// Every entry of a file.
    pub fn all_in(found: &Arc<Found>) -> Vec<Self> {
        let mut entries: Vec<Self> = Vec::new();
        for reader in &found.readers {
            for keys in entry_keys(&found.file.content, &reader.client.setup) {
                if let Some(known) = entries.iter_mut().find(|known| known.keys == keys) {
                    known.clients.push(reader.client);
                    continue;
                }
                let (scope, project) = match keys.as_slice() {
                    [top, folder, _, _] if top == "projects" => (Scope::Project, folder.into()),
                    _ => (found.scope, found.project.clone()),
                };
                entries.push(Self {
                    found: found.clone(),
                    keys,
                    clients: vec![reader.client],
                    scope,
                    project,
                });
            }
        }
        entries
    }

    pub fn name(&self) -> &str {
        self.keys.last().map_or("", String::as_str)
    }

    pub fn path(&self) -> &Path {
        &self.found.file.path
    }

    pub fn value(&self) -> &Value {
        at(&self.found.file.content, &self.keys)
    }

    pub fn client(&self) -> &'static KnownClient {
        self.clients[0]
    }

    pub fn connection(&self) -> Connection {
        Connection::of(self.value())
    }

    /// The full path by which it starts the gate, if it has one.
    pub fn gates_program(&self) -> Option<PathBuf> {
        let words = words(self.value());
        // Only the client knows the value of a reference.
        let program = Path::new(words.first()?.as_str().filter(|word| !word.contains('{'))?);
        (matches!(self.connection(), Connection::Gate { .. }) && program.is_absolute())
            .then(|| program.into())
    }

    /// The file that it names to the gate with `--config`, which need not exist.
    pub fn policy(&self) -> Option<PathBuf> {
        let Connection::Gate { policy, .. } = self.connection() else { return None };
        Some(self.project.join(policy?))
    }

    pub fn names_policy(&self, policy: &Path) -> bool {
        self.policy().is_some_and(|own| real(&own) == real(policy))
    }

    pub fn is(&self, other: &Self) -> bool {
        self.path() == other.path() && self.keys == other.keys
    }

    /// "~/.claude.json, for ~/shop".
    pub fn place(&self) -> String {
        let file = places::short(self.path());
        if self.scope == self.found.scope {
            file
        } else {
            format!("{file}, for {}", places::short(&self.project))
        }
    }

    /// The folder from which the client is taken to be started.
    pub fn launch_folder(&self) -> PathBuf {
        let here = std::env::current_dir().ok().filter(|here| here.starts_with(&self.project));
        here.unwrap_or_else(|| self.project.clone())
    }

    /// The folders in which the client has been used, where its file lists them.
    pub fn projects_on_record(&self) -> Vec<PathBuf> {
        self.found.file.content["projects"]
            .as_object()
            .into_iter()
            .flatten()
            .map(|(folder, _)| folder.into())
            .collect()
    }

    /// What the entry itself says of being in use.
    pub fn is_enabled(&self) -> Option<bool> {
        let flag = |key: &str| json::plain(&self.value()[key]).parse::<bool>().ok();
        flag("disabled").map(|is_disabled| !is_disabled).or(flag("enabled"))
    }

    pub fn has_own_folder(&self) -> bool {
        connection_part(self.value())["cwd"].is_string()
    }

    /// Its variables and its working directory, as written.
    pub fn surroundings(&self) -> [Option<&Value>; 2] {
        let is_remote = self.wrapped_url().is_some();
        [self.client().setup.env_key, "cwd"].map(|key| {
            connection_part(self.value())
                .get(key)
                .filter(|value| !is_remote && value.as_object().is_none_or(|fields| !fields.is_empty()))
        })
    }

    /// The name in Claude Code's and opencode's rules.
    pub fn name_in_rules(&self) -> String {
        self.name().replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_")
    }

    pub fn time_limit(&self) -> Option<Duration> {
        let (key, unit) = self.client().setup.time_limit?;
        let written = &self.value()[key];
        let count = written.as_f64().or(written["execution"].as_f64())?;
        Duration::try_from_secs_f64(count * unit.as_secs_f64()).ok().filter(|limit| !limit.is_zero())
    }

    /// The variables that it sets or passes on.
    pub fn variable_names(&self) -> Vec<String> {
        let part = connection_part(self.value());
        let set = part[self.client().setup.env_key]
            .as_object()
            .into_iter()
            .flatten()
            .map(|(name, _)| name.as_str());
        let passed_on = part["env_vars"].as_array().into_iter().flatten();
        set.chain(passed_on.filter_map(|item| item.as_str().or(item["name"].as_str())))
            .map(str::to_owned)
            .collect()
    }
}

/// The keys of each list that a file has.
pub fn lists(content: &Value, setup: &Setup) -> Vec<Vec<String>> {
    let mut lists = Vec::new();
    for pattern in setup.lists {
        let mut paths = vec![Vec::new()];
        for key in pattern.split('.').filter(|key| !key.is_empty()) {
            let deeper = |path: Vec<String>| {
                let names = at(content, &path).as_object().into_iter().flat_map(|fields| fields.keys());
                let names = names.filter(|name| key == "*" || *name == key);
                names.map(|name| [&path[..], std::slice::from_ref(name)].concat()).collect::<Vec<_>>()
            };
            paths = paths.into_iter().flat_map(deeper).collect();
        }
        // A file is a list itself only if it holds none.
        if !pattern.is_empty() || lists.is_empty() {
            lists.extend(paths.into_iter().filter(|path| at(content, path).is_object()));
        }
    }
    lists
}

pub fn entry_keys(content: &Value, setup: &Setup) -> Vec<Vec<String>> {
    let (lists, mut found) = (lists(content, setup), Vec::new());
    for list in &lists {
        for (name, entry) in at(content, list).as_object().into_iter().flatten() {
            let keys = [&list[..], std::slice::from_ref(name)].concat();
            let is_server = !matches!(Connection::of(entry), Connection::None);
            if entry.is_object() && (is_server || !(list.is_empty() || lists.contains(&keys))) {
                found.push(keys);
            }
        }
    }
    found
}
