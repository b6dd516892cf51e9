//! Opens connections to PostgreSQL, and brings its schema up to date.

use std::time::Duration;

use futures::StreamExt;
use tokio::sync::mpsc;
use tokio_postgres::{AsyncMessage, Client, Config, Error, Notification, SimpleQueryMessage};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::options::{self, Options};
use crate::action::Secret;
use crate::spawn;
use crate::store::StoreError;
use crate::store::sql::{MIGRATIONS, pending_migrations};

/// A replica that is paused inside a transaction must not keep the others waiting for long.
const SESSION_SETTINGS: &str =
    "SET idle_in_transaction_session_timeout = '5s'; SET lock_timeout = '10s'; SET synchronous_commit = on";

/// A server that has gone silent must not hang the gate.
const ANSWER_LIMIT: Duration = Duration::from_secs(15);

/// An arbitrary number under which replicas take turns to migrate.
const MIGRATION_LOCK: i64 = 0x636f_756e_7465_7273;

const LEASES: &str = "CREATE TABLE IF NOT EXISTS processes (\
    workspace TEXT NOT NULL, id TEXT NOT NULL, lease_until TIMESTAMPTZ NOT NULL, \
    PRIMARY KEY (workspace, id))";

#[derive(Clone)]
pub struct Connector {
    config: Config,
    tls: MakeRustlsConnect,
}

impl From<Error> for StoreError {
    fn from(error: Error) -> Self {
        Self::Unavailable(format!("PostgreSQL: {}", options::cause(&error)))
    }
}

pub async fn within_limit<T, E: Into<StoreError>>(
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, StoreError> {
    let answer = tokio::time::timeout(ANSWER_LIMIT, work).await;
    answer.map_err(|_| StoreError::Unavailable("PostgreSQL does not answer".into()))?.map_err(Into::into)
}

/// The server process that a connection's next statement reaches.
async fn backend(client: &Client) -> Result<Option<String>, Error> {
    // Unprepared, since a pooler may mix prepared statements up.
    Ok(client.simple_query("SELECT pg_backend_pid()").await?.iter().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => row.get(0).map(str::to_owned),
        _ => None,
    }))
}

impl Connector {
    pub fn new(url: &Secret) -> Result<Self, StoreError> {
        let Options { config, tls } = Options::read(url.expose())
            .map_err(|cause| StoreError::Refused(format!("the database URL cannot be used: {cause}")))?;
        Ok(Self { config, tls: MakeRustlsConnect::new(tls) })
    }

    async fn open(&self, listener: Option<mpsc::Sender<Notification>>) -> Result<Client, Error> {
        let (client, mut connection) = self.config.connect(self.tls.clone()).await?;
        spawn::task(async move {
            let mut messages = futures::stream::poll_fn(|context| connection.poll_message(context));
            while let Some(Ok(message)) = messages.next().await {
                if let (AsyncMessage::Notification(notification), Some(listener)) = (message, &listener) {
                    let _ = listener.try_send(notification);
                }
            }
        });
        Ok(client)
    }

    /// `listener` gets what the connection listens to, and is dropped with it.
    pub async fn open_session(&self, listener: Option<mpsc::Sender<Notification>>) -> Result<Client, Error> {
        let client = self.open(listener).await?;
        client.batch_execute(SESSION_SETTINGS).await?;
        Ok(client)
    }

    /// Opens a connection, and makes sure that it has a server process to itself. Behind a pooler that
    /// shares them, settings would reach other clients and `LISTEN` would hear nothing, with no error.
    pub async fn open_checked(&self) -> Result<Client, StoreError> {
        let (client, other) = tokio::try_join!(self.open(None), self.open(None))?;
        let own = backend(&client).await?;
        other.batch_execute("BEGIN").await?;
        let is_shared = backend(&other).await? == own || backend(&client).await? != own;
        other.batch_execute("ROLLBACK").await?;
        if is_shared {
            return Err(StoreError::Refused(
                "the database is behind a pooler in transaction mode, and Countersign needs whole sessions, for \
                 LISTEN: point `database` at the server itself, or at a pooler in session mode"
                    .into(),
            ));
        }
        client.batch_execute(SESSION_SETTINGS).await?;
        Ok(client)
    }

    /// Tries what opening the store and holding a call would, and changes nothing.
    pub async fn try_out(&self) -> Result<bool, StoreError> {
        let client = self.open_checked().await?;
        let (trial, is_current) = if has_schema(&client).await? {
            (
                "UPDATE workspaces SET workspace = workspace WHERE false",
                pending_migrations(version(&client).await?)?.is_empty(),
            )
        } else {
            ("CREATE TABLE countersign_trial ()", false)
        };
        client.batch_execute(&format!("BEGIN; {trial}; ROLLBACK")).await?;
        Ok(is_current)
    }

    pub async fn migrate(&self, workspace: &str) -> Result<(), StoreError> {
        let client = self.open_checked().await?;
        client.batch_execute(&format!("BEGIN; SELECT pg_advisory_xact_lock({MIGRATION_LOCK})")).await?;
        if !has_schema(&client).await? {
            let sql = format!(
                "CREATE TABLE schema_version (version BIGINT NOT NULL); \
                 INSERT INTO schema_version VALUES (0); {LEASES}"
            );
            client.batch_execute(&sql).await?;
        }
        let pending = pending_migrations(version(&client).await?)?;
        if !pending.is_empty() {
            client
                .batch_execute(&format!(
                    "{} UPDATE schema_version SET version = {}",
                    pending.join("\n"),
                    MIGRATIONS.len()
                ))
                .await?;
        }
        client
            .execute("INSERT INTO workspaces VALUES ($1, 0, '') ON CONFLICT DO NOTHING", &[&workspace])
            .await?;
        Ok(client.batch_execute("COMMIT").await?)
    }
}

async fn has_schema(client: &Client) -> Result<bool, Error> {
    client.query_one("SELECT to_regclass('schema_version') IS NOT NULL", &[]).await?.try_get(0)
}

async fn version(client: &Client) -> Result<i64, Error> {
    client.query_one("SELECT version FROM schema_version", &[]).await?.try_get(0)
}
