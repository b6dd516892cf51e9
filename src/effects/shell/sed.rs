//! Reads a `sed` script, for the commands that read, write or run.

use crate::effects::effect::Access;

const UNREAD: &str = "has a sed script that the gate cannot read";
const RUNS: &str = "has a sed script that runs commands";

/// The files that a script names.
pub fn files_of(script: &str) -> Result<Vec<(Access, &str)>, &'static str> {
    // BSD's sed takes the word after an empty one for its script.
    if script.is_empty() {
        return Err(UNREAD);
    }
    let (mut script, mut files) = (Script(script), Vec::new());
    loop {
        script.skip(|c| c.is_ascii_whitespace() || c == ';');
        if script.0.is_empty() {
            return Ok(files);
        }
        script.addresses().ok_or(UNREAD)?;
        match script.next().ok_or(UNREAD)? {
            '{' => continue,
            '#' => drop(script.line()),
            'a' | 'i' | 'c' => script.text(),
            'r' | 'R' => files.push((Access::Read, script.line())),
            'w' | 'W' => files.push((Access::Write, script.line())),
            ':' | 'b' | 't' | 'T' => {
                script.skip(is_blank);
                script.skip(|c| c.is_ascii_alphanumeric() || c == '_');
            }
            'q' | 'Q' | 'l' => script.skip(|c| is_blank(c) || c.is_ascii_digit()),
            command @ ('s' | 'y') => {
                let delimiter = script.delimiter().ok_or(UNREAD)?;
                script
                    .until(delimiter, command == 's')
                    .and_then(|()| script.until(delimiter, false))
                    .ok_or(UNREAD)?;
                script.skip(|c| c.is_ascii_digit() || "gpiImM".contains(c));
                if script.eat('w') {
                    files.push((Access::Write, script.line()));
                } else if script.eat('e') {
                    return Err(RUNS);
                }
            }
            'e' => return Err(RUNS),
            command if "}=dDFgGhHnNpPxz".contains(command) => {}
            _ => return Err(UNREAD),
        }
        script.skip(is_blank);
        if !(script.0.is_empty() || script.0.starts_with([';', '\n', '}'])) {
            return Err(UNREAD);
        }
    }
}

fn is_blank(c: char) -> bool {
    c == ' ' || c == '\t'
}

/// What is left to read.
struct Script<'a>(&'a str);

impl<'a> Script<'a> {
    fn next(&mut self) -> Option<char> {
        let c = self.0.chars().next()?;
        self.0 = &self.0[c.len_utf8()..];
        Some(c)
    }

    fn eat(&mut self, c: char) -> bool {
        self.0.starts_with(c) && self.next().is_some()
    }

    fn skip(&mut self, wanted: impl Fn(char) -> bool) {
        self.0 = self.0.trim_start_matches(wanted);
    }

    fn line(&mut self) -> &'a str {
        self.skip(is_blank);
        let (line, rest) = self.0.split_at(self.0.find('\n').unwrap_or(self.0.len()));
        self.0 = rest;
        line
    }

    /// The text of `a`, `i` or `c`, which goes on after a line that ends in a backslash.
    fn text(&mut self) {
        self.skip(is_blank);
        // GNU sed drops a first backslash, so that a second one escapes what follows. Others do not.
        if self.0.starts_with("\\\\") {
            return;
        }
        while !self.0.starts_with('\n') {
            match self.next() {
                Some('\\') => drop(self.next()),
                Some(_) => {}
                None => return,
            }
        }
    }

    fn delimiter(&mut self) -> Option<char> {
        self.next().filter(|c| c.is_ascii_punctuation() && !"\\[]".contains(*c))
    }

    fn addresses(&mut self) -> Option<()> {
        loop {
            if self.eat('/') {
                self.until('/', true)?;
            } else if self.eat('\\') {
                let delimiter = self.delimiter()?;
                self.until(delimiter, true)?;
            } else if self.0.starts_with(|c: char| c.is_ascii_digit() || is_blank(c) || "$,~+!IM".contains(c))
            {
                self.next();
            } else {
                return Some(());
            }
        }
    }

    /// Up to a delimiter. In a pattern, one between square brackets does not count.
    fn until(&mut self, delimiter: char, is_pattern: bool) -> Option<()> {
        loop {
            match self.next()? {
                c if c == delimiter => return Some(()),
                '\n' => return None,
                '\\' => drop(self.next()?),
                '[' if is_pattern => self.class()?,
                _ => {}
            }
        }
    }

    fn class(&mut self) -> Option<()> {
        self.eat('^');
        self.eat(']');
        loop {
            match self.next()? {
                ']' => return Some(()),
                '\n' => return None,
                '[' if self.0.starts_with([':', '.', '=']) => {
                    let closing = format!("{}]", self.next()?);
                    let (name, rest) = self.0.split_once(&closing)?;
                    if !name.chars().all(char::is_alphanumeric) {
                        return None;
                    }
                    self.0 = rest;
                }
                _ => {}
            }
        }
    }
}
