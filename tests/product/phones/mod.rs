//! Deciding on a phone that cannot reach the gate, against the stand-in for ntfy.

mod pace;
mod setup;
mod taps;
mod trouble;

pub use self::setup::set_up_phone;
use crate::support::*;

/// A workspace with alice's channel, to which `more` is added.
fn with_buttons(more: Value) -> (World, Ntfy) {
    let ntfy = Ntfy::start();
    let mut channel = ntfy.channel("alice");
    merge(&mut channel, more);
    (World::new().notifying(json!([channel])), ntfy)
}

/// Returns once the gate has read all replies so far, by having it reject a further call.
fn await_replies(world: &World, ntfy: &Ntfy, agent: &mut Agent) {
    let last = agent.hold("send", json!({ "last": ntfy.pushes().len() }));
    ntfy.shown(&last).tap("Reject");
    world.await_status(&last, "rejected");
}

fn await_empty_outbox(world: &World) {
    let queued = || world.database().query_row("SELECT COUNT(*) FROM outbox", [], |row| row.get::<_, i64>(0));
    until("the outbox to empty", || queued().unwrap() == 0);
}

fn count_events(world: &World, kind: &str) -> usize {
    world.events().iter().filter(|event| event["kind"] == kind).count()
}
