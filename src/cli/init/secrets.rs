//! Tells which values of a server entry may be secret. In doubt, one is.

use std::sync::LazyLock;

use regex::Regex;
use serde_json::Value;

use crate::action::{MASK, json};

fn finds(pattern: &LazyLock<Option<Regex>>, text: &str) -> bool {
    pattern.as_ref().is_none_or(|pattern| pattern.is_match(text))
}

fn is_secret_name(name: &str) -> bool {
    static WORDS: LazyLock<Option<Regex>> = LazyLock::new(|| {
        Regex::new(r"(?i)token|secret|passw|pwd|key|auth|credential|cookie|bearer|header|dsn|(^|[-_])(pass|pat|pin)$").ok()
    });
    finds(&WORDS, name)
}

/// What is left of a value without its `${…}` references, whose defaults count as its own text.
fn literal_part(value: &str) -> String {
    let pieces = value.split("${").enumerate().map(|(index, piece)| {
        match piece.split_once('}').filter(|_| index > 0) {
            Some((reference, rest)) => {
                format!("{}{rest}", reference.split_once(":-").map_or("", |(_, default)| default))
            }
            None => piece.to_owned(),
        }
    });
    pieces.collect()
}

fn is_path(text: &str) -> bool {
    static PATH: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r"^(~?[/\\]|\.\.?([/\\]|$)|[A-Za-z]:[/\\])[^=+]*$").ok());
    PATH.as_ref().is_some_and(|path| path.is_match(text))
}

/// A password or query in a URL, `name=value` with a telling name, or a long run of letters and digits.
fn looks_secret(text: &str) -> bool {
    static IN_URL: LazyLock<Option<Regex>> = LazyLock::new(|| {
        Regex::new(r"://([^/]*@|.*\?.)|(?i)\b(bearer|basic) +\S|\b(sk|pk|rk|gh[pousr]|glpat|xox[a-z])[-_]\w")
            .ok()
    });
    let is_random = |run: &str| {
        run.len() >= 16
            && run.contains(|c: char| c.is_ascii_digit())
            && run.contains(|c: char| c.is_ascii_alphabetic())
    };
    let is_named = text
        .match_indices(['=', ':'])
        .any(|(at, _)| is_secret_name(&text[..at]) && !is_harmless(&text[at + 1..]));
    !is_path(text)
        && (finds(&IN_URL, text)
            || is_named
            || text.split(|c: char| !c.is_ascii_alphanumeric() && c != '-' && c != '_').any(is_random))
}

fn is_harmless(text: &str) -> bool {
    matches!(text.trim().to_lowercase().as_str(), "" | "bearer" | "basic" | "token" | "true" | "false")
}

/// A value under a name: an environment variable, a header, a client secret.
pub fn is_secret_value(name: &str, value: &str) -> bool {
    let literal = literal_part(value);
    let is_setting = is_path(&literal) || (literal.len() <= 5 && literal.parse::<u32>().is_ok());
    !is_harmless(&literal) && (is_secret_name(name) || !is_setting)
}

/// A URL, or an argument after `previous`.
pub fn is_secret_argument(previous: &str, value: &str) -> bool {
    let literal = literal_part(value);
    let follows_flag = previous.starts_with('-')
        && !previous.contains('=')
        && is_secret_name(previous)
        && !literal.starts_with("--");
    (follows_flag && !is_harmless(&literal)) || looks_secret(&literal)
}

/// An entry as it may be printed.
pub fn masked(name: &str, value: &Value) -> Value {
    let hide_if = |is_secret: bool, value: &Value| if is_secret { MASK.into() } else { value.clone() };
    match value {
        Value::Object(fields) if matches!(name, "env" | "headers" | "http_headers" | "settings") => fields
            .iter()
            .map(|(key, value)| (key.clone(), hide_if(is_secret_value(key, &json::plain(value)), value)))
            .collect(),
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
            ("--token", "${TOKEN:-hunter2}"),
        ];
        for (previous, value) in secret {
            assert!(is_secret_argument(previous, value), "{value}");
        }
        let open = [
            ("", "-y"),
            ("-y", "@modelcontextprotocol/server-filesystem"),
            ("", "/home/zoë/0123456789abcdef0"),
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
        for (name, value) in
            [("X", "hunter2"), ("PIN", "1234"), ("API_KEY", "/x9"), ("Authorization", "Bearer abc")]
        {
            assert!(is_secret_value(name, value), "{name}");
        }
        for (name, value) in [
            ("PORT", "8080"),
            ("DEBUG", "true"),
            ("FILE", "/data/memory.json"),
            ("Authorization", "Bearer ${env:T}"),
        ] {
            assert!(!is_secret_value(name, value), "{name}");
        }
    }
}
