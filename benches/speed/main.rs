//! The benchmark. `benches/run` installs the other contenders and starts it; docs/performance.md has
//! the method. Arguments choose among its parts: stdio, meaning, http, holding, hooks, footprint, scale, replicas.
//! `prompts FILE [FOLDER]` replays recorded runs instead.

mod client;
mod footprint;
mod holding;
mod hooks;
mod meaning;
mod one_core;
mod prompts;
mod relaying;
mod replicas;
mod scale;
mod setup;
mod stand_ins;

use std::time::{Duration, Instant};

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Contenders take turns this often, so that a noisy moment falls on all of them.
const ROUNDS: usize = 10;

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples.get(samples.len() / 2).copied().unwrap_or(f64::NAN)
}

fn micros(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e6
}

/// The median of `count` timings, in microseconds.
fn p50<T>(count: usize, mut work: impl FnMut() -> Result<T>) -> Result<f64> {
    let time = |_| {
        let start = Instant::now();
        work().map(|_| micros(start.elapsed()))
    };
    (0..count).map(time).collect::<Result<_>>().map(median)
}

/// Measures each contender in every round, after one to warm up, and returns each one's median.
fn interleaved<C>(contenders: &mut [C], mut measure: impl FnMut(&mut C) -> Result<f64>) -> Result<Vec<f64>> {
    let mut samples = vec![Vec::new(); contenders.len()];
    for round in 0..=ROUNDS {
        for (contender, samples) in contenders.iter_mut().zip(&mut samples) {
            samples.extend(Some(measure(contender)?).filter(|_| round > 0));
        }
    }
    Ok(samples.into_iter().map(median).collect())
}

enum Target {
    AtMost(f64),
    AtLeast(f64),
}

fn judge(what: &str, figure: f64, target: Target) {
    let (is_met, words) = match target {
        Target::AtMost(bound) => (figure <= bound, format!("at most {bound}")),
        Target::AtLeast(bound) => (figure >= bound, format!("at least {bound}")),
    };
    println!("  => {what}: {figure:.2} (target: {words}) {}", if is_met { "met" } else { "MISSED" });
}

fn main() -> Result {
    let args: Vec<_> = std::env::args().skip(1).filter(|arg| arg != "--bench").collect();
    match args.first().map(String::as_str) {
        Some("echo") => {
            return stand_ins::echo(args.get(1).map_or(Ok(1), |tools| tools.parse())?, args.get(2));
        }
        Some("prompts") => {
            return prompts::run(args.get(1).ok_or("give the file of recorded runs")?, args.get(2));
        }
        Some("copy") => return stand_ins::copy(&args[1..]),
        _ => {}
    }
    let parts = [
        ("stdio", relaying::stdio as fn() -> Result),
        ("meaning", meaning::run),
        ("http", relaying::http),
        ("holding", holding::run),
        ("hooks", hooks::run),
        ("footprint", footprint::run),
        ("scale", scale::run),
        ("replicas", replicas::run),
    ];
    parts
        .iter()
        .filter(|(name, _)| args.is_empty() || args.iter().any(|arg| arg == name))
        .try_for_each(|(_, part)| part())
}
