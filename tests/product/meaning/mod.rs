//! Passing calls by what they mean: the rules, the grants for similar calls, and the commands that explain them.

mod advice;
mod grants;
mod rules;

use crate::support::*;

/// `run` has this `approval`, and the server's other tools are held. The project is the folder `project`.
fn world(approval: Value) -> World {
    let world = World::new()
        .rules(json!({ "approval": true, "allowed_tools": [{ "name": "run", "approval": approval }, "*"] }));
    let tool = |name: &str, arguments: &[&str]| {
        let properties: Value = arguments.iter().map(|name| (*name, json!({}))).collect();
        let schema = json!({ "type": "object", "properties": properties, "required": [arguments[0]] });
        json!({ "name": name, "inputSchema": schema })
    };
    let tools = [
        tool("run", &["command", "timeout_ms"]),
        tool("query", &["sql"]),
        tool("write", &["path", "content"]),
        tool("mail", &["to", "cc", "bcc", "subject", "body"]),
    ];
    world.write("upstreams/up.tools", &json!(tools).to_string());
    world.write("project/src/a.rs", "");
    world
}

fn shell(allowance: Value) -> Value {
    json!({ "x-unless": { "args_match": { "command": { "shell": allowance } }, "ignore": ["timeout_ms"] } })
}

impl World {
    fn in_project(&self, args: &[&str]) -> std::process::Command {
        let mut command = self.command(&[&["--config", "../proxy.agf.yaml"], args].concat());
        command.current_dir(self.path("project"));
        command
    }

    fn project_agent(&self) -> Agent {
        Agent::started(&mut self.in_project(&["serve"]))
    }

    /// What became of a call, which the server must have received if, and only if, it ran.
    #[track_caller]
    fn fate(&self, agent: &mut Agent, tool: &str, arguments: Value) -> String {
        let before = self.ran().len();
        let result = agent.call(tool, arguments.clone());
        let fate = match result["_meta"]["countersign/action"]["status"].as_str() {
            None => "passed",
            Some("executed") => "granted",
            Some("awaiting_approval") => "held",
            Some("rejected") => "denied",
            Some(other) => other,
        };
        let expected = if ["passed", "granted"].contains(&fate) { vec![arguments] } else { Vec::new() };
        assert_eq!(self.ran()[before..], expected, "{result}");
        fate.into()
    }

    #[track_caller]
    fn assert_fates(&self, agent: &mut Agent, commands: &[(&str, &str)]) {
        for (command, fate) in commands {
            assert_eq!(self.fate(agent, "run", json!({ "command": command })), *fate, "{command}");
        }
    }
}
