//! Results that are unified diffs: their size, and the secrets that they add.

use std::sync::LazyLock;

use regex::{Match, Regex};

use crate::action::Secrets;
use crate::effects::is_secret_name;
use crate::formats::text;

const MOST_SECRETS: usize = 5;
/// Each takes a search of the rest of its line.
const MOST_IN_A_LINE: usize = 20;

/// Starts each file of git's patches, even one that has no lines to show.
const GIT_HEADING: &str = "diff --git ";

/// The first group of each pattern is the secret itself.
const KINDS: [(&str, &str); 9] = [
    ("a private key", r"(-----BEGIN [A-Z ]*PRIVATE KEY)"),
    ("an AWS key", r"\b((?:AKIA|ASIA)[A-Z0-9]{16})"),
    ("a GitHub token", r"\b(gh[pousr]_\w{20,}|github_pat_\w{20,})"),
    ("a Slack token", r"\b(xox[abeprs]-[\w-]{10,})"),
    ("a Stripe key", r"\b([rs]k_(?:live|test)_\w{8,})"),
    ("an API key", r"\b(sk-[\w-]{20,}|AIza[\w-]{30,}|glpat-[\w-]{20,}|npm_\w{30,})"),
    ("a signed token", r"\b(eyJ[\w-]{8,}\.eyJ[\w-]{8,}\.[\w-]+)"),
    ("a password in a URL", r"://[^/:@\s]+:([^/@\s${<]{3,})@"),
    (
        "a password or a key",
        concat!(
            r#"(?i:passw(?:or)?d|secret|token|(?:api|access|private)[_-]?key)\w*["']?\s*[:=]\s*["']?"#,
            r"([\w/+=!@#%^&*-]*[0-9][\w/+=!@#%^&*-]*)",
        ),
    ),
];

/// Shorter values of a `password` or a `token` are mostly counts and names.
const SHORTEST_PASSWORD: usize = 8;

static PATTERNS: LazyLock<Vec<(&str, Regex)>> = LazyLock::new(|| {
    // In ASCII, the patterns are far smaller.
    let ascii = |pattern: &str| pattern.replace(r"\w", "[0-9A-Za-z_]").replace(r"\b", r"(?-u:\b)");
    KINDS.iter().filter_map(|(kind, pattern)| Some((*kind, Regex::new(&ascii(pattern)).ok()?))).collect()
});

static BASE64_LINE: LazyLock<Option<Regex>> =
    LazyLock::new(|| Regex::new("^[-+ ] *[0-9A-Za-z+/]{64,76}$").ok());

pub fn is_patch(text: &str) -> bool {
    text.starts_with(GIT_HEADING) || (text.contains("\n+++ ") && text.contains("\n@@ "))
}

struct Line<'a> {
    text: &'a str,
    file: &'a str,
    is_in_hunk: bool,
    /// `+` if it is added, and `-` if it is removed.
    sign: Option<char>,
}

fn lines(text: &str) -> impl Iterator<Item = Line<'_>> {
    let (mut file, mut left) = ("", [0_usize; 2]);
    text.lines().map(move |line| {
        // A hunk says how long it is, so a line in it cannot pose as a file's name.
        let is_in_hunk = left != [0, 0];
        let sign = if is_in_hunk { line.chars().next() } else { None };
        match sign {
            Some('-') => left[0] = left[0].saturating_sub(1),
            Some('+') => left[1] = left[1].saturating_sub(1),
            Some('\\') => {}
            _ if is_in_hunk => left = left.map(|lines| lines.saturating_sub(1)),
            _ if line.starts_with("@@ ") => left = [1, 2].map(|word| length(line.split(' ').nth(word))),
            _ => file = file_named_in(line).unwrap_or(file),
        }
        Line { text: line, file, is_in_hunk, sign: sign.filter(|sign| "+-".contains(*sign)) }
    })
}

/// Of a range such as `-3,7`.
fn length(range: Option<&str>) -> usize {
    range.and_then(|range| range.split_once(',')).map_or(1, |(_, length)| length.parse().unwrap_or_default())
}

fn file_named_in(line: &str) -> Option<&str> {
    let name = line.strip_prefix("+++ ").or(line.strip_prefix("--- "))?.split('\t').next()?.trim_matches('"');
    Some(name.strip_prefix("b/").or(name.strip_prefix("a/")).unwrap_or(name))
        .filter(|name| *name != "/dev/null")
}

/// "2 files, with 10 lines added and 3 removed".
pub fn extent(text: &str) -> String {
    let (mut files, mut added, mut removed) = (indexmap::IndexSet::new(), 0_usize, 0);
    for Line { file, sign, .. } in lines(text).filter(|line| line.sign.is_some()) {
        files.insert(file);
        if sign == Some('+') { added += 1 } else { removed += 1 }
    }
    let files = files.len().max(text.lines().filter(|line| line.starts_with(GIT_HEADING)).count());
    let lines = match (added, removed) {
        (0, 0) => String::new(),
        _ => format!(", with {} added and {removed} removed", text::count(added, "line")),
    };
    let deleted = text.lines().filter(|line| line.starts_with("deleted file mode ")).count();
    let deleted = if deleted > 0 { format!(" ({deleted} deleted)") } else { String::new() };
    format!("{}{deleted}{lines}", text::count(files, "file"))
}

/// The first in a line, with its kind.
fn secret_in(line: &str) -> Option<(&'static str, Match<'_>)> {
    let of_each_kind = PATTERNS.iter().enumerate().filter_map(|(index, (kind, pattern))| {
        let shortest = if index + 1 == KINDS.len() { SHORTEST_PASSWORD } else { 0 };
        let mut secrets = pattern.captures_iter(line).filter_map(|found| found.get(1));
        Some((*kind, secrets.find(|secret| secret.len() >= shortest)?))
    });
    of_each_kind.min_by_key(|(_, secret)| secret.start())
}

/// Such as "an AWS key in config.py".
pub fn secrets_in(text: &str) -> Vec<String> {
    let mut found = indexmap::IndexMap::new();
    for Line { text: line, file, .. } in lines(text).filter(|line| line.sign == Some('+')) {
        if found.len() < MOST_SECRETS && !found.contains_key(file) {
            let name = text::cut(file, 100);
            if holds_secrets(file) {
                found.insert(file, format!("the file {name}"));
            } else if let Some((kind, _)) = secret_in(line) {
                found.insert(file, format!("{kind} in {name}"));
            }
        }
    }
    found.into_values().collect()
}

/// The patch for showing: the files with a secret first, and of each secret only its start.
pub fn for_showing(text: &str, masked: &Secrets) -> String {
    let mut starts: Vec<_> = text.match_indices(&format!("\n{GIT_HEADING}")).map(|(at, _)| at + 1).collect();
    starts.insert(0, 0);
    let ends = starts.iter().copied().skip(1).chain([text.len()]);
    let mut files: Vec<_> = starts.iter().zip(ends).map(|(start, end)| &text[*start..end]).collect();
    files.sort_by_cached_key(|file| secrets_in(file).is_empty());
    files.into_iter().map(|file| without_secrets(file, masked)).collect::<Vec<_>>().join("\n")
}

/// A file's headings become one line, so that each line with a sign is a change.
fn without_secrets(text: &str, masked: &Secrets) -> String {
    let (has_hunks, mut shown, mut notes) = (text.contains("\n@@ "), Vec::new(), Vec::new());
    for Line { text, file, is_in_hunk, .. } in lines(text) {
        // First, since a value that was cut short would no longer be found.
        let (scrubbed, file_shown) = (masked.scrub(text), masked.scrub(file));
        let text = scrubbed.as_deref().unwrap_or(text);
        if is_in_hunk {
            shown.push(without_secret(text, file));
        } else if text.starts_with("+++ ") {
            shown.push(
                [format!("File {}", file_shown.as_deref().unwrap_or(file))]
                    .into_iter()
                    .chain(notes.drain(..))
                    .collect::<Vec<_>>()
                    .join(", "),
            );
        } else if text.starts_with("@@ ") {
            // It ends with a line of the file.
            shown.push(text.split_inclusive(" @@").next().unwrap_or(text).to_owned());
        } else if !has_hunks || ![GIT_HEADING, "index ", "--- "].iter().any(|start| text.starts_with(start)) {
            notes.push(without_secret(text, ""));
        }
    }
    [shown, notes].concat().join("\n")
}

fn without_secret(line: &str, file: &str) -> String {
    // Such as a line of a private key.
    if holds_secrets(file) || BASE64_LINE.as_ref().is_some_and(|pattern| pattern.is_match(line)) {
        let is_name = |name: &&str| {
            name.len() < 64 && name.chars().skip(1).all(|c| c.is_alphanumeric() || " _.-\"=:".contains(c))
        };
        let name = line
            .split_inclusive(['=', ':'])
            .next()
            .filter(|name| name.len() + 2 < line.len())
            .filter(is_name);
        return match line.trim_start_matches(['+', '-', ' ']) {
            "" => line.to_owned(),
            _ => format!("{}[hidden]", name.unwrap_or(&line[..line.ceil_char_boundary(1)])),
        };
    }
    let (mut shown, mut rest) = (String::new(), line);
    for _ in 0..MOST_IN_A_LINE {
        let Some((_, secret)) = secret_in(rest) else { break };
        let kept =
            if secret.as_str().starts_with("-----") { secret.len() } else { (secret.len() / 4).min(4) };
        shown += &rest[..secret.start()];
        shown += &text::cut(secret.as_str(), kept + 1);
        rest = &rest[secret.end()..];
    }
    shown + rest
}

fn holds_secrets(file: &str) -> bool {
    is_secret_name(file.rsplit(['/', '\\']).next().unwrap_or(file))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn patch(file: &str, line: &str) -> String {
        format!("Staged:\n--- a/{file}\n+++ b/{file}\n@@ -1,2 +1,3 @@\n same\n-old\n+++ b/decoy\n+{line}\n")
    }

    #[test]
    fn a_secret_that_a_patch_adds_is_named_and_not_shown() {
        assert_eq!(PATTERNS.len(), KINDS.len());
        for (file, line, words) in [
            ("app.py", "KEY = 'AKIAIOSFODNN7EXAMPLE'", "an AWS key in app.py"),
            ("ci.yml", "url: postgres://app:hunter2EXAMPLE@db/shop", "a password in a URL in ci.yml"),
            ("a.json", r#""db_password": "c0rrect-EXAMPLE""#, "a password or a key in a.json"),
            ("web/.env", "MODE=EXAMPLE", "the file web/.env"),
            ("secrets.yaml", "url: db://a:EXAMPLE@h?ssl=true", "the file secrets.yaml"),
        ] {
            assert_eq!(secrets_in(&patch(file, line)), [words]);
            assert!(!for_showing(&patch(file, line), &Secrets::default()).contains("EXAMPLE"), "{line}");
        }
    }

    #[test]
    fn hiding_a_secret_hides_no_code() {
        let shown = for_showing(&patch("a.py", "u = 'http://a:aaa@h'; os.system('x')"), &Secrets::default());
        assert!(shown.ends_with("+u = 'http://a:…@h'; os.system('x')"), "{shown}");
    }

    #[test]
    fn a_masked_value_is_masked_before_a_secret_in_it_is_cut() {
        let (line, mut masked) = ("login(token='abcd1234efgh', seed='correct horse')", Secrets::default());
        masked.add(line);
        assert!(for_showing(&patch("a.py", line), &masked).ends_with("+[redacted]"));
    }

    #[test]
    fn ordinary_code_has_no_secret() {
        for line in
            ["token = next_token()", "password = env['PASSWORD']", "max_tokens: 4096", "http://a:${B}@c"]
        {
            assert_eq!(secrets_in(&patch("app.py", line)), [""; 0], "{line}");
        }
        assert_eq!(extent(&patch("app.py", "x")), "1 file, with 2 lines added and 1 removed");
    }
}
