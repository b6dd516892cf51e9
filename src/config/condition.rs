//! Reads conditions and templates, which the agent's file and governance files share.

use bigdecimal::BigDecimal;

use super::yaml::{Field, Node, Yaml};
use super::{Diagnostic, Finding};
use crate::policy::{Check, Condition, Literal, Matcher, Operator, Template, decimal};

pub const OPERATORS: [&str; 8] = ["gt", "gte", "lt", "lte", "ne", "pattern", "in", "not_in"];

/// The matchers that only an exception takes.
pub const MEANINGS: [&str; 4] = ["within", "domain", "sql", "shell"];

/// The keys of a mapping that are neither `known` nor extensions (`x-…`).
pub fn unknown_keys(node: &Node, known: &[&str]) -> Vec<Diagnostic> {
    let is_unknown = |field: &&Field| !known.contains(&field.key.as_str()) && !field.key.starts_with("x-");
    let fields = node.fields().unwrap_or_default().iter().filter(is_unknown);
    fields
        .map(|field| {
            Diagnostic::new(&field.place, format!("unknown key `{}`", field.key)).suggest(&field.key, known)
        })
        .collect()
}

/// Returns the unknown keys beside the condition: the caller decides what they cost.
pub fn condition(node: &Node) -> Result<(Condition, Vec<Diagnostic>), Diagnostic> {
    let groups = match &node.value {
        Yaml::List(groups) if !groups.is_empty() => groups.as_slice(),
        Yaml::Map(_) => std::slice::from_ref(node),
        _ => {
            let help = "write `condition: { args_match: { amount: { gt: 100 } } }`, \
                        or leave `condition` out to match every call";
            return Err(node.error("a condition needs at least one `args_match` group").help(help));
        }
    };
    let mut unknown = Vec::new();
    let mut checks = Vec::new();
    for group in groups {
        group.fields()?;
        unknown.extend(unknown_keys(group, &["args_match"]));
        let fields = group.get("args_match").map(Node::fields).transpose()?.unwrap_or_default();
        checks.push(fields.iter().map(check).collect::<Result<_, _>>()?);
    }
    Ok((Condition(checks), unknown))
}

pub fn check(field: &Field) -> Result<Check, Diagnostic> {
    let operators = match &field.node.value {
        Yaml::Map(operators) => operators.iter().map(operator).collect::<Result<_, _>>()?,
        Yaml::List(_) => {
            return Err(field
                .node
                .expected("a value or a matcher")
                .help("for one of several values, write { in: [a, b] }"));
        }
        _ => vec![Operator::Is(literal(&field.node)?)],
    };
    Ok(Check { key: field.key.clone(), matcher: Matcher(operators), place: field.place.clone() })
}

fn operator(field: &Field) -> Result<Operator, Diagnostic> {
    let node = &field.node;
    let literals = || match &node.value {
        Yaml::List(items) => items.iter().map(literal).collect(),
        _ => Err(node.expected("a list").help("write it as [a, b]")),
    };
    Ok(match field.key.as_str() {
        "gt" => Operator::Gt(number(node)?),
        "gte" => Operator::Gte(number(node)?),
        "lt" => Operator::Lt(number(node)?),
        "lte" => Operator::Lte(number(node)?),
        "ne" => Operator::Ne(literal(node)?),
        "in" => Operator::In(literals()?),
        "not_in" => Operator::NotIn(literals()?),
        "pattern" => Operator::Pattern(regex::Regex::new(node.text()?).map_err(|error| {
            let cause =
                error.to_string().lines().last().unwrap_or_default().trim_start_matches("error: ").to_owned();
            node.error(format!("the pattern is not valid: {cause}"))
                .help("patterns use the syntax of Rust's `regex` crate, which has no look-around")
        })?),
        // `{ gt: 10,000 }` is YAML for `gt: 10` and a key `000`.
        key if key.starts_with(|c: char| c.is_ascii_digit()) => {
            return Err(Diagnostic::new(&field.place, "a comma splits this number")
                .help("write it without separators, as in 10000.50"));
        }
        key if MEANINGS.contains(&key) => {
            return Err(Diagnostic::new(
                &field.place,
                format!("`{key}` says when to pass, so it cannot stand in a condition"),
            )
            .help("put it under `x-unless`, or in a governance rule under `unless`"));
        }
        key => {
            return Err(
                Diagnostic::new(&field.place, format!("unknown matcher `{key}`")).suggest(key, &OPERATORS)
            );
        }
    })
}

fn number(node: &Node) -> Result<BigDecimal, Diagnostic> {
    let digits =
        node.text().ok().filter(|text| !text.starts_with('0') || *text == "0" || text.starts_with("0."));
    let number = digits.and_then(|digits| decimal(&digits.trim().replace('_', "")));
    number.ok_or_else(|| {
        node.error("expected a decimal number")
            .help("write it plainly, as in 10000.50; put quotes around a value that is text")
    })
}

fn literal(node: &Node) -> Result<Literal, Diagnostic> {
    match &node.value {
        Yaml::Text(text) => Ok(Literal::Text(text.clone())),
        Yaml::Number(_) => number(node).map(Literal::Number),
        Yaml::Bool(_) => node.boolean().map(Literal::Bool),
        _ => Err(node.expected("text, a number or a boolean").help("put quotes around a value that is text")),
    }
}

pub fn template(source: &str, place: &str, findings: &mut Vec<Finding>) -> Template {
    let template = Template::new(source);
    if let Some((name, meant)) = template.unknown_placeholder() {
        let help = meant.map_or_else(
            || format!("an argument is written {{{{tool_args.{name}}}}}"),
            |meant| format!("did you mean `{meant}`?"),
        );
        findings.push(Finding::Warning(
            Diagnostic::new(place, format!("`{{{{{name}}}}}` always renders empty")).help(help),
        ));
    }
    template
}
