//! `kill -9` at random moments under load. `COUNTERSIGN_KILLS` sets how often.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use crate::support::*;

#[test]
fn kills_under_load_lose_nothing_and_run_nothing_twice_or_unapproved() {
    let kills = std::env::var("COUNTERSIGN_KILLS").map_or(15, |kills| kills.parse().unwrap());
    let world = World::new().with_agents().with(json!({ "limits": { "waiting_actions": 1_000_000 } }));
    let (ledger, calls, mut random) = (Ledger::default(), AtomicU64::new(0), Random::new(1));
    for _ in 0..kills {
        let (mut proxy, is_dead, before) = (world.serve_http(), AtomicBool::new(false), ledger.decisions());
        let work = || {
            while !is_dead.load(Ordering::SeqCst) {
                let n = calls.fetch_add(1, Ordering::SeqCst);
                // One call in five is left waiting, and one is rejected.
                if let Some(id) = ledger.hold(&world, n).filter(|_| n % 5 != 0) {
                    ledger.decide(&world, &id, if n % 5 == 1 { "rejected" } else { "approved" });
                }
            }
        };
        std::thread::scope(|scope| {
            let _workers = [(); 4].map(|()| scope.spawn(work));
            // Some kills fall into the recovery from the one before.
            let start = std::time::Instant::now();
            let waits_for_load = random.below(4) > 0;
            while waits_for_load && ledger.decisions() == before && start.elapsed() < PATIENCE {
                std::thread::sleep(Duration::from_millis(1));
            }
            std::thread::sleep(Duration::from_micros(random.below(80_000)));
            proxy.kill();
            is_dead.store(true, Ordering::SeqCst);
        });
    }
    let _proxy = world.serve_http();
    ledger.check(&world);
}
