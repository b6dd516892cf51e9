//! The little that the transactions need of an engine, so that each is written once for both.

use jiff::Timestamp;

use super::{Change, StoreError};
use crate::action::Head;
use crate::formats::json;

/// The schema's steps. A database's version is the number of steps that it has had.
pub const MIGRATIONS: [&str; 6] = [
    include_str!("schema/1.sql"),
    include_str!("schema/2.sql"),
    include_str!("schema/3.sql"),
    include_str!("schema/4.sql"),
    include_str!("schema/5.sql"),
    include_str!("schema/6.sql"),
];

/// The steps that a database at `version` still needs.
pub fn pending_migrations(version: i64) -> Result<&'static [&'static str], StoreError> {
    let pending = usize::try_from(version).ok().and_then(|done| MIGRATIONS.get(done..));
    pending.ok_or(StoreError::NewerSchema { found: version, known: MIGRATIONS.len() })
}

pub const HEAD: &str = "SELECT head_seq, head_mac FROM workspaces WHERE workspace = ?1";

#[derive(Clone, Copy, Debug)]
pub enum Param<'a> {
    Text(Option<&'a str>),
    Int(Option<i64>),
}

/// A statement's parameters, from `?2` on: `?1` is always the workspace.
macro_rules! params {
    ($($value:expr),* $(,)?) => { &[$($crate::store::sql::Param::from($value)),*] };
}
pub(super) use params;

#[derive(Clone, Debug, PartialEq)]
pub enum Cell {
    Text(Option<String>),
    Int(Option<i64>),
}

pub struct Row(pub Vec<Cell>);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Sees one snapshot.
    Read,
    /// Excludes every other writer of the workspace.
    Write,
}

pub trait Engine: Send + Sync {
    fn begin(&self, access: Access) -> Result<Box<dyn Session + '_>, StoreError>;

    /// Fails if this process has files open that are no longer the store's.
    fn ensure_same_files(&self) -> Result<(), StoreError> {
        Ok(())
    }

    /// Makes this process one that may claim actions, and that hears of others' changes.
    fn enlist(&self) -> Result<(), StoreError>;

    /// Lets the others take over at once, where they would not notice this process's end by themselves.
    fn retire(&self) {}

    /// Tells the other processes of a change, unless its commit has done so.
    fn committed(&self, _change: &Change) {}

    /// This process's name among the living; empty until it enlists.
    fn process(&self) -> String;
}

/// An open transaction. Dropping it rolls back. Parameters are written `?1`, `?2`, ….
pub trait Session {
    fn execute(&mut self, sql: &str, params: &[Param<'_>]) -> Result<u64, StoreError>;
    fn query(&mut self, sql: &str, params: &[Param<'_>]) -> Result<Vec<Row>, StoreError>;

    /// Runs a statement now, or together with the next one that is waited for. With a `refusal`, it fails unless it
    /// changes a row. A failure that shows late is repeated by all that follows, until [`Session::undo`].
    fn send(&mut self, sql: &str, params: &[Param<'_>], refusal: Option<String>) -> Result<(), StoreError> {
        match (self.execute(sql, params)?, refusal) {
            (0, Some(refusal)) => Err(StoreError::Refused(refusal)),
            _ => Ok(()),
        }
    }

    /// Waits for all that was sent.
    fn settle(&mut self) -> Result<(), StoreError> {
        Ok(())
    }

    /// Runs the statements that go back to a savepoint, whatever has failed since.
    fn undo(&mut self, sql: &str) -> Result<(), StoreError>;

    /// The head of the audit chain, for a writer that has yet to write.
    fn locked_head(&mut self, workspace: &str) -> Result<Head, StoreError> {
        Ok(self.query(HEAD, params![workspace])?.first().map(Row::head).unwrap_or_default())
    }

    fn now(&self) -> Timestamp;
    fn living_processes(&mut self) -> Result<Vec<String>, StoreError>;
    /// Whether `process` may claim an action now.
    fn holds_lease(&mut self, process: &str) -> Result<bool, StoreError>;
    /// Commits durably, with word of `change` where the engine can carry it.
    fn commit(self: Box<Self>, change: Option<&Change>) -> Result<(), StoreError>;
}

impl<'a> From<&'a str> for Param<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(Some(text))
    }
}

impl<'a> From<&'a String> for Param<'a> {
    fn from(text: &'a String) -> Self {
        Self::Text(Some(text))
    }
}

impl<'a> From<Option<&'a str>> for Param<'a> {
    fn from(text: Option<&'a str>) -> Self {
        Self::Text(text)
    }
}

impl From<i64> for Param<'_> {
    fn from(number: i64) -> Self {
        Self::Int(Some(number))
    }
}

impl From<u64> for Param<'_> {
    fn from(number: u64) -> Self {
        Self::Int(Some(number.try_into().unwrap_or(i64::MAX)))
    }
}

impl From<Timestamp> for Param<'_> {
    fn from(moment: Timestamp) -> Self {
        Some(moment).into()
    }
}

impl From<Option<Timestamp>> for Param<'_> {
    fn from(moment: Option<Timestamp>) -> Self {
        Self::Int(moment.map(Timestamp::as_millisecond))
    }
}

impl Row {
    pub fn optional_text(&self, index: usize) -> Option<&str> {
        match self.0.get(index) {
            Some(Cell::Text(text)) => text.as_deref(),
            _ => None,
        }
    }

    pub fn optional_int(&self, index: usize) -> Option<i64> {
        match self.0.get(index) {
            Some(Cell::Int(number)) => *number,
            _ => None,
        }
    }

    pub fn text(&self, index: usize) -> &str {
        self.optional_text(index).unwrap_or_default()
    }

    pub fn int(&self, index: usize) -> i64 {
        self.optional_int(index).unwrap_or_default()
    }

    pub fn count(&self, index: usize) -> u64 {
        self.int(index).try_into().unwrap_or_default()
    }

    /// From a row that starts as that of [`HEAD`] does.
    pub fn head(&self) -> Head {
        Head { seq: self.count(0), mac: self.text(1).to_owned() }
    }

    pub fn json<T: serde::de::DeserializeOwned>(&self, index: usize) -> Result<T, StoreError> {
        // The parser's own message could quote an argument.
        serde_json::from_str(self.text(index)).map_err(|error| {
            StoreError::Damaged(format!("a stored record is unreadable at column {}", error.column()))
        })
    }
}

pub fn to_json(value: &impl serde::Serialize) -> Result<String, StoreError> {
    serde_json::to_string(value).map_err(|error| StoreError::Damaged(error.to_string()))
}

/// JSON for a row. What [`Row::json`] could not read back is refused.
pub fn to_stored<T: serde::Serialize + serde::de::DeserializeOwned>(value: &T) -> Result<String, StoreError> {
    let text = to_json(value)?;
    // Only deep nesting, or a key that serde_json reserves, can make its own output unreadable to it.
    let is_suspect = memchr::memchr2_iter(b'[', b'{', text.as_bytes()).nth(json::MAX_DEPTH).is_some()
        || text.contains(json::RESERVED);
    if is_suspect && serde_json::from_str::<T>(&text).is_err() {
        return Err(StoreError::Refused(
            "this could not be read back once stored, so it is not stored".into(),
        ));
    }
    Ok(text)
}
