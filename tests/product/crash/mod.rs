//! `kill -9` at random moments, under a load of held, previewed and granted calls, and of hooks.
//! `COUNTERSIGN_KILLS` sets how often the proxy is killed.

mod grants;
mod hooks;
mod previews;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use self::grants::GrantedCalls;
use self::hooks::HookCalls;
use self::previews::PreviewedCalls;
use crate::support::*;

/// Sets its flag when dropped, so that the threads of a test that has failed end too.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::SeqCst);
    }
}

#[test]
fn kills_under_load_lose_nothing_and_run_nothing_twice_or_unapproved() {
    let kills = std::env::var("COUNTERSIGN_KILLS").map_or(15, |kills| kills.parse().unwrap());
    let world = World::new().with_agents().with(json!({ "limits": { "waiting_actions": 1_000_000 } }));
    let world = crate::hooks::with_local_tools(PreviewedCalls::set_up(world));
    let mut hooks = HookCalls::new(&world);
    let (held, previewed, granted) = (Ledger::of("send"), PreviewedCalls::new(), GrantedCalls::new(&world));

    let calls = AtomicU64::new(0);
    let call = || {
        let n = calls.fetch_add(1, Ordering::SeqCst);
        match n % 3 {
            0 => hold_and_decide(&world, &held, n),
            1 => previewed.carry(&world, n),
            _ => granted.carry(&world, n),
        }
    };
    let (mut random, are_kills_over) = (Random::new(1), AtomicBool::new(false));
    let _proxy = std::thread::scope(|scope| {
        let _stop = Stop(&are_kills_over);
        scope.spawn(|| {
            while !are_kills_over.load(Ordering::SeqCst) {
                hooks.carry(&world);
            }
        });
        for _ in 0..kills {
            kill_under_load(&world, &mut random, &held, &call);
        }
        world.serve_http()
    });
    held.check(&world);
    previewed.check(&world);
    granted.check(&world);
    hooks.check(&world);
    world.run(&["audit", "verify"]).succeeded();
}

/// One call in five is left waiting, and one is rejected.
fn hold_and_decide(world: &World, ledger: &Ledger, n: u64) {
    let Some(id) = ledger.hold(world, json!({ "n": n })) else { return };
    match n % 5 {
        0 => {}
        1 => drop(ledger.decide(world, &id, "rejected")),
        _ => drop(ledger.decide(world, &id, "approved")),
    }
}

/// Starts a proxy, and kills it while four threads repeat `call`.
fn kill_under_load(world: &World, random: &mut Random, held: &Ledger, call: &(impl Fn() + Sync)) {
    let (mut proxy, is_dead, before) = (world.serve_http(), AtomicBool::new(false), held.decisions());
    std::thread::scope(|scope| {
        let _stop = Stop(&is_dead);
        for _ in 0..4 {
            scope.spawn(|| {
                while !is_dead.load(Ordering::SeqCst) {
                    call();
                }
            });
        }
        // Some kills fall into the recovery from the one before.
        let (start, waits_for_load) = (Instant::now(), random.below(4) > 0);
        while waits_for_load && held.decisions() == before && start.elapsed() < PATIENCE {
            std::thread::sleep(Duration::from_millis(1));
        }
        std::thread::sleep(Duration::from_micros(random.below(80_000)));
        proxy.kill();
    });
}
