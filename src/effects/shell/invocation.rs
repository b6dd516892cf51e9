//! What one program does with its arguments.

use std::path::Path;

use super::arguments::{self, Argument, Sorted, UNKNOWN_VALUE};
use super::reader::{Certainty, Places, Reader, Word};
use super::{awk, sed};
use crate::effects::allowance::is_of_the_system;
use crate::effects::effect::{Access, Deed, Effect};
use crate::effects::paths::Entry;
use crate::effects::programs::{self, Program, Role};
use crate::effects::protected::is_secret_name;

const BACKUP_SUFFIXES: [&str; 7] = ["", "~", ".bak", ".orig", ".old", ".backup", ".tmp"];
/// These only print their arguments.
const PRINTERS: [&str; 2] = ["echo", "printf"];

impl Reader<'_> {
    /// A command's assignments, and its other words.
    pub fn invoke(&mut self, assignments: &[Word], words: &[Word], places: &Places) {
        let known = |words: &[Word]| {
            let known = words.iter().take_while(|word| word.certainty == Certainty::Known);
            known.map(|word| word.text.clone()).collect::<Vec<_>>()
        };
        self.step.spellings.push(known(words));
        if !assignments.is_empty() {
            self.step.spellings.push(known(&[assignments, words].concat()));
        }
        for assignment in assignments {
            self.assign(assignment, !words.is_empty(), places);
        }
        let Some((name, words)) = words.split_first() else { return };
        if name.certainty != Certainty::Known {
            return self.unknown("runs a program whose name is not known", &name.text);
        }
        let name = name.text.as_str();
        if name.contains('/') {
            return self.run_by_path(name, words, places);
        }
        match programs::find(name) {
            Some(program) if !name.contains(' ') => self.run(name, name, program, words, places),
            _ => self.run_unknown(name, words, places),
        }
    }

    fn run_unknown(&mut self, name: &str, words: &[Word], places: &Places) {
        self.step.name.push(name.to_owned());
        self.add(Effect::caused(Deed::Unknown, "runs a program that the gate does not know", name));
        self.notice_protected(words, places);
    }

    fn run_by_path(&mut self, path: &str, words: &[Word], places: &Places) {
        let found = self.locate(path, places);
        let is_system =
            found.iter().all(|found| is_of_the_system(&found.spelt) && is_of_the_system(&found.target));
        if !is_system {
            self.touch(Access::Read, path, places, Some(path), None);
            self.add(Effect::caused(Deed::Runs, Deed::Runs.words(), path));
        }
        // A project's own `bin/test` is not the system's, but its `bin/pip` installs all the same.
        match entry_named_like(path).filter(|(key, _)| is_system || *key != "test") {
            Some((key, program)) => self.run(path, key, program, words, places),
            None if is_system => self.run_unknown(path, words, places),
            None => {
                self.step.name.push(path.to_owned());
                self.notice_protected(words, places);
            }
        }
    }

    /// What code does with its arguments is not known, but naming a protected path is plain enough.
    fn notice_protected(&mut self, words: &[Word], places: &Places) {
        for word in words.iter().filter(|word| word.has_value() && !word.text.contains(char::is_whitespace)) {
            let path = word.text.rsplit('=').next().unwrap_or_default();
            for place in &places.0 {
                let Ok(location) = self.around.locate(place.as_deref(), path) else { continue };
                let touch = self.around.touch(Access::Read, location, path);
                if touch.protection.is_some() && touch.location.found != Entry::Missing && path != "/dev/null"
                {
                    self.add(Effect::Touches(touch));
                }
            }
        }
    }

    fn run(&mut self, name: &str, key: &str, program: &'static Program, words: &[Word], places: &Places) {
        let Sorted { name, mut arguments, effects, recursive_flag } =
            arguments::sort(name, key, program, words);
        // Under `python -m`, the step is still named after python.
        let outer = self.step.name.first().cloned();
        self.step.name.extend(name);
        for mut effect in effects {
            if let (Effect::Does { deed: Deed::Runs, cause, .. }, Some(outer)) = (&mut effect, &outer) {
                *cause = Some(outer.clone());
            }
            self.add(effect);
        }
        let (mut places, start) = (places.clone(), places);
        for argument in arguments.iter().filter(|argument| argument.role == Role::Folder) {
            places = self.enter(&argument.value.text, Some(&argument.source), &places);
        }
        if key == "git" {
            self.check_repository(&places);
        }
        self.carry(&arguments, &places);
        self.edit_streams(&mut arguments, &places);
        if PRINTERS.contains(&key) {
            arguments.retain(|argument| argument.role != Role::Anything);
        }
        for argument in &arguments {
            // A flag's path starts at the folder for some programs, and where they were started for others.
            let is_unsure = places != *start && key != "git" && argument.source != argument.value.text;
            let places = if is_unsure { places.clone().and(start) } else { places.clone() };
            self.argument(argument, recursive_flag.as_deref(), &places);
        }
    }

    /// Git takes a folder with a `HEAD` for a repository, and runs what the `config` there says.
    fn check_repository(&mut self, places: &Places) {
        self.touch(Access::List, ".", places, Some("git"), None);
        for location in self.locate(".", places) {
            let has = |folder: &Path, name| self.around.entry(&folder.join(name)) != Ok(Entry::Missing);
            let found = location.target.ancestors().find(|folder| has(folder, ".git") || has(folder, "HEAD"));
            if found.is_some_and(|folder| !has(folder, ".git") && !folder.ends_with(".git")) {
                self.unknown("works in a folder that git could take for a repository", "");
            }
        }
    }

    /// Reads the scripts of `sed`, which are one script however many flags they come in.
    fn edit_streams(&mut self, arguments: &mut [Argument<'_>], places: &Places) {
        let scripts =
            arguments.iter().filter(|argument| argument.role == Role::Sed && argument.value.has_value());
        let script: Vec<_> = scripts.map(|argument| argument.value.text.as_str()).collect();
        if script.is_empty() {
            return;
        }
        match sed::files_of(&script.join("\n")) {
            Ok(files) => {
                for (access, path) in
                    files.into_iter().filter(|(_, path)| !["/dev/stdin", "/dev/stdout"].contains(path))
                {
                    self.touch(access, path, places, None, None);
                }
            }
            Err(why) => self.unknown(why, ""),
        }
    }

    fn argument(&mut self, argument: &Argument<'_>, recursive_flag: Option<&str>, places: &Places) {
        let Argument { role, value, source, rest } = argument;
        let text = value.text.as_str();
        let touch =
            |reader: &mut Self, access| reader.touch(access, text, places, Some(source), recursive_flag);
        match role {
            Role::Text => {}
            Role::Anything => self.notice_protected(&[std::slice::from_ref(value), rest].concat(), places),
            Role::Command | Role::Environment | Role::InputCommand | Role::FoundCommand => {
                self.run_inner(argument, places)
            }
            Role::DeleteTree if !value.has_value() => {
                self.add(Effect::of(Deed::DeletesTree, Deed::DeletesTree.words(), text))
            }
            _ if !value.has_value() => self.unknown(UNKNOWN_VALUE, text),
            Role::None | Role::Operand => self.add(Effect::caused(
                Deed::Unknown,
                "has an operand that the gate does not expect",
                source,
            )),
            Role::Read | Role::Search | Role::Follow if text == "-" || text == "/dev/null" => {}
            Role::List => touch(self, Access::List),
            Role::Read => touch(self, Access::Read),
            Role::Search => touch(self, Access::Search),
            Role::Follow => {
                touch(self, Access::Search);
                self.refuse_links(text, places);
            }
            Role::Revision => {
                // In `HEAD:.env` and `:(top).env`, the path comes last.
                let path = text.rsplit([':', ')']).next().unwrap_or(text).trim_start_matches(['!', '^']);
                let path = if text.contains(':') { path.trim_start_matches('/') } else { path };
                for path in [text].into_iter().chain((path != text).then_some(path)) {
                    self.touch(Access::Search, path, places, Some(source), None);
                }
            }
            Role::Glob
                if !text.starts_with('!')
                    && is_secret_name(text.rsplit('/').next().unwrap_or(text).trim_end_matches('*')) =>
            {
                self.add(Effect::of(Deed::Secrets, "reads files of secrets", text));
            }
            Role::Write => touch(self, Access::Write),
            Role::Delete => touch(self, Access::Delete),
            Role::DeleteTree => touch(self, Access::DeleteTree),
            Role::Task
                if self
                    .step
                    .spellings
                    .iter()
                    .any(|words| words.get(self.step.name.len()) == Some(source)) =>
            {
                self.step.name.push(source.clone());
            }
            Role::Change => {
                let (cause, subject) = (self.step.name.first().cloned(), self.step.name.join(" "));
                self.add(Effect::Does { deed: Deed::Runs, what: Deed::Runs.words(), subject, cause });
            }
            Role::Script if text == "-" => self.unknown("runs code from its input", ""),
            Role::Script => {
                touch(self, Access::Read);
                match entry_named_like(text).filter(|(key, _)| key.contains('.')) {
                    Some((key, program)) => {
                        self.nested(|reader| reader.run(text, key, program, rest, places))
                    }
                    None => self.notice_protected(rest, places),
                }
            }
            Role::Module => {
                self.step.name.extend((source == text).then(|| "-m".to_owned()));
                match programs::find(text) {
                    Some(program) if !text.contains(' ') => {
                        self.nested(|reader| reader.run(text, text, program, rest, places))
                    }
                    _ => self.run_unknown(text, rest, places),
                }
            }
            Role::Shell => {
                let variables = std::mem::take(&mut self.variables);
                self.in_inner_text(|reader| reader.script(text, places.clone()));
                self.variables = variables;
            }
            Role::Awk if !awk::only_prints(text) => {
                self.unknown("has an awk program that could write or run", "")
            }
            Role::Assignment => self.assign(value, true, places),
            Role::Suffix if !BACKUP_SUFFIXES.contains(&text) => {
                self.unknown("makes a backup with an odd name", text)
            }
            // These were read above, or are harmless.
            Role::Folder | Role::Copy | Role::Move | Role::Target | Role::Sed => {}
            Role::Glob | Role::Task | Role::Awk | Role::Suffix => {}
        }
    }

    /// The command that a wrapper such as `timeout`, `xargs` or `find -exec` runs.
    fn run_inner(&mut self, argument: &Argument<'_>, places: &Places) {
        let mut words = [std::slice::from_ref(&argument.value), argument.rest].concat();
        let mut outer = self.step.spellings.clone();
        match argument.role {
            Role::InputCommand => {
                words.push(Word { text: "(its input)".into(), certainty: Certainty::Unbounded })
            }
            Role::FoundCommand => outer.clear(),
            _ => {}
        }
        if matches!(argument.role, Role::InputCommand | Role::FoundCommand) {
            for word in words.iter_mut().filter(|word| word.text.contains("{}")) {
                word.certainty = Certainty::Unbounded;
            }
        }
        let is_assignment = |word: &&Word| argument.role == Role::Environment && word.text.contains('=');
        let (assignments, command) = words.split_at(words.iter().take_while(is_assignment).count());
        if command.is_empty() {
            return self.add(Effect::of(Deed::Secrets, "may print the environment", ""));
        }
        self.nested(|reader| {
            reader.in_step(|reader| {
                for word in &words {
                    reader.note(&word.text);
                }
                reader.step.spellings = outer;
                reader.invoke(assignments, command, places);
            });
        });
    }
}

/// The entry for a path's last name.
fn entry_named_like(path: &str) -> Option<(&str, &'static Program)> {
    let name = path.rsplit('/').next().filter(|name| !name.contains(' '))?;
    Some((name, programs::find(name)?))
}
