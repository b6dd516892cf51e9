//! From a wrapped entry to its server: as the client has started it, or as it would.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::entry::{Connection, Entry, connection_part};
use super::variables::Expansion;
use super::{remote, secrets, wrapping};
use crate::action::Secret;
use crate::cli::args::Wrap;
use crate::config::{Config, Diagnostic, Endpoint, Period, Program, Server, env_file};
use crate::formats::json;

/// What a client starts the gate with.
pub struct Launch {
    pub wrap: Wrap,
    /// Beside those of this process.
    pub variables: BTreeMap<String, String>,
    pub folder: PathBuf,
    /// The references in the entry that have no value here.
    pub unset: Vec<String>,
    /// What a reference in the command line may have stood for.
    expanded: Vec<String>,
}

impl Launch {
    pub fn of_this_process(wrap: Wrap) -> std::io::Result<Self> {
        let expanded = std::env::vars_os().filter_map(|(_, value)| value.into_string().ok()).collect();
        Ok(Self {
            wrap,
            expanded,
            variables: BTreeMap::new(),
            folder: std::env::current_dir()?,
            unset: Vec::new(),
        })
    }

    /// Of an entry that is wrapped, or could be.
    pub fn of(entry: &Entry) -> Result<Self, String> {
        let value = match entry.connection() {
            Connection::Gate { .. } => entry.value().clone(),
            _ => wrapping::wrap(entry, ["countersign", "serve", "--wrap", "any"].map(Into::into).into())?,
        };
        let Connection::Gate { mut wrap, .. } = Connection::of(&value) else {
            return Err("its arguments cannot be handed on".into());
        };
        let mut expansion = Expansion::of(entry);
        wrap.command = wrap.command.iter().map(|word| expansion.text(word)).collect();
        let mut variables: BTreeMap<_, _> = entry.variables_in_file().into_iter().collect();
        let mut folder = if entry.project.is_dir() { entry.project.clone() } else { ".".into() };
        for layer in entry.layers() {
            let part = connection_part(if layer.is(entry) { &value } else { layer.value() });
            for (name, value) in part[entry.client().setup.env_key].as_object().into_iter().flatten() {
                variables.extend(
                    (!value.is_null()).then(|| (name.clone(), expansion.variable(&json::plain(value)))),
                );
            }
            if let Some(own) = part["cwd"].as_str() {
                folder = entry.project.join(crate::config::expand_home(&expansion.text(own)));
            }
        }
        Ok(Self {
            wrap,
            variables,
            folder: folder.components().collect(),
            unset: expansion.unset,
            expanded: expansion.values,
        })
    }

    fn variable(&self, name: &str) -> Option<String> {
        self.variables.get(name).cloned().or_else(|| std::env::var(name).ok())
    }

    fn program(&self, command: &str, args: &[String]) -> Program {
        let names = self.wrap.env.iter().chain(self.variables.keys());
        let env: BTreeMap<_, _> =
            names.filter_map(|name| Some((name.clone(), Some(self.variable(name)?)))).collect();
        let telling = secrets::among_arguments(args).flat_map(|(_, secret)| {
            [Some(secret.as_str()), secret.split_once('=').map(|(_, value)| value)].into_iter().flatten()
        });
        let is_in_arguments =
            |value: &&String| args.iter().any(|arg| arg.contains(*value)) && !Path::new(value).exists();
        let from_variables = self.expanded.iter().filter(is_in_arguments).chain(env.values().flatten());
        let secrets = telling.chain(from_variables.map(String::as_str).filter(|value| value.len() >= 8));
        let secrets = secrets.map(Secret::new).collect();
        Program { command: command.into(), args: args.to_vec(), env, cwd: self.folder.clone(), secrets }
    }
}

impl Entry {
    /// Those of its `envFile`, as far as that can be read.
    pub fn variables_in_file(&self) -> Vec<(String, String)> {
        let file =
            self.value()["envFile"].as_str().map(|file| self.project.join(Expansion::of(self).text(file)));
        file.and_then(|file| env_file::read(&file).ok()).unwrap_or_default()
    }
}

/// The launch's own server, with the other settings that the policy has for `alias`.
pub fn server(config: &Config, alias: &str, launch: &Launch) -> Result<Server, Diagnostic> {
    let mut entry = config.server_entry(alias).map(|entry| entry.value.clone()).unwrap_or_default();
    let endpoint = match launch.wrap.command.split_first() {
        Some((command, args)) => Endpoint::Program(launch.program(command, args)),
        None => Endpoint::Remote(remote::read(config, alias, &mut entry, |name| launch.variable(name))?),
    };
    // The gate's default must not cut a call shorter than the client would.
    let longer = launch.wrap.time_limit.filter(|Period(limit)| *limit > entry.call_timeout());
    entry.call_timeout = entry.call_timeout.or(longer);
    Ok(config.wrapped(Server::new(alias, endpoint, entry, launch.wrap.own_folder)))
}
