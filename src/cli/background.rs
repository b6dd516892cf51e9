//! What a process that serves does by itself: it keeps the workspace in order, and runs the channels.

use std::sync::Arc;

use crate::config::{Channel, Service};
use crate::gate::Gate;
use crate::notify::{self, ntfy};

pub fn start(gate: &Arc<Gate>, channels: Vec<Channel>) {
    let tended = gate.clone();
    tokio::spawn(async move { tended.maintenance.run().await });
    for channel in channels {
        tokio::spawn(run(gate.clone(), channel));
    }
}

async fn run(gate: Arc<Gate>, channel: Channel) {
    tokio::join!(notify::run(gate.clone(), channel.clone()), listen_in_turn(&gate, &channel));
}

async fn listen_in_turn(gate: &Gate, channel: &Channel) {
    let Service::Ntfy(service) = &channel.service else { return };
    let Some(replies) = &service.replies else { return };
    let turn = gate.outbox.turn(&channel.name, replies.url("").as_str());
    loop {
        turn.wait().await;
        tokio::select! { () = turn.keep() => {}, () = ntfy::listen(gate, &channel.name, service, replies, &turn) => {} }
    }
}
