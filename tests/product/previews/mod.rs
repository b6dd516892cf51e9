//! Previews, the second look, and what else a reviewer is told of a call.

mod bad_input;
mod context;
mod effects;
mod instances;
mod second_look;
mod surfaces;

use crate::support::*;

/// The preview of `send`: the file that it would write.
fn of_file() -> Value {
    json!({ "tool": "read", "arguments": { "do": "file", "path": "{{tool_args.path}}" }, "diff": "content" })
}

fn with_preview(preview: Value) -> World {
    let world = World::new().with(json!({ "servers": { "up": { "previews": { "send": preview } } } }));
    world.write("notes.txt", "one\ntwo\nthree\n");
    world
}

fn writing(content: &str) -> Value {
    json!({ "do": "write", "path": "notes.txt", "content": content })
}

/// The arguments of the previews that the server has received.
fn looks(world: &World) -> Vec<Value> {
    let calls = world.calls_to("up").into_iter().filter(|call| call["name"] == "read");
    calls.map(|call| call["arguments"].clone()).collect()
}

fn words(action: &Value) -> Vec<&str> {
    action["effects"].as_array().unwrap().iter().map(|effect| effect["words"].as_str().unwrap()).collect()
}

/// Approves the current revision, and returns the action once it has run or waits again.
fn approved(world: &World, id: &str) -> Value {
    world.respond("alice", id, json!({ "status": "approved", "digest": world.action(id)["digest"] })).is(200);
    settled(world, id)
}

fn settled(world: &World, id: &str) -> Value {
    let is_settled = |action: &Value| action["status"] != "approved" && action["status"] != "executing";
    eventually("the second look", || Some(world.action(id)).filter(is_settled))
}
