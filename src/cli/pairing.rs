//! `pair` and `link`: the two ways in which a browser comes to decide.

use std::sync::Arc;
use std::time::Duration;

use super::output::{DIM, GOOD, warn};
use super::{Result, qr, terminal, workspace};
use crate::action::Subject;
use crate::config::{Config, Sources};
use crate::formats::text;
use crate::gate::{Audience, Filter, Gate, Page};
use crate::net::addresses::is_reachable_from_phone;
use crate::spawn;
use crate::web::{Port, PortHolder, Web};

fn print_link(config: &Config, link: &str) -> Result {
    say!("\n  {link}\n");
    // One who pairs this machine's browser has no use for it.
    if is_reachable_from_phone(link) || !link.contains("/pair/") {
        qr::print(link);
    }
    if !is_reachable_from_phone(link) {
        let is_listening = config.is_exposed()?;
        let keys = if is_listening { "`public_url`" } else { "`listen` and `public_url`" };
        say!(
            "\nA phone cannot open this link: it leads to this machine only. To bring one in, run \
             `countersign phone`, or set {keys}."
        );
    } else if !config.is_exposed()? {
        say!(
            "\n{DIM}The gate listens on loopback only, so a phone cannot open this link unless a reverse \
             proxy or tunnel forwards it (`listen`).{DIM:#}"
        );
    }
    Ok(())
}

/// Makes the gate's links true, and says where this process stands to the port.
fn locate(gate: &Gate, config: &Config, port: &Port) -> Result<PortHolder> {
    let holder = port.contend()?;
    match &holder {
        // With PostgreSQL, the replicas may be on other machines.
        PortHolder::Stranger(cause)
            if config.runtime.database.is_none() || gate.links.base_url().is_none() =>
        {
            return Err(format!("{cause}, so a link would not reach this gate; change `listen`").into());
        }
        PortHolder::Stranger(_) => {}
        _ => gate.links.set_base_url(port.links(&holder)),
    }
    Ok(holder)
}

fn warn_if_unserved(config: &Config, holder: &PortHolder, remedy: &str) {
    if matches!(holder, PortHolder::Held(..)) && config.runtime.database.is_none() {
        warn(format!("no proxy is running, so the link opens only once one is. {remedy}"));
    }
}

pub async fn pair(sources: &Sources, reviewer: Option<String>, wait: bool) -> Result {
    terminal::require("pair")?;
    let (gate, config) = &workspace::open(sources).await?;
    let port = if wait { Port::to_serve(config)? } else { Port::of(config)? };
    let (holder, known) = (locate(gate, config, &port)?, gate.devices.list().await?);
    let (code, reviewer) = gate.devices.start_pairing(reviewer.as_deref()).await?;
    say!(
        "Open this link in the browser that will decide as {}. It works once, for 10 minutes.",
        text::one_line(&reviewer)
    );
    print_link(config, &format!("{}/pair/{}", gate.links.base_url().unwrap_or_default(), code.expose()))?;
    if !wait {
        warn_if_unserved(config, &holder, "Start your IDE, or run `countersign pair --wait`.");
        return Ok(());
    }
    gate.stay_current().await?;
    spawn::task(Arc::new(port).keep(
        gate.clone(),
        Arc::new(Web::pages_only(gate, config)?).router(None),
        holder,
    ));
    say!("\n{DIM}Waiting for the browser. Ctrl-C stops.{DIM:#}");
    let mut changes = gate.changes();
    while gate.devices.pairing_for(code.expose()).await.is_ok() {
        changes.next(|change| change.documents).await;
    }
    let device =
        gate.devices.list().await?.into_iter().rfind(|device| known.iter().all(|old| old.id != device.id));
    say!("{GOOD}Paired:{GOOD:#} {}.", text::one_line(&device.ok_or("the link has expired unused")?.label));
    // The browser is about to load the inbox.
    tokio::time::sleep(Duration::from_secs(1)).await;
    Ok(())
}

pub async fn link(sources: &Sources, id: &str) -> Result {
    terminal::require("link")?;
    let (gate, config) = &workspace::open(sources).await?;
    let (user, id) = (gate.people.at_command_line()?, id.trim().to_lowercase());
    let subject = if id.starts_with("run_") {
        let actions = gate
            .reports
            .list(
                Filter { run: Some(id.as_str().into()), ..Filter::default() },
                Page::newest(1),
                Audience::Anyone,
            )
            .await?
            .total;
        (actions > 0)
            .then(|| Subject::Run(id.as_str().into()))
            .ok_or(format!("There is no run with the id {id}."))?
    } else {
        Subject::Action(gate.reports.action(&id.as_str().into(), Audience::Anyone).await?.id)
    };
    gate.keys()?;
    let holder = locate(gate, config, &Port::of(config)?)?;
    say!("This link decides as {}. Keep it from the agent.", text::one_line(&user.reviewer().name));
    print_link(config, &gate.links.url(subject, Some(&user.approver()?)).unwrap_or_default())?;
    warn_if_unserved(config, &holder, "Start your IDE.");
    Ok(())
}
