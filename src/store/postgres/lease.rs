//! Keeps this replica's lease, and listens for the other replicas' changes.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{broadcast, mpsc};
use tokio::time::Instant;
use tokio_postgres::Client;

use super::connect::{Connector, within_limit};
use super::{CHANNEL, Notice};
use crate::action::random_text;
use crate::store::{Change, StoreError};

const RENEW_EVERY: Duration = Duration::from_secs(2);
const LEASE: &str = "clock_timestamp() + interval '12 seconds'";

/// After an outage every lease has lapsed. The living get this long to renew theirs.
const OUTAGE_GRACE: Duration = Duration::from_secs(6);

#[derive(Clone)]
pub struct Lease {
    pub connector: Connector,
    pub workspace: String,
    pub process: Arc<Mutex<String>>,
    pub changes: broadcast::Sender<Change>,
}

impl Lease {
    /// Takes a new name. Nothing that was claimed under an old one can be continued.
    pub async fn register(&self, client: &Client) -> Result<(), StoreError> {
        let name = random_text(12);
        client
            .execute(&format!("INSERT INTO processes VALUES ($1, $2, {LEASE})"), &[&self.workspace, &name])
            .await?;
        *self.process.lock() = name;
        Ok(())
    }

    /// Renews the lease and relays changes for as long as the process lives.
    pub async fn keep(self) {
        let mut was_up = true;
        loop {
            let Err(error) = self.stay_connected(&mut was_up).await;
            if std::mem::take(&mut was_up) {
                tracing::warn!("{error}; held calls and decisions are refused until it is back");
            }
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    }

    async fn stay_connected(&self, was_up: &mut bool) -> Result<std::convert::Infallible, StoreError> {
        let (listener, mut notices) = mpsc::channel(256);
        let client = within_limit(self.connector.open_session(Some(listener))).await?;
        within_limit(client.batch_execute(&format!("LISTEN {CHANNEL}"))).await?;
        within_limit(self.renew(&client, false)).await?;
        if !std::mem::replace(was_up, true) {
            tracing::info!("the database is back");
        }
        let _ = self.changes.send(Change::everything());
        let (mut in_touch_since, mut renewed) = (Instant::now(), Instant::now());
        loop {
            tokio::select! {
                notice = notices.recv() => {
                    let closed = || StoreError::Unavailable("PostgreSQL closed the connection".into());
                    let notice = notice.ok_or_else(closed)?;
                    let notice = serde_json::from_str::<Notice>(notice.payload()).ok();
                    let from_others = notice.filter(|notice| {
                        notice.workspace == self.workspace && notice.process != *self.process.lock()
                    });
                    if let Some(notice) = from_others {
                        let _ = self.changes.send(notice.change);
                    }
                }
                () = tokio::time::sleep_until(renewed + RENEW_EVERY) => {
                    if renewed.elapsed() > OUTAGE_GRACE {
                        in_touch_since = Instant::now();
                    }
                    renewed = Instant::now();
                    within_limit(self.renew(&client, in_touch_since.elapsed() > OUTAGE_GRACE)).await?;
                }
            }
        }
    }

    async fn renew(&self, client: &Client, remove_lapsed: bool) -> Result<(), StoreError> {
        let name = self.process.lock().clone();
        let sql = format!("UPDATE processes SET lease_until = {LEASE} WHERE workspace = $1 AND id = $2");
        if client.execute(&sql, &[&self.workspace, &name]).await? == 0 {
            tracing::warn!("the other replicas took this one for dead; it goes on under a new lease");
            self.register(client).await?;
        }
        let sql = "DELETE FROM processes WHERE workspace = $1 AND lease_until < clock_timestamp()";
        if remove_lapsed && client.execute(sql, &[&self.workspace]).await? > 0 {
            let _ = self.changes.send(Change::everything());
        }
        Ok(())
    }
}
