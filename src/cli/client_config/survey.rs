//! Finds the clients' configs, and tells whose a given file is.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::entry::{Connection, Entry};
use super::file::{ClientFile, Found, Reader, is_toml};
use super::places;
use crate::clients::{CLIENTS, Json, KnownClient, Scope, Source, UNKNOWN};
use crate::config::Diagnostic;
use crate::system::paths::canonical;

#[derive(Default)]
pub struct Survey {
    pub files: Vec<Arc<Found>>,
    pub entries: Vec<Entry>,
    /// The configs that exist, and cannot be read.
    pub unreadable: Vec<Diagnostic>,
}

/// A file that a client would read.
struct Candidate {
    path: PathBuf,
    client: &'static KnownClient,
    source: &'static Source,
    project: PathBuf,
}

fn candidates(clients: &[&'static KnownClient], here: &Path) -> Vec<Candidate> {
    let mut found = Vec::new();
    for &client in clients {
        for source in client.setup.files {
            for place in places::existing(source.path, here) {
                let project = if source.scope == Scope::Project { place.base } else { here.to_owned() };
                found.extend(canonical(&place.path).map(|path| Candidate { path, client, source, project }));
            }
        }
    }
    found
}

fn every_client() -> Vec<&'static KnownClient> {
    CLIENTS.iter().collect()
}

/// Those that would read the file if they were started in its project, or had their home around it.
fn by_name(path: &Path, here: &Path) -> Vec<Candidate> {
    let with_scope = |scope: Scope| {
        let sources =
            CLIENTS.iter().flat_map(|client| client.setup.files.iter().map(move |source| (client, source)));
        let found = sources.filter(|(_, source)| source.scope == scope).filter_map(|(client, source)| {
            let base = places::base_of(path, source.path)?;
            let project = if scope == Scope::Project { base } else { here.to_owned() };
            Some(Candidate { path: path.to_owned(), client, source, project })
        });
        Some(found.collect::<Vec<_>>()).filter(|found| !found.is_empty())
    };
    with_scope(Scope::Project).or_else(|| with_scope(Scope::User)).unwrap_or_default()
}

fn by_content(file: &ClientFile) -> &'static KnownClient {
    let has_typed_entry = |entries: &crate::action::Object| {
        entries.values().any(|entry| entry["type"] == "local" || entry["type"] == "remote")
    };
    match file.content["mcp"].as_object() {
        _ if is_toml(&file.path) => KnownClient::with_id("codex"),
        Some(entries) if has_typed_entry(entries) => KnownClient::with_id("opencode"),
        _ => &UNKNOWN,
    }
}

impl Survey {
    /// Every client's configs for this folder.
    pub fn of_all(here: &Path) -> Self {
        Self::of(&every_client(), here)
    }

    pub fn of(clients: &[&'static KnownClient], here: &Path) -> Self {
        let (mut survey, mut candidates) = (Self::default(), candidates(clients, here));
        while let Some(path) = candidates.first().map(|first| first.path.clone()) {
            let readers = candidates.extract_if(.., |candidate| candidate.path == path).collect();
            match ClientFile::read_once(&path) {
                Ok(file) => survey.add(file, readers, None),
                Err(error) => survey.unreadable.push(error),
            }
        }
        survey
    }

    /// Just these files. `reader` is whose they are, if that is known.
    pub fn of_files(
        paths: &[PathBuf],
        reader: Option<&'static KnownClient>,
        here: &Path,
    ) -> Result<Self, Diagnostic> {
        let mut survey = Self::default();
        for path in paths {
            let mut readers = candidates(&every_client(), here);
            readers.retain(|candidate| candidate.path == *path);
            if readers.is_empty() {
                readers = by_name(path, here);
            }
            survey.add(ClientFile::read_once(path)?, readers, reader);
        }
        Ok(survey)
    }

    /// The paths of every client's configs for this folder, readable or not.
    pub fn paths(here: &Path) -> Vec<PathBuf> {
        candidates(&every_client(), here).into_iter().map(|candidate| candidate.path).collect()
    }

    fn add(
        &mut self,
        file: Arc<ClientFile>,
        candidates: Vec<Candidate>,
        otherwise: Option<&'static KnownClient>,
    ) {
        let (scope, project) = match candidates.first() {
            Some(first) => (first.source.scope, first.project.clone()),
            None => (Scope::User, file.path.parent().map(Path::to_owned).unwrap_or_default()),
        };
        let is_profile = candidates.first().is_some_and(|first| first.source.is_profile);
        let mut readers: Vec<Reader> = Vec::new();
        for Candidate { client, source, project, .. } in candidates {
            if !readers.iter().any(|known| known.client.id == client.id) {
                let preferred = source.yields_to.and_then(|other| places::existing(other, &project).pop());
                readers.push(Reader {
                    client,
                    json: source.json,
                    ignored_for: preferred.map(|place| place.path),
                });
            }
        }
        if readers.is_empty() {
            let client = otherwise.unwrap_or_else(|| by_content(&file));
            readers.push(Reader { client, json: Json::CommentsAndTrailingCommas, ignored_for: None });
        }
        let found = Arc::new(Found { file, readers, scope, is_profile, project });
        self.entries.extend(Entry::all_in(&found));
        self.files.push(found);
    }

    /// Whether one of them offers every server of this policy, and so would offer a new one too.
    pub fn has_plain_serve(&self, policy: &Path) -> bool {
        self.entries.iter().any(|entry| match entry.connection() {
            Connection::Gate { policy: own, offers_all: true, .. } => {
                own.is_none() || entry.names_policy(policy)
            }
            _ => false,
        })
    }
}
