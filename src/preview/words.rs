//! What a preview shows: a sentence for each look, and its evidence.

use std::time::Duration;

use serde_json::Value;
use similar::{ChangeTag, TextDiff};

use super::patch;
use crate::action::{Action, Consequence, Found, Look, MASK, Mask, Secrets, Weight, json, text};
use crate::policy::words_of;

/// A result that fits in its sentence needs no other place.
const LONGEST_SAID: usize = 160;

/// The unchanged lines that are shown around a change, where there is room.
pub const CONTEXT: usize = 3;

const DIFF_TIME: Duration = Duration::from_millis(50);

/// One look, masked and ready to show.
pub struct Exhibit {
    pub title: String,
    pub tool: String,
    /// Such as `made` or `failed`.
    pub status: &'static str,
    pub consequences: Vec<Consequence>,
    pub body: Body,
    /// What was found before, if the second look differs.
    pub former: Option<Body>,
    /// For a count, where its statement starts.
    statement: Option<usize>,
}

#[derive(Clone, PartialEq)]
pub enum Body {
    /// Why there is nothing more to show, as a sentence.
    Note(String),
    /// It is all in the exhibit's sentence.
    Said(String),
    Text(String),
    /// A diff that the server made, with a sign before each change.
    Patch(String),
    /// What is there, and the argument that would replace it.
    Diff {
        argument: String,
        old: String,
        new: String,
    },
}

impl Body {
    /// What was found, or why nothing was.
    pub fn text(&self) -> &str {
        match self {
            Self::Note(text) | Self::Said(text) | Self::Text(text) | Self::Patch(text) => text,
            Self::Diff { old, .. } => old,
        }
    }

    /// For a surface that has only text. A diff has its changes, with `context` lines around each.
    pub fn lines(&self, context: usize) -> String {
        match self {
            Self::Diff { old, new, .. } => unified(old, new, context),
            other => other.text().to_owned(),
        }
    }
}

impl Exhibit {
    /// Whether its consequences leave nothing to add.
    pub fn is_all_said(&self) -> bool {
        matches!(self.body, Body::Said(_)) || self.status == "absent"
    }

    /// What has changed since the approval, as text.
    pub fn change(&self, context: usize) -> Option<String> {
        Some(unified(self.former.as_ref()?.text(), self.body.text(), context))
    }

    /// The same in one line.
    pub fn change_in_brief(&self) -> Option<String> {
        let title = &self.title;
        Some(match (self.former.as_ref()?, &self.body) {
            (Body::Said(was), Body::Said(now)) => format!("{title} was {was}, and is now {now}"),
            (Body::Note(was), _) if was == PENDING => format!("{title} had no preview yet"),
            (Body::Said(was), _) => format!("{title} was {was}, and cannot be found now"),
            _ => format!("{title} has changed"),
        })
    }
}

const PENDING: &str = "It is not made yet, and needs its server to be running.";

fn unified(old: &str, new: &str, context: usize) -> String {
    let diff = TextDiff::configure().timeout(DIFF_TIME).diff_lines(old, new);
    diff.unified_diff()
        .context_radius(context)
        .missing_newline_hint(false)
        .to_string()
        .trim_end_matches('\n')
        .to_owned()
}

/// `mask` is the action's own, or none once its values are revealed.
pub fn exhibits(action: &Action, mask: &Mask) -> Vec<Exhibit> {
    // Nobody was asked about such a call, so nobody needed a preview.
    if action.preview.is_empty() || (action.preview.is_pending() && action.status.is_final()) {
        return Vec::new();
    }
    let secrets = if mask.is_empty() { Secrets::default() } else { action.secrets() };
    let wording = Wording { action, mask, secrets };
    let exhibit = |(index, look): (usize, &Look)| {
        let former = action.former_preview.as_ref().and_then(|former| former.0.get(index));
        let former = former.filter(|former| !former.found.is_same_as(&look.found));
        Exhibit { former: former.map(|former| wording.exhibit(former).body), ..wording.exhibit(look) }
    };
    action.preview.0.iter().enumerate().map(exhibit).collect()
}

/// The call's own consequences, each with its count of rows where there is one.
pub fn with_counts(action: &Action, exhibits: &[Exhibit]) -> Vec<Consequence> {
    let mut consequences = action.outline.consequences.clone();
    let steps = action.outline.scripts.iter().flat_map(|script| &script.steps);
    let first_change = steps.filter(|(_, weight)| *weight > Weight::Plain).map(|(start, _)| *start).min();
    for consequence in &mut consequences {
        let Some(start) = consequence.statement.take() else { continue };
        consequence.words += &match exhibits.iter().find(|exhibit| exhibit.statement == Some(start)) {
            Some(Exhibit { body: Body::Said(rows), .. }) if first_change < Some(start) => {
                format!(" ({rows} before the earlier steps run)")
            }
            Some(Exhibit { body: Body::Said(rows), .. }) => format!(" ({rows})"),
            Some(_) => " (not counted)".into(),
            None => continue,
        };
    }
    consequences
}

struct Wording<'a> {
    action: &'a Action,
    mask: &'a Mask,
    secrets: Secrets,
}

impl Wording<'_> {
    /// Servers often answer with JSON in a text, whose fields are masked like a result's.
    fn masked(&self, text: &str) -> String {
        if self.mask.is_empty() {
            return text.to_owned();
        }
        let fields =
            serde_json::from_str(text).ok().filter(|value: &Value| value.is_object() || value.is_array());
        let masked = fields.and_then(|fields| {
            Some(self.mask.scrub(fields.clone(), &self.secrets)).filter(|new| *new != fields)
        });
        masked
            .map(|fields| json::pretty(&fields))
            .or_else(|| self.secrets.scrub(text))
            .unwrap_or_else(|| text.to_owned())
    }

    fn argument(&self, name: &str) -> String {
        self.mask.apply(&self.action.call.arguments).get(name).map(json::plain).unwrap_or_default()
    }

    fn exhibit(&self, look: &Look) -> Exhibit {
        let (recipe, title) =
            (&look.recipe, self.masked(self.action.call.folders.shorten(&look.recipe.title)));
        let mut consequences = Vec::new();
        let mut say = |weight, words: String| consequences.push(Consequence::new(weight, words));
        let is_diff = recipe.diff.is_some();
        let mut lacking = |status, short: &str, note: String| {
            if recipe.count.is_none() {
                say(Weight::Caution, format!("No preview of {title}: {short}"));
            }
            (status, Body::Note(note))
        };
        let (status, body) = match &look.found {
            Found::Pending => lacking("pending", "it is not made yet", PENDING.into()),
            Found::NotMade(why) => lacking("not_made", why, format!("It was not made: {why}.")),
            Found::Slow => {
                lacking("slow", "it took too long", "It timed out: the server was too slow.".into())
            }
            Found::Failed(words) => {
                lacking("failed", "it failed", format!("It failed: {}", self.masked(words)))
            }
            Found::Absent => {
                if is_diff {
                    say(Weight::Plain, format!("Creates {title}"));
                }
                ("absent", Body::Note("It does not exist.".into()))
            }
            Found::Binary { .. } => {
                if is_diff {
                    say(Weight::Danger, format!("Overwrites {title}, which is binary"));
                }
                ("binary", Body::Note("It is binary, so it is not shown.".into()))
            }
            Found::Text { text, size, secrets, .. } => {
                for secret in secrets {
                    say(
                        Weight::Danger,
                        format!("Includes what looks like a secret: {}", self.masked(secret)),
                    );
                }
                let is_cut = text.len() < *size;
                let body = match &recipe.diff {
                    Some(_) if is_cut => {
                        say(Weight::Danger, format!("Overwrites {title}, which is too large to compare"));
                        Body::Note(format!("It is too large to show: {size} bytes."))
                    }
                    Some(argument) => self.diff(argument, text, &title, &mut say),
                    None if is_cut => self.other(
                        look,
                        &format!("{text}\n… It is too large, and is cut here: {size} bytes in all."),
                        &mut say,
                    ),
                    None => self.other(look, text, &mut say),
                };
                (if is_cut { "too_large" } else { "made" }, body)
            }
        };
        Exhibit {
            title,
            tool: look.tool.clone(),
            status,
            consequences,
            body,
            former: None,
            statement: recipe.count,
        }
    }

    fn diff(&self, argument: &str, old: &str, title: &str, say: &mut impl FnMut(Weight, String)) -> Body {
        // What a masked argument replaces is as secret as that argument.
        if self.mask.hides(argument) {
            say(Weight::Caution, format!("Overwrites {title}"));
            return Body::Note(MASK.into());
        }
        let (old, new) = (self.masked(old), self.masked(&self.argument(argument)));
        let diff = TextDiff::configure().timeout(DIFF_TIME).diff_lines(&old, &new);
        let count = |tag| diff.iter_all_changes().filter(|change| change.tag() == tag).count();
        let (removed, added, all) = (count(ChangeTag::Delete), count(ChangeTag::Insert), old.lines().count());
        let adds = text::count(added, "line");
        match removed {
            0 if added == 0 => say(Weight::Plain, format!("Leaves {title} as it is")),
            0 => say(Weight::Plain, format!("Adds {adds} to {title}")),
            _ => say(
                if removed * 2 >= all { Weight::Danger } else { Weight::Caution },
                format!(
                    "Overwrites {title}: removes {removed} of its {}, and adds {added}",
                    text::count(all, "line")
                ),
            ),
        }
        Body::Diff { argument: argument.to_owned(), old, new }
    }

    fn other(&self, look: &Look, found: &str, say: &mut impl FnMut(Weight, String)) -> Body {
        let (recipe, found) = (&look.recipe, self.masked(found));
        let is_patch = patch::is_patch(&found);
        let is_short = !found.trim().contains('\n') && found.chars().nth(LONGEST_SAID).is_none();
        let gist = match found.trim() {
            _ if is_patch => patch::extent(&found),
            "" => "nothing".into(),
            words => text::cut(words, LONGEST_SAID).into_owned(),
        };
        let pieces: Vec<_> = recipe.says.iter().map(|piece| self.masked(piece)).collect();
        let (mut words, mut weight) =
            (pieces.join(&gist), if recipe.is_warning { Weight::Danger } else { Weight::Plain });
        let label = recipe.label.as_ref().map(|label| self.argument(label)).unwrap_or_default();
        if !label.is_empty() && belies(&label, &gist) {
            words += &format!(", though the agent calls it “{}”", text::cut(&label, 60));
            weight = Weight::Danger;
        }
        if !pieces.is_empty() {
            say(weight, words);
        }
        match found {
            _ if is_patch => Body::Patch(patch::for_showing(&found)),
            _ if is_short && (pieces.len() > 1 || recipe.count.is_some()) => Body::Said(gist),
            found => Body::Text(found),
        }
    }
}

/// Whether a label lacks half the words of a thing's real name, which is what it has in quotes, or else all of it.
fn belies(label: &str, found: &str) -> bool {
    let (name, label) = (words_of(found.split('"').nth(1).unwrap_or(found)), words_of(label));
    !name.is_empty() && name.iter().filter(|word| !label.contains(word)).count() * 2 >= name.len()
}
