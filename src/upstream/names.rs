//! The names under which an agent sees the upstreams' tools and prompts.

use serde_json::json;

use crate::action::Digest;

/// IDEs add a prefix of their own, and stop at 64.
const LONGEST: usize = 46;
const HASH: usize = 8;

/// A name depends on the configured aliases alone, never on what other servers offer or when they start.
pub struct Names {
    pub aliases: Vec<String>,
    /// The gate's own tools.
    pub reserved: &'static [&'static str],
}

impl Names {
    pub fn exposed(&self, alias: &str, name: &str) -> String {
        if self.aliases.len() == 1 && !self.reserved.contains(&name) {
            return name.to_owned();
        }
        let plain = format!("{alias}__{name}");
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '_' | '-');
        // `a_` with `x` and `a` with `_x` read alike. The longer alias keeps the plain name.
        let is_ambiguous = self
            .aliases
            .iter()
            .any(|other| other.len() > alias.len() && plain.starts_with(&format!("{other}__")));
        if plain.len() <= LONGEST && plain.chars().all(is_allowed) && !is_ambiguous {
            return plain;
        }
        let stem: String =
            plain.chars().map(|c| if is_allowed(c) { c } else { '_' }).take(LONGEST - HASH - 1).collect();
        format!("{stem}_{}", &Digest::of(&json!([alias, name])).as_str()[..HASH])
    }
}
