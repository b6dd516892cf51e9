//! For `check`: tries the store, the identity provider, the channels and the phones.

use std::sync::Arc;

use futures::future::join_all;
use serde::Serialize;

use crate::config::{Config, Deferred, Diagnostic, Finding, Phone};
use crate::formats::time;
use crate::gate::{Gate, GateError, try_store};
use crate::net::addresses;
use crate::notify::{self, ntfy};
use crate::web::Web;

#[derive(Default)]
pub struct Tried {
    pub phones: Vec<PhoneRow>,
    pub findings: Vec<Finding>,
}

#[derive(Serialize)]
pub struct PhoneRow {
    pub reviewer: String,
    pub server: String,
    pub after: Option<String>,
    /// The address at which its links open now, if it has one of its own.
    pub address: Option<String>,
}

/// Only without the store can no call be held, so the rest are warnings.
pub async fn try_out(config: &Arc<Config>) -> Tried {
    let provider = async {
        let cause = Web::try_provider(config).await.err()?;
        let issuer = &config.runtime.oidc.as_ref()?.issuer;
        Some(Finding::Warning(issuer.error(format!("the identity provider cannot be used: {cause}"))))
    };
    let channels = config.channels().unwrap_or_default();
    let channels = channels.iter().zip(&config.runtime.notify).map(async |(channel, entry)| {
        let cause = notify::try_out(channel).await.err()?;
        Some(Finding::Warning(entry.error(format!("the channel `{}` cannot be used: {cause}", channel.name))))
    });
    let (stored, provider, channels) =
        tokio::join!(try_stored(config), provider, join_all(channels.collect::<Vec<_>>()));
    let mut tried = stored.unwrap_or_else(|error| {
        let place = config.runtime.database.as_ref().map_or("", Deferred::place);
        let fault = Finding::Fault(Diagnostic::new(place, format!("no call can be held: {error}")));
        Tried { findings: vec![fault], ..Tried::default() }
    });
    tried.findings.extend(provider.into_iter().chain(channels.into_iter().flatten()));
    tried
}

/// The store, and what only that knows. It is not opened if that would create or upgrade it.
async fn try_stored(config: &Arc<Config>) -> Result<Tried, GateError> {
    let mut tried = Tried::default();
    let Ok(database) = config.database() else { return Ok(tried) };
    if !try_store(&database).await? {
        return Ok(tried);
    }
    let (gate, warning) = (Gate::open(config.clone()).await?, |message| Diagnostic::new("", message));
    tried.findings.extend(gate.channels.hindrances().await?.into_iter().map(warning).map(Finding::Warning));
    for registered in gate.phones.list().await? {
        let cause = match &registered.phone {
            None => {
                Some("the signing key that it was set up with is gone; run `countersign phone` again".into())
            }
            Some(_) if config.reviewer(&registered.reviewer).is_none() => {
                Some("they are no longer a reviewer".into())
            }
            // An agent may run `check`, through an HTTP proxy of its own. So this names no topic, and does not log in.
            Some(phone) => ntfy::try_reaching(&phone.service()?).await.err(),
        };
        let message = cause.map(|cause| format!("{}'s phone cannot be used: {cause}", registered.reviewer));
        tried.findings.extend(message.map(warning).map(Finding::Warning));
        tried.phones.extend(registered.phone.as_ref().map(row));
    }
    Ok(tried)
}

fn row(phone: &Phone) -> PhoneRow {
    PhoneRow {
        reviewer: phone.reviewer.clone(),
        server: phone.server_in_words(),
        after: phone.after.map(time::rough),
        address: phone.network.as_ref().and_then(addresses::now_on).map(|ip| ip.to_string()),
    }
}
