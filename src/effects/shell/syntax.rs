//! From text to a syntax tree, with every byte accounted for.
//!
//! brush-parser backtracks, so its input is bounded first. And it is not bash, so its tokens are laid
//! over the text again, and what the usual shells would read in different ways is refused.

use std::cell::Cell;

use brush_parser::ast::Program;
use brush_parser::word::{self, WordPieceWithSource};
use brush_parser::{ParserOptions, Token};

const LONGEST_TEXT: usize = 256 << 10;
const MOST_TOKENS: usize = 10_000;
const MOST_EXPANSIONS: usize = 100;
const DEEPEST: usize = 6;
/// For all the parsing of one command, in rough steps of the parser.
const FUEL: usize = 2 << 20;

const TOO_LONG: &str = "is too long to read";
pub const TOO_DEEP: &str = "is nested too deeply to read";
pub const UNPARSED: &str = "does not parse as a shell command";
pub const UNFOLLOWED: &str = "uses shell syntax that the gate does not follow";
pub const AMBIGUOUS: &str = "is written in a way that shells read differently";

pub struct Parser {
    fuel: Cell<usize>,
    options: ParserOptions,
}

impl Parser {
    pub fn new() -> Self {
        let options = ParserOptions {
            enable_extended_globbing: false,
            tilde_expansion_at_word_start: false,
            ..ParserOptions::default()
        };
        Self { fuel: Cell::new(FUEL), options }
    }

    pub fn spend(&self, steps: usize) -> Result<(), &'static str> {
        self.fuel.set(self.fuel.get().saturating_sub(steps));
        if self.is_spent() { Err(TOO_DEEP) } else { Ok(()) }
    }

    pub fn is_spent(&self) -> bool {
        self.fuel.get() == 0
    }

    pub fn program(&self, text: &str) -> Result<Program, &'static str> {
        if text.len() > LONGEST_TEXT {
            return Err(TOO_LONG);
        }
        if text.contains(|c: char| c.is_control() && c != '\n' && c != '\t') {
            return Err("holds a control character");
        }
        if text.contains("$\\\n") || text.ends_with('\\') {
            return Err(AMBIGUOUS);
        }
        if expansions(text) > MOST_EXPANSIONS {
            return Err(TOO_DEEP);
        }
        self.spend(text.len())?;
        // The tokenizer never returns if the text ends on the very line of a here-document with an empty tag.
        let text = &format!("{text}\n\n");
        let tokens =
            guarded(|| brush_parser::uncached_tokenize_str(text, &self.options.tokenizer_options()))?;
        if tokens.len() > MOST_TOKENS {
            return Err(TOO_LONG);
        }
        Overlay { rest: text, last: "\n" }.check(&tokens).ok_or(AMBIGUOUS)?;
        self.spend(parsing_cost(&tokens)?)?;
        guarded(|| brush_parser::parse_tokens(&tokens, &self.options))
    }

    pub fn word(&self, text: &str) -> Result<Vec<WordPieceWithSource>, &'static str> {
        // Whether `\'` ends a quote after a `$` depends on the shell.
        if text.contains("$'") && text.contains("\\'") {
            return Err(AMBIGUOUS);
        }
        self.spend(word_cost(text))?;
        guarded(|| word::parse(text, &self.options))
    }

    /// The body of a here-document whose tag has no quotes.
    pub fn document(&self, text: &str) -> Result<Vec<WordPieceWithSource>, &'static str> {
        self.spend(word_cost(text))?;
        guarded(|| word::parse_heredoc(text, &self.options))
    }
}

/// The parser panics on some broken text, which then simply does not parse.
fn guarded<T, E>(parse: impl FnOnce() -> Result<T, E>) -> Result<T, &'static str> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(parse)).ok().and_then(Result::ok).ok_or(UNPARSED)
}

/// How many expansions could hold another. `${NAME}` cannot.
fn expansions(text: &str) -> usize {
    let can_nest = |(at, _): &(usize, &str)| match text[at + 1..].strip_prefix('{') {
        Some(rest) => !rest.trim_start_matches(is_name_character).starts_with('}'),
        None => text[at + 1..].starts_with(['(', '[']),
    };
    text.match_indices('$').filter(can_nest).count()
}

pub fn is_name_character(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

fn has_index(text: &str) -> bool {
    text.starts_with(is_name_character) && text.trim_start_matches(is_name_character).starts_with('[')
}

/// Inside an expansion or an index, each bracket that is left open multiplies the parser's work.
fn word_cost(text: &str) -> usize {
    let brackets =
        if has_index(text) || expansions(text) > 0 { text.matches(['(', '[', '{']).count() } else { 0 };
    3_usize.saturating_pow(brackets.min(64) as u32).saturating_mul(text.len())
}

fn parsing_cost(tokens: &[Token]) -> Result<usize, &'static str> {
    let (mut cost, mut open) = (0_usize, Vec::new());
    for (index, token) in tokens.iter().enumerate() {
        let before = |back: usize| index.checked_sub(back).map(|index| &tokens[index]);
        if before(2).is_some_and(starts_document) {
            continue;
        }
        let text = token.to_str();
        let starts_command = before(1).is_none_or(|before| match before {
            Token::Operator(operator, _) => !operator.contains(['<', '>']),
            Token::Word(word, _) => KEYWORDS.contains(&word.as_str()),
        });
        match text {
            "[[" | "case" | "function" | "coproc" if starts_command => {
                return Err(UNFOLLOWED);
            }
            "(" => open.push(")"),
            "{" => open.push("}"),
            "if" if starts_command => open.push("fi"),
            "for" | "while" | "until" if starts_command => open.push("done"),
            _ if open.last() == Some(&text) && (starts_command || text == ")") => drop(open.pop()),
            _ => {}
        }
        if open.len() > DEEPEST {
            return Err(TOO_DEEP);
        }
        // To some shells, a longer number before a redirection is an argument.
        let is_number = text.len() > 1 && text.bytes().all(|byte| byte.is_ascii_digit());
        let redirects = |next: &Token| {
            next.to_str().starts_with(['<', '>']) && next.location().start.index == token.location().end.index
        };
        if is_number && tokens.get(index + 1).is_some_and(redirects) {
            return Err(AMBIGUOUS);
        }
        // To zsh, `<1-5>` is a pattern for numbers, and no pair of redirections.
        if text.trim_matches(|c: char| c.is_ascii_digit()) == "-"
            && before(1).is_some_and(|before| before.to_str().ends_with('<'))
            && tokens.get(index + 1).is_some_and(|next| next.to_str().starts_with('>'))
        {
            return Err(AMBIGUOUS);
        }
        let own = if has_index(text) { word_cost(text) } else { 1 };
        cost = cost.saturating_add(own.saturating_mul(3_usize.pow(open.len() as u32)));
    }
    Ok(cost)
}

/// After these, a command begins.
const KEYWORDS: [&str; 14] =
    ["if", "then", "elif", "else", "fi", "while", "until", "do", "done", "{", "}", "!", "time", "-p"];

fn starts_document(token: &Token) -> bool {
    matches!(token, Token::Operator(operator, _) if operator == "<<" || operator == "<<-")
}

/// The text that no token has accounted for yet.
struct Overlay<'a> {
    rest: &'a str,
    /// The token just before it, or a blank.
    last: &'a str,
}

impl<'a> Overlay<'a> {
    /// `None` unless the tokens are the text, in order, with only blanks and comments between them.
    fn check(mut self, tokens: &'a [Token]) -> Option<()> {
        let (mut tokens, mut documents) = (tokens.iter(), Vec::new());
        while let Some(token) = tokens.next() {
            self.take(token.to_str())?;
            if starts_document(token) {
                let (tag, body, _closing_tag) = (tokens.next()?, tokens.next()?, tokens.next()?);
                self.take(tag.to_str())?;
                documents.push((tag.to_str(), body.to_str(), token.to_str() == "<<-"));
            } else if token.to_str() == "\n" {
                for (tag, body, drops_tabs) in documents.drain(..) {
                    self.take_document(tag, body, drops_tabs)?;
                }
            }
        }
        self.skip_blanks();
        (self.rest.is_empty() && documents.is_empty()).then_some(())
    }

    fn skip_blanks(&mut self) {
        while let Some(rest) = self.rest.strip_prefix([' ', '\t']).or(self.rest.strip_prefix("\\\n")) {
            if !self.rest.starts_with('\\') {
                self.last = " ";
            }
            self.rest = rest;
        }
        if self.rest.starts_with('#') && !self.last.ends_with([')', '<', '>']) {
            self.rest = &self.rest[self.rest.find('\n').unwrap_or(self.rest.len())..];
        }
    }

    fn take(&mut self, token: &'a str) -> Option<()> {
        self.skip_blanks();
        // `<(…)` is part of a word, so what touches it belongs to that word too.
        let is_apart = [" ", "\n", ";", "&", "&&", "|", "||", "("].contains(&self.last);
        let opens_one = ["<", ">"].contains(&token)
            && self.rest.get(1..)?.trim_start_matches(['\\', '\n']).starts_with('(');
        let follows_one = self.last == ")" && !token.starts_with(['\n', ';', '&', '|', ')', '<', '>']);
        if follows_one || (opens_one && !is_apart) {
            return None;
        }
        self.last = token;
        for (at, c) in token.char_indices() {
            while self.rest.starts_with("\\\n") && !token[at..].starts_with("\\\n") {
                self.rest = &self.rest[2..];
            }
            self.rest = self.rest.strip_prefix(c)?;
        }
        Some(())
    }

    fn take_document(&mut self, tag: &str, mut body: &str, drops_tabs: bool) -> Option<()> {
        let unquoted = |quote: char| tag.strip_prefix(quote)?.strip_suffix(quote);
        let bare = unquoted('\'').or(unquoted('"')).or(tag.strip_prefix('\\')).unwrap_or(tag);
        if bare.is_empty() || !bare.chars().all(|c| is_name_character(c) || ".-".contains(c)) {
            return None;
        }
        while !self.rest.is_empty() {
            let (line, rest) = self.rest.split_once('\n').unwrap_or((self.rest, ""));
            let line = if drops_tabs { line.trim_start_matches('\t') } else { line };
            self.rest = rest;
            if line == bare {
                return body.is_empty().then_some(());
            }
            // bash also ends one at a tag that is split over two lines, or that has a `)` after it.
            let could_end_it =
                line.strip_suffix('\\').is_some_and(|start| bare == tag && bare.starts_with(start))
                    || (line.starts_with(bare) && line.contains(')'));
            // dash and bash disagree on whether a tag after a continued line ends it.
            let continues_into_tag =
                bare == tag && line.ends_with('\\') && rest.trim_start_matches('\t').starts_with(bare);
            if could_end_it || continues_into_tag {
                return None;
            }
            body = body.strip_prefix(line)?.strip_prefix('\n')?;
        }
        None
    }
}
