//! A client's settings files, and the gate's hooks in them.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::Value;

use super::adapter::Layout;
use super::hook_line;
use crate::cli::args::Hook;
use crate::cli::client_config::{ClientFile, at};
use crate::clients::KnownClient;
use crate::config::{Diagnostic, expand_home, places};
use crate::system::command_line::Shell;
use crate::system::paths::real;

pub struct Settings {
    /// Where `init` puts the hook. There may be no file yet.
    pub own_file: PathBuf,
    /// Where two disagree, the later one counts.
    files: Vec<File>,
    pub unreadable: Vec<Diagnostic>,
}

pub struct File {
    pub file: ClientFile,
    pub is_managed: bool,
}

/// A hook that runs `countersign hook`.
pub struct Installed {
    pub file: PathBuf,
    pub is_managed: bool,
    /// Of its group in the list, and of it in that group.
    pub position: (usize, usize),
    /// All that it has in the list.
    pub item: Value,
    pub handler: Value,
    pub matcher: Option<String>,
    /// The time that the client gives it.
    pub limit: Duration,
    pub program: String,
    pub policy: Option<PathBuf>,
    pub options: Hook,
}

impl fmt::Display for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&places::short(&self.file.path))
    }
}

/// Whether a folder, as a setting writes it, holds a path.
pub fn holds(folder: Option<&str>, path: &Path) -> bool {
    let folder = folder.map(|folder| PathBuf::from(expand_home(folder.trim_end_matches("/**"))));
    let folder = folder.filter(|folder| folder.is_absolute()).and_then(|folder| real(&folder));
    folder.zip(real(path)).is_some_and(|(folder, path)| path.starts_with(folder))
}

impl Settings {
    pub fn read(client: &KnownClient, project: &Path) -> Self {
        let mut settings = Self { own_file: PathBuf::new(), files: Vec::new(), unreadable: Vec::new() };
        let Some(hooks) = &client.hooks else { return settings };
        settings.own_file =
            places::expand(hooks.file, project).pop().map(|place| place.path).unwrap_or_default();
        let mut seen = Vec::new();
        for template in hooks.files() {
            for place in places::existing(template, project) {
                if seen.contains(&place.path) {
                    continue;
                }
                match ClientFile::read(&place.path) {
                    Ok(file) => settings
                        .files
                        .push(File { file, is_managed: hooks.managed_files.contains(&template) }),
                    Err(error) => settings.unreadable.push(error),
                }
                seen.push(place.path);
            }
        }
        settings
    }

    pub fn file_at(&self, path: &Path) -> Option<&File> {
        self.files.iter().find(|file| file.file.path == path)
    }

    /// The value that counts, and its file.
    pub fn last(&self, keys: &[&str]) -> Option<(&File, &Value)> {
        self.files
            .iter()
            .map(|file| (file, at(&file.file.content, keys)))
            .rfind(|(_, value)| !value.is_null())
    }

    /// Of a list that adds up over the files.
    pub fn items(&self, keys: &[&str]) -> impl Iterator<Item = &Value> {
        self.files.iter().filter_map(move |file| at(&file.file.content, keys).as_array()).flatten()
    }

    pub fn installed(&self, layout: &Layout) -> Vec<Installed> {
        let mut found = Vec::new();
        for File { file, is_managed } in &self.files {
            for (index, item) in
                file.content["hooks"][layout.event].as_array().into_iter().flatten().enumerate()
            {
                let handlers = item["hooks"].as_array().map_or(std::slice::from_ref(item), Vec::as_slice);
                for (place, handler) in handlers.iter().enumerate() {
                    let command = handler[layout.command_key].as_str().or(handler["command"].as_str());
                    let Some((program, policy, options)) =
                        command.and_then(|line| hook_line::read(Shell::OF_THIS_SYSTEM, line))
                    else {
                        continue;
                    };
                    let (key, unit) = layout.limit;
                    let limit = handler[key]
                        .as_f64()
                        .and_then(|limit| Duration::try_from_secs_f64(limit * unit.as_secs_f64()).ok());
                    found.push(Installed {
                        file: file.path.clone(),
                        is_managed: *is_managed,
                        position: (index, place),
                        item: item.clone(),
                        handler: handler.clone(),
                        matcher: item["matcher"].as_str().map(str::to_owned),
                        limit: limit.unwrap_or(layout.default_limit),
                        program,
                        policy,
                        options,
                    });
                }
            }
        }
        found
    }
}

impl Installed {
    pub fn has_policy(&self, policy: &Path) -> bool {
        self.policy.as_ref().is_some_and(|own| real(own) == real(policy))
    }
}
