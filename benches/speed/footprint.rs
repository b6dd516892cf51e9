//! What gates cost while they do nothing: the time to start, wake-ups, and memory. It reads Linux's `/proc`.

use std::time::Duration;

use serde_json::{Value, json};

use crate::Target::AtMost;
use crate::client::{Piped, passing};
use crate::setup::{Workspace, command, echo_command};
use crate::{Result, interleaved, judge, p50};

const WRAPPED: usize = 10;

/// Spare threads end after ten seconds, and take their counts with them.
const SETTLING: Duration = Duration::from_secs(12);

/// The number on the line that starts with `key`.
fn field(text: &str, key: &str) -> Option<f64> {
    text.lines()
        .find_map(|line| line.strip_prefix(key)?.strip_prefix(':')?.split_whitespace().next()?.parse().ok())
}

/// A file of each of a process's threads.
fn of_threads(process: u32, file: &str) -> Result<Vec<String>> {
    let threads = std::fs::read_dir(format!("/proc/{process}/task"))?.flatten();
    Ok(threads.filter_map(|thread| std::fs::read_to_string(thread.path().join(file)).ok()).collect())
}

fn wake_ups(process: u32) -> Result<f64> {
    Ok(of_threads(process, "status")?
        .iter()
        .filter_map(|status| field(status, "voluntary_ctxt_switches"))
        .sum())
}

fn megabytes(process: u32, keys: &[&str]) -> Result<f64> {
    let memory = std::fs::read_to_string(format!("/proc/{process}/smaps_rollup"))?;
    Ok(keys.iter().filter_map(|key| field(&memory, key)).sum::<f64>() * 1024.0 / 1e6)
}

/// Of a gate, and of the shell that it keeps beside each server. The server itself does not count.
fn private_megabytes(gate: u32) -> Result<f64> {
    let children = of_threads(gate, "children")?.join(" ");
    let is_watchdog = |child: &u32| {
        std::fs::read_to_string(format!("/proc/{child}/cmdline"))
            .is_ok_and(|words| words.contains("countersign-watchdog"))
    };
    let watchdogs = children.split_whitespace().filter_map(|child| child.parse().ok()).filter(is_watchdog);
    watchdogs.chain([gate]).map(|process| megabytes(process, &["Private_Clean", "Private_Dirty"])).sum()
}

fn start_up() -> Result {
    let workspace = Workspace::new(10)?;
    let starts = interleaved(&mut [command(&echo_command(10)?), workspace.serve()], |command| {
        p50(3, || Piped::start(command))
    })?;
    println!(
        "\nStart to first tool list, ms: no proxy {:.1}, Countersign {:.1}",
        starts[0] / 1e3,
        starts[1] / 1e3
    );
    judge("added, ms", (starts[1] - starts[0]) / 1e3, AtMost(25.0));
    Ok(())
}

/// A gate that has passed calls and held one.
fn used(mut gate: Piped) -> Result<Piped> {
    gate.echo(&passing(0), 100, 1)?;
    gate.park().map(|_| gate)
}

fn one_idle_gate() -> Result {
    let workspace = Workspace::new(10)?;
    let gate = used(Piped::start(&mut workspace.serve())?)?;
    let process = gate.process.0.id();
    std::thread::sleep(SETTLING);
    let before = wake_ups(process)?;
    std::thread::sleep(Duration::from_secs(10));
    println!("Idle: {:.1} wake-ups a second", (wake_ups(process)? - before) / 10.0);
    judge("resident memory, MB", megabytes(process, &["Rss"])?, AtMost(20.0));
    Ok(())
}

/// As `init` sets a client up: one policy, and a gate for each server.
fn wrapped_servers() -> Result {
    let (workspace, aliases) = (Workspace::new(10)?, (0..WRAPPED).map(|index| format!("up_{index}")));
    workspace.change_policy(|policy| {
        let rules = policy["action_space"]["mcp_servers"][0]["allowed_tools"].take();
        let entry = policy["x-countersign"]["servers"]["up"].take();
        policy["action_space"]["mcp_servers"] =
            aliases.clone().map(|alias| json!({ "alias": alias, "allowed_tools": rules })).collect();
        policy["x-countersign"]["servers"] =
            aliases.clone().map(|alias| (alias, entry.clone())).collect::<Value>();
    })?;
    let wrap = |alias: String| {
        used(Piped::start(workspace.serve().args(["--wrap", &alias, "--"]).args(echo_command(10)?))?)
    };
    let gates = aliases.map(wrap).collect::<Result<Vec<_>>>()?;
    std::thread::sleep(SETTLING);
    let private = gates.iter().map(|gate| private_megabytes(gate.process.0.id())).sum::<Result<f64>>()?;
    judge(&format!("{WRAPPED} wrapped servers, the gates' private memory, MB"), private, AtMost(60.0));
    Ok(())
}

pub fn run() -> Result {
    start_up()?;
    one_idle_gate()?;
    wrapped_servers()
}
