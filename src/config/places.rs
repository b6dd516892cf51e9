//! Turns the paths in the table of clients into this machine's.

use std::path::{Path, PathBuf};

use crate::policy::NamePattern;
use crate::system::command_line::Shell;

pub struct Place {
    pub path: PathBuf,
    /// The folder that the table's path starts at.
    pub base: PathBuf,
}

fn variable(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

fn applications() -> Option<PathBuf> {
    let home = etcetera::home_dir().ok()?;
    Some(match std::env::consts::OS {
        "macos" => home.join("Library/Application Support"),
        "windows" => variable("APPDATA").unwrap_or_else(|| home.join("AppData/Roaming")),
        _ => variable("XDG_CONFIG_HOME").unwrap_or_else(|| home.join(".config")),
    })
}

/// The folder and those above it in its repository, the outermost first.
pub fn within_repository(folder: &Path) -> Vec<PathBuf> {
    let depth = folder.ancestors().position(|above| above.join(".git").exists()).unwrap_or(0);
    let mut folders: Vec<_> = folder.ancestors().take(depth + 1).map(Path::to_owned).collect();
    folders.reverse();
    folders
}

/// `None` if it is a variable that is not set, or the root of another system.
fn bases(start: &str, project: &Path) -> Option<Vec<PathBuf>> {
    Some(match start {
        // There, these would be folders that any user can make.
        "" if cfg!(windows) => return None,
        "" => vec!["/".into()],
        "." => vec![project.to_owned()],
        "^" => within_repository(project),
        "^^" => project.ancestors().map(Path::to_owned).collect(),
        "~" => vec![etcetera::home_dir().ok()?],
        "$APP" => vec![applications()?],
        name => vec![std::path::absolute(variable(name.trim_start_matches('$'))?).ok()?],
    })
}

fn children(folder: &Path, name: &str) -> Vec<PathBuf> {
    if !name.contains('*') {
        return vec![folder.join(name)];
    }
    let (pattern, listing) =
        (NamePattern::new(name), std::fs::read_dir(folder).into_iter().flatten().flatten());
    let mut paths: Vec<_> = listing
        .filter(|child| pattern.matches(&child.file_name().to_string_lossy()))
        .map(|child| child.path())
        .collect();
    paths.sort();
    paths
}

/// Every path that `template` stands for, whether or not a file is there.
pub fn expand(template: &str, project: &Path) -> Vec<Place> {
    let chosen = template.split('|').map(str::trim).find_map(|path| {
        let (start, rest) = path.split_once('/').unwrap_or((path, ""));
        Some((bases(start, project)?, rest))
    });
    let Some((bases, rest)) = chosen else { return Vec::new() };
    let mut places = Vec::new();
    for base in bases {
        let paths =
            rest.split('/').filter(|name| !name.is_empty()).fold(vec![base.clone()], |folders, name| {
                folders.iter().flat_map(|folder| children(folder, name)).collect()
            });
        places.extend(paths.into_iter().map(|path| Place { path, base: base.clone() }));
    }
    places
}

pub fn existing(template: &str, project: &Path) -> Vec<Place> {
    expand(template, project).into_iter().filter(|place| place.path.is_file()).collect()
}

/// The folder from which `template` would lead to this file, wherever that is.
pub fn base_of(file: &Path, template: &str) -> Option<PathBuf> {
    let (_, rest) = template.rsplit('|').next()?.split_once('/')?;
    rest.rsplit('/')
        .try_fold(file, |path, name| {
            NamePattern::new(name).matches(&path.file_name()?.to_string_lossy()).then_some(path.parent()?)
        })
        .map(Path::to_owned)
}

/// With `~` for the home folder.
pub fn short(path: &Path) -> String {
    let in_home =
        etcetera::home_dir().ok().and_then(|home| Some(Path::new("~").join(path.strip_prefix(home).ok()?)));
    in_home.as_deref().unwrap_or(path).display().to_string()
}

/// The full path, as one word of a command that the user is to type.
pub fn quoted(path: &Path) -> String {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned()).display().to_string();
    Shell::OF_THIS_SYSTEM.quote_for_typing(&path).unwrap_or(path)
}
