//! Expands a word as far as its value can be known before the command runs.

use brush_parser::ast::{Command, CompoundCommand};
use brush_parser::word::{Parameter, ParameterExpr, WordPiece, WordPieceWithSource};

use super::globs::{Characters, is_pattern, text_of};
use super::reader::{Certainty, Places, Reader, Word};
use super::syntax::{AMBIGUOUS, is_name_character};
use crate::effects::effect::{Deed, Effect};

/// Variables of the environment that hold no secret.
const PLAIN_VARIABLES: &str =
    "HOME PWD OLDPWD PATH USER LOGNAME SHELL LANG LC_ALL TERM TZ TMPDIR HOSTNAME OSTYPE
    RANDOM UID VIRTUAL_ENV CONDA_PREFIX CONDA_DEFAULT_ENV PYTHONPATH NODE_ENV JAVA_HOME GOPATH CI";
const SECRET_WORDS: [&str; 5] = ["KEY", "TOKEN", "SECRET", "PASS", "CREDENTIAL"];

/// A word before patterns are matched.
struct Expansion {
    characters: Vec<(char, bool)>,
    certainty: Certainty,
}

impl Expansion {
    fn push(&mut self, text: &str, is_quoted: bool) {
        self.characters.extend(text.chars().map(|c| (c, is_quoted)));
    }

    fn lose_value(&mut self, is_quoted: bool) {
        let is_one_word = is_quoted && self.certainty != Certainty::Unbounded;
        self.certainty = if is_one_word { Certainty::Opaque } else { Certainty::Unbounded };
    }
}

/// `{a,b}` and `{1..3}` make several words in some shells, and `{name}>file` sets a variable.
fn has_braces(word: &Characters) -> bool {
    let open = word.iter().position(|c| *c == ('{', false));
    let inner = open
        .zip(word.iter().rposition(|c| *c == ('}', false)))
        .and_then(|(open, close)| word.get(open + 1..close));
    inner.is_some_and(|inner| inner.contains(&(',', false)) || text_of(inner).contains(".."))
}

impl Reader<'_> {
    pub fn expand(&mut self, written: &str, places: &Places) -> Vec<Word> {
        let unknown = |certainty| vec![Word { text: written.to_owned(), certainty }];
        if written.chars().all(|c| c.is_alphanumeric() || "-_./,+%@:".contains(c)) {
            return vec![Word::known(written)];
        }
        let mut word = Expansion { characters: Vec::new(), certainty: Certainty::Known };
        let expanded =
            self.parser.word(written).and_then(|pieces| self.add_pieces(&pieces, false, places, &mut word));
        let names_descriptor = written.starts_with('{') && written[1..].starts_with(is_name_character);
        if let Err(why) =
            expanded.and(if names_descriptor && !written.contains(',') { Err(AMBIGUOUS) } else { Ok(()) })
        {
            self.unknown(why, written);
            return unknown(Certainty::Unbounded);
        }
        self.expand_tilde(&mut word);
        let (characters, text) = (&word.characters, text_of(&word.characters));
        if has_braces(characters) || (is_pattern(characters) && word.certainty == Certainty::Opaque) {
            return unknown(Certainty::Unbounded);
        }
        if matches!(word.certainty, Certainty::Opaque | Certainty::Unbounded) {
            return unknown(word.certainty);
        }
        if !is_pattern(characters) {
            return vec![Word { text, certainty: word.certainty }];
        }
        match self.matches(characters, places) {
            // As in `--include=*.py`. No command that passes can make a file that it would match.
            Ok(paths) if paths.is_empty() && text.starts_with('-') => vec![Word::known(text)],
            Ok(mut paths) => {
                // A pattern that matches nothing stays as it is.
                if paths.is_empty() || text.contains(['[', '?']) || places.0.len() > 1 {
                    paths.push(text);
                }
                paths.into_iter().map(|text| Word { text, certainty: Certainty::Matched }).collect()
            }
            Err(why) => {
                self.unknown(why, written);
                unknown(Certainty::Unbounded)
            }
        }
    }

    fn expand_tilde(&self, word: &mut Expansion) {
        let characters = &word.characters;
        // Shells differ on `~` after `=` or `:`, and zsh turns `=ls` into a path.
        let is_odd = |pair: &Characters| matches!(pair, [('=' | ':', false), ('~', false)]);
        match characters[..] {
            _ if characters.windows(2).any(is_odd) => word.lose_value(true),
            [('=', false), (next, _), ..] if next.is_alphabetic() => word.lose_value(true),
            [('~', false)] | [('~', false), ('/', false), ..] => match self.around.with_home("~") {
                Some(home) => drop(word.characters.splice(..1, home.chars().map(|c| (c, true)))),
                None => word.lose_value(true),
            },
            [('~', false), ..] => word.lose_value(true),
            _ => {}
        }
    }

    /// Finds the commands and variables in a here-document.
    pub fn expand_document(&mut self, body: &str, places: &Places) {
        if !body.contains(['$', '`']) {
            return;
        }
        let mut word = Expansion { characters: Vec::new(), certainty: Certainty::Known };
        let expanded =
            self.parser.document(body).and_then(|pieces| self.add_pieces(&pieces, true, places, &mut word));
        if let Err(why) = expanded {
            self.unknown(why, "");
        }
    }

    fn add_pieces(
        &mut self,
        pieces: &[WordPieceWithSource],
        is_quoted: bool,
        places: &Places,
        word: &mut Expansion,
    ) -> Result<(), &'static str> {
        // Whether a `$` or a variable came just before.
        let mut follows_dollar = false;
        for piece in pieces.iter().map(|piece| &piece.piece) {
            match piece {
                WordPiece::Text(text) if hides_syntax(text, is_quoted, follows_dollar) => {
                    return Err(AMBIGUOUS);
                }
                WordPiece::Text(text) => word.push(text, is_quoted),
                WordPiece::SingleQuotedText(text) => word.push(text, true),
                WordPiece::EscapeSequence(text) => word.push(&text[1..], true),
                WordPiece::DoubleQuotedSequence(inner) => self.add_pieces(inner, true, places, word)?,
                WordPiece::AnsiCQuotedText(_) => word.lose_value(true),
                WordPiece::ParameterExpansion(ParameterExpr::Parameter { parameter, indirect: false }) => {
                    self.add_parameter(parameter, is_quoted, places, word)?;
                }
                WordPiece::CommandSubstitution(command) => {
                    self.substitute(command, places)?;
                    word.lose_value(is_quoted);
                }
                WordPiece::BackquotedCommandSubstitution(command)
                    if !command.contains(['\\', '`', '#', '\n']) =>
                {
                    self.substitute(command, places)?;
                    word.lose_value(is_quoted);
                }
                _ => return Err("has an expansion that the gate does not follow"),
            }
            follows_dollar = match piece {
                WordPiece::Text(text) => text.ends_with('$'),
                other => matches!(other, WordPiece::ParameterExpansion(_)),
            };
        }
        Ok(())
    }

    fn add_parameter(
        &mut self,
        parameter: &Parameter,
        is_quoted: bool,
        places: &Places,
        word: &mut Expansion,
    ) -> Result<(), &'static str> {
        let name = match parameter {
            Parameter::Named(name) => name,
            Parameter::Positional(_) | Parameter::Special(_) => {
                word.lose_value(false);
                return Ok(());
            }
            _ => return Err("has an expansion that the gate does not follow"),
        };
        let value = match (self.variables.get(name), name.as_str(), &places.0[..]) {
            (Some(value), ..) => value.clone(),
            (None, "HOME", _) => self.around.with_home("~").map(Word::known),
            (None, "PWD", [Some(place)]) => place.to_str().map(Word::known),
            _ if PLAIN_VARIABLES.split_whitespace().any(|plain| plain == name) => None,
            _ => {
                let is_secret = SECRET_WORDS.iter().any(|word| name.to_uppercase().contains(word));
                let deed = if is_secret { Deed::Secrets } else { Deed::Unknown };
                self.add(Effect::of(deed, "reads a variable that may hold a secret", name));
                None
            }
        };
        let stays_whole = |value: &Word| {
            is_quoted
                || !(value.text.is_empty()
                    || value.text.contains(|c: char| c.is_whitespace() || "*?[\\".contains(c)))
        };
        match value.filter(|value| value.has_value() && stays_whole(value)) {
            Some(value) => {
                word.push(&value.text, true);
                if word.certainty == Certainty::Known {
                    word.certainty = value.certainty;
                }
            }
            None => word.lose_value(is_quoted),
        }
        Ok(())
    }

    /// The command must be all that stands between two brackets, or a shell would end it elsewhere.
    fn substitute(&mut self, command: &str, places: &Places) -> Result<(), &'static str> {
        let mut open = 0;
        for bracket in command.matches(['(', ')']) {
            open += if bracket == "(" { 1 } else { -1 };
            // Older versions of bash count brackets, even in a here-document.
            if open < 0 && command.contains("<<") {
                return Err(AMBIGUOUS);
            }
        }
        let program = self.parser.program(&format!("( {command})"))?;
        let [list] = &program.complete_commands[..] else { return Err(AMBIGUOUS) };
        let [item] = &list.0[..] else { return Err(AMBIGUOUS) };
        let ([Command::Compound(CompoundCommand::Subshell(subshell), None)], []) =
            (&item.0.first.seq[..], &item.0.additional[..])
        else {
            return Err(AMBIGUOUS);
        };
        self.nested(|reader| drop(reader.list(&subshell.list, places.clone())));
        Ok(())
    }
}

/// Whether what the parser took for plain text would mean more to a shell.
fn hides_syntax(text: &str, is_quoted: bool, follows_dollar: bool) -> bool {
    // zsh reads `$name[1]`, `$name:h`, `$=name` and their like as one expansion.
    let goes_on = |rest: &str| rest.starts_with(['(', '{', '[', '=', '~', '^', '+']);
    let is_modifier = text.strip_prefix(':').is_some_and(|rest| rest.starts_with(char::is_alphabetic));
    text.contains('`')
        || text.split('$').skip(1).any(goes_on)
        || (follows_dollar && (text.starts_with(['(', '{', '[', '~', '^']) || is_modifier))
        || (!is_quoted && text.contains([' ', '\t', '\n', ';', '&', '|', '<', '>', '(', ')']))
}
