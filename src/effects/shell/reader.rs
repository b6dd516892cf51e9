//! The state of one reading, and the effects that the other files add to it.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use super::syntax::{Parser, TOO_DEEP};
use crate::effects::effect::{Access, Effect, Step, Touch};
use crate::effects::paths::{Location, Surroundings};

const MOST_STEPS: usize = 500;
const MOST_EFFECTS: usize = 5000;
const MOST_PLACES: usize = 8;
const DEEPEST: usize = 8;

pub const UNORDERED: &str = "moves or deletes files while another part of it runs";

/// Each folder that the shell could be in, since a `cd` can fail. `None` is one that is not known.
#[derive(Clone, PartialEq)]
pub struct Places(pub Vec<Option<PathBuf>>);

/// A word after expansion.
#[derive(Clone)]
pub struct Word {
    /// As it was written, if its value is not known.
    pub text: String,
    pub certainty: Certainty,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Certainty {
    #[default]
    Known,
    /// It comes from a pattern or from braces, so there may be more or fewer such words when the command runs.
    Matched,
    /// One word, whose value is not known.
    Opaque,
    /// Any number of words.
    Unbounded,
}

pub struct Reader<'a> {
    pub around: &'a Surroundings<'a>,
    pub parser: Parser,
    /// The one being read.
    pub step: Step,
    /// What the command itself has set, with the value where that is known.
    pub variables: HashMap<String, Option<Word>>,
    /// What the command has deleted, moved or replaced so far. The disk no longer tells what is there.
    pub removed: Vec<PathBuf>,
    /// The folders that it has been in.
    pub visited: Vec<PathBuf>,
    /// Whether some of it runs in the background, so that the order of its steps is not known.
    pub has_jobs: bool,
    /// How many texts are being read inside the command's own.
    pub inner_texts: usize,
    /// The character at which the outermost command that is being read starts.
    pub position: usize,
    steps: Vec<Step>,
    started: usize,
    effects: usize,
    depth: usize,
}

impl Places {
    pub fn and(mut self, other: &Self) -> Self {
        for place in &other.0 {
            if !self.0.contains(place) {
                self.0.push(place.clone());
            }
        }
        if self.0.len() > MOST_PLACES { Self(vec![None]) } else { self }
    }
}

impl Word {
    pub fn known(text: impl Into<String>) -> Self {
        Self { text: text.into(), certainty: Certainty::Known }
    }

    pub fn has_value(&self) -> bool {
        matches!(self.certainty, Certainty::Known | Certainty::Matched)
    }
}

impl<'a> Reader<'a> {
    pub fn new(around: &'a Surroundings<'a>) -> Self {
        Self {
            around,
            parser: Parser::new(),
            step: Step::default(),
            variables: HashMap::new(),
            removed: Vec::new(),
            visited: around.folders.start.iter().cloned().collect(),
            has_jobs: false,
            inner_texts: 0,
            position: 0,
            steps: Vec::new(),
            started: 0,
            effects: 0,
            depth: 0,
        }
    }

    pub fn is_spent(&self) -> bool {
        self.started > MOST_STEPS
            || self.effects > MOST_EFFECTS
            || self.parser.is_spent()
            || self.around.is_spent()
    }

    pub fn finish(mut self) -> Vec<Step> {
        if self.has_jobs && !self.removed.is_empty() {
            self.unknown(UNORDERED, "");
        }
        let spent = self.is_spent().then(|| Step::unread("does too many things to check"));
        self.steps.extend((!self.step.effects.is_empty()).then_some(self.step).into_iter().chain(spent));
        self.steps
    }

    /// Gathers what `read` finds in a step of its own.
    pub fn in_step<T>(&mut self, read: impl FnOnce(&mut Self) -> T) -> T {
        self.started += 1;
        let outer = std::mem::replace(&mut self.step, Step { start: self.position, ..Step::default() });
        let result = read(self);
        self.steps.push(std::mem::replace(&mut self.step, outer));
        result
    }

    /// For a text inside a word, whose positions are not those of the command.
    pub fn in_inner_text(&mut self, read: impl FnOnce(&mut Self)) {
        self.inner_texts += 1;
        self.nested(read);
        self.inner_texts -= 1;
    }

    /// For a command inside another.
    pub fn nested(&mut self, read: impl FnOnce(&mut Self)) {
        if self.depth == DEEPEST {
            return self.unknown(TOO_DEEP, "");
        }
        self.depth += 1;
        read(self);
        self.depth -= 1;
    }

    pub fn add(&mut self, effect: Effect) {
        self.effects += 1;
        if let Effect::Touches(Touch {
            access: Access::Delete | Access::Replace | Access::DeleteTree,
            location,
            ..
        }) = &effect
        {
            self.removed.push(location.entry.clone());
        }
        if self.effects <= MOST_EFFECTS {
            self.step.effects.push(effect);
        }
    }

    pub fn unknown(&mut self, why: &'static str, subject: &str) {
        self.add(Effect::unknown(why, subject));
    }

    /// Where a path leads from each place. One that cannot be told is an unknown effect.
    pub fn locate(&mut self, path: &str, places: &Places) -> Vec<Location> {
        let mut locations = Vec::new();
        if self.is_spent() {
            return locations;
        }
        for place in places.0.iter().take(if Path::new(path).is_absolute() { 1 } else { MOST_PLACES }) {
            match self.around.locate(place.as_deref(), path) {
                Ok(location) => locations.push(location),
                Err(why) => self.unknown(why, path),
            }
        }
        locations
    }

    /// For a program that works in another folder.
    pub fn enter(&mut self, path: &str, named_by: Option<&str>, places: &Places) -> Places {
        self.touch(Access::List, path, places, named_by, None);
        let found: Vec<_> = self.locate(path, places).into_iter().map(|found| found.target).collect();
        self.visited.extend_from_slice(&found);
        Places(if found.is_empty() { vec![None] } else { found.into_iter().map(Some).collect() })
    }

    /// `named_by` is the word of the command that has the path, and `cause` its recursive flag.
    pub fn touch(
        &mut self,
        access: Access,
        path: &str,
        places: &Places,
        named_by: Option<&str>,
        cause: Option<&str>,
    ) {
        // Git Bash takes a backslash for a separator, and this reader tells where a copy lands by slashes alone.
        if cfg!(windows) && access.changes() && path.contains('\\') {
            self.unknown("changes a path that has a backslash", path);
        }
        for location in self.locate(path, places) {
            // A pattern could later turn such a file into a flag.
            let mut names = location.target.iter().rev().take(path.split('/').count());
            if matches!(access, Access::Write | Access::Replace)
                && names.any(|name| name.as_encoded_bytes().starts_with(b"-"))
            {
                self.unknown("writes a name that could be taken for a flag", path);
            }
            if access == Access::Replace
                && self.visited.iter().any(|folder| folder.starts_with(&location.target))
            {
                self.unknown("moves a folder that it works in", path);
            }
            let (named_by, cause) = (named_by.map(str::to_owned), cause.map(str::to_owned));
            self.add(Effect::Touches(Touch { named_by, cause, ..self.around.touch(access, location, path) }));
        }
    }
}
