//! Expands a word as far as its value can be known before the command runs.

use brush_parser::ast::{Command, CompoundCommand};
use brush_parser::word::{Parameter, ParameterExpr, WordPiece, WordPieceWithSource};

use super::globs::{self, Characters, is_pattern, text_of};
use super::reader::{Certainty, Places, Reader, Word};
use super::syntax::{AMBIGUOUS, is_name_character};
use crate::effects::effect::{Deed, Effect};

/// Variables of the environment that hold no secret.
const PLAIN_VARIABLES: &str =
    "HOME PWD OLDPWD PATH USER LOGNAME SHELL LANG LC_ALL TERM TZ TMPDIR HOSTNAME OSTYPE
    RANDOM UID VIRTUAL_ENV CONDA_PREFIX CONDA_DEFAULT_ENV PYTHONPATH NODE_ENV JAVA_HOME GOPATH CI";
const SECRET_WORDS: [&str; 5] = ["KEY", "TOKEN", "SECRET", "PASS", "CREDENTIAL"];

/// In the parser's steps.
const COST_OF_A_WORD: usize = 200;

/// A word before patterns are matched.
#[derive(Default)]
struct Expansion {
    characters: Vec<(char, bool)>,
    certainty: Certainty,
    /// How many pieces of text it was joined from.
    parts: usize,
}

impl Expansion {
    fn push(&mut self, text: &str, is_quoted: bool) {
        self.parts += 1;
        self.characters.extend(text.chars().map(|c| (c, is_quoted)));
    }

    fn lose_value(&mut self, is_quoted: bool) {
        let is_one_word = is_quoted && self.certainty != Certainty::Unbounded;
        self.certainty = if is_one_word { Certainty::Opaque } else { Certainty::Unbounded };
    }
}

/// As in `--include=*.{c,h}`, where braces give one flag several times.
fn is_flag_with_value(written: &str) -> bool {
    written.starts_with("--") && written.split('{').next().is_some_and(|start| start.contains('='))
}

/// `"$(cat <<'TAG' … TAG )"`, in which agents write a commit's message. It is plain text.
fn is_quoted_document(written: &str) -> bool {
    let body = || {
        let (tag, rest) = written.strip_prefix("\"$(cat <<'")?.split_once("'\n")?;
        let body = rest.strip_suffix(")\"")?.trim_end_matches(' ').strip_suffix(&format!("\n{tag}\n"))?;
        let is_plain = tag.chars().all(is_name_character) && !body.lines().any(|line| line.starts_with(tag));
        is_plain.then_some(body)
    };
    body().is_some_and(|body| !closes_early(body) || !body.contains(['$', '`', '"']))
}

/// Older versions of bash end a substitution at a `)` without a partner, even in a here-document.
fn closes_early(text: &str) -> bool {
    let mut open = 0;
    text.matches(['(', ')']).any(|bracket| {
        open += if bracket == "(" { 1 } else { -1 };
        open < 0
    })
}

impl Reader<'_> {
    pub fn expand(&mut self, written: &str, places: &Places) -> Vec<Word> {
        let words = self.words_of(written, places).and_then(|words| {
            self.parser.spend(words.iter().map(|word| COST_OF_A_WORD + word.text.len()).sum()).map(|()| words)
        });
        words.unwrap_or_else(|why| {
            self.unknown(why, written);
            vec![Word { text: written.to_owned(), certainty: Certainty::Unbounded }]
        })
    }

    fn words_of(&mut self, written: &str, places: &Places) -> Result<Vec<Word>, &'static str> {
        let unknown = |certainty| Ok(vec![Word { text: written.to_owned(), certainty }]);
        if written.chars().all(|c| c.is_alphanumeric() || "-_./,+%@:".contains(c)) {
            return Ok(vec![Word::known(written)]);
        }
        if is_quoted_document(written) {
            return unknown(Certainty::Opaque);
        }
        // `{name}>file` sets a variable.
        if written.starts_with('{') && written[1..].starts_with(is_name_character) && !written.contains(',') {
            return Err(AMBIGUOUS);
        }
        let (pieces, mut word) = (self.parser.word(written)?, Expansion::default());
        self.add_pieces(&pieces, false, places, &mut word)?;
        // What a pattern matches may change, and another match with more text around it could be any name.
        if word.certainty == Certainty::Matched && word.parts > 1 {
            word.lose_value(true);
        }
        let Some(alternatives) = globs::alternatives(&word.characters) else {
            return unknown(Certainty::Unbounded);
        };
        if alternatives.len() > 1 && (written.contains(['$', '`']) || word.certainty != Certainty::Known) {
            return unknown(Certainty::Unbounded);
        }
        if alternatives.len() > 1 && !is_flag_with_value(written) {
            word.certainty = Certainty::Matched;
        }
        let (mut words, has_braces) = (Vec::new(), alternatives.len() > 1);
        for characters in alternatives {
            let mut word = Expansion { characters, ..word };
            self.expand_tilde(&mut word);
            let (text, is_pattern) = (text_of(&word.characters), is_pattern(&word.characters));
            match word.certainty {
                Certainty::Opaque if !is_pattern && !has_braces => return unknown(Certainty::Opaque),
                Certainty::Opaque | Certainty::Unbounded => return unknown(Certainty::Unbounded),
                certainty if !is_pattern => words.push(Word { text, certainty }),
                _ => words.extend(self.matching_words(&word.characters, text, places)?),
            }
        }
        Ok(words)
    }

    fn matching_words(
        &mut self,
        pattern: &Characters,
        text: String,
        places: &Places,
    ) -> Result<Vec<Word>, &'static str> {
        let mut paths = self.matches(pattern, places)?;
        // As in `--include=*.py`. No command that passes can make a file that it would match.
        if paths.is_empty() && text.starts_with('-') {
            return Ok(vec![Word::known(text)]);
        }
        // A pattern that matches nothing stays as it is.
        if paths.is_empty() || text.contains(['[', '?']) || places.0.len() > 1 {
            paths.push(text);
        }
        Ok(paths.into_iter().map(|text| Word { text, certainty: Certainty::Matched }).collect())
    }

    fn expand_tilde(&self, word: &mut Expansion) {
        let characters = &word.characters;
        // Shells differ on `~` after `=` or `:`, and zsh turns `=ls` and `=../x` into the path of a program.
        let is_odd = |pair: &Characters| matches!(pair, [('=' | ':', false), ('~', false)]);
        match characters[..] {
            _ if characters.windows(2).any(is_odd) => word.lose_value(true),
            [('=', false), ..] if characters.iter().any(|(c, _)| *c != '=') => word.lose_value(true),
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
        // Shells join the lines first, so a variable's name could go on in the next one.
        if body.contains("\\\n") {
            self.unknown(AMBIGUOUS, "");
        }
        let mut word = Expansion::default();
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
        let mut before = None;
        for piece in pieces.iter().map(|piece| &piece.piece) {
            match piece {
                WordPiece::Text(text) if hides_syntax(text, is_quoted, before) => {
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
            before = Some(piece);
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
                self.parser.spend(value.text.len())?;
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
        if command.contains("<<") && closes_early(command) {
            return Err(AMBIGUOUS);
        }
        let program = self.parser.program(&format!("( {command})"))?;
        let [list] = &program.complete_commands[..] else { return Err(AMBIGUOUS) };
        let [item] = &list.0[..] else { return Err(AMBIGUOUS) };
        let ([Command::Compound(CompoundCommand::Subshell(subshell), None)], []) =
            (&item.0.first.seq[..], &item.0.additional[..])
        else {
            return Err(AMBIGUOUS);
        };
        self.in_inner_text(|reader| drop(reader.list(&subshell.list, places.clone())));
        Ok(())
    }
}

/// Whether what the parser took for plain text would mean more to a shell.
fn hides_syntax(text: &str, is_quoted: bool, before: Option<&WordPiece>) -> bool {
    // zsh reads `$name[1]`, `$name:h`, `$=name` and their like as one expansion, and takes letters of any script into a name.
    let goes_on = |rest: &str| rest.starts_with(|c: char| "({[~^".contains(c) || !c.is_ascii());
    let makes_expansion = |rest: &str| goes_on(rest) || rest.starts_with(['=', '+']);
    let is_modifier = text.strip_prefix(':').is_some_and(|rest| rest.starts_with(char::is_alphabetic));
    let joins_the_piece_before = match before {
        Some(WordPiece::Text(before)) => before.ends_with('$') && makes_expansion(text),
        Some(WordPiece::ParameterExpansion(ParameterExpr::Parameter {
            parameter: Parameter::Named(_),
            ..
        })) => goes_on(text) || is_modifier,
        // To zsh, `$#name`, `$#@` and `$10` are each one parameter.
        Some(WordPiece::ParameterExpansion(_)) => {
            goes_on(text)
                || is_modifier
                || text.starts_with(|c| is_name_character(c) || "@*?#!-$".contains(c))
        }
        _ => false,
    };
    text.contains('`')
        || text.split('$').skip(1).any(makes_expansion)
        || joins_the_piece_before
        || (!is_quoted && text.contains([' ', '\t', '\n', ';', '&', '|', '<', '>', '(', ')']))
}
