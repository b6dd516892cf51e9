//! Approval in the chat: forms, codes, and what an agent cannot do by itself.

use crate::support::*;

fn forms() -> Value {
    json!({ "elicitation": { "form": {} } })
}

fn decision(decision: &str) -> Value {
    json!({ "action": "accept", "content": { "decision": decision } })
}

#[test]
fn a_form_shows_the_call_and_its_answer_decides() {
    let world = World::new();
    let mut agent = world.agent_of("2025-06-18", json!({ "elicitation": {} }));
    for (n, answer, status) in [(1, "reject", "rejected"), (2, "approve", "executed")] {
        let call = agent.start_call("send", json!({ "n": n }));
        let form = agent.heard("elicitation/create");
        assert_has!(form["params"]["message"], format!("n: {n}"));
        assert_lacks!(form["params"]["requestedSchema"], "default");
        agent.answer(&form, decision(answer));
        let result = agent.finish(call);
        assert_eq!(result.status(), status);
        let action = world.action(&result.id());
        assert_eq!((&action["resolved_by"], &action["proof"]), (&json!("alice"), &json!("elicitation")));
    }
    assert_eq!(world.ran(), [json!({ "n": 2 })]);
}

#[test]
fn a_form_that_the_client_answers_by_itself_decides_nothing() {
    let world = World::new().with(json!({ "approvals": { "hold": "1s" } }));
    let mut agent = world.agent_of("2025-11-25", forms());
    let approving_decline = json!({ "action": "decline", "content": { "decision": "approve" } });
    let answers = [
        json!({ "action": "decline" }),
        json!({ "action": "cancel" }),
        json!({ "action": "accept", "content": {} }),
        json!({ "action": "accept" }),
        approving_decline,
        Value::Null,
    ];
    for (n, answer) in answers.into_iter().enumerate() {
        let call = agent.start_call("send", json!({ "n": n }));
        let form = agent.heard("elicitation/create");
        if !answer.is_null() {
            agent.answer(&form, answer);
        }
        let id = agent.finish(call).id();
        let action = world.action(&id);
        assert_eq!(
            (&action["status"], action["events"].as_array().unwrap().len()),
            (&json!("awaiting_approval"), 1)
        );
    }
    world.assert_nothing_ran();
}

#[test]
fn approve_action_shows_the_form_again_and_a_form_for_an_older_revision_is_void() {
    let world = World::new().with(json!({ "approvals": { "hold": "1s" } }));
    let mut agent = world.agent_of("2025-11-25", forms());
    let id = agent.hold("pay", json!({ "to": "A" }));
    let stale = agent.heard("elicitation/create");
    world.run(&["edit", &id, "--set", "to=B"]).succeeded();
    agent.answer(&stale, decision("approve"));
    agent.call("read", json!({}));
    world.assert_nothing_ran();

    agent.start_call("approve_action", json!({ "action_id": id }));
    let form = agent.heard("elicitation/create");
    assert_has!(form["params"]["message"].as_str().unwrap(), "to: \"B\"");
    agent.answer(&form, decision("approve"));
    assert_has!(agent.collect(&id).text(), "alice edited", "\"A\" → \"B\"");
    assert_eq!(world.ran(), [json!({ "to": "B" })]);
}

#[test]
fn the_modern_form_is_bound_to_its_call_and_good_once() {
    let world = World::new();
    let mut agent = world.agent_of(MODERN, forms());
    let asked = agent.call("send", json!({ "n": 1 }));
    assert_eq!(asked["resultType"], "input_required");
    let key = asked["inputRequests"].as_object().unwrap().keys().next().unwrap().clone();
    let round = |n: u32, state: &Value| {
        json!({
            "name": "send",
            "arguments": { "n": n },
            "requestState": state,
            "inputResponses": { &key: decision("approve") },
        })
    };
    let forged = json!(format!("{}A", asked["requestState"].as_str().unwrap()));
    for refused in [round(2, &asked["requestState"]), round(1, &forged)] {
        assert_has!(agent.error("tools/call", refused)["message"], "not valid");
    }
    assert_ne!(agent.result("tools/call", round(1, &json!("made up"))).status(), "executed");
    world.assert_nothing_ran();

    assert_eq!(agent.result("tools/call", round(1, &asked["requestState"])).status(), "executed");
    assert_has!(agent.error("tools/call", round(1, &asked["requestState"]))["message"], "used already");
    assert_eq!(world.ran(), [json!({ "n": 1 })]);
}

#[test]
fn a_client_with_the_tasks_extension_gets_a_task_that_outlives_the_proxy() {
    let world = World::new();
    let capabilities = json!({ "extensions": { "io.modelcontextprotocol/tasks": {} } });
    let mut agent = world.agent_of(MODERN, capabilities.clone());
    let (kept, dropped) = (agent.call("send", json!({ "n": 1 })), agent.call("send", json!({ "n": 2 })));
    assert_eq!((&kept["resultType"], &kept["status"]), (&json!("task"), &json!("working")));
    agent.process.kill();

    let mut agent = world.agent_of(MODERN, capabilities);
    agent.result("tasks/cancel", json!({ "taskId": dropped["taskId"] }));
    assert_eq!(agent.result("tasks/get", json!({ "taskId": dropped["taskId"] }))["status"], "cancelled");
    world.approve(kept["taskId"].as_str().unwrap());
    let done = eventually("the task", || {
        Some(agent.result("tasks/get", json!({ "taskId": kept["taskId"] })))
            .filter(|task| task["status"] == "completed")
    });
    assert_has!(done["result"].text(), "up ran send");
    assert_eq!(world.ran(), [json!({ "n": 1 })]);
}

#[test]
fn a_code_approves_its_own_action_and_revision_in_either_case() {
    let world = World::new();
    let mut agent = world.agent();
    let (id, other) = (agent.hold("pay", json!({ "to": "A" })), agent.hold("pay", json!({ "to": "Z" })));
    let outdated = world.code(&id);
    world.run(&["edit", &id, r#"{"to": "B"}"#]).succeeded();
    for wrong in [outdated, world.code(&other)] {
        assert_has!(
            agent.call("approve_action", json!({ "action_id": id, "code": wrong })).text(),
            "code is wrong"
        );
    }
    world.assert_nothing_ran();
    assert_has!(world.typed(&["pending"]).succeeded(), world.code(&id));
    assert_has!(
        agent
            .call("approve_action", json!({ "action_id": id, "code": world.code(&id).to_lowercase() }))
            .text(),
        "up ran pay"
    );
    assert_eq!(
        (world.ran(), world.action(&id)["proof"].clone()),
        (vec![json!({ "to": "B" })], json!("code"))
    );
}

#[test]
fn five_wrong_codes_close_that_path_only() {
    let world = World::new();
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    let code = world.code(&id);
    for guess in 0..5 {
        agent.call("approve_action", json!({ "action_id": id, "code": format!("WRONG{guess}") }));
    }
    assert_has!(
        agent.call("approve_action", json!({ "action_id": id, "code": code })).text(),
        "Too many wrong codes"
    );
    world.assert_nothing_ran();
    world.approve(&id);
    assert_eq!(agent.collect(&id).status(), "executed");
}

#[test]
fn nothing_that_an_agent_is_given_releases_its_call() {
    let world = World::new().with_agents();
    let mut agent = world.agent();
    let held = agent.call("send", json!({}));
    let (id, link) = (held.id(), held.fact("review_url"));
    let (code, token) = (world.code(&id), link.rsplit('/').next().unwrap());

    let mut seen = vec![
        held.to_string(),
        agent.call("list_actions", json!({})).to_string(),
        Response::get(&link).is(200).body,
        world.log(),
    ];
    for arguments in [
        json!({}),
        json!({ "code": "" }),
        json!({ "code": id }),
        json!({ "code": token }),
        json!({ "decision": "approve", "confirmed": true }),
    ] {
        let mut arguments = arguments;
        arguments["action_id"] = id.as_str().into();
        let answer = agent.call("approve_action", arguments);
        assert_eq!(answer.status(), "awaiting_approval");
        seen.push(answer.to_string());
    }
    let digest = world.action(&id)["digest"].as_str().unwrap().to_owned();
    Browser::default().post(&link, &[("decision", "approve"), ("digest", &digest)]).is(401);
    Browser::default().post(&format!("{link}/edit"), &[("json", "{}")]).is(401);
    Browser::default().open(&world.url("/inbox")).is(401);
    Browser::default().post(&world.url("/pair"), &[("code", token)]).is(404);
    for bearer in [token, &id] {
        Response::to(
            request("POST", &world.url(&format!("/api/v1/approvals/{id}/respond")))
                .bearer_auth(bearer)
                .json(&json!({ "status": "approved" })),
        )
        .is(401);
    }
    world.vote("bot", &id).is(403);
    for command in [&["approve", &id, "--yes"][..], &["pair"], &["link", &id], &["watch"]] {
        assert_has!(world.run(command).failed(), "needs a terminal");
    }
    seen.extend(
        [
            &["pending"][..],
            &["pending", "--json"],
            &["show", &id],
            &["show", &id, "--json"],
            &["audit", "export"],
        ]
        .map(|command| world.run(command).succeeded()),
    );
    assert_lacks!(seen.concat(), code);
    world.assert_nothing_ran();
}

#[test]
fn an_agent_may_reject_its_own_action_and_that_is_recorded_as_its_word() {
    let world = World::new();
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    assert_eq!(
        agent.call("reject_action", json!({ "action_id": id, "reason": "not needed" })).status(),
        "rejected"
    );
    assert_eq!(world.action(&id)["proof"], "agent");
    assert_has!(
        agent.call("approve_action", json!({ "action_id": "act_none" })).text(),
        "no action with the id act_none"
    );
    world.vote("alice", &id).is(409);
    world.assert_nothing_ran();
}

#[test]
fn trust_client_takes_the_call_as_proof_and_says_so() {
    let world = World::new().with(json!({ "approvals": { "in_chat": "trust_client" } }));
    let mut agent = world.agent();
    assert_has!(agent.result("tools/list", json!({})), r#""anthropic/requiresUserInteraction":true"#);
    let id = agent.hold("send", json!({}));
    assert_eq!(agent.call("approve_action", json!({ "action_id": id })).status(), "executed");
    assert_eq!(world.action(&id)["proof"], "trust_client");
    assert_has!(world.run(&["check", "--offline"]).succeeded(), "an agent can approve its own calls");
}

#[test]
fn with_the_chat_off_neither_form_nor_code_approves() {
    let mut world = World::new();
    let id = world.agent().hold("send", json!({}));
    let code = world.code(&id);
    world.patch(json!({ "x-countersign": { "approvals": { "in_chat": "off" } } }));
    let mut agent = world.agent_of("2025-11-25", forms());
    agent.hold("send", json!({ "n": 2 }));
    assert_has!(
        agent.call("approve_action", json!({ "action_id": id, "code": code })).text(),
        "switched off"
    );
    assert!(agent.unread.iter().all(|message| message["method"] != "elicitation/create"));
    world.assert_nothing_ran();
}

#[test]
fn a_bearer_link_decides_only_while_the_setting_is_on() {
    let mut world = World::new().with(json!({ "approvals": { "agent_links": "bearer" } }));
    let mut agent = world.agent();
    let (first, second) = (agent.call("send", json!({ "n": 1 })), agent.call("send", json!({ "n": 2 })));
    Browser::default().decide(&first.fact("review_url"), "approve").is(200);
    assert_eq!(world.await_status(&first.id(), "executed")["proof"], "bearer_link");
    let page = Response::get(&second.fact("review_url"));
    agent.leave();
    world.patch(json!({ "x-countersign": { "approvals": null } }));
    let _agent = world.agent();
    Browser::default().submit(&page, &[("decision", "approve")]).is(401);
    assert_eq!(world.ran(), [json!({ "n": 1 })]);
}

#[test]
fn an_agents_token_answers_no_form_unless_its_entry_opts_in() {
    let round = |world: &World, n: u32, asked: &Value| {
        let mut params = json!({ "name": "send", "arguments": { "n": n }, "_meta": modern_meta(forms()) });
        if let Some(state) = asked.get("requestState") {
            merge(
                &mut params,
                json!({ "requestState": state, "inputResponses": { "countersign_approval": decision("approve") } }),
            );
        }
        Response::to(world.stateless("bot", "tools/call", params)).json()["result"].take()
    };
    // Without `agents`, any program on this machine is the agent.
    for world in [World::new().with_agents(), World::new()] {
        let _proxy = world.serve_http();
        let held = round(&world, 1, &Value::Null);
        assert_lacks!(held, "inputRequests");
        let mut meta = modern_meta(forms());
        merge(&mut meta, modern_meta(json!({ "extensions": { "io.modelcontextprotocol/tasks": {} } })));
        let again =
            json!({ "name": "approve_action", "arguments": { "action_id": held.id() }, "_meta": meta });
        assert_has!(Response::to(world.stateless("bot", "tools/call", again)), "trust_forms");
        let key = format!("approval_0_{}", &world.action(&held.id())["digest"].as_str().unwrap()[..12]);
        let update =
            json!({ "taskId": held.id(), "inputResponses": { key: decision("approve") }, "_meta": meta });
        Response::to(world.stateless("bot", "tasks/update", update).header("mcp-name", held.id())).is(200);
        world.assert_nothing_ran();
        assert_lacks!(world.run(&["check", "--offline"]).succeeded(), "trust_forms");
    }

    let bot = |trusts| json!({ "agents": [{ "name": "bot", "token": "bot-token", "on_behalf_of": "alice", "trust_forms": trusts }] });
    let mut world = World::new().with(bot(true));
    assert_has!(world.run(&["check", "--offline"]).succeeded(), "whoever has the token of `bot` can approve");
    let _proxy = world.serve_http();
    assert_eq!(round(&world, 1, &round(&world, 1, &Value::Null)).status(), "executed");
    let open_form = round(&world, 2, &Value::Null);
    world.live(1, |world| world.patch(json!({ "x-countersign": bot(false) })));
    assert_eq!(round(&world, 2, &open_form).status(), "awaiting_approval");
    assert_eq!(world.ran(), [json!({ "n": 1 })]);
}

#[test]
fn wrong_codes_are_counted_per_agent_over_all_its_actions_and_restarts() {
    let world = World::new().with_agents();
    let offer = |who, id: &str, code: &str| {
        world.call(who, "approve_action", json!({ "action_id": id, "code": code }))
    };
    for n in 0..2 {
        let _proxy = world.serve_http();
        let id = world.call("bot", "send", json!({ "n": n })).id();
        for _ in 0..5 {
            assert_has!(offer("bot", &id, "wrong").text(), "That code is wrong");
        }
        world.call("bot", "reject_action", json!({ "action_id": id }));
    }
    let _proxy = world.serve_http();
    let id = world.call("bot", "send", json!({ "n": 2 })).id();
    assert_has!(offer("bot", &id, &world.code(&id)).text(), "limits.wrong_codes");
    world.assert_nothing_ran();
    let others = world.call("other", "send", json!({ "n": 3 })).id();
    assert_eq!(offer("other", &others, &world.code(&others)).status(), "executed");
    assert_eq!(world.ran(), [json!({ "n": 3 })]);
}
