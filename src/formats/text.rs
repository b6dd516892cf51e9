//! Makes untrusted text safe to read: nothing hidden, nothing that steers a terminal.

use std::borrow::Cow;
use std::fmt::Write;

use unicode_general_category::{GeneralCategory as Category, get_general_category};

/// Whether a character shows as nothing, passes for a space, or changes how its neighbours show.
pub fn is_invisible(c: char) -> bool {
    if c.is_ascii() {
        return c.is_ascii_control() && !matches!(c, '\n' | '\t');
    }
    let by_category = matches!(
        get_general_category(c),
        Category::Control
            | Category::Format
            | Category::LineSeparator
            | Category::ParagraphSeparator
            | Category::SpaceSeparator
            | Category::PrivateUse
            | Category::Unassigned
    );
    // Letters and marks that draw nothing: fillers, variation selectors, the blank Braille cell.
    by_category
        || matches!(c,
            '\u{34f}' | '\u{115f}' | '\u{1160}' | '\u{17b4}' | '\u{17b5}' | '\u{180b}'..='\u{180f}'
            | '\u{2800}' | '\u{3164}' | '\u{fe00}'..='\u{fe0f}' | '\u{ffa0}' | '\u{e0100}'..='\u{e01ef}')
}

pub fn code_point(c: char) -> String {
    format!("U+{:04X}", u32::from(c))
}

/// Writes each invisible character as `⟨U+200B⟩`. Line breaks stay.
pub fn visible(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if is_invisible(c) {
            let _ = write!(shown, "⟨{}⟩", code_point(c));
        } else {
            shown.push(c);
        }
    }
    shown
}

/// As [`visible`], on one line, so that the text cannot pose as the lines around it.
pub fn one_line(text: &str) -> String {
    visible(text).replace('\n', "⏎").replace('\t', "⇥")
}

/// At most `limit` characters; an ellipsis is the last one if any were cut.
pub fn cut(text: &str, limit: usize) -> Cow<'_, str> {
    if text.chars().nth(limit).is_none() {
        return Cow::Borrowed(text);
    }
    Cow::Owned(text.chars().take(limit.saturating_sub(1)).chain(['…']).collect())
}

/// For a path or an address, whose end matters too.
pub fn cut_in_the_middle(text: &str, limit: usize) -> String {
    match text.chars().count() {
        length if length <= limit => text.to_owned(),
        length => {
            text.chars().take(limit / 2).chain(['…']).chain(text.chars().skip(length - limit / 2)).collect()
        }
    }
}

/// At most `limit` characters of the first line, with an ellipsis if there is more.
pub fn first_line(text: &str, limit: usize) -> String {
    let start = cut(text.trim(), limit);
    match start.split_once('\n') {
        Some((line, _)) => format!("{} …", line.trim_end()),
        None => start.into_owned(),
    }
}

/// The start of someone else's text, on one line.
pub fn brief(text: &str, limit: usize) -> String {
    one_line(&cut(text, limit))
}

/// Whether a server that ignores letter case could take one name for the other.
pub fn equal_ignoring_case(a: &str, b: &str) -> bool {
    // Through upper case as well, since Go's decoder takes ſ for s and the Kelvin sign for k.
    fn fold(text: &str) -> impl Iterator<Item = char> {
        text.chars().flat_map(char::to_uppercase).flat_map(char::to_lowercase)
    }
    if a.is_ascii() && b.is_ascii() { a.eq_ignore_ascii_case(b) } else { fold(a).eq(fold(b)) }
}

fn distance(a: &str, b: &str) -> usize {
    let fold = |text: &str| text.to_lowercase().replace(['-', '_', ' '], "");
    strsim::damerau_levenshtein(&fold(a), &fold(b))
}

/// Whether `word` is one slip of the fingers from `meant`. Short words that close are often both real.
pub fn is_slip(word: &str, meant: &str) -> bool {
    distance(word, meant) <= usize::from(meant.len() > 3)
}

/// The candidate that `word` most likely misspells.
pub fn closest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    candidates
        .into_iter()
        .map(|candidate| (distance(word, candidate), candidate))
        .filter(|(distance, candidate)| *distance <= (candidate.len() / 3).clamp(1, 3))
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, candidate)| candidate)
}

/// "1 action", "2 actions".
pub fn count(number: impl TryInto<u64>, noun: &str) -> String {
    match number.try_into().unwrap_or_default() {
        1 => format!("1 {noun}"),
        number => format!("{number} {noun}s"),
    }
}

/// With its first letter in upper case.
pub fn capitalized(words: &str) -> String {
    let mut letters = words.chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect()
}

/// "`a`, `b` and `c`".
pub fn listed(items: impl IntoIterator<Item = impl AsRef<str>>, last_joint: &str) -> String {
    let mut items: Vec<_> = items.into_iter().map(|item| format!("`{}`", item.as_ref())).collect();
    match items.pop() {
        Some(last) if items.is_empty() => last,
        Some(last) => format!("{} {last_joint} {last}", items.join(", ")),
        None => String::new(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hidden_characters_are_named_and_ordinary_ones_are_not() {
        assert_eq!(
            visible("a\u{202e}b\u{200b}\x1b[2J\r\u{3164}"),
            "a⟨U+202E⟩b⟨U+200B⟩⟨U+001B⟩[2J⟨U+000D⟩⟨U+3164⟩"
        );
        assert_eq!(visible("Zoë 東京 שלום 🙂\n\t"), "Zoë 東京 שלום 🙂\n\t");
        assert_eq!(one_line("a\nb\tc"), "a⏎b⇥c");
    }

    #[test]
    fn cutting_counts_characters() {
        assert_eq!(cut("ééé", 3), "ééé");
        assert_eq!(cut("éééé", 3), "éé…");
    }

    #[test]
    fn only_near_misses_are_suggested() {
        assert_eq!(closest("aproval", ["alias", "approval"]), Some("approval"));
        assert_eq!(closest("allowedTools", ["allowed_tools"]), Some("allowed_tools"));
        assert_eq!(closest("colour", ["alias", "approval"]), None);
        assert_eq!([closest("acount", ["amounts"]), closest("bc", ["to"])], [Some("amounts"), None]);
        let slips =
            [("amonut", "amount"), ("paths", "path"), ("TO", "to"), ("amount", "account"), ("bc", "bcc")];
        assert_eq!(slips.map(|(word, meant)| is_slip(word, meant)), [true, true, true, false, false]);
    }
}
