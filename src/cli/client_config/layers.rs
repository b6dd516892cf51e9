//! What a client's other configs say under an entry's name.

use std::path::Path;

use super::entry::{Connection, Entry, connection_part};
use super::places;

use super::survey::Survey;
use super::trust::Trusted;
use crate::clients::keys::is_connection_key;
use crate::clients::{Layers, Scope};

impl Entry {
    /// The entries that the client merges with this one when it starts here, the lowest first, and this one
    /// among them.
    pub fn layers(&self) -> Vec<Entry> {
        let mut layers = self.layers_here();
        layers.retain(|layer| {
            layer.is(self) || (!layer.found.is_profile && layer.trust_in(self.client()) == Trusted::Yes)
        });
        layers
    }

    /// The same, and those that it would merge under a profile, or once this folder is trusted.
    pub fn layers_here(&self) -> Vec<Entry> {
        let mut layers = match self.client().setup.layers {
            Layers::MergedByKey => self.namesakes(&self.launch_folder()),
            Layers::OneWins => Vec::new(),
        };
        if !layers.iter().any(|layer| layer.is(self)) {
            layers.push(self.clone());
        }
        layers
    }

    /// The same, and those of the other projects that the client has on record.
    pub fn layers_anywhere(&self) -> Vec<Entry> {
        let mut layers = self.layers_here();
        if self.client().setup.layers == Layers::OneWins {
            return layers;
        }
        for folder in self.projects_on_record().into_iter().filter(|folder| self.has_config_in(folder)) {
            for layer in self.namesakes(&folder) {
                if !layers.iter().any(|known| known.is(&layer)) {
                    layers.push(layer);
                }
            }
        }
        layers
    }

    fn has_config_in(&self, folder: &Path) -> bool {
        let mut sources = self.client().setup.files.iter().filter(|source| source.scope == Scope::Project);
        sources.any(|source| !places::existing(source.path, folder).is_empty())
    }

    /// What has come to spoil a wrapped entry, and how to mend that.
    pub fn trouble_since_wrapping(&self) -> Option<String> {
        if !matches!(self.connection(), Connection::Gate { wrap, .. } if wrap.has_own_server()) {
            return None;
        }
        let why = self.conflict().or_else(|| self.missed_rule())?;
        Some(format!(
            "{why}. Wrapped, that no longer works as it should: run `init --undo`, then `init --write`"
        ))
    }

    fn namesakes(&self, folder: &Path) -> Vec<Entry> {
        let mut entries = Survey::of(&[self.client()], folder).entries;
        entries.retain(|other| other.name() == self.name());
        entries
    }

    /// Why another file would undo or spoil the wrapping of this entry.
    pub fn conflict(&self) -> Option<String> {
        let is_prescribed = |other: &&Entry| other.scope == Scope::Managed && other.says_how_to_connect();
        if let Some(other) = self.namesakes(&self.launch_folder()).iter().find(is_prescribed) {
            return Some(format!("an administrator's {} defines it too", places::short(other.path())));
        }
        let mut defining = self.layers_anywhere();
        defining.retain(Entry::says_how_to_connect);
        let other = defining.iter().find(|other| !other.is(self))?;
        (!defining.iter().all(Entry::has_whole_command)).then(|| {
            format!(
                "{} puts its command or URL together from this file and {}",
                self.client().title,
                places::short(other.path())
            )
        })
    }

    fn says_how_to_connect(&self) -> bool {
        let keys = connection_part(self.value()).as_object().into_iter().flat_map(|fields| fields.keys());
        keys.into_iter().any(|key| key == "command" || key == "args" || is_connection_key(key))
    }

    /// Such an entry takes nothing of its command from the layers below it.
    fn has_whole_command(&self) -> bool {
        let has_arguments = self.client().setup.has_command_list || self.value()["args"].is_array();
        has_arguments
            && match self.connection() {
                Connection::Program(_) => true,
                Connection::Gate { wrap, .. } => !wrap.remote,
                Connection::Remote(_) | Connection::None => false,
            }
    }
}
