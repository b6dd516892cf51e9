//! Compares one value with what a rule says of it, in three-valued logic.

use std::cmp::Ordering;
use std::fmt;

use bigdecimal::BigDecimal;
use icu_normalizer::{ComposingNormalizerBorrowed, DecomposingNormalizerBorrowed};
use regex::Regex;
use serde_json::Value;

/// Ordered so that AND is the minimum and OR the maximum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Truth {
    False,
    Unknown,
    True,
}

impl Truth {
    /// Doubt closes the gate: a rule applies unless it certainly does not.
    pub fn applies(self) -> bool {
        self != Self::False
    }

    fn not(self) -> Self {
        match self {
            Self::False => Self::True,
            Self::Unknown => Self::Unknown,
            Self::True => Self::False,
        }
    }
}

impl From<bool> for Truth {
    fn from(value: bool) -> Self {
        if value { Self::True } else { Self::False }
    }
}

impl fmt::Display for Truth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::False => "false",
            Self::Unknown => "unknown",
            Self::True => "true",
        })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Literal {
    Text(String),
    Number(BigDecimal),
    Bool(bool),
}

#[derive(Clone, Debug)]
pub enum Operator {
    Is(Literal),
    Ne(Literal),
    Gt(BigDecimal),
    Gte(BigDecimal),
    Lt(BigDecimal),
    Lte(BigDecimal),
    Pattern(Regex),
    /// As it was written, and anchored at both ends.
    Whole(String, Regex),
    In(Vec<Literal>),
    NotIn(Vec<Literal>),
}

/// Operators that must all hold for one value.
#[derive(Clone, Debug)]
pub struct Matcher(pub Vec<Operator>);

/// Reads a number exactly. One too long or too large to compare cheaply is not read, and so is unknown.
pub fn decimal(text: &str) -> Option<BigDecimal> {
    let number: BigDecimal = Some(text).filter(|text| text.len() <= 400)?.parse().ok()?;
    (number.fractional_digit_count().unsigned_abs() <= 4000).then_some(number)
}

fn number(value: &Value) -> Option<BigDecimal> {
    match value {
        Value::Number(number) => decimal(number.as_str()),
        Value::String(text) => {
            let unsigned = text.strip_prefix('-').unwrap_or(text);
            let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, "0"));
            let digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
            (digits(whole) && digits(fraction)).then(|| decimal(text))?
        }
        _ => None,
    }
}

fn compare(value: &Value, bound: &BigDecimal, test: fn(Ordering) -> bool) -> Truth {
    number(value).map_or(Truth::Unknown, |number| test(number.cmp(bound)).into())
}

/// An accent is written in one of two ways, and some servers take one for the other.
fn in_any_form(text: &str, holds: impl Fn(&str) -> bool) -> Truth {
    let in_another = || {
        holds(&ComposingNormalizerBorrowed::new_nfc().normalize(text))
            || holds(&DecomposingNormalizerBorrowed::new_nfd().normalize(text))
    };
    match holds(text) {
        false if !text.is_ascii() && in_another() => Truth::Unknown,
        found => found.into(),
    }
}

impl Literal {
    fn equals(&self, value: &Value) -> Truth {
        match (self, value) {
            (Self::Text(own), Value::String(text)) => in_any_form(text, |text| own == text),
            (Self::Bool(own), Value::Bool(flag)) => (own == flag).into(),
            (Self::Number(own), _) => compare(value, own, Ordering::is_eq),
            _ => Truth::Unknown,
        }
    }
}

fn any_of(options: &[Literal], value: &Value) -> Truth {
    options.iter().map(|option| option.equals(value)).max().unwrap_or(Truth::False)
}

impl Operator {
    fn test(&self, value: &Value) -> Truth {
        match self {
            Self::Is(literal) => literal.equals(value),
            Self::Ne(literal) => literal.equals(value).not(),
            Self::Gt(bound) => compare(value, bound, Ordering::is_gt),
            Self::Gte(bound) => compare(value, bound, Ordering::is_ge),
            Self::Lt(bound) => compare(value, bound, Ordering::is_lt),
            Self::Lte(bound) => compare(value, bound, Ordering::is_le),
            Self::Pattern(pattern) | Self::Whole(_, pattern) => {
                value.as_str().map_or(Truth::Unknown, |text| in_any_form(text, |text| pattern.is_match(text)))
            }
            Self::In(options) => any_of(options, value),
            Self::NotIn(options) => any_of(options, value).not(),
        }
    }

    fn test_missing(&self) -> Truth {
        match self {
            Self::Is(_) | Self::In(_) | Self::Pattern(_) | Self::Whole(..) => Truth::False,
            Self::Ne(_) | Self::NotIn(_) => Truth::True,
            // A refund with no amount is a full refund.
            Self::Gt(_) | Self::Gte(_) | Self::Lt(_) | Self::Lte(_) => Truth::Unknown,
        }
    }
}

impl Matcher {
    /// A list matches if any element does.
    pub fn test(&self, value: &Value) -> Truth {
        match value {
            Value::Null => self.test_missing(),
            Value::Array(items) => items.iter().map(|item| self.test(item)).max().unwrap_or(Truth::False),
            _ => self.0.iter().map(|operator| operator.test(value)).min().unwrap_or(Truth::True),
        }
    }

    pub fn test_missing(&self) -> Truth {
        self.0.iter().map(Operator::test_missing).min().unwrap_or(Truth::True)
    }
}

impl fmt::Display for Literal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => write!(f, "{}", Value::from(text.as_str())),
            Self::Number(number) => f.write_str(&number.to_plain_string()),
            Self::Bool(flag) => write!(f, "{flag}"),
        }
    }
}

impl fmt::Display for Matcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list =
            |options: &[Literal]| options.iter().map(Literal::to_string).collect::<Vec<_>>().join(", ");
        let words = self.0.iter().map(|operator| match operator {
            Operator::Is(literal) => format!("is {literal}"),
            Operator::Ne(literal) => format!("is not {literal}"),
            Operator::Gt(bound) => format!("> {}", bound.to_plain_string()),
            Operator::Gte(bound) => format!(">= {}", bound.to_plain_string()),
            Operator::Lt(bound) => format!("< {}", bound.to_plain_string()),
            Operator::Lte(bound) => format!("<= {}", bound.to_plain_string()),
            Operator::Pattern(pattern) => format!("matches /{pattern}/"),
            Operator::Whole(pattern, _) => format!("as a whole matches /{pattern}/"),
            Operator::In(options) => format!("is one of {}", list(options)),
            Operator::NotIn(options) => format!("is none of {}", list(options)),
        });
        let words: Vec<_> = words.collect();
        f.write_str(&if words.is_empty() { "is anything".into() } else { words.join(" and ") })
    }
}
