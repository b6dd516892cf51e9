//! Words what each look found. It is weighed as it is, and masked only for showing.

use std::cmp::Reverse;

use serde_json::Value;
use similar::{ChangeTag, TextDiff};

use super::exhibit::{Body, DIFF_TIME, Exhibit};
use super::own_files::{self, NewContent};
use super::patch;
use crate::action::{Action, Consequence, Found, Look, MASK, Mask, Secrets, Weight};
use crate::formats::{json, text};
use crate::policy::words_of;

/// A result that fits in its sentence needs no other place.
const LONGEST_SAID: usize = 160;

/// A statement that changes this many rows is a danger, whatever its condition.
const MANY_ROWS: u64 = 100;

/// `mask` is the action's own, or none once its values are revealed.
pub fn exhibits(action: &Action, mask: &Mask) -> Vec<Exhibit> {
    // Nobody was asked about such a call, so nobody needed a preview.
    if action.preview.is_empty() || (action.preview.is_pending() && action.status.is_final()) {
        return Vec::new();
    }
    let mut secrets = if mask.is_empty() { Secrets::default() } else { action.secrets() };
    // A patch has a value's lines one by one.
    for line in mask.hidden_texts(&action.call.arguments).iter().flat_map(|text| text.lines()) {
        secrets.add(line.trim());
    }
    let wording = Wording { action, mask, secrets };
    let exhibit = |(index, look): (usize, &Look)| {
        let former = action.former_preview.as_ref().and_then(|former| former.0.get(index));
        let former = former.filter(|former| !former.found.is_same_as(&look.found));
        Exhibit { former: former.map(|former| wording.exhibit(former).into()), ..wording.exhibit(look) }
    };
    let is_told = |(index, look): &(usize, &Look)| {
        let former = action.former_preview.as_ref().and_then(|former| former.0.get(*index));
        !former.into_iter().chain([*look]).all(|look| own_files::is_silent(&action.call, look))
    };
    action.preview.0.iter().enumerate().filter(is_told).map(exhibit).collect()
}

/// The call's own consequences with their counts of rows, and those of its preview, the worst first.
pub fn consequences(action: &Action, exhibits: &[Exhibit]) -> Vec<Consequence> {
    let mut counts: Vec<_> = exhibits.iter().filter(|exhibit| exhibit.statement.is_some()).collect();
    // A count knows only where its statement starts, so there must be no doubt about the text.
    let is_counted = |argument| {
        action
            .preview
            .0
            .iter()
            .all(|look| look.recipe.count.is_none() || look.arguments.contains_key(argument))
    };
    let has_counts =
        !exhibits.is_empty() && matches!(&action.outline.scripts[..], [only] if is_counted(&only.argument));
    let mut all = Vec::new();
    for mut consequence in action.outline.consequences.iter().cloned() {
        let start = consequence.statement.take();
        let start = if has_counts { start } else { None };
        let own = counts.extract_if(.., |count| count.statement == start).next();
        let rows = own.filter(|count| count.is_all_said()).map(|count| count.body.text());
        if start.is_some() {
            consequence.words += &format!(" ({})", rows.unwrap_or("not counted"));
        }
        let rows = rows.and_then(|rows| rows.parse().ok());
        match rows {
            Some(0) if action.outline.consequences.len() == 1 => {
                consequence.weight = consequence.weight.min(Weight::Caution)
            }
            Some(MANY_ROWS..) => consequence.weight = Weight::Danger,
            _ => {}
        }
        all.push((consequence, rows));
    }
    // Such as the count for SQL that is masked.
    let lone = counts
        .iter()
        .map(|count| Consequence::new(Weight::Caution, format!("Rows touched: {}", count.body.text())));
    let of_looks = exhibits.iter().flat_map(|exhibit| exhibit.consequences.clone());
    all.extend(lone.chain(of_looks).map(|consequence| (consequence, None)));
    all.sort_by_key(|(consequence, rows)| Reverse((consequence.weight, rows.unwrap_or(u64::MAX))));
    all.into_iter().map(|(consequence, _)| consequence).collect()
}

struct Wording<'a> {
    action: &'a Action,
    mask: &'a Mask,
    secrets: Secrets,
}

impl Exhibit {
    fn say(&mut self, weight: Weight, words: String) {
        self.consequences.push(Consequence::new(weight, words));
    }

    /// There is nothing to show, and `why` ends a sentence that says so.
    fn lack(&mut self, status: &'static str, why: &str, note: String) {
        if self.statement.is_none() {
            self.say(Weight::Caution, format!("No preview of {}: {why}", self.title));
        }
        (self.status, self.gist, self.body) = (status, Some("unknown".into()), Body::Note(note));
    }
}

impl Wording<'_> {
    /// Servers often answer with JSON in a text, whose fields are masked like a result's.
    fn masked(&self, text: &str) -> String {
        if self.mask.is_empty() {
            return text.to_owned();
        }
        if let Ok(fields @ (Value::Object(_) | Value::Array(_))) = serde_json::from_str(text) {
            let masked = self.mask.scrub(fields.clone(), &self.secrets);
            if masked != fields {
                return json::pretty(&masked);
            }
        }
        self.secrets.scrub(text).unwrap_or_else(|| text.to_owned())
    }

    fn argument(&self, name: &str) -> String {
        self.action.call.arguments.get(name).map(json::plain).unwrap_or_default()
    }

    fn exhibit(&self, look: &Look) -> Exhibit {
        let (recipe, title) = (&look.recipe, self.action.call.folders.shorten(&look.recipe.title));
        let mut shown = Exhibit {
            title: title.to_owned(),
            tool: look.tool.clone(),
            status: "made",
            consequences: Vec::new(),
            body: Body::Note(String::new()),
            former: None,
            gist: None,
            statement: recipe.count,
        };
        match &look.found {
            Found::Pending => {
                shown.lack(
                    "pending",
                    "it is not made yet",
                    match self.action.call.client {
                        Some(_) => "It is made when the agent sends the call again.".into(),
                        None => "It is not made yet, and needs its server to be running.".into(),
                    },
                );
            }
            Found::NotMade(why) => shown.lack("not_made", why, format!("It was not made: {why}.")),
            Found::Slow => {
                shown.lack("slow", "it took too long", "It timed out: the server was too slow.".into())
            }
            // A database quotes single words of SQL that may be masked.
            Found::Failed(_) if recipe.count.is_some() && self.mask.hides_any(&look.arguments) => {
                shown.lack("failed", "it failed", "It failed.".into());
            }
            Found::Failed(words) => {
                shown.lack("failed", "it failed", format!("It failed: {}", self.masked(words)))
            }
            Found::Withheld { why, .. } => shown.lack("withheld", why, format!("It is not shown: {why}.")),
            Found::Absent => {
                if matches!(self.future(look, ""), Some(NewContent::Text(_) | NewContent::Displaced)) {
                    shown.say(Weight::Plain, format!("Creates {title}"));
                }
                (shown.status, shown.gist) = ("absent", Some("not there".into()));
                shown.body = Body::Said("It does not exist.".into());
            }
            Found::Binary { .. } => {
                if recipe.diff.is_some() {
                    shown.say(Weight::Danger, format!("Overwrites {title}, which is binary"));
                }
                (shown.status, shown.body) =
                    ("binary", Body::Note("It is binary, so it is not shown.".into()));
            }
            Found::Text { text, size, secrets, .. } => {
                for secret in secrets {
                    shown.say(
                        Weight::Danger,
                        format!("Includes what looks like a secret: {}", self.masked(secret)),
                    );
                }
                match &recipe.diff {
                    _ if text.len() < *size => self.too_large(look, text, *size, &mut shown),
                    Some(argument) => self.change(look, argument, text, &mut shown),
                    None => self.whole(look, text, &mut shown),
                }
            }
        }
        shown
    }

    fn too_large(&self, look: &Look, start: &str, size: usize, shown: &mut Exhibit) {
        shown.status = "too_large";
        if look.recipe.diff.is_some() {
            shown.say(Weight::Danger, format!("Overwrites {}, which is too large to compare", shown.title));
            shown.body = Body::Note(format!("It is too large to show: {size} bytes."));
        } else {
            shown.say(
                Weight::Caution,
                format!("The preview of {} is too large, so only its start is shown", shown.title),
            );
            self.whole(look, &format!("{start}\n… It is cut here, and has {size} bytes in all."), shown);
        }
    }

    /// What the call makes of the text that a look with a `diff` found.
    fn future(&self, look: &Look, old: &str) -> Option<NewContent> {
        let (call, argument) = (&self.action.call, look.recipe.diff.as_ref()?);
        Some(match call.client {
            Some(_) => own_files::future(call, &look.recipe.title, old),
            None => NewContent::Text(self.argument(argument)),
        })
    }

    fn change(&self, look: &Look, argument: &str, old: &str, shown: &mut Exhibit) {
        let (title, lines) = (shown.title.clone(), text::count(old.lines().count(), "line"));
        let (weight, words, body) = match self.future(look, old).unwrap_or(NewContent::Unknown) {
            NewContent::Text(new) => return self.diff(argument, old, new, shown),
            NewContent::Deleted => (
                Weight::Danger,
                format!("Deletes {title}, with its {lines}"),
                Body::Diff { old: old.into(), new: String::new() },
            ),
            NewContent::Displaced => (
                Weight::Danger,
                format!("Moves a file over {title}, which has {lines}"),
                Body::Text(old.into()),
            ),
            NewContent::Unknown => (
                Weight::Caution,
                format!("Changes {title}, and the gate cannot tell just where"),
                Body::Text(old.into()),
            ),
        };
        shown.say(weight, words);
        shown.body = body;
    }

    fn diff(&self, argument: &str, old: &str, new: String, shown: &mut Exhibit) {
        let title = &shown.title;
        let diff = TextDiff::configure().timeout(DIFF_TIME).diff_lines(old, &new);
        let count = |tag| diff.iter_all_changes().filter(|change| change.tag() == tag).count();
        let (removed, added, all) = (count(ChangeTag::Delete), count(ChangeTag::Insert), old.lines().count());
        let (weight, words) = match removed {
            0 if added == 0 => (Weight::Plain, format!("Leaves {title} as it is")),
            0 => (Weight::Plain, format!("Adds {} to {title}", text::count(added, "line"))),
            _ if all == 1 => {
                (Weight::Danger, format!("Overwrites {title}: removes its only line, and adds {added}"))
            }
            _ => {
                let weight = if removed * 2 >= all { Weight::Danger } else { Weight::Caution };
                let verb =
                    if removed < all && self.action.call.client.is_some() { "Changes" } else { "Overwrites" };
                (weight, format!("{verb} {title}: removes {removed} of its {all} lines, and adds {added}"))
            }
        };
        shown.say(weight, words);
        let (old, new) = (self.masked(old), self.masked(&new));
        shown.body = if self.mask.hides(argument) {
            // What a masked argument replaces is as secret as that argument.
            Body::Note(MASK.into())
        } else if old == new && removed + added > 0 {
            Body::Note("Only what is masked changes.".into())
        } else {
            Body::Diff { old, new }
        };
    }

    fn whole(&self, look: &Look, found: &str, shown: &mut Exhibit) {
        let (recipe, is_patch, masked) = (&look.recipe, patch::is_patch(found), self.masked(found));
        let is_short = !masked.trim().contains('\n') && masked.chars().nth(LONGEST_SAID).is_none();
        let gist = match masked.trim() {
            _ if is_patch => patch::extent(found),
            "" => "nothing".into(),
            words => text::cut(words, LONGEST_SAID).into_owned(),
        };
        if !recipe.says.is_empty() {
            let weight = if recipe.is_warning { Weight::Danger } else { Weight::Plain };
            let label =
                recipe.label.as_ref().filter(|name| !self.mask.hides(name)).map(|name| self.argument(name));
            match label.map(|label| (misfit(&label, found), label)) {
                Some((misfit, label)) if misfit > Weight::Plain => {
                    let remark = format!(", though the agent calls it \"{}\"", text::cut(&label, 60));
                    shown.say(weight.max(misfit), recipe.says.join(&gist) + &remark);
                }
                _ => shown.say(weight, recipe.says.join(&gist)),
            }
        }
        shown.gist = (is_patch || is_short).then(|| gist.clone());
        shown.body = match masked {
            _ if is_patch => Body::Patch(patch::for_showing(found, &self.secrets)),
            _ if is_short && (recipe.says.len() > 1 || recipe.count.is_some()) => Body::Said(gist),
            masked => Body::Text(masked),
        };
    }
}

/// How badly a label fits a thing's real name, which is what it has in quotes, or else all but its first word.
fn misfit(label: &str, found: &str) -> Weight {
    let name = found.split('"').nth(1).or(found.split_once(' ').map(|(_, rest)| rest)).unwrap_or_default();
    let (name, label, all) = (words_of(name), words_of(&text::cut(label, LONGEST_SAID)), words_of(found));
    let says_more = label.iter().any(|word| !all.contains(word));
    match name.iter().filter(|word| !label.contains(word)).count() {
        missing if missing == 0 || label.is_empty() => Weight::Plain,
        missing if says_more || missing * 2 > name.len() => Weight::Danger,
        _ => Weight::Caution,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_that_names_something_else_is_a_danger_and_a_short_one_is_not() {
        for (label, found, weight) in [
            ("Save draft button", r#"button "Save draft""#, Weight::Plain),
            ("Close icon", "button", Weight::Plain),
            ("Save button", r#"button "Save draft""#, Weight::Caution),
            ("Delete draft", r#"button "Delete account""#, Weight::Danger),
            ("Save", "generic Pay 9000", Weight::Danger),
        ] {
            assert_eq!(misfit(label, found), weight, "{label}");
        }
    }
}
