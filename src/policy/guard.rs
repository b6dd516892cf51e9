//! What no client's call may do, whatever the policy says: reach the gate's state, change its rules or its hook, or
//! decide. That stops a helpful agent. It cannot stop one that hides what it does.

use std::cell::OnceCell;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use indexmap::IndexSet;
use regex::Regex;
use serde_json::Value;

use super::built_in::{built_in, has_foreign_shell};
use super::own_commands::{calls_the_gate, only_looks, own_command};
use super::{Denial, Meaning, Policy, is_among, likely_meaning, words_of};
use crate::action::Call;
use crate::clients::built_in::WRITE;
use crate::effects::{Access, Deed, Effect, Entry, Location, Step, Surroundings, is_in, shell};

const RULE: &str = "protect_the_gate";

/// In the name of a tool that the gate does not know.
const READING_WORDS: &str = "read get list view search find stat info tree";
const WRITING_WORDS: &str = "write replace edit update create delete remove move set";
/// The arguments in which such a tool takes code, or text for a program that is running.
const TYPED_TEXTS: &str = "input chars script code";
const MOST_TEXTS: usize = 200;

const NAMES_STATE: &str = "it reaches the gate's state or keys";
const CHANGES_POLICY: &str = "it could change the gate's policy or program";
const CHANGES_HOOK: &str = "it could change a file that keeps the gate's hook in force";
const DECIDES: &str = "it runs `countersign` to do more than look";

struct Guard<'a> {
    around: Surroundings<'a>,
    /// Each by its own name, and by where that leads, with whether it exists.
    hooks: OnceCell<Vec<(PathBuf, bool)>>,
    has_foreign_shell: bool,
}

impl Policy {
    /// For a call as its client makes it.
    pub fn guard(&self, call: &Call) -> Option<Denial> {
        call.client.as_ref()?;
        let seen = match built_in(call).map(|row| self.under_its_alias(call, row)).transpose() {
            Ok(seen) => seen,
            Err(fault) => return Some(Denial::unreadable(&fault)),
        };
        let call = seen.as_ref().unwrap_or(call);
        let guard = Guard {
            around: Surroundings::new(&self.ground, &call.folders),
            hooks: OnceCell::new(),
            has_foreign_shell: has_foreign_shell(call),
        };
        let access = match &seen {
            Some(seen) if seen.server == WRITE => Access::Replace,
            Some(_) => Access::Search,
            None if seems_to_read(&call.tool) => Access::Read,
            None => Access::Write,
        };
        let mut texts = Vec::new();
        for (name, value) in &call.arguments {
            gather(name, value, &mut texts);
        }
        let most = if seen.is_some() { usize::MAX } else { MOST_TEXTS };
        let why = texts.into_iter().take(most).find_map(|(name, text)| match likely_meaning(name) {
            Some(Meaning::Shell(_)) => guard.command(text),
            Some(Meaning::Within(_)) => guard.path(text, access),
            _ if is_among(name, TYPED_TEXTS) => guard.command(text),
            _ if text.contains(std::path::is_separator) && !text.contains(char::is_whitespace) => {
                guard.path(text, access)
            }
            _ => None,
        })?;
        Some(Denial { rule: RULE.into(), why: why.into(), message: None })
    }
}

/// An MCP tool's name starts with its server's, which says nothing.
fn seems_to_read(tool: &str) -> bool {
    let words = words_of(tool.rsplit("__").next().unwrap_or(tool));
    let has = |known| words.iter().any(|word| is_among(word, known));
    has(READING_WORDS) && !has(WRITING_WORDS)
}

/// Every text in a value, with the name that it stands under.
fn gather<'a>(name: &'a str, value: &'a Value, texts: &mut Vec<(&'a str, &'a str)>) {
    match value {
        Value::String(text) => texts.push((name, text)),
        Value::Array(items) => {
            for item in items {
                gather(name, item, texts);
            }
        }
        Value::Object(fields) => {
            for (name, value) in fields {
                gather(name, value, texts);
            }
        }
        _ => {}
    }
}

impl Guard<'_> {
    fn path(&self, text: &str, access: Access) -> Option<&'static str> {
        let Surroundings { folders, .. } = self.around;
        // Windows drops the dots at the end of a name.
        let text = if cfg!(windows) && !text.ends_with("..") { text.trim_end_matches('.') } else { text };
        let path = self.around.with_home(text.trim()).unwrap_or_else(|| text.to_owned());
        let location = self.around.locate(folders.start.as_deref(), &path).ok();
        location
            .and_then(|location| self.place(&location, access))
            .or_else(|| self.in_text(text, access.changes()))
    }

    fn command(&self, text: &str) -> Option<&'static str> {
        let may_be_of_windows = self.has_foreign_shell || cfg!(windows);
        self.posix_command(text)
            .or_else(|| may_be_of_windows.then(|| self.posix_command(&with_plain_paths(text)))?)
    }

    fn posix_command(&self, text: &str) -> Option<&'static str> {
        let steps = shell::read_from_start(text, &self.around);
        // The folders that it lists are those that it may have entered.
        let listed = steps
            .iter()
            .flat_map(touches)
            .filter(|(at, access)| *access == Access::List && at.found == Entry::Folder);
        let folders: IndexSet<_> =
            self.around.folders.start.iter().chain(listed.map(|(at, _)| &at.target)).collect();
        if let Some(why) = steps.iter().find_map(|step| self.step(step, &folders)) {
            return Some(why);
        }
        let is_opaque = steps.iter().any(|step| has(step, Deed::Unknown) && own_command(step).is_none());
        if !is_opaque && !self.has_foreign_shell {
            // Every path in it is known, and the rest is only text.
            return None;
        }
        // A backslash escapes in one language, and separates a path's names in another, such as that of `pwsh -c`.
        let bare = text.replace(['\'', '"'], "");
        let readings = IndexSet::from([bare.replace('\\', ""), bare.replace('\\', "/")]);
        readings.iter().find_map(|bare| {
            let words = bare
                .split(|c: char| c.is_whitespace() || ";&|()<>`,[]".contains(c))
                .filter(|word| !word.is_empty());
            if calls_the_gate(&words.collect::<Vec<_>>()) { Some(DECIDES) } else { self.in_text(bare, true) }
        })
    }

    fn step(&self, step: &Step, folders: &IndexSet<&PathBuf>) -> Option<&'static str> {
        match own_command(step) {
            // Of what it names, only a redirection can change a file.
            Some(words) if only_looks(words, step.text.contains(['$', '`', '*', '{'])) => {
                return touches(step)
                    .filter(|(_, access)| access.changes())
                    .find_map(|(at, access)| self.place(at, access));
            }
            Some(_) => return Some(DECIDES),
            None => {}
        }
        let words: Vec<_> = step.spellings.iter().flatten().map(String::as_str).collect();
        if step.effects.iter().any(|effect| matches!(effect, Effect::Does { .. })) && calls_the_gate(&words) {
            return Some(DECIDES);
        }
        // What a program does with a file that it is given is not known.
        let runs_code = has(step, Deed::Unknown) || has(step, Deed::Runs);
        let widened = |access| match access {
            Access::Read if runs_code => Access::Write,
            Access::Search if has(step, Deed::Destroys) => Access::Replace,
            other => other,
        };
        let by_effect = touches(step).find_map(|(at, access)| self.place(at, widened(access)));
        let is_unclear = has(step, Deed::Unknown) || has(step, Deed::Destroys);
        let operands = words.iter().skip(1).take(if is_unclear { MOST_TEXTS } else { 0 });
        let paths = operands.filter_map(|word| self.around.with_home(word.rsplit('=').next()?));
        let mut places = paths.flat_map(|path| {
            folders.iter().filter_map(move |folder| self.around.locate(Some(folder), &path).ok())
        });
        by_effect
            .or_else(|| places.find_map(|at| self.place(&at, Access::Write).or_else(|| self.own_folder(&at))))
    }

    /// For a folder that is there for the policy or for a client's settings.
    fn own_folder(&self, location: &Location) -> Option<&'static str> {
        let (protected, folders) = (&self.around.ground.protected, self.around.folders);
        let is_own = |file: &PathBuf| {
            file.parent().is_some_and(|folder| folder == location.target || folder == location.spelt)
        };
        let name = location.spelt.file_name()?.to_string_lossy();
        let is_shared = [&folders.project, &folders.home]
            .into_iter()
            .flatten()
            .any(|folder| folder.starts_with(&location.target));
        match name.as_ref() {
            _ if is_shared => None,
            "countersign" if protected.gate.iter().any(is_own) => Some(CHANGES_POLICY),
            _ => {
                self.hooks().iter().any(|(file, is_there)| *is_there && is_own(file)).then_some(CHANGES_HOOK)
            }
        }
    }

    fn place(&self, location: &Location, access: Access) -> Option<&'static str> {
        let (protected, project) = (&self.around.ground.protected, self.around.folders.project.as_deref());
        let takes_contents = !matches!(access, Access::List | Access::Read | Access::Write);
        let meets = |own: &PathBuf| {
            [&location.spelt, &location.entry, &location.target].into_iter().any(|path| {
                // What is done to the project as a whole is for the policy to judge.
                let is_above = takes_contents && is_in(own, path) && project != Some(path);
                is_in(path, own) || is_above
            })
        };
        if protected.keys.iter().chain(&protected.data_folders).any(meets) {
            Some(NAMES_STATE)
        } else if access.changes() && protected.gate.iter().any(meets) {
            Some(CHANGES_POLICY)
        } else {
            // Deleting cannot switch anything off where there is no such file.
            let is_delete = matches!(access, Access::Delete | Access::DeleteTree);
            let is_at_stake = |(path, is_there): &(PathBuf, bool)| (*is_there || !is_delete) && meets(path);
            (access.changes() && self.hooks().iter().any(is_at_stake)).then_some(CHANGES_HOOK)
        }
    }

    /// For paths that stand where no parser finds them, as in a program's code.
    fn in_text(&self, text: &str, may_change: bool) -> Option<&'static str> {
        let (protected, folders) = (&self.around.ground.protected, self.around.folders);
        let is_named = |path: &PathBuf| {
            let shorter = [&folders.home, &folders.project].into_iter().flatten();
            let shorter = shorter.filter_map(|folder| path.strip_prefix(folder).ok());
            // A single plain word, such as `state`, is no sign of a path.
            let telling = shorter.filter(|rest| rest.extension().is_some() || rest.iter().count() > 1);
            telling.chain([path.as_path()]).any(|path| has_path(text, path))
        };
        let is_folder = |path: &&PathBuf| !protected.gate.contains(path);
        let lowercase = text.to_ascii_lowercase();
        let has_key = lowercase.contains("signing.key")
            && (lowercase.contains("countersign")
                || ["~", "HOME", "APPDATA"].iter().any(|sign| text.contains(sign)));
        if has_key || protected.keys.iter().filter(is_folder).chain(&protected.data_folders).any(is_named) {
            Some(NAMES_STATE)
        } else if may_change && protected.gate.iter().any(is_named) {
            Some(CHANGES_POLICY)
        } else {
            (may_change && protected.hooks.iter().any(is_named)).then_some(CHANGES_HOOK)
        }
    }

    fn hooks(&self) -> &[(PathBuf, bool)] {
        self.hooks.get_or_init(|| {
            // A command may have used up the looks that one call has.
            let (around, written) = (
                Surroundings::new(self.around.ground, self.around.folders),
                &self.around.ground.protected.hooks,
            );
            let found = written.iter().filter_map(|path| around.locate(None, path.to_str()?).ok());
            found
                .flat_map(|at| [at.spelt, at.entry, at.target].map(|path| (path, at.found != Entry::Missing)))
                .collect()
        })
    }
}

/// A command with the paths of PowerShell, cmd and Git Bash written as the gate reads them.
fn with_plain_paths(command: &str) -> String {
    static SPELLINGS: LazyLock<Vec<(Regex, &str)>> = LazyLock::new(|| {
        let spellings = [
            (r"\\", "/"),
            (r"(?i-u)\$\{?(env:)?APPDATA\}?|%APPDATA%", "~/AppData/Roaming"),
            (r"(?i-u)\$\{?(env:)?USERPROFILE\}?|%USERPROFILE%", "~"),
            (r#"(^|[ '"=>])/([A-Za-z])/"#, "$1$2:/"),
        ];
        spellings
            .into_iter()
            .filter_map(|(pattern, plain)| Some((Regex::new(pattern).ok()?, plain)))
            .collect()
    });
    SPELLINGS
        .iter()
        .fold(command.to_owned(), |text, (pattern, plain)| pattern.replace_all(&text, *plain).into())
}

fn has(step: &Step, deed: Deed) -> bool {
    step.effects.iter().any(|effect| effect.is(deed))
}

fn touches(step: &Step) -> impl Iterator<Item = (&Location, Access)> {
    step.effects.iter().filter_map(|effect| match effect {
        Effect::Touches(touch) => Some((&touch.location, touch.access)),
        Effect::Does { .. } => None,
    })
}

/// Whether the path stands in the text, and not as a part of a longer name or of another project's path.
fn has_path(text: &str, path: &Path) -> bool {
    let (text, path) =
        (text.replace('\\', "/"), path.to_string_lossy().replace('\\', "/").to_ascii_lowercase());
    let is_of_name = |c: char| c.is_alphanumeric() || "_-.".contains(c);
    text.to_ascii_lowercase().match_indices(&path).any(|(at, _)| {
        let (before, after) = (&text[..at], &text[at + path.len()..]);
        let folder = if path.starts_with('/') { None } else { before.strip_suffix('/') };
        let is_below_another = folder.is_some_and(|folder| folder.ends_with(char::is_lowercase));
        !before.ends_with(is_of_name) && !after.starts_with(is_of_name) && !is_below_another
    })
}
