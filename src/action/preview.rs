//! A revision's preview: calls that only look, and what they found. Stored digests depend on this exact form.

use serde::{Deserialize, Serialize};

use super::{Digest, Object};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Preview(pub Vec<Look>);

/// One call to the action's own server. It is stored whole, so that the second look is the same as the
/// first, whatever the config says by then.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Look {
    pub tool: String,
    pub arguments: Object,
    pub recipe: Recipe,
    pub found: Found,
}

/// How a result is read and worded: the config's keys, with their placeholders filled in.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Recipe {
    pub title: String,
    /// A sentence, in the pieces between which the result goes.
    pub says: Vec<String>,
    pub is_warning: bool,
    pub pick: Option<String>,
    pub absent: Option<String>,
    pub diff: Option<String>,
    pub label: Option<String>,
    /// Where in its SQL the statement starts whose rows are counted.
    pub count: Option<usize>,
    pub recheck: bool,
    /// The agent could not read this itself, so only reviewers are shown it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_private: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Found {
    /// The call has yet to be made.
    Pending,
    /// Why the call may not be made.
    NotMade(String),
    Slow,
    Failed(String),
    /// The server says that there is no such thing.
    Absent,
    Binary {
        digest: Digest,
    },
    /// A file that is compared, and never shown.
    Withheld {
        why: String,
        digest: Digest,
    },
    Text {
        /// Only the start, if `size` is greater.
        text: String,
        size: usize,
        /// Of all of it.
        digest: Digest,
        /// What looks like a secret among the lines that a patch adds, a phrase each.
        secrets: Vec<String>,
    },
}

impl Found {
    /// An error's words may differ each time, so only its kind counts.
    pub fn is_same_as(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Text { digest, .. }, Self::Text { digest: other, .. })
            | (Self::Binary { digest }, Self::Binary { digest: other })
            | (Self::Withheld { digest, .. }, Self::Withheld { digest: other, .. }) => digest == other,
            _ => std::mem::discriminant(self) == std::mem::discriminant(other),
        }
    }
}

impl Look {
    pub fn kept_size(&self) -> usize {
        if let Found::Text { text, .. } = &self.found { text.len() } else { 0 }
    }
}

impl Preview {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_pending(&self) -> bool {
        self.0.iter().any(|look| look.found == Found::Pending)
    }

    pub fn is_rechecked(&self) -> bool {
        self.0.iter().any(|look| look.recipe.recheck)
    }

    /// Whether the same looks, made again, found the same.
    pub fn still_holds_in(&self, later: &Self) -> bool {
        self.0
            .iter()
            .zip(&later.0)
            .all(|(own, later)| !own.recipe.recheck || own.found.is_same_as(&later.found))
    }

    pub(super) fn conceal_private(&mut self) {
        for look in self.0.iter_mut().filter(|look| look.recipe.is_private) {
            look.found = Found::Withheld {
                why: "only a reviewer sees it, in a paired browser or a terminal".into(),
                digest: Digest::of_text(""),
            };
        }
    }

    /// Takes over what `earlier` found with the same calls.
    pub fn keep_findings_of(&mut self, earlier: &Self) {
        for look in self.0.iter_mut().filter(|look| look.found == Found::Pending) {
            let is_same = |other: &&Look| {
                (&other.tool, &other.arguments, &other.recipe.pick, &other.recipe.diff)
                    == (&look.tool, &look.arguments, &look.recipe.pick, &look.recipe.diff)
            };
            if let Some(same) =
                earlier.0.iter().filter(|other| other.recipe.recheck == look.recipe.recheck).find(is_same)
            {
                look.found = same.found.clone();
                look.recipe.is_private = same.recipe.is_private;
            }
        }
    }
}
