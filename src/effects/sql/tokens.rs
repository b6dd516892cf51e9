//! SQL as one dialect's tokens, and the spellings on which databases, or servers that split SQL, disagree.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Location, Token, TokenWithSpan, Tokenizer, Whitespace};

use super::Dialect;

/// Not counting values and commas.
const MOST_TOKENS: usize = 2000;
const MOST_STATEMENTS: usize = 100;
const MOST_JOINS: usize = 64;
const DEEPEST: usize = 12;

pub const AMBIGUOUS: &str = "is written in a way that databases read differently";
pub const TOO_DEEP: &str = "is nested too deeply to read";

/// SQL Server needs no `;` before these, so that `SELECT 1 SHUTDOWN` is two statements there.
const ACTING_WORDS: &str = "ALTER BACKUP BEGIN BULK CHECKPOINT COMMIT CREATE DBCC DEALLOCATE DECLARE DELETE DENY
    DISABLE DROP ENABLE EXEC EXECUTE GRANT INSERT INTO KILL MERGE OPENROWSET RECEIVE RECONFIGURE RESTORE REVERT REVOKE
    ROLLBACK SAVE SETUSER SHUTDOWN TRUNCATE UPDATE UPDATETEXT USE WAITFOR WRITETEXT";

static ACTING: LazyLock<BTreeSet<&str>> = LazyLock::new(|| ACTING_WORDS.split_whitespace().collect());

pub struct Tokens<'a> {
    pub text: &'a str,
    pub dialect: Dialect,
    /// With white space and comments.
    all: Vec<TokenWithSpan>,
    /// Without them.
    pub code: Vec<TokenWithSpan>,
    /// False if the text ends inside a quote or a comment. A database runs the statements before that.
    pub is_complete: bool,
    /// How many tokens could each take the parser one level deeper.
    pub nesting: usize,
}

pub fn check_text(text: &str, dialect: Option<Dialect>) -> Result<(), &'static str> {
    let is_odd_control = |c: char| c.is_control() && c != '\t' && c != '\n';
    if text.replace("\r\n", "\n").contains(is_odd_control) {
        return Err("holds a control character");
    }
    if ["/*!", "/*M!", "/*m!", "/*+"].iter().any(|start| text.contains(start)) {
        return Err("has a comment that MySQL would act on");
    }
    // Whether a backslash escapes a quote depends on the database and on its settings.
    let escapes_quote = |(at, _)| (at - text[..at].trim_end_matches('\\').len()) % 2 == 1;
    if text.match_indices(['\'', '"']).any(escapes_quote) && (dialect.is_none() || has_second_statement(text))
    {
        return Err(AMBIGUOUS);
    }
    Ok(())
}

/// Whether anything follows a `;`, wherever that stands.
fn has_second_statement(text: &str) -> bool {
    text.trim_end_matches(|c: char| c == ';' || c.is_ascii_whitespace()).contains(';')
}

impl<'a> Tokens<'a> {
    pub fn of(text: &'a str, dialect: Dialect) -> Result<Self, &'static str> {
        let mut all = Vec::with_capacity(text.len().min(MOST_TOKENS) / 2);
        let mut tokenizer = Tokenizer::new(dialect.grammar(), text).with_unescape(false);
        let is_complete = tokenizer.tokenize_with_location_into_buf(&mut all).is_ok();
        let code: Vec<_> =
            all.iter().filter(|token| !matches!(token.token, Token::Whitespace(_))).cloned().collect();
        let count = |wanted: fn(&Token) -> bool| code.iter().filter(|token| wanted(&token.token)).count();
        let nesting =
            count(|token| !matches!(token, Token::Comma | Token::Number(..) | Token::SingleQuotedString(_)));
        if count(|token| matches!(token, Token::Word(word) if word.keyword == Keyword::JOIN)) > MOST_JOINS {
            return Err(TOO_DEEP);
        }
        if nesting > MOST_TOKENS || count(|token| *token == Token::SemiColon) > MOST_STATEMENTS {
            return Err("is too long to read");
        }
        let mut depth = 0_usize;
        for token in &code {
            match token.token {
                Token::LParen | Token::LBracket | Token::LBrace => depth += 1,
                Token::RParen | Token::RBracket | Token::RBrace => depth = depth.saturating_sub(1),
                _ => {}
            }
            if depth > DEEPEST {
                return Err(TOO_DEEP);
            }
        }
        Ok(Self { text, dialect, all, code, is_complete, nesting })
    }

    /// A bare word, in capitals.
    fn word_at(&self, index: usize) -> Option<String> {
        match &self.code.get(index)?.token {
            Token::Word(word) if word.quote_style.is_none() => Some(word.value.to_uppercase()),
            _ => None,
        }
    }

    /// Where something could act: the start of a statement, and a name before a bracket.
    pub fn landmarks(&self) -> Vec<Location> {
        let mut landmarks = Vec::new();
        for (index, token) in self.code.iter().enumerate() {
            let starts_statement = index == 0 || self.code[index - 1].token == Token::SemiColon;
            let is_called = matches!(token.token, Token::Word(_))
                && self.code.get(index + 1).is_some_and(|next| next.token == Token::LParen);
            if starts_statement || is_called {
                landmarks.push(token.span.start);
            }
        }
        landmarks
    }

    /// For text that parses as harmless. `is_named` if it is meant for this dialect alone.
    pub fn check(&self, is_named: bool) -> Result<(), &'static str> {
        for index in 0..self.code.len() {
            let Some(word) = self.word_at(index) else { continue };
            let next = self.code.get(index + 1).map(|next| &next.token);
            let is_function = next == Some(&Token::LParen) && ["INSERT", "TRUNCATE"].contains(&word.as_str());
            let acts = (!is_named || self.dialect == Dialect::SqlServer)
                && ACTING.contains(word.as_str())
                && !is_function
                && !(word == "CREATE" && self.follows_show(index));
            let draws_number =
                word == "NEXTVAL" || (word == "NEXT" && self.word_at(index + 1).as_deref() == Some("VALUE"));
            if acts || (draws_number && next != Some(&Token::LParen)) {
                return Err("has a word that acts in some databases");
            }
        }
        self.check_quoting(is_named)
    }

    /// Whether the statement starts with `SHOW`, and this is its second word.
    fn follows_show(&self, index: usize) -> bool {
        let starts_statement = index == 1 || (index > 1 && self.code[index - 2].token == Token::SemiColon);
        starts_statement && self.word_at(index - 1).as_deref() == Some("SHOW")
    }

    /// The tokenizer is not the database's. So a `;` may hide in a plain string only, and only in text
    /// that has no other way to quote.
    fn check_quoting(&self, is_named: bool) -> Result<(), &'static str> {
        let (mut hides_semicolon, mut has_rare_quoting) = (false, false);
        for token in self.all.iter().map(|token| &token.token) {
            match token {
                Token::SingleQuotedString(text) => hides_semicolon |= text.contains(';'),
                Token::SemiColon | Token::DoubleColon | Token::Number(..) | Token::Comma | Token::Period => {}
                Token::LParen | Token::RParen | Token::Eq | Token::Mul => {}
                Token::Whitespace(Whitespace::Space | Whitespace::Tab | Whitespace::Newline) => {}
                Token::Word(word) if word.value.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') => {}
                Token::DollarQuotedString(_) if !is_named || self.dialect != Dialect::Postgres => {
                    return Err(AMBIGUOUS);
                }
                Token::Whitespace(Whitespace::MultiLineComment(text)) if text.contains("/*") => {
                    return Err(AMBIGUOUS);
                }
                other => {
                    let text = other.to_string();
                    if text.contains(';') {
                        return Err(AMBIGUOUS);
                    }
                    has_rare_quoting |= text.contains(['\'', '"', '`', '$', '@', '#', ':', '[', '\\']);
                }
            }
        }
        let is_cut_short = !self.is_complete && has_second_statement(self.text);
        if (hides_semicolon && has_rare_quoting) || is_cut_short { Err(AMBIGUOUS) } else { Ok(()) }
    }
}

/// Where some of a text's tokens stand in it.
pub fn span_of(text: &str, tokens: &[TokenWithSpan]) -> std::ops::Range<usize> {
    let offset = |at: sqlparser::tokenizer::Location| {
        let line_start: usize = text.split_inclusive('\n').take(at.line as usize - 1).map(str::len).sum();
        let column = text[line_start..].char_indices().nth(at.column as usize - 1);
        column.map_or(text.len(), |(offset, _)| line_start + offset)
    };
    let ends = tokens.first().zip(tokens.last());
    let (start, end) = ends.map_or((0, 0), |(first, last)| (offset(first.span.start), offset(last.span.end)));
    start..end.max(start)
}
