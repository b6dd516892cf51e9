//! The benchmark's own helpers, run as children: a native echo server, and a plain byte copy.

use std::io::{BufRead, BufReader, BufWriter, Read, Write};
use std::process::{Command, Stdio};

use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::Result;

#[derive(Deserialize)]
struct Request<'a> {
    #[serde(borrow)]
    id: Option<&'a RawValue>,
    method: Option<&'a str>,
    #[serde(borrow, default)]
    params: Params<'a>,
}

#[derive(Default, Deserialize)]
struct Params<'a> {
    #[serde(rename = "protocolVersion")]
    revision: Option<&'a str>,
    #[serde(borrow, default)]
    arguments: Arguments<'a>,
}

#[derive(Default, Deserialize)]
struct Arguments<'a> {
    #[serde(borrow)]
    text: Option<&'a RawValue>,
}

/// Answers with its `text`, or without one with the moment at which the call arrived.
/// With a `log`, it first writes the call there.
pub fn echo(tools: usize, log: Option<&String>) -> Result {
    let schema = json!({
        "type": "object",
        "properties": { "text": { "type": "string" }, "amount": { "type": "number" }, "command": { "type": "string" } },
    });
    let name = |index| if index == 0 { "echo".into() } else { format!("echo_{index}") };
    let tool = |index| {
        json!({
            "name": name(index),
            "description": "Gives its text back.",
            "inputSchema": schema,
        })
    };
    let tools: Value = (0..tools).map(tool).collect();
    let (mut input, mut output, mut line) = (
        BufReader::with_capacity(1 << 16, std::io::stdin()),
        BufWriter::new(std::io::stdout()),
        String::new(),
    );
    while input.read_line(&mut line)? > 0 {
        if let Request { id: Some(id), method: Some(method), params } = serde_json::from_str(&line)? {
            if let (Some(log), "tools/call") = (log, method) {
                std::fs::write(log, &line)?;
            }
            write!(output, r#"{{"jsonrpc":"2.0","id":{id},"#)?;
            match (method, params.arguments.text) {
                ("tools/call", Some(text)) => {
                    write!(output, r#""result":{{"content":[{{"type":"text","text":{text}}}]}}"#)
                }
                ("tools/call", None) => write!(
                    output,
                    r#""result":{{"content":[{{"type":"text","text":"{}"}}]}}"#,
                    jiff::Timestamp::now()
                ),
                ("initialize", _) => write!(
                    output,
                    r#""result":{}"#,
                    json!({
                        "protocolVersion": params.revision,
                        "capabilities": { "tools": {} },
                        "serverInfo": { "name": "echo", "version": "1" },
                    })
                ),
                ("tools/list", _) => write!(output, r#""result":{{"tools":{tools}}}"#),
                ("ping", _) => write!(output, r#""result":{{}}"#),
                _ => write!(output, r#""error":{{"code":-32601,"message":"Method not found"}}"#),
            }?;
            writeln!(output, "}}")?;
        }
        line.clear();
        if input.buffer().is_empty() {
            output.flush()?;
        }
    }
    Ok(())
}

fn pump(mut from: impl Read, mut to: impl Write) -> Result {
    let mut buffer = vec![0; 1 << 16];
    while let length @ 1.. = from.read(&mut buffer)? {
        to.write_all(&buffer[..length])?;
        to.flush()?;
    }
    Ok(())
}

/// The least that any proxy must do.
pub fn copy(command: &[String]) -> Result {
    let mut child =
        Command::new(&command[0]).args(&command[1..]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    let (input, output) = child.stdin.take().zip(child.stdout.take()).ok_or("no pipes")?;
    std::thread::spawn(|| pump(std::io::stdin(), input));
    pump(output, std::io::stdout())?;
    Ok(child.wait().map(drop)?)
}
