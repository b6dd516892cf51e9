//! Which later calls count as similar to an approved one.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Call, Digest, random_text};
use crate::formats::text::{self, listed};

/// A closed group: a call with an argument that it does not name is not similar.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Similar {
    pub arguments: IndexMap<String, Alike>,
    /// Of the delegating agent's input, which must be the same.
    pub parent_input: Digest,
    /// What follows "may call TOOL", such as "to run `pytest`".
    pub words: String,
    /// So that no short value can be guessed from a digest.
    salt: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Alike {
    /// Any value, or none.
    Any,
    /// The value with this digest.
    Same(Digest),
    Within(Vec<String>),
    Shell {
        reads: Vec<String>,
        writes: Vec<String>,
        runs: Vec<Vec<String>>,
    },
}

/// The grant for similar calls that goes with a revision. It is stored, so that what a reviewer reads is
/// what they give.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Offer {
    /// From the call's programs and folders.
    Drawn(Similar),
    /// The reviewer picks the arguments that must stay the same.
    ByArguments,
    /// There is none, since the call does this.
    Barred(String),
    #[default]
    None,
}

impl Similar {
    /// As yet with no arguments.
    pub fn new(call: &Call) -> Self {
        let salt = random_text(20);
        let parent_input = Digest::of(&json!([salt, call.parent_input]));
        Self { arguments: IndexMap::new(), parent_input, words: String::new(), salt }
    }

    fn digest_of(&self, value: &impl Serialize) -> Digest {
        Digest::of(&json!([self.salt, value]))
    }

    /// Names for its words. One with a backtick could end its quote, and go on as if in the gate's words.
    pub fn quote(names: &[impl AsRef<str>]) -> Result<String, String> {
        match names.iter().any(|name| name.as_ref().contains('`')) {
            true => Err("has a name that cannot be quoted in a sentence".into()),
            false => Ok(listed(names, "and")),
        }
    }

    /// Adds the arguments that must stay as they are in `call`, and those that may be anything.
    pub fn keep(&mut self, call: &Call, same: &[&String], free: &[&String]) -> Result<(), String> {
        for name in same {
            self.arguments.insert((*name).clone(), Alike::Same(self.digest_of(&call.arguments.get(*name))));
        }
        self.arguments.extend(free.iter().map(|name| ((*name).clone(), Alike::Any)));
        let mut parts = vec![std::mem::take(&mut self.words)];
        parts.extend((!same.is_empty()).then_some(format!("with the same {}", Self::quote(same)?)));
        parts.extend((!free.is_empty()).then_some(format!("and any {}", Self::quote(free)?)));
        parts.retain(|part| !part.is_empty());
        self.words = parts.join(", ");
        Ok(())
    }

    /// Whether a call fits, but for what its commands and paths do.
    pub fn admits(&self, call: &Call) -> bool {
        let fits = |(name, alike): (&String, &Alike)| match (alike, call.arguments.get(name)) {
            (Alike::Any, _) => true,
            (Alike::Same(digest), Some(value)) => *digest == self.digest_of(value),
            (_, value) => value.is_some(),
        };
        self.parent_input == self.digest_of(&call.parent_input)
            && call.arguments.keys().all(|name| self.arguments.contains_key(name))
            && self.arguments.iter().all(fits)
    }
}

impl Offer {
    pub fn drawn(&self) -> Option<&Similar> {
        if let Self::Drawn(similar) = self { Some(similar) } else { None }
    }

    /// `same` are the arguments that the reviewer has picked. The error says why there is no such grant.
    pub fn take(&self, call: &Call, same: &[String]) -> Result<Similar, String> {
        let names = || call.arguments.keys().map(String::as_str);
        let absent = same.iter().find(|name| !call.arguments.contains_key(*name));
        let why = match (self, absent) {
            (Self::Drawn(similar), _) if same.is_empty() => return Ok(similar.clone()),
            (Self::ByArguments, None) if !same.is_empty() => {
                let (kept, free): (Vec<_>, Vec<_>) =
                    call.arguments.keys().partition(|name| same.contains(name));
                let mut similar = Similar::new(call);
                match similar.keep(call, &kept, &free) {
                    Ok(()) => return Ok(similar),
                    Err(what) => format!("it {what}"),
                }
            }
            (Self::Drawn(_), _) => "its grant goes by programs and folders, so pick no arguments".into(),
            (Self::ByArguments, Some(name)) => format!("it has no argument `{}`", text::brief(name, 60)),
            (Self::ByArguments, None) => {
                format!(
                    "with `--same` or `same_arguments`, pick the arguments that must stay the same, from {}",
                    listed(names(), "and")
                )
            }
            (Self::Barred(what), _) => format!("it {what}"),
            (Self::None, _) => "there is nothing to draw one from".into(),
        };
        Err(format!("No grant for similar calls goes with this call: {why}."))
    }
}
