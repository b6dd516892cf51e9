//! Opens connections to PostgreSQL, and brings its schema up to date.

use std::time::Duration;

use futures::StreamExt;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls_platform_verifier::BuilderVerifierExt;
use tokio::sync::mpsc;
use tokio_postgres::config::SslMode;
use tokio_postgres::{AsyncMessage, Client, Config, Notification};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::action::Secret;
use crate::store::StoreError;
use crate::store::sql::{MIGRATIONS, pending_migrations};

/// A replica that is paused inside a transaction must not keep the others waiting for long.
const SESSION_SETTINGS: &str =
    "SET idle_in_transaction_session_timeout = '5s'; SET lock_timeout = '10s'; SET synchronous_commit = on";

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

impl From<tokio_postgres::Error> for StoreError {
    fn from(error: tokio_postgres::Error) -> Self {
        // The server's `detail` can quote a row, so only its message is passed on.
        let cause = match (error.as_db_error(), std::error::Error::source(&error)) {
            (Some(from_server), _) => from_server.message().to_owned(),
            (None, Some(source)) => format!("{error}: {source}"),
            (None, None) => error.to_string(),
        };
        Self::Unavailable(format!("PostgreSQL: {cause}"))
    }
}

fn invalid(cause: impl std::fmt::Display) -> StoreError {
    StoreError::Refused(format!("the database URL cannot be used: {cause}"))
}

impl Connector {
    /// Whenever TLS is used, the certificate is verified: against `sslrootcert` if the URL has it,
    /// else against the system's roots. With no `sslmode`, only a server on this machine goes without.
    pub fn new(url: &Secret) -> Result<Self, StoreError> {
        let (address, query) = url.expose().split_once('?').unwrap_or((url.expose(), ""));
        let (tls_options, others): (Vec<_>, Vec<_>) = query
            .split('&')
            .filter(|pair| !pair.is_empty())
            .partition(|pair| pair.starts_with("sslmode=") || pair.starts_with("sslrootcert="));
        let tls_options = tls_options.join("&");
        let option = |key: &str| {
            url::form_urlencoded::parse(tls_options.as_bytes())
                .find(|(name, _)| name == key)
                .map(|(_, value)| value)
        };

        let mut config: Config = format!("{address}?{}", others.join("&"))
            .parse()
            .map_err(|error| invalid(StoreError::from(error)))?;
        let is_local = config.get_hosts().iter().all(|host| match host {
            tokio_postgres::config::Host::Tcp(name) => {
                name == "localhost" || name.parse::<std::net::IpAddr>().is_ok_and(|ip| ip.is_loopback())
            }
            #[cfg(unix)]
            tokio_postgres::config::Host::Unix(_) => true,
        });
        config.ssl_mode(match option("sslmode").as_deref() {
            Some("disable") => SslMode::Disable,
            None if is_local && option("sslrootcert").is_none() => SslMode::Disable,
            Some("allow" | "prefer") => SslMode::Prefer,
            None | Some("require" | "verify-ca" | "verify-full") => SslMode::Require,
            Some(other) => return Err(invalid(format!("unknown sslmode `{other}`"))),
        });
        config
            .application_name("countersign")
            .connect_timeout(Duration::from_secs(5))
            .keepalives_idle(Duration::from_secs(10));

        let builder =
            rustls::ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
                .with_safe_default_protocol_versions()
                .map_err(invalid)?;
        let mut roots = rustls::RootCertStore::empty();
        let builder = match option("sslrootcert").filter(|path| path != "system") {
            Some(path) => {
                let unreadable = |error| invalid(format!("sslrootcert {path}: {error}"));
                roots.add_parsable_certificates(
                    CertificateDer::pem_file_iter(&*path).map_err(unreadable)?.flatten(),
                );
                builder.with_root_certificates(roots)
            }
            None if config.get_ssl_mode() == SslMode::Disable => builder.with_root_certificates(roots),
            None => builder.with_platform_verifier().map_err(invalid)?,
        };
        Ok(Self { config, tls: MakeRustlsConnect::new(builder.with_no_client_auth()) })
    }

    /// The receiver yields what the connection listens to, and ends with it.
    pub async fn connect(&self) -> Result<(Client, mpsc::Receiver<Notification>), StoreError> {
        let (client, mut connection) = self.config.connect(self.tls.clone()).await?;
        let (sender, receiver) = mpsc::channel(256);
        tokio::spawn(async move {
            let mut messages = futures::stream::poll_fn(|context| connection.poll_message(context));
            while let Some(Ok(message)) = messages.next().await {
                if let AsyncMessage::Notification(notification) = message {
                    let _ = sender.try_send(notification);
                }
            }
        });
        client.batch_execute(SESSION_SETTINGS).await?;
        Ok((client, receiver))
    }

    pub async fn migrate(&self, workspace: &str) -> Result<(), StoreError> {
        let (client, _) = self.connect().await?;
        client.batch_execute(&format!("BEGIN; SELECT pg_advisory_xact_lock({MIGRATION_LOCK})")).await?;
        let exists: bool =
            client.query_one("SELECT to_regclass('schema_version') IS NOT NULL", &[]).await?.try_get(0)?;
        if !exists {
            let sql = format!(
                "CREATE TABLE schema_version (version BIGINT NOT NULL); \
                 INSERT INTO schema_version VALUES (0); {LEASES}"
            );
            client.batch_execute(&sql).await?;
        }
        let pending = pending_migrations(
            client.query_one("SELECT version FROM schema_version", &[]).await?.try_get(0)?,
        )?;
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
