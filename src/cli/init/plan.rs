//! Decides which entries are wrapped, under which alias, and what each config becomes.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use indexmap::IndexMap;
use serde_json::{Value, json};

use super::aliases;
use super::allowances;
use super::summary::Summary;
use crate::action::Object;
use crate::cli::client_config::{Addition, Connection, Enablement, Entry, Found, Survey, places, wrapping};
use crate::cli::{lasting_program, servers};
use crate::clients::Scope;
use crate::config::{Config, Server, escape};

pub struct Plan<'a> {
    pub config: &'a Config,
    /// The servers that the policy lacks, by alias.
    pub new: IndexMap<String, NewServer>,
    pub changes: Vec<Change>,
    pub summary: Summary,
    /// The entries that offer all of the gate's own tools.
    leads: Vec<Entry>,
    /// Some client's entry would offer every server that is added to the policy.
    has_plain_serve: bool,
    program: PathBuf,
}

pub struct NewServer {
    /// What the policy says of it under `servers`.
    pub settings: Object,
    /// Or why it is not to be started.
    pub server: Result<Server, String>,
    pub entry: Option<Entry>,
}

/// What becomes of one config.
pub struct Change {
    pub found: Arc<Found>,
    pub content: Value,
    /// The keys of the entries that change.
    pub entries: Vec<Vec<String>>,
    pub allowances: Vec<Addition>,
    /// What its entries need in the client's other files.
    pub elsewhere: IndexMap<PathBuf, Vec<Addition>>,
}

impl Change {
    fn set(&mut self, keys: &[String], entry: Value) {
        *keys.iter().fold(&mut self.content, |value, key| &mut value[key]) = entry;
        self.entries.push(keys.to_vec());
    }
}

impl<'a> Plan<'a> {
    pub fn new(config: &'a Config) -> crate::cli::Result<Self> {
        Ok(Self {
            config,
            new: IndexMap::new(),
            changes: Vec::new(),
            summary: Summary::default(),
            leads: Vec::new(),
            has_plain_serve: false,
            program: lasting_program::path()?,
        })
    }

    /// With full paths, since a client has neither the shell's PATH nor its folder.
    pub fn gate_command(&self, alias: &str) -> Vec<String> {
        let (program, policy) =
            (self.program.to_string_lossy(), self.config.sources.config.to_string_lossy());
        [&program, "--config", &policy, "serve", "--wrap", alias].map(str::to_owned).into()
    }

    pub fn take_all(&mut self, survey: &Survey) {
        self.summary.unreadable(&survey.unreadable);
        self.note_gates(survey);
        for entry in &survey.entries {
            self.take(entry);
        }
    }

    pub fn note_plain_serve(&mut self, survey: &Survey) {
        self.has_plain_serve |= survey.has_plain_serve(&self.config.sources.config);
    }

    pub fn note_gates(&mut self, survey: &Survey) {
        self.note_plain_serve(survey);
        let is_lead = |entry: &&Entry| match entry.connection() {
            Connection::Gate { wrap, .. } => wrap.all_tools || wrap.alias.is_none(),
            _ => false,
        };
        self.leads.extend(survey.entries.iter().filter(is_lead).cloned());
    }

    pub fn take(&mut self, entry: &Entry) {
        if let Some(why) = why_not_ours(entry) {
            return self.summary.left_alone(entry, why);
        }
        match entry.connection() {
            Connection::Gate { wrap, .. } => {
                let is_ours = entry.names_policy(&self.config.sources.config);
                // Its rules are gone, as after the policy was deleted.
                if let Some(alias) =
                    wrap.alias.as_ref().filter(|alias| is_ours && wrap.has_own_server() && !self.has(alias))
                {
                    self.add_server(alias, entry, &entry.standing());
                }
                let program = if is_ours { self.new_program(entry) } else { None };
                if let Some(value) = wrapping::refreshed(entry, program) {
                    self.change_of(&entry.found).set(&entry.keys, value);
                    self.summary.refreshed(entry);
                }
                self.summary.already_gated(entry, wrap.alias.is_none());
            }
            // It only adjusts a server that another layer defines.
            Connection::None if entry.layers().iter().any(|layer| !aliases::address(layer).is_empty()) => {}
            _ => match self.wrap(entry) {
                Ok(()) => self.summary.gated(entry),
                Err(why) => self.summary.left_alone(entry, why),
            },
        }
    }

    fn new_program(&self, entry: &Entry) -> Option<&Path> {
        lasting_program::replaces(&self.program, &entry.gates_program()?).then_some(&self.program)
    }

    /// An error says why the entry is left alone.
    fn wrap(&mut self, entry: &Entry) -> Result<(), String> {
        let standing = entry.standing();
        if let Enablement::Off(why) = standing {
            return Err(why);
        }
        if let Some(why) = entry.conflict() {
            return Err(why);
        }
        let alias = self.alias_for(entry);
        let mut gate = self.gate_command(&alias);
        // With a folder of its own it is another agent to the gate, and no other entry can act for it.
        let has_own_folder = entry.has_own_folder();
        let is_lead = !has_own_folder
            && matches!(standing, Enablement::On)
            && allowances::tool_list(entry).is_none()
            && !self.has_lead(entry);
        gate.extend((is_lead || has_own_folder).then(|| "--all-tools".into()));
        let wrapped = wrapping::wrap(entry, gate)?;
        if !self.has(&alias) || self.new.get(&alias).is_some_and(|new| new.server.is_err()) {
            self.add_server(&alias, entry, &standing);
        }
        self.leads.extend(is_lead.then(|| entry.clone()));
        self.set_entry(entry, wrapped);
        Ok(())
    }

    /// For a server that the config does not have yet.
    pub fn add_entry(&mut self, found: &Arc<Found>, keys: Vec<String>, value: Value) {
        let (clients, project) =
            (found.readers.iter().map(|reader| reader.client).collect(), found.project.clone());
        let entry = Entry { found: found.clone(), keys, clients, scope: found.scope, project };
        self.set_entry(&entry, value);
        self.summary.gated(&entry);
    }

    fn set_entry(&mut self, entry: &Entry, value: Value) {
        let change = self.change_of(&entry.found);
        change.set(&entry.keys, value);
        for (path, allowance) in allowances::of(entry) {
            if path != entry.path() {
                change.elsewhere.entry(path).or_default().push(allowance);
            } else if allowance.add_to(&mut change.content) {
                change.allowances.push(allowance);
            }
        }
    }

    /// Whether each of the entry's clients has the gate's other tools wherever it has this entry.
    fn has_lead(&self, entry: &Entry) -> bool {
        self.leads.iter().any(|lead| {
            let is_in_same_list = lead.path() == entry.path() && lead.project == entry.project;
            let is_read_with_it = lead.client().id == entry.client().id && lead.name() != entry.name();
            is_in_same_list || (is_read_with_it && lead.scope == Scope::User && entry.scope == Scope::Project)
        })
    }

    pub fn has(&self, alias: &str) -> bool {
        self.new.contains_key(alias) || aliases::is_taken(self.config, alias)
    }

    fn alias_for(&self, entry: &Entry) -> String {
        let fits = |alias: &String| match self.new.get(alias) {
            Some(new) => new.entry.as_ref().is_some_and(|other| aliases::reach_one_server(entry, other)),
            None => !self.has(alias) || aliases::is_known_as(self.config, alias, entry),
        };
        aliases::candidates(entry.name()).find(fits).unwrap_or_default()
    }

    fn add_server(&mut self, alias: &str, entry: &Entry, standing: &Enablement) {
        let server = match standing {
            Enablement::On => {
                servers::from_entry(self.config, alias, entry).map(|reachable| reachable.server)
            }
            Enablement::Off(why) | Enablement::OffHere(why) => Err(why.clone()),
        };

        let keys: Vec<_> = entry.keys.iter().map(|key| escape(key)).collect();
        let pointer = json!({ "client": entry.client().id, "file": escape(&entry.path().to_string_lossy()), "keys": keys });
        let mut settings = Object::from_iter([("client_entry".to_owned(), pointer)]);
        settings.extend(self.has_plain_serve.then(|| ("only_when_named".to_owned(), true.into())));
        self.new.insert(alias.to_owned(), NewServer { settings, server, entry: Some(entry.clone()) });
    }

    fn change_of(&mut self, found: &Arc<Found>) -> &mut Change {
        let index =
            self.changes.iter().position(|change| Arc::ptr_eq(&change.found, found)).unwrap_or_else(|| {
                self.changes.push(Change {
                    found: found.clone(),
                    content: found.file.content.clone(),
                    entries: Vec::new(),
                    allowances: Vec::new(),
                    elsewhere: IndexMap::new(),
                });
                self.changes.len() - 1
            });
        &mut self.changes[index]
    }
}

/// Why a change to this entry's file is not `init`'s to make, or would be ignored.
fn why_not_ours(entry: &Entry) -> Option<String> {
    match entry.scope {
        Scope::Managed => Some("that file is an administrator's".into()),
        Scope::Extension => Some("it comes with an extension, whose next update would undo a change".into()),
        Scope::User | Scope::Project => {
            let other = entry.found.readers[0].ignored_for.as_ref()?;
            Some(format!("{} reads {} in place of that file", entry.client().title, places::short(other)))
        }
    }
}
