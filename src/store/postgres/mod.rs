//! The PostgreSQL engine: a row lock per workspace, and the database's clock.

mod connect;
mod connection;
mod lease;
mod options;
mod password_file;
mod session;

use std::sync::OnceLock;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;
use tokio::sync::broadcast;
use tokio_util::task::AbortOnDropHandle;

use self::connect::{Connector, within_limit};
use self::connection::Connection;
use self::lease::Lease;
use self::session::Transaction;
use super::sql::{Access, Engine, Session, params};
use super::{Change, StoreError};
use crate::action::Secret;

const CHANNEL: &str = "countersign";

#[derive(Serialize, Deserialize)]
struct Notice {
    workspace: String,
    process: String,
    change: Change,
}

pub struct Postgres {
    lease: Lease,
    runtime: Handle,
    idle: Mutex<Vec<Connection>>,
    keeper: OnceLock<AbortOnDropHandle<()>>,
}

fn connection_lost() -> StoreError {
    StoreError::Unavailable("the connection to PostgreSQL was lost".into())
}

pub async fn try_out(url: &Secret) -> Result<bool, StoreError> {
    within_limit(Connector::new(url)?.try_out()).await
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
        let lease =
            Lease { connector, workspace: workspace.to_owned(), process: Default::default(), changes };
        Ok(Self { lease, runtime, idle: Mutex::default(), keeper: OnceLock::new() })
    }
}

impl Engine for Postgres {
    fn begin(&self, access: Access) -> Result<Box<dyn Session + '_>, StoreError> {
        let idle = self.idle.lock().pop();
        if let Some(connection) = idle {
            let mut transaction = Transaction::on(self, connection);
            match transaction.begin(access) {
                // It died while it was idle, and the others probably did too.
                Err(_) if transaction.has_lost_its_connection() => self.idle.lock().clear(),
                begun => return begun.map(|()| Box::new(transaction) as _),
            }
        }
        let mut transaction = Transaction::on(self, Connection::open(&self.lease.connector)?);
        transaction.begin(access)?;
        Ok(Box::new(transaction))
    }

    fn enlist(&self) -> Result<(), StoreError> {
        if self.keeper.get().is_none() {
            let connection = Connection::open(&self.lease.connector)?;
            connection.wait_for(self.lease.register(&connection.client))??;
            self.idle.lock().push(connection);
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
