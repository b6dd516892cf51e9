//! The files that a pattern matches now. Where shells differ, it finds all that any of them would.

use glob::{MatchOptions, Pattern};

use super::reader::{Places, Reader};
use crate::effects::effect::Access;
use crate::effects::paths::Entry;

const OPTIONS: MatchOptions =
    MatchOptions { case_sensitive: true, require_literal_separator: true, require_literal_leading_dot: true };

const LONGEST_WITH_BRACES: usize = 300;

/// A word's characters, each with whether it was quoted.
pub type Characters = [(char, bool)];

pub fn text_of(characters: &Characters) -> String {
    characters.iter().map(|(c, _)| c).collect()
}

/// Where the first `[…]` begins, and the last ends.
fn brackets(name: &Characters) -> Option<(usize, usize)> {
    let open = name.iter().position(|c| *c == ('[', false))?;
    Some((open, name.iter().rposition(|(c, _)| *c == ']').filter(|close| *close > open)?))
}

pub fn is_pattern(word: &Characters) -> bool {
    word.iter().any(|(c, is_quoted)| !is_quoted && "*?".contains(*c)) || brackets(word).is_some()
}

/// The word, which is what dash makes of `{a,b}`, and then what other shells make of it. `None` for a range,
/// or for more than one pair of braces.
pub fn alternatives(word: &Characters) -> Option<Vec<Vec<(char, bool)>>> {
    let (open, close) =
        (word.iter().position(|c| *c == ('{', false)), word.iter().rposition(|c| *c == ('}', false)));
    let mut words = vec![word.to_vec()];
    let Some((open, close)) = open.zip(close).filter(|(open, close)| open < close) else {
        return Some(words);
    };
    let inner = &word[open + 1..close];
    if !inner.contains(&(',', false)) {
        return (!text_of(inner).contains("..")).then_some(words);
    }
    let choices = inner.split(|c| *c == (',', false));
    let is_simple = word.len() <= LONGEST_WITH_BRACES && !inner.iter().any(|(c, _)| "{}".contains(*c));
    words.extend(
        choices.map(|choice| [&word[..open], choice, &word[close + 1..]].concat()).take_while(|_| is_simple),
    );
    (is_simple && words.iter().all(|word| !word.is_empty())).then_some(words)
}

/// Shells disagree on classes, and on whether `?` is a byte or a character, so both are read as `*`.
fn pattern_of(name: &Characters) -> Option<Pattern> {
    let (brackets, mut pattern, mut has_star) = (brackets(name), String::new(), false);
    for (at, (c, is_quoted)) in name.iter().enumerate() {
        let is_wild =
            (!is_quoted && "*?".contains(*c)) || brackets.is_some_and(|(from, to)| (from..=to).contains(&at));
        match (is_wild, has_star) {
            (true, true) => {}
            (true, false) => pattern.push('*'),
            (false, _) => pattern += &Pattern::escape(&c.to_string()),
        }
        has_star = is_wild;
    }
    Pattern::new(&pattern).ok()
}

impl Reader<'_> {
    /// The paths that a pattern matches, from any of the places.
    pub fn matches(&mut self, word: &Characters, places: &Places) -> Result<Vec<String>, &'static str> {
        let names: Vec<_> = word.split(|(c, _)| *c == '/').collect();
        if names.iter().any(|name| text_of(name).starts_with("**"))
            || (cfg!(windows) && text_of(word).contains('\\'))
            || word.iter().filter(|(c, _)| "*?[".contains(*c)).count() > 6
        {
            return Err("has a pattern that the gate does not expand");
        }
        let mut paths = vec![String::new()];
        for (index, name) in names.iter().enumerate() {
            let separator = if index + 1 == names.len() { "" } else { "/" };
            let mut longer = Vec::new();
            for path in paths {
                let found =
                    if is_pattern(name) { self.names_in(&path, name, places)? } else { vec![text_of(name)] };
                longer.extend(found.into_iter().map(|name| format!("{path}{name}{separator}")));
            }
            self.parser.spend(longer.iter().map(String::len).sum())?;
            paths = longer;
        }
        paths.sort();
        paths.dedup();
        Ok(paths)
    }

    fn names_in(
        &mut self,
        folder: &str,
        name: &Characters,
        places: &Places,
    ) -> Result<Vec<String>, &'static str> {
        let (pattern, mut found) = (pattern_of(name).ok_or("has a pattern that cannot be read")?, Vec::new());
        let folder = if folder.is_empty() { "." } else { folder };
        self.touch(Access::List, folder, places, None, None);
        for location in self.locate(folder, places).iter().filter(|location| location.found == Entry::Folder)
        {
            let names = self.around.list(&location.target)?.into_iter().map(|(name, _)| name);
            for name in names.chain([".".into(), "..".into()]) {
                if pattern.matches_with(&name.to_string_lossy(), OPTIONS) {
                    found.push(name.into_string().map_err(|_| "matches a name that is not text")?);
                }
            }
        }
        Ok(found)
    }
}
