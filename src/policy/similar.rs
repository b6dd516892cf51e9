//! Grants for similar calls: which one goes with a held call, and whether some cover another.

use std::path::Path;

use indexmap::IndexSet;
use serde_json::Value;

use super::argument_names::{is_content, likely_meaning};
use super::meaning::{Meaning, Reading, Steps};
use super::{Case, Check, Demand, Group, Matcher, Policy, Trigger, Unless};

use crate::action::{Alike, Mask, Offer, Requirement, Similar};
use crate::effects::{Access, Allowance, Deed, Effect, Entry, Prefix, Step, Touch};

/// A grant that takes more words than this to say is not offered.
const LONGEST_WORDS: usize = 300;
const MOST_ITEMS: usize = 30;
const TOO_MUCH: &str = "does more than one sentence can say";

/// An argument with effects, and what grants allow it.
struct Read<'n> {
    name: &'n str,
    meaning: Meaning,
    steps: Steps,
    granted: Allowance,
}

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
        let admitting: Vec<_> = grants.iter().filter(|grant| grant.admits(self.reading.case.call)).collect();
        admitting.iter().any(|grant| {
            let mut read = Vec::new();
            for (name, alike) in &grant.arguments {
                match meaning_of(alike) {
                    Some(meaning) => {
                        let others =
                            admitting.iter().filter_map(|other| meaning_of(other.arguments.get(name)?));
                        let mut granted = Allowance::default();
                        for other in others.filter(|other| other.name() == meaning.name()) {
                            granted.add(other.allowance().unwrap_or(&Allowance::default()));
                        }
                        read.push(self.read(name, meaning, granted));
                    }
                    None if self.readers_of(name).next().is_some() => return false,
                    None => {}
                }
            }
            self.bases.iter().all(|base| self.uncovered(*base, &read).is_empty())
        })
    }

    /// What the rules take an argument for, if they read its effects.
    fn readers_of(&self, name: &str) -> impl Iterator<Item = &Demand> {
        let demands = self.exceptions.iter().flat_map(|unless| unless.demands()).map(|(_, demand)| demand);
        demands.filter(move |demand| demand.is_about(name) && demand.reads_effects())
    }

    fn read<'n>(&self, name: &'n str, meaning: Meaning, granted: Allowance) -> Read<'n> {
        let values: Vec<_> = match self.reading.case.call.arguments.get(name) {
            Some(Value::Array(items)) if !items.is_empty() => items.iter().collect(),
            other => vec![other.unwrap_or(&Value::Null)],
        };
        Read { name, steps: self.reading.steps(&meaning, &values), meaning, granted }
    }

    /// The effects that are left when the grants are added to a rule's nearest group. Groups do not add up.
    fn uncovered<'r>(
        &self,
        base: Option<&Unless>,
        read: &'r [Read<'_>],
    ) -> Vec<(&'r str, &'r Step, &'r Effect)> {
        let fitting =
            base.into_iter().flat_map(|unless| &unless.0).filter(|group| self.fits_but_for_effects(group));
        let left_by = |group: Option<&Group>| {
            let mut left = Vec::new();
            for Read { name, meaning, steps, granted } in read {
                let demand = group
                    .into_iter()
                    .flat_map(|group| &group.demands)
                    .find(|demand| demand.check.key == *name);
                let own = demand
                    .and_then(|demand| demand.meaning.as_ref())
                    .filter(|own| own.name() == meaning.name());
                let own = own.and_then(Meaning::allowance).cloned().unwrap_or_default();
                let mut both = granted.clone();
                both.add(&own);
                for (step, effect) in steps.effects() {
                    let allowed = if self.could_destroy_a_folder(effect) { &own } else { &both };
                    if allowed.cover(step, effect, &self.reading.around).is_none() {
                        left.push((*name, step, effect));
                    }
                }
            }
            left
        };
        fitting.map(Some).chain([None]).map(left_by).min_by_key(Vec::len).unwrap_or_default()
    }

    /// A grant for a tool that calls itself destructive is for single files.
    fn could_destroy_a_folder(&self, effect: &Effect) -> bool {
        matches!(effect, Effect::Touches(touch) if touch.access == Access::Use && touch.location.found == Entry::Folder)
            && self.reading.case.is_hinted_destructive()
    }

    pub fn offer(&self, mask: &Mask) -> Offer {
        let (case, guessed) = (self.reading.case, guessed_group(self.reading.case));
        let has_effects = |group: &&Group| group.demands.iter().any(Demand::reads_effects);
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

    /// The error says what the call does that no such grant may cover.
    fn draw(&self, group: &Group, mask: &Mask) -> Result<Similar, String> {
        let call = self.reading.case.call;
        let (shown, mut read) = (mask.apply(&call.arguments), Vec::new());
        let is_unread = |name: &&String| *name != "*" && self.readers_of(name).next().is_none();
        let mut ignored: Vec<_> = group.ignore.iter().filter(is_unread).collect();
        let (mut same, mut free) = (Vec::new(), Vec::new());
        for (name, value) in &call.arguments {
            let own: Vec<_> = group.demands.iter().filter(|demand| demand.is_about(name)).collect();
            let readers: Vec<_> = own
                .iter()
                .copied()
                .filter(|demand| demand.reads_effects())
                .chain(self.readers_of(name))
                .collect();
            if let Some(meaning) = readers.first().and_then(|demand| demand.meaning.clone()) {
                let is_plain = |demand: &&Demand| {
                    demand.check.key == *name
                        && demand.meaning.as_ref().is_some_and(|own| own.name() == meaning.name())
                };
                if shown.get(name) != Some(value) {
                    return Err("has a command or a path that is masked".into());
                } else if !readers.iter().all(is_plain)
                    || own.iter().any(|demand| !demand.check.matcher.0.is_empty())
                {
                    return Err("falls under a rule that a grant cannot add to".into());
                }
                read.push(self.read(name, meaning, Allowance::default()));
            } else if own.is_empty() && group.ignores(name) {
                free.extend((!is_content(name)).then_some(name));
                ignored.push(name);
            } else {
                same.push(name);
            }
        }
        let left: Vec<_> = self.bases.iter().flat_map(|base| self.uncovered(*base, &read)).collect();
        let (mut similar, mut clauses) = (Similar::new(call), Vec::new());
        similar.arguments.extend(ignored.into_iter().map(|name| (name.clone(), Alike::Any)));
        for argument in &read {
            let own = left
                .iter()
                .filter(|(name, ..)| *name == argument.name)
                .map(|(_, step, effect)| (*step, *effect));
            similar.arguments.insert(argument.name.into(), self.draw_argument(argument, own, &mut clauses)?);
        }
        if clauses.is_empty() {
            return Err("needs no program and no folder that a grant could add".into());
        }
        similar.words = clauses.join(" and ");
        similar.keep(call, &same, &free)?;
        let is_sound = similar.words.len() <= LONGEST_WORDS && self.is_covered_by(&[&similar]);
        if is_sound { Ok(similar) } else { Err(TOO_MUCH.into()) }
    }

    fn draw_argument<'r>(
        &self,
        argument: &Read<'_>,
        effects: impl Iterator<Item = (&'r Step, &'r Effect)>,
        clauses: &mut Vec<String>,
    ) -> Result<Alike, String> {
        let (mut reads, mut writes, mut runs) = (IndexSet::new(), IndexSet::new(), IndexSet::new());
        for (step, effect) in effects {
            match effect {
                _ if self.could_destroy_a_folder(effect) => {
                    return Err("hands a whole folder to a destructive tool".into());
                }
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
            if reads.len() + writes.len() + runs.len() > MOST_ITEMS {
                return Err(TOO_MUCH.into());
            }
        }
        let writes = outermost(&writes, &IndexSet::new());
        let reads = outermost(&reads, &writes.iter().cloned().collect());
        let mut say = |start: &str, items: &[String]| {
            clauses.extend((!items.is_empty()).then_some(format!("{start} {}", Similar::quote(items)?)));
            Ok::<_, String>(())
        };
        match argument.meaning {
            Meaning::Shell(_) => {
                say(
                    "to run",
                    &runs.iter().map(|words| Prefix(words.clone()).to_string()).collect::<Vec<_>>(),
                )?;
                say("to change files in", &writes)?;
                say("to read in", &reads)?;
                Ok(Alike::Shell { reads, writes, runs: runs.into_iter().collect() })
            }
            Meaning::Within(_) => {
                say(&format!("with {} in", Similar::quote(&[argument.name])?), &writes)?;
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

/// For a tool of which no rule says how to read its arguments. Its switches must stay as they are.
fn guessed_group(case: Case<'_>) -> Group {
    let names = || case.call.arguments.keys();
    let demand = |name: &String| {
        let check = Check { key: name.clone(), matcher: Matcher(Vec::new()), place: String::new() };
        let is_switch = case.call.arguments[name].is_boolean()
            || case.definition["inputSchema"]["properties"][name]["enum"].is_array();
        let meaning = likely_meaning(name);
        (meaning.is_some() || is_switch).then_some(Demand { check, meaning })
    };
    Group {
        demands: names().filter_map(demand).collect(),
        ignore: names().filter(|name| is_content(name)).cloned().collect(),
        ..Group::default()
    }
}
