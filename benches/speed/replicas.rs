//! Decisions per second on PostgreSQL, with one replica and with three, beside what `pgbench` gets of the same server.

use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::Target::AtLeast;
use crate::client::{Http, action_of, held_arguments};
use crate::setup::Workspace;
use crate::{Result, interleaved, judge};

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

fn pgbench(url: &str, options: &[&str]) -> Result<String> {
    let output = Command::new("pgbench").args(options).arg(url).output();
    let output = output.map_err(|error| format!("cannot run pgbench: {error}"))?;
    if !output.status.success() {
        return Err(format!("pgbench: {}", String::from_utf8_lossy(&output.stderr)).into());
    }
    Ok(String::from_utf8(output.stdout)?)
}

/// At scale 1 every transaction changes the same row, as every write of the gate does.
fn transactions_per_second(url: &str) -> Result<f64> {
    let report = pgbench(url, &["--client", &REVIEWERS.to_string(), "--time", "1"])?;
    let rate = report.split_once("tps = ").and_then(|(_, rest)| rest.split(' ').next());
    Ok(rate.ok_or("pgbench gave no rate")?.parse()?)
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
    pgbench(&url, &["--initialize", "--scale", "1"])?;
    let (one, three) = (team(1)?, team(3)?);
    let _running = one.iter().chain(&three).map(Workspace::serve_http).collect::<Result<Vec<_>>>()?;
    let rates = interleaved(&mut [None, Some(&one), Some(&three)], |team| match team {
        None => transactions_per_second(&url),
        Some(replicas) => rate(replicas),
    })?;
    pgbench(&url, &["--initialize", "--init-steps", "d"])?;
    println!(
        "\nPostgreSQL, per second: pgbench {:.0}; decisions with their calls run, on one replica {:.0}, on three {:.0}",
        rates[0], rates[1], rates[2]
    );
    judge("one replica, times pgbench", rates[1] / rates[0], AtLeast(0.2));
    judge("three replicas, times pgbench", rates[2] / rates[0], AtLeast(0.2));
    judge("three replicas, times one", rates[2] / rates[1], AtLeast(1.0));
    Ok(())
}
