//! Fills `serde` types from the YAML tree, with errors that give line and hint.

use std::fmt;
use std::ops::Deref;

use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::value::StrDeserializer;
use serde::de::{self, DeserializeOwned, DeserializeSeed, Deserializer, Visitor};

use super::yaml::{self, Field, Node, Yaml};
use super::{Diagnostic, env};

/// Whether `${VAR}` means anything in the file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Variables {
    Expand,
    Literal,
}

pub fn from_node<T: DeserializeOwned>(node: &Node, variables: Variables) -> Result<T, Diagnostic> {
    Reader { node, variables }.read(std::marker::PhantomData)
}

/// A value, and where it was written.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(from = "LocatedPair<T>")]
#[schemars(inline, with = "T")]
pub struct Located<T> {
    pub place: String,
    pub value: T,
}

#[derive(Deserialize)]
struct LocatedPair<T>(String, T);

/// Text whose variables are not expanded yet.
#[derive(Clone, Debug, Deserialize)]
pub struct Unexpanded(pub String);

/// Any value, with the types that YAML gives it and its variables not expanded.
#[derive(Clone, Debug)]
pub struct Json(pub serde_json::Value);

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        /// [`Reader`] knows it by its name.
        #[derive(Deserialize)]
        struct JsonText(String);
        serde_json::from_str(&JsonText::deserialize(deserializer)?.0).map(Self).map_err(de::Error::custom)
    }
}

impl<T> From<LocatedPair<T>> for Located<T> {
    fn from(LocatedPair(place, value): LocatedPair<T>) -> Self {
        Self { place, value }
    }
}

impl<T> Located<T> {
    pub fn error(&self, message: impl Into<String>) -> Diagnostic {
        Diagnostic::new(&self.place, message)
    }
}

impl<T> Deref for Located<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl de::Error for Diagnostic {
    fn custom<T: fmt::Display>(message: T) -> Self {
        let message = message.to_string();
        match message.split_once('\n') {
            Some((message, help)) => Self::new("", message).help(help),
            None => Self::new("", message),
        }
    }

    fn unknown_field(key: &str, known: &'static [&'static str]) -> Self {
        Self::new("", format!("unknown key `{key}`")).suggest(key, known)
    }

    fn unknown_variant(value: &str, known: &'static [&'static str]) -> Self {
        Self::new("", format!("unknown value `{value}`")).suggest(value, known)
    }

    fn invalid_value(found: de::Unexpected<'_>, expected: &dyn de::Expected) -> Self {
        match found {
            de::Unexpected::Unsigned(0) => Self::new("", "this must be at least 1"),
            _ => Self::custom(format_args!("invalid value: {found}, expected {expected}")),
        }
    }

    fn missing_field(key: &'static str) -> Self {
        Self::new("", format!("`{key}` is missing")).help(format!("add `{key}:` to this entry"))
    }

    fn duplicate_field(key: &'static str) -> Self {
        Self::new("", format!("`{key}` is given twice, under different names")).help("keep one of the two")
    }
}

#[derive(Clone, Copy)]
struct Reader<'a> {
    node: &'a Node,
    variables: Variables,
}

/// Gives an error the innermost place that is known.
fn at(place: &str) -> impl Fn(Diagnostic) -> Diagnostic {
    move |error| if error.place.is_empty() { Diagnostic { place: place.to_owned(), ..error } } else { error }
}

impl<'a> Reader<'a> {
    fn read<'de, S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Diagnostic> {
        seed.deserialize(self).map_err(at(&self.node.place))
    }

    fn of(self, node: &'a Node) -> Self {
        Self { node, ..self }
    }

    fn text(self) -> Result<String, Diagnostic> {
        let text = self.node.text()?;
        match self.variables {
            Variables::Expand => env::expand(text, &self.node.place),
            Variables::Literal => Ok(text.to_owned()),
        }
    }
}

macro_rules! whole_numbers {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Diagnostic> {
            let not_whole = || self.node.expected("a whole number").help("write digits only, as in 100");
            self.node.text().map_err(|_| not_whole())?;
            visitor.visit_u64(self.text()?.trim().replace('_', "").parse().map_err(|_| not_whole())?)
        }
    )*};
}

impl<'de> Deserializer<'de> for Reader<'_> {
    type Error = Diagnostic;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Diagnostic> {
        match &self.node.value {
            Yaml::Null => visitor.visit_unit(),
            Yaml::List(_) => self.deserialize_seq(visitor),
            Yaml::Map(_) => self.deserialize_map(visitor),
            _ => self.deserialize_str(visitor),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Diagnostic> {
        visitor.visit_bool(yaml::boolean(&self.text()?).map_or_else(|| self.node.boolean(), Ok)?)
    }

    whole_numbers!(deserialize_u16 deserialize_u32 deserialize_u64);

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Diagnostic> {
        visitor.visit_string(self.text()?)
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Diagnostic> {
        self.deserialize_str(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Diagnostic> {
        if self.node.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &str,
        visitor: V,
    ) -> Result<V::Value, Diagnostic> {
        if name == "JsonText" {
            return visitor.visit_newtype_struct(StrDeserializer::new(&self.node.to_json().to_string()));
        }
        let variables = if name == "Unexpanded" { Variables::Literal } else { self.variables };
        visitor.visit_newtype_struct(Self { variables, ..self })
    }

    /// Only `LocatedPair` is one.
    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &str,
        _: usize,
        visitor: V,
    ) -> Result<V::Value, Diagnostic> {
        let place = Node { value: Yaml::Text(self.node.place.clone()), place: String::new() };
        visitor.visit_seq(Items([Reader { node: &place, variables: Variables::Literal }, self].into_iter()))
    }

    /// A single name stands for a list of one.
    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Diagnostic> {
        let items = match self.node.text() {
            Ok(text) if !text.contains([',', ' ']) => std::slice::from_ref(self.node),
            _ => self.node.items()?,
        };
        visitor.visit_seq(Items(items.iter().map(|item| self.of(item))))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Diagnostic> {
        visitor.visit_map(Fields { reader: self, rest: self.node.fields()?.iter() })
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value, Diagnostic> {
        self.deserialize_map(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value, Diagnostic> {
        if let Yaml::Map(fields) = &self.node.value {
            if let Some(extra) = fields.get(1) {
                return Err(Diagnostic::new(&extra.place, format!("unexpected key `{}`", extra.key))
                    .help("only one key belongs here: check the indentation"));
            }
            return visitor.visit_enum(de::value::MapAccessDeserializer::new(Fields {
                reader: self,
                rest: fields.iter(),
            }));
        }
        visitor.visit_enum(StrDeserializer::new(&self.text()?.trim().to_lowercase()))
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Diagnostic> {
        visitor.visit_unit()
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 u8 f32 f64 char bytes byte_buf unit unit_struct tuple identifier
    }
}

struct Items<I>(I);

impl<'de, 'a, I: Iterator<Item = Reader<'a>>> de::SeqAccess<'de> for Items<I> {
    type Error = Diagnostic;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Diagnostic> {
        self.0.next().map(|reader| reader.read(seed)).transpose()
    }
}

struct Fields<'a> {
    /// Stands on the value of the key that was read last.
    reader: Reader<'a>,
    rest: std::slice::Iter<'a, Field>,
}

impl<'de> de::MapAccess<'de> for Fields<'_> {
    type Error = Diagnostic;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Diagnostic> {
        let Some(field) = self.rest.next() else { return Ok(None) };
        self.reader = self.reader.of(&field.node);
        seed.deserialize(StrDeserializer::new(&field.key)).map(Some).map_err(at(&field.place))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Diagnostic> {
        self.reader.read(seed)
    }
}
