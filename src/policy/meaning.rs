//! The matchers that go by what a value means: a path, a host, a statement or a command.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fmt;
use std::rc::Rc;

use serde_json::Value;

use super::built_in::has_foreign_shell;
use super::{Case, domain};
use crate::effects::{Allowance, Cover, Effect, Ground, RECURSIVE_DELETE, Step, Surroundings, shell, sql};

/// A list of more commands or statements than this is not read.
const MOST_TEXTS: usize = 20;

/// The arguments in which tools take the folder for a command.
const FOLDER_ARGUMENTS: [&str; 10] = [
    "cwd",
    "dir",
    "dir_path",
    "directory",
    "folder",
    "path",
    "workdir",
    "working_dir",
    "working_directory",
    "workingDirectory",
];

#[derive(Clone, Debug)]
pub enum Meaning {
    /// Its folders are the allowance's `writes`.
    Within(Allowance),
    Domain(Vec<String>),
    Sql(sql::Options),
    Shell(Allowance),
}

/// A call with its surroundings. Each of its texts is read once, however many rules ask.
pub struct Reading<'a> {
    pub case: Case<'a>,
    pub around: Surroundings<'a>,
    read: RefCell<HashMap<Source, Rc<[Step]>>>,
}

/// A language with its options, and a text.
type Source = (String, String);

/// What was read from one argument's values.
pub struct Steps(Vec<Rc<[Step]>>);

impl Steps {
    pub fn iter(&self) -> impl Iterator<Item = &Step> {
        self.0.iter().flat_map(|steps| steps.iter())
    }

    pub fn effects(&self) -> impl Iterator<Item = (&Step, &Effect)> {
        self.iter().flat_map(|step| step.effects.iter().map(move |effect| (step, effect)))
    }
}

impl<'a> Reading<'a> {
    pub fn new(case: Case<'a>, ground: &'a Ground) -> Self {
        Self { case, around: Surroundings::new(ground, &case.call.folders), read: RefCell::default() }
    }

    pub fn steps(&self, meaning: &Meaning, values: &[&Value]) -> Steps {
        let unread = |why| Steps(vec![Rc::from([Step::unread(why)])]);
        let Some(texts) = values.iter().map(|value| value.as_str()).collect::<Option<Vec<_>>>() else {
            return unread("is not text");
        };
        let mut texts: Vec<String> = texts.into_iter().map(str::to_owned).collect();
        match meaning {
            Meaning::Domain(_) => return Steps(Vec::new()),
            Meaning::Sql(_) | Meaning::Shell(_) if texts.len() > MOST_TEXTS => {
                return unread("is too long to read");
            }
            // A server may take a list for commands in one shell, or for the words of one command.
            Meaning::Shell(_) if texts.len() > 1 => {
                let as_words = if texts[0].contains(' ') {
                    None
                } else {
                    shlex::try_join(texts.iter().map(String::as_str)).ok()
                };
                texts.extend([texts.join("\n")].into_iter().chain(as_words));
            }
            _ => {}
        }
        Steps(texts.into_iter().map(|text| self.read_once(meaning, text)).collect())
    }

    fn read_once(&self, meaning: &Meaning, text: String) -> Rc<[Step]> {
        let language = match meaning {
            Meaning::Sql(options) => format!("{options:?}"),
            other => other.name().to_owned(),
        };
        let read = |(_, text): &Source| match meaning {
            Meaning::Sql(options) => sql::read(text, options).into(),
            Meaning::Shell(_) => self.read_command(text).into(),
            Meaning::Within(_) | Meaning::Domain(_) => Rc::from([self.around.read_path(text)]),
        };
        self.read.borrow_mut().entry((language, text)).or_insert_with_key(read).clone()
    }

    fn read_command(&self, text: &str) -> Vec<Step> {
        let mut steps = match self.case.call.client {
            Some(_) => shell::read_from_start(text, &self.around),
            None => shell::read(text, &self.named_folders(), &self.around),
        };
        // What it would do in a POSIX shell still counts against it: `git push` is the same in each.
        if has_foreign_shell(self.case.call) {
            steps.insert(
                0,
                Step::unread("is for a shell that the gate cannot read, such as PowerShell or cmd"),
            );
        }
        steps
    }

    /// A value that is not text stands as an empty one, which is no path.
    fn named_folders(&self) -> Vec<&str> {
        let values = FOLDER_ARGUMENTS.iter().filter_map(|name| self.case.call.arguments.get(*name));
        values
            .filter(|value| !value.is_null() && *value != "")
            .map(|value| value.as_str().unwrap_or_default())
            .collect()
    }
}

impl Meaning {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Within(_) => "within",
            Self::Domain(_) => "domain",
            Self::Sql(_) => "sql",
            Self::Shell(_) => "shell",
        }
    }

    /// Whether reading a value in this way can give a call this risk tag.
    pub fn can_find(&self, tag: &str) -> bool {
        match self {
            Self::Shell(_) => true,
            Self::Within(_) | Self::Sql(_) => tag != RECURSIVE_DELETE,
            Self::Domain(_) => false,
        }
    }

    pub fn allowance(&self) -> Option<&Allowance> {
        match self {
            Self::Within(allowance) | Self::Shell(allowance) => Some(allowance),
            Self::Domain(_) | Self::Sql(_) => None,
        }
    }

    pub fn cover(&self, step: &Step, effect: &Effect, reading: &Reading<'_>) -> Option<Cover<'_>> {
        self.allowance()?.cover(step, effect, &reading.around)
    }

    /// Why the values do not match, in words that follow the argument's name and quote nothing from the call.
    pub fn fault(&self, values: &[&Value], reading: &Reading<'_>) -> Option<String> {
        if let Self::Domain(names) = self {
            let fits = |value: &&Value| value.as_str().is_some_and(|text| domain::is_among(text, names));
            return (!values.iter().all(fits)).then(|| format!("is not plainly at {}", names.join(" or ")));
        }
        let steps = reading.steps(self, values);
        let uncovered = steps.effects().filter(|(step, effect)| self.cover(step, effect, reading).is_none());
        // The first of those with a risk, or else the first.
        uncovered.min_by_key(|(_, effect)| effect.tags().is_empty()).map(|(_, effect)| effect.in_general())
    }
}

impl fmt::Display for Meaning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Within(allowance) => write!(f, "is within {}", folders_in_words(&allowance.writes)),
            Self::Domain(names) => write!(f, "is at {}", names.join(" or ")),
            Self::Sql(_) => f.write_str("is SQL that only reads"),
            Self::Shell(Allowance { reads, writes, runs, .. }) => {
                let runs: Vec<_> = runs.iter().map(|prefix| format!("`{prefix}`")).collect();
                let parts = [
                    ("read in", folders_in_words(reads)),
                    ("write in", folders_in_words(writes)),
                    ("run", runs.join(" or ")),
                ];
                let named = parts.iter().filter(|(_, list)| !list.is_empty());
                match named.map(|(verb, list)| format!("{verb} {list}")).collect::<Vec<_>>() {
                    parts if parts.is_empty() => f.write_str("uses no file and runs no program"),
                    parts => write!(f, "does no more than {}", parts.join(", and ")),
                }
            }
        }
    }
}

fn folders_in_words(folders: &[String]) -> String {
    let names = folders.iter().map(|folder| if folder == "." { "the project" } else { folder });
    names.collect::<Vec<_>>().join(" or ")
}
