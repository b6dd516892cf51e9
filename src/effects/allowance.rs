//! Whether an effect is covered by the folders and prefixes that a rule allows.

use std::fmt;
use std::path::Path;

use super::effect::{Access, Deed, Effect, Step, Touch};
use super::paths::Surroundings;

/// Programs may always read these.
const SYSTEM_FOLDERS: &str = "/bin /sbin /lib /lib64 /usr/bin /usr/sbin /usr/lib /usr/lib64 /usr/libexec /usr/share
    /usr/include /usr/local/bin /usr/local/sbin /usr/local/lib /usr/local/share /usr/local/include /opt/homebrew/bin
    /opt/homebrew/lib /opt/homebrew/Cellar /nix/store";

/// Folders are as a rule writes them.
#[derive(Clone, Debug, Default)]
pub struct Allowance {
    pub reads: Vec<String>,
    /// These may be read too.
    pub writes: Vec<String>,
    pub runs: Vec<Prefix>,
    /// From grants. These cover running the program, and nothing that a rule's prefix would have to name.
    pub granted_runs: Vec<Prefix>,
}

/// The first words of a command.
#[derive(Clone, Debug, PartialEq)]
pub struct Prefix(pub Vec<String>);

/// What covers an effect.
pub enum Cover<'a> {
    Reads(&'a str),
    Writes(&'a str),
    Within(&'a str),
    Runs(&'a Prefix),
    SystemFolder,
}

pub(super) fn is_of_the_system(path: &Path) -> bool {
    SYSTEM_FOLDERS.split_whitespace().any(|folder| path.starts_with(folder))
}

impl Allowance {
    pub fn add(&mut self, other: &Self) {
        self.reads.extend_from_slice(&other.reads);
        self.writes.extend_from_slice(&other.writes);
        self.runs.extend_from_slice(&other.runs);
        self.granted_runs.extend_from_slice(&other.granted_runs);
    }

    /// `effect` is one of the step's.
    pub fn cover(&self, step: &Step, effect: &Effect, around: &Surroundings<'_>) -> Option<Cover<'_>> {
        match effect {
            Effect::Does { deed: Deed::Runs, cause, .. } => self
                .prefix_naming(step, &[cause])
                .or_else(|| first_naming(&self.granted_runs, step, &[cause])),
            Effect::Does { cause, .. } => self.prefix_naming(step, &[cause]),
            Effect::Touches(touch) if touch.protection.is_some() => None,
            Effect::Touches(touch) => self.cover_path(step, touch, around),
        }
    }

    fn cover_path(&self, step: &Step, touch: &Touch, around: &Surroundings<'_>) -> Option<Cover<'_>> {
        let holds = |folder: &&String| around.folder(folder).is_some_and(|folder| touch.is_within(&folder));
        let writable = || self.writes.iter().find(holds).map(String::as_str);
        // A relative path in a prefix means the project's, wherever the command has gone.
        let is_as_meant = Path::new(&touch.written).is_absolute()
            || around.folders.project.as_ref().is_some_and(|project| touch.is_within(project));
        let named_by = if is_as_meant { &touch.named_by } else { &None };
        match touch.access {
            Access::Use => writable().map(Cover::Within),
            Access::Write | Access::Delete | Access::Replace => writable().map(Cover::Writes),
            Access::DeleteTree if writable().is_some() => self.prefix_naming(step, &[&touch.cause]),
            Access::DeleteTree => self.prefix_naming(step, &[&touch.cause, named_by]),
            Access::List | Access::Read | Access::Search => {
                (self.reads.iter().find(holds).map(|folder| Cover::Reads(folder)))
                    .or_else(|| writable().map(Cover::Writes))
                    .or_else(|| is_of_the_system(&touch.location.target).then_some(Cover::SystemFolder))
                    .or_else(|| self.prefix_naming(step, &[named_by]))
            }
        }
    }

    fn prefix_naming(&self, step: &Step, words: &[&Option<String>]) -> Option<Cover<'_>> {
        first_naming(&self.runs, step, words)
    }
}

/// A prefix of the step that has each of these words.
fn first_naming<'a>(prefixes: &'a [Prefix], step: &Step, words: &[&Option<String>]) -> Option<Cover<'a>> {
    let fits = |Prefix(own): &&Prefix| {
        words.iter().all(|word| word.as_ref().is_some_and(|word| own.contains(word)))
            && step.spellings.iter().chain([&step.name]).any(|spelling| spelling.starts_with(own))
    };
    prefixes.iter().find(fits).map(Cover::Runs)
}

impl Touch {
    /// A change may be made to a link, or to what it leads to, so both count.
    pub fn is_within(&self, folder: &Path) -> bool {
        let (entry, target) = (&self.location.entry, &self.location.target);
        match self.access {
            Access::List | Access::Read | Access::Search => target.starts_with(folder),
            Access::Use if target == folder => true,
            // Removing the folder itself changes the one above it.
            Access::Delete | Access::Replace if target == folder => false,
            _ => target.starts_with(folder) && entry.starts_with(folder),
        }
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = self.0.iter().map(|word| match word.contains(|c: char| " \t\n'\"\\#;&|<>".contains(c)) {
            true => shlex::try_quote(word).unwrap_or_default(),
            false => word.into(),
        });
        f.write_str(&words.collect::<Vec<_>>().join(" "))
    }
}

impl fmt::Display for Cover<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Reads(folder) => write!(f, "reads: {folder}"),
            Self::Writes(folder) => write!(f, "writes: {folder}"),
            Self::Within(folder) => write!(f, "within: {folder}"),
            Self::Runs(prefix) => write!(f, "runs: {prefix}"),
            Self::SystemFolder => f.write_str("a system folder"),
        }
    }
}
