//! Calls whose preview shows a file. Where the file changes before the approval, the call must never run.

use parking_lot::Mutex;

use crate::support::*;

pub struct PreviewedCalls {
    ledger: Ledger,
    /// The actions whose file was changed, and whose approval was then accepted.
    stale: Mutex<Vec<String>>,
}

impl PreviewedCalls {
    pub fn set_up(world: World) -> World {
        world.write("files/.keep", "");
        let preview = json!({ "tool": "read", "arguments": { "do": "file", "path": "{{tool_args.path}}" } });
        world.with(json!({ "servers": { "up": { "previews": { "erase": preview } } } }))
    }

    pub fn new() -> Self {
        Self { ledger: Ledger::of("erase"), stale: Mutex::default() }
    }

    pub fn carry(&self, world: &World, n: u64) {
        let path = format!("files/{n}");
        std::fs::write(world.path(&path), "as it was shown").unwrap();
        let Some(id) = self.ledger.hold(world, json!({ "path": path })) else { return };
        let shown = Response::attempt(world.api_request("bob", &format!("GET /approvals/{id}"), Value::Null));
        let Some(shown) = shown.map(|shown| shown.json()) else { return };
        assert_has!(shown["preview"], "as it was shown");
        if n.is_multiple_of(2) {
            self.ledger.decide(world, &id, "approved");
            return;
        }
        // The ledger is not told of this approval, so it fails if the call runs.
        std::fs::write(world.path(&path), "changed since").unwrap();
        let approval = json!({ "status": "approved", "digest": shown["digest"] });
        let answer =
            Response::attempt(world.api_request("bob", &format!("POST /approvals/{id}/respond"), approval));
        if let Some(answer) = answer {
            answer.is(200);
            self.stale.lock().push(id);
        }
    }

    pub fn check(&self, world: &World) {
        // A short run may not have carried a call of each kind to its end.
        self.carry(world, u64::MAX - 1);
        self.carry(world, u64::MAX);
        let (stored, stale) = (self.ledger.check(world), self.stale.lock());
        for id in stale.iter() {
            assert_eq!(
                (&stored[id]["status"], &stored[id]["revision"]),
                (&json!("awaiting_approval"), &json!(2))
            );
        }
        println!("{} approvals lapsed, since their file had changed", stale.len());
    }
}
