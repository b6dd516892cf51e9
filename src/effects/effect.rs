//! One thing that a call does, and the words for it.

use std::fmt;

use serde::Deserialize;

use super::paths::Location;
use super::protected::Protection;
use crate::action::Risk;
use crate::formats::text;

/// The risk tags that effects add.
pub const TAGS: [&str; 5] = [Risk::DESTRUCTIVE, RECURSIVE_DELETE, NETWORK, PRIVILEGED, SECRETS];

pub const RECURSIVE_DELETE: &str = "recursive_delete";
const NETWORK: &str = "network";
const PRIVILEGED: &str = "privileged";
const SECRETS: &str = "secrets";

const LONGEST_QUOTE: usize = 120;

/// One simple command, or one statement.
#[derive(Clone, Debug, Default)]
pub struct Step {
    pub text: String,
    /// The byte at which it starts in the text that was read. One inside a word starts where that word's command does.
    pub start: usize,
    /// For a statement that changes or deletes rows, what follows `FROM` in a query for those rows.
    pub rows: Option<String>,
    /// The program with its subcommands or its task, such as `npm run test`.
    pub name: Vec<String>,
    /// Its words, and those of each wrapper around it, such as `timeout`.
    pub spellings: Vec<Vec<String>>,
    pub effects: Vec<Effect>,
}

#[derive(Clone, Debug)]
pub enum Effect {
    Touches(Touch),
    Does {
        deed: Deed,
        /// The gate's own words, such as "installs packages".
        what: &'static str,
        /// What that is said of, from the call.
        subject: String,
        /// The word that a prefix must have to cover it. With none, no prefix does.
        cause: Option<String>,
    },
}

#[derive(Clone, Debug)]
pub struct Touch {
    pub access: Access,
    pub location: Location,
    /// The path as the call has it.
    pub written: String,
    /// The words that a prefix must have to cover it. With none, no prefix does.
    pub named_by: Option<String>,
    /// The flag that makes a delete recursive.
    pub cause: Option<String>,
    pub protection: Option<Protection>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Access {
    /// Names and sizes only.
    List,
    Read,
    /// A file, or a folder with all in it.
    Search,
    Write,
    Delete,
    /// A file or a folder is moved away, or put in this place.
    Replace,
    DeleteTree,
    /// A tool's argument, of which it is not known what the tool does with it.
    Use,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Deed {
    Runs,
    #[serde(skip)]
    ChangesData,
    /// Of a folder whose path is not known.
    #[serde(skip)]
    DeletesTree,
    Network,
    Destroys,
    Privileged,
    Secrets,
    Unknown,
}

impl Access {
    pub fn changes(self) -> bool {
        !matches!(self, Self::List | Self::Read | Self::Search)
    }

    /// The verb, and what follows the path.
    pub fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::List => ("looks at", ""),
            Self::Read => ("reads", ""),
            Self::Search => ("reads", " and all in it"),
            Self::Write => ("writes", ""),
            Self::Delete => ("deletes", ""),
            Self::Replace => ("moves or replaces", ""),
            Self::DeleteTree => ("deletes", " and all in it"),
            Self::Use => ("names", ""),
        }
    }
}

impl Deed {
    /// For an entry of the table that has no words of its own.
    pub fn words(self) -> &'static str {
        match self {
            Self::Runs => "runs a program",
            Self::ChangesData => "changes data",
            Self::DeletesTree => "deletes a folder that is not known, and all in it",
            Self::Network => "uses the network",
            Self::Destroys => "destroys work or data",
            Self::Privileged => "needs special rights",
            Self::Secrets => "shows secrets",
            Self::Unknown => "does what the gate cannot tell",
        }
    }
}

impl Step {
    /// Stands for a whole text that is not read.
    pub fn unread(why: &'static str) -> Self {
        Self { effects: vec![Effect::unknown(why, "")], ..Self::default() }
    }
}

impl Effect {
    /// One that no prefix covers.
    pub(super) fn of(deed: Deed, what: &'static str, subject: &str) -> Self {
        Self::Does { deed, what, subject: text::cut(subject, LONGEST_QUOTE).into(), cause: None }
    }

    pub(super) fn unknown(what: &'static str, subject: &str) -> Self {
        Self::of(Deed::Unknown, what, subject)
    }

    /// One that a prefix with this word covers.
    pub(super) fn caused(deed: Deed, what: &'static str, word: &str) -> Self {
        let subject = text::cut(word, LONGEST_QUOTE).into();
        Self::Does { deed, what, subject, cause: Some(word.to_owned()) }
    }

    pub fn is(&self, wanted: Deed) -> bool {
        matches!(self, Self::Does { deed, .. } if *deed == wanted)
    }

    pub fn tags(&self) -> Vec<&'static str> {
        match self {
            Self::Touches(touch) => {
                let mut tags = Vec::new();
                if touch.access == Access::DeleteTree {
                    tags.extend([Risk::DESTRUCTIVE, RECURSIVE_DELETE]);
                }
                if matches!(touch.protection, Some(Protection::Secret | Protection::Key)) {
                    tags.push(SECRETS);
                }
                tags
            }
            Self::Does { deed: Deed::DeletesTree, .. } => vec![Risk::DESTRUCTIVE, RECURSIVE_DELETE],
            Self::Does { deed: Deed::Destroys, .. } => vec![Risk::DESTRUCTIVE],
            Self::Does { deed: Deed::Network, .. } => vec![NETWORK],
            Self::Does { deed: Deed::Privileged, .. } => vec![PRIVILEGED],
            Self::Does { deed: Deed::Secrets, .. } => vec![SECRETS],
            Self::Does { deed: Deed::Runs | Deed::ChangesData | Deed::Unknown, .. } => Vec::new(),
        }
    }

    /// Quotes nothing from the call, so it may be stored where arguments may not.
    pub fn in_general(&self) -> String {
        match self {
            Self::Does { what, .. } => (*what).to_owned(),
            Self::Touches(Touch { access, protection, .. }) => {
                let (verb, tail) = access.words();
                match (protection, access) {
                    (Some(protection), _) => format!("{verb} {protection}"),
                    (None, Access::DeleteTree) => format!("{verb} a folder{tail}"),
                    (None, _) => format!("{verb} a path outside the folders allowed for that"),
                }
            }
        }
    }
}

impl fmt::Display for Effect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Does { what, subject, .. } if subject.is_empty() => f.write_str(what),
            Self::Does { what, subject, .. } => write!(f, "{what}: {subject}"),
            Self::Touches(Touch { access, location, protection, .. }) => {
                let (verb, tail) = access.words();
                write!(f, "{verb} {}{tail}", location.target.display())?;
                match protection {
                    Some(protection) => write!(f, " ({protection})"),
                    None => Ok(()),
                }
            }
        }
    }
}
