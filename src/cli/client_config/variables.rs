//! Expands an entry's references as its client would. A wrapped entry is expanded by the client itself, so
//! this is needed only to start a server without it.

use std::path::Path;
use std::sync::LazyLock;

use regex::{Captures, Regex};

use super::entry::Entry;
use crate::clients::Variables;
use crate::config::expand_home;

pub struct Expansion<'a> {
    entry: &'a Entry,
    /// The references that have no value here, though they may have one in the client.
    pub unset: Vec<String>,
    /// What the others stood for.
    pub values: Vec<String>,
}

/// Each pattern has the groups `name` or `bare`, and may have `default`.
fn pattern(syntax: Variables) -> Option<&'static Regex> {
    const BRACED: &str = r"\$\{(?<name>\w+)(?::-(?<default>[^}]*))?\}";
    static PATTERNS: LazyLock<[Option<Regex>; 4]> = LazyLock::new(|| {
        [
            BRACED,
            &format!(r"{BRACED}|\$(?<bare>[A-Za-z_]\w*)"),
            r"\$\{(?<name>[^}]+?)(?::-(?<default>[^}]*))?\}",
            r"\{(?<name>(?:env|file):[^}]+)\}",
        ]
        .map(|pattern| Regex::new(pattern).ok())
    });
    match syntax {
        Variables::None => None,
        Variables::Braced => PATTERNS[0].as_ref(),
        Variables::BracedOrBare | Variables::BracedOrBareTwice => PATTERNS[1].as_ref(),
        Variables::Editor => PATTERNS[2].as_ref(),
        Variables::EnvOrFile => PATTERNS[3].as_ref(),
    }
}

fn name_in<'t>(found: &Captures<'t>) -> &'t str {
    found.name("name").or(found.name("bare")).map_or("", |name| name.as_str())
}

/// The names that a text refers to.
pub fn references(syntax: Variables, text: &str) -> Vec<&str> {
    pattern(syntax)
        .into_iter()
        .flat_map(|pattern| pattern.captures_iter(text))
        .map(|found| name_in(&found))
        .collect()
}

impl<'a> Expansion<'a> {
    pub fn of(entry: &'a Entry) -> Self {
        Self { entry, unset: Vec::new(), values: Vec::new() }
    }

    pub fn text(&mut self, text: &str) -> String {
        self.expand(text, self.entry.client().setup.variables == Variables::EnvOrFile)
    }

    /// The value of a variable that the entry sets.
    pub fn variable(&mut self, text: &str) -> String {
        self.expand(
            text,
            matches!(
                self.entry.client().setup.variables,
                Variables::EnvOrFile | Variables::BracedOrBareTwice
            ),
        )
    }

    fn expand(&mut self, text: &str, unset_is_empty: bool) -> String {
        let Some(pattern) = pattern(self.entry.client().setup.variables) else { return text.to_owned() };
        let replace = |found: &Captures<'_>| {
            let default = || Some(found.name("default")?.as_str().to_owned());
            let value = self.value_of(name_in(found));
            self.values.extend(value.clone());
            value.or_else(default).unwrap_or_else(|| {
                self.unset.push(found[0].to_owned());
                if unset_is_empty { String::new() } else { found[0].to_owned() }
            })
        };
        pattern.replace_all(text, replace).into_owned()
    }

    fn value_of(&self, name: &str) -> Option<String> {
        let text = |path: &Path| Some(path.to_string_lossy().into_owned());
        if let Some(file) = name.strip_prefix("file:") {
            let content =
                std::fs::read_to_string(self.entry.path().parent()?.join(expand_home(file))).ok()?;
            return Some(content.trim().to_owned());
        }
        match (self.entry.client().setup.variables, name) {
            (Variables::Editor, "workspaceFolder") => text(&self.entry.project),
            (Variables::Editor, "workspaceFolderBasename") => text(self.entry.project.file_name()?.as_ref()),
            (Variables::Editor, "userHome") => text(&etcetera::home_dir().ok()?),
            (Variables::Editor, "pathSeparator" | "/") => Some(std::path::MAIN_SEPARATOR.into()),
            _ => std::env::var(name.trim_start_matches("env:")).ok(),
        }
    }
}
