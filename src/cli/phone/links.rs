//! Finds an address at which the phone reaches this machine, and tries it with the phone.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;

use super::pushes::{self, PATIENCE};
use crate::action::{Secret, random_text};
use crate::cli::args::PhoneOptions;
use crate::cli::output::{DIM, GOOD, WARN, warn};
use crate::cli::{Result, terminal};
use crate::config::{Config, Network, Ntfy};
use crate::gate::Gate;
use crate::net::addresses::{self, Address, is_reachable_from_phone};
use crate::notify::ntfy::{Button, Priority, Push};
use crate::web::PhoneSite;

const USUAL_PORT: u16 = 7374;

/// The browser goes on to load the page's style.
const LINGER: Duration = Duration::from_secs(1);

/// What links start with, if the settings already let a phone open them.
pub fn public_url(gate: &Gate) -> Option<String> {
    gate.links.base_url().filter(|base| is_reachable_from_phone(base))
}

/// Private networks come first, since they encrypt and work away from home.
pub fn to_offer(gate: &Gate, config: &Config, options: &PhoneOptions) -> Result<Vec<Address>> {
    let (mut all, is_shared) = (addresses::all(), config.runtime.database.is_some());
    match options.address.as_deref() {
        Some("none") => Ok(Vec::new()),
        Some(_) if is_shared => {
            Err("with a `database`, any machine may serve the pages; set `public_url` in place of --address"
                .into())
        }
        Some(named) => {
            match all.iter().find(|address| address.interface == named || address.ip.to_string() == named) {
                Some(address) => Ok(vec![address.clone()]),
                None => {
                    let known: Vec<_> =
                        all.iter().map(|address| format!("{} ({})", address.ip, address.interface)).collect();
                    Err(format!(
                        "--address: `{named}` is no IPv4 address or interface of this machine, which has {}",
                        known.join(", ")
                    )
                    .into())
                }
            }
        }
        None if options.yes || is_shared || public_url(gate).is_some() => Ok(Vec::new()),
        None => {
            all.retain(|address| address.is_in_tunnel() || address.is_on_lan());
            all.sort_by_key(Address::is_on_lan);
            Ok(all)
        }
    }
}

/// The first of the addresses that the user wants, and that the phone opens.
pub async fn set_up(
    gate: &Arc<Gate>,
    config: &Config,
    service: &Ntfy,
    addresses: Vec<Address>,
    is_chosen: bool,
) -> Result<Option<Network>> {
    if !addresses.is_empty() {
        say!("\nWhere the phone reaches this machine, a tap on a push can open the whole call.");
        say!("That is needed for a call too long for a push. Only signed links open there.");
    }
    for address in addresses {
        let (ip, interface) = (address.ip, &address.interface);
        if address.is_in_tunnel() {
            say!("\n{ip} ({interface}) looks like a private network, which encrypts.");
        } else {
            say!("\n{ip} ({interface}) is {WARN}plain HTTP{WARN:#}: whoever can read the network's traffic");
            say!("can decide a call whose link you open, and allow later calls with it.");
        }
        if address.is_on_lan() {
            say!("Links follow this machine to every other LAN that it joins.");
        }
        terminal::forget_typing().await;
        if !is_chosen && !terminal::confirm(&format!("Open links at {ip}?")).await {
            continue;
        }
        match try_with_phone(&PhoneSite::new(gate, config)?, service, &address).await {
            Ok(port) => {
                say!(
                    "{GOOD}The phone opened it.{GOOD:#} Links open at http://{ip}:{port}, and follow that address."
                );
                return Ok(Some(Network {
                    is_lan: address.is_on_lan(),
                    interface: address.interface,
                    ip,
                    port,
                }));
            }
            Err(failure) => warn(failure.0),
        }
    }
    Ok(None)
}

/// Returns the port at which the phone opened a page.
async fn try_with_phone(site: &PhoneSite, service: &Ntfy, address: &Address) -> Result<u16> {
    let listener = PhoneSite::bind(address.ip, USUAL_PORT)
        .await
        .map_err(|error| format!("cannot listen on {}: {error}", address.ip))?;
    let (own, code, opened) = (listener.local_addr()?, random_text(32), Arc::new(Notify::new()));
    let link = format!("http://{own}/hello/{code}");
    let push = Push {
        title: "Can this phone reach the gate?".into(),
        text: "Tap Open to find out.".into(),
        priority: Priority::High,
        emoji: "link",
        link: Some(link.clone()),
        buttons: vec![Button::Open { label: "Open", link }],
        ..Push::default()
    };
    pushes::send(service, push).await?;
    say!("Tap Open in the new push. {DIM}If no page opens, press Enter.{DIM:#}");
    let has_opened = async {
        tokio::select! {
            opened = tokio::time::timeout(PATIENCE, opened.notified()) => if opened.is_err() { return false },
            () = terminal::enter() => return false,
        }
        tokio::time::sleep(LINGER).await;
        true
    };
    let has_opened = tokio::select! {
        served = site.serve_trial(listener, Secret::new(code), opened.clone()) => served.map(|()| false)?,
        has_opened = has_opened => has_opened,
    };
    if !has_opened {
        return Err(format!(
            "the phone did not reach {own}: it is on another network, or a firewall blocks that port"
        )
        .into());
    }
    Ok(own.port())
}
