//! One connection, worked by the thread that has its transaction. A round trip then wakes no other thread.

use std::collections::HashMap;

use futures::future::join_all;
use tokio::runtime::{Builder, Runtime};
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Statement};

use super::connect::{Connector, within_limit};
use crate::store::StoreError;
use crate::store::sql::{Cell, Param, Row};

pub struct Connection {
    pub client: Client,
    statements: HashMap<String, Statement>,
    /// Taken only when dropped.
    runtime: Option<Runtime>,
}

/// A statement that is ready to be sent.
pub struct Request {
    statement: Statement,
    params: Vec<Box<dyn ToSql + Sync>>,
}

#[derive(Default)]
pub struct Answer {
    pub rows: Vec<Row>,
    pub changed: u64,
}

fn bind(param: &Param<'_>) -> Box<dyn ToSql + Sync> {
    match *param {
        // PostgreSQL's text cannot hold a NUL. Records are JSON, which escapes it.
        Param::Text(text) => Box::new(text.map(|text| text.replace('\0', "\u{fffd}"))),
        Param::Int(number) => Box::new(number),
    }
}

fn cells(row: &tokio_postgres::Row) -> Result<Row, tokio_postgres::Error> {
    let cell = |index: usize| match *row.columns()[index].type_() {
        Type::INT8 => row.try_get(index).map(Cell::Int),
        _ => row.try_get(index).map(Cell::Text),
    };
    (0..row.len()).map(cell).collect::<Result<_, _>>().map(Row)
}

impl Connection {
    pub fn open(connector: &Connector) -> Result<Self, StoreError> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        match runtime.block_on(within_limit(connector.open_session(None))) {
            Ok(client) => Ok(Self { client, statements: HashMap::new(), runtime: Some(runtime) }),
            Err(error) => {
                runtime.shutdown_background();
                Err(error)
            }
        }
    }

    /// The outer error says that the server has gone silent.
    pub fn wait_for<T>(&self, work: impl Future<Output = T>) -> Result<T, StoreError> {
        let runtime = self.runtime.as_ref().ok_or_else(super::connection_lost)?;
        runtime.block_on(within_limit(async { Ok::<_, StoreError>(work.await) }))
    }

    pub fn has_prepared(&self, sql: &str) -> bool {
        self.statements.contains_key(sql)
    }

    pub fn prepare(&mut self, sql: &str, params: &[Param<'_>]) -> Result<Request, StoreError> {
        let statement = match self.statements.get(sql) {
            Some(statement) => statement.clone(),
            None => {
                let statement = self.wait_for(self.client.prepare(&sql.replace('?', "$")))??;
                self.statements.insert(sql.to_owned(), statement.clone());
                statement
            }
        };
        Ok(Request { statement, params: params.iter().map(bind).collect() })
    }

    /// Sends them all, in order, before it waits for the first answer.
    pub fn exchange(&self, requests: &[Request]) -> Result<Vec<Result<Answer, StoreError>>, StoreError> {
        let ask = async |Request { statement, params }: &Request| {
            let params: Vec<_> = params.iter().map(AsRef::as_ref).collect();
            if statement.columns().is_empty() {
                return Ok(Answer {
                    rows: Vec::new(),
                    changed: self.client.execute(statement, &params).await?,
                });
            }
            let rows = self.client.query(statement, &params).await?;
            Ok(Answer { rows: rows.iter().map(cells).collect::<Result<_, _>>()?, changed: 0 })
        };
        self.wait_for(join_all(requests.iter().map(ask)))
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // Merely dropping a runtime is refused on an async thread.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
