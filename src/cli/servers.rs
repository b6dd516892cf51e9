//! Finds out how to reach the policy's servers: from the policy itself, or from the clients' entries.

use std::path::PathBuf;

use super::client_config::{self, Connection, Entry, Launch, Standing, Survey, wrapping};
use crate::clients::KnownClient;
use crate::config::{ClientEntry, Config, Diagnostic, Finding, Server};
use crate::policy::Target;

pub struct Reachable {
    pub server: Server,
    /// The references in its client's entry that have no value here.
    pub unset: Vec<String>,
}

/// The entry that a `client_entry` names, if it is still there.
pub fn entry_at(config: &Config, pointer: &ClientEntry) -> Option<Entry> {
    let path: PathBuf = config.path(&pointer.file.resolve().ok()?).canonicalize().ok()?;
    let keys: Vec<_> = pointer.keys.iter().map(|key| key.resolve().ok()).collect::<Option<_>>()?;
    let (reader, here) = (KnownClient::with_id(&pointer.client), std::env::current_dir().ok()?);
    Survey::of_files(&[path], Some(reader), &here).ok()?.entries.into_iter().find(|entry| entry.keys == keys)
}

fn has_own_server(entry: &Entry) -> bool {
    match entry.connection() {
        Connection::Gate { wrap, .. } => wrap.has_own_server(),
        Connection::Program(_) | Connection::Remote(_) => true,
        Connection::None => false,
    }
}

/// A fault is the policy's. Any other finding says why only a client can start the server, or none may.
pub fn reach(config: &Config, target: &Target) -> Result<Reachable, Finding> {
    let (alias, settings) = (&target.alias, config.required_entry(target).map_err(Finding::Fault)?);
    let (pointed, trouble) = match &settings.client_entry {
        Some(pointer) => (entry_at(config, pointer).filter(has_own_server), None),
        None => match config.server(target) {
            Ok(server) => return Ok(Reachable { server, unset: Vec::new() }),
            Err(error) if error.is_unset_variable() => (None, Some(error)),
            Err(error) => return Err(Finding::Fault(error)),
        },
    };
    let not_started = |why: &str| settings.error(format!("the server `{alias}` is not started here: {why}"));
    let entry = match pointed {
        Some(entry) => entry,
        None => {
            let survey = Survey::of_all(&std::env::current_dir().unwrap_or_default());
            let gates: Vec<_> = survey.gates(&config.sources.config).collect();
            let wraps_it = |entry: &Entry| matches!(entry.connection(), Connection::Gate { wrap, .. } if wrap.alias.as_ref() == Some(alias));
            match (gates.iter().find(|entry| wraps_it(entry) && has_own_server(entry)), trouble) {
                (Some(entry), _) => (*entry).clone(),
                (None, Some(error)) => {
                    let needed: Vec<_> = settings.unset_variables().collect();
                    let sets_all = |entry: &&&Entry| {
                        needed.iter().all(|name| entry.variable_names().iter().any(|own| own == name))
                    };
                    return Err(match gates.iter().find(sets_all) {
                        Some(gate) => {
                            Finding::Note(not_started(&format!("its variables are in {}", gate.place())))
                        }
                        None => Finding::Fault(error),
                    });
                }
                (None, None) => {
                    let help = "if no client has it any more, remove it from the policy";
                    return Err(Finding::Warning(
                        not_started("its `client_entry` is gone, or cannot be read").help(help),
                    ));
                }
            }
        }
    };
    if let Standing::Off(why) | Standing::OffHere(why) = entry.standing() {
        return Err(Finding::Note(not_started(&why)));
    }
    from_entry(config, alias, &entry).map_err(|why| Finding::Warning(not_started(&why)))
}

pub fn from_entry(config: &Config, alias: &str, entry: &Entry) -> Result<Reachable, String> {
    let launch = Launch::of(entry)?;
    let server = client_config::server(config, alias, &launch).map_err(|error| error.message)?;
    Ok(Reachable { server, unset: launch.unset })
}

/// For a command that cannot do without the server.
pub fn server(config: &Config, target: &Target) -> Result<Server, Diagnostic> {
    reach(config, target).map(|reachable| reachable.server).map_err(Finding::into_diagnostic)
}

/// The wrapped entries that have gained variables, of which the gate cannot know unless it is told.
pub fn outdated_entries(config: &Config) -> Vec<Finding> {
    let survey = Survey::of_all(&std::env::current_dir().unwrap_or_default());
    let warning = |entry: &Entry| {
        let names = Some(wrapping::unlisted_variables(entry).join(", ")).filter(|names| !names.is_empty())?;
        let message = format!("a grant for `{}` would outlast a change to its {names}", entry.name());
        let help = "run `countersign init --write`, which adds to the entry's --env";
        Some(Finding::Warning(Diagnostic::new(entry.place(), message).help(help)))
    };
    survey.gates(&config.sources.config).filter_map(warning).collect()
}
