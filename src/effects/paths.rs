//! Where a path really leads.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::ffi::OsString;
use std::fmt::Debug;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use icu_normalizer::{ComposingNormalizerBorrowed, DecomposingNormalizerBorrowed};

use super::effect::{Access, Effect, Step, Touch};
use super::protected::Protected;
use super::windows_paths;
use crate::action::Folders;

const LONGEST_PATH: usize = 4096;
const MOST_LINKS: usize = 40;
/// The entries that may be looked at for one call.
const MOST_LOOKS: usize = 30_000;

const TOO_MANY: &str = "reaches too many files to check";
const UNREADABLE: &str = "has a path that the gate cannot look at";
const NO_START: &str = "has a relative path, and the gate cannot tell where that starts";
const AMBIGUOUS: &str = "has a path that programs resolve in different ways";
const OTHER_MACHINE: &str = "has a path on another machine";

/// The file system, as far as judging needs it.
pub trait Files: Debug + Send + Sync {
    /// Without following a link. `None` if it cannot be told.
    fn entry(&self, path: &Path) -> Option<Entry>;
    fn link_target(&self, path: &Path) -> Option<PathBuf>;
    /// For a path without links: the letter case and the long names that the disk has.
    fn stored_spelling(&self, path: PathBuf) -> Option<PathBuf>;
    /// No more than `limit` of a folder's entries.
    fn list(&self, folder: &Path, limit: usize) -> Option<Vec<(OsString, Entry)>>;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Entry {
    Missing,
    File,
    Folder,
    Link,
}

/// What is the same for every call of a workspace.
#[derive(Clone, Debug, Default)]
pub struct Ground {
    /// With none, no path can be judged.
    pub files: Option<Arc<dyn Files>>,
    pub protected: Protected,
}

/// Where one call is judged.
pub struct Surroundings<'a> {
    pub ground: &'a Ground,
    pub folders: &'a Folders,
    looks: Cell<usize>,
    /// The rules' folders, as they were resolved.
    resolved: RefCell<HashMap<String, Option<PathBuf>>>,
}

#[derive(Clone, Debug)]
pub struct Location {
    /// Absolute, with `..` taken out and links left in.
    pub spelt: PathBuf,
    /// With links resolved, but for the last name. This is what `rm` removes.
    pub entry: PathBuf,
    /// With every link resolved.
    pub target: PathBuf,
    /// What is at `target`.
    pub found: Entry,
}

impl<'a> Surroundings<'a> {
    pub fn new(ground: &'a Ground, folders: &'a Folders) -> Self {
        Self { ground, folders, looks: Cell::new(0), resolved: RefCell::default() }
    }

    pub(super) fn is_spent(&self) -> bool {
        self.looks.get() > MOST_LOOKS
    }

    fn look(&self, entries: usize) -> Result<&dyn Files, &'static str> {
        self.looks.set(self.looks.get() + entries);
        if self.is_spent() {
            return Err(TOO_MANY);
        }
        self.ground.files.as_deref().ok_or(UNREADABLE)
    }

    pub(super) fn entry(&self, path: &Path) -> Result<Entry, &'static str> {
        self.look(1)?.entry(path).ok_or(UNREADABLE)
    }

    pub(super) fn list(&self, folder: &Path) -> Result<Vec<(OsString, Entry)>, &'static str> {
        let entries = self.look(1)?.list(folder, MOST_LOOKS).ok_or(UNREADABLE)?;
        self.look(entries.len()).map(|_| entries)
    }

    /// Whether anything in a folder, at any depth, meets `test`.
    pub fn has_within(
        &self,
        folder: &Path,
        test: impl Fn(&Path, Entry) -> bool,
    ) -> Result<bool, &'static str> {
        let mut pending = vec![folder.to_owned()];
        while let Some(folder) = pending.pop() {
            for (name, entry) in self.list(&folder)? {
                let path = folder.join(name);
                if test(&path, entry) {
                    return Ok(true);
                }
                pending.extend((entry == Entry::Folder).then_some(path));
            }
        }
        Ok(false)
    }

    /// `from` is where a relative path starts.
    pub fn locate(&self, from: Option<&Path>, text: &str) -> Result<Location, &'static str> {
        let written = Path::new(text);
        if text.len() > LONGEST_PATH {
            return Err(UNREADABLE);
        }
        if cfg!(windows) && !windows_paths::has_one_meaning(text) {
            return Err(AMBIGUOUS);
        }
        self.refuse_other_shares(written)?;
        let whole =
            if written.is_absolute() { written.to_owned() } else { from.ok_or(NO_START)?.join(written) };
        let location = self.follow(tidied(&whole))?;
        // The kernel takes `..` after following a link, and shells and servers often before. And
        // `mkdir -p` creates a missing folder that a path only passes through.
        for step_up in whole.ancestors().filter(|path| path.ends_with("..")) {
            let left = tidied(step_up.parent().unwrap_or(step_up));
            let is_above_start = from.is_some_and(|from| from.starts_with(&left));
            match self.entry(&left)? {
                Entry::Folder => {}
                Entry::Missing if is_above_start => {}
                _ => return Err(AMBIGUOUS),
            }
        }
        Ok(location)
    }

    /// Only to look at a share, Windows signs in to its server as the user.
    fn refuse_other_shares(&self, path: &Path) -> Result<(), &'static str> {
        if !cfg!(windows) {
            return Ok(());
        }
        let Some(share) = windows_paths::share_of(path) else { return Ok(()) };
        let mut own = [&self.folders.project, &self.folders.home].into_iter().flatten();
        if own.any(|folder| windows_paths::share_of(folder).as_ref() == Some(&share)) {
            Ok(())
        } else {
            Err(OTHER_MACHINE)
        }
    }

    fn follow(&self, spelt: PathBuf) -> Result<Location, &'static str> {
        let parts = |path: &Path| path.iter().rev().map(OsString::from).collect::<Vec<_>>();
        let (mut pending, mut target, mut found) = (parts(&spelt), PathBuf::new(), Entry::Folder);
        let (mut entry, mut links) = (None, 0);
        while let Some(part) = pending.pop() {
            if part == ".." {
                target.pop();
                continue;
            }
            target.push(&part);
            if pending.is_empty() {
                entry.get_or_insert_with(|| target.clone());
            }
            found = self.entry(&target)?;
            if found == Entry::Missing && self.has_twin(&target)? {
                return Err(AMBIGUOUS);
            }
            if found == Entry::Link {
                // It could be the short name of a protected one, such as `GIT~1`.
                if cfg!(windows) && part.as_encoded_bytes().contains(&b'~') {
                    return Err(AMBIGUOUS);
                }
                links += 1;
                if links > MOST_LINKS {
                    return Err(UNREADABLE);
                }
                let next = self.look(1)?.link_target(&target).ok_or(UNREADABLE)?;
                self.refuse_other_shares(&next)?;
                pending.extend(parts(&next).into_iter().filter(|part| part != "."));
                target.pop();
                found = Entry::Folder;
            }
        }
        let stored = |path: PathBuf| self.look(0)?.stored_spelling(path).ok_or(UNREADABLE);
        let link = entry.filter(|entry| *entry != target);
        let target = stored(target)?;
        let entry = match link.as_ref().and_then(|link| link.parent().zip(link.file_name())) {
            Some((folder, name)) => stored(folder.to_owned())?.join(name),
            None => target.clone(),
        };
        Ok(Location { entry, spelt, target, found })
    }

    /// An accent is written in one of two ways, and some servers take the one that exists.
    fn has_twin(&self, path: &Path) -> Result<bool, &'static str> {
        let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
        if name.is_ascii() {
            return Ok(false);
        }
        let composed = ComposingNormalizerBorrowed::new_nfc().normalize(name);
        let decomposed = DecomposingNormalizerBorrowed::new_nfd().normalize(name);
        Ok(self.entry(&path.with_file_name(&*composed))? != Entry::Missing
            || self.entry(&path.with_file_name(&*decomposed))? != Entry::Missing)
    }

    pub(super) fn touch(&self, access: Access, location: Location, written: &str) -> Touch {
        let protection = self.ground.protected.of(&location, access, self.folders.project.as_deref());
        Touch { access, location, written: written.to_owned(), named_by: None, cause: None, protection }
    }

    /// With `~` or `~/` at the start put in. `None` if the home is not known.
    pub fn with_home(&self, text: &str) -> Option<String> {
        match text.strip_prefix('~') {
            Some(rest) if rest.is_empty() || rest.starts_with(std::path::is_separator) => {
                Some(format!("{}{rest}", self.folders.home.as_ref()?.to_str()?))
            }
            Some(_) => None,
            None => Some(text.to_owned()),
        }
    }

    /// A folder that a rule names. A relative one starts at the project.
    pub fn folder(&self, written: &str) -> Option<PathBuf> {
        if written == "." {
            return self.folders.project.clone();
        }
        let resolve =
            || Some(self.locate(self.folders.project.as_deref(), &self.with_home(written)?).ok()?.target);
        self.resolved.borrow_mut().entry(written.to_owned()).or_insert_with(resolve).clone()
    }

    pub fn is_folder(&self, path: &Path) -> bool {
        self.entry(path) == Ok(Entry::Folder)
    }

    /// A tool's argument with the home put in.
    pub(super) fn plain_path(&self, text: &str) -> Result<String, &'static str> {
        match self.with_home(text) {
            Some(path) if is_plain_path(text) => Ok(path),
            _ => Err("is not a plain path"),
        }
    }

    /// Reads a tool's argument as a path.
    pub fn read_path(&self, text: &str) -> Step {
        let located =
            self.plain_path(text).and_then(|path| self.locate(self.folders.start.as_deref(), &path));
        let effect = match located {
            Ok(location) => Effect::Touches(self.touch(Access::Use, location, text)),
            Err(why) => Effect::unknown(why, text),
        };
        Step { effects: vec![effect], ..Step::default() }
    }
}

/// Servers trim paths, take off quotes, expand variables and patterns, and fetch URLs.
fn is_plain_path(text: &str) -> bool {
    let is_variable = |(at, _)| text[at + 1..].starts_with(|c: char| c.is_uppercase() || "{(_".contains(c));
    let has_scheme = text.split('/').next().is_some_and(|first| first.contains(':'));
    let is_escaped = ["%2e", "%2f", "%5c"].iter().any(|escape| text.to_ascii_lowercase().contains(escape));
    !(text.is_empty()
        || text.trim() != text
        || text.starts_with(['"', '\'', '$', '%', '-', '\u{feff}'])
        || text.ends_with(['"', '\'', '\u{feff}'])
        || text.contains(|c: char| c.is_control() || "*?{".contains(c))
        || text.contains("[.]")
        || text.contains(".[")
        || text.match_indices('$').any(is_variable)
        || is_escaped
        || (cfg!(windows) && text.matches('%').count() > 1)
        || (cfg!(unix) && (has_scheme || text.contains('\\'))))
}

/// Without `.` and `..`, whatever links there are.
fn tidied(path: &Path) -> PathBuf {
    let mut tidy = PathBuf::new();
    for part in path.components() {
        match part {
            Component::CurDir => {}
            Component::ParentDir => drop(tidy.pop()),
            part => tidy.push(part),
        }
    }
    tidy
}
