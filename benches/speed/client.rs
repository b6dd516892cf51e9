//! MCP clients that cost as little as they can, and check every answer.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};

use serde_json::{Value, json};

use crate::Result;

const HELLO: &str =
    r#"{"protocolVersion":"2025-11-25","capabilities":{},"clientInfo":{"name":"bench","version":"1"}}"#;
const INITIALIZED: &str = "{\"jsonrpc\":\"2.0\",\"method\":\"notifications/initialized\"}\n";
/// The text of every call that is to be echoed.
pub const MARK: &str = "marco";
/// The reply to a held call may quote its arguments, but not like this.
const ECHOED: &str = r#""text":"marco"#;

/// The parameters of a call that the policy's condition lets pass.
pub fn passing(filler: usize) -> String {
    json!({ "name": "echo", "arguments": { "text": format!("{MARK}{}", "x".repeat(filler)), "amount": 5 } })
        .to_string()
}

fn request(id: u64, method: &str, params: &str) -> String {
    format!("{{\"jsonrpc\":\"2.0\",\"id\":{id},\"method\":\"{method}\",\"params\":{params}}}\n")
}

fn ensure_echoed(answer: &str) -> Result {
    if answer.contains(ECHOED) && answer.contains("\"result\"") {
        Ok(())
    } else {
        Err(format!("not an echo: {answer}").into())
    }
}

pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub struct Piped {
    input: ChildStdin,
    output: BufReader<ChildStdout>,
    pub process: Running,
    line: String,
    last_id: u64,
}

impl Piped {
    /// Ends the session as a client does. A gate that is killed may not have stored that its last result was collected.
    pub fn close(self) -> Result {
        let Self { input, mut process, .. } = self;
        drop(input);
        Ok(process.0.wait().map(drop)?)
    }

    /// Returns once the tools are listed.
    pub fn start(command: &mut Command) -> Result<Self> {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let (input, output) = child.stdin.take().zip(child.stdout.take()).ok_or("no pipes")?;
        let mut client = Self {
            input,
            output: BufReader::with_capacity(1 << 16, output),
            process: Running(child),
            line: String::new(),
            last_id: 0,
        };
        client.send("initialize", HELLO)?;
        client.receive()?;
        client.input.write_all(INITIALIZED.as_bytes())?;
        client.send("tools/list", "{}")?;
        if client.receive()?.contains("\"echo\"") {
            Ok(client)
        } else {
            Err(format!("no tools: {}", client.line).into())
        }
    }

    fn send(&mut self, method: &str, params: &str) -> Result {
        self.last_id += 1;
        Ok(self.input.write_all(request(self.last_id, method, params).as_bytes())?)
    }

    fn receive(&mut self) -> Result<&str> {
        self.line.clear();
        if self.output.read_line(&mut self.line)? == 0 {
            Err("the proxy has ended".into())
        } else {
            Ok(&self.line)
        }
    }

    /// Makes `count` calls, with `window` of them in flight.
    pub fn echo(&mut self, params: &str, count: usize, window: usize) -> Result {
        for sent in 0..count + window - 1 {
            if sent < count {
                self.send("tools/call", params)?;
            }
            if sent + 1 >= window {
                ensure_echoed(self.receive()?)?;
            }
        }
        Ok(())
    }

    pub fn call(&mut self, tool: &str, arguments: Value) -> Result<Value> {
        self.send("tools/call", &json!({ "name": tool, "arguments": arguments }).to_string())?;
        Ok(serde_json::from_str::<Value>(self.receive()?)?["result"].take())
    }

    /// Has the reviewer allow the tool for the rest of this run.
    pub fn obtain_grant(&mut self, reviewer: &mut Http) -> Result {
        let id = self.park()?;
        reviewer.respond(&id, &json!({ "status": "approved", "grant": "run" }))?;
        self.call("await_action", json!({ "action_id": id })).map(drop)
    }

    /// Makes a call that the rule holds, and that only a grant lets run.
    pub fn echo_by_grant(&mut self) -> Result {
        let mut arguments = held_arguments();
        arguments["text"] = MARK.into();
        self.echo(&json!({ "name": "echo", "arguments": arguments }).to_string(), 1, 1)
    }

    /// Makes a call that is held, and returns its action's id.
    pub fn park(&mut self) -> Result<String> {
        action_of(&self.call("echo", held_arguments())?)
    }
}

/// Different each time, so that no call joins another.
pub fn held_arguments() -> Value {
    json!({ "amount": 500, "nonce": jiff::Timestamp::now().to_string() })
}

pub fn action_of(result: &Value) -> Result<String> {
    let action =
        Some(&result["_meta"]["countersign/action"]).filter(|action| action["status"] == "awaiting_approval");
    Ok(action
        .and_then(|action| action["id"].as_str())
        .ok_or_else(|| format!("not held: {result}"))?
        .to_owned())
}

/// One keep-alive connection. A full HTTP client would take more of the two cores than the server does.
pub struct Http {
    stream: BufReader<TcpStream>,
    /// Sent with every request.
    pub headers: String,
    last_id: u64,
}

impl Http {
    pub fn connect(port: u16) -> Result<Self> {
        let stream = TcpStream::connect(("127.0.0.1", port))?;
        stream.set_nodelay(true)?;
        Ok(Self {
            stream: BufReader::new(stream),
            headers: format!("host: 127.0.0.1:{port}\r\naccept: application/json, text/event-stream\r\n"),
            last_id: 0,
        })
    }

    pub fn session(port: u16) -> Result<Self> {
        let mut client = Self::connect(port)?;
        client.request("initialize", HELLO)?;
        client.headers += "mcp-protocol-version: 2025-11-25\r\n";
        client.fetch("POST /mcp", INITIALIZED).map(|_| client)
    }

    fn line(&mut self) -> Result<String> {
        let mut line = String::new();
        self.stream.read_line(&mut line)?;
        Ok(line.trim_end().to_owned())
    }

    fn take(&mut self, length: u64, body: &mut String) -> Result {
        Ok(std::io::Read::read_to_string(&mut std::io::Read::take(&mut self.stream, length), body)
            .map(drop)?)
    }

    /// Keeps a session or a cookie that the answer gives.
    pub fn fetch(&mut self, route: &str, body: &str) -> Result<String> {
        let request = format!(
            "{route} HTTP/1.1\r\n{}content-type: application/json\r\ncontent-length: {}\r\n\r\n{body}",
            self.headers,
            body.len()
        );
        self.stream.get_mut().write_all(request.as_bytes())?;
        let (status, mut length, mut body) = (self.line()?, None, String::new());
        while let Some((name, value)) = self.line()?.split_once(": ") {
            match name.to_lowercase().as_str() {
                "content-length" => length = Some(value.parse()?),
                "mcp-session-id" if !self.headers.contains(value) => {
                    self.headers += &format!("mcp-session-id: {value}\r\n")
                }
                "set-cookie" => self.headers += &format!("cookie: {value}\r\n"),
                _ => {}
            }
        }
        while length.is_none() {
            let chunk = u64::from_str_radix(&self.line()?, 16)?;
            self.take(chunk, &mut body).and_then(|()| self.line())?;
            length = (chunk == 0).then_some(0);
        }
        self.take(length.unwrap_or(0), &mut body)?;
        if status.starts_with("HTTP/1.1 2") || status.starts_with("HTTP/1.1 3") {
            Ok(body)
        } else {
            Err(format!("{route}: {status} {body}").into())
        }
    }

    pub fn request(&mut self, method: &str, params: &str) -> Result<String> {
        self.last_id += 1;
        self.fetch("POST /mcp", &request(self.last_id, method, params))
    }

    pub fn echo(&mut self, params: &str) -> Result {
        ensure_echoed(&self.request("tools/call", params)?)
    }

    pub fn reviewer(port: u16) -> Result<Self> {
        let mut client = Self::connect(port)?;
        client.headers += "authorization: Bearer reviewer-token\r\n";
        Ok(client)
    }

    pub fn respond(&mut self, id: &str, decision: &Value) -> Result {
        self.fetch(&format!("POST /api/v1/approvals/{id}/respond"), &decision.to_string()).map(drop)
    }

    pub fn approve(&mut self, id: &str) -> Result {
        self.respond(id, &json!({ "status": "approved" }))
    }
}
