//! Durable state, as whole transactions on SQLite or PostgreSQL.

mod actions;
mod changes;
mod documents;
mod events;
mod outbox;
mod peers;
mod postgres;
mod revisions;
mod rows;
mod sql;
mod sqlite;
mod tallies;
#[cfg(test)]
mod tests;
mod transfer;

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use jiff::Timestamp;
use tokio::sync::{Semaphore, broadcast};

pub use actions::{Filter, Page};
pub use changes::{CallMark, Change, Changes};
pub(crate) use documents::expiring_document;
pub use documents::{ById, Document};
pub use outbox::{Delivery, Topic};
pub use tallies::Figures;
pub use transfer::Restored;

use self::sql::{Access, Engine, Param, Row, Session, params};
use crate::action::{Head, Keyring, time};
use crate::config::Database;
use crate::spawn;

const READERS: usize = 4;

/// How long a transaction waits its turn before the caller is refused.
const PATIENCE: Duration = Duration::from_secs(15);

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the store is unavailable: {0}")]
    Unavailable(String),
    #[error(
        "the store is damaged: {0}. Nothing was changed: restore a backup, \
         or move the database aside to start afresh"
    )]
    Damaged(String),
    #[error(
        "the store has schema version {found}, which is newer than this Countersign's {known}. \
         Upgrade Countersign to open it"
    )]
    NewerSchema { found: i64, known: usize },
    #[error("{0}")]
    Refused(String),
}

/// One workspace's state.
pub struct Store {
    engine: Arc<dyn Engine>,
    workspace: Arc<str>,
    changes: broadcast::Sender<Change>,
    readers: Arc<Semaphore>,
    writer: Arc<Semaphore>,
    /// Milliseconds added to the clock, so that tests can move it.
    skew: AtomicI64,
}

/// A transaction in progress.
pub struct Tx<'a> {
    session: Box<dyn Session + 'a>,
    workspace: &'a str,
    keys: Option<&'a Keyring>,
    access: Access,
    head: Head,
    change: Change,
    /// By the store's clock, once every earlier writer had finished.
    pub now: Timestamp,
    /// This process, as `living_processes` names it.
    pub process: String,
}

/// What a transaction's body came to.
struct Outcome {
    commits: bool,
    /// The `Result` that the body returned.
    result: Box<dyn Any + Send>,
}

fn cut_off() -> StoreError {
    StoreError::Unavailable("a transaction was cut off".into())
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, StoreError> {
    Ok(spawn::blocking(work).await?)
}

impl Store {
    /// Opens the store, and creates or upgrades its schema.
    pub async fn open(database: &Database, workspace: &str) -> Result<Self, StoreError> {
        let changes = broadcast::Sender::new(256);
        let (database, name, sender) = (database.clone(), workspace.to_owned(), changes.clone());
        let engine = blocking(move || -> Result<Arc<dyn Engine>, StoreError> {
            Ok(match database {
                Database::Sqlite(path) => Arc::new(sqlite::Sqlite::open(&path, sender)?),
                Database::Postgres(url) => Arc::new(postgres::Postgres::open(&url, &name, sender)?),
            })
        });
        let permits = |number| Arc::new(Semaphore::new(number));
        Ok(Self {
            engine: engine.await??,
            workspace: workspace.into(),
            changes,
            readers: permits(READERS),
            writer: permits(1),
            skew: AtomicI64::new(0),
        })
    }

    /// Finds what would keep the store from holding a call, and neither creates nor upgrades it.
    /// Says whether opening it would do neither too.
    pub async fn try_out(database: &Database) -> Result<bool, StoreError> {
        match database.clone() {
            Database::Sqlite(path) => blocking(move || sqlite::try_out(&path)).await?,
            Database::Postgres(url) => postgres::try_out(&url).await,
        }
    }

    /// Makes this process one that may claim actions, and that hears of other processes' changes.
    pub async fn enlist(&self) -> Result<(), StoreError> {
        let engine = self.engine.clone();
        blocking(move || engine.enlist()).await?
    }

    /// The last thing that an enlisted process does.
    pub async fn retire(&self) {
        let engine = self.engine.clone();
        let _ = blocking(move || engine.retire()).await;
    }

    pub fn changes(&self) -> Changes {
        Changes(self.changes.subscribe())
    }

    /// This machine's clock, for what needs no transaction.
    pub fn now(&self) -> Timestamp {
        time::from_millis(Timestamp::now().as_millisecond() + self.skew.load(Ordering::Relaxed))
    }

    #[cfg(test)]
    pub fn set_clock_ahead(&self, millis: i64) {
        self.skew.store(millis, Ordering::Relaxed);
    }

    pub async fn read<T, E>(
        &self,
        body: impl FnOnce(&mut Tx<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        self.run(Access::Read, None, body).await
    }

    /// Commits if `body` succeeds, and changes nothing if it fails. Audit events need `keys`.
    /// Once begun, it runs to its end even if the caller stops waiting.
    pub async fn write<T, E>(
        &self,
        keys: Option<Arc<Keyring>>,
        body: impl FnOnce(&mut Tx<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        self.run(Access::Write, keys, body).await
    }

    /// Every caller gets a copy of this function, so it leaves all that it can to `transact`, of which there is one.
    async fn run<T, E>(
        &self,
        access: Access,
        keys: Option<Arc<Keyring>>,
        body: impl FnOnce(&mut Tx<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        let body = move |tx: &mut Tx<'_>| match body(tx) {
            Ok(value) => Outcome { commits: true, result: Box::new(Ok::<T, E>(value)) },
            Err(error) => Outcome { commits: false, result: Box::new(Err::<T, E>(error)) },
        };
        *self.transact(access, keys, Box::new(body)).await?.downcast().map_err(|_| cut_off())?
    }

    async fn transact(
        &self,
        access: Access,
        keys: Option<Arc<Keyring>>,
        body: Box<dyn FnOnce(&mut Tx<'_>) -> Outcome + Send>,
    ) -> Result<Box<dyn Any + Send>, StoreError> {
        let queue = if access == Access::Write { &self.writer } else { &self.readers };
        let turn = tokio::time::timeout(PATIENCE, queue.clone().acquire_owned()).await;
        let turn = turn.map_err(|_| StoreError::Unavailable("it is too busy to answer".into()))?;
        let (engine, workspace, changes) =
            (self.engine.clone(), self.workspace.clone(), self.changes.clone());
        let skew = self.skew.load(Ordering::Relaxed);
        let transact = move |engine: &dyn Engine| -> Result<_, StoreError> {
            let mut session = engine.begin(access)?;
            let now = time::from_millis(session.now()?.as_millisecond() + skew);
            let (head, change) = (Head::default(), Change::default());
            let mut tx = Tx {
                session,
                workspace: &workspace,
                keys: keys.as_deref(),
                access,
                head,
                change,
                now,
                process: engine.process(),
            };
            if access == Access::Write {
                tx.head = tx.stored_head()?;
            }
            let before = tx.head.seq;
            let Outcome { commits, result } = body(&mut tx);
            if !commits {
                return Ok((result, None));
            }
            if tx.head.seq != before {
                tx.save_head()?;
            }
            tx.change.calls.truncate(changes::MOST_IDS);
            let change = Some(tx.change).filter(|change| *change != Change::default());
            tx.session.commit(change.as_ref())?;
            Ok((result, change))
        };
        let (answer, answered) = tokio::sync::oneshot::channel();
        tokio::task::spawn_blocking(move || {
            let mut done = transact(&*engine);
            drop(turn);
            let change = done.as_mut().ok().and_then(|(_, change)| change.take());
            if let Some(change) = &change {
                let _ = changes.send(change.clone());
            }
            // The other processes must hear of a stored call before its agent can retry it there. The caller
            // need not wait while they hear of anything else.
            let (urgent, later) = match change {
                Some(change) if !change.calls.is_empty() => (Some(change), None),
                other => (None, other),
            };
            if let Some(change) = urgent {
                engine.committed(&change);
            }
            let _ = answer.send(done.map(|(result, _)| result));
            if let Some(change) = later {
                engine.committed(&change);
            }
        });
        answered.await.map_err(|_| cut_off())?
    }
}

impl Tx<'_> {
    fn with_workspace<'p>(workspace: &'p str, params: &[Param<'p>]) -> Vec<Param<'p>> {
        [params![workspace], params].concat()
    }

    fn execute(&mut self, sql: &str, params: &[Param<'_>]) -> Result<u64, StoreError> {
        self.session.execute(sql, &Self::with_workspace(self.workspace, params))
    }

    fn query(&mut self, sql: &str, params: &[Param<'_>]) -> Result<Vec<Row>, StoreError> {
        self.session.query(sql, &Self::with_workspace(self.workspace, params))
    }

    fn first(&mut self, sql: &str, params: &[Param<'_>]) -> Result<Option<Row>, StoreError> {
        Ok(self.query(sql, params)?.into_iter().next())
    }

    /// Whether no other transaction can have changed anything since this one began.
    pub fn is_writing(&self) -> bool {
        self.access == Access::Write
    }

    pub fn living_processes(&mut self) -> Result<Vec<String>, StoreError> {
        self.session.living_processes()
    }
}
