//! `${VAR}` and `~` in the runtime settings.

use std::borrow::Cow;
use std::path::{Path, PathBuf};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;

use super::typed::Unexpanded;
use super::{Diagnostic, Located};
use crate::action::Secret;

/// A value that may hold secrets, expanded only by a command that needs it.
#[derive(Clone, Deserialize)]
#[serde(transparent)]
pub struct Deferred(Located<Unexpanded>);

impl Deferred {
    pub fn new(text: &str, place: &str) -> Self {
        Self(Located { place: place.to_owned(), value: Unexpanded(text.to_owned()) })
    }

    /// A value in which nothing is expanded.
    pub fn verbatim(text: &str, place: &str) -> Self {
        Self::new(&escape(text), place)
    }

    pub fn resolve(&self) -> Result<String, Diagnostic> {
        expand(self.written(), self.place())
    }

    /// An empty secret would match an empty guess.
    pub fn secret(&self) -> Result<Secret, Diagnostic> {
        let text = self.resolve()?;
        if text.trim().is_empty() {
            return Err(self
                .error("this secret is empty")
                .help("give it a long random value, as from `openssl rand -base64 32`"));
        }
        Ok(Secret::new(text.trim()))
    }

    pub fn url(&self) -> Result<url::Url, Diagnostic> {
        let url = url::Url::parse(self.resolve()?.trim())
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"));
        url.ok_or_else(|| {
            self.error("this is not an HTTP URL").help("write it in full, as in https://host.example/path")
        })
    }

    pub fn written(&self) -> &str {
        &self.0.value.0
    }

    pub fn place(&self) -> &str {
        &self.0.place
    }

    pub fn error(&self, message: impl Into<String>) -> Diagnostic {
        self.0.error(message)
    }

    pub fn variables(&self) -> impl Iterator<Item = &str> {
        self.written().split("${").skip(1).filter_map(|rest| Some(reference(rest.split_once('}')?.0).0))
    }
}

impl std::fmt::Debug for Deferred {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "[value at {}]", self.place())
    }
}

impl JsonSchema for Deferred {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Text".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": ["string", "number", "boolean"] })
    }
}

/// The name and default in `VAR`, `env:VAR` or `VAR:-default`.
fn reference(inner: &str) -> (&str, Option<&str>) {
    let inner = inner.strip_prefix("env:").filter(|rest| !rest.starts_with('-')).unwrap_or(inner);
    inner.split_once(":-").map_or((inner, None), |(name, default)| (name, Some(default)))
}

/// The variables that editors define, which pasted server entries use, and this program's own path.
fn built_in(name: &str) -> Option<String> {
    let path = match name {
        "countersign" => super::own_program::path().ok()?,
        "userHome" => etcetera::home_dir().ok()?,
        "workspaceFolder" => std::env::current_dir().ok()?,
        "workspaceFolderBasename" => std::env::current_dir().ok()?.file_name()?.into(),
        "pathSeparator" | "/" => std::path::MAIN_SEPARATOR_STR.into(),
        _ => return None,
    };
    Some(path.to_string_lossy().into_owned())
}

/// What [`expand`] turns back into this text.
pub fn escape(text: &str) -> String {
    text.replace("${", "$${")
}

/// Expands each reference once. `$${` stands for a literal `${`.
pub fn expand(mut text: &str, place: &str) -> Result<String, Diagnostic> {
    let mut expanded = String::new();
    while let Some((before, after)) = text.split_once("${") {
        expanded += before;
        if before.ends_with('$') {
            expanded.push('{');
            text = after;
            continue;
        }
        let unclosed = || {
            Diagnostic::new(place, "`${` is never closed")
                .help("add the `}`, or write `$${` for a literal `${`")
        };
        let (inner, rest) = after.split_once('}').ok_or_else(unclosed)?;
        let (name, default) = reference(inner);
        let value = std::env::var(name).ok().filter(|value| default.is_none() || !value.is_empty());
        expanded += &value
            .or_else(|| built_in(name))
            .or(default.map(str::to_owned))
            .ok_or_else(|| unset(name, place))?;
        text = rest;
    }
    Ok(expanded + text)
}

impl Diagnostic {
    pub fn is_unset_variable(&self) -> bool {
        self.message.starts_with(UNSET)
    }
}

const UNSET: &str = "the environment variable";

fn unset(name: &str, place: &str) -> Diagnostic {
    if name.contains(':') {
        return Diagnostic::new(place, format!("`${{{name}}}` is a value that only your editor knows")).help(
            "give it to Countersign in the `env` of its entry in the editor, and refer to that variable here",
        );
    }
    let help = format!(
        "export it for this command (for an IDE, put it in the `env` of Countersign's entry), \
         or write ${{{name}:-default}}; `check --offline` does without it"
    );
    Diagnostic::new(place, format!("{UNSET} {name} is not set")).help(help)
}

/// Replaces a leading `~` with the home folder.
pub fn expand_home(text: &str) -> String {
    let rest = text.strip_prefix('~').filter(|rest| rest.is_empty() || rest.starts_with(['/', '\\']));
    rest.zip(etcetera::home_dir().ok())
        .map_or_else(|| text.to_owned(), |(rest, home)| format!("{}{rest}", home.display()))
}

/// A path from a file in `base`.
pub fn path_from(base: &Path, text: &str) -> PathBuf {
    base.join(expand_home(text)).components().collect()
}

pub fn optional_path(written: &Option<Deferred>, base: &Path) -> Result<Option<PathBuf>, Diagnostic> {
    written.as_ref().map(|written| Ok(path_from(base, &written.resolve()?))).transpose()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_reference_expands() {
        let text = "${CARGO_PKG_NAME} ${env:CARGO_PKG_NAME} ${COUNTERSIGN_UNSET:-a:b} $HOME $${kept}";
        assert_eq!(expand(text, "f").unwrap(), "countersign countersign a:b $HOME ${kept}");
    }

    #[test]
    fn an_unset_variable_is_named() {
        assert_eq!(
            expand("${env:COUNTERSIGN_UNSET}", "f:1").unwrap_err().headline(),
            "f:1: the environment variable COUNTERSIGN_UNSET is not set"
        );
        assert!(expand("${input:token}", "f").unwrap_err().message.contains("only your editor"));
        assert!(expand("${OPEN", "f").unwrap_err().message.contains("never closed"));
    }
}
