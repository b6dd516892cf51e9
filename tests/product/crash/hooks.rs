//! Commands that a hook holds. Hooks are killed at random moments too, and each command is sent again.

use std::fs::File;
use std::io::Write;
use std::process::Stdio;
use std::time::{Duration, Instant};

use crate::support::*;

pub struct HookCalls {
    random: Random,
    /// How long the last hook took that was not killed.
    lifetime: Duration,
    kills: u64,
    /// Each decided action, and the status that it must end with.
    decided: Vec<(String, &'static str)>,
    /// While this is locked, no hook leaves a process behind that would outlive the kills.
    _turn_to_serve: File,
}

enum End {
    Allowed,
    Blocked(String),
    Killed,
}

fn take_turn_to_serve(world: &World) -> File {
    let server = Process(world.command(&["serve-reviewers"]).stdout(Stdio::null()).spawn().unwrap());
    let file =
        eventually("its turn", || std::fs::read_dir(world.path("state/reviewers")).ok()?.flatten().next());
    drop(server);
    let file = File::open(file.path()).unwrap();
    file.lock().unwrap();
    file
}

impl HookCalls {
    pub fn new(world: &World) -> Self {
        let (lifetime, _turn_to_serve) = (Duration::from_millis(100), take_turn_to_serve(world));
        Self { random: Random::new(2), lifetime, kills: 0, decided: Vec::new(), _turn_to_serve }
    }

    fn run_hook(&mut self, world: &World, command: &str) -> End {
        let project = world.path("project");
        let event = json!({ "session_id": "one", "cwd": project, "tool_name": "Bash", "tool_input": { "command": command } });
        let mut hook = world.command(&["hook", "claude-code", "--config"]);
        hook.arg(world.path("proxy.agf.yaml")).env("CLAUDE_PROJECT_DIR", &project).current_dir(&project);
        let (start, mut hook) =
            (Instant::now(), hook.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
        hook.stdin.take().unwrap().write_all(event.to_string().as_bytes()).unwrap();
        if self.random.below(2) == 0 {
            std::thread::sleep(self.lifetime * self.random.below(1000) as u32 / 1000);
            hook.kill().unwrap();
        }
        let output = hook.wait_with_output().unwrap();
        let said = String::from_utf8(output.stdout).unwrap();
        if output.status.code().is_some() {
            self.lifetime = start.elapsed();
        } else {
            self.kills += 1;
        }
        match output.status.code() {
            _ if said.contains(r#""deny""#) => End::Blocked(said),
            _ if said.contains(r#""allow""#) => End::Allowed,
            Some(0) => End::Allowed,
            Some(code) => panic!("the hook ended with {code}: {said}"),
            None => End::Killed,
        }
    }

    /// Sends the command until a hook blocks it. Returns that hook's words, and how the hooks before it ended.
    fn send_until_blocked(&mut self, world: &World, command: &str) -> (String, Vec<End>) {
        let mut earlier = Vec::new();
        loop {
            match self.run_hook(world, command) {
                End::Blocked(words) => return (words, earlier),
                end => earlier.push(end),
            }
            assert!(allowed(&earlier) <= 1, "`{command}` was allowed twice");
        }
    }

    /// Has a new command held, decides, and sends it again. One in four is rejected.
    pub fn carry(&mut self, world: &World) {
        let command = format!("rm -rf build-{}", self.decided.len());
        let (words, earlier) = self.send_until_blocked(world, &command);
        assert_eq!(allowed(&earlier), 0, "`{command}` was allowed unapproved");

        let (id, is_approved) = (capture(r"held as action (\w+)", &words), self.decided.len() % 4 != 3);
        let decision = if is_approved { "approved" } else { "rejected" };
        until("a proxy that takes the decision", || {
            matches!(send_decision(world, &id, decision), Some(200 | 409))
        });

        let (_, earlier) = self.send_until_blocked(world, &command);
        // A hook that is killed between its claim and its answer uses the approval up.
        let is_any_killed = earlier.iter().any(|end| matches!(end, End::Killed));
        let expected = usize::from(is_approved);
        assert!(
            allowed(&earlier) == expected || (is_approved && is_any_killed),
            "`{command}` was {decision}"
        );
        self.decided.push((id, if is_approved { "executed" } else { "rejected" }));
    }

    pub fn check(&self, world: &World) {
        let stored = settled_actions(world);
        for (id, status) in &self.decided {
            assert_eq!(stored[id]["status"], *status, "{id}");
        }
        assert!(!self.decided.is_empty());
        println!("{} commands decided, {} hooks killed", self.decided.len(), self.kills);
    }
}

fn allowed(ends: &[End]) -> usize {
    ends.iter().filter(|end| matches!(end, End::Allowed)).count()
}
