//! YAML as a tree whose nodes know their line, and whose numbers keep their digits.
//! The only module that touches serde-saphyr.

use std::fmt;
use std::path::Path;

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::Value;
use serde_saphyr::{NonFiniteFloatPolicy, Spanned, UserMessageFormatter};

use super::{Diagnostic, TextFile};

#[derive(Clone, Debug)]
pub struct Node {
    pub value: Yaml,
    /// `file:line:column`.
    pub place: String,
}

#[derive(Clone, Debug)]
pub enum Yaml {
    Null,
    /// `true` or `false`, in the case it was written in. `yes` and `no` are text until a boolean is expected.
    Bool(String),
    Number(String),
    Text(String),
    List(Vec<Node>),
    Map(Vec<Field>),
}

#[derive(Clone, Debug)]
pub struct Field {
    pub key: String,
    pub place: String,
    pub node: Node,
}

pub fn read(path: &Path) -> Result<Node, Diagnostic> {
    parse(&TextFile::read(path)?.text, &path.display().to_string())
}

pub fn parse(source: &str, file: &str) -> Result<Node, Diagnostic> {
    let options = serde_saphyr::options! {
        strict_booleans: true,
        leading_zero_numbers_as_strings: true,
        non_finite_float_policy: NonFiniteFloatPolicy::AsString,
        reject_unsupported_tags: true,
        // A snippet could show a secret.
        with_snippet: false,
    };
    let raw: Spanned<Raw> = serde_saphyr::from_str_with_options(source, options)
        .map_err(|error| syntax_error(&error, source, file))?;
    Source { text: source, file }.node(raw)
}

/// The line of a bracket that is still open where line `before` starts, although that is indented no further.
fn unclosed_bracket(source: &str, before: usize) -> Option<usize> {
    let indentation = |line: &str| line.len() - line.trim_start().len();
    let mut open = Vec::new();
    for (number, line) in
        (1..before).zip(source.lines()).filter(|(_, line)| !line.trim_start().starts_with('#'))
    {
        for letter in line.chars() {
            match letter {
                '{' | '[' => open.push((number, indentation(line))),
                '}' | ']' => drop(open.pop()),
                _ => {}
            }
        }
    }
    let (number, depth) = open.pop()?;
    (indentation(source.lines().nth(before.checked_sub(1)?)?) <= depth).then_some(number)
}

fn syntax_error(error: &serde_saphyr::Error, source: &str, file: &str) -> Diagnostic {
    let rendered = error.render_with_formatter(&UserMessageFormatter);
    let message = rendered.lines().next().unwrap_or_default();
    let message = message.rsplit_once(" at line ").map_or(message, |(message, _)| message);
    let Some(at) = error.location() else {
        return Diagnostic::new(file, format!("not valid YAML: {message}"));
    };
    let line = source.lines().nth((at.line() as usize).saturating_sub(1)).unwrap_or_default();
    let help = if error.budget_breach().is_some() || message.contains("alias") {
        "anchors must be defined before use, and may not expand without bound"
    } else if message.contains("duplicate") {
        "keep one of the two"
    } else if line.contains('\u{a0}') {
        "this line has a no-break space: type an ordinary one"
    } else if line.contains('\t') {
        "indent with spaces, not tabs"
    } else if let Some(opened) = unclosed_bracket(source, at.line() as usize) {
        &format!("a {{ or [ on line {opened} is not closed")
    } else if line.contains("${") || line.contains("{{") || line.contains('*') {
        "put a value that holds ${…}, {{…}} or a leading * in quotes"
    } else if line.contains('\\') {
        "in double quotes a backslash starts an escape: use single quotes for paths and patterns"
    } else {
        "check the indentation, and the quotes and brackets, here and on the line before"
    };
    Diagnostic::new(format!("{file}:{}:{}", at.line(), at.column()), format!("not valid YAML: {message}"))
        .help(help)
}

impl Node {
    pub fn error(&self, message: impl Into<String>) -> Diagnostic {
        Diagnostic::new(&self.place, message)
    }

    /// Says what was expected, and what kind of thing stands here; never the value, which may be secret.
    pub fn expected(&self, what: &str) -> Diagnostic {
        let found = match self.value {
            Yaml::Null => "nothing",
            Yaml::Bool(_) => "a boolean",
            Yaml::Number(_) => "a number",
            Yaml::Text(_) => "text",
            Yaml::List(_) => "a list",
            Yaml::Map(_) => "a mapping",
        };
        self.error(format!("expected {what}, found {found}"))
    }

    /// A node that stands in no file.
    pub fn from_json(json: &Value) -> Self {
        let value = match json {
            Value::Null => Yaml::Null,
            Value::Bool(flag) => Yaml::Bool(flag.to_string()),
            Value::Number(number) => Yaml::Number(number.to_string()),
            Value::String(text) => Yaml::Text(text.clone()),
            Value::Array(items) => Yaml::List(items.iter().map(Self::from_json).collect()),
            Value::Object(fields) => Yaml::Map(
                fields
                    .iter()
                    .map(|(key, value)| Field {
                        key: key.clone(),
                        place: String::new(),
                        node: Self::from_json(value),
                    })
                    .collect(),
            ),
        };
        Self { value, place: String::new() }
    }

    pub fn to_json(&self) -> Value {
        match &self.value {
            Yaml::Null => Value::Null,
            Yaml::Bool(_) => self.boolean().ok().into(),
            Yaml::Number(text) => {
                text.replace('_', "").parse().map_or_else(|_| text.as_str().into(), Value::Number)
            }
            Yaml::Text(text) => text.as_str().into(),
            Yaml::List(items) => items.iter().map(Self::to_json).collect(),
            Yaml::Map(fields) => {
                fields.iter().map(|field| (field.key.clone(), field.node.to_json())).collect()
            }
        }
    }

    pub fn is_null(&self) -> bool {
        matches!(self.value, Yaml::Null)
    }

    pub fn get(&self, key: &str) -> Option<&Node> {
        self.fields().ok()?.iter().find(|field| field.key == key).map(|field| &field.node)
    }

    /// A key with nothing after it is an empty mapping.
    pub fn fields(&self) -> Result<&[Field], Diagnostic> {
        match &self.value {
            Yaml::Map(fields) => Ok(fields),
            Yaml::Null => Ok(&[]),
            _ => Err(self
                .expected("a mapping")
                .help("write `key: value` lines here, with a space after each colon")),
        }
    }

    pub fn items(&self) -> Result<&[Node], Diagnostic> {
        match &self.value {
            Yaml::List(items) => Ok(items),
            Yaml::Null => Ok(&[]),
            _ => Err(self.expected("a list").help("start each item with `- `, or write [a, b]")),
        }
    }

    /// Any scalar, as it was written.
    pub fn text(&self) -> Result<&str, Diagnostic> {
        match &self.value {
            Yaml::Bool(text) | Yaml::Number(text) | Yaml::Text(text) => Ok(text),
            _ => Err(self.expected("text").help("put the value in quotes")),
        }
    }

    pub fn boolean(&self) -> Result<bool, Diagnostic> {
        self.text()
            .ok()
            .and_then(boolean)
            .ok_or_else(|| self.expected("true or false").help("write true or false"))
    }
}

pub fn boolean(text: &str) -> Option<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" => Some(true),
        "false" | "no" | "off" => Some(false),
        _ => None,
    }
}

/// What serde-saphyr yields once it has resolved anchors and merge keys, and refused duplicates.
enum Raw {
    Null,
    Bool,
    Number,
    Text(String),
    List(Vec<Spanned<Raw>>),
    Map(Vec<(Spanned<Raw>, Spanned<Raw>)>),
}

struct Source<'a> {
    text: &'a str,
    file: &'a str,
}

impl Source<'_> {
    fn node(&self, raw: Spanned<Raw>) -> Result<Node, Diagnostic> {
        let at = raw.defined;
        let place = format!("{}:{}:{}", self.file, at.line().max(1), at.column().max(1));
        let written = || {
            let range = at.span().byte_offset().zip(at.span().byte_len());
            let text =
                range.and_then(|(start, length)| self.text.get(start as usize..(start + length) as usize));
            text.map(|text| text.trim().to_owned())
                .ok_or_else(|| Diagnostic::new(&place, "this value cannot be read").help("put it in quotes"))
        };
        let value = match raw.value {
            Raw::Null => Yaml::Null,
            Raw::Bool => Yaml::Bool(written()?),
            Raw::Number => Yaml::Number(written()?),
            Raw::Text(text) => Yaml::Text(text),
            Raw::List(items) => {
                Yaml::List(items.into_iter().map(|item| self.node(item)).collect::<Result<_, _>>()?)
            }
            Raw::Map(pairs) => Yaml::Map(
                pairs.into_iter().map(|(key, value)| self.field(key, value)).collect::<Result<_, _>>()?,
            ),
        };
        Ok(Node { value, place })
    }

    fn field(&self, key: Spanned<Raw>, value: Spanned<Raw>) -> Result<Field, Diagnostic> {
        let key = self.node(key)?;
        let mut node = self.node(value)?;
        if node.is_null() {
            node.place.clone_from(&key.place);
        }
        let name = key.text().map_err(|error| error.help("a value that starts with {{ or [ needs quotes"))?;
        Ok(Field { key: name.to_owned(), place: key.place, node })
    }
}

impl<'de> Deserialize<'de> for Raw {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(RawVisitor)
    }
}

struct RawVisitor;

macro_rules! visit_as {
    ($($method:ident($($value:ty)?) => $raw:ident),*) => {
        $(fn $method<E>(self $(, _: $value)?) -> Result<Raw, E> { Ok(Raw::$raw) })*
    };
}

impl<'de> Visitor<'de> for RawVisitor {
    type Value = Raw;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a YAML value")
    }

    visit_as!(visit_unit() => Null, visit_none() => Null, visit_bool(bool) => Bool);
    visit_as!(visit_i64(i64) => Number, visit_u64(u64) => Number, visit_f64(f64) => Number);
    visit_as!(visit_i128(i128) => Number, visit_u128(u128) => Number);

    fn visit_str<E>(self, text: &str) -> Result<Raw, E> {
        Ok(Raw::Text(text.to_owned()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut input: A) -> Result<Raw, A::Error> {
        std::iter::from_fn(|| input.next_element().transpose()).collect::<Result<_, _>>().map(Raw::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut input: A) -> Result<Raw, A::Error> {
        std::iter::from_fn(|| input.next_entry().transpose()).collect::<Result<_, _>>().map(Raw::Map)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scalars_keep_their_spelling_through_anchors_and_merges() {
        let source = "é: &base { n: 1.10, big: &b 123456789012345678901234567890 }\n\
                      use:\n  <<: *base\n  again: *b\n  zip: 007\n  country: NO\n";
        let root = parse(source, "f").unwrap();
        let text = |key| root.get("use").unwrap().get(key).unwrap().text().unwrap();
        assert_eq!(
            [text("n"), text("again"), text("zip"), text("country")],
            ["1.10", "123456789012345678901234567890", "007", "NO"]
        );
        assert!(matches!(root.get("use").unwrap().get("country").unwrap().value, Yaml::Text(_)));
        assert_eq!(root.get("use").unwrap().get("zip").unwrap().place, "f:5:8");
    }

    #[test]
    fn a_duplicate_key_is_refused_with_its_line() {
        let error = parse("a: 1\nb: 2\na: 3\n", "f").unwrap_err();
        assert_eq!((error.place.as_str(), error.help.as_deref()), ("f:3:1", Some("keep one of the two")));
    }

    #[test]
    fn aliases_cannot_expand_without_bound() {
        let level = |n: usize| format!("a{n}: &a{n} [{}]\n", format!("*a{},", n - 1).repeat(9));
        let bomb = format!("a0: &a0 [x]\n{}", (1..12).map(level).collect::<String>());
        assert!(parse(&bomb, "f").is_err());
    }
}
