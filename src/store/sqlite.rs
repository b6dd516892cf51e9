//! The SQLite engine: one file in WAL mode, synced at every commit.

use std::path::{Path, PathBuf};
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;
use rusqlite::config::DbConfig;
use rusqlite::types::{Assign, ValueRef};
use rusqlite::{Connection, ErrorCode, OpenFlags, ToSql, params_from_iter};
use tokio::sync::broadcast;

use super::peers::Peers;
use super::sql::{Access, Cell, Engine, MIGRATIONS, Param, Row, Session, pending_migrations};
use super::{Change, StoreError, needs_restart};
use crate::formats::text;
use crate::system::{paths, private_files};

/// How long a write waits for another process's.
const BUSY_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Sqlite {
    path: PathBuf,
    /// The database, its write-ahead log and that log's index, each with the number of the file that was opened.
    opened_files: Vec<(PathBuf, u64)>,
    idle: Mutex<Vec<Connection>>,
    peers: Peers,
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => Self::Damaged(error.to_string()),
            _ => Self::Unavailable(error.to_string()),
        }
    }
}

impl From<std::io::Error> for StoreError {
    fn from(error: std::io::Error) -> Self {
        Self::Unavailable(error.to_string())
    }
}

pub fn connect(path: &Path) -> Result<Connection, StoreError> {
    let connection = Connection::open_with_flags(
        path,
        OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX,
    )?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    connection.set_prepared_statement_cache_capacity(96);
    // Or it would compile a statement anew for each value of its `LIMIT`.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    // On macOS only `fullfsync` empties the drive's own cache.
    // `secure_delete` makes retention remove the bytes, not just the reference to them.
    connection
        .execute_batch("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA secure_delete = ON")?;
    Ok(connection)
}

fn with_path(path: &Path, error: StoreError) -> StoreError {
    match error {
        StoreError::Unavailable(cause) => StoreError::Unavailable(format!("{}: {cause}", path.display())),
        StoreError::Damaged(cause) => StoreError::Damaged(format!("{}: {cause}", path.display())),
        other => other,
    }
}

pub fn try_out(path: &Path) -> Result<bool, StoreError> {
    let attempt = || {
        if !path.exists() {
            // The nearest folder that exists must take a file.
            let folder = path.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new("."));
            return Ok(tempfile::tempfile_in(folder).map(|_| false)?);
        }
        let connection = connect(path)?;
        let pending = pending_migrations(connection.query_row("PRAGMA user_version", [], |row| row.get(0))?)?;
        connection.execute_batch("BEGIN IMMEDIATE; ROLLBACK")?;
        let found: String = connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
        if found == "ok" { Ok(pending.is_empty()) } else { Err(StoreError::Damaged(text::one_line(&found))) }
    };
    attempt().map_err(|error| with_path(path, error))
}

/// The files of an open database, with their numbers.
fn files_of(database: &Path) -> std::io::Result<Vec<(PathBuf, u64)>> {
    // The side files lie beside the real file, not beside a link to it. Some file systems cannot keep them.
    let real = paths::canonical(database)?;
    let side_files = ["-wal", "-shm"].into_iter().filter_map(|ending| {
        let mut path = real.clone();
        path.as_mut_os_string().push(ending);
        paths::file_number(&path).ok().map(|number| (path, number))
    });
    Ok([(database.to_owned(), paths::file_number(database)?)].into_iter().chain(side_files).collect())
}

impl Sqlite {
    pub fn open(path: &Path, changes: broadcast::Sender<Change>) -> Result<Self, StoreError> {
        let with_path = |error| with_path(path, error);
        let connection = Self::prepare(path).map_err(with_path)?;
        Ok(Self {
            path: path.to_owned(),
            opened_files: files_of(path).map_err(|error| with_path(error.into()))?,
            idle: Mutex::new(vec![connection]),
            peers: Peers::new(path, changes),
        })
    }

    fn prepare(path: &Path) -> Result<Connection, StoreError> {
        // The switch to WAL does not wait for other connections, so processes take turns here.
        let turn = private_files::open(&path.with_extension("lock"))?;
        turn.lock()?;
        if !path.exists() {
            // SQLite gives its side files the permissions of this one.
            private_files::open(path)?;
        }
        let connection = connect(path)?;
        let pending =
            pending_migrations(connection.pragma_query_value(None, "user_version", |row| row.get(0))?)?;
        // A commit changes a few bytes in each of a dozen indexes, and writes whole pages.
        connection.pragma_update(None, "page_size", 1024)?;
        connection.pragma_update(None, "journal_mode", "WAL")?;
        // A backup has just been switched to WAL, and gets its side files only when it is read.
        connection.pragma_query(None, "user_version", |_| Ok(()))?;
        if !pending.is_empty() {
            connection.execute_batch(&format!(
                "BEGIN IMMEDIATE; {} PRAGMA user_version = {}; COMMIT",
                pending.join("\n"),
                MIGRATIONS.len()
            ))?;
        }
        Ok(connection)
    }
}

impl Drop for Sqlite {
    /// The last connection to close deletes the log by its name. That must not be another process's log.
    /// If the log is only missing, closing as usual saves its commits into the database.
    fn drop(&mut self) {
        let is_replaced =
            |(path, opened): &(PathBuf, u64)| paths::file_number(path).is_ok_and(|number| number != *opened);
        if self.opened_files.iter().any(is_replaced) {
            for connection in self.idle.get_mut() {
                let _ = connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true);
            }
        }
    }
}

impl Engine for Sqlite {
    /// SQLite goes on using a file that has lost its name, and no other process ever sees those writes.
    /// A call that was claimed there could be claimed again.
    fn ensure_same_files(&self) -> Result<(), StoreError> {
        let is_lost = |(path, opened): &&(PathBuf, u64)| paths::file_number(path).ok() != Some(*opened);
        match self.opened_files.iter().find(is_lost) {
            Some((path, _)) => Err(needs_restart(&format!("{} was deleted or replaced", path.display()))),
            None => Ok(()),
        }
    }

    fn begin(&self, access: Access) -> Result<Box<dyn Session + '_>, StoreError> {
        self.ensure_same_files()?;
        let idle = self.idle.lock().pop();
        let connection = idle.map_or_else(|| connect(&self.path), Ok)?;
        connection
            .prepare_cached(if access == Access::Write { "BEGIN IMMEDIATE" } else { "BEGIN" })?
            .execute([])?;
        let mut session = Transaction { engine: self, connection: Some(connection) };
        if access == Access::Write {
            // A newer release may have upgraded the store while this process ran.
            pending_migrations(
                session.query("PRAGMA user_version", &[])?.first().map_or(0, |row| row.int(0)),
            )?;
        }
        Ok(Box::new(session))
    }

    fn enlist(&self) -> Result<(), StoreError> {
        Ok(self.peers.enlist()?)
    }

    fn committed(&self, change: &Change) {
        self.peers.tell(change);
    }

    fn process(&self) -> String {
        self.peers.own_name().to_owned()
    }
}

struct Transaction<'a> {
    engine: &'a Sqlite,
    /// Taken only when dropped.
    connection: Option<Connection>,
}

impl Transaction<'_> {
    /// After some errors, such as a full disk, SQLite has rolled all back, and would commit each further statement
    /// by itself.
    fn connection(&self) -> Result<&Connection, StoreError> {
        let open = self.connection.as_ref().filter(|connection| !connection.is_autocommit());
        open.ok_or_else(|| StoreError::Unavailable("the transaction was rolled back".into()))
    }

    fn statement(&self, sql: &str) -> Result<rusqlite::CachedStatement<'_>, StoreError> {
        Ok(self.connection()?.prepare_cached(sql)?)
    }
}

impl ToSql for Param<'_> {
    fn to_sql(&self, slot: Assign) -> rusqlite::Result<()> {
        match self {
            Param::Text(text) => text.to_sql(slot),
            Param::Int(number) => number.to_sql(slot),
        }
    }
}

impl Session for Transaction<'_> {
    fn execute(&mut self, sql: &str, params: &[Param<'_>]) -> Result<u64, StoreError> {
        Ok(self.statement(sql)?.execute(params_from_iter(params))? as u64)
    }

    fn query(&mut self, sql: &str, params: &[Param<'_>]) -> Result<Vec<Row>, StoreError> {
        let mut statement = self.statement(sql)?;
        let columns = statement.column_count();
        let cell = |value: ValueRef<'_>| match value {
            ValueRef::Integer(number) => Cell::Int(Some(number)),
            ValueRef::Text(bytes) | ValueRef::Blob(bytes) => Cell::Text(Some(
                str::from_utf8(bytes)
                    .map_or_else(|_| String::from_utf8_lossy(bytes).into_owned(), str::to_owned),
            )),
            ValueRef::Null | ValueRef::Real(_) => Cell::Text(None),
        };
        let rows = statement.query_map(params_from_iter(params), |row| {
            (0..columns).map(|index| row.get_ref(index).map(cell)).collect::<Result<_, _>>().map(Row)
        })?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    fn undo(&mut self, sql: &str) -> Result<(), StoreError> {
        Ok(self.connection()?.execute_batch(sql)?)
    }

    fn now(&self) -> Timestamp {
        Timestamp::now()
    }

    fn living_processes(&mut self) -> Result<Vec<String>, StoreError> {
        Ok(self.engine.peers.living()?)
    }

    fn holds_lease(&mut self, process: &str) -> Result<bool, StoreError> {
        Ok(!process.is_empty())
    }

    fn commit(mut self: Box<Self>, _: Option<&Change>) -> Result<(), StoreError> {
        self.execute("COMMIT", &[])?;
        // A write may have joined this transaction after the files changed.
        self.engine.ensure_same_files()
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        let reusable = self
            .connection
            .take()
            .filter(|connection| connection.is_autocommit() || connection.execute_batch("ROLLBACK").is_ok());
        self.engine.idle.lock().extend(reusable);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_connection_syncs_each_commit_through_to_the_disk() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("countersign.db");
        for connection in [Sqlite::prepare(&path).unwrap(), connect(&path).unwrap()] {
            let pragma =
                |name| connection.pragma_query_value(None, name, |row| row.get::<_, i64>(0)).unwrap();
            assert_eq!((pragma("synchronous"), pragma("fullfsync")), (2, 1));
        }
    }
}
