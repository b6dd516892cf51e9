//! Decisions per second on PostgreSQL, with one replica and with three.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::client::{Http, action_of, held_arguments};
use crate::setup::Workspace;
use crate::{Result, interleaved};

const REVIEWERS: usize = 6;
const EACH: usize = 50;

/// Approvals per second, counted until every approved call has run and its result is stored.
fn rate(replicas: &[Workspace]) -> Result<f64> {
    let port = |reviewer: usize| replicas[reviewer % replicas.len()].port;
    let park = |reviewer| {
        let mut agent = Http::session(port(reviewer))?;
        let one = |_| {
            action_of(
                &serde_json::from_str::<Value>(&agent.request(
                    "tools/call",
                    &json!({ "name": "echo", "arguments": held_arguments() }).to_string(),
                )?)?["result"],
            )
        };
        Ok((Http::reviewer(port(reviewer + 1))?, (0..EACH).map(one).collect::<Result<Vec<_>>>()?))
    };
    let (mut work, start) = ((0..REVIEWERS).map(park).collect::<Result<Vec<_>>>()?, Instant::now());
    std::thread::scope(|scope| {
        let threads: Vec<_> = work
            .iter_mut()
            .map(|(reviewer, ids)| scope.spawn(|| ids.iter().try_for_each(|id| reviewer.approve(id))))
            .collect();
        threads.into_iter().try_for_each(|thread| thread.join().map_err(|_| "a reviewer panicked")?)
    })?;
    for status in ["approved", "executing"] {
        while !work[0]
            .0
            .fetch(&format!("GET /api/v1/approvals?page_size=1&status={status}"), "")?
            .contains("\"total\":0")
        {
            std::thread::sleep(Duration::from_millis(10));
        }
    }
    Ok((REVIEWERS * EACH) as f64 / start.elapsed().as_secs_f64())
}

pub fn run() -> Result {
    let Ok(url) = std::env::var("COUNTERSIGN_TEST_POSTGRES") else {
        println!("\nReplicas: skipped, for want of a PostgreSQL URL in COUNTERSIGN_TEST_POSTGRES");
        return Ok(());
    };
    let team = |size: usize| {
        let id = format!("bench_{size}_{}", jiff::Timestamp::now().as_millisecond());
        (0..size)
            .map(|_| Workspace::with(1, &id, json!({ "database": url, "signing_key": "bench" })))
            .collect::<Result<Vec<_>>>()
    };
    let mut teams = [team(1)?, team(3)?];
    let _running = teams.iter().flatten().map(Workspace::serve_http).collect::<Result<Vec<_>>>()?;
    let rates = interleaved(&mut teams, |replicas| rate(replicas))?;
    println!(
        "\nPostgreSQL, decisions per second with their calls run: one replica {:.0}, three {:.0}",
        rates[0], rates[1]
    );
    Ok(())
}
