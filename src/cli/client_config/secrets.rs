//! Tells which values of a server entry may be secret. In doubt, one is.

use std::path::Component;
use std::sync::LazyLock;

use regex::Regex;
use serde_json::Value;

use crate::action::MASK;
use crate::formats::json;

fn finds(pattern: &LazyLock<Option<Regex>>, text: &str) -> bool {
    pattern.as_ref().is_none_or(|pattern| pattern.is_match(text))
}

fn is_secret_name(name: &str) -> bool {
    static WORDS: LazyLock<Option<Regex>> = LazyLock::new(|| {
        let words = "(?i)token|secret|passw|pwd|key|auth|credential|cookie|bearer|header|dsn\
                     |(^|[-_])(pass|pat|pin)$";
        Regex::new(words).ok()
    });
    finds(&WORDS, name)
}

/// What is left of a value without its `${…}` references, whose defaults count as its own text.
fn literal_part(value: &str) -> String {
    let pieces = value.split("${").enumerate().map(|(index, piece)| match piece.split_once('}') {
        Some((reference, rest)) if index > 0 => {
            format!("{}{rest}", reference.split_once(":-").map_or("", |(_, default)| default))
        }
        _ => piece.to_owned(),
    });
    pieces.collect()
}

fn is_random(run: &str) -> bool {
    run.len() >= 16
        && run.contains(|c: char| c.is_ascii_digit())
        && run.contains(|c: char| c.is_ascii_alphabetic())
}

/// Slack's webhook secrets and some base64 keys start with a slash, so a path must also begin on
/// this machine.
fn is_path(text: &str) -> bool {
    let mut parts = std::path::Path::new(text).components();
    let is_rooted =
        text.starts_with("~/") || matches!(parts.next(), Some(Component::CurDir | Component::ParentDir));
    let top = std::path::Path::new(text)
        .ancestors()
        .filter(|folder| folder.is_absolute() && folder.parent().is_some())
        .last();
    !text.contains("://") && !text.contains('=') && (is_rooted || top.is_some_and(std::path::Path::exists))
}

/// A password or query in a URL, `name=value` with a telling name, or a long run of letters and digits.
fn looks_secret(text: &str) -> bool {
    static IN_URL: LazyLock<Option<Regex>> = LazyLock::new(|| {
        Regex::new(
            r"://([^/]*@|.*\?.)|(?i)\b(bearer|basic) +\S|(^|[\s=:])(sk|pk|rk|gh[pousr]|glpat|xox[a-z])[-_]\w",
        )
        .ok()
    });
    let is_named = text
        .match_indices(['=', ':'])
        .any(|(at, _)| is_secret_name(&text[..at]) && !is_harmless(&text[at + 1..]));
    let words: Vec<_> = text.split_whitespace().collect();
    match words.as_slice() {
        [] => false,
        [word] if is_path(word) => false,
        [word] => {
            finds(&IN_URL, word)
                || is_named
                || word.split(|c: char| !c.is_ascii_alphanumeric() && c != '-' && c != '_').any(is_random)
        }
        // A whole command line, as for `sh -c`.
        [first, ..] => {
            finds(&IN_URL, text)
                || is_named
                || looks_secret(first)
                || words.windows(2).any(|pair| is_secret_argument(pair[0], pair[1]))
        }
    }
}

fn is_harmless(text: &str) -> bool {
    matches!(text.trim().to_lowercase().as_str(), "" | "bearer" | "basic" | "token" | "true" | "false")
}

/// A value under a name: an environment variable, a header, a client secret.
fn is_secret_value(name: &str, value: &str) -> bool {
    let literal = literal_part(value);
    let is_setting = is_path(&literal) || (literal.len() <= 5 && literal.parse::<u32>().is_ok());
    !is_harmless(&literal) && (is_secret_name(name) || !is_setting)
}

/// A URL, or an argument after `previous`.
fn is_secret_argument(previous: &str, value: &str) -> bool {
    // The gate's own option, which only names variables.
    if value.strip_prefix("--env=").is_some_and(|names| !names.contains('=')) {
        return false;
    }
    let literal = literal_part(value);
    let follows_flag = previous.starts_with('-')
        && !previous.contains('=')
        && is_secret_name(previous)
        && !literal.starts_with("--");
    let by_convention = match previous {
        "-e" | "--env" => literal.split_once('=').is_some_and(|(name, value)| is_secret_value(name, value)),
        // A password, unless it is a port or a package.
        "-p" => {
            !literal.contains(['/', '@']) && !literal.chars().all(|c| c.is_ascii_digit() || ".:".contains(c))
        }
        _ => false,
    };
    by_convention || (follows_flag && !is_harmless(&literal)) || looks_secret(&literal)
}

/// The arguments that may be secret, each with its index.
pub fn among_arguments(args: &[String]) -> impl Iterator<Item = (usize, &String)> {
    let previous = |index: usize| index.checked_sub(1).map_or("", |before| &args[before]);
    args.iter().enumerate().filter(move |(index, arg)| is_secret_argument(previous(*index), arg))
}

/// The gate's own variables hold a URL, a header with its name, or only another variable's name.
fn is_secret_variable(name: &str, value: &str) -> bool {
    match name.strip_prefix("COUNTERSIGN_") {
        Some("URL") => is_secret_argument("", value),
        Some(own) if own == "TRANSPORT" || own.contains("_FROM") => false,
        Some(own) if own.starts_with("HEADER_") => {
            value.split_once(':').is_none_or(|(header, value)| is_secret_value(header, value))
        }
        _ => is_secret_value(name, value),
    }
}

/// An entry as it may be printed.
pub fn masked(name: &str, value: &Value) -> Value {
    let hide_if = |is_secret: bool, value: &Value| if is_secret { MASK.into() } else { value.clone() };
    match value {
        Value::Object(fields)
            if matches!(name, "env" | "environment" | "headers" | "http_headers" | "settings") =>
        {
            fields
                .iter()
                .map(|(key, value)| {
                    (key.clone(), hide_if(is_secret_variable(key, &json::plain(value)), value))
                })
                .collect()
        }
        Value::Object(fields) => {
            fields.iter().map(|(key, value)| (key.clone(), masked(key, value))).collect()
        }
        Value::Array(items) => {
            let previous = std::iter::once(String::new()).chain(items.iter().map(json::plain));
            previous
                .zip(items)
                .map(|(previous, item)| hide_if(is_secret_argument(&previous, &json::plain(item)), item))
                .collect()
        }
        Value::String(text) if !name.ends_with("env_var") => {
            hide_if(is_secret_argument(&format!("--{name}"), text), value)
        }
        _ => value.clone(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arguments_that_carry_a_secret_are_told_from_those_that_do_not() {
        let secret = [
            ("--api-key", "hunter2"),
            ("", "--token=hunter2"),
            ("-e", "DB_PASSWORD=hunter2"),
            ("", "postgres://app:hunter2@db/app"),
            ("", "https://mcp.example/mcp?k=hunter2"),
            ("", "https://mcp.example/s/9f8e7d6c5b4a39281706/mcp"),
            ("-H", "Authorization: Bearer hunter2"),
            ("", "sk-live-abc"),
            ("-c", "/bin/srv --token hunter2"),
            ("-c", "./run.sh postgres://app:pw@db/app"),
            ("-e", "DB=hunter2"),
            ("-p", "hunter2"),
            ("--token", "${TOKEN:-hunter2}"),
        ];
        for (previous, value) in secret {
            assert!(is_secret_argument(previous, value), "{value}");
        }
        let open = [
            ("", "-y"),
            ("-y", "@modelcontextprotocol/server-filesystem"),
            ("", "./zoë/0123456789abcdef0"),
            ("", "~/My Documents"),
            ("-p", "80:80"),
            ("", "https://mcp.example/mcp"),
            ("--token", "${env:TOKEN}"),
            ("-e", "GITHUB_TOKEN"),
            ("--no-auth", "--verbose"),
        ];
        for (previous, value) in open {
            assert!(!is_secret_argument(previous, value), "{value}");
        }
    }

    #[test]
    fn a_variable_is_secret_unless_it_is_plainly_a_setting() {
        for (name, value) in [
            ("X", "hunter2"),
            ("PIN", "1234"),
            ("API_KEY", "./x9"),
            ("HOOK", "/services/T0/B0/x"),
            ("Authorization", "Bearer abc"),
        ] {
            assert!(is_secret_value(name, value), "{name}");
        }
        for (name, value) in [
            ("PORT", "8080"),
            ("DEBUG", "true"),
            ("FILE", "./data/memory.json"),
            ("Authorization", "Bearer ${env:T}"),
        ] {
            assert!(!is_secret_value(name, value), "{name}");
        }
    }
}
