//! Starts servers only to list their tools and try them out, for `init`, `check` and `explain`.

use std::sync::Arc;

use tokio::time::Instant;

use super::output::{DIM, GOOD, WARN};
use crate::config::{Config, Server};
use crate::formats::text;
use crate::upstream::{Catalog, Handle, Pool};

/// A server's tools, or why they are not known.
pub type Probed = Result<Arc<Catalog>, String>;

/// Asks all side by side, tells of each as it answers, and returns them in order.
pub async fn tools_of(config: &Config, servers: Vec<Server>) -> Vec<Probed> {
    probe(config, servers, async |upstream| Ok(upstream.catalog())).await
}

/// The same, once each has passed the check that comes before an approved call, and with its warnings.
pub async fn try_out(
    config: &Config,
    servers: Vec<Server>,
) -> Vec<Result<(Arc<Catalog>, Vec<String>), String>> {
    let try_out = async |upstream: &Handle| {
        if let Some(connection) = upstream.current() {
            upstream
                .check(&connection, Instant::now())
                .await
                .map_err(|cause| format!("it started, but then {cause}"))?;
        }
        let catalog = upstream.catalog();
        Ok((catalog.clone(), [upstream.warnings(), catalog.warnings.clone()].concat()))
    };
    probe(config, servers, try_out).await
}

async fn probe<T>(
    config: &Config,
    servers: Vec<Server>,
    look: impl AsyncFn(&Handle) -> Result<T, String>,
) -> Vec<Result<T, String>> {
    let pool = Pool::probing(&config.runtime.limits, servers);
    let mut probes = Vec::new();
    for server in &pool.servers {
        remark!("{DIM}Starting {}…{DIM:#}", server.alias);
        let (upstream, look) = (pool.unattended(server), &look);
        probes.push(async move {
            upstream.settled().await;
            let alias = &upstream.server.alias;
            if let Some(cause) = upstream.why_down_with_stderr() {
                remark!("{WARN}{alias}{WARN:#} did not start.");
                return Err(cause);
            }
            remark!(
                "{GOOD}{alias}{GOOD:#} has {}.",
                text::count(upstream.catalog().list.tools.len(), "tool")
            );
            look(&upstream).await
        });
    }
    let probed = futures::future::join_all(probes).await;
    pool.close().await;
    probed
}
