//! `serve-reviewers`: serves the pages and the channels for hooks. A hook may answer at once, or the moment that a
//! reviewer decides, and the link must open after that too. So this outlives it, until no hook's action is open.

use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use super::launch::{Greeting, TURNS, keep_running, take_turn};
use crate::action::Digest;
use crate::cli::{Result, background, logging, output};
use crate::config::{Config, Sources};
use crate::gate::Gate;
use crate::spawn;
use crate::web::{Port, Web};

/// It stays this many seconds longer, for the page after a decision and for the channels' news of it.
const LINGER: u32 = 10;

pub async fn run(sources: &Sources) -> Result {
    let greet = |greeting: Greeting| output::raw(format!("{}\n", serde_json::json!(greeting)).as_bytes());
    let (gate, config, mut turn) = match open(sources).await {
        Ok(opened) => opened,
        Err(failure) => return greet(Err(failure.0.clone())).and(Err(failure)),
    };
    greet(Ok(gate.links.base_url()))?;
    let (mut idle, mut stamp) = (0, config.stamp.clone());
    // If someone clears the state folder or restores the store, the next hook starts a process that has the new one.
    while turn.is_some() && config.state_dir.join(TURNS).exists() && !gate.maintenance.has_lost_the_store() {
        tokio::time::sleep(Duration::from_secs(1)).await;
        if has_successor(&gate, &config, &mut stamp).await {
            break;
        }
        idle = if gate.hooks.has_open_actions().await.unwrap_or(false) { 0 } else { idle + 1 };
        if idle > LINGER {
            // A hook may have stored an action just now, and have left it to this process.
            drop(turn.take());
            if gate.hooks.has_open_actions().await? {
                turn = take_turn(&config)?;
            }
        }
    }
    gate.maintenance.close().await;
    Ok(())
}

/// Once the settings have changed, a process with the new ones takes over. It is started here once for each change,
/// since it may need a variable that only a hook has. `tried` is the stamp of the settings that were last tried.
async fn has_successor(gate: &Gate, own: &Config, tried: &mut Digest) -> bool {
    if own.sources.stamp(own.registry.as_deref()) == own.stamp {
        return false;
    }
    let Ok(new) = Config::load(&own.sources) else { return false };
    if new.stamp == own.stamp {
        return false;
    }
    if std::mem::replace(tried, new.stamp.clone()) != new.stamp {
        return keep_running(gate, &new).await.is_ok();
    }
    matches!(take_turn(&new), Ok(None))
}

async fn open(sources: &Sources) -> Result<(Arc<Gate>, Arc<Config>, Option<File>)> {
    let config = Arc::new(Config::load(sources)?);
    logging::start(config.runtime.log);
    let (channels, port) = (config.channels()?, Arc::new(Port::to_serve(&config)?));
    let (gate, turn) = (Gate::open_to_serve(config.clone()).await?, take_turn(&config)?);
    let holder = port.contend()?;
    gate.links.set_base_url(port.links(&holder));
    if turn.is_some() {
        let web = Arc::new(Web::new(&gate, &config, channels.clone())?);
        spawn::task(port.keep(gate.clone(), web.router(None), holder));
        background::start(&gate, &config, channels);
    }
    Ok((gate, config, turn))
}
