//! The words and the weight of one effect, for a reviewer.

use std::path::Path;

use serde_json::Value;

use super::{Meaning, is_among, words_of};
use crate::action::{Call, Folders, Weight};
use crate::clients::built_in::{READ, WRITE};
use crate::effects::{Access, Deed, Effect, Entry, Protection, Step, Touch};

/// In a step that the gate cannot follow, these are reason enough for a warning.
const DESTROYING: &str = "rm rmdir delete destroy drop purge prune terminate truncate uninstall wipe";
const INTERPRETERS: &str = "sh bash dash zsh python python3 node perl ruby";

/// What stands before and after the things that an effect is said of.
#[derive(PartialEq, Eq, Hash)]
pub struct Phrase {
    pub before: String,
    pub after: String,
    pub weight: Weight,
    pub loss: Loss,
    /// Where the statement starts, if it changes rows that could be counted.
    pub statement: Option<usize>,
}

/// Orders the effects of one weight.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Loss {
    None,
    /// Files in the project, or some rows.
    Part,
    /// What a program or a statement destroys.
    Work,
    /// A table, the project itself, or what lies outside it.
    Whole,
}

impl Phrase {
    pub fn new(weight: Weight, before: impl Into<String>) -> Self {
        Self { before: before.into(), after: String::new(), weight, loss: Loss::None, statement: None }
    }
}

/// The argument that effects were read from.
pub struct Source<'a> {
    meaning: &'a Meaning,
    /// Without its quotes and backslashes.
    text: String,
    folders: &'a Folders,
    /// What the tool does with a path, where that is known.
    path_access: Access,
}

fn is_pattern(word: &str) -> bool {
    word.contains(['*', '?', '['])
}

impl<'a> Source<'a> {
    pub fn new(meaning: &'a Meaning, values: &[&Value], call: &'a Call) -> Self {
        let path_access = match call.server.as_str() {
            WRITE if call.client.is_some() => Access::Write,
            READ if call.client.is_some() => Access::Read,
            _ => Access::Use,
        };
        let text = values.iter().filter_map(|value| value.as_str()).collect::<String>();
        Self { meaning, text: text.replace(['\'', '"', '\\'], ""), folders: &call.folders, path_access }
    }

    /// With its subject. `None` for an effect that is not worth a line.
    pub fn word(&self, step: &Step, effect: &Effect) -> Option<(Phrase, String)> {
        match (effect, self.meaning) {
            (Effect::Touches(touch), _) => self.of_path(step, touch),
            (Effect::Does { deed, what, subject, .. }, Meaning::Sql(_)) => {
                Some(of_statement(step, *deed, what, subject))
            }
            (Effect::Does { deed, what, .. }, Meaning::Shell(_)) => Some(of_program(step, *deed, what)),
            // Most arguments that cannot be followed as paths are none on this machine.
            (Effect::Does { .. }, _) => None,
        }
    }

    fn of_path(&self, step: &Step, touch: &Touch) -> Option<(Phrase, String)> {
        let (access, location, project) = (touch.access, &touch.location, self.folders.project.as_deref());
        let is_outside = project.is_some_and(|project| !location.target.starts_with(project));
        let has_project = project.is_some_and(|project| project.starts_with(&location.target));
        let is_notable = is_outside || touch.protection.is_some();
        let access = if access == Access::Use && is_notable { self.path_access } else { access };
        // Whether a file exists outside the project is not told, since the agent's link shows these words too.
        let is_there = !is_outside && location.found == Entry::File;
        let weight = match (access, touch.protection) {
            (Access::List, _) => return None,
            (Access::DeleteTree, _) => Weight::Danger,
            (_, Some(protection)) if protection != Protection::Device || access.changes() => Weight::Danger,
            (Access::Write | Access::Delete | Access::Replace, _) if is_outside => Weight::Danger,
            _ if is_outside => Weight::Caution,
            (Access::Delete | Access::Replace, _) => Weight::Caution,
            (Access::Write, _) if is_there || has_project => Weight::Caution,
            (Access::Write, _) => Weight::Plain,
            (Access::Read | Access::Search | Access::Use, _) => return None,
        };
        // Programs such as `find` and `git clean` choose among what is there.
        let is_selective =
            access == Access::DeleteTree && step.name.first().is_some_and(|program| program != "rm");
        let (verb, tail) = match access {
            _ if is_selective => ("deletes files in", ""),
            Access::Use => ("uses", ""),
            Access::Replace if touch.named_by.is_some() => ("moves", ""),
            Access::Write if is_there => ("changes", ""),
            other => other.words(),
        };
        let place = match touch.protection {
            _ if has_project && !is_outside => String::new(),
            _ if has_project => ", which holds the project".into(),
            Some(protection) => format!(", {protection}"),
            None if is_outside && project.is_some_and(|project| location.spelt.starts_with(project)) => {
                ", outside the project by a link".into()
            }
            None if is_outside => ", outside the project".into(),
            None => String::new(),
        };
        let loss = match access {
            Access::DeleteTree if is_outside || (has_project && !is_selective) => Loss::Whole,
            Access::DeleteTree | Access::Delete => Loss::Part,
            _ => Loss::None,
        };
        let phrase =
            Phrase { after: format!("{tail}{place}"), loss, ..Phrase::new(weight, format!("{verb} ")) };
        Some((phrase, self.name(step, touch)))
    }

    /// A path in the project is named from there, wherever the command has gone by then.
    fn name(&self, step: &Step, touch: &Touch) -> String {
        let (Folders { project, start, home }, spelt) = (self.folders, &touch.location.spelt);
        let has_moved = self.text.contains("cd ") && std::path::Path::new(&touch.written).is_relative();
        let name = match project.as_ref().and_then(|project| spelt.strip_prefix(project).ok()) {
            Some(inside) if inside.as_os_str().is_empty() => return "the project".into(),
            Some(inside) => inside.to_string_lossy(),
            None if has_moved => spelt.to_string_lossy(),
            None => touch.written.as_str().into(),
        };
        // A name that a pattern found on the disk is not told, since the agent's link shows these words too.
        let is_known = |part: &str| {
            let mut folders = [project, start, home].into_iter().flatten();
            self.text.contains(part) || folders.any(|folder| folder.iter().any(|own| own == part))
        };
        if !is_pattern(&self.text) || name.split('/').all(is_known) {
            let below_home = home.as_ref().and_then(|home| Path::new(&*name).strip_prefix(home).ok());
            return below_home.map_or_else(|| name.to_string(), |rest| format!("~/{}", rest.display()));
        }
        match step.text.split(' ').filter(|word| is_pattern(word)).collect::<Vec<_>>()[..] {
            [pattern] if !step.text.contains(['$', '`', '{']) => format!("what {pattern} matches"),
            _ => "paths that it does not spell out".into(),
        }
    }
}

fn weight_of(deed: Deed) -> Weight {
    match deed {
        Deed::Destroys | Deed::DeletesTree | Deed::Privileged | Deed::Secrets => Weight::Danger,
        Deed::Network | Deed::Unknown | Deed::ChangesData => Weight::Caution,
        Deed::Runs => Weight::Plain,
    }
}

/// It quotes the step as it was written, and never a name that was found on the disk.
fn of_program(step: &Step, deed: Deed, what: &str) -> (Phrase, String) {
    let mut words = step.text.split(' ');
    let reads_code = words
        .next()
        .and_then(|path| path.rsplit(std::path::is_separator).next())
        .is_some_and(|name| is_among(name, INTERPRETERS))
        && words.next().is_none_or(|word| word == "-" || word == "-s");
    let is_destroying = || words_of(&step.text).iter().any(|word| is_among(word, DESTROYING));
    let (weight, before, subject) = match deed {
        _ if step.text.is_empty() => (weight_of(deed), format!("the command {what}"), ""),
        _ if reads_code => (Weight::Danger, "runs whatever it is fed: ".into(), &*step.text),
        Deed::Runs if what == deed.words() && !step.name.is_empty() => {
            return (Phrase::new(Weight::Plain, "runs "), step.name.join(" "));
        }
        Deed::Unknown if what.starts_with("sends") => (Weight::Danger, format!("{what}: "), &*step.text),
        Deed::Unknown if is_destroying() => (Weight::Danger, "may destroy something: ".into(), &*step.text),
        Deed::Unknown => (Weight::Caution, format!("{}: ", deed.words()), &*step.text),
        _ => (weight_of(deed), format!("{what}: "), &*step.text),
    };
    let loss = if matches!(deed, Deed::Destroys | Deed::DeletesTree) { Loss::Work } else { Loss::None };
    (Phrase { loss, ..Phrase::new(weight, before) }, subject.to_owned())
}

/// "deletes every row of a table" becomes "deletes every row of invoices".
fn of_statement(step: &Step, deed: Deed, what: &str, subject: &str) -> (Phrase, String) {
    let is_of_rows = what.contains(" row") && what.ends_with("a table");
    let (before, subject) = match (what.strip_suffix("a table"), what.strip_suffix("an object")) {
        _ if step.text.is_empty() => (format!("the SQL {what}"), ""),
        _ if subject.is_empty() && what.contains("transaction") => (what.to_owned(), ""),
        _ if subject.is_empty() => (format!("{what}: "), &*step.text),
        (Some(start), _) if is_of_rows => (start.to_owned(), subject),
        (Some(start), _) => (format!("{start}the table "), subject),
        (None, Some(start)) => (start.to_owned(), subject),
        (None, None) => (format!("{what}: "), subject),
    };
    let loss = match deed {
        Deed::Destroys if what.starts_with("drops") => Loss::Whole,
        Deed::Destroys if what.contains("every") => Loss::Work,
        Deed::Destroys => Loss::Part,
        _ => Loss::None,
    };
    let is_counted =
        deed != Deed::Unknown && (step.rows.is_some() || (is_of_rows && !what.starts_with("adds")));
    let phrase =
        Phrase { loss, statement: is_counted.then_some(step.start), ..Phrase::new(weight_of(deed), before) };
    (phrase, subject.to_owned())
}
