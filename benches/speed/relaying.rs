//! Calls that pass, beside a byte copy and the other proxies.

use std::time::{Duration, Instant};

use crate::Target::{AtLeast, AtMost};
use crate::client::{Http, Piped, passing};
use crate::one_core::OneCore;
use crate::setup::{Workspace, command, echo_command, fastmcp, free_port, listening};
use crate::{Result, interleaved, judge, p50};

pub fn stdio() -> Result {
    let _one_core = OneCore::enter()?;
    let (workspace, echo) = (Workspace::new(1)?, echo_command(1)?);
    let copy = [&[echo[0].clone(), "copy".into()], &echo[..]].concat();
    let commands = [
        ("no proxy", Some(command(&echo))),
        ("byte copy", Some(command(&copy))),
        ("Countersign", Some(workspace.serve())),
        ("kvlar", workspace.kvlar()?),
        ("FastMCP", fastmcp("stdio")?),
    ];
    let start = |(name, command): (&'static str, Option<_>)| {
        Some(Piped::start(&mut command?).map(|client| (name, client)))
    };
    let mut clients = commands.into_iter().filter_map(start).collect::<Result<Vec<_>>>()?;
    let (small, large) = (passing(0), passing(512 << 10));
    let calls = |name: &str| if name == "FastMCP" { 100 } else { 3000 };
    let latency = interleaved(&mut clients, |(name, client)| p50(calls(name), || client.echo(&small, 1, 1)))?;
    let rate = interleaved(&mut clients, |(name, client)| {
        Ok(calls(name) as f64 * 4e6 / p50(1, || client.echo(&small, calls(name) * 4, 32))?)
    })?;
    let bulk = interleaved(&mut clients, |(_, client)| p50(10, || client.echo(&large, 1, 1)))?;
    println!("\nstdio          p50 µs   calls/s, 32 in flight   512 KiB echo, ms");
    for (index, (name, _)) in clients.iter().enumerate() {
        println!("{name:12} {:8.1} {:23.0} {:18.2}", latency[index], rate[index], bulk[index] / 1e3);
    }
    judge("p50, times a byte copy's", latency[2] / latency[1], AtMost(1.5));
    judge("512 KiB echo, times a byte copy's", bulk[2] / bulk[1], AtMost(1.5));
    if let Some(kvlar) = clients.iter().position(|(name, _)| *name == "kvlar") {
        judge("p50, times kvlar's", latency[2] / latency[kvlar], AtMost(0.9));
        judge("calls per second, times kvlar's", rate[2] / rate[kvlar], AtLeast(2.5));
        judge("512 KiB echo, times kvlar's", bulk[2] / bulk[kvlar], AtMost(1.0));
    }
    Ok(())
}

/// Calls per second of these sessions together, each with one call in flight, over half a second.
fn http_rate(sessions: &mut [Http]) -> Result<f64> {
    let (params, start) = (passing(0), Instant::now());
    let work = |session: &mut Http| {
        std::iter::from_fn(|| (start.elapsed() < Duration::from_millis(500)).then(|| session.echo(&params)))
            .try_fold(0, |calls, echoed| echoed.map(|()| calls + 1))
    };
    let calls: Result<u32> = std::thread::scope(|scope| {
        let threads: Vec<_> = sessions.iter_mut().map(|session| scope.spawn(|| work(session))).collect();
        threads.into_iter().map(|thread| thread.join().map_err(|_| "a client panicked")?).sum()
    });
    Ok(f64::from(calls?) / start.elapsed().as_secs_f64())
}

pub fn http() -> Result {
    let (workspace, other_port) = (Workspace::new(1)?, free_port()?);
    let (_ours, theirs) = (
        workspace.serve_http()?,
        fastmcp(&other_port.to_string())?.map(|mut proxy| listening(&mut proxy, other_port)).transpose()?,
    );
    println!("\nHTTP");
    for clients in [1, 100] {
        let ports = [Some(workspace.port), theirs.as_ref().map(|_| other_port)].into_iter().flatten();
        let mut sessions = ports
            .map(|port| (0..clients).map(|_| Http::session(port)).collect())
            .collect::<Result<Vec<Vec<_>>>>()?;
        let rates = interleaved(&mut sessions, |sessions| http_rate(sessions))?;
        println!("{clients} at a time, calls/s: Countersign {:.0}", rates[0]);
        if let Some(other) = rates.get(1) {
            judge(&format!("times FastMCP's {other:.0}"), rates[0] / other, AtLeast(10.0));
        }
    }
    Ok(())
}
