//! Says what a held call will do. Nothing is decided by these words, so an argument that no rule reads is taken
//! for what its name suggests.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use indexmap::{IndexMap, IndexSet};
use serde_json::Value;

use super::meaning::Reading;
use super::recipients::{self, Recipient};
use super::{Case, Meaning, Policy, Unless, is_among, likely_meaning};
use crate::action::{Consequence, Folders, Mask, Outline, Script, Weight, text};
use crate::effects::{Access, Allowance, Deed, Effect, Protection, Step, Touch, sql};

const MOST_CONSEQUENCES: usize = 12;
const MOST_ARGUMENTS: usize = 50;
const MOST_NAMES: usize = 3;
const LONGEST_NAME: usize = 80;

const MORE_PATHS: &str = "source destination attachments";

/// A consequence, with the things that it is said of.
#[derive(PartialEq, Eq, Hash)]
struct Phrase {
    before: String,
    after: String,
    weight: Weight,
    /// Orders those of one weight: what cannot be undone comes first.
    is_loss: bool,
    statement: Option<usize>,
}

#[derive(Default)]
struct Phrases(IndexMap<Phrase, IndexSet<String>>);

impl Policy {
    pub fn outline(&self, case: Case<'_>, mask: &Mask) -> Outline {
        let (reading, exceptions) = (Reading::new(case, &self.ground), self.exceptions(case));
        let (mut phrases, mut scripts, mut addresses) = (Phrases::default(), Vec::new(), Vec::new());
        let is_shown = |(name, _): &(&String, &Value)| !mask.hides(name);
        for (name, value) in case.call.arguments.iter().filter(is_shown).take(MOST_ARGUMENTS) {
            let values: Vec<_> = value.as_array().map_or(vec![value], |items| items.iter().collect());
            addresses.extend(recipients::named_in(name, &values));
            let Some(meaning) = meaning_of(name, value, &exceptions) else { continue };
            let source = Source { text: values.iter().filter_map(|value| value.as_str()).collect(), case };
            let mut starts = BTreeMap::<_, Weight>::new();
            for step in reading.steps(&meaning, &values).iter() {
                let worst = starts.entry(step.start).or_default();
                for (phrase, subject) in
                    step.effects.iter().filter_map(|effect| source.word(&meaning, step, effect))
                {
                    // An effect of the text as a whole is no one step's.
                    if !step.text.is_empty() {
                        *worst = phrase.weight.max(*worst);
                    }
                    phrases.add(phrase, subject);
                }
            }
            if value.is_string() && matches!(meaning, Meaning::Shell(_) | Meaning::Sql(_)) {
                scripts.push(Script { argument: name.clone(), steps: starts.into_iter().collect() });
            }
        }
        for Recipient { address, is_hidden, weight, remark } in recipients::weigh(&addresses, &exceptions) {
            let before = if is_hidden { "a hidden copy goes to " } else { "goes to " }.into();
            phrases.add(
                Phrase { before, after: remark, weight, is_loss: false, statement: None },
                address.to_owned(),
            );
        }
        Outline { consequences: phrases.worst_first(), scripts }
    }

    /// How the rules read an argument's SQL.
    pub fn sql_options(&self, case: Case<'_>, argument: &str) -> sql::Options {
        match meaning_in_rules(argument, &self.exceptions(case)) {
            Some(Meaning::Sql(options)) => options,
            _ => sql::Options::default(),
        }
    }
}

fn meaning_in_rules(name: &str, exceptions: &[&Unless]) -> Option<Meaning> {
    let mut demands = exceptions.iter().flat_map(|unless| unless.demands());
    demands.find(|(_, demand)| demand.check.key == name && demand.reads_effects())?.1.meaning.clone()
}

fn meaning_of(name: &str, value: &Value, exceptions: &[&Unless]) -> Option<Meaning> {
    let by_more_names = || {
        let options = sql::Options::default();
        let is_understood = |step: &Step| step.effects.iter().any(|effect| !effect.is(Deed::Unknown));
        if is_among(name, "query statement") && sql::read(value.as_str()?, &options).iter().any(is_understood)
        {
            return Some(Meaning::Sql(options));
        }
        is_among(name, MORE_PATHS).then(|| Meaning::Within(Allowance::default()))
    };
    meaning_in_rules(name, exceptions).or_else(|| likely_meaning(name)).or_else(by_more_names)
}

/// The argument that effects were read from.
struct Source<'a> {
    text: String,
    case: Case<'a>,
}

impl Source<'_> {
    /// `None` for an effect that is not worth a line.
    fn word(&self, meaning: &Meaning, step: &Step, effect: &Effect) -> Option<(Phrase, String)> {
        let (deed, what, subject) = match effect {
            Effect::Touches(touch) => return self.word_touch(touch),
            // Most such arguments are no paths on this machine.
            Effect::Does { .. } if matches!(meaning, Meaning::Within(_)) => return None,
            Effect::Does { deed, what, subject, .. } => (*deed, *what, subject),
        };
        let weight = match deed {
            Deed::Destroys | Deed::DeletesTree | Deed::Privileged | Deed::Secrets => Weight::Danger,
            Deed::Network | Deed::Unknown | Deed::ChangesData => Weight::Caution,
            Deed::Runs => Weight::Plain,
        };
        let (before, subject) = match meaning {
            Meaning::Sql(_) if subject.is_empty() => (what.to_owned(), String::new()),
            Meaning::Sql(_) => (before_a_table(what), subject.clone()),
            _ if what == Deed::Runs.words() && !step.name.is_empty() => ("runs ".into(), step.name.join(" ")),
            _ if deed == Deed::Unknown && subject.is_empty() => {
                (format!("the command {what}"), String::new())
            }
            _ if deed == Deed::Unknown => (format!("the command {what}: "), self.spelt(subject)),
            _ => (
                format!("{what}: "),
                if step.text.is_empty() { self.spelt(subject) } else { step.text.clone() },
            ),
        };
        let statement = step.rows.as_ref().filter(|_| deed != Deed::Unknown).map(|_| step.start);
        let is_loss = matches!(deed, Deed::Destroys | Deed::DeletesTree);
        Some((Phrase { before, after: String::new(), weight, is_loss, statement }, subject))
    }

    fn word_touch(&self, touch: &Touch) -> Option<(Phrase, String)> {
        let (access, location, project) = (touch.access, &touch.location, &self.case.call.folders.project);
        let is_outside = project.as_ref().is_some_and(|project| !location.target.starts_with(project));
        let weight = match (access, touch.protection) {
            (Access::List, _) => return None,
            (Access::DeleteTree, _) => Weight::Danger,
            (_, Some(protection)) if protection != Protection::Device || access.changes() => Weight::Danger,
            (Access::Write | Access::Delete | Access::Replace, _) if is_outside => Weight::Danger,
            _ if is_outside => Weight::Caution,
            (Access::Delete | Access::Replace, _) => Weight::Caution,
            (Access::Write, _) => Weight::Plain,
            (Access::Read | Access::Search | Access::Use, _) => return None,
        };
        let (verb, tail) = if access == Access::Use { ("reaches", "") } else { access.words() };
        let place = match touch.protection {
            Some(protection) => format!(", {protection}"),
            None if is_outside
                && project.as_ref().is_some_and(|project| location.spelt.starts_with(project)) =>
            {
                ", outside the project by a link".into()
            }
            None if is_outside => ", outside the project".into(),
            None => String::new(),
        };
        let is_loss = matches!(access, Access::DeleteTree | Access::Delete);
        let phrase = Phrase {
            before: format!("{verb} "),
            after: format!("{tail}{place}"),
            weight,
            is_loss,
            statement: None,
        };
        Some((phrase, self.spelt(&touch.written)))
    }

    /// A name that a pattern found on the disk is not told, since the agent's link shows these words too.
    fn spelt(&self, name: &str) -> String {
        let is_pattern = |word: &&str| word.contains(['*', '?', '[']);
        let folders @ Folders { project, start, home } = &self.case.call.folders;
        let is_known = |part: &str| {
            self.text.contains(part)
                || [project, start, home]
                    .into_iter()
                    .flatten()
                    .any(|folder| folder.iter().any(|own| own == part))
        };
        match self.text.split_whitespace().filter(is_pattern).take(2).collect::<Vec<_>>()[..] {
            [_, ..] if name.split('/').all(is_known) => folders.shorten(name).to_owned(),
            [] => folders.shorten(name).to_owned(),
            [pattern] => format!("what {} matches", pattern.trim_end_matches(';')),
            _ => "what its patterns match".into(),
        }
    }
}

/// "deletes every row of a table" becomes "deletes every row of ".
fn before_a_table(what: &str) -> String {
    match (what.strip_suffix("a table"), what.strip_suffix("an object")) {
        (Some(start), _) if start.contains("row") => start.to_owned(),
        (Some(start), _) => format!("{start}the table "),
        (None, Some(start)) => start.to_owned(),
        (None, None) => format!("{what}: "),
    }
}

impl Phrases {
    fn add(&mut self, phrase: Phrase, subject: String) {
        self.0.entry(phrase).or_default().insert(text::cut(&subject, LONGEST_NAME).into_owned());
    }

    fn worst_first(mut self) -> Vec<Consequence> {
        self.0.sort_by_cached_key(|phrase, _| Reverse((phrase.weight, phrase.is_loss)));
        let rest = self.0.split_off(self.0.len().min(MOST_CONSEQUENCES));
        let say = |(phrase, subjects): (Phrase, IndexSet<String>)| {
            let mut subjects = Vec::from_iter(subjects);
            let more = subjects.split_off(subjects.len().min(MOST_NAMES)).len();
            let more = if more > 0 { format!(" and {more} more") } else { String::new() };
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
