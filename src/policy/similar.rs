//! Grants for similar calls: which one goes with a held call, and whether some cover another.

use std::path::Path;

use indexmap::{IndexMap, IndexSet};
use serde_json::Value;

use super::argument_names::{is_content, likely_meaning};
use super::meaning::{Meaning, Reading};
use super::{Case, Check, Demand, Group, Matcher, Policy, Trigger, Unless};
use crate::action::text::listed;
use crate::action::{Alike, Digest, Mask, Offer, Requirement, Similar};
use crate::effects::{Access, Allowance, Deed, Effect, Entry, Prefix, Step, Touch};

/// A grant that takes more words than this to say is not offered.
const LONGEST_WORDS: usize = 300;

/// A held call, and the rules that hold it.
pub struct Held<'a> {
    reading: Reading<'a>,
    /// For each of those rules, what it lets pass. A grant adds to that.
    bases: Vec<Option<&'a Unless>>,
    /// All that says how to read the tool's arguments.
    exceptions: Vec<&'a Unless>,
}

impl<'a> Held<'a> {
    /// `later` is the policy as it has been changed since the start.
    pub fn new(
        first: &'a Policy,
        later: Option<&'a Policy>,
        case: Case<'a>,
        requirement: &Requirement,
    ) -> Self {
        let (mut bases, mut exceptions) = (Vec::new(), Vec::new());
        for policy in std::iter::once(first).chain(later) {
            for rule in requirement.rules() {
                let triggers = triggers_named(policy, rule, case);
                bases.extend(triggers.is_empty().then_some(None));
                bases.extend(triggers.into_iter().map(|trigger| trigger.unless.as_ref()));
            }
            exceptions.extend(policy.exceptions(case));
        }
        Self { reading: Reading::new(case, &first.ground), bases, exceptions }
    }

    /// Whether these grants, all of one person, cover the call between them.
    pub fn is_covered_by(&self, grants: &[&Similar]) -> bool {
        let call = self.reading.case.call;
        let admitting: Vec<_> = grants.iter().filter(|grant| grant.admits(call)).collect();
        let is_covered = |(name, alike): (&String, &Alike)| {
            let Some(meaning) = meaning_of(alike) else { return true };
            let mut granted = Allowance::default();
            let others = admitting.iter().filter_map(|grant| meaning_of(grant.arguments.get(name)?));
            for other in others.filter(|other| other.name() == meaning.name()) {
                granted.add(other.allowance().unwrap_or(&Allowance::default()));
            }
            self.each_uncovered(name, &meaning, &granted, |_, _| Err(())).is_ok()
        };
        admitting.iter().any(|grant| grant.arguments.iter().all(is_covered))
    }

    pub fn offer(&self, mask: &Mask) -> Offer {
        let (case, guessed) = (self.reading.case, guessed_group(self.reading.case));
        let has_effects =
            |group: &&Group| group.demands.iter().any(|demand| group.steps(demand, &self.reading).is_some());
        let declared: Vec<_> =
            self.exceptions.iter().flat_map(|unless| &unless.0).filter(has_effects).collect();
        let groups = if declared.is_empty() { vec![&guessed] } else { declared.clone() };
        let drawn = match groups.iter().find(|group| has_effects(group) && self.fits_but_for_effects(group)) {
            Some(group) => self.draw(group, mask),
            None => Err("has arguments that could change what its command or path means".into()),
        };
        // A name such as `path` is no proof of a file, so the reviewer can still pick arguments.
        let is_code = |demand: &Demand| matches!(demand.meaning, Some(Meaning::Shell(_) | Meaning::Sql(_)));
        match drawn {
            Ok(similar) => Offer::Drawn(similar),
            Err(what) if !declared.is_empty() || guessed.demands.iter().any(is_code) => Offer::Barred(what),
            Err(_) if case.call.arguments.is_empty() => Offer::None,
            Err(_) => Offer::ByArguments,
        }
    }

    /// Whether only what its commands and paths do keeps a group from being true.
    fn fits_but_for_effects(&self, group: &Group) -> bool {
        let fits = |demand: &Demand| {
            let meaning = demand.meaning.clone().filter(|meaning| matches!(meaning, Meaning::Domain(_)));
            group.fault(&Demand { check: demand.check.clone(), meaning }, &self.reading).is_none()
        };
        group.stray_fault(self.reading.case).is_none() && group.demands.iter().all(fits)
    }

    /// Hands `note` each effect of an argument that some rule does not let pass, even with `granted`.
    fn each_uncovered<E>(
        &self,
        name: &str,
        meaning: &Meaning,
        granted: &Allowance,
        mut note: impl FnMut(&Step, &Effect) -> Result<(), E>,
    ) -> Result<(), E> {
        let values: Vec<_> = match self.reading.case.call.arguments.get(name) {
            Some(Value::Array(items)) if !items.is_empty() => items.iter().collect(),
            other => vec![other.unwrap_or(&Value::Null)],
        };
        let steps = self.reading.steps(meaning, &values);
        for base in &self.bases {
            let mut allowed = granted.clone();
            for (group, demand) in base.iter().flat_map(|unless| unless.demands()) {
                let own = demand
                    .meaning
                    .as_ref()
                    .filter(|own| demand.check.key == name && own.name() == meaning.name());
                if let Some(own) = own.and_then(Meaning::allowance)
                    && self.fits_but_for_effects(group)
                {
                    allowed.add(own);
                }
            }
            for (step, effect) in steps.effects() {
                if allowed.cover(step, effect, &self.reading.around).is_none() {
                    note(step, effect)?;
                }
            }
        }
        Ok(())
    }

    /// The error says what the call does that no such grant may cover.
    fn draw(&self, group: &Group, mask: &Mask) -> Result<Similar, String> {
        let call = self.reading.case.call;
        let ignored = group.ignore.iter().filter(|name| *name != "*").map(|name| (name.clone(), Alike::Any));
        let (mut arguments, mut clauses) = (IndexMap::from_iter(ignored), Vec::new());
        let shown = mask.apply(&call.arguments);
        for (name, value) in &call.arguments {
            let below = format!("{name}.");
            let demands = || {
                group
                    .demands
                    .iter()
                    .filter(|demand| demand.check.key == *name || demand.check.key.starts_with(&below))
            };
            let read = demands().find_map(|demand| Some((demand, group.steps(demand, &self.reading)?.0)));
            let alike = match read {
                Some(_) if shown.get(name) != Some(value) => {
                    return Err("has a command or a path that is masked".into());
                }
                Some((demand, _)) if demand.check.key != *name || !demand.check.matcher.0.is_empty() => {
                    return Err("falls under a rule that a grant cannot add to".into());
                }
                Some((_, meaning)) => self.draw_argument(name, meaning, &mut clauses)?,
                None if demands().next().is_none() && group.ignores(name) => Alike::Any,
                None => Alike::Same(Digest::of(value)),
            };
            arguments.insert(name.clone(), alike);
        }
        let same: Vec<_> = arguments
            .iter()
            .filter(|(_, alike)| matches!(alike, Alike::Same(_)))
            .map(|(name, _)| name)
            .collect();
        if clauses.is_empty() {
            return Err("needs no program and no folder that a grant could add".into());
        }
        let mut words = clauses.join(" and ");
        if !same.is_empty() {
            words += &format!(", with the same {}", listed(same, "and"));
        }
        let similar = Similar::new(call, arguments, words);
        let is_sound = similar.words.len() <= LONGEST_WORDS && self.is_covered_by(&[&similar]);
        if is_sound { Ok(similar) } else { Err("does more than one sentence can say".into()) }
    }

    fn draw_argument(
        &self,
        name: &str,
        meaning: &Meaning,
        clauses: &mut Vec<String>,
    ) -> Result<Alike, String> {
        let (mut reads, mut writes, mut runs) = (IndexSet::new(), IndexSet::new(), IndexSet::new());
        self.each_uncovered(name, meaning, &Allowance::default(), |step, effect| {
            match effect {
                Effect::Does { deed: Deed::Runs, .. } => drop(runs.insert(step.name.clone())),
                Effect::Touches(touch)
                    if touch.protection.is_none() && touch.access != Access::DeleteTree =>
                {
                    let folder = self.folder_of(touch).ok_or("reaches a folder that is too wide to grant")?;
                    if touch.access.changes() {
                        writes.insert(folder)
                    } else {
                        reads.insert(folder)
                    };
                }
                _ => return Err(effect.in_general()),
            }
            Ok(())
        })?;
        let writes = outermost(&writes, &IndexSet::new());
        let reads = outermost(&reads, &writes.iter().cloned().collect());
        let mut say = |start: String, items: &[String]| {
            clauses.extend((!items.is_empty()).then(|| format!("{start} {}", listed(items, "and"))));
        };
        match meaning {
            Meaning::Shell(_) => {
                say(
                    "to run".into(),
                    &runs.iter().map(|words| Prefix(words.clone()).to_string()).collect::<Vec<_>>(),
                );
                say("to change files in".into(), &writes);
                say("to read in".into(), &reads);
                Ok(Alike::Shell { reads, writes, runs: runs.into_iter().collect() })
            }
            Meaning::Within(_) => {
                say(format!("with `{name}` in"), &writes);
                Ok(Alike::Within(writes))
            }
            Meaning::Sql(_) | Meaning::Domain(_) => {
                Err("has a statement, and a grant cannot tell which are alike".into())
            }
        }
    }

    /// `None` for the home, or a folder above the home or the project.
    fn folder_of(&self, touch: &Touch) -> Option<String> {
        let (target, folders) = (touch.location.target.as_path(), self.reading.around.folders);
        let is_itself = touch.location.found == Entry::Folder
            && !matches!(touch.access, Access::Delete | Access::Replace);
        let folder = if is_itself { target } else { target.parent()? };
        let is_above = |inner: &Option<std::path::PathBuf>| {
            inner.as_ref().is_some_and(|inner| inner.starts_with(folder))
        };
        let is_too_wide = folder.parent().is_none() || is_above(&folders.home) || is_above(&folders.project);
        (folders.project.as_deref() == Some(folder) || !is_too_wide)
            .then(|| folder.to_str().map(str::to_owned))?
    }
}

/// The folders that lie in no other, and in none of `known`.
fn outermost(folders: &IndexSet<String>, known: &IndexSet<String>) -> Vec<String> {
    let is_inner = |folder: &String| {
        let holds = |other: &String| Path::new(folder).starts_with(other);
        known.iter().any(holds) || folders.iter().any(|other| other != folder && holds(other))
    };
    folders.iter().filter(|folder| !is_inner(folder)).cloned().collect()
}

fn triggers_named<'a>(policy: &'a Policy, name: &str, case: Case<'a>) -> Vec<&'a Trigger> {
    let mut triggers: Vec<_> =
        policy.rules.iter().filter(|rule| rule.name == name).map(|rule| &rule.trigger).collect();
    if let Some(target) = policy.target(case.call.kind, &case.call.server) {
        let own = target.approvals(&case.call.tool).filter(|applied| target.rule_name(applied) == name);
        triggers.extend(own.filter_map(|applied| applied.approval.trigger.as_ref()));
    }
    triggers
}

fn meaning_of(alike: &Alike) -> Option<Meaning> {
    match alike.clone() {
        Alike::Any | Alike::Same(_) => None,
        Alike::Within(writes) => Some(Meaning::Within(Allowance { writes, ..Allowance::default() })),
        Alike::Shell { reads, writes, runs } => {
            let granted_runs = runs.into_iter().map(Prefix).collect();
            Some(Meaning::Shell(Allowance { reads, writes, runs: Vec::new(), granted_runs }))
        }
    }
}

/// For a tool of which no rule says how to read its arguments.
fn guessed_group(case: Case<'_>) -> Group {
    let names = || case.call.arguments.keys();
    let demand = |name: &String| {
        let check = Check { key: name.clone(), matcher: Matcher(Vec::new()), place: String::new() };
        Some(Demand { check, meaning: Some(likely_meaning(name)?) })
    };
    Group {
        demands: names().filter_map(demand).collect(),
        ignore: names().filter(|name| is_content(name)).cloned().collect(),
        ..Group::default()
    }
}
