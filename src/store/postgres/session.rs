//! A transaction on PostgreSQL. Statements that nothing waits for travel with the next one that something does.

use std::time::Instant;

use jiff::Timestamp;

use super::connection::{Answer, Connection, Request};
use super::{CHANNEL, Notice, Postgres, connection_lost};
use crate::action::Head;
use crate::formats::time;
use crate::store::sql::{Access, Param, Row, Session, params, pending_migrations, to_json};
use crate::store::{Change, StoreError};

/// More than this are sent at once, which bounds the memory that they take. Up to 30, `join_all` keeps their order.
const MOST_UNSENT: usize = 24;

const CLOCK: &str = "(extract(epoch FROM clock_timestamp()) * 1000)::BIGINT";

pub struct Transaction<'a> {
    engine: &'a Postgres,
    /// `None` once it is lost.
    connection: Option<Connection>,
    unsent: Vec<Request>,
    /// For each of those, its error if it changes no row.
    refusals: Vec<Option<String>>,
    /// A statement's failure, which every later one repeats until it is undone.
    failure: Option<StoreError>,
    /// Whether the server has refused anything. It may have become a standby, so its connection is not used again.
    is_suspect: bool,
    is_open: bool,
    /// The database's clock, and when it was read.
    clock: (Timestamp, Instant),
    head: Head,
    /// As first read. A process that has enlisted since can have stored nothing that this transaction sees.
    living: Option<Vec<String>>,
    /// The process whose lease it has locked.
    leased: Option<String>,
}

impl<'a> Transaction<'a> {
    pub fn on(engine: &'a Postgres, connection: Connection) -> Self {
        Self {
            engine,
            connection: Some(connection),
            unsent: Vec::new(),
            refusals: Vec::new(),
            failure: None,
            is_suspect: false,
            is_open: true,
            clock: (Timestamp::UNIX_EPOCH, Instant::now()),
            head: Head::default(),
            living: None,
            leased: None,
        }
    }

    /// In one round trip. A writer then has its workspace's lock.
    pub fn begin(&mut self, access: Access) -> Result<(), StoreError> {
        let workspace = params![&self.engine.lease.workspace];
        if access == Access::Read {
            self.send("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY", &[], None)?;
            let rows = self.query(&format!("SELECT {CLOCK}"), &[])?;
            self.clock = (time::from_millis(rows.first().map_or(0, |row| row.int(0))), Instant::now());
            return Ok(());
        }
        self.send("BEGIN ISOLATION LEVEL READ COMMITTED", &[], None)?;
        self.send("SELECT workspace FROM workspaces WHERE workspace = ?1 FOR UPDATE", workspace, None)?;
        // A statement of its own, so that it sees the time and the store as they are once the lock is had.
        let sql = format!(
            "SELECT head_seq, head_mac, {CLOCK}, (SELECT version FROM schema_version) \
             FROM workspaces WHERE workspace = ?1"
        );
        let row = self.query(&sql, workspace)?.pop();
        let row = row.ok_or_else(|| StoreError::Damaged("the workspace's row is gone".into()))?;
        (self.head, self.clock) = (row.head(), (time::from_millis(row.int(2)), Instant::now()));
        pending_migrations(row.int(3)).map(drop)
    }

    pub fn has_lost_its_connection(&self) -> bool {
        self.connection.as_ref().is_none_or(|connection| connection.client.is_closed())
    }

    fn usable(&mut self) -> Result<&mut Connection, StoreError> {
        match &self.failure {
            Some(failure) => Err(failure.clone()),
            None => self.connection.as_mut().ok_or_else(connection_lost),
        }
    }

    fn fail(&mut self, failure: StoreError) -> StoreError {
        self.is_suspect |= !matches!(failure, StoreError::Refused(_));
        self.failure.get_or_insert(failure).clone()
    }

    /// Sends what is unsent, and returns the answer to the last of it.
    fn exchange(&mut self) -> Result<Answer, StoreError> {
        let (requests, refusals) = (std::mem::take(&mut self.unsent), std::mem::take(&mut self.refusals));
        let answers = self.usable()?.exchange(&requests).inspect_err(|_| self.connection = None);
        let mut last = Answer::default();
        for (answer, refusal) in answers.map_err(|silence| self.fail(silence))?.into_iter().zip(refusals) {
            last = answer.map_err(|error| self.fail(error))?;
            if let Some(refusal) = refusal
                && last.changed == 0
            {
                return Err(self.fail(StoreError::Refused(refusal)));
            }
        }
        Ok(last)
    }

    fn ask(&mut self, sql: &str, params: &[Param<'_>]) -> Result<Answer, StoreError> {
        self.send(sql, params, None)?;
        self.exchange()
    }

    fn run_unprepared(&mut self, sql: &str) -> Result<(), StoreError> {
        let connection = self.connection.take().ok_or_else(connection_lost)?;
        connection.wait_for(connection.client.batch_execute(sql))??;
        self.connection = Some(connection);
        Ok(())
    }
}

impl Session for Transaction<'_> {
    fn execute(&mut self, sql: &str, params: &[Param<'_>]) -> Result<u64, StoreError> {
        Ok(self.ask(sql, params)?.changed)
    }

    fn query(&mut self, sql: &str, params: &[Param<'_>]) -> Result<Vec<Row>, StoreError> {
        Ok(self.ask(sql, params)?.rows)
    }

    fn send(&mut self, sql: &str, params: &[Param<'_>], refusal: Option<String>) -> Result<(), StoreError> {
        // Preparing can fail the transaction, and only a savepoint that has been sent can undo that.
        if self.unsent.len() == MOST_UNSENT || !self.usable()?.has_prepared(sql) {
            self.exchange()?;
        }
        let request = self.usable()?.prepare(sql, params).map_err(|error| self.fail(error))?;
        self.unsent.push(request);
        self.refusals.push(refusal);
        Ok(())
    }

    fn settle(&mut self) -> Result<(), StoreError> {
        self.exchange().map(drop)
    }

    fn undo(&mut self, sql: &str) -> Result<(), StoreError> {
        // The savepoint itself may be unsent.
        let _ = self.settle();
        (self.failure, self.leased) = (None, None);
        self.run_unprepared(sql)
    }

    fn now(&self) -> Timestamp {
        time::after(self.clock.0, self.clock.1.elapsed())
    }

    fn locked_head(&mut self, _: &str) -> Result<Head, StoreError> {
        Ok(self.head.clone())
    }

    fn living_processes(&mut self) -> Result<Vec<String>, StoreError> {
        if let Some(living) = &self.living {
            return Ok(living.clone());
        }
        let rows = self
            .query("SELECT id FROM processes WHERE workspace = ?1", params![&self.engine.lease.workspace])?;
        Ok(self.living.insert(rows.iter().map(|row| row.text(0).to_owned()).collect()).clone())
    }

    fn holds_lease(&mut self, process: &str) -> Result<bool, StoreError> {
        // The lock keeps the lease from being removed before this claim commits.
        let sql = "SELECT id FROM processes \
                   WHERE workspace = ?1 AND id = ?2 AND lease_until > clock_timestamp() FOR KEY SHARE";
        let is_held = self.leased.as_deref() == Some(process)
            || !self.query(sql, params![&self.engine.lease.workspace, process])?.is_empty();
        self.leased = is_held.then(|| process.to_owned());
        Ok(is_held)
    }

    fn commit(mut self: Box<Self>, change: Option<&Change>) -> Result<(), StoreError> {
        // The server would commit after a statement that only failed to change a row.
        if self.refusals.iter().any(Option::is_some) {
            self.settle()?;
        }
        if let Some(change) = change {
            let lease = &self.engine.lease;
            let notice = Notice {
                workspace: lease.workspace.clone(),
                process: lease.process.lock().clone(),
                change: change.clone(),
            };
            self.send("SELECT pg_notify(?1, ?2)::TEXT", params![CHANNEL, &to_json(&notice)?], None)?;
        }
        self.ask("COMMIT", &[])?;
        self.is_open = false;
        Ok(())
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        // Closing a connection rolls back too.
        if !self.is_suspect && (!self.is_open || self.run_unprepared("ROLLBACK").is_ok()) {
            self.engine.idle.lock().extend(self.connection.take());
        }
    }
}
