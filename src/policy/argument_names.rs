//! What an argument's name suggests. No call passes on such a guess: it only drafts rules, gives advice, tells the
//! guard where to look, and words a grant that a human then reads.

use super::Meaning;
use crate::effects::{Allowance, sql};

const COMMANDS: &str = "command cmd";
const STATEMENTS: &str = "sql";
/// As a name's last word.
const PATHS: &str = "path paths file files filepath filepaths filename dir dirs directory directories folder";
/// What a tool writes.
const CONTENTS: &str = "content contents text body subject title message edits oldstring newstring";
/// How long it waits, and what the agent says about the call.
const ASIDES: &str = "timeout timeoutms description explanation reason";

/// In lower case, whether the name is written as `file_path`, `filePath` or `FILE-PATH`.
pub fn words_of(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    for c in name.chars() {
        if c.is_uppercase() && spaced.ends_with(char::is_lowercase) {
            spaced.push(' ');
        }
        spaced.push(c);
    }
    spaced
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .map(str::to_lowercase)
        .collect()
}

/// `names` are in lower case, and have nothing between their words.
pub fn is_among(name: &str, names: &str) -> bool {
    let bare = name.replace(|c: char| !c.is_alphanumeric(), "").to_lowercase();
    names.split_ascii_whitespace().any(|known| known == bare)
}

/// With nothing allowed.
pub fn likely_meaning(name: &str) -> Option<Meaning> {
    if is_among(name, COMMANDS) {
        Some(Meaning::Shell(Allowance::default()))
    } else if is_among(name, STATEMENTS) {
        Some(Meaning::Sql(sql::Options::default()))
    } else {
        words_of(name)
            .last()
            .is_some_and(|last| is_among(last, PATHS))
            .then(|| Meaning::Within(Allowance::default()))
    }
}

/// Whether it is unlikely to change what a path or a command refers to.
pub fn is_content(name: &str) -> bool {
    is_among(name, CONTENTS) || is_aside(name)
}

/// Whether it is unlikely to change what the call does.
pub fn is_aside(name: &str) -> bool {
    is_among(name, ASIDES)
}
