//! What a server's answer to a look says.

use regex::RegexBuilder;
use serde_json::Value;

use super::patch;
use super::plan::COUNT;
use crate::action::{Digest, Found, Outcome, Recipe};
use crate::formats::{json, text};

const LONGEST_ERROR: usize = 300;
/// The bytes of a patch that are searched for secrets.
const MOST_SEARCHED: usize = 2 << 20;

/// A number that stands alone, or under a column's default name.
const BARE_COUNT: &str = r"(?i)\A\W*(?:count\W+)?(\d+)\W*\z";

/// No more than `room` bytes of text are kept.
pub fn read(recipe: &Recipe, outcome: &Outcome, room: usize) -> Found {
    let result = match outcome {
        Outcome::Result(result) => result,
        Outcome::Error(error) => return failure(recipe, &json::plain(&error["message"])),
        // The server's own words could be about anyone's call.
        unanswered => return Found::Failed(unanswered.bare_cause().unwrap_or_default().to_owned()),
    };
    let whole = text_of(result);
    if result["isError"] == true {
        return failure(recipe, &whole.unwrap_or_default());
    }
    // A server that reads bytes as text leaves U+FFFD in place of those that are none.
    let Some(whole) = whole.filter(|text| !text.contains('\0') && !is_garbled(text)) else {
        return Found::Binary { digest: Digest::of(&result["content"]) };
    };
    let picked = match (&recipe.pick, recipe.count) {
        (Some(pattern), _) => pick(pattern, &whole),
        (None, Some(_)) => {
            pick(&format!(r"(?i){COUNT}\W*(\d+)"), &whole).or_else(|| pick(BARE_COUNT, &whole))
        }
        (None, None) => Some(whole),
    };
    match picked {
        Some(text) => keep(recipe, text, room),
        None => Found::Failed("the answer lacks the part that was looked for".into()),
    }
}

/// No more than `room` bytes of a text that was found.
pub fn keep(recipe: &Recipe, mut text: String, room: usize) -> Found {
    let (size, digest) = (text.len(), Digest::of_text(&text));
    let secrets = if recipe.diff.is_none() {
        patch::secrets_in(&text[..text.floor_char_boundary(MOST_SEARCHED)])
    } else {
        Vec::new()
    };
    if size > room {
        // At a line's end, so that no masked value is left in part.
        text.truncate(text.as_bytes()[..room].iter().rposition(|byte| *byte == b'\n').unwrap_or(0));
    }
    Found::Text { text, size, digest, secrets }
}

fn is_garbled(text: &str) -> bool {
    text.matches('\u{fffd}').count() * 10 > text.len()
}

fn failure(recipe: &Recipe, words: &str) -> Found {
    match &recipe.absent {
        Some(pattern) if pick(pattern, words).is_some() => Found::Absent,
        // It is cut between words, so that no masked value is left in part.
        _ => Found::Failed(match text::cut(words, LONGEST_ERROR) {
            start if start == words => words.to_owned(),
            start => format!("{} …", start.rsplit_once(' ').unwrap_or_default().0),
        }),
    }
}

/// `None` if any of it is not text.
fn text_of(result: &Value) -> Option<String> {
    let blocks = result["content"].as_array().map(Vec::as_slice).unwrap_or_default();
    if blocks.is_empty() {
        return Some(result.get("structuredContent").map(json::pretty).unwrap_or_default());
    }
    let texts = blocks.iter().map(|block| block["text"].as_str().or(block["resource"]["text"].as_str()));
    Some(texts.collect::<Option<Vec<_>>>()?.join("\n"))
}

/// The groups of a pattern's first match, or all of that match if it has none.
fn pick(pattern: &str, text: &str) -> Option<String> {
    let found = RegexBuilder::new(pattern).multi_line(true).build().ok()?.captures(text)?;
    let parts = found.iter().skip(usize::from(found.len() > 1)).flatten().map(|part| part.as_str());
    Some(parts.filter(|part| !part.is_empty()).collect::<Vec<_>>().join(" "))
}
