//! What a session needs from the rest of the proxy.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use rmcp::ErrorData;
use serde_json::Value;

use super::client::{Client, Identity};
use super::request::Request;
use super::rounds::Paused;
use crate::action::Object;
use crate::gate::Tool;
use crate::wire::{Body, Reply};

/// What the proxy says of itself in a handshake.
pub struct Offer {
    pub capabilities: Value,
    pub instructions: Option<String>,
}

/// Serves one client.
#[async_trait]
pub trait Handler: Send + Sync {
    /// `discovery_limit` is how long a modern client waits for this. A legacy one has none.
    async fn offer(&self, discovery_limit: Option<Duration>) -> Result<Offer, ErrorData>;

    /// Answers any request other than a handshake or a ping.
    async fn serve(&self, request: Arc<Request>, method: String, params: Object) -> Reply<Body>;

    async fn notified(&self, method: &str, params: Object);

    /// By the name that the client calls it.
    async fn tool(&self, name: &str) -> Option<Arc<Tool>>;

    /// The client has left.
    fn left(&self);
}

/// A client, with all that is kept for it between its requests.
pub struct ServedClient {
    pub client: Arc<Client>,
    pub(super) handler: Arc<dyn Handler>,
    pub(super) paused: Arc<Paused>,
}

/// Sets up a client that has just arrived.
pub type Accept = Box<dyn Fn(Identity) -> Arc<ServedClient> + Send + Sync>;

impl ServedClient {
    pub fn new(client: Arc<Client>, handler: Arc<dyn Handler>) -> Arc<Self> {
        Arc::new(Self { client, handler, paused: Arc::default() })
    }

    /// Ends the client's run, and drops whatever would keep the client alive.
    pub(super) async fn leave(&self) {
        self.handler.left();
        self.paused.clear();
        self.client.shared.gate.runs.end(&self.client.run).await;
    }
}
