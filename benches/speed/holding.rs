//! Parking and releasing, beside the one thing that they cannot do without: a durable commit.

use crate::Target::AtMost;
use crate::client::{Http, Piped};
use crate::setup::Workspace;
use crate::{Result, interleaved, judge, median, micros, p50};

const CALLS: usize = 50;

/// From sending the approval to the upstream's reading of the call, by the system's clock.
fn release(agent: &mut Piped, reviewer: &mut Http) -> Result<f64> {
    let sample = |_| {
        let (id, start) = (agent.park()?, jiff::Timestamp::now());
        reviewer.approve(&id)?;
        let result = agent.call("await_action", serde_json::json!({ "action_id": id }))?;
        let received: jiff::Timestamp = result["content"][0]["text"].as_str().ok_or("no result")?.parse()?;
        Ok(micros(received.duration_since(start).try_into()?))
    };
    (0..CALLS).map(sample).collect::<Result<_>>().map(median)
}

pub fn run() -> Result {
    let workspace = Workspace::new(1)?;
    let bare = rusqlite::Connection::open(workspace.path("bare.db"))?;
    bare.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; \
         CREATE TABLE rows (body TEXT)",
    )?;
    // The first holds the port, so an approval reaches the second from another process.
    let (mut first, mut second) =
        (Piped::start(&mut workspace.serve())?, Piped::start(&mut workspace.serve())?);
    let (mut reviewer, body) = (Http::reviewer(workspace.port)?, "x".repeat(200));
    let figures = interleaved(&mut [0, 1, 2, 3], |which| match which {
        0 => p50(CALLS, || Ok(bare.prepare_cached("INSERT INTO rows VALUES (?1)")?.execute([&body])?)),
        1 => p50(CALLS, || first.park()),
        2 => release(&mut first, &mut reviewer),
        _ => release(&mut second, &mut reviewer),
    })?;
    println!(
        "\nHolding, p50 µs: a bare commit {:.0}, parking {:.0}, \
         approval to upstream {:.0}, across processes {:.0}",
        figures[0], figures[1], figures[2], figures[3]
    );
    judge("parking, in commits", figures[1] / figures[0], AtMost(3.0));
    judge("approval to upstream, in commits", figures[2] / figures[0], AtMost(6.0));
    judge("across processes, ms", figures[3] / 1e3, AtMost(50.0));
    Ok(())
}
