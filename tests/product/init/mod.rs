//! `init`, on each client's config. `tests/clients` does the same with the clients themselves.

mod command;
mod finding;
mod lasting;
mod profiles;
mod refusals;
mod remote;
mod undo;
mod wrapping;

use crate::support::*;

const POLICY: &str = "home/.config/countersign/proxy.agf.yaml";
const SECRET: &str = "hunter2-literal";

/// A folder with no policy yet.
fn fresh() -> World {
    let world = World::new().env("TOKEN", "from-the-environment");
    world.remove("proxy.agf.yaml");
    world
}

fn parse(text: &str) -> Value {
    jsonc_parser::cst::CstRootNode::parse(text.trim_start_matches('\u{feff}'), &Default::default())
        .unwrap()
        .to_serde_value()
        .unwrap()
}

/// A table of Codex's config.
fn codex_entry(world: &World, file: &str, name: &str) -> Value {
    let document: toml_edit::DocumentMut = world.read(file).parse().unwrap();
    let entry = &document["mcp_servers"][name];
    let text = |value: &toml_edit::Value| json!(value.as_str());
    let env = entry.get("env").and_then(|env| env.as_table_like()).into_iter().flat_map(|env| env.iter());
    json!({
        "command": entry["command"].as_str(),
        "args": entry["args"].as_array().unwrap().iter().map(text).collect::<Value>(),
        "env": env.map(|(name, value)| (name, text(value.as_value().unwrap()))).collect::<Value>(),
    })
}

fn codex_table(world: &World, name: &str, more: &str) -> String {
    let server = world.server(name, &[]);
    format!("[mcp_servers.{name}]\ncommand = {}\nargs = {}\n{more}\n", server["command"], server["args"])
}

/// Codex's record that a folder is trusted.
fn trusting(world: &World, folder: &str) -> String {
    format!("[projects.{:?}]\ntrust_level = \"trusted\"\n", world.folder(folder))
}

impl World {
    fn folder(&self, name: &str) -> String {
        self.path(name).to_str().unwrap().trim_end_matches('/').to_owned()
    }

    fn write_json(&self, name: &str, content: Value) {
        self.write(name, &format!("{content:#}\n"));
    }

    fn read_json(&self, name: &str) -> Value {
        parse(&self.read(name))
    }

    fn init(&self) -> String {
        self.run(&["init", "--write"]).succeeded()
    }

    fn was_started(&self, server: &str) -> bool {
        self.path(&format!("upstreams/{server}.pid")).exists()
    }

    /// Starts an entry as a client would, which expands `${env:TOKEN}`.
    fn spawn_entry(&self, entry: &Value) -> Agent {
        let expand = |value: &Value| {
            value
                .as_str()
                .map_or(value.to_string(), |text| text.replace("${env:TOKEN}", "from-the-environment"))
        };
        let words = match entry["command"].as_array() {
            Some(words) => words.clone(),
            None => [vec![entry["command"].clone()], entry["args"].as_array().unwrap().clone()].concat(),
        };
        let mut command = self.program(expand(&words[0]));
        command.args(words[1..].iter().map(expand));
        for (name, value) in ["env", "environment"].iter().filter_map(|key| entry[key].as_object()).flatten()
        {
            command.env(name, expand(value));
        }
        Agent::spawn(&mut command)
    }

    fn launch(&self, entry: &Value) -> Agent {
        self.spawn_entry(entry).greet("2025-11-25", json!({}))
    }
}
