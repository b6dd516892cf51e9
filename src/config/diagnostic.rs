//! A message about a file, for the person who can fix it.

use std::fmt;

use crate::formats::text;
use crate::policy::Lint;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Diagnostic {
    /// `file:line:column`, or just the file; empty if there is none.
    pub place: String,
    pub message: String,
    pub help: Option<String>,
}

/// Something wrong that does not stop `serve`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Finding {
    /// `serve` warns and `check` fails.
    Fault(Diagnostic),
    /// Both warn.
    Warning(Diagnostic),
    /// Only `check` mentions it.
    Note(Diagnostic),
}

impl Diagnostic {
    pub fn new(place: impl fmt::Display, message: impl Into<String>) -> Self {
        Self { place: place.to_string(), message: message.into(), help: None }
    }

    pub fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    /// Suggests the nearest of `known`, or lists them.
    pub fn suggest(self, word: &str, known: &[&str]) -> Self {
        match text::closest(word, known.iter().copied()) {
            Some(meant) => self.help(format!("did you mean `{meant}`?")),
            None if known.is_empty() => self,
            None => self.help(format!("expected one of: {}.", known.join(", "))),
        }
    }

    pub fn unknown_server(place: &str, alias: &str, aliases: &[&str]) -> Self {
        Self::new(place, format!("the policy has no server `{alias}`")).suggest(alias, aliases)
    }

    /// Adds a sentence to the help.
    pub fn and(self, sentence: &str) -> Self {
        let help = match &self.help {
            None => sentence.to_owned(),
            Some(help) if help.ends_with(['.', '?']) => format!("{help} {sentence}"),
            Some(help) => format!("{help}. {sentence}"),
        };
        self.help(help)
    }

    /// The place and the message, without the help.
    pub fn headline(&self) -> String {
        let separator = if self.place.is_empty() { "" } else { ": " };
        text::one_line(&format!("{}{separator}{}", self.place, self.message))
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.headline())?;
        match &self.help {
            Some(help) => write!(f, "\n  help: {}", text::one_line(help)),
            None => Ok(()),
        }
    }
}

impl std::error::Error for Diagnostic {}

impl From<Lint> for Finding {
    fn from(lint: Lint) -> Self {
        let diagnostic = Diagnostic::new(lint.place, lint.message).help(lint.help);
        if lint.is_fault { Self::Fault(diagnostic) } else { Self::Warning(diagnostic) }
    }
}

impl Finding {
    pub fn into_diagnostic(self) -> Diagnostic {
        let (Self::Fault(diagnostic) | Self::Warning(diagnostic) | Self::Note(diagnostic)) = self;
        diagnostic
    }
}
