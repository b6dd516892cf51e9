//! An MCP client on stdio that sends exactly what a test tells it to.

use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdin, Command, Stdio};
use std::sync::mpsc;

use super::*;

pub const MODERN: &str = "2026-07-28";

pub struct Agent {
    pub process: Process,
    input: Option<ChildStdin>,
    output: mpsc::Receiver<Value>,
    /// Messages that nobody has asked for yet.
    pub unread: Vec<Value>,
    last_id: u64,
    /// Added to every request under 2026-07-28.
    meta: Option<Value>,
    /// The answer to the handshake.
    pub greeting: Value,
    name: &'static str,
}

pub fn modern_meta(capabilities: Value) -> Value {
    json!({
        "io.modelcontextprotocol/protocolVersion": MODERN,
        "io.modelcontextprotocol/clientCapabilities": capabilities,
        "io.modelcontextprotocol/clientInfo": { "name": "test agent", "version": "1" },
    })
}

impl World {
    pub fn agent(&self) -> Agent {
        self.agent_of("2025-11-25", json!({}))
    }

    pub fn agent_of(&self, revision: &str, capabilities: Value) -> Agent {
        self.client("test agent", revision, capabilities)
    }

    /// One that gives the name of a real client.
    pub fn client(&self, name: &'static str, revision: &str, capabilities: Value) -> Agent {
        Agent::spawn(&mut self.command(&["serve"])).named(name).greet(revision, capabilities)
    }
}

impl Agent {
    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let (input, stdout, (sender, output)) =
            (child.stdin.take(), child.stdout.take().unwrap(), mpsc::channel());
        let lines = BufReader::new(stdout).lines().map_while(Result::ok);
        std::thread::spawn(move || {
            lines
                .map(|line| serde_json::from_str(&line).unwrap_or(json!({ "junk": line })))
                .try_for_each(|message| sender.send(message))
        });
        Self {
            process: Process(child),
            input,
            output,
            unread: Vec::new(),
            last_id: 0,
            meta: None,
            greeting: Value::Null,
            name: "test agent",
        }
    }

    pub fn started(command: &mut Command) -> Self {
        Self::spawn(command).greet("2025-11-25", json!({}))
    }

    pub fn named(self, name: &'static str) -> Self {
        Self { name, ..self }
    }

    pub fn greet(mut self, revision: &str, capabilities: Value) -> Self {
        if revision == MODERN {
            let mut meta = modern_meta(capabilities);
            meta["io.modelcontextprotocol/clientInfo"]["name"] = self.name.into();
            self.meta = Some(meta);
            self.greeting = self.result("server/discover", json!({}));
        } else {
            self.meta = None;
            let hello = json!({
                "protocolVersion": revision,
                "capabilities": capabilities,
                "clientInfo": { "name": self.name, "version": "1" },
            });
            self.greeting = self.result("initialize", hello);
            self.notify("notifications/initialized", json!({}));
        }
        self
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.input.as_mut().unwrap().write_all(bytes.as_ref()).unwrap();
    }

    fn send(&mut self, mut message: Value) {
        message["jsonrpc"] = "2.0".into();
        self.write(format!("{message}\n"));
    }

    pub fn notify(&mut self, method: &str, params: Value) {
        self.send(json!({ "method": method, "params": params }));
    }

    pub fn answer(&mut self, request: &Value, result: Value) {
        self.send(json!({ "id": request["id"], "result": result }));
    }

    /// Sends a request, and returns its id.
    pub fn start(&mut self, method: &str, mut params: Value) -> u64 {
        if let Some(meta) = self.meta.clone() {
            merge(&mut params, json!({ "_meta": meta }));
        }
        self.last_id += 1;
        self.send(json!({ "id": self.last_id, "method": method, "params": params }));
        self.last_id
    }

    pub fn start_call(&mut self, tool: &str, arguments: Value) -> u64 {
        self.start("tools/call", json!({ "name": tool, "arguments": arguments }))
    }

    #[track_caller]
    pub fn next(&mut self, is_wanted: impl Fn(&Value) -> bool) -> Value {
        loop {
            if let Some(index) = self.unread.iter().position(&is_wanted) {
                return self.unread.remove(index);
            }
            let message = self
                .output
                .recv_timeout(PATIENCE)
                .unwrap_or_else(|error| panic!("{error}; unread: {:?}", self.unread));
            assert!(message.get("junk").is_none(), "{message}");
            self.unread.push(message);
        }
    }

    /// The next request or notification with this method.
    #[track_caller]
    pub fn heard(&mut self, method: &str) -> Value {
        self.next(|message| message["method"] == method)
    }

    #[track_caller]
    pub fn response(&mut self, id: u64) -> Value {
        self.next(|message| message["id"] == id && message.get("method").is_none())
    }

    #[track_caller]
    pub fn finish(&mut self, id: u64) -> Value {
        let response = self.response(id);
        response.get("result").unwrap_or_else(|| panic!("no result: {response}")).clone()
    }

    #[track_caller]
    pub fn result(&mut self, method: &str, params: Value) -> Value {
        let id = self.start(method, params);
        self.finish(id)
    }

    #[track_caller]
    pub fn error(&mut self, method: &str, params: Value) -> Value {
        let id = self.start(method, params);
        let response = self.response(id);
        response.get("error").unwrap_or_else(|| panic!("no error: {response}")).clone()
    }

    #[track_caller]
    pub fn call(&mut self, tool: &str, arguments: Value) -> Value {
        self.result("tools/call", json!({ "name": tool, "arguments": arguments }))
    }

    /// Makes a call that must be held, and returns its action's id.
    #[track_caller]
    pub fn hold(&mut self, tool: &str, arguments: Value) -> String {
        let held = self.call(tool, arguments);
        assert_eq!(held.status(), "awaiting_approval", "{held}");
        held.id()
    }

    #[track_caller]
    pub fn collect(&mut self, id: &str) -> Value {
        self.call("await_action", json!({ "action_id": id }))
    }

    pub fn tool_names(&mut self) -> Vec<String> {
        let listed = self.result("tools/list", json!({}));
        listed["tools"]
            .as_array()
            .unwrap()
            .iter()
            .map(|tool| tool["name"].as_str().unwrap().to_owned())
            .collect()
    }

    /// The upstreams' tools, without the gate's own four.
    pub fn tools(&mut self) -> Vec<String> {
        let names = self.tool_names();
        names[..names.len() - 4].to_vec()
    }

    /// A modern client's next round of a call, with the answer to its one question.
    #[track_caller]
    pub fn call_again(&mut self, tool: &str, arguments: Value, asked: &Value, answer: Value) -> Value {
        let questions =
            asked["inputRequests"].as_object().unwrap_or_else(|| panic!("no question in {asked}"));
        let answers = json!({ questions.keys().next().unwrap(): answer });
        let state = &asked["requestState"];
        self.result(
            "tools/call",
            json!({ "name": tool, "arguments": arguments, "requestState": state, "inputResponses": answers }),
        )
    }

    pub fn close_input(&mut self) {
        self.input = None;
    }

    pub fn leave(mut self) {
        self.close_input();
        assert!(self.process.ends_well());
    }
}
