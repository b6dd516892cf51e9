//! What commands print, and how they fail. Colour is dropped for a pipe and under `NO_COLOR`.

use std::fmt::{Display, Write as _};
use std::io::Write;

use anstyle::{AnsiColor, Style};
use similar::{ChangeTag, TextDiff};

use crate::action::Status;
use crate::config::Diagnostic;
use crate::formats::text;
use crate::gate::GateError;

pub const BOLD: Style = Style::new().bold();
pub const DIM: Style = Style::new().dimmed();
pub const GOOD: Style = AnsiColor::Green.on_default();
pub const WARN: Style = AnsiColor::Yellow.on_default();
pub const BAD: Style = AnsiColor::Red.on_default();

/// `println!` that a closed pipe does not disturb, so that a command never stops half done.
macro_rules! say {
    ($($words:tt)*) => {{
        use std::io::Write as _;
        let _ = writeln!(anstream::stdout(), $($words)*);
    }};
}

/// The same, for what is not the command's result.
macro_rules! remark {
    ($($words:tt)*) => {{
        use std::io::Write as _;
        let _ = writeln!(anstream::stderr(), $($words)*);
    }};
}

pub type Result<T = ()> = std::result::Result<T, Failure>;

pub struct Failure(pub String);

impl Failure {
    pub fn report(&self) {
        remark!("{BAD}error:{BAD:#} {}", text::visible(&self.0));
    }
}

macro_rules! fails_with {
    ($($error:ty),*) => {$(
        impl From<$error> for Failure {
            fn from(error: $error) -> Self {
                Self(error.to_string())
            }
        }
    )*};
}

fails_with!(String, &str, Diagnostic, GateError, std::io::Error, csv::Error);

pub fn warn(message: impl Display) {
    remark!("{WARN}warning:{WARN:#} {}", text::visible(&message.to_string()));
}

/// Writes data. False once the reader has gone; any other trouble, such as a full disk, is an error.
pub fn raw(bytes: &[u8]) -> Result<bool> {
    let mut stdout = std::io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(false),
        written => Ok(written.map(|()| true)?),
    }
}

/// The same JSON, with whatever a terminal would hide or obey written as an escape.
pub fn escape_json(json: &str) -> String {
    let mut escaped = String::with_capacity(json.len());
    for c in json.chars() {
        if text::is_invisible(c) {
            for unit in c.encode_utf16(&mut [0; 2]) {
                let _ = write!(escaped, "\\u{unit:04x}");
            }
        } else {
            escaped.push(c);
        }
    }
    escaped
}

pub fn json(value: &impl serde::Serialize) -> Result {
    raw((escape_json(&crate::formats::json::pretty(value)) + "\n").as_bytes()).map(drop)
}

pub fn style_of(status: Status) -> Style {
    match status {
        Status::Approved | Status::Executing | Status::Executed => GOOD,
        Status::AwaitingApproval | Status::OutcomeUnknown => WARN,
        Status::Failed | Status::Rejected => BAD,
        Status::Expired | Status::Cancelled | Status::LeftToClient => DIM,
    }
}

/// Aligned columns. Every cell is made safe for a terminal.
pub fn table<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) {
    let rows = rows.into_iter().map(|row| row.map(|cell| text::one_line(&cell)));
    let rows: Vec<_> = std::iter::once(headings.map(str::to_owned)).chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    for (index, row) in rows.iter().enumerate() {
        let cells: Vec<_> = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        let style = if index == 0 { DIM } else { Style::new() };
        say!("{style}{}{style:#}", cells.join("  ").trim_end());
    }
}

pub fn diff(old: &str, new: &str) {
    let lines = |text: &str| if text.is_empty() { String::new() } else { format!("{text}\n") };
    for change in TextDiff::from_lines(lines(old), lines(new)).iter_all_changes() {
        let (sign, style) = match change.tag() {
            ChangeTag::Delete => ('-', BAD),
            ChangeTag::Insert => ('+', GOOD),
            ChangeTag::Equal => (' ', DIM),
        };
        say!("{style}{sign} {}{style:#}", text::visible(change.value().trim_end_matches('\n')));
    }
}
