//! How `init` ends: what is gated, what is not and why, and the next step.

use std::path::Path;

use indexmap::{IndexMap, IndexSet};

use super::policy_file::NewRules;
use crate::cli::client_config::{Entry, Trusted};
use crate::cli::output::{BOLD, GOOD, WARN};
use crate::clients::Trust;
use crate::config::{Diagnostic, Sources, own_program};
use crate::formats::text;
use crate::upstream::oauth::LOGIN_COMMAND;

#[derive(Default)]
pub struct Summary {
    /// Those that this run wraps.
    gated: Vec<Entry>,
    already_gated: Vec<Entry>,
    /// Those of them that this run changes, as to another installation.
    refreshed: Vec<Entry>,
    not_gated: Vec<String>,
    spoilt: Vec<String>,
    has_merged_entry: bool,
}

/// Why the client makes no use of an entry's file as things stand.
fn why_dormant(entry: &Entry) -> Option<String> {
    let client = entry.client();
    let reader = entry.found.readers.iter().find(|reader| reader.client.id == client.id)?;
    if let Some(remedy) = entry.found.file.flaw(reader.json) {
        return Some(format!("{} ignores this file until {remedy}", client.title));
    }
    let lacks_trust = match entry.trust_in(client) {
        Trusted::Yes => false,
        Trusted::Unknown => !matches!(client.setup.trust, Some((Trust::Dialogs, _))),
        Trusted::NotYet | Trusted::Refused => true,
    };
    lacks_trust.then(|| format!("{} ignores this file until you trust the folder there", client.title))
}

fn print_list(heading: &str, entries: &[&Entry]) {
    let mut by_place: IndexMap<_, Vec<_>> = IndexMap::new();
    for entry in entries {
        by_place
            .entry((entry.client().title, entry.place(), why_dormant(entry)))
            .or_default()
            .push(entry.name());
    }
    if !by_place.is_empty() {
        say!("\n{heading}");
    }
    for ((client, place, dormant), names) in by_place {
        let caveat = dormant.map_or(String::new(), |why| format!(". {why}."));
        say!("  {}", text::one_line(&format!("{} in {client} ({place}){caveat}", names.join(", "))));
    }
}

impl Summary {
    pub fn gated(&mut self, entry: &Entry) {
        self.gated.push(entry.clone());
    }

    pub fn refreshed(&mut self, entry: &Entry) {
        self.refreshed.push(entry.clone());
    }

    /// `is_merged` if it serves the policy's servers together.
    pub fn already_gated(&mut self, entry: &Entry, is_merged: bool) {
        match entry.trouble_since_wrapping() {
            Some(why) => self.spoilt.push(format!(
                "`{}` in {} ({}): {why}.",
                entry.name(),
                entry.client().title,
                entry.place()
            )),
            None => self.already_gated.push(entry.clone()),
        }
        self.has_merged_entry |= is_merged;
    }

    pub fn left_alone(&mut self, entry: &Entry, why: String) {
        self.not_gated.push(format!(
            "`{}` is not gated in {} ({}): {why}.",
            entry.name(),
            entry.client().title,
            entry.place()
        ));
    }

    pub fn unreadable(&mut self, errors: &[Diagnostic]) {
        self.not_gated
            .extend(errors.iter().map(|error| format!("Nothing is gated in {}.", error.headline())));
    }

    pub fn not_written(&mut self, file: &Path, why: &str) {
        self.refreshed.retain(|entry| entry.path() != file);
        for entry in self.gated.extract_if(.., |entry| entry.path() == file).collect::<Vec<_>>() {
            self.left_alone(&entry, why.lines().next().unwrap_or_default().to_owned());
        }
    }

    pub fn print(&self, sources: &Sources, is_written: bool, new_servers: &[NewRules], has_hooks: bool) {
        let (written, planned) =
            if is_written { (&self.gated[..], &[][..]) } else { (&[][..], &self.gated[..]) };
        let (dormant, live): (Vec<_>, Vec<_>) =
            self.already_gated.iter().chain(written).partition(|entry| why_dormant(entry).is_some());
        print_list(&format!("{GOOD}{BOLD}Gated:{BOLD:#}"), &live);
        print_list(&format!("{WARN}{BOLD}Wrapped, but not in use yet:{BOLD:#}"), &dormant);
        print_list(&format!("{BOLD}With --write, these are gated:{BOLD:#}"), &Vec::from_iter(planned));
        for (heading, lines) in [("Wrapped, and in trouble:", &self.spoilt), ("Left alone:", &self.not_gated)]
        {
            if !lines.is_empty() {
                say!("\n{WARN}{BOLD}{heading}{BOLD:#}");
            }
            for line in lines {
                say!("  {}", text::one_line(line));
            }
        }
        if self.gated.is_empty() && self.already_gated.is_empty() && self.not_gated.is_empty() {
            return;
        }
        say!("\nThe servers of a client's plugins and connectors do not pass the gate.");
        if !has_hooks {
            say!(
                "Its built-in tools, such as its shell, do once `{} init --hooks` has installed a hook.",
                own_program::to_type()
            );
        }
        say!("\n{BOLD}Next:{BOLD:#}");
        for step in self.next_steps(sources, is_written, new_servers) {
            say!("  {}", text::one_line(&step));
        }
    }

    fn next_steps(&self, sources: &Sources, is_written: bool, new_servers: &[NewRules]) -> Vec<String> {
        let mut steps = Vec::new();
        let changed = self.gated.iter().chain(&self.refreshed);
        let clients: IndexSet<_> = changed.map(|entry| entry.client().title).collect();
        if !is_written && !clients.is_empty() {
            steps.push("No client's config has changed. Run the same command with --write.".into());
        }
        let needs_login =
            |addition: &&NewRules| addition.tools.as_ref().is_err_and(|cause| cause.contains(LOGIN_COMMAND));
        for addition in new_servers.iter().filter(needs_login) {
            let command = sources.command(&format!("login {}", addition.alias));
            steps.push(format!(
                "Sign in to {}, since the gate cannot use the client's sign-in: {command}",
                addition.alias
            ));
        }
        if is_written && !clients.is_empty() {
            let clients = Vec::from_iter(clients).join(", ");
            steps.push(format!(
                "Restart {clients}. `{} init --undo` takes the gate out again.",
                own_program::to_type()
            ));
        }
        if self.has_merged_entry {
            steps.push(
                "An entry that serves many servers renames their tools, so the client's own rules miss them. \
                 To wrap each in place, run `init --undo`, then `init --write`, \
                 and rename the tools in any rules that you have written since."
                    .into(),
            );
        }
        steps.push("Run `init --write` again when you add a server, or switch one on.".into());
        steps
    }
}
