//! Opens the workspace for a command that runs beside the proxy.

use std::sync::Arc;

use super::Result;
use crate::config::{Config, Sources};
use crate::gate::Gate;
use crate::web::Port;

/// With the settings that it was opened by, for a command that deals with files or ports.
pub async fn open(sources: &Sources) -> Result<(Arc<Gate>, Arc<Config>)> {
    let config = Arc::new(Config::load(sources)?);
    let gate = Gate::open(config.clone()).await?;
    // `public_url` may need a variable that only the IDE has. Lists then do without links.
    gate.links.set_base_url(Port::of(&config).ok().and_then(|port| port.last_links()));
    Ok((gate, config))
}
