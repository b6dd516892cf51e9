//! What a process that serves does by itself: it keeps the workspace in order, and runs the channels and the phones.

use std::sync::Arc;

use tokio_util::task::AbortOnDropHandle;

use crate::config::{Channel, Config, Network, Phone, Service};
use crate::gate::{Gate, PhonePages, Turn};
use crate::notify::{self, ntfy};
use crate::spawn;
use crate::web::PhoneSite;

pub fn start(gate: &Arc<Gate>, config: &Arc<Config>, channels: Vec<Channel>) {
    let background = Background { gate: gate.clone(), config: config.clone() };
    for channel in channels {
        spawn::task(background.clone().run(channel, None));
    }
    spawn::task(async move { tokio::join!(background.gate.maintenance.run(), background.follow_phones()) });
}

#[derive(Clone)]
struct Background {
    gate: Arc<Gate>,
    config: Arc<Config>,
}

impl Background {
    /// Starts a phone's channel when it is set up, and stops it when it is changed or removed.
    async fn follow_phones(&self) {
        let mut snapshots = self.gate.watch_rules();
        let mut running: Vec<(Phone, AbortOnDropHandle<()>)> = Vec::new();
        loop {
            let rules = snapshots.borrow_and_update().clone();
            running.retain(|(phone, _)| rules.phones().any(|now| now == phone));
            for phone in rules.phones() {
                if running.iter().all(|(known, _)| known != phone)
                    && let Ok(channel) = phone.channel().inspect_err(|error| tracing::error!("{error}"))
                {
                    let task = spawn::task(self.clone().run(channel, phone.network.clone()));
                    running.push((phone.clone(), AbortOnDropHandle::new(task)));
                }
            }
            if snapshots.changed().await.is_err() {
                return;
            }
        }
    }

    async fn run(self, channel: Channel, network: Option<Network>) {
        tokio::join!(
            notify::run(self.gate.clone(), channel.clone()),
            self.listen_in_turn(&channel, network.as_ref())
        );
    }

    /// Of all the processes, one listens for a channel's taps. The same one serves a phone's pages.
    async fn listen_in_turn(&self, channel: &Channel, network: Option<&Network>) {
        let Service::Ntfy(service) = &channel.service else { return };
        let Some(replies) = &service.replies else { return };
        let turn = self.gate.channels.turn(&channel.name, replies.url("").as_str());
        loop {
            turn.wait().await;
            let listen = ntfy::listen(&self.gate, &channel.name, service, replies, &turn);
            let work = async { tokio::join!(listen, self.serve_pages(network, &turn)) };
            tokio::select! { () = turn.keep() => {}, _ = work => {} }
        }
    }

    async fn serve_pages(&self, network: Option<&Network>, turn: &Turn) {
        let Some(network) = network else { return };
        match PhoneSite::new(&self.gate, &self.config) {
            // With PostgreSQL, this may be another machine than the one that the phone was tried with.
            Ok(site) if self.config.runtime.database.is_none() => site.follow(network, turn).await,
            _ => turn.note_pages(PhonePages::Nowhere).await,
        }
    }
}
