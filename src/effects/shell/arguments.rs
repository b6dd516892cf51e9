//! Sorts a program's words into flags, values and operands, by its entry in the table.

use super::reader::{Certainty, Word};
use crate::effects::effect::{Deed, Effect};
use crate::effects::programs::{self, Deeds, Flag, Program, Role, Shape, Value};

const MOST_JOINED_FLAGS: usize = 20;
pub const UNKNOWN_VALUE: &str = "has an argument whose value is not known";

/// What the words come to.
pub struct Sorted<'w> {
    /// The program and its subcommands.
    pub name: Vec<String>,
    /// The values of flags first, then the operands.
    pub arguments: Vec<Argument<'w>>,
    pub effects: Vec<Effect>,
    /// The flag that made a delete recursive.
    pub recursive_flag: Option<String>,
}

pub struct Argument<'w> {
    pub role: Role,
    pub value: Word,
    /// The whole word that it is part of.
    pub source: String,
    /// For a role that takes over, the words that are its own.
    pub rest: &'w [Word],
}

struct Sorter<'w> {
    program: &'static Program,
    /// The entry's key.
    key: String,
    shape: Shape,
    does: &'static Deeds,
    /// The flag that replaced the entry's deeds.
    instead_flag: Option<String>,
    words: &'w [Word],
    /// Each with whether it came after `--`.
    operands: Vec<(Word, bool)>,
    is_after_dashes: bool,
    sorted: Sorted<'w>,
}

impl Role {
    /// Whether the words after it are no longer the program's flags.
    fn takes_over(self) -> bool {
        matches!(
            self,
            Self::Anything
                | Self::Script
                | Self::Module
                | Self::Command
                | Self::Environment
                | Self::InputCommand
        )
    }
}

/// `name` is the program as the command spells it, and `key` its entry.
pub fn sort<'w>(name: &str, key: &str, program: &'static Program, words: &'w [Word]) -> Sorted<'w> {
    let sorted =
        Sorted { name: vec![name.into()], arguments: Vec::new(), effects: Vec::new(), recursive_flag: None };
    if matches!(words, [only] if only.certainty == Certainty::Known && program.only_prints_with(&only.text)) {
        return sorted;
    }
    let mut sorter = Sorter {
        program,
        key: key.to_owned(),
        shape: program.shape(),
        does: &program.does,
        instead_flag: None,
        words,
        operands: Vec::new(),
        is_after_dashes: false,
        sorted,
    };
    while let Some(word) = sorter.next() {
        sorter.word(word);
    }
    sorter.finish()
}

impl<'w> Sorter<'w> {
    fn next(&mut self) -> Option<&'w Word> {
        let (word, rest) = self.words.split_first()?;
        self.words = rest;
        Some(word)
    }

    fn add_deeds(&mut self, deeds: impl Iterator<Item = (Deed, &'static str)>, cause: &str) {
        for (deed, what) in deeds {
            let mut effect = Effect::caused(deed, what, cause);
            // Running the program is covered by any prefix of it. All else must be named.
            if let Effect::Does { deed: Deed::Runs, cause, subject, .. } = &mut effect {
                (*cause, *subject) = (self.sorted.name.first().cloned(), self.sorted.name.join(" "));
            }
            self.sorted.effects.push(effect);
        }
    }

    fn unknown(&mut self, what: &'static str, word: &Word) {
        self.sorted.effects.push(match word.certainty {
            Certainty::Known => Effect::caused(Deed::Unknown, what, &word.text),
            _ => Effect::unknown(what, &word.text),
        });
    }

    fn add(&mut self, role: Role, value: Word, source: &str) {
        let rest = match role {
            Role::FoundCommand => {
                let is_end = |at: &usize| match self.words[*at].text.as_str() {
                    "+" => self.words[..*at].last().is_some_and(|before| before.text == "{}"),
                    text => text == ";",
                };
                let end = (0..self.words.len()).find(is_end).unwrap_or(self.words.len());
                let (own, rest) = self.words.split_at(end);
                // A word that is not known could end the command, and what follows would be find's own.
                if let Some(word) = own.iter().find(|word| word.certainty != Certainty::Known) {
                    self.unknown(UNKNOWN_VALUE, word);
                }
                self.words = rest.get(1..).unwrap_or_default();
                own
            }
            _ if role.takes_over() => std::mem::take(&mut self.words),
            _ => &[],
        };
        self.sorted.arguments.push(Argument { role, value, source: source.to_owned(), rest });
    }

    fn role_of_operand(&self, index: usize, is_after_dashes: bool) -> Role {
        match (self.program.after_dashes, self.shape.first) {
            (Some(role), _) if is_after_dashes => role,
            (_, Some(role)) if index == 0 => role,
            _ => self.shape.operands,
        }
    }

    fn word(&mut self, word: &'w Word) {
        let (text, role) =
            (word.text.as_str(), self.role_of_operand(self.operands.len(), self.is_after_dashes));
        // What starts with plain text and goes on with an expansion is no flag.
        let could_be_flag = match word.certainty {
            Certainty::Known | Certainty::Matched => text.starts_with('-') && text != "-",
            Certainty::Opaque => !text.trim_start_matches('"').starts_with(char::is_alphanumeric),
            Certainty::Unbounded => true,
        };
        let has_no_flags =
            role == Role::Anything && (self.program.known_flags.is_empty() || !self.operands.is_empty());
        if !could_be_flag || self.is_after_dashes || has_no_flags {
            self.operand(word, role);
        } else if word.certainty != Certainty::Known {
            self.unknown(UNKNOWN_VALUE, word);
            if role == Role::DeleteTree {
                self.operand(word, role);
            }
        } else if text == "--" && self.program.joins_flags() && self.program.flag(text).is_none() {
            self.is_after_dashes = true;
        } else if self.is_late() && self.shape.operands == Role::Write {
            self.unknown("has a flag that could be taken for a file to write", word);
        } else if self.flags(word).is_none() {
            self.unknown("has a flag that the gate does not know", word);
        }
    }

    fn operand(&mut self, word: &'w Word, role: Role) {
        if self.program.has_subcommands && self.operands.is_empty() && !self.is_after_dashes {
            let key = format!("{} {}", self.key, word.text);
            let is_one_name = word.certainty == Certainty::Known && !word.text.contains(' ');
            if let Some(program) = programs::find(&key)
                && is_one_name
            {
                (self.program, self.key, self.shape, self.does) =
                    (program, key, program.shape(), &program.does);
                self.instead_flag = None;
                return self.sorted.name.push(word.text.clone());
            }
            if role == Role::None {
                self.unknown("has a subcommand that the gate does not know", word);
                self.sorted.name.push(word.text.clone());
                return self.add(Role::Anything, word.clone(), &word.text);
            }
        }
        self.add_deeds(self.program.deeds_of(&word.text), &word.text);
        if !word.has_value() && role != Role::Anything && !self.program.patterns().is_empty() {
            self.unknown(UNKNOWN_VALUE, word);
        }
        if role.takes_over() {
            self.shape.default = None;
            self.add(role, word.clone(), &word.text);
        } else {
            self.operands.push((word.clone(), self.is_after_dashes));
        }
    }

    /// `None` if the word has a flag that the entry lacks.
    fn flags(&mut self, word: &'w Word) -> Option<()> {
        let text = word.text.as_str();
        let (name, attached) = text.split_once('=').map_or((text, None), |(name, value)| (name, Some(value)));
        if text[1..].bytes().all(|byte| byte.is_ascii_digit()) && self.program.flag("-NUM").is_some() {
            return Some(());
        }
        let is_whole = text.starts_with("--") || !self.program.joins_flags() || name.len() > 2;
        // Asking the project's code for help does no more than running it.
        if ["--help", "--version"].contains(&text) && self.does.iter().any(|(deed, _)| deed == Deed::Runs) {
            return Some(());
        }
        if let Some(flag) = self.program.flag(name)
            && is_whole
            && name != "-NUM"
        {
            return self.flag(name, flag, attached, word);
        }
        if text.starts_with("--") || !self.program.joins_flags() {
            return None;
        }
        for (at, letter) in text.char_indices().skip(1) {
            let (name, rest) = (format!("-{letter}"), &text[at + letter.len_utf8()..]);
            if at > MOST_JOINED_FLAGS {
                return None;
            }
            let flag = self.program.flag(&name)?;
            if flag.value != Value::None {
                return self.flag(&name, flag, Some(rest).filter(|rest| !rest.is_empty()), word);
            }
            self.flag(&name, flag, None, word)?;
        }
        Some(())
    }

    fn flag(&mut self, name: &str, flag: Flag, attached: Option<&str>, word: &'w Word) -> Option<()> {
        if let Some(variant) = self.program.variant(flag) {
            // Some programs take no flag after an operand, so such a flag must not make the others mean less.
            if self.sorted.name.len() == 1 && !self.operands.is_empty() && variant.takes_back() {
                return None;
            }
            let was_recursive = self.shape.operands == Role::DeleteTree;
            self.shape.apply(variant);
            if !was_recursive && self.shape.operands == Role::DeleteTree {
                self.sorted.recursive_flag = Some(word.text.clone());
            }
            self.add_deeds(variant.does.iter(), &word.text);
            if let Some(instead) = &variant.instead {
                // A second such flag must not take back what the first one does.
                if let Some(earlier) = self.instead_flag.replace(word.text.clone()) {
                    self.add_deeds(self.does.iter(), &earlier);
                }
                self.does = instead;
            }
        }
        let (role, value, source) = match (flag.value, attached) {
            (Value::None, Some(_)) => return None,
            (Value::None | Value::Attached(_), None) => return Some(()),
            (Value::Required(role) | Value::Attached(role), Some(value)) => (role, Word::known(value), word),
            (Value::Required(role), None) => {
                let value = self.next()?;
                self.add_as_operand_too(value, role);
                (role, value.clone(), value)
            }
        };
        // Some programs take `-o=x` for `-o x`, and others for `-o =x`.
        if value.text.starts_with('=') && attached.is_some() && role != Role::Text {
            return None;
        }
        let bare = value.text.trim_start_matches('=');
        self.add_deeds(self.program.deeds_of(&format!("{name}={bare}")), &source.text);
        if matches!(value.certainty, Certainty::Matched | Certainty::Unbounded) {
            self.unknown("gives a flag a value that may be several words", &value);
        } else if value.certainty == Certainty::Opaque && !self.program.patterns().is_empty() {
            self.unknown(UNKNOWN_VALUE, &value);
        }
        if role.takes_over() {
            self.shape.default = None;
        }
        self.add(role, value, &source.text);
        Some(())
    }

    /// BSD's tools take no flag after an operand. To them, such a flag and its value are operands too.
    fn is_late(&self) -> bool {
        self.sorted.name.len() == 1 && self.does.iter().count() == 0 && !self.operands.is_empty()
    }

    fn add_as_operand_too(&mut self, value: &Word, role: Role) {
        let is_number = value.text.bytes().all(|byte| byte.is_ascii_digit());
        let own = self.shape.operands;
        if self.is_late()
            && self.program.joins_flags()
            && role == Role::Text
            && !is_number
            && own != Role::None
        {
            self.add(own, value.clone(), &value.text);
        }
    }

    fn finish(mut self) -> Sorted<'w> {
        // `git checkout -b` is not `git checkout`.
        self.sorted.name.extend(self.instead_flag.take());
        let cause = self.sorted.name.last().cloned().unwrap_or_default();
        self.add_deeds(self.does.iter(), &cause);
        if self.shape.operands == Role::DeleteTree {
            self.sorted.recursive_flag.get_or_insert(cause);
        }
        // A first operand of its own, such as a pattern, leaves room for the default after it.
        let leading = usize::from(
            self.shape.first.is_some_and(|first| first != self.shape.operands)
                && self.shape.operands != Role::None,
        );
        let needs_default = self.operands.len() <= leading;
        if let Some(default) = self.shape.default.filter(|default| needs_default && !default.is_empty()) {
            self.operands.push((Word::known(default), false));
        }
        let operands = std::mem::take(&mut self.operands);
        for (index, (word, is_after_dashes)) in operands.iter().enumerate() {
            let last = if index + 1 == operands.len() && index > 0 { self.shape.last } else { None };
            let role = last.unwrap_or(self.role_of_operand(index, *is_after_dashes));
            // With more or fewer matches, another word would have this role.
            if role != self.shape.operands
                && matches!(word.certainty, Certainty::Matched | Certainty::Unbounded)
            {
                self.unknown("has a pattern where one word is expected", word);
            }
            self.add(role, word.clone(), &word.text);
        }
        self.sorted
    }
}
