//! The real file system, and the files on it that no rule's folder covers.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::folders::{own_folders, started_in};
use super::{Config, Deferred, own_program, places, user_folders};
use crate::clients::CLIENTS;
use crate::effects::{Entry, Files, Ground, Protected, client_folders};
use crate::system::paths::{real, without_verbatim_prefix};

#[derive(Debug)]
struct Disk;

fn entry_of(kind: std::fs::FileType) -> Entry {
    if kind.is_symlink() {
        Entry::Link
    } else if kind.is_dir() {
        Entry::Folder
    } else {
        Entry::File
    }
}

impl Files for Disk {
    fn entry(&self, path: &Path) -> Option<Entry> {
        match path.symlink_metadata() {
            Ok(found) => Some(entry_of(found.file_type())),
            Err(error) => matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
                .then_some(Entry::Missing),
        }
    }

    fn link_target(&self, path: &Path) -> Option<PathBuf> {
        path.read_link().ok().map(without_verbatim_prefix)
    }

    fn stored_spelling(&self, path: PathBuf) -> Option<PathBuf> {
        if cfg!(any(windows, target_os = "macos")) { real(&path) } else { Some(path) }
    }

    fn list(&self, folder: &Path, limit: usize) -> Option<Vec<(OsString, Entry)>> {
        let entry = |entry: std::io::Result<std::fs::DirEntry>| {
            let entry = entry.ok()?;
            Some((entry.file_name(), entry_of(entry.file_type().ok()?)))
        };
        folder.read_dir().ok()?.take(limit).map(entry).collect()
    }
}

/// Each path itself, and where it leads if it is a link.
fn both_ways(paths: impl IntoIterator<Item = PathBuf>) -> Vec<PathBuf> {
    let itself = |path: &Path| Some(real(std::path::absolute(path).ok()?.parent()?)?.join(path.file_name()?));
    let mut all: Vec<_> = paths.into_iter().flat_map(|path| [itself(&path), real(&path)]).flatten().collect();
    all.dedup();
    all
}

impl Config {
    pub(super) fn ground(&self) -> Ground {
        let settings = || [&self.sources.config].into_iter().chain(&self.sources.runtime).cloned();
        // The default in `${NAME:-default}` stands in the file too.
        let written_out =
            |secret: &Deferred| secret.variables().next().is_none() || secret.written().contains(":-");
        let mut keys = if self.own_secrets().any(written_out) { settings().collect() } else { Vec::new() };
        keys.push(self.state_dir.clone());
        let keys = keys.into_iter();
        let entries = || self.runtime.servers.values();
        let path_of = |written: &Deferred| Some(self.path(&written.resolve().ok()?));
        let env_files = entries().flat_map(|entry| &entry.env_file).filter_map(path_of);
        let program = own_program::path().into_iter().chain(own_program::as_started());
        let gate = settings().chain(self.registry.clone()).chain(env_files).chain(program);
        let wrapped =
            entries().flat_map(|entry| &entry.client_entry).filter_map(|entry| path_of(&entry.file));
        let search_path = std::env::var_os("PATH").unwrap_or_default();
        let protected = Protected {
            keys: both_ways(keys),
            gate: both_ways(gate),
            clients: both_ways(wrapped.chain(moved_client_files())),
            program_folders: both_ways(
                std::env::split_paths(&search_path).filter(|folder| folder.is_absolute()),
            ),
            data_folders: both_ways(user_folders().map(|(_, data)| data)),
            hooks: hook_files(),
        };
        Ground { files: Some(Arc::new(Disk)), protected }
    }
}

fn hook_files() -> Vec<PathBuf> {
    let projects = [std::env::current_dir().unwrap_or_default(), started_in()];
    let files = CLIENTS.iter().flat_map(|client| &client.hooks).flat_map(|hooks| hooks.files());
    // Where any file of a folder counts, so does one that is not there yet.
    let places = files.flat_map(|file| {
        projects.iter().flat_map(move |project| places::expand(&file.replace("/*.json", ""), project))
    });
    places.map(|place| place.path).collect::<indexmap::IndexSet<_>>().into_iter().collect()
}

/// The clients' files that their names would not give away: those that a variable or a link has moved.
fn moved_client_files() -> Vec<PathBuf> {
    let ((named, moved), folders) = (client_folders(), own_folders());
    let by_variable = moved.into_iter().filter_map(|path| {
        let (variable, rest) = path[1..].split_once('/').unwrap_or((&path[1..], ""));
        let folder = PathBuf::from(std::env::var_os(variable).filter(|value| !value.is_empty())?);
        // A client's own folder has its hooks too. A folder for all programs' settings is not the client's.
        let first =
            rest.split('/').next().filter(|first| first.starts_with('.') || variable.starts_with("XDG_"));
        Some(first.map_or(folder.clone(), |first| folder.join(first)))
    });
    let usual = [folders.project, folders.home]
        .into_iter()
        .flatten()
        .flat_map(|folder| named.iter().map(move |name| folder.join(name)));
    by_variable.chain(usual.filter(|path| path.is_symlink())).collect()
}
