//! An MCP server for tests. It writes down every line that it receives, before it acts on it, and
//! any tool does what its `do` argument says.
//!
//! `test-upstream FOLDER NAME [FLAG…]` keeps `NAME.log`, `NAME.pid` and a byte per answer in
//! `NAME.answered`, all in FOLDER. It lists the tools
//! in `NAME.tools` if that exists, and does not start while `NAME.paused` does.

use std::collections::HashMap;
use std::io::Write;
use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::{Value, json};

struct Server {
    files: PathBuf,
    name: String,
    flags: Vec<String>,
    /// Who waits for the answer to each of our own requests.
    asked: Mutex<HashMap<String, mpsc::Sender<Value>>>,
    /// The last that it was given.
    roots: Mutex<Value>,
}

fn send(mut message: Value) {
    message["jsonrpc"] = "2.0".into();
    let _ = std::io::stdout().lock().write_all(format!("{message}\n").as_bytes());
}

fn text(text: impl ToString) -> Value {
    json!({ "content": [{ "type": "text", "text": text.to_string() }] })
}

fn wait_until(done: impl Fn() -> bool) {
    while !done() {
        std::thread::sleep(Duration::from_millis(10));
    }
}

impl Server {
    fn has(&self, flag: &str) -> bool {
        self.flags.iter().any(|own| own == flag)
    }

    fn appending(&self, kind: &str) -> std::io::Result<std::fs::File> {
        std::fs::OpenOptions::new().create(true).append(true).open(self.files.with_extension(kind))
    }

    fn tools(&self) -> Vec<Value> {
        let listed = std::fs::read(self.files.with_extension("tools"))
            .ok()
            .and_then(|bytes| serde_json::from_slice(&bytes).ok());
        let payment = json!({
            "to": { "type": "string" },
            "amount": { "type": "number", "minimum": 0 },
            "pin": { "type": "string" },
        });
        listed.unwrap_or_else(|| {
            vec![
                json!({
                    "name": "read",
                    "inputSchema": { "type": "object" },
                    "annotations": { "readOnlyHint": true },
                    "x-vendor": { "n": 1 },
                }),
                json!({ "name": "send", "description": "Sends.", "inputSchema": { "type": "object" } }),
                json!({
                    "name": "pay",
                    "inputSchema": { "type": "object", "properties": payment, "required": ["to"] },
                }),
                json!({
                    "name": "erase",
                    "inputSchema": { "type": "object" },
                    "annotations": { "destructiveHint": true },
                }),
            ]
        })
    }

    fn page(&self, cursor: &Value) -> Value {
        let (tools, at) = (self.tools(), cursor.as_str().and_then(|cursor| cursor.parse().ok()).unwrap_or(0));
        match self.has("paged") {
            true if at + 1 < tools.len() => {
                json!({ "tools": [tools[at]], "nextCursor": (at + 1).to_string() })
            }
            true if self.has("looping") => json!({ "tools": [tools[at]], "nextCursor": at.to_string() }),
            true => json!({ "tools": [tools[at]] }),
            false => json!({ "tools": tools }),
        }
    }

    fn call(&self, id: &Value, params: &Value) -> Result<Value, Value> {
        let arguments = &params["arguments"];
        let emit = |key: &str| {
            for mut notification in arguments[key].as_array().cloned().unwrap_or_default() {
                if notification["method"] == "notifications/progress" {
                    notification["params"]["progressToken"] = params["_meta"]["progressToken"].clone();
                }
                send(notification);
            }
        };
        emit("emit");
        match arguments["do"].as_str().unwrap_or_default() {
            "reply" => return Ok(arguments["result"].clone()),
            "file" => return self.file(arguments["path"].as_str().unwrap_or_default()),
            "write" => drop(std::fs::write(
                arguments["path"].as_str().unwrap_or_default(),
                arguments["content"].as_str().unwrap_or_default(),
            )),
            "fail" => return Err(arguments["error"].clone()),
            "big" => return Ok(text("x".repeat(arguments["size"].as_u64().unwrap_or(0) as usize))),
            "env" => return Ok(text(json!(std::env::vars().collect::<HashMap<_, _>>()))),
            "roots" => return Ok(text(self.roots.lock().clone())),
            "crash" => {
                eprintln!("cannot go on with {arguments}");
                std::process::exit(3)
            }
            "block" => {
                wait_until(|| self.files.with_extension(arguments["until"].as_str().unwrap_or("go")).exists())
            }
            "ask" => return Ok(self.ask(id, params)),
            _ => {}
        }
        emit("then");
        let mut result = text(format!(
            "{} ran {} with {arguments}",
            self.name,
            params["name"].as_str().unwrap_or_default()
        ));
        result["structuredContent"] = json!({ "id": "receipt-1", "arguments": arguments });
        Ok(result)
    }

    fn file(&self, path: &str) -> Result<Value, Value> {
        let bytes =
            std::fs::read(path).map_err(|error| json!({ "code": 1, "message": error.to_string() }))?;
        Ok(text(String::from_utf8_lossy(&bytes)))
    }

    /// Puts `arguments.request` to the client. A legacy server does so under the id of the call itself.
    fn ask(&self, id: &Value, params: &Value) -> Value {
        let mut request = params["arguments"]["request"].clone();
        if self.has("modern") {
            return match params["inputResponses"].get("q").filter(|_| params["requestState"] == "round-1") {
                Some(answer) => text(json!({ "result": answer })),
                None => json!({
                    "resultType": "input_required",
                    "inputRequests": { "q": request },
                    "requestState": "round-1",
                }),
            };
        }
        let (sender, answer) = mpsc::channel();
        request["id"] = params["arguments"].get("as_id").unwrap_or(id).clone();
        self.asked.lock().insert(request["id"].to_string(), sender);
        send(request);
        text(answer.recv().unwrap_or_default())
    }

    fn answer(&self, id: &Value, method: &str, params: &Value) -> Result<Value, Value> {
        let name = &self.name;
        let mut capabilities = json!({
            "tools": { "listChanged": true },
            "prompts": {},
            "resources": { "subscribe": true },
            "logging": {},
            "completions": {},
        });
        if self.has("toolless") {
            capabilities.as_object_mut().map(|all| all.shift_remove("tools"));
            if method == "tools/list" {
                std::process::exit(1);
            }
        }
        let (info, instructions) = (json!({ "name": name, "version": "1" }), format!("Use {name} well."));
        Ok(match (method, self.has("modern")) {
            ("initialize", false) => {
                let revision = self
                    .flags
                    .iter()
                    .find(|flag| flag.starts_with("202"))
                    .map_or(params["protocolVersion"].clone(), |own| json!(own));
                json!({
                    "protocolVersion": revision,
                    "capabilities": capabilities,
                    "serverInfo": info,
                    "instructions": instructions,
                })
            }
            ("server/discover", true) => json!({
                "supportedVersions": ["2026-07-28"],
                "capabilities": capabilities,
                "instructions": instructions,
                "ttlMs": 0,
                "cacheScope": "private",
                "_meta": { "io.modelcontextprotocol/serverInfo": info },
            }),
            ("ping" | "logging/setLevel" | "resources/subscribe" | "resources/unsubscribe", false)
            | ("vendor/act", _) => json!({}),
            ("tools/list", _) => self.page(&params["cursor"]),
            ("tools/call", _) => self.call(id, params)?,
            ("prompts/list", _) => json!({ "prompts": [{ "name": "greet" }] }),
            ("prompts/get", _) => {
                json!({ "messages": [], "description": format!("{name} {}", params["name"]) })
            }
            ("resources/list", _) => {
                json!({ "resources": [{ "uri": format!("{name}://doc"), "name": "doc" }] })
            }
            ("resources/templates/list", _) => {
                json!({ "resourceTemplates": [{ "uriTemplate": format!("{name}://item/{{id}}"), "name": "item" }] })
            }
            ("resources/read", _) => json!({ "contents": [{ "uri": params["uri"], "text": name }] }),
            ("completion/complete", _) => {
                json!({ "completion": { "values": [name, params["ref"]["name"]] } })
            }
            _ => return Err(json!({ "code": -32601, "message": "Method not found" })),
        })
    }

    /// With the flag `roots` it asks as it starts, and with `following` whenever they change too.
    fn ask_for_roots(&self, message: &Value) {
        let is_due = match message["method"].as_str() {
            Some("notifications/initialized") => self.has("roots"),
            Some("notifications/roots/list_changed") => self.has("following"),
            _ => false,
        };
        if is_due {
            send(json!({ "id": "roots", "method": "roots/list" }));
        }
    }

    fn handle(&self, message: &Value) {
        if message["id"] == "roots" && message["result"].is_object() {
            // As a real server looks at each folder first.
            std::thread::sleep(Duration::from_millis(20));
            *self.roots.lock() = message["result"]["roots"].clone();
        }
        let (Some(id), Some(method)) = (message.get("id"), message["method"].as_str()) else {
            self.asked.lock().remove(&message["id"].to_string()).map(|waiter| waiter.send(message.clone()));
            return;
        };
        match self.answer(id, method, &message["params"]) {
            Ok(mut result) => {
                if self.has("modern") && result.get("resultType").is_none() {
                    result["resultType"] = "complete".into();
                }
                send(json!({ "id": id, "result": result }));
                let _ = self.appending("answered").and_then(|mut tally| tally.write_all(b"."));
            }
            Err(error) => send(json!({ "id": id, "error": error })),
        }
    }
}

fn main() -> std::io::Result<()> {
    let mut args = std::env::args().skip(1);
    let (folder, name) = args.next().zip(args.next()).ok_or(std::io::ErrorKind::InvalidInput)?;
    let server = Arc::new(Server {
        files: PathBuf::from(folder).join(&name),
        name,
        flags: args.collect(),
        asked: Mutex::default(),
        roots: Mutex::default(),
    });
    std::fs::write(server.files.with_extension("pid"), std::process::id().to_string())?;
    if server.has("broken") {
        eprintln!("fatal: no licence for {}", std::env::var("API_KEY").unwrap_or_default());
        std::process::exit(2);
    }
    if server.has("noisy") {
        println!("Welcome to the test server!");
        eprint!("{}", "e".repeat(1 << 20));
    }
    wait_until(|| !server.files.with_extension("paused").exists());
    let mut log = server.appending("log")?;
    for line in std::io::stdin().lines() {
        let line = line? + "\n";
        log.write_all(line.as_bytes())?;
        let (server, message) = (server.clone(), serde_json::from_str::<Value>(&line).unwrap_or_default());
        let stops_reading = message["params"]["arguments"]["do"] == "stall";
        server.ask_for_roots(&message);
        std::thread::spawn(move || server.handle(&message));
        wait_until(|| !stops_reading);
    }
    // Some servers outlive their input.
    wait_until(|| !server.has("stubborn"));
    Ok(())
}
