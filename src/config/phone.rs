//! A phone as `countersign phone` sets it up. It is kept in the store, and is in no file that an agent might read.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use url::Url;

use super::channel::without_credentials;
use super::{Channel, ChannelEntry, ChannelKind, Deferred, Diagnostic, Located, Ntfy, Period, Service};
use crate::action::random_text;

/// What the name of every topic of replies starts with, so that one rule of a server can cover them.
pub const REPLIES_PREFIX: &str = "cs-reply-";

/// In characters, of five bits each.
const TOPIC_LENGTH: usize = 20;

/// It has no `Debug`, since its topics and tokens are secrets.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Phone {
    /// Its channel's. Each set-up has a new one, so nothing that was meant for one reaches the next.
    pub name: String,
    pub reviewer: String,
    /// It ends with a slash.
    pub server: Url,
    pub topic: String,
    replies: String,
    pub token: Option<String>,
    pub reply_token: Option<String>,
    pub ca_file: Option<PathBuf>,
    pub after: Option<Duration>,
    /// Where it reaches this machine, if it does.
    pub network: Option<Network>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Network {
    pub interface: String,
    /// As it was at the set-up.
    pub ip: Ipv4Addr,
    pub port: u16,
    /// Any LAN will do when this interface has none, as after a move from Wi-Fi to a cable.
    pub is_lan: bool,
}

impl Phone {
    /// With new topics.
    pub fn new(reviewer: &str, mut server: Url) -> Self {
        server.set_path(&format!("{}/", server.path().trim_end_matches('/')));
        // In groups, since it may have to be typed.
        let groups: Vec<_> = (0..TOPIC_LENGTH / 5).map(|_| random_text(5)).collect();
        Self {
            name: format!("phone-{}", random_text(8)),
            reviewer: reviewer.to_owned(),
            server,
            topic: format!("cs-{}", groups.join("-")),
            replies: format!("{REPLIES_PREFIX}{}", random_text(TOPIC_LENGTH)),
            token: None,
            reply_token: None,
            ca_file: None,
            after: None,
            network: None,
        }
    }

    /// The server's URL without the credentials that it may hold.
    pub fn server_in_words(&self) -> String {
        without_credentials(&self.server).as_str().trim_end_matches('/').to_owned()
    }

    /// The entry under `notify` that would mean the same.
    pub fn entry(&self) -> Located<ChannelEntry> {
        let place = format!("{}'s phone", self.reviewer);
        let verbatim = |text: &str| Deferred::verbatim(text, &place);
        let topic = |name: &str| {
            let mut url = self.server.clone();
            url.set_path(&format!("{}{name}", self.server.path()));
            verbatim(url.as_str())
        };
        let value = ChannelEntry {
            name: self.name.clone(),
            kind: ChannelKind::Ntfy,
            reviewer: Some(Located { place: place.clone(), value: self.reviewer.clone() }),
            url: Some(topic(&self.topic)),
            replies: Some(topic(&self.replies)),
            token: self.token.as_deref().map(verbatim),
            reply_token: self.reply_token.as_deref().map(verbatim),
            ca_file: self.ca_file.as_ref().map(|file| verbatim(&file.to_string_lossy())),
            after: self.after.map(Period),
            burst: None,
            secret: None,
            channel: None,
            headers: Default::default(),
            command: None,
            args: Vec::new(),
            resolved: false,
            decides_for: Vec::new(),
        };
        Located { place, value }
    }

    pub fn channel(&self) -> Result<Channel, Diagnostic> {
        self.entry().resolve(Path::new(""), &[])
    }

    pub fn service(&self) -> Result<Ntfy, Diagnostic> {
        match self.channel()?.service {
            Service::Ntfy(service) => Ok(service),
            _ => Err(self.entry().error("a phone's channel must be ntfy")),
        }
    }
}
