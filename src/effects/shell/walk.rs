//! Follows a command's structure: what may run, in which folder, and with which redirections.

use brush_parser::ast::{
    AndOr, AndOrList, Command, CommandPrefixOrSuffixItem as Item, CompoundCommand, CompoundList,
    ForClauseCommand, IfClauseCommand, IoFileRedirectKind as Direction, IoFileRedirectTarget as Target,
    IoRedirect, Pipeline, ProcessSubstitutionKind, SeparatorOperator, SimpleCommand, SourceLocation,
};

use super::reader::{Certainty, Places, Reader, UNORDERED, Word};
use super::syntax::{AMBIGUOUS, UNFOLLOWED};
use crate::effects::effect::{Access, Deed, Effect};
use crate::formats::text;

const LONGEST_STEP: usize = 2000;

/// Where the shell may be after a command, by how that ended.
pub struct After {
    success: Places,
    failure: Places,
}

impl After {
    fn either(places: Places) -> Self {
        Self { success: places.clone(), failure: places }
    }

    fn any(self) -> Places {
        self.success.and(&self.failure)
    }
}

impl Reader<'_> {
    pub fn script(&mut self, text: &str, mut places: Places) {
        match self.parser.program(text) {
            Ok(program) => {
                for list in &program.complete_commands {
                    places = self.items(list, places).any();
                }
            }
            Err(why) => self.unknown(why, ""),
        }
    }

    /// A list inside a command, such as a branch or a subshell.
    pub fn list(&mut self, list: &CompoundList, places: Places) -> After {
        self.in_scope(|reader| reader.items(list, places))
    }

    fn items(&mut self, list: &CompoundList, places: Places) -> After {
        let mut after = After::either(places);
        for item in &list.0 {
            let before = after.any();
            after = if matches!(item.1, SeparatorOperator::Async) {
                self.in_scope(|reader| reader.chain(&item.0, before.clone()));
                self.has_jobs = true;
                After::either(before)
            } else {
                self.chain(&item.0, before)
            };
        }
        after
    }

    fn chain(&mut self, chain: &AndOrList, places: Places) -> After {
        let first = self.pipeline(&chain.first, places);
        // In a row of `&&`, a command runs only if those before it did.
        let rows = chain.additional.chunk_by(|a, b| matches!((a, b), (AndOr::And(_), AndOr::And(_))));
        rows.fold(first, |after, row| {
            self.in_scope(|reader| row.iter().fold(after, |after, link| reader.link(link, after)))
        })
    }

    fn link(&mut self, link: &AndOr, after: After) -> After {
        match link {
            AndOr::And(next) => {
                let own = self.pipeline(next, after.success);
                After { success: own.success, failure: own.failure.and(&after.failure) }
            }
            AndOr::Or(next) => {
                let own = self.pipeline(next, after.failure);
                After { success: own.success.and(&after.success), failure: own.failure }
            }
        }
    }

    fn pipeline(&mut self, pipeline: &Pipeline, places: Places) -> After {
        // Shells differ on whether the last of a pipeline, or a timed command, runs in the shell itself.
        if let ([command], false, None) = (&pipeline.seq[..], pipeline.bang, &pipeline.timed) {
            return self.command(command, &places);
        }
        let (mut after, removed) = (After::either(places.clone()), self.removed.len());
        for command in &pipeline.seq {
            after = self.in_scope(|reader| reader.command(command, &places));
        }
        if pipeline.seq.len() > 1 && self.removed.len() > removed {
            self.unknown(UNORDERED, "");
        }
        After::either(after.any().and(&places))
    }

    fn command(&mut self, command: &Command, places: &Places) -> After {
        match command {
            _ if self.is_spent() => {}
            Command::Simple(simple) => {
                if let Some(span) = simple.location()
                    && self.inner_texts == 0
                {
                    self.position = span.start.index;
                }
                return self.in_step(|reader| reader.simple(simple, places));
            }
            Command::Compound(compound, redirects) => {
                for redirect in redirects.iter().flat_map(|list| &list.0) {
                    self.in_step(|reader| reader.redirect(redirect, places));
                }
                let mut after = After::either(places.clone());
                self.nested(|reader| after = reader.compound(compound, places.clone()));
                // If a redirection fails, nothing in it runs.
                return if redirects.is_some() { After::either(after.any().and(places)) } else { after };
            }
            Command::Function(_) | Command::ExtendedTest(..) => self.unknown(UNFOLLOWED, ""),
        }
        After::either(places.clone())
    }

    fn compound(&mut self, compound: &CompoundCommand, places: Places) -> After {
        match compound {
            CompoundCommand::BraceGroup(group) => return self.list(&group.list, places),
            CompoundCommand::IfClause(clause) => return After::either(self.branches(clause, places)),
            CompoundCommand::Subshell(subshell) => drop(self.list(&subshell.list, places.clone())),
            CompoundCommand::ForClause(clause) => self.in_scope(|reader| reader.for_loop(clause, &places)),
            CompoundCommand::WhileClause(clause) | CompoundCommand::UntilClause(clause) => {
                self.unknown("has a loop whose end is not known", "");
                let inside = self.list(&clause.0, places.clone()).any();
                self.list(&clause.1.list, inside);
            }
            _ => self.unknown(UNFOLLOWED, ""),
        }
        After::either(places)
    }

    fn branches(&mut self, clause: &IfClauseCommand, places: Places) -> Places {
        let others = clause.elses.iter().flatten().map(|other| (other.condition.as_ref(), &other.body));
        let (mut untaken, mut ends) = (places, Places(Vec::new()));
        for (condition, body) in [(Some(&clause.condition), &clause.then)].into_iter().chain(others) {
            let tested = match condition {
                Some(condition) => self.list(condition, untaken),
                None => After::either(untaken),
            };
            ends = ends.and(&self.list(body, tested.success).any());
            untaken = tested.failure;
        }
        ends.and(&untaken)
    }

    /// Reads the body once for each value.
    fn for_loop(&mut self, clause: &ForClauseCommand, places: &Places) {
        let name = &clause.variable_name;
        if !self.may_set(name) || clause.values.is_none() {
            self.unknown(UNFOLLOWED, name);
        }
        let values: Vec<_> =
            clause.values.iter().flatten().flat_map(|word| self.expand(&word.value, places)).collect();
        for value in values {
            if self.is_spent() {
                break;
            }
            self.variables.insert(name.clone(), Some(value));
            if self.list(&clause.body.list, places.clone()).any() != *places {
                self.unknown("changes folder in a loop", "");
            }
        }
        self.variables.insert(name.clone(), None);
    }

    fn simple(&mut self, command: &SimpleCommand, places: &Places) -> After {
        let (mut assignments, mut words, mut redirects) = (Vec::new(), Vec::new(), Vec::new());
        for item in command.prefix.iter().flat_map(|prefix| &prefix.0) {
            match item {
                Item::AssignmentWord(_, word) => {
                    assignments.push(self.expand_assignment(&word.value, places))
                }
                Item::IoRedirect(redirect) if !matches!(redirect, IoRedirect::OutputAndError(..)) => {
                    redirects.push(redirect)
                }
                _ => self.unknown(AMBIGUOUS, ""),
            }
        }
        if let Some(name) = &command.word_or_name {
            self.note(&name.value);
            words.extend(self.expand(&name.value, places));
        }
        for item in command.suffix.iter().flat_map(|suffix| &suffix.0) {
            match item {
                Item::IoRedirect(redirect) => redirects.push(redirect),
                // To dash, `&>` ends the command, and the words after it are another.
                _ if redirects.iter().any(|redirect| matches!(redirect, IoRedirect::OutputAndError(..))) => {
                    self.unknown(AMBIGUOUS, "&>");
                }
                Item::Word(word) | Item::AssignmentWord(_, word) => {
                    self.note(&word.value);
                    words.extend(self.expand(&word.value, places));
                }
                Item::ProcessSubstitution(kind, subshell) => {
                    self.has_jobs = true;
                    self.nested(|reader| drop(reader.list(&subshell.list, places.clone())));
                    words.push(match kind {
                        // Its output has been judged, so reading that is like reading nothing.
                        ProcessSubstitutionKind::Read => Word::known("/dev/null"),
                        ProcessSubstitutionKind::Write => {
                            Word { text: ">(…)".into(), certainty: Certainty::Opaque }
                        }
                    });
                }
            }
        }
        for redirect in &redirects {
            self.redirect(redirect, places);
        }
        if words.first().is_some_and(|name| name.text == "cd") && assignments.is_empty() {
            return self.change_folder(&words[1..], places);
        }
        // If a redirection fails, the assignments may not be made.
        if redirects.is_empty() {
            self.invoke(&assignments, &words, places);
        } else {
            self.in_scope(|reader| reader.invoke(&assignments, &words, places));
        }
        After::either(places.clone())
    }

    /// Adds to the step's text.
    pub fn note(&mut self, word: &str) {
        let text = &mut self.step.text;
        if text.len() < LONGEST_STEP {
            text.push_str(if text.is_empty() { "" } else { " " });
            text.push_str(&text::cut(word, LONGEST_STEP));
        }
    }

    fn change_folder(&mut self, words: &[Word], places: &Places) -> After {
        let unknown = After::either(Places(vec![None]));
        let [Word { text: path, certainty: Certainty::Known }] = words else {
            self.unknown("changes to a folder that is not known", "");
            return unknown;
        };
        if path.is_empty() || path.starts_with(['-', '+']) {
            self.unknown("changes to a folder that is not known", path);
            return unknown;
        }
        self.touch(Access::List, path, places, None, None);
        let found = self.locate(path, places);
        if found.is_empty() {
            return unknown;
        }
        self.visited.extend(found.iter().map(|location| location.target.clone()));
        // Even a folder that is there now may be gone by the time that the command runs.
        After {
            failure: places.clone(),
            success: Places(found.into_iter().map(|location| Some(location.spelt)).collect()),
        }
    }

    fn redirect(&mut self, redirect: &IoRedirect, places: &Places) {
        let (access, target) = match redirect {
            IoRedirect::HereDocument(None | Some(0), document) => {
                self.note(&format!("<<{}", document.here_end.value));
                if document.requires_expansion {
                    self.expand_document(&document.doc.value, places);
                }
                return;
            }
            IoRedirect::HereString(None | Some(0), word) => return drop(self.expand(&word.value, places)),
            IoRedirect::File(None | Some(1 | 2), Direction::DuplicateOutput, Target::Duplicate(word))
                if ["1", "2"].contains(&word.value.as_str()) =>
            {
                return;
            }
            IoRedirect::File(None | Some(0), Direction::Read, Target::Filename(word)) => (Access::Read, word),
            IoRedirect::File(
                None | Some(1 | 2),
                Direction::Write | Direction::Append | Direction::Clobber,
                Target::Filename(word),
            )
            | IoRedirect::OutputAndError(word, _) => (Access::Write, word),
            _ => return self.unknown("has a redirection that the gate does not follow", ""),
        };
        self.note(&format!("{} {}", if access == Access::Read { "<" } else { ">" }, target.value));
        match (&self.expand(&target.value, places)[..], access) {
            // To zsh, `>!` is one operator.
            ([Word { text: path, certainty: Certainty::Known }], _) if !path.starts_with('!') => {
                match path.as_str() {
                    "/dev/null" => {}
                    "/dev/stdout" | "/dev/stderr" if access == Access::Write => {}
                    _ if path.starts_with("/dev/tcp/") || path.starts_with("/dev/udp/") => {
                        self.add(Effect::of(Deed::Network, "uses the network", path));
                    }
                    _ => self.touch(access, path, places, None, None),
                }
            }
            _ => self.unknown("redirects to a path that is not known", &target.value),
        }
    }
}
