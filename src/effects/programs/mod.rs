//! Reads the table of programs. `README.md` in this folder gives its format.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, OnceLock};

use indexmap::IndexMap;
use regex::Regex;
use serde::Deserialize;
use serde::de::IntoDeserializer;

use super::effect::Deed;

const FILES: [&str; 8] = [
    include_str!("shell.toml"),
    include_str!("files.toml"),
    include_str!("text.toml"),
    include_str!("git.toml"),
    include_str!("python.toml"),
    include_str!("build.toml"),
    include_str!("packages.toml"),
    include_str!("cloud.toml"),
];

/// Starts each entry.
const HEADING: &str = "\n[\"";

/// By the program's name and its subcommands, with spaces between them.
static TABLE: LazyLock<HashMap<&str, Arc<Entry>>> = LazyLock::new(|| {
    let entries = entries().map(Arc::new);
    entries.flat_map(|entry| entry.names().map(move |name| (name, entry.clone()))).collect()
});

/// It is parsed when it is first needed, since a hook starts afresh for each command.
struct Entry {
    /// The top of its file, with the sets.
    preamble: &'static str,
    heading: &'static str,
    body: &'static str,
    program: OnceLock<Option<Program>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Preamble {
    #[serde(default)]
    sets: HashMap<String, String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Program {
    flags: String,
    macos_flags: String,
    joined: Option<bool>,
    alone: String,
    first: Option<Role>,
    operands: Option<Role>,
    last: Option<Role>,
    pub after_dashes: Option<Role>,
    default: Option<String>,
    pub does: Deeds,
    with: IndexMap<String, Variant>,
    words: IndexMap<String, Deeds>,
    #[serde(skip)]
    pub known_flags: HashMap<String, Flag>,
    #[serde(skip)]
    pub has_subcommands: bool,
    #[serde(skip)]
    patterns: OnceLock<Vec<Option<Regex>>>,
}

/// What a flag changes.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Variant {
    pub does: Deeds,
    pub instead: Option<Deeds>,
    first: Option<Role>,
    operands: Option<Role>,
    last: Option<Role>,
    default: Option<String>,
}

/// The roles of a program's operands, given its flags.
#[derive(Clone, Copy)]
pub struct Shape {
    pub first: Option<Role>,
    pub operands: Role,
    pub last: Option<Role>,
    pub default: Option<&'static str>,
}

#[derive(Clone, Copy)]
pub struct Flag {
    pub value: Value,
    variant: Option<usize>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Value {
    None,
    Required(Role),
    Attached(Role),
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Text,
    Anything,
    None,
    Operand,
    List,
    Read,
    Search,
    Follow,
    Glob,
    Revision,
    Write,
    Delete,
    DeleteTree,
    Copy,
    Move,
    Target,
    Folder,
    Task,
    Change,
    Script,
    Module,
    Command,
    Environment,
    InputCommand,
    FoundCommand,
    Shell,
    Sed,
    Awk,
    Assignment,
    Suffix,
}

/// Each with its own words, if it has any.
#[derive(Default, Deserialize)]
#[serde(try_from = "OneOrMore")]
pub struct Deeds(Vec<(Deed, Option<String>)>);

#[derive(Deserialize)]
#[serde(untagged)]
enum OneOrMore {
    One(String),
    More(Vec<String>),
}

fn named<'a, T: Deserialize<'a>>(word: &'a str) -> Result<T, String> {
    T::deserialize(word.trim().into_deserializer())
        .map_err(|error: serde::de::value::Error| error.to_string())
}

impl TryFrom<OneOrMore> for Deeds {
    type Error = String;

    fn try_from(written: OneOrMore) -> Result<Self, String> {
        let deed = |text: &String| match text.split_once(':') {
            Some((deed, words)) => Ok((named(deed)?, Some(words.trim().to_owned()))),
            None => Ok((named(text)?, None)),
        };
        let all = match written {
            OneOrMore::One(one) => vec![one],
            OneOrMore::More(more) => more,
        };
        all.iter().map(deed).collect::<Result<_, _>>().map(Self)
    }
}

impl Deeds {
    pub fn iter(&self) -> impl Iterator<Item = (Deed, &str)> {
        self.0.iter().map(|(deed, words)| (*deed, words.as_deref().unwrap_or(deed.words())))
    }
}

fn entries() -> impl Iterator<Item = Entry> {
    FILES.into_iter().flat_map(|file| {
        let mut parts = file.split(HEADING);
        let preamble = parts.next().unwrap_or_default();
        parts.map(move |part| {
            let (heading, body) = part.split_once("\"]").unwrap_or_default();
            Entry { preamble, heading, body, program: OnceLock::new() }
        })
    })
}

impl Entry {
    fn names(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.heading.split(',').map(str::trim)
    }

    fn read(&self) -> Result<Program, String> {
        let mut program: Program = toml_edit::de::from_str(self.body).map_err(|error| error.to_string())?;
        let preamble = if self.body.contains('@') { self.preamble } else { "" };
        let Preamble { sets } = toml_edit::de::from_str(preamble).map_err(|error| error.to_string())?;
        program.known_flags = program.read_flags(&sets)?;
        let is_own = |parent: &str| self.names().any(|name| name == parent);
        program.has_subcommands = TABLE.keys().filter_map(|name| parent_of(name)).any(is_own);
        Ok(program)
    }
}

fn parent_of(name: &str) -> Option<&str> {
    Some(name.rsplit_once(' ')?.0)
}

/// A test reads every entry, so an error cannot reach a release. With one, the program is unknown.
pub fn find(name: &str) -> Option<&'static Program> {
    let entry = TABLE.get(name)?;
    entry.program.get_or_init(|| entry.read().ok()).as_ref()
}

#[cfg(test)]
pub fn all() -> impl Iterator<Item = (&'static str, &'static Program)> {
    entries()
        .flat_map(|entry| entry.names())
        .map(|name| (name, find(name).unwrap_or_else(|| panic!("{name} is broken"))))
}

/// The words of a list, with each `@set` put in.
fn spelt_out<'a>(list: &'a str, sets: &'a HashMap<String, String>) -> Result<Vec<&'a str>, String> {
    let mut words = Vec::new();
    for word in list.split_whitespace() {
        match word.strip_prefix('@') {
            Some(set) => {
                words.extend(spelt_out(sets.get(set).ok_or(format!("there is no set {set}"))?, sets)?)
            }
            None => words.push(word),
        }
    }
    Ok(words)
}

fn read_flag(written: &str) -> Result<(&str, Value), String> {
    let role = |word: &str| if word.is_empty() { Ok(Role::Text) } else { named(word) };
    Ok(match (written.split_once("[="), written.split_once('=')) {
        (Some((name, rest)), _) => (name, Value::Attached(role(rest.trim_end_matches(']'))?)),
        (None, Some((name, rest))) => (name, Value::Required(role(rest)?)),
        (None, None) => (written, Value::None),
    })
}

impl Program {
    fn read_flags(&self, sets: &HashMap<String, String>) -> Result<HashMap<String, Flag>, String> {
        let mut known = HashMap::<String, Flag>::new();
        let variants = self.with.keys().enumerate().map(|(index, list)| (list, Some(index)));
        for (list, variant) in [(&self.flags, None)].into_iter().chain(variants) {
            for written in spelt_out(list, sets)? {
                let (name, value) = read_flag(written)?;
                let other = known.insert(name.to_owned(), Flag { value, variant });
                if other.is_some_and(|other| other.value != value || other.variant.is_some()) {
                    return Err(format!("{name} has two meanings"));
                }
            }
        }
        let macos_flags = if cfg!(target_os = "macos") { self.macos_flags.as_str() } else { "" };
        for written in macos_flags.split_whitespace() {
            let (name, value) = read_flag(written)?;
            known.entry(name.to_owned()).or_insert(Flag { value, variant: None }).value = value;
        }
        Ok(known)
    }

    pub fn flag(&self, name: &str) -> Option<Flag> {
        self.known_flags.get(name).copied()
    }

    pub fn variant(&self, flag: Flag) -> Option<&Variant> {
        self.with.get_index(flag.variant?).map(|(_, variant)| variant)
    }

    /// Whether `-abc` is three flags.
    pub fn joins_flags(&self) -> bool {
        self.joined != Some(false)
    }

    pub fn only_prints_with(&self, word: &str) -> bool {
        self.alone.split_whitespace().any(|alone| alone == word)
    }

    pub fn shape(&'static self) -> Shape {
        let operands = self.operands.unwrap_or(Role::None);
        Shape { first: self.first, operands, last: self.last, default: self.default.as_deref() }
    }

    /// The deeds that its `words` give an operand, or a flag with its value. A broken pattern matches all.
    pub fn deeds_of(&self, word: &str) -> impl Iterator<Item = (Deed, &str)> {
        let matching = self.patterns().iter().zip(self.words.values());
        matching
            .filter(move |(pattern, _)| pattern.as_ref().is_none_or(|pattern| pattern.is_match(word)))
            .flat_map(|(_, deeds)| deeds.iter())
    }

    pub(super) fn patterns(&self) -> &[Option<Regex>] {
        self.patterns.get_or_init(|| self.words.keys().map(|pattern| Regex::new(pattern).ok()).collect())
    }
}

impl Variant {
    /// Whether it undoes something that the entry says.
    pub fn takes_back(&self) -> bool {
        self.instead.is_some() || self.first.is_some()
    }
}

impl Shape {
    pub fn apply(&mut self, variant: &'static Variant) {
        self.first = variant.first.or(self.first).filter(|first| *first != Role::Operand);
        self.operands = variant.operands.unwrap_or(self.operands);
        self.last = variant.last.or(self.last);
        self.default = variant.default.as_deref().or(self.default);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_table_is_well_formed() {
        for entry in entries() {
            assert_eq!(entry.read().err(), None, "{}", entry.heading);
        }
        assert_eq!(all().count(), TABLE.len(), "a name has two entries");
        for (name, program) in all() {
            assert!(parent_of(name).is_none_or(|parent| TABLE.contains_key(parent)), "{name} has no parent");
            assert!(program.patterns().iter().all(Option::is_some), "{name} has a broken pattern");
            let odd = program.known_flags.keys().find(|flag| !flag.starts_with('-'));
            assert_eq!(odd, None, "{name}");
        }
    }
}
