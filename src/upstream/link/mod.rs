//! The three ways to reach a server, behind one interface.

mod http;
mod legacy_sse;
mod process;
mod streamable;

use std::sync::Arc;

use futures::future::BoxFuture;
use futures::stream::BoxStream;
use rmcp::model::RequestId;

pub use self::http::{client as http_client, describe};
pub use self::process::command;
use super::Failure;
use crate::config::{Endpoint, Server, Transport};
use crate::upstream::server_log::ServerLog;
use crate::wire::{Codec, Frame};

pub struct Outgoing {
    pub bytes: Vec<u8>,
    pub purpose: Purpose,
    /// The headers that mirror a modern request.
    pub headers: ::http::HeaderMap,
}

#[derive(Clone, PartialEq)]
pub enum Purpose {
    Handshake(RequestId),
    /// The notification that ends a legacy handshake.
    Initialized,
    /// Never sent twice.
    ToolCall(RequestId),
    Request(RequestId),
    Cancel(RequestId),
    Other,
}

pub struct Incoming {
    pub frame: Frame,
    /// The request on whose stream it came, where the transport tells.
    pub during: Option<RequestId>,
}

pub trait Link: Send + Sync {
    /// Messages leave in the order of the calls, where the transport has an order.
    fn send(self: Arc<Self>, message: Outgoing) -> BoxFuture<'static, Result<(), Failure>>;

    /// Waits while the server is behind with reading.
    fn room(&self) -> Option<BoxFuture<'_, ()>> {
        None
    }

    /// Tells it the legacy revision that was agreed on.
    fn negotiated(&self, _revision: &str) {}

    /// Ends the session or the process tree, and says what is known of why it ended.
    fn close(&self) -> BoxFuture<'_, String>;
}

/// The stream ends when the link is dead.
pub type Opened = (Arc<dyn Link>, BoxStream<'static, Incoming>);

pub async fn open(
    server: &Server,
    transport: Transport,
    codec: Codec,
    log: &Arc<ServerLog>,
) -> Result<Opened, String> {
    match (&server.endpoint, transport) {
        (Endpoint::Program(program), _) => process::start(program, codec, log),
        (Endpoint::Unresolved(cause), _) => Err(cause.clone()),
        (Endpoint::Remote(remote), Transport::Sse) => {
            legacy_sse::open(http::Http::new(server, remote, codec).await?).await
        }
        (Endpoint::Remote(remote), _) => Ok(streamable::open(http::Http::new(server, remote, codec).await?)),
    }
}
