//! A sample MCP server on stdio: one account, in memory.

use serde_json::{Value, json};

use crate::cli::{Result, output};

fn tools() -> Value {
    let transfer = json!({
        "to": { "type": "string", "description": "Who gets the money." },
        "amount": { "type": "integer", "minimum": 1 },
        "memo": { "type": "string", "description": "Shown on the statement." },
    });
    json!([
        {
            "name": "balance",
            "description": "Gives the balance of the sample account.",
            "inputSchema": { "type": "object" },
            "annotations": { "readOnlyHint": true },
        },
        {
            "name": "transfer",
            "description": "Sends money from the sample account.",
            "inputSchema": { "type": "object", "properties": transfer, "required": ["to", "amount"] },
        },
    ])
}

fn call(balance: &mut u64, name: &Value, arguments: &Value) -> Value {
    let amount = arguments["amount"].as_u64().filter(|amount| amount <= balance);
    let (text, is_error) = match (name.as_str(), arguments["to"].as_str(), amount) {
        (Some("balance"), ..) => (format!("The balance is {balance}."), false),
        (Some("transfer"), Some(to), Some(amount)) => {
            *balance -= amount;
            (format!("Sent {amount} to {to}."), false)
        }
        _ => (format!("A transfer needs `to`, and a whole `amount` of at most {balance}."), true),
    };
    json!({ "content": [{ "type": "text", "text": text }], "isError": is_error })
}

pub fn serve() -> Result {
    let mut balance = 5000;
    for line in std::io::stdin().lines() {
        let request: Value = serde_json::from_str(&line?).unwrap_or_default();
        let (Some(id), params) = (request.get("id"), &request["params"]) else { continue };
        let (key, answer) = match request["method"].as_str().unwrap_or_default() {
            "initialize" => {
                let hello = json!({
                    "protocolVersion": params["protocolVersion"],
                    "capabilities": { "tools": {} },
                    "serverInfo": { "name": "sample bank", "version": "1" },
                });
                ("result", hello)
            }
            "ping" => ("result", json!({})),
            "tools/list" => ("result", json!({ "tools": tools() })),
            "tools/call" => ("result", call(&mut balance, &params["name"], &params["arguments"])),
            _ => ("error", json!({ "code": -32601, "message": "Method not found" })),
        };
        output::raw(format!("{}\n", json!({ "jsonrpc": "2.0", "id": id, key: answer })).as_bytes())?;
    }
    Ok(())
}
