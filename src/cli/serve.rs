//! `serve`: starts every part, and stops them in order.

use std::sync::Arc;
use std::time::Duration;

use super::args::{Serve, Wrap};
use super::client_config::{self, ClientFile, Launch};
use super::signals::Signals;
use super::{Result, background, logging, servers};
use crate::config::{Config, Diagnostic, Endpoint, Finding, Server, Sources};
use crate::gate::Gate;
use crate::proxy::{Mode, Proxy, Wrapping};
use crate::spawn;
use crate::web::{Port, PortHolder, Web};
use crate::wire::{lines, stdio};

/// How long the last answers get to reach a client that is leaving.
const LAST_WORDS: Duration = Duration::from_secs(2);

pub async fn run(sources: &Sources, options: Serve) -> Result {
    let config = Arc::new(Config::load(sources)?);
    logging::start(config.runtime.log);
    let wrapping = options.wrap.alias.as_ref().map(|_| Wrapping {
        has_all_tools: options.wrap.all_tools,
        time_limit: options.wrap.time_limit.map(|limit| limit.0),
    });
    let servers = match options.wrap.alias.clone() {
        Some(alias) => vec![wrapped_server(&config, &alias, options.wrap)?],
        None => chosen_servers(&config, &options.only)?,
    };
    ClientFile::forget_all();
    let channels = config.channels()?;
    for finding in config.findings.iter().chain(&config.exposures(&servers)) {
        if let Finding::Fault(warning) | Finding::Warning(warning) = finding {
            tracing::warn!("{warning}");
        }
    }
    if options.http {
        ensure_guarded(&config)?;
    }
    let mut stop = Signals::new()?;
    let port = Arc::new(Port::to_serve(&config)?);
    let gate = Gate::open_to_serve(config.clone()).await?;
    gate.note_servers(&servers);
    let web = Arc::new(Web::new(&gate, &config, channels.clone())?);
    let holder = if options.http { take_port(&port).await? } else { port.contend()? };
    gate.links.set_base_url(port.links(&holder));

    let proxy =
        Proxy::start(gate.clone(), servers, if options.http { Mode::Http } else { Mode::Stdio }, wrapping);
    let router = web.router(options.http.then(|| proxy.router()));
    spawn::task(port.keep(gate.clone(), router, holder));
    background::start(&gate, &config, channels);

    let output = if options.http {
        let base = gate.links.base_url().unwrap_or_default();
        tracing::info!("agents connect at {base}/mcp, or {base}/sse");
        stop.next().await;
        None
    } else {
        let (input, output) = stdio::streams();
        let output = lines::Writer::new(output);
        tokio::select! {
            () = proxy.serve_lines(input, output.clone()) => {}
            () = stop.next() => {}
            () = orphaned() => {}
        }
        Some(output)
    };
    web.closing.cancel();
    let grace = config.runtime.http.shutdown_grace.0;
    tokio::select! { _ = tokio::time::timeout(grace, web.finish_clicks()) => {}, () = stop.next() => {} }
    proxy.shut_down(grace, stop.next()).await;
    match output {
        Some(output) => drop(tokio::time::timeout(LAST_WORDS, output.close()).await),
        None => tokio::time::sleep(LAST_WORDS / 20).await,
    }
    Ok(())
}

fn wrapped_server(config: &Config, alias: &str, wrap: Wrap) -> Result<Server> {
    let Some(target) = config.enabled_targets().find(|target| target.alias == alias) else {
        let error =
            Diagnostic::new("--wrap", format!("the policy has no server `{alias}`, or has disabled it"));
        return Err(error
            .help("`countersign init --write` gives it rules, and `init --undo` takes the gate out")
            .into());
    };
    if !wrap.has_own_server() {
        return Ok(servers::to_serve(config, target)?);
    }
    config.required_entry(target)?;
    Ok(client_config::server(config, alias, &Launch::of_this_process(wrap)?)?)
}

fn chosen_servers(config: &Config, only: &[String]) -> Result<Vec<Server>> {
    let aliases: Vec<_> = config.targets().map(|target| target.alias.as_str()).collect();
    for absent in only.iter().filter(|alias| !aliases.contains(&alias.as_str())) {
        tracing::warn!("{}", Diagnostic::unknown_server("--only", absent, &aliases));
    }
    let is_for_all = |alias: &str| config.server_entry(alias).is_none_or(|entry| !entry.only_when_named);
    let is_chosen =
        |alias: &str| (only.is_empty() && is_for_all(alias)) || only.iter().any(|chosen| chosen == alias);
    for other in aliases.iter().filter(|alias| !is_chosen(alias)) {
        tracing::info!("the server `{other}` is not offered here, since --only does not name it");
    }
    let (mut chosen, mut troubles) = (Vec::new(), Vec::new());
    for target in config.enabled_targets().filter(|target| is_chosen(&target.alias)) {
        let entry = config.required_entry(target)?;
        chosen.push(servers::to_serve(config, target).unwrap_or_else(|error| {
            let endpoint = Endpoint::Unresolved(error.headline());
            troubles.push(error);
            // It keeps its place, so that the others' tools keep their names.
            Server::new(&target.alias, endpoint, entry.value.clone(), false)
        }));
    }
    let is_any_left = troubles.len() < chosen.len();
    match troubles.into_iter().next() {
        Some(error) if !is_any_left => Err(error.into()),
        _ => Ok(chosen),
    }
}

/// With nothing to tell agents apart, whoever reaches the port would be `user`.
fn ensure_guarded(config: &Config) -> Result {
    let exposed = config.is_exposed()?;
    let listen = match &config.runtime.listen {
        Some(listen) if exposed => Some((listen.place.as_str(), "an address beyond loopback")),
        _ => None,
    };
    match listen.or(config.runtime.public_url.as_ref().map(|url| (url.place(), "a `public_url`"))) {
        Some((place, what)) if !config.identifies_agents() => {
            let error = Diagnostic::new(
                place,
                format!("with {what}, `serve --http` would let anyone call the tools"),
            );
            Err(error.help("give each agent a token under `agents`, or set up `oidc`").into())
        }
        _ => Ok(()),
    }
}

/// Agents must find this very process at the address. The process before it may take a moment to go.
async fn take_port(port: &Port) -> Result<PortHolder> {
    for _ in 0..10 {
        match port.contend()? {
            held @ PortHolder::Held(..) => return Ok(held),
            _ => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
    match port.contend()? {
        held @ PortHolder::Held(..) => Ok(held),
        PortHolder::Peer(address) => {
            let message = format!(
                "another Countersign process of this workspace is listening on {address}; \
                 give this one a `listen` of its own"
            );
            Err(message.into())
        }
        PortHolder::Stranger(cause) => Err(format!("{cause}; change `listen`").into()),
    }
}

/// Returns once the process that started this one is gone. Its own children may keep our input open.
async fn orphaned() {
    #[cfg(unix)]
    {
        let parent = nix::unistd::getppid();
        while nix::unistd::getppid() == parent {
            tokio::time::sleep(Duration::from_secs(2)).await;
        }
    }
    #[cfg(not(unix))]
    std::future::pending().await
}
