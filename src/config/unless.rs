//! Reads an `x-unless`, or a governance rule's `unless`.

use super::Diagnostic;
use super::condition::{self, MEANINGS, OPERATORS};
use super::yaml::{Field, Node, Yaml};
use crate::effects::sql::{Dialect, Options};
use crate::effects::{Allowance, Prefix};
use crate::policy::{Demand, Group, Meaning, Operator, Unless, is_host};

pub const KEY: &str = "x-unless";
const READ_ONLY: &str = "read_only";

pub fn read(node: &Node) -> Result<Unless, Diagnostic> {
    let groups = one_or_more(node);
    if groups.is_empty() {
        return Err(empty(node));
    }
    groups.iter().map(group).collect::<Result<_, _>>().map(Unless)
}

fn empty(node: &Node) -> Diagnostic {
    node.error("this does not say which calls pass")
        .help("write a group, such as `{ args_match: { sql: { sql: read_only } } }`.")
}

/// One entry of a list may be written without its brackets.
fn one_or_more(node: &Node) -> &[Node] {
    if let Yaml::List(items) = &node.value { items } else { std::slice::from_ref(node) }
}

/// A mapping's fields, all of which must be `known`.
fn only<'a>(node: &'a Node, known: &[&str]) -> Result<&'a [Field], Diagnostic> {
    match node.fields()?.iter().find(|field| !known.contains(&field.key.as_str())) {
        Some(field) => {
            Err(Diagnostic::new(&field.place, format!("unknown key `{}`", field.key))
                .suggest(&field.key, known))
        }
        None => node.fields(),
    }
}

/// The entries of a list, each checked by `read`.
fn list<T>(
    node: Option<&Node>,
    read: impl Fn(&str, &Node) -> Result<T, Diagnostic>,
) -> Result<Vec<T>, Diagnostic> {
    let entry = |node: &Node| match node.text() {
        _ if node.is_null() => {
            Err(node.expected("text").help("a `~` by itself needs quotes, and an empty list is []."))
        }
        Ok(text) if text.trim().is_empty() => Err(node.error("this entry is blank").help("remove it.")),
        text => read(text?.trim(), node),
    };
    node.map(one_or_more).unwrap_or_default().iter().map(entry).collect()
}

fn names(node: Option<&Node>) -> Result<Vec<String>, Diagnostic> {
    list(node, |name, _| Ok(name.to_owned()))
}

fn group(node: &Node) -> Result<Group, Diagnostic> {
    if only(node, &["args_match", "optional", "ignore"])?.is_empty() {
        return Err(empty(node));
    }
    let fields = match node.get("args_match") {
        Some(blank) if blank.is_null() => return Err(empty(blank)),
        matched => matched.map(Node::fields).transpose()?.unwrap_or_default(),
    };
    let keys: Vec<_> = fields.iter().map(|field| field.key.as_str()).collect();
    let optional = list(node.get("optional"), |name, node| match keys.contains(&name) {
        true => Ok(name.to_owned()),
        false => {
            Err(node.error(format!("`{name}` is optional, but is not in `args_match`")).suggest(name, &keys))
        }
    })?;
    let ignore = list(node.get("ignore"), |name, node| match keys.contains(&name) {
        true => Err(node.error(format!("`{name}` is both matched and ignored")).help("keep one of the two.")),
        false => Ok(name.to_owned()),
    })?;
    let demands = fields.iter().map(demand).collect::<Result<_, _>>()?;
    Ok(Group { demands, optional, ignore, place: node.place.clone(), written: node.to_json() })
}

fn demand(field: &Field) -> Result<Demand, Diagnostic> {
    let (mut plain, mut meaning) = (field.clone(), None);
    if let Yaml::Map(matchers) = &mut plain.node.value {
        if matchers.is_empty() {
            return Err(field
                .node
                .error("this matcher is empty")
                .help("for any value, list the argument in `ignore`."));
        }
        let known = [&OPERATORS[..], &MEANINGS].concat();
        if let Some(odd) = matchers.iter().find(|own| {
            !known.contains(&own.key.as_str()) && !own.key.starts_with(|c: char| c.is_ascii_digit())
        }) {
            return Err(Diagnostic::new(&odd.place, format!("unknown matcher `{}`", odd.key))
                .suggest(&odd.key, &known));
        }
        for matcher in matchers.extract_if(.., |own| MEANINGS.contains(&own.key.as_str())) {
            if let Some(other) = meaning.replace(read_meaning(&matcher)?) {
                let message =
                    format!("an argument cannot be read both by `{}` and by `{}`", other.name(), matcher.key);
                return Err(Diagnostic::new(&matcher.place, message).help("keep one of the two."));
            }
        }
    }
    let mut check = condition::check(&plain)?;
    for operator in &mut check.matcher.0 {
        if let Operator::Pattern(pattern) = operator {
            let whole = regex::Regex::new(&format!(r"\A(?:{pattern})\z"))
                .map_err(|_| field.node.error("the pattern cannot be matched against the whole text"))?;
            *operator = Operator::Whole(pattern.to_string(), whole);
        }
    }
    Ok(Demand { check, meaning })
}

fn read_meaning(field: &Field) -> Result<Meaning, Diagnostic> {
    let node = &field.node;
    let not_empty = |list: Vec<String>| match list.is_empty() {
        true => Err(node.error("this list is empty, so nothing matches").help("add an entry.")),
        false => Ok(list),
    };
    Ok(match field.key.as_str() {
        "within" => Meaning::Within(Allowance {
            writes: not_empty(list(Some(node), folder)?)?,
            ..Allowance::default()
        }),
        "domain" => Meaning::Domain(not_empty(list(Some(node), host)?)?),
        "sql" => {
            check_settings(node, &["dialect", "functions"])?;
            let functions =
                names(node.get("functions"))?.iter().map(|name| name.to_ascii_lowercase()).collect();
            Meaning::Sql(Options { dialect: node.get("dialect").map(dialect).transpose()?, functions })
        }
        _ => {
            check_settings(node, &["reads", "writes", "runs"])?;
            Meaning::Shell(Allowance {
                reads: node.get("reads").map_or(Ok(vec![".".into()]), |reads| list(Some(reads), folder))?,
                writes: list(node.get("writes"), folder)?,
                runs: list(node.get("runs"), prefix)?,
                granted_runs: Vec::new(),
            })
        }
    })
}

/// `read_only`, or a mapping with these keys.
fn check_settings(node: &Node, keys: &[&str]) -> Result<(), Diagnostic> {
    match &node.value {
        Yaml::Map(_) => only(node, keys).map(drop),
        Yaml::Text(word) if word.trim() == READ_ONLY => Ok(()),
        _ => Err(node
            .error(format!("expected `{READ_ONLY}`, or a mapping"))
            .help(format!("write `{READ_ONLY}`, or a mapping with {}.", keys.join(", ")))),
    }
}

fn folder(text: &str, node: &Node) -> Result<String, Diagnostic> {
    if text.contains('*') || text.starts_with('$') || text.contains("${") {
        return Err(node
            .error(format!("`{text}` is not a folder: patterns and variables are not expanded here"))
            .help("a folder covers all that is in it. `.` is the project, and `~` the home."));
    }
    Ok(text.to_owned())
}

fn host(text: &str, node: &Node) -> Result<String, Diagnostic> {
    if !is_host(text.strip_prefix("*.").unwrap_or(text)) {
        return Err(node
            .error(format!("`{text}` is not a host's name"))
            .help("write it in ASCII, as example.com, or as \"*.example.com\" for its subdomains."));
    }
    Ok(text.to_ascii_lowercase())
}

fn dialect(node: &Node) -> Result<Dialect, Diagnostic> {
    let name = node.text()?.trim();
    let known = Dialect::NAMES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
    known.map(|(_, dialect)| *dialect).ok_or_else(|| {
        node.error(format!("unknown dialect `{name}`")).suggest(name, &Dialect::NAMES.map(|(known, _)| known))
    })
}

fn prefix(text: &str, node: &Node) -> Result<Prefix, Diagnostic> {
    let is_plain = |word: &String| {
        !["&&", "||", "|", ";", "&", ">", "<"].contains(&word.as_str()) && !word.ends_with(['*', ';', ','])
    };
    match shlex::split(text) {
        Some(words) if !words.is_empty() && words.iter().all(is_plain) => Ok(Prefix(words)),
        _ => Err(node
            .error(format!("`{text}` is not the start of one command"))
            .help("write its first words, as in `cargo test`. It takes no `*`, and several go in a list.")),
    }
}
