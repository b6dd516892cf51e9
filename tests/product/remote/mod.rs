//! Upstreams over HTTP, and signing in to them.

mod failures;
pub mod provider;
mod signing_in;

use crate::support::*;

/// A server whose only valid session is the one numbered `session`.
pub fn mcp(request: &Received, session: u32) -> Reply {
    let message = request.json();
    let result = match message["method"].as_str() {
        None => return Reply::status(405),
        Some("initialize") => {
            json!({
                "protocolVersion": "2025-11-25",
                "capabilities": { "tools": {} },
                "serverInfo": { "name": "remote", "version": "1" },
            })
        }
        _ if request.headers.get("mcp-session-id") != Some(&session.to_string()) => {
            return Reply::status(404);
        }
        _ if message.get("id").is_none() => return Reply::status(202),
        Some("tools/list") => {
            json!({ "tools": [{ "name": "read", "inputSchema": {} }, { "name": "send", "inputSchema": {} }] })
        }
        _ => json!({ "content": [{ "type": "text", "text": "done" }] }),
    };
    Reply(
        200,
        vec![("mcp-session-id", session.to_string())],
        json!({ "jsonrpc": "2.0", "id": message["id"], "result": result }),
    )
}

fn behind(server: &Mock) -> World {
    let up = json!({ "command": null, "args": null, "url": format!("{}/mcp", server.url) });
    World::new().with(json!({ "servers": { "up": up } }))
}

pub fn calls(server: &Mock) -> Vec<Received> {
    server.received().into_iter().filter(|request| request.json()["method"] == "tools/call").collect()
}

fn count(server: &Mock, method: &str) -> usize {
    server.received().iter().filter(|request| request.json()["method"] == method).count()
}
