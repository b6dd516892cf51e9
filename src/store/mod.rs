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
mod transaction;
mod transfer;
mod writer;

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::sync::{Semaphore, broadcast};

pub use actions::{Claim, Filter, Page};
pub use changes::{CallMark, Change, Changes};
pub(crate) use documents::expiring_document;
pub use documents::{ById, Document};
pub use outbox::{Delivery, Topic};
pub use tallies::Figures;
pub use transaction::Tx;
pub use transfer::Restored;

use self::sql::{Access, Engine};
use self::transaction::Opener;
use self::writer::{BodyResult, Writer};
use crate::action::{ActionId, Keyring};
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
    opener: Arc<Opener>,
    changes: broadcast::Sender<Change>,
    readers: Arc<Semaphore>,
    writer: Arc<Writer>,
}

fn too_busy() -> StoreError {
    StoreError::Unavailable("it is too busy to answer".into())
}

fn cut_off() -> StoreError {
    StoreError::Unavailable("a transaction was cut off".into())
}

fn needs_restart(event: &str) -> StoreError {
    StoreError::Unavailable(format!(
        "{event} while Countersign ran. Restart each client that runs Countersign"
    ))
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
        let opener = Arc::new(Opener {
            engine: engine.await??,
            workspace: workspace.into(),
            skew: Default::default(),
        });
        let writer = Writer::new(opener.clone(), changes.clone());
        Ok(Self { opener, changes, readers: Arc::new(Semaphore::new(READERS)), writer })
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
        let engine = self.opener.engine.clone();
        blocking(move || engine.enlist()).await?
    }

    /// Whether its files were deleted or replaced since it was opened.
    pub fn has_lost_its_files(&self) -> bool {
        self.opener.engine.ensure_same_files().is_err()
    }

    /// The last thing that an enlisted process does.
    pub async fn retire(&self) {
        let engine = self.opener.engine.clone();
        let _ = blocking(move || engine.retire()).await;
    }

    /// The calls that this process holds, and that another says it has seen approved.
    pub fn approved_elsewhere<'c>(&self, change: &'c Change) -> Vec<&'c ActionId> {
        let own = self.opener.engine.process();
        change.wakes.iter().filter(|(holder, _)| *holder == own).map(|(_, id)| id).collect()
    }

    pub fn changes(&self) -> Changes {
        Changes(self.changes.subscribe())
    }

    /// This machine's clock, for what needs no transaction.
    pub fn now(&self) -> Timestamp {
        self.opener.skewed(Timestamp::now())
    }

    #[cfg(test)]
    pub fn set_clock_ahead(&self, millis: i64) {
        self.opener.skew.store(millis, std::sync::atomic::Ordering::Relaxed);
    }

    pub async fn read<T, E>(
        &self,
        body: impl FnOnce(&mut Tx<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        let turn = tokio::time::timeout(PATIENCE, self.readers.clone().acquire_owned()).await;
        let (turn, opener) = (turn.map_err(|_| too_busy())?, self.opener.clone());
        let read = spawn::blocking(move || {
            let _turn = turn;
            body(&mut opener.begin(Access::Read)?)
        });
        read.await.map_err(|_| cut_off())?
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
        let body = move |tx: &mut Tx<'_>| {
            let result = body(tx);
            BodyResult { is_kept: result.is_ok(), result: Box::new(result) }
        };
        *self.writer.write(keys, Box::new(body)).await?.downcast().map_err(|_| cut_off())?
    }
}
