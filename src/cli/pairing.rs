//! `pair` and `link`: the two ways in which a browser comes to decide.

use std::sync::Arc;
use std::time::Duration;

use anstyle::{AnsiColor, Style};
use qrcode::render::unicode::Dense1x2;
use qrcode::{EcLevel, QrCode};

use super::output::{DIM, GOOD, warn};
use super::{Result, terminal, workspace};
use crate::action::{Proof, Reviewer, Subject, text};
use crate::gate::Gate;
use crate::store::{Filter, Page};
use crate::web::{Port, Standing, Web, is_reachable_from_phone};

/// Dark on light whatever the terminal's theme, since not every camera reads the reverse.
const QR: Style = AnsiColor::Black.on_default().bg_color(Some(anstyle::Color::Ansi(AnsiColor::BrightWhite)));

fn print_link(gate: &Gate, link: &str) -> Result {
    say!("\n  {link}\n");
    let code =
        QrCode::with_error_correction_level(link, EcLevel::L).map(|code| code.render::<Dense1x2>().build());
    // One who pairs this machine's browser has no use for it.
    for line in
        code.unwrap_or_default().lines().filter(|_| is_reachable_from_phone(link) || !link.contains("/pair/"))
    {
        say!("  {QR}{line}{QR:#}");
    }
    if !is_reachable_from_phone(link) {
        let is_listening = gate.config.listen()?.is_some_and(|address| !address.ip().is_loopback());
        let keys = if is_listening { "`public_url`" } else { "`listen` and `public_url`" };
        say!("\nA phone cannot open this link: it leads to this machine only. To bring one in, set {keys}.");
    } else if gate.config.listen()?.is_none_or(|address| address.ip().is_loopback()) {
        say!(
            "\n{DIM}The gate listens on loopback only, so a phone cannot open this link unless a reverse \
             proxy or tunnel forwards it (`listen`).{DIM:#}"
        );
    }
    Ok(())
}

/// Makes the gate's links true, and says where this process stands to the port.
fn locate(gate: &Gate, port: &Port) -> Result<Standing> {
    let standing = port.contend()?;
    match &standing {
        // With PostgreSQL, the replicas may be on other machines.
        Standing::Stranger(cause) if gate.config.runtime.database.is_none() || gate.base_url().is_none() => {
            return Err(format!("{cause}, so a link would not reach this gate; change `listen`").into());
        }
        Standing::Stranger(_) => {}
        _ => gate.set_base_url(port.links(&standing)),
    }
    Ok(standing)
}

fn warn_if_unserved(gate: &Gate, standing: &Standing, remedy: &str) {
    if matches!(standing, Standing::Held(..)) && gate.config.runtime.database.is_none() {
        warn(format!("no proxy is running, so the link opens only once one is. {remedy}"));
    }
}

/// Pairing in another's name would get round a two-person rule, so a mere reviewer cannot.
fn owner(gate: &Gate, name: Option<String>) -> Result<Reviewer> {
    let Some(name) = name else { return Ok(workspace::user(gate)?.reviewer) };
    match gate.config.reviewer(&gate.config.user) {
        Some(user) if !user.is_admin() && !user.is(&name) => {
            Err(format!("only an admin may pair a browser for someone else, and {} is not one", user.name)
                .into())
        }
        _ => Ok(gate.human(&name, Proof::PairedDevice)?.reviewer),
    }
}

pub async fn pair(gate: &Arc<Gate>, reviewer: Option<String>, wait: bool) -> Result {
    terminal::require("pair")?;
    let reviewer = owner(gate, reviewer)?;
    let port = if wait { Port::to_serve(&gate.config)? } else { Port::of(&gate.config)? };
    let (standing, known) = (locate(gate, &port)?, gate.devices().await?);
    let code = gate.start_pairing(&reviewer).await?;
    say!(
        "Open this link in the browser that will decide as {}. It works once, for 10 minutes.",
        text::one_line(&reviewer.name)
    );
    print_link(gate, &format!("{}/pair/{}", gate.base_url().unwrap_or_default(), code.expose()))?;
    if !wait {
        warn_if_unserved(gate, &standing, "Start your IDE, or run `countersign pair --wait`.");
        return Ok(());
    }
    gate.listen_for_changes().await?;
    tokio::spawn(Arc::new(port).keep(gate.clone(), Arc::new(Web::pages_only(gate)?).router(None), standing));
    say!("\n{DIM}Waiting for the browser. Ctrl-C stops.{DIM:#}");
    let mut changes = gate.changes();
    while gate.pairing_for(code.expose()).await.is_ok() {
        changes.next(|change| change.documents).await;
    }
    let device =
        gate.devices().await?.into_iter().rfind(|device| known.iter().all(|old| old.id != device.id));
    say!("{GOOD}Paired:{GOOD:#} {}.", text::one_line(&device.ok_or("the link has expired unused")?.label));
    // The browser is about to load the inbox.
    tokio::time::sleep(Duration::from_secs(1)).await;
    Ok(())
}

pub async fn link(gate: &Arc<Gate>, id: &str) -> Result {
    terminal::require("link")?;
    let (user, id) = (workspace::user(gate)?, id.trim().to_lowercase());
    let subject = if id.starts_with("run_") {
        let actions = gate
            .list(Filter { run: Some(id.as_str().into()), ..Filter::default() }, Page::newest(1))
            .await?
            .total;
        (actions > 0)
            .then(|| Subject::Run(id.as_str().into()))
            .ok_or(format!("There is no run with the id {id}."))?
    } else {
        Subject::Action(gate.detail(&id.as_str().into()).await?.action.id)
    };
    gate.keys()?;
    let standing = locate(gate, &Port::of(&gate.config)?)?;
    say!("This link decides as {}. Keep it from the agent.", text::one_line(&user.reviewer.name));
    print_link(gate, &gate.link(subject, Some(&user.reviewer)).unwrap_or_default())?;
    warn_if_unserved(gate, &standing, "Start your IDE.");
    Ok(())
}
