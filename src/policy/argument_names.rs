//! What an argument's name suggests. No call passes on such a guess: it only drafts rules, gives advice, and
//! words a grant that a human then reads.

use super::Meaning;
use crate::effects::{Allowance, sql};

const COMMANDS: &str = "command cmd";
const STATEMENTS: &str = "sql";
const PATHS: &str = "path paths file files filepath filepaths filename directory dir dirpath folder repopath";
/// What a tool writes, or how long it waits.
const CONTENTS: &str =
    "content contents text edits oldstring newstring timeout timeoutms description explanation reason";

fn is_among(name: &str, names: &str) -> bool {
    let bare = name.replace(['_', '-'], "").to_lowercase();
    names.split_whitespace().any(|known| known == bare)
}

/// With nothing allowed.
pub fn likely_meaning(name: &str) -> Option<Meaning> {
    if is_among(name, COMMANDS) {
        Some(Meaning::Shell(Allowance::default()))
    } else if is_among(name, STATEMENTS) {
        Some(Meaning::Sql(sql::Options::default()))
    } else {
        is_among(name, PATHS).then(|| Meaning::Within(Allowance::default()))
    }
}

/// Whether it is unlikely to change what a path or a command refers to.
pub fn is_content(name: &str) -> bool {
    is_among(name, CONTENTS)
}
