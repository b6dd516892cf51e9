//! What a call will do, in the gate's own words.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What was read from a call's arguments when its revision was made.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Outline {
    /// The worst first.
    pub consequences: Vec<Consequence>,
    pub scripts: Vec<Script>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Effect")]
pub struct Consequence {
    /// Such as "Deletes every row of invoices".
    pub words: String,
    pub weight: Weight,
    /// Where in its SQL the statement starts whose rows a preview may count.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(skip)]
    pub statement: Option<usize>,
}

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum Weight {
    #[default]
    Plain,
    Caution,
    Danger,
}

/// An argument that holds a command or SQL.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Script {
    pub argument: String,
    /// The byte at which each step starts, in order, with the weight of its worst effect.
    pub steps: Vec<(usize, Weight)>,
}

impl Consequence {
    pub fn new(weight: Weight, words: impl Into<String>) -> Self {
        Self { words: words.into(), weight, statement: None }
    }
}

impl Weight {
    pub fn name(self) -> &'static str {
        match self {
            Self::Plain => "plain",
            Self::Caution => "caution",
            Self::Danger => "danger",
        }
    }
}

impl Script {
    /// The text, cut where its steps start. The pieces add up to all of it.
    pub fn lines<'a>(&self, text: &'a str) -> Vec<(&'a str, Weight)> {
        let mut lines = Vec::new();
        let (mut start, mut weight) = (0, Weight::Plain);
        for &(next, of_next) in &self.steps {
            match text.get(start..next) {
                Some(line) if !line.trim().is_empty() => {
                    lines.push((line, weight));
                    (start, weight) = (next, of_next);
                }
                _ => weight = weight.max(of_next),
            }
        }
        lines.push((&text[start..], weight));
        lines
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lines_of_a_script_lose_nothing_whatever_its_offsets() {
        let (text, danger) = (" cd é && rm -r x", Weight::Danger);
        let lines =
            |steps: &[(usize, Weight)]| Script { argument: String::new(), steps: steps.into() }.lines(text);
        assert_eq!(
            lines(&[(1, Weight::Plain), (10, danger)]),
            [(" cd é && ", Weight::Plain), ("rm -r x", danger)]
        );
        assert_eq!(lines(&[(5, danger), (99, Weight::Plain)]), [(text, danger)]);
    }
}
