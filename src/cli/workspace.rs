//! Opens the workspace for a command that runs beside the proxy.

use std::sync::Arc;

use super::{Result, terminal};
use crate::action::{Human, Proof};
use crate::config::{Config, Sources};
use crate::gate::Gate;
use crate::web::Port;

pub async fn open(sources: &Sources) -> Result<Arc<Gate>> {
    let gate = Gate::open(Config::load(sources)?).await?;
    // `public_url` may need a variable that only the IDE has. Lists then do without links.
    gate.set_base_url(Port::of(&gate.config).ok().and_then(|port| port.last_links()));
    Ok(gate)
}

pub fn proof() -> Proof {
    if terminal::is_present() { Proof::Terminal } else { Proof::Command }
}

/// The person who runs this command.
pub fn user(gate: &Gate) -> Result<Human> {
    Ok(gate.human(&gate.config.user, proof())?)
}
