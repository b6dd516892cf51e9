//! The three ways to reach a server, behind one interface.

mod cookies;
mod http;
mod legacy_sse;
mod process;
mod refusal;
mod streamable;

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::BoxStream;
use rmcp::model::RequestId;

use self::http::{Http, Retry};
pub use self::process::command;
use super::Failure;
use crate::config::{Endpoint, Server, Transport};
use crate::upstream::routing::Routing;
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
    /// The gate's own list of tools, or its ping.
    Check(RequestId),
    HeldCall(RequestId),
    PassingCall(RequestId),
    Request(RequestId),
    Cancel(RequestId),
    Other,
}

impl Purpose {
    /// The id of a message that expects an answer.
    pub fn request(&self) -> Option<&RequestId> {
        match self {
            Self::Handshake(id)
            | Self::Check(id)
            | Self::HeldCall(id)
            | Self::PassingCall(id)
            | Self::Request(id) => Some(id),
            Self::Initialized | Self::Cancel(_) | Self::Other => None,
        }
    }

    fn is_call(&self) -> bool {
        matches!(self, Self::HeldCall(_) | Self::PassingCall(_))
    }

    fn retry(&self) -> Retry {
        match self {
            Self::HeldCall(_) => Retry::Never,
            Self::PassingCall(_) => Retry::WithNewToken,
            _ => Retry::Freely,
        }
    }
}

/// Of a stream that carries all of a server's answers.
pub struct Silence {
    /// Since its last byte.
    pub length: Duration,
    /// The server has since accepted a request that takes no time to answer.
    pub owes_answer: bool,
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

    /// `None` if no answer depends on a stream that could die unnoticed.
    fn silence(&self) -> Option<Silence> {
        None
    }

    /// Whether the last check that failed got a status with which servers say that a session is gone.
    fn is_forgotten(&self) -> bool {
        false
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
    routing: &Routing,
) -> Result<Opened, Failure> {
    match &server.endpoint {
        Endpoint::Program(program) => process::start(program, codec, &routing.log).map_err(Failure::NotSent),
        Endpoint::Unresolved(cause) => Err(Failure::NotSent(cause.clone())),
        Endpoint::Remote(remote) => {
            let http = Http::new(remote, codec, routing).map_err(Failure::NotSent)?;
            if transport == Transport::Sse {
                legacy_sse::open(http).await
            } else {
                Ok(streamable::open(http))
            }
        }
    }
}
