//! Gives each server its alias in the policy. One server in several clients has one alias, and so one set
//! of rules.

use std::path::Path;

use crate::action::Kind;
use crate::cli::client_config::{Connection, Entry};
use crate::cli::servers;
use crate::config::{Config, Deferred, ServerEntry};

/// The aliases that a server of this name may have, the best first.
pub fn candidates(name: &str) -> impl Iterator<Item = String> {
    let stem: String = name.chars().map(|c| if c.is_ascii_alphanumeric() { c } else { '_' }).collect();
    let stem = match stem.trim_matches('_') {
        stem if stem.starts_with(char::is_alphabetic) => stem.to_owned(),
        _ => format!("server_{stem}").trim_end_matches('_').to_owned(),
    };
    std::iter::once(stem.clone()).chain((2..).map(move |number| format!("{stem}_{number}")))
}

pub fn is_taken(config: &Config, alias: &str) -> bool {
    config.policy.target(Kind::McpTool, alias).is_some() || config.runtime.servers.contains_key(alias)
}

/// Its command line or its URL, as written.
pub fn address(entry: &Entry) -> Vec<String> {
    match entry.connection() {
        Connection::Program(words) => words,
        Connection::Remote(url) => vec![url],
        Connection::Gate { wrap, .. } if wrap.remote => Vec::from_iter(entry.wrapped_url()),
        Connection::Gate { wrap, .. } => wrap.command,
        Connection::None => Vec::new(),
    }
}

pub fn reach_one_server(one: &Entry, other: &Entry) -> bool {
    let words = address(one);
    // `node server.js` is another program in each project.
    let is_of_project = |word: &String| Path::new(word).is_relative() && one.project.join(word).is_file();
    words == address(other)
        && one.surroundings() == other.surroundings()
        && (one.project == other.project || !words.iter().any(is_of_project))
}

/// Whether the policy's `alias` is this entry's server.
pub fn is_known_as(config: &Config, alias: &str, entry: &Entry) -> bool {
    let Some(known) = config.server_entry(alias) else { return false };
    match &known.client_entry {
        Some(pointer) => servers::entry_at(config, pointer)
            .is_some_and(|pointed| pointed.is(entry) || reach_one_server(&pointed, entry)),
        None => is_written_as(known, &address(entry), &entry.project),
    }
}

/// The policy may have a variable in place of a secret, and a full path in place of a relative one.
pub fn is_written_as(known: &ServerEntry, address: &[String], folder: &Path) -> bool {
    let written: Vec<_> =
        known.command.iter().chain(&known.args).chain(&known.url).map(Deferred::written).collect();
    let is_same = |(written, word): (&&str, &String)| {
        written == word
            || Path::new(written) == folder.join(word)
            || (written.contains("${") && address.len() > 1)
    };
    written.len() == address.len() && written.iter().zip(address).all(is_same)
}
