//! A client's roots: they reach its servers, and say who the agent is, in both eras of the protocol.

use crate::support::*;

const LEGACY: &str = "2025-11-25";

fn roots(folder: &str) -> Value {
    json!({ "roots": [{ "uri": format!("file:///{folder}") }] })
}

fn with_roots() -> Value {
    json!({ "roots": { "listChanged": true } })
}

/// Makes a call, and answers the question for roots that it brings.
fn call_in(folder: &str, agent: &mut Agent, era: &str, tool: &str, arguments: Value) -> Value {
    if era == MODERN {
        let asked = agent.call(tool, arguments.clone());
        assert_has!(asked["inputRequests"], "roots/list");
        return agent.call_again(tool, arguments, &asked, roots(folder));
    }
    let call = agent.start_call(tool, arguments);
    let question = agent.heard("roots/list");
    agent.answer(&question, roots(folder));
    agent.finish(call)
}

#[test]
fn a_server_has_the_clients_roots_before_its_first_call_in_either_era() {
    for era in [LEGACY, MODERN] {
        for flags in [&["roots"][..], &["roots", "following"]] {
            let world = World::new().flags(flags);
            let mut agent = world.agent_of(era, with_roots());
            let seen = call_in("a", &mut agent, era, "read", json!({ "do": "roots" }));
            assert_eq!(seen.text(), roots("a")["roots"].to_string(), "{era} {flags:?}");
            assert_eq!(world.calls_to("up").len(), 1);
        }
    }
}

#[test]
fn a_modern_clients_new_roots_reach_its_server_and_a_call_without_them_does_not() {
    let world = World::new().flags(&["roots", "following"]);
    let mut agent = world.agent_of(MODERN, with_roots());
    let asked = agent.call("read", json!({}));
    let junk =
        json!({ "name": "read", "requestState": asked["requestState"], "inputResponses": { "input_1": {} } });
    assert_has!(agent.error("tools/call", junk)["message"], "not a list of roots");
    assert!(world.calls_to("up").is_empty());

    call_in("wide", &mut agent, MODERN, "read", json!({}));
    assert_has!(call_in("narrow", &mut agent, MODERN, "read", json!({ "do": "roots" })).text(), "narrow");
}

#[test]
fn an_agent_is_the_same_in_both_eras_and_its_call_runs_only_under_its_own_roots() {
    for (first, second) in [(LEGACY, MODERN), (MODERN, LEGACY)] {
        let world = World::new();
        let mut agent = world.agent_of(first, with_roots());
        let id = call_in("a", &mut agent, first, "send", json!({})).id();
        agent.leave();
        world.typed(&["approve", &id, "--yes"]).succeeded();

        let mut stranger = world.agent_of(second, with_roots());
        assert_has!(
            call_in("b", &mut stranger, second, "await_action", json!({ "action_id": id })).text(),
            "unknown"
        );
        stranger.leave();
        assert!(world.ran().is_empty());

        let mut agent = world.agent_of(second, with_roots());
        assert_eq!(
            call_in("a", &mut agent, second, "await_action", json!({ "action_id": id })).status(),
            "executed"
        );
        assert_eq!(world.ran().len(), 1);
    }
}

#[test]
fn a_task_is_found_again_after_a_restart_once_the_client_has_said_its_roots() {
    let world = World::new();
    let capabilities = json!({ "roots": {}, "extensions": { "io.modelcontextprotocol/tasks": {} } });
    let mut agent = world.agent_of(MODERN, capabilities.clone());
    let task = json!({ "taskId": call_in("a", &mut agent, MODERN, "send", json!({}))["taskId"] });
    agent.leave();
    let mut agent = world.agent_of(MODERN, capabilities);
    assert_eq!(agent.result("tasks/get", task.clone())["inputRequests"]["roots"]["method"], "roots/list");
    agent.result(
        "tasks/update",
        json!({ "taskId": task["taskId"], "inputResponses": { "roots": roots("a") } }),
    );
    world.approve(task["taskId"].as_str().unwrap());
    until("the task", || agent.result("tasks/get", task.clone())["status"] == "completed");
    assert_eq!(world.ran().len(), 1);
}

#[test]
fn a_modern_agent_keeps_the_actions_that_were_stored_before_its_roots_were_known() {
    let world = World::new();
    let mut rootless = world.agent_of(MODERN, json!({}));
    let (old, others) = (rootless.hold("send", json!({ "n": 1 })), rootless.hold("send", json!({ "n": 2 })));
    rootless.leave();
    // Schema version 1 did not keep this.
    let change = "UPDATE actions SET record = json_remove(record, '$.origin.server') WHERE id = ?1";
    world.database().execute(change, [&old]).unwrap();

    let mut agent = world.agent_of(MODERN, with_roots());
    assert_eq!(call_in("a", &mut agent, MODERN, "send", json!({ "n": 1 })).id(), old);
    assert_has!(agent.collect(&others).text(), "unknown");
    assert_eq!(agent.call("reject_action", json!({ "action_id": old })).status(), "rejected");
    world.assert_nothing_ran();
}
