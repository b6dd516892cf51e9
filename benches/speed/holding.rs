//! Parking, releasing and granted calls, beside the one thing that they cannot do without: a durable commit.

use crate::Target::AtMost;
use crate::client::{Http, Piped};
use crate::one_core::OneCore;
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

/// A database with the store's own durability, on the same disk.
struct Bare(rusqlite::Connection);

impl Bare {
    fn beside(workspace: &Workspace) -> Result<Self> {
        let connection = rusqlite::Connection::open(workspace.path("bare.db"))?;
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; \
             CREATE TABLE rows (body TEXT)",
        )?;
        Ok(Self(connection))
    }

    fn commit(&self) -> Result<usize> {
        Ok(self.0.prepare_cached("INSERT INTO rows VALUES (?1)")?.execute(["x".repeat(200)])?)
    }
}

fn approved_by_a_human() -> Result {
    let workspace = Workspace::new(1)?;
    // The first holds the port, so an approval reaches the second from another process.
    let (mut first, mut second) =
        (Piped::start(&mut workspace.serve())?, Piped::start(&mut workspace.serve())?);
    let (mut reviewer, bare) = (Http::reviewer(workspace.port)?, Bare::beside(&workspace)?);
    let figures = interleaved(&mut [0, 1, 2, 3], |which| match which {
        0 => p50(CALLS, || bare.commit()),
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

/// From the agent's sending the call to its reading the result.
fn approved_by_a_grant() -> Result {
    let (_one_core, workspace) = (OneCore::enter()?, Workspace::new(1)?);
    let (mut agent, bare) = (Piped::start(&mut workspace.serve())?, Bare::beside(&workspace)?);
    agent.obtain_grant(&mut Http::reviewer(workspace.port)?)?;
    let figures = interleaved(&mut [true, false], |is_bare| match is_bare {
        true => p50(4 * CALLS, || bare.commit()),
        false => p50(4 * CALLS, || agent.echo_by_grant()),
    })?;
    let what = format!("a granted call, {:.0} µs, in commits of {:.0}", figures[1], figures[0]);
    judge(&what, figures[1] / figures[0], AtMost(4.0));
    Ok(())
}

pub fn run() -> Result {
    approved_by_a_human()?;
    approved_by_a_grant()
}
