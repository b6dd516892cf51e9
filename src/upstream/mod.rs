//! The servers' side: starting them, keeping them up, and sending to them.

mod catalog;
mod connection;
mod exchange;
mod handshake;
mod health;
mod instance;
mod link;
mod lists;
mod names;
pub mod oauth;
mod pending;
mod pool;
mod repair;
mod responder;
mod restarts;
mod roots;
mod routing;
mod server_log;
mod stray_errors;
mod subscriptions;
mod transport;
mod trouble;

use futures::future::BoxFuture;
use rmcp::ErrorData;
use serde_json::Value;

pub use catalog::Catalog;
pub use connection::Connection;
pub use exchange::Rounds;
pub use instance::{Handle, Upstream};
pub use link::command;
pub use pool::Pool;
pub use repair::repair_item;
pub use subscriptions::Subscription;

use crate::action::{Object, Outcome};
use crate::wire::meta::{self, Level};
use crate::wire::{Body, Reply, lines};

/// Whoever an upstream's own messages are for: a request in flight, or a client at large.
pub trait Caller: Send + Sync {
    /// Equal for callers of one client.
    fn party(&self) -> u64;

    /// What the client declared.
    fn profile(&self) -> &Profile;

    /// The least severe log message that it wants, if it has said.
    fn log_level(&self) -> Option<Level>;

    /// Where all its messages go, if that is one stream. Its own upstreams are read no faster than that.
    fn output(&self) -> Option<lines::Writer> {
        None
    }

    /// The client's last answer to `roots/list`, if it cannot be asked at any time.
    fn stated_roots(&self) -> Option<Value> {
        None
    }

    fn notify(&self, method: &str, params: Object);

    /// Dropping the future withdraws the question.
    fn ask(&self, method: String, params: Object) -> BoxFuture<'_, Reply>;
}

/// A client as an upstream should see it.
#[derive(Clone, Debug)]
pub struct Profile {
    pub revision: String,
    pub capabilities: Value,
    /// Its name and version; null if it gave none.
    pub info: Value,
}

impl Profile {
    /// The proxy itself, which can answer nothing.
    pub fn bare() -> Self {
        Self { revision: meta::LAST_LEGACY.into(), capabilities: Object::new().into(), info: Value::Null }
    }

    pub fn is_modern(&self) -> bool {
        self.revision.as_str() >= meta::MODERN
    }
}

/// Why a request got no answer from its upstream.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    /// It certainly did not arrive.
    #[error("{0}")]
    NotSent(String),
    /// It arrived, and the answer shows that it was not carried out.
    #[error("{0}")]
    Refused(String),
    /// It may have been carried out.
    #[error("{0}")]
    Lost(String),
}

impl Failure {
    fn unreadable(error: &ErrorData) -> Self {
        Self::Lost(format!("its answer could not be read. {}", error.message.trim_end_matches('.')))
    }
}

pub type Answer<T = Value> = Result<Reply<T>, Failure>;

/// For whoever reads the result, and does not just relay it.
pub fn parsed(answer: Answer<Body>) -> Answer {
    match answer? {
        Ok(result) => result.into_json().map(Ok).map_err(|error| Failure::unreadable(&error)),
        Err(error) => Ok(Err(error)),
    }
}

pub fn outcome(answer: Answer) -> Outcome {
    match answer {
        Ok(Ok(result)) => Outcome::Result(result),
        Ok(Err(error)) => Outcome::Error(serde_json::json!(error)),
        Err(Failure::NotSent(cause) | Failure::Refused(cause)) => Outcome::NotSent(cause),
        Err(Failure::Lost(cause)) => Outcome::Unknown(cause),
    }
}

pub fn own_info() -> rmcp::model::Implementation {
    rmcp::model::Implementation::new("countersign", env!("CARGO_PKG_VERSION"))
}
