//! Sends a preview's calls to the action's server.

use std::sync::Arc;

use futures::future::BoxFuture;
use rmcp::ErrorData;
use serde_json::json;

use super::waiters::party_of;
use crate::action::{Object, Outcome};
use crate::gate::{Cleared, PreviewServer, Tool};
use crate::proxy::relay::Relay;
use crate::upstream::{self, Caller, Connection, Profile, Rounds, Upstream};
use crate::wire::Reply;
use crate::wire::meta::Level;

pub struct PreviewSender<'a> {
    upstream: &'a Upstream,
    /// `None` while the server is down.
    connection: Option<&'a Connection>,
    caller: Arc<PreviewCaller>,
}

/// The agent did not make these calls, so it hears nothing of them. Only its roots are told.
struct PreviewCaller {
    client: Option<Arc<Relay>>,
    party: u64,
    profile: Profile,
}

impl<'a> PreviewSender<'a> {
    /// `client` must be the agent's own.
    pub fn new(
        upstream: &'a Upstream,
        connection: Option<&'a Connection>,
        client: Option<&Arc<Relay>>,
    ) -> Self {
        let mut profile = client.map_or_else(Profile::bare, |client| client.profile().clone());
        profile.capabilities =
            profile.capabilities.get("roots").map_or(json!({}), |roots| json!({ "roots": roots }));
        Self {
            upstream,
            connection,
            caller: Arc::new(PreviewCaller { client: client.cloned(), party: party_of(client), profile }),
        }
    }
}

impl PreviewServer for PreviewSender<'_> {
    fn tool(&self, name: &str) -> Option<Arc<Tool>> {
        self.upstream.catalog().tool_named(name)
    }

    fn send(&self, cleared: Cleared, tool: Arc<Tool>) -> BoxFuture<'_, Outcome> {
        Box::pin(async move {
            let Some(connection) = self.connection else {
                return Outcome::NotSent("its server is down".into());
            };
            let schema = &tool.definition["inputSchema"];
            upstream::outcome(upstream::parsed(
                connection.call(cleared, schema, self.caller.clone(), Rounds::Answer).await,
            ))
        })
    }
}

impl Caller for PreviewCaller {
    fn party(&self) -> u64 {
        self.party
    }

    fn profile(&self) -> &Profile {
        &self.profile
    }

    fn log_level(&self) -> Option<Level> {
        None
    }

    fn notify(&self, _: &str, _: Object) {}

    fn ask(&self, method: String, params: Object) -> BoxFuture<'_, Reply> {
        Box::pin(async move {
            let client = if method == "roots/list" { self.client.as_ref() } else { None };
            let client =
                client.ok_or_else(|| ErrorData::invalid_request("a preview answers no questions", None))?;
            match client.stated_roots() {
                Some(roots) => Ok(roots),
                None => client.ask(method, params).await,
            }
        })
    }
}
