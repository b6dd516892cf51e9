//! The PostgreSQL engine: a small pool, a row lock per workspace, and the database's clock.

mod connect;
mod lease;
mod options;
mod password_file;

use std::borrow::Cow;
use std::sync::OnceLock;
use std::time::Duration;

use deadpool_postgres::{Manager, ManagerConfig, Object as Connection, Pool, PoolError};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;
use tokio::sync::broadcast;
use tokio_postgres::types::{ToSql, Type};
use tokio_util::task::AbortOnDropHandle;

use self::connect::Connector;
use self::lease::Lease;
use super::sql::{Access, Cell, Engine, Param, Row, Session, params, pending_migrations, to_json};
use super::{Change, READERS, StoreError};
use crate::action::{Secret, time};

const CHANNEL: &str = "countersign";

/// A server that has gone silent must not hang the gate.
const ANSWER_LIMIT: Duration = Duration::from_secs(15);

#[derive(Serialize, Deserialize)]
struct Notice {
    workspace: String,
    process: String,
    change: Change,
}

pub struct Postgres {
    lease: Lease,
    runtime: Handle,
    pool: Pool,
    keeper: OnceLock<AbortOnDropHandle<()>>,
}

impl From<PoolError> for StoreError {
    fn from(error: PoolError) -> Self {
        match error {
            PoolError::Backend(error) => error.into(),
            other => Self::Unavailable(format!("PostgreSQL: {other}")),
        }
    }
}

pub async fn try_out(url: &Secret) -> Result<bool, StoreError> {
    within_limit(Connector::new(url)?.try_out()).await
}

async fn within_limit<T, E: Into<StoreError>>(
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, StoreError> {
    let answer = tokio::time::timeout(ANSWER_LIMIT, work).await;
    answer.map_err(|_| StoreError::Unavailable("PostgreSQL does not answer".into()))?.map_err(Into::into)
}

impl Postgres {
    /// Like every method here, this blocks, and runs on one of the runtime's blocking threads.
    pub fn open(
        url: &Secret,
        workspace: &str,
        changes: broadcast::Sender<Change>,
    ) -> Result<Self, StoreError> {
        let (connector, runtime) = (Connector::new(url)?, Handle::current());
        runtime.block_on(within_limit(connector.migrate(workspace)))?;
        let manager = Manager::from_connect(Default::default(), connector.clone(), ManagerConfig::default());
        // The readers, the writer, and one to enlist or retire with.
        let pool = Pool::builder(manager).max_size(READERS + 2).build();
        let pool = pool.map_err(|error| StoreError::Unavailable(error.to_string()))?;
        let lease =
            Lease { connector, workspace: workspace.to_owned(), process: Default::default(), changes };
        Ok(Self { lease, runtime, pool, keeper: OnceLock::new() })
    }

    fn connect(&self) -> Result<Connection, StoreError> {
        self.runtime.block_on(within_limit(self.pool.get()))
    }

    fn begin_on(&self, connection: Connection, access: Access) -> Result<Transaction<'_>, StoreError> {
        let mut session = Transaction { engine: self, connection: Some(connection), open: true };
        session.simple(if access == Access::Write {
            "BEGIN ISOLATION LEVEL READ COMMITTED"
        } else {
            "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
        })?;
        Ok(session)
    }
}

impl Engine for Postgres {
    fn begin(&self, access: Access) -> Result<Box<dyn Session + '_>, StoreError> {
        let mut session = self.begin_on(self.connect()?, access).or_else(|_| {
            // It died while it was idle, and the others probably did too.
            self.pool.retain(|_, _| false);
            self.begin_on(self.connect()?, access)
        })?;
        if access == Access::Write {
            let sql =
                "SELECT (SELECT version FROM schema_version) FROM workspaces WHERE workspace = ?1 FOR UPDATE";
            let locked = session.query(sql, params![&self.lease.workspace])?.pop();
            pending_migrations(
                locked.ok_or_else(|| StoreError::Damaged("the workspace's row is gone".into()))?.int(0),
            )?;
        }
        Ok(Box::new(session))
    }

    fn enlist(&self) -> Result<(), StoreError> {
        if self.keeper.get().is_none() {
            let connection = self.connect()?;
            self.runtime.block_on(within_limit(self.lease.register(&connection)))?;
            let _ = self.keeper.set(AbortOnDropHandle::new(self.runtime.spawn(self.lease.clone().keep())));
        }
        Ok(())
    }

    fn retire(&self) {
        self.keeper.get().inspect(|keeper| keeper.abort());
        // If this fails, the lease runs out instead.
        let _ = self.begin(Access::Write).and_then(|mut session| {
            session.execute(
                "DELETE FROM processes WHERE workspace = ?1 AND id = ?2",
                params![&self.lease.workspace, &self.process()],
            )?;
            session.commit(Some(&Change::everything()))
        });
    }

    fn process(&self) -> String {
        self.lease.process.lock().clone()
    }
}

struct Transaction<'a> {
    engine: &'a Postgres,
    /// Taken out of the pool after any error, since its state is then unknown.
    connection: Option<Connection>,
    open: bool,
}

type Bound<'a> = Box<dyn ToSql + Sync + 'a>;

fn bind<'a>(param: &Param<'a>) -> Bound<'a> {
    match *param {
        // PostgreSQL's text cannot hold a NUL. Records are JSON, which escapes it.
        Param::Text(text) => Box::new(text.map(|text| {
            if text.contains('\0') { Cow::Owned(text.replace('\0', "\u{fffd}")) } else { Cow::Borrowed(text) }
        })),
        Param::Int(number) => Box::new(number),
    }
}

impl Transaction<'_> {
    fn using<T>(
        &mut self,
        work: impl AsyncFnOnce(&Connection) -> Result<T, tokio_postgres::Error>,
    ) -> Result<T, StoreError> {
        let connection = self
            .connection
            .take()
            .ok_or_else(|| StoreError::Unavailable("the connection to PostgreSQL was lost".into()))?;
        let value = self.engine.runtime.block_on(within_limit(work(&connection)));
        match value {
            Ok(_) => self.connection = Some(connection),
            Err(_) => drop(Connection::take(connection)),
        }
        value
    }

    fn simple(&mut self, sql: &str) -> Result<(), StoreError> {
        self.using(async |connection| connection.batch_execute(sql).await)
    }
}

impl Session for Transaction<'_> {
    fn execute(&mut self, sql: &str, params: &[Param<'_>]) -> Result<u64, StoreError> {
        self.using(async |connection| {
            let statement = connection.prepare_cached(&sql.replace('?', "$")).await?;
            connection.execute_raw(&statement, params.iter().map(bind)).await
        })
    }

    fn query(&mut self, sql: &str, params: &[Param<'_>]) -> Result<Vec<Row>, StoreError> {
        let bound: Vec<_> = params.iter().map(bind).collect();
        self.using(async |connection| {
            let statement = connection.prepare_cached(&sql.replace('?', "$")).await?;
            let rows =
                connection.query(&statement, &bound.iter().map(AsRef::as_ref).collect::<Vec<_>>()).await?;
            let cell = |row: &tokio_postgres::Row, index: usize| match *row.columns()[index].type_() {
                Type::INT8 => row.try_get(index).map(Cell::Int),
                _ => row.try_get(index).map(Cell::Text),
            };
            rows.iter()
                .map(|row| (0..row.len()).map(|index| cell(row, index)).collect::<Result<_, _>>().map(Row))
                .collect()
        })
    }

    fn now(&mut self) -> Result<Timestamp, StoreError> {
        let rows = self.query("SELECT (extract(epoch FROM clock_timestamp()) * 1000)::BIGINT", &[])?;
        Ok(time::from_millis(rows.first().map_or(0, |row| row.int(0))))
    }

    fn living_processes(&mut self) -> Result<Vec<String>, StoreError> {
        let rows = self
            .query("SELECT id FROM processes WHERE workspace = ?1", params![&self.engine.lease.workspace])?;
        Ok(rows.iter().map(|row| row.text(0).to_owned()).collect())
    }

    fn holds_lease(&mut self, process: &str) -> Result<bool, StoreError> {
        // The lock keeps the lease from being removed before this claim commits.
        let sql = "SELECT id FROM processes \
                   WHERE workspace = ?1 AND id = ?2 AND lease_until > clock_timestamp() FOR KEY SHARE";
        Ok(!self.query(sql, params![&self.engine.lease.workspace, process])?.is_empty())
    }

    fn commit(mut self: Box<Self>, change: Option<&Change>) -> Result<(), StoreError> {
        if let Some(change) = change {
            let notice = Notice {
                workspace: self.engine.lease.workspace.clone(),
                process: self.engine.process(),
                change: change.clone(),
            };
            self.execute("SELECT pg_notify(?1, ?2)", params![CHANNEL, &to_json(&notice)?])?;
        }
        self.open = false;
        self.simple("COMMIT")
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        if self.open {
            let _ = self.simple("ROLLBACK");
        }
    }
}
