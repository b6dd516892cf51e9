//! Finds out how to reach the policy's servers: from the policy itself, or from the clients' entries.

use std::sync::OnceLock;

use super::client_config::{self, Connection, Enablement, Entry, Launch, Survey, wrapping};
use crate::clients::KnownClient;
use crate::config::{ClientEntry, Config, Diagnostic, Finding, Server, ServerEntry};
use crate::policy::Target;
use crate::system::paths::canonical;

pub struct Reachable {
    pub server: Server,
    /// The references in its client's entry that have no value here.
    pub unset: Vec<String>,
}

/// The entry that a `client_entry` names, if it is still there.
pub fn entry_at(config: &Config, pointer: &ClientEntry) -> Option<Entry> {
    let path = canonical(&config.path(&pointer.file.resolve().ok()?)).ok()?;
    let keys: Vec<_> = pointer.keys.iter().map(|key| key.resolve().ok()).collect::<Option<_>>()?;
    let (reader, here) = (KnownClient::with_id(&pointer.client), std::env::current_dir().ok()?);
    Survey::of_files(&[path], Some(reader), &here).ok()?.entries.into_iter().find(|entry| entry.keys == keys)
}

/// The entries in the configs of this folder. They are looked for once, and only if they are needed.
#[derive(Default)]
pub struct Gates(OnceLock<Vec<Entry>>);

impl Gates {
    fn all_entries(&self) -> &[Entry] {
        self.0.get_or_init(|| Survey::of_all(&std::env::current_dir().unwrap_or_default()).entries)
    }

    /// Those that start the gate with this policy.
    fn of(&self, config: &Config) -> impl Iterator<Item = &Entry> {
        self.all_entries().iter().filter(|entry| entry.names_policy(&config.sources.config))
    }
}

/// The client's entry that says how to reach a server: the one that the policy names, or else one that wraps it.
fn entry_of(config: &Config, gates: &Gates, alias: &str, settings: &ServerEntry) -> Option<Entry> {
    let has_server = |entry: &Entry| match entry.connection() {
        Connection::Gate { wrap, .. } => wrap.has_own_server(),
        Connection::Program(_) | Connection::Remote(_) => true,
        Connection::None => false,
    };
    let wraps_it = |gate: &&Entry| match gate.connection() {
        Connection::Gate { wrap, .. } => wrap.has_own_server() && wrap.alias.as_deref() == Some(alias),
        _ => false,
    };
    let named = settings.client_entry.as_ref().and_then(|pointer| entry_at(config, pointer));
    named.filter(has_server).or_else(|| gates.of(config).find(wraps_it).cloned())
}

/// The server as its client would start it. A fault is the policy's. Any other finding says why only a
/// client can start the server, or none may.
pub fn reach(config: &Config, gates: &Gates, target: &Target) -> Result<Reachable, Finding> {
    let (alias, settings) = (&target.alias, config.required_entry(target).map_err(Finding::Fault)?);
    let not_started = |why: &str| settings.error(format!("the server `{alias}` is not started here: {why}"));
    match entry_of(config, gates, alias, settings) {
        Some(entry) => match entry.standing() {
            Enablement::On => {
                from_entry(config, alias, &entry).map_err(|why| Finding::Warning(not_started(&why)))
            }
            Enablement::Off(why) | Enablement::OffHere(why) => Err(Finding::Note(not_started(&why))),
        },
        None if settings.client_entry.is_some() => {
            let help = "if no client has it any more, remove it from the policy";
            Err(Finding::Warning(not_started("its `client_entry` is gone, or cannot be read").help(help)))
        }
        None => match config.server(target) {
            Ok(server) => Ok(Reachable { server, unset: Vec::new() }),
            Err(error) if error.is_unset_variable() => {
                Err(match gate_with_variables(gates.of(config), settings) {
                    Some(gate) => {
                        Finding::Note(not_started(&format!("its variables are in {}", gate.place())))
                    }
                    None => Finding::Fault(error),
                })
            }
            Err(error) => Err(Finding::Fault(error)),
        },
    }
}

/// An entry that gives the gate all the variables that this process lacks for a server.
fn gate_with_variables<'a>(
    mut gates: impl Iterator<Item = &'a Entry>,
    settings: &ServerEntry,
) -> Option<&'a Entry> {
    gates.find(|gate| {
        let set = gate.variable_names();
        settings.unset_variables().all(|name| set.iter().any(|own| own == name))
    })
}

pub fn from_entry(config: &Config, alias: &str, entry: &Entry) -> Result<Reachable, String> {
    let launch = Launch::of(entry)?;
    let server = client_config::server(config, alias, &launch).map_err(|error| error.message)?;
    Ok(Reachable { server, unset: launch.unset })
}

/// For a command that cannot do without the server.
pub fn server(config: &Config, target: &Target) -> Result<Server, Diagnostic> {
    reach(config, &Gates::default(), target)
        .map(|reachable| reachable.server)
        .map_err(Finding::into_diagnostic)
}

/// For `serve`, which goes by the policy wherever that says how to reach a server.
pub fn to_serve(config: &Config, target: &Target) -> Result<Server, Diagnostic> {
    match config.required_entry(target)?.client_entry {
        Some(_) => server(config, target),
        None => config.server(target),
    }
}

/// What has changed around the wrapped entries since `init` saw them.
pub fn outdated_entries(config: &Config, gates: &Gates) -> Vec<Finding> {
    let mut findings = Vec::new();
    for entry in gates.of(config) {
        let (name, unlisted) = (entry.name(), wrapping::unlisted_variables(entry).join(", "));
        if !unlisted.is_empty() {
            let message = format!("a grant for `{name}` would outlast a change to its {unlisted}");
            let help =
                format!("to add to the entry's --env, run: {}", config.sources.command("init --write"));
            findings.push(Finding::Warning(Diagnostic::new(entry.place(), message).help(help)));
        }
        if let Some(program) = entry.gates_program().filter(|program| which::which(program).is_err()) {
            let message = format!("`{name}` cannot start, since {} is missing", program.display());
            let help =
                format!("to point it at this installation, run: {}", config.sources.command("init --write"));
            findings.push(Finding::Fault(Diagnostic::new(entry.place(), message).help(help)));
        }
        if let Some(why) = entry.trouble_since_wrapping() {
            findings.push(Finding::Fault(Diagnostic::new(entry.place(), format!("`{name}`: {why}"))));
        }
    }
    findings
}

/// The servers that a client starts by itself, although `init` has wrapped others of that client.
pub fn ungated_entries(config: &Config, gates: &Gates) -> Vec<Finding> {
    let has_wrapped_others = |entry: &Entry| {
        gates.of(config).any(|gate| {
            let is_wrapping =
                matches!(gate.connection(), Connection::Gate { wrap, .. } if wrap.has_own_server());
            is_wrapping && gate.client().id == entry.client().id
        })
    };
    let mut findings = Vec::new();
    for entry in gates.all_entries() {
        let is_server = matches!(entry.connection(), Connection::Program(_) | Connection::Remote(_));
        if is_server && matches!(entry.standing(), Enablement::On) && has_wrapped_others(entry) {
            let message = format!("`{}` is not behind the gate", entry.name());
            let help = format!(
                "to gate it, or to see why it cannot be, run: {}",
                config.sources.command("init --write")
            );
            findings.push(Finding::Warning(Diagnostic::new(entry.place(), message).help(help)));
        }
    }
    findings
}
