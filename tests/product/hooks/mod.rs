//! `countersign hook`, as each client calls it. A call runs unless the hook's answer blocks it, so that answer is
//! what these tests judge by. `tests/clients` has the real clients.

mod deciding;
mod faults;
mod files;
mod guard;
mod rules;
mod setup;

use std::io::Write;
use std::process::{Command, Stdio};

use crate::support::*;

const CLIENTS: [&str; 4] = ["claude-code", "codex", "gemini", "copilot"];

/// Reading and editing `project` pass. Its owner's tokens come from variables, so the policy holds no secret.
fn world() -> World {
    with_local_tools(World::new())
}

pub fn with_local_tools(mut world: World) -> World {
    let unless = |name: &str, matcher: Value| json!({ "x-unless": { "args_match": { name: matcher } } });
    let local_tools = json!([
        { "alias": "shell", "approval": unless("command", json!({ "shell": { "writes": "." } })) },
        { "alias": "write", "approval": unless("path", json!({ "within": "." })) },
        { "alias": "read", "approval": unless("path", json!({ "within": "." })) },
        { "alias": "fetch", "approval": unless("url", json!({ "domain": "docs.example" })) },
    ]);
    for person in world.policy["x-countersign"]["reviewers"].as_array_mut().unwrap() {
        let name = person["name"].as_str().unwrap().to_owned();
        world.env.push((format!("TOKEN_{name}"), format!("{name}-token")));
        person["token"] = format!("${{TOKEN_{name}}}").into();
    }
    world.write("project/src/a.txt", "one\ntwo\nthree\n");
    world.write("outside/b.txt", "one\ntwo\nthree\n");
    world.write("home/.keep", "");
    world.patched(json!({ "action_space": { "local_tools": local_tools } }))
}

/// With a channel, so that a hook waits.
fn asking(world: World) -> World {
    let command = format!("cat >> {}", world.path("told").display());
    world.with(json!({ "notify": [{ "name": "desk", "type": "command", "command": "/bin/sh", "args": ["-c", command] }] }))
}

#[derive(Debug, PartialEq)]
enum Said {
    /// Nothing, or `allow`: the call runs, with these new arguments if there are any.
    Runs(Option<Value>),
    Ask(String),
    Blocked(String),
}

const RUNS: Said = Said::Runs(None);

impl Said {
    #[track_caller]
    fn blocked(self) -> String {
        let Self::Blocked(words) = self else { panic!("not blocked: {self:?}") };
        words
    }

    /// The action that it is held as.
    #[track_caller]
    fn held(self) -> String {
        capture(r"(?s)^NOT RUN YET.*held as action (\w+)", &self.blocked())
    }
}

struct Client<'a> {
    world: &'a World,
    id: &'static str,
    /// Merged into each event.
    event: Value,
    options: Vec<&'static str>,
}

struct Running(Process, &'static str);

impl<'a> Client<'a> {
    fn new(world: &'a World, id: &'static str) -> Self {
        Self { world, id, event: json!({}), options: Vec::new() }
    }

    fn with(self, event: Value) -> Self {
        Self { event, ..self }
    }

    fn event(&self, tool: &str, arguments: Value) -> Value {
        let mut event = match self.id {
            "copilot" => json!({ "sessionId": "one", "toolName": tool, "toolArgs": arguments }),
            _ => json!({ "session_id": "one", "tool_name": tool, "tool_input": arguments }),
        };
        event["cwd"] = json!(self.world.path("project"));
        merge(&mut event, self.event.clone());
        event
    }

    fn shell_tool(&self) -> &'static str {
        match self.id {
            "gemini" => "run_shell_command",
            "copilot" => "bash",
            _ => "Bash",
        }
    }

    fn spawn(&self, mut command: Command, input: &[u8]) -> Running {
        let project = self.world.path("project");
        command.envs(["CLAUDE", "GEMINI", "COPILOT"].map(|name| (format!("{name}_PROJECT_DIR"), &project)));
        command.current_dir(&project).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let _ = child.stdin.take().unwrap().write_all(input);
        Running(Process(child), self.id)
    }

    fn command(&self) -> Command {
        let mut command = self.world.command(&["hook", self.id, "--config"]);
        command.arg(self.world.path("proxy.agf.yaml")).args(&self.options);
        command
    }

    fn start(&self, tool: &str, arguments: Value) -> Running {
        self.spawn(self.command(), self.event(tool, arguments).to_string().as_bytes())
    }

    fn call(&self, tool: &str, arguments: Value) -> Said {
        self.start(tool, arguments).said()
    }

    fn start_shell(&self, command: &str) -> Running {
        self.start(self.shell_tool(), json!({ "command": command, "description": "A step" }))
    }

    fn shell(&self, command: &str) -> Said {
        self.start_shell(command).said()
    }
}

impl Running {
    /// As its client would read it.
    fn said(mut self) -> Said {
        let read = |stream: &mut dyn std::io::Read| std::io::read_to_string(stream).unwrap();
        let child = &mut self.0.0;
        let (output, errors) = (read(child.stdout.as_mut().unwrap()), read(child.stderr.as_mut().unwrap()));
        match child.wait().unwrap().code() {
            Some(2) => return Said::Blocked(errors + &output),
            code => assert_eq!(code, Some(0), "{errors}"),
        }
        let answer: Value =
            if output.is_empty() { json!({}) } else { serde_json::from_str(&output).unwrap() };
        let inner = &answer["hookSpecificOutput"];
        let (decision, reason, arguments) = match self.1 {
            "gemini" => (&answer["decision"], &answer["reason"], &inner["tool_input"]),
            "copilot" => {
                (&answer["permissionDecision"], &answer["permissionDecisionReason"], &answer["modifiedArgs"])
            }
            _ => (&inner["permissionDecision"], &inner["permissionDecisionReason"], &inner["updatedInput"]),
        };
        assert!(self.1 != "copilot" || decision != "allow", "that would override its own rules");
        match decision.as_str() {
            Some("deny") => Said::Blocked(reason.as_str().unwrap().into()),
            Some("ask") if self.1 == "claude-code" => Said::Ask(reason.as_str().unwrap().into()),
            _ => Said::Runs(Some(arguments.clone()).filter(|arguments| !arguments.is_null())),
        }
    }

    fn is_waiting(&mut self) -> bool {
        self.0.0.try_wait().unwrap().is_none()
    }
}

fn history(world: &World) -> Vec<Value> {
    serde_json::from_value(world.run(&["history", "--json"]).json()).unwrap()
}

fn approve(world: &World, id: &str, options: &[&str]) {
    let digest = world.action(id)["digest"].as_str().unwrap().to_owned();
    world.typed(&[&["approve", id, "--yes", "--digest", &digest], options].concat()).succeeded();
}

/// For the fixture of a schema version: an edit that ran, one of a secret, and a call that was left to its client.
pub fn store_one_of_each(world: &World) {
    world.write("project/.env", "two\n");
    let client = Client::new(world, "claude-code");
    for path in ["../outside/b.txt", ".env"] {
        let edit =
            || client.call("Edit", json!({ "file_path": path, "old_string": "two", "new_string": "2" }));
        approve(world, &edit().held(), &[]);
        assert_eq!(edit(), RUNS);
    }
    assert!(matches!(client.with(json!({ "permission_mode": "default" })).shell("make"), Said::Ask(_)));
}
