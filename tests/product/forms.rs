//! The form and the answers, as particular clients need them. `tests/clients` has their real screens.

use crate::support::*;

pub const CLAUDE: &str = "claude-code";
const CODEX: &str = "codex-mcp-client";
const COPILOT: &str = "copilot-cli";

pub fn client(world: &World, name: &'static str) -> Agent {
    let tasks = if name == CLAUDE { json!({ "io.modelcontextprotocol/tasks": {} }) } else { json!({}) };
    world.client(name, MODERN, json!({ "elicitation": { "form": {} }, "extensions": tasks }))
}

fn with_channel(world: World) -> World {
    world.with(json!({ "notify": [{ "name": "desk", "type": "command", "command": "true" }] }))
}

pub fn decision(decision: &str) -> Value {
    json!({ "action": "accept", "content": { "decision": decision } })
}

/// Its message's lines, and its options.
pub fn form(asked: &Value) -> (Vec<&str>, &Value) {
    let form = &asked["inputRequests"]["countersign_approval"]["params"];
    let message = form["message"].as_str().unwrap_or_else(|| panic!("no form in {asked}"));
    (message.lines().collect(), &form["requestedSchema"]["properties"]["decision"]["enum"])
}

#[test]
fn the_first_lines_say_what_will_happen_whether_that_is_all_and_where_to_read_it() {
    for name in [CLAUDE, CODEX, COPILOT, "any"] {
        let world = World::new();
        let mut agent = client(&world, name);
        let asked = agent.call("pay", json!({ "to": "acme" }));
        let (lines, options) = form(&asked);
        assert_eq!(lines[..2], ["Run pay on up with to: \"acme\"?", "This form shows the whole call."]);
        assert!(
            lines.iter().all(|line| line.len() <= 74) && (name != CLAUDE || lines.len() == 4),
            "{lines:?}"
        );
        assert_eq!(*options, json!(["wait", "approve", "reject"]));

        // The link shows the call, and decides only in a browser that is signed in.
        assert_has!(Response::get(lines[2]).is(200).body, "acme");
        Browser::default().post(lines[2], &[("decision", "approve")]).is(401);
        Response::get(&lines[2][..lines[2].len() - 1]).is(403);
        let waiting = agent.call_again("pay", json!({ "to": "acme" }), &asked, decision("wait"));
        assert_has!(waiting.text(), "NOT RUN YET", "http://127.0.0.1");
        world.assert_nothing_ran();
        world.browser_of("alice").decide(lines[2], "approve").is(200);
        assert_eq!(agent.collect(&asked.id()).status(), "executed");
    }
}

#[test]
fn a_form_that_its_client_clips_approves_only_if_the_call_can_be_read_there() {
    let cases = [
        (CLAUDE, 1500, "Not in this form: up to 1448 characters"),
        (COPILOT, 1500, "Not on this screen"),
        ("any", 1500, "whole call"),
        (CODEX, 700, "whole call"),
        (CODEX, 1500, "cannot approve"),
        (CLAUDE, 3100, "cannot approve"),
        (COPILOT, 3100, "cannot approve"),
    ];
    for (name, length, extent) in cases {
        let world = World::new();
        let (mut agent, arguments) =
            (client(&world, name), json!({ "memo": "x".repeat(length), "to": "acme" }));
        let asked = agent.call("pay", arguments.clone());
        let ((lines, options), can_approve) = (form(&asked), extent != "cannot approve");
        assert_has!(lines[1], extent);
        assert_eq!(options.to_string().contains("approve"), can_approve);
        // The answer is given whether or not it was offered.
        agent.call_again("pay", arguments, &asked, decision("approve"));
        assert_eq!(world.ran().len(), usize::from(can_approve), "{name} {length}");
    }
}

#[test]
fn a_clipped_form_does_not_approve_what_its_client_never_saw() {
    let long = json!({ "memo": "x".repeat(1500), "to": "acme" });
    for (name, case) in
        [(CLAUDE, "edited"), (COPILOT, "edited"), (CLAUDE, "restarted"), (CLAUDE, "also sent")]
    {
        let world = World::new();
        let mut agent = client(&world, name);
        let meta = if case == "also sent" { json!({ "account": "y".repeat(90) }) } else { json!({}) };
        let id = agent.result("tools/call", json!({ "name": "pay", "arguments": long, "_meta": meta })).id();
        match case {
            "edited" => drop(world.run(&["edit", &id, "--set", "to=bob"]).succeeded()),
            "restarted" => agent = client(&world, name),
            _ => {}
        }
        let asked = agent.call("approve_action", json!({ "action_id": id }));
        assert_eq!(*form(&asked).1, json!(["wait", "reject"]), "{name} {case}");
        agent.call_again("approve_action", json!({ "action_id": id }), &asked, decision("approve"));
        world.assert_nothing_ran();
    }
}

#[test]
fn while_a_channel_asks_a_modern_client_gets_a_form_only_by_asking_for_one() {
    let world = with_channel(World::new());
    let mut agent = client(&world, CODEX);
    let call = agent.start_call("send", json!({ "n": 1 }));
    let id = world.waiting();
    assert_has!(form(&agent.call("approve_action", json!({ "action_id": id }))).0[0], "Run send");
    world.approve(&id);
    assert_has!(agent.finish(call).text(), "up ran send");
    assert_eq!(world.ran(), [json!({ "n": 1 })]);
}

#[test]
fn closing_a_form_after_deciding_elsewhere_gives_the_plain_result() {
    let world = World::new();
    let mut agent = client(&world, CLAUDE);
    let asked = agent.call("send", json!({}));
    world.approve(&asked.id());
    assert_eq!(
        agent.call_again("send", json!({}), &asked, json!({ "action": "cancel" })).text(),
        "up ran send with {}"
    );
}

#[test]
fn an_edit_is_told_in_what_the_model_reads_and_the_result_still_fits_its_schema() {
    let closed =
        |key: &str| json!({ "type": "object", "properties": { key: {} }, "additionalProperties": false });
    let cases = [
        ("any", json!({ "type": "object" }), json!({ "id": 1 }), "/structuredContent/countersign"),
        ("any", closed("id"), json!({ "id": 1 }), "/content/1/text"),
        (CLAUDE, json!({ "type": "object" }), json!({ "id": 1 }), "/structuredContent/countersign"),
        (CLAUDE, closed("text"), json!({ "text": "done" }), "/structuredContent/text"),
        (CLAUDE, closed("id"), json!({ "id": 1 }), "/content/3/text"),
    ];
    for (name, schema, structured, place) in cases {
        let world = with_channel(World::new());
        world.write("upstreams/up.tools", &json!([{ "name": "send", "outputSchema": schema }]).to_string());
        let mut agent = client(&world, name);
        let reply =
            json!({ "content": [{ "type": "text", "text": "done" }], "structuredContent": structured });
        let call = agent.start_call("send", json!({ "do": "reply", "result": reply, "to": "A" }));
        let id = world.waiting();
        world.run(&["edit", &id, "--set", "to=B"]).succeeded();
        world
            .respond("alice", &id, json!({ "status": "approved", "digest": world.action(&id)["digest"] }))
            .is(200);
        let result = agent.finish(call);
        assert_has!(result.pointer(place).unwrap_or(&Value::Null), "alice edited");
        match result.get("structuredContent") {
            Some(structured) => {
                assert!(jsonschema::is_valid(&schema, structured) && result["isError"] != true)
            }
            None => {
                assert!(name == CLAUDE && result["isError"] == true && result.text().contains("SUCCEEDED"))
            }
        }
        assert_has!(agent.collect(&id)["structuredContent"]["countersign"], "alice edited");
    }
}
