//! Says what a held call will do. Nothing is decided by these words, so an argument that no rule reads is taken
//! for what its name suggests.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use indexmap::{IndexMap, IndexSet};
use serde_json::Value;

use super::meaning::Reading;
use super::phrases::{Phrase, Source};
use super::{Case, Meaning, Policy, Schema, Unless, is_among, likely_meaning, recipients};
use crate::action::{Consequence, Mask, Outline, Script, Weight};
use crate::effects::{Allowance, Deed, Effect, Location, Step, Touch, sql};
use crate::formats::{json, text};

const MOST_CONSEQUENCES: usize = 20;
/// Of a call's arguments, and of the paths in one of them.
const MOST_READ: usize = 50;
const MOST_NAMES: usize = 3;
const LONGEST_NAME: usize = 100;

const MORE_PATHS: &str = "source destination attachments";

/// Each phrase, with the things that it is said of.
#[derive(Default)]
struct Phrases(IndexMap<Phrase, IndexSet<String>>);

impl Policy {
    pub fn outline(&self, case: Case<'_>, mask: &Mask) -> Outline {
        let (reading, exceptions) = (Reading::new(case, &self.ground), self.exceptions(case));
        let (mut phrases, mut scripts, mut addresses) = (Phrases::default(), Vec::new(), Vec::new());
        let mut arguments: Vec<_> =
            case.call.arguments.iter().filter(|(name, _)| !mask.hides(name)).collect();
        arguments
            .sort_by_cached_key(|(name, _)| Schema(&case.definition["inputSchema"]).has(name) == Some(false));
        let mut is_all_read = arguments.len() <= MOST_READ;
        for (name, value) in arguments.into_iter().take(MOST_READ) {
            addresses.extend(recipients::named_in(name, value));
            let Some(meaning) = meaning_of(name, value, case, &exceptions) else { continue };
            let command = if matches!(meaning, Meaning::Shell(_)) { as_one_command(value) } else { None };
            let mut values = items_of(command.as_ref().unwrap_or(value));
            is_all_read &= values.len() <= MOST_READ;
            values.truncate(MOST_READ);
            let source = Source::new(&meaning, &values, case.call);
            let steps = phrases.add_steps(reading.steps(&meaning, &values).iter(), &source);
            if value.is_string() && matches!(meaning, Meaning::Shell(_) | Meaning::Sql(_)) {
                scripts.push(Script { argument: name.clone(), steps });
            }
        }
        for (phrase, address) in recipients::weigh(&addresses, &exceptions) {
            phrases.add(phrase, address);
        }
        if !is_all_read {
            phrases.add(Phrase::new(Weight::Caution, "has more arguments than the gate has read"), "");
        }
        Outline { consequences: phrases.worst_first(), scripts }
    }

    /// What a client's call reaches without spelling it out, a line each: where a symbolic link leads, and what a
    /// pattern finds to change.
    pub fn paths_reached(&self, case: Case<'_>) -> String {
        let (reading, mut lines) = (Reading::new(case, &self.ground), IndexSet::new());
        for (name, value) in &case.call.arguments {
            let Some(meaning) = likely_meaning(name) else { continue };
            let has_pattern = value.as_str().filter(|text| text.contains(['*', '?', '[']));
            for (_, effect) in reading.steps(&meaning, &items_of(value)).effects() {
                let Effect::Touches(Touch {
                    location: Location { spelt, target, .. }, access, written, ..
                }) = effect
                else {
                    continue;
                };
                if spelt != target && !["/dev", "/proc"].iter().any(|folder| spelt.starts_with(folder)) {
                    lines.insert(format!("{} → {}", spelt.display(), target.display()));
                } else if access.changes()
                    && has_pattern.is_some_and(|text| text.split_whitespace().all(|word| word != written))
                {
                    lines.insert(case.call.folders.shorten(&spelt.to_string_lossy()).to_owned());
                }
            }
        }
        lines.sort();
        Vec::from_iter(lines).join("\n")
    }

    /// How the rules read an argument's SQL.
    pub fn sql_options(&self, case: Case<'_>, argument: &str) -> sql::Options {
        match meaning_in_rules(argument, &self.exceptions(case)) {
            Some(Meaning::Sql(options)) => options,
            _ => sql::Options::default(),
        }
    }
}

fn items_of(value: &Value) -> Vec<&Value> {
    json::items(value).iter().collect()
}

/// A list that starts with a bare word is most likely a program and its arguments.
fn as_one_command(value: &Value) -> Option<Value> {
    let words = value.as_array()?.iter().map(Value::as_str).collect::<Option<Vec<_>>>()?;
    if words.first()?.contains(' ') { None } else { Some(shlex::try_join(words).ok()?.into()) }
}

fn meaning_in_rules(name: &str, exceptions: &[&Unless]) -> Option<Meaning> {
    let mut demands = exceptions.iter().flat_map(|unless| unless.demands());
    demands.find(|(_, demand)| demand.check.key == name && demand.reads_effects())?.1.meaning.clone()
}

fn meaning_of(name: &str, value: &Value, case: Case<'_>, exceptions: &[&Unless]) -> Option<Meaning> {
    let by_more_names = || {
        if is_among(name, "query statement") && is_sql(value.as_str()?, case) {
            return Some(Meaning::Sql(sql::Options::default()));
        }
        is_among(name, MORE_PATHS).then(|| Meaning::Within(Allowance::default()))
    };
    meaning_in_rules(name, exceptions).or_else(|| likely_meaning(name)).or_else(by_more_names)
}

/// A `query` may as well be words to search for.
fn is_sql(text: &str, case: Case<'_>) -> bool {
    let is_understood = |step: &Step| step.effects.iter().any(|effect| !effect.is(Deed::Unknown));
    case.definition.to_string().contains("SQL")
        || sql::read(text, &sql::Options::default()).iter().any(is_understood)
}

impl Phrases {
    fn add(&mut self, phrase: Phrase, subject: &str) {
        self.0.entry(phrase).or_default().insert(text::cut_in_the_middle(subject, LONGEST_NAME));
    }

    /// Returns where each step starts, with its weight.
    fn add_steps<'s>(
        &mut self,
        steps: impl Iterator<Item = &'s Step>,
        source: &Source<'_>,
    ) -> Vec<(usize, Weight)> {
        let mut starts = BTreeMap::<_, Weight>::new();
        for step in steps {
            let worst = starts.entry(step.start).or_default();
            for (phrase, subject) in step.effects.iter().filter_map(|effect| source.word(step, effect)) {
                // An effect of the text as a whole is no one step's.
                if !step.text.is_empty() {
                    *worst = phrase.weight.max(*worst);
                }
                self.add(phrase, &subject);
            }
        }
        starts.into_iter().collect()
    }

    fn worst_first(mut self) -> Vec<Consequence> {
        self.0.sort_by_cached_key(|phrase, _| Reverse((phrase.weight, phrase.loss)));
        let rest = self.0.split_off(self.0.len().min(MOST_CONSEQUENCES));
        let say = |(phrase, subjects): (Phrase, IndexSet<String>)| {
            let mut subjects = Vec::from_iter(subjects);
            let more = subjects.split_off(subjects.len().min(MOST_NAMES)).len();
            let more = if more > 0 { format!(" (and {more} more)") } else { String::new() };
            let words =
                format!("{}{}{more}{}", text::capitalized(&phrase.before), subjects.join(", "), phrase.after);
            Consequence { statement: phrase.statement, ..Consequence::new(phrase.weight, words) }
        };
        let more = |(phrase, _): (&Phrase, _)| {
            Consequence::new(phrase.weight, format!("And {}", text::count(rest.len(), "more effect")))
        };
        self.0.into_iter().map(say).chain(rest.first().map(more)).collect()
    }
}
