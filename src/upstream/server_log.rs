//! What a server says outside the protocol, made fit for the proxy's log.

use std::collections::VecDeque;

use parking_lot::Mutex;

use crate::action::{Outcome, Secrets};
use crate::formats::text;

/// The most that is read of one line.
pub const LINE_LIMIT: usize = 2000;

/// The most that is shown of a line that was longer than that.
const CUT_LINE_LIMIT: usize = 300;

/// A long secret is searched for in pieces of this many characters, since a line may hold only a part.
const PIECE: usize = 48;

const LINES_KEPT: usize = 5;

#[derive(Default)]
pub struct ServerLog {
    alias: String,
    secrets: Mutex<Secrets>,
    last_lines: Mutex<VecDeque<String>>,
}

impl ServerLog {
    pub fn new(alias: &str) -> Self {
        Self { alias: alias.to_owned(), ..Self::default() }
    }

    /// Keeps a value that the server was given out of the log from now on.
    pub fn hide(&self, secret: &str) {
        let mut secrets = self.secrets.lock();
        for line in secret.lines() {
            let chars: Vec<_> = line.chars().collect();
            // The last piece overlaps the one before it, so that none is too short to search for.
            let last = &chars[chars.len().saturating_sub(PIECE)..];
            for piece in chars.chunks_exact(PIECE).chain([last]) {
                secrets.add(&String::from_iter(piece));
            }
            if secrets.is_full() {
                return;
            }
        }
    }

    /// A new process has none of the last one's lines, and gets a fresh start if those were all hidden.
    pub fn restart(&self) {
        self.last_lines.lock().clear();
        let mut secrets = self.secrets.lock();
        if secrets.is_full() {
            *secrets = Secrets::default();
        }
    }

    /// One line, without the secrets. Text that `is_cut` may end in the middle of one.
    pub fn clean(&self, text: &str, is_cut: bool) -> String {
        let secrets = self.secrets.lock();
        if secrets.is_full() {
            return "(not shown until the server restarts: it was given too many masked values to search for)".into();
        }
        let kept = &text[..text.floor_char_boundary(LINE_LIMIT)];
        let mut line = secrets.scrub(kept).unwrap_or_else(|| kept.to_owned());
        if is_cut || kept.len() < text.len() {
            // Escaped as JSON, a character takes up to twelve bytes.
            line.truncate(line.floor_char_boundary(line.len().saturating_sub(PIECE * 12)));
            line = text::cut(&(line + "…"), CUT_LINE_LIMIT).into_owned();
        }
        text::one_line(line.trim_end())
    }

    /// A cause, followed by what the server said of it.
    pub fn quote(&self, cause: &str, words: &str) -> String {
        Outcome::quoting(cause, &text::cut(&self.clean(words.trim(), false), CUT_LINE_LIMIT))
    }

    /// Logs what the server said, and returns it as it was logged.
    pub fn write(&self, text: &str, is_cut: bool) -> String {
        let line = self.clean(text, is_cut);
        tracing::info!("[{}] {line}", self.alias);
        line
    }

    pub fn write_stderr(&self, text: &str, is_cut: bool) {
        let line = self.write(text, is_cut);
        let mut kept = self.last_lines.lock();
        kept.push_back(line);
        if kept.len() > LINES_KEPT {
            // A stack trace must not push out the line that names its error.
            let errors = kept.iter().filter(|line| line.contains("Error")).count();
            let keeps_first = errors == 1 && kept[0].contains("Error");
            kept.remove(usize::from(keeps_first));
        }
    }

    /// The end of its standard error, as a clause to follow the cause of its end.
    pub fn last_words(&self) -> String {
        let lines = Vec::from(self.last_lines.lock().clone());
        if lines.is_empty() { String::new() } else { format!("; its last words: {}", lines.join(" ⏎ ")) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_words_keep_the_error_that_a_stack_trace_follows() {
        let log = ServerLog::new("up");
        for line in ["Error: old", "starting", "Error: no such module", "1", "2", "3", "4", "5", "6"] {
            log.write_stderr(line, false);
        }
        assert_eq!(log.last_words(), "; its last words: Error: no such module ⏎ 3 ⏎ 4 ⏎ 5 ⏎ 6");
    }

    #[test]
    fn no_part_of_a_secret_shows_where_a_line_breaks_or_is_cut() {
        let (log, long) = (ServerLog::new("up"), (0..900).map(|n| format!("s{n}.")).collect::<String>());
        log.hide("first line\nsecond line");
        log.hide(&long);
        assert_eq!(log.clean("got second line", false), "got [redacted]");
        for text in [format!("got {long}"), format!("got {}", &long[..1500])] {
            assert_eq!(log.clean(&text, true), "…");
        }
        assert_eq!(log.clean(&"e".repeat(5000), false).chars().count(), CUT_LINE_LIMIT);
    }
}
