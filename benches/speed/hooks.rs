//! A call that a hook passes, from the start of its process to the end.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::json;

use crate::Target::AtMost;
use crate::setup::{Workspace, command, program};
use crate::{Result, interleaved, judge, p50};

const CALLS: usize = 10;
const TOOLS: usize = 200;

fn call(hook: &mut Command, event: &str) -> Result {
    let mut child = hook.spawn()?;
    child.stdin.take().ok_or("no input")?.write_all(event.as_bytes())?;
    let output = child.wait_with_output()?;
    let answer = String::from_utf8_lossy(&output.stdout);
    let passes = output.status.success() && (answer.trim().is_empty() || answer.contains("\"allow\""));
    if passes { Ok(()) } else { Err(format!("{hook:?} did not pass the call: {answer}").into()) }
}

pub fn run() -> Result {
    let workspace = Workspace::new(TOOLS)?;
    let (project, home) = (workspace.path("project"), workspace.path("home"));
    std::fs::create_dir(&home)?;
    Command::new("git").args(["init", "--quiet"]).arg(&project).status()?;
    let unless = json!({ "args_match": { "command": { "shell": { "writes": "." } } } });
    workspace.change_policy(|policy| {
        policy["action_space"]["local_tools"] =
            json!([{ "alias": "shell", "approval": { "x-unless": unless } }]);
    })?;

    let mut own = command(&[&program(), "hook", "claude-code", "--config"]);
    own.arg(workspace.path("proxy.agf.yaml"));
    let mut contenders = vec![command(&["sh", "-c", "read -r event"]), own];
    contenders.extend(std::env::var("NAH").ok().map(|nah| command(&[&nah, "_claude-hook"])));
    for hook in &mut contenders {
        hook.current_dir(&project).env_clear().env("HOME", &home).env("PATH", "/usr/bin:/bin");
        hook.stdin(Stdio::piped()).stdout(Stdio::piped());
    }
    let event = json!({
        "session_id": "bench",
        "cwd": project,
        "hook_event_name": "PreToolUse",
        "tool_name": "Bash",
        "tool_input": { "command": "git status" },
    });
    let event = format!("{event}\n");
    let figures = interleaved(&mut contenders, |hook| p50(CALLS, || call(hook, &event)))?;
    println!("\nA hook passes `git status`, with {TOOLS} tools in the policy, p50 ms:");
    for (name, figure) in ["a process that only reads", "Countersign", "nah"].iter().zip(&figures) {
        println!("  {name}: {:.1}", figure / 1e3);
    }
    if let [_, own, nah] = figures[..] {
        judge("a passing hook call, beside nah's", own / nah, AtMost(0.2));
    }
    Ok(())
}
