//! Starts servers only to list their tools, for `init`, `check` and `explain`.

use std::sync::Arc;

use super::output::{DIM, GOOD, WARN};
use crate::action::text;
use crate::config::{Config, Server};
use crate::upstream::{Catalog, Pool};

/// A server's tools, or why they are not known.
pub type Probed = std::result::Result<Arc<Catalog>, String>;

/// Asks all side by side, tells of each as it answers, and returns them in order.
pub async fn tools_of(config: &Config, servers: Vec<Server>) -> Vec<Probed> {
    let pool = Pool::probing(&config.runtime.limits, servers);
    let mut probes = Vec::new();
    for server in &pool.servers {
        remark!("{DIM}Starting {}…{DIM:#}", server.alias);
        let upstream = pool.unattended(server);
        probes.push(async move {
            upstream.settled().await;
            let (alias, probed) = (
                &upstream.server.alias,
                upstream.trouble_in_full().map_or_else(|| Ok(upstream.catalog()), Err),
            );
            match &probed {
                Ok(catalog) => {
                    remark!("{GOOD}{alias}{GOOD:#} has {}.", text::count(catalog.list.tools.len(), "tool"))
                }
                Err(_) => remark!("{WARN}{alias}{WARN:#} did not start."),
            }
            probed
        });
    }
    let probed = futures::future::join_all(probes).await;
    pool.close().await;
    probed
}
