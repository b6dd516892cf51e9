//! One client's upstreams, seen as one server.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use rmcp::ErrorData;
use serde_json::{Value, json};
use tokio::time::{Instant, timeout, timeout_at};

use super::apps;
use crate::gate::{Rules, Tool};
use crate::upstream::{Connection, Handle};
use crate::wire::meta;

/// How long a client waits for the first upstream, and then for the others. Later ones are announced.
const FIRST_LIMIT: Duration = Duration::from_secs(20);
const STRAGGLER_LIMIT: Duration = Duration::from_secs(3);

/// Clients give a server half a minute to list its tools.
const LAST_LIMIT: Duration = Duration::from_secs(27);

/// How long a request waits for an upstream that is being restarted.
pub const RESTART_LIMIT: Duration = Duration::from_secs(10);

/// An upstream's index, and its own name for an item.
type Owner = (usize, String);

pub struct UpstreamSet {
    pub all: Vec<Arc<Handle>>,
    /// Which upstream listed each prompt, resource and template.
    pub owners: Mutex<HashMap<(&'static str, String), Owner>>,
    /// The one upstream is a client's entry, which should start and fail as it would without the gate.
    is_wrapped: bool,
    started: Instant,
    startup: tokio::sync::OnceCell<()>,
}

impl UpstreamSet {
    pub fn new(all: Vec<Arc<Handle>>, is_wrapped: bool) -> Self {
        Self {
            all,
            is_wrapped,
            owners: Mutex::default(),
            started: Instant::now(),
            startup: Default::default(),
        }
    }

    /// Waits, once, for the upstreams that start promptly.
    pub async fn await_startup(&self) {
        let wait = async || {
            // The client has its own limit.
            if self.is_wrapped {
                return self.all_settled().await;
            }
            let one_is_up = futures::future::select_ok(self.all.iter().map(|upstream| {
                Box::pin(async {
                    upstream.settled().await;
                    upstream.current().ok_or(())
                })
            }));
            let _ = timeout_at(self.started + FIRST_LIMIT, one_is_up).await;
            if self.started.elapsed() < FIRST_LIMIT {
                let _ = timeout(STRAGGLER_LIMIT, self.all_settled()).await;
            }
        };
        if !self.all.is_empty() && !self.startup.initialized() {
            Box::pin(self.startup.get_or_init(wait)).await;
        }
    }

    /// Waits for the slow ones too, for a client that will not look again.
    pub async fn await_stragglers(&self) {
        let _ = timeout_at(self.started + LAST_LIMIT, self.all_settled()).await;
    }

    async fn all_settled(&self) {
        join_all(self.all.iter().map(|upstream| upstream.settled())).await;
    }

    /// A client that requires its server must learn that it did not start.
    pub fn ensure_wrapped_is_up(&self) -> Result<(), ErrorData> {
        match self.all.first() {
            Some(only) if self.is_wrapped && !only.has_started() => {
                Err(ErrorData::internal_error(self.outages().join(" "), None))
            }
            _ => Ok(()),
        }
    }

    /// Lists every upstream's tools anew. What was listed while the client connected is new enough.
    pub async fn refresh(&self, is_first_look: bool) {
        let since =
            if is_first_look && self.started.elapsed() < FIRST_LIMIT { self.started } else { Instant::now() };
        join_all(self.all.iter().map(|upstream| upstream.refresh(since))).await;
    }

    /// A tool that the rules offer, by the name that an agent calls it, or else an App.
    pub fn tool(&self, rules: &Rules, name: &str) -> Option<(&Arc<Handle>, Arc<Tool>)> {
        self.listed_tool(rules, name).or_else(|| match apps::plain_names(&self.all).get(name)?.as_slice() {
            [only] => self.listed_tool(rules, only),
            _ => None,
        })
    }

    fn listed_tool(&self, rules: &Rules, exposed: &str) -> Option<(&Arc<Handle>, Arc<Tool>)> {
        self.all.iter().find_map(|upstream| {
            let tool = upstream.catalog().tools.get(exposed)?.tool.clone();
            rules.offers(&upstream.server.alias, tool.name()).then_some((upstream, tool))
        })
    }

    /// Whether the agent sees other tools under one set of rules than under the other.
    pub fn differs(&self, before: &Rules, after: &Rules) -> bool {
        self.all.iter().map(|upstream| upstream.catalog()).any(|catalog| {
            catalog.offered(before).map(|(name, _)| name).ne(catalog.offered(after).map(|(name, _)| name))
        })
    }

    pub fn by_alias(&self, alias: &str) -> Option<&Arc<Handle>> {
        self.all.iter().find(|upstream| upstream.server.alias == alias)
    }

    /// The upstreams that are up and have a capability, each with its index.
    pub fn offering(&self, capability: &str) -> Vec<(usize, Arc<Connection>)> {
        let connections =
            self.all.iter().enumerate().filter_map(|(index, upstream)| Some((index, upstream.current()?)));
        connections.filter(|(_, connection)| connection.offers(capability)).collect()
    }

    /// "`crm` is unavailable: …", for each upstream that is.
    pub fn outages(&self) -> Vec<String> {
        self.all
            .iter()
            .filter_map(|upstream| {
                Some(format!(
                    "The server `{}` is unavailable: {}.",
                    upstream.server.alias,
                    upstream.trouble()?
                ))
            })
            .collect()
    }

    /// What the upstreams offer together, and the proxy can relay in this era.
    pub fn capabilities(&self, is_modern: bool) -> Value {
        let mut all = json!({});
        for upstream in &self.all {
            match upstream.current() {
                Some(connection) => {
                    let mut own = connection.capabilities.clone();
                    // The two eras' tasks differ, and are not translated.
                    if is_modern || connection.is_modern {
                        own.as_object_mut().map(|own| own.shift_remove("tasks"));
                    }
                    merge(&mut all, own);
                }
                // It may bring any of these, and capabilities cannot be added later.
                None if upstream.is_starting() => merge(
                    &mut all,
                    json!({ "prompts": { "listChanged": true }, "resources": { "listChanged": true } }),
                ),
                None => {}
            }
        }
        merge(&mut all, json!({ "tools": { "listChanged": true } }));
        if is_modern {
            merge(&mut all, json!({ "extensions": { meta::TASKS_EXTENSION: {} } }));
        } else if let Some(extensions) = all.get_mut("extensions").and_then(Value::as_object_mut) {
            extensions.shift_remove(meta::TASKS_EXTENSION);
        }
        all
    }

    pub fn instructions(&self) -> Option<String> {
        let each = self.all.iter().filter_map(|upstream| {
            let (alias, text) = (&upstream.server.alias, upstream.current()?.instructions.clone()?);
            Some(if self.all.len() == 1 {
                text
            } else {
                format!("# {alias} (its tools and prompts start with `{alias}__`)\n\n{text}")
            })
        });
        each.reduce(|all, next| format!("{all}\n\n{next}"))
    }
}

/// Adds `more` to `all`. A flag that anyone sets is set.
fn merge(all: &mut Value, more: Value) {
    match (all, more) {
        (Value::Object(all), Value::Object(more)) => {
            for (key, value) in more {
                merge(all.entry(key).or_insert(Value::Null), value);
            }
        }
        (all @ (Value::Null | Value::Bool(false)), more) => *all = more,
        _ => {}
    }
}
