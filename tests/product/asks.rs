//! The ask API: approval for work that the proxy does not carry.

use crate::support::*;

fn world() -> World {
    let when_risky = json!({
        "message_template": "Delegate {{parent.input.task}}?",
        "condition": { "args_match": { "parent.input.risk": "high" } },
    });
    let action_space = json!({
        "local_tools": [{ "alias": "deploy", "approval": true }],
        "local_agents": [{ "alias": "helper", "source": "helper.agf.yaml", "approval": when_risky }],
        "remote_agents": [{ "alias": "bank", "allowed_skills": ["quote", { "id": "pay", "approval": true }] }],
    });
    World::new().with_agents().patched(json!({ "action_space": action_space }))
}

#[test]
fn each_kind_is_judged_by_its_own_rule() {
    let world = world();
    let _proxy = world.serve_http();
    let ask = |body: Value| world.api("bot", "POST /asks", body);
    let cases = [
        (json!({ "kind": "local_tool", "alias": "deploy" }), true),
        (json!({ "kind": "local_agent", "alias": "helper", "parent_input": { "risk": "low" } }), false),
        (
            json!({
                "kind": "local_agent",
                "alias": "helper",
                "parent_input": { "risk": "high", "task": "the audit" },
            }),
            true,
        ),
        (json!({ "kind": "local_agent", "alias": "helper" }), true),
        (json!({ "kind": "remote_agent", "alias": "bank", "skill_id": "quote" }), false),
        (json!({ "kind": "remote_agent", "alias": "bank", "skill_id": "pay" }), true),
    ];
    for (body, is_held) in cases {
        assert_eq!(ask(body.clone()).is(200).json()["approval_required"], is_held, "{body}");
    }
    ask(json!({ "kind": "remote_agent", "alias": "bank", "skill_id": "close" })).is(404);
    world.api("alice", "POST /asks", json!({ "kind": "local_tool", "alias": "deploy" })).is(403);
    assert_has!(world.browser_of("bob").open(&world.url("/inbox")), "Delegate the audit?", "4 waiting");
}

#[test]
fn a_claim_succeeds_once_for_what_was_approved_and_for_its_asker() {
    let world = world();
    let _proxy = world.serve_http();
    let work = |env: &str| json!({ "kind": "local_tool", "alias": "deploy", "arguments": { "env": env } });
    let id = world.api("bot", "POST /asks", work("staging")).json()["id"].as_str().unwrap().to_owned();
    let claim = |who: &str, env| world.api(who, &format!("POST /asks/{id}/claim"), work(env)).status;
    assert_eq!(claim("bot", "staging"), 409);
    world.approve(&id);
    assert_eq!(
        world.api("bot", &format!("GET /asks/{id}?wait_seconds=45"), Value::Null).json()["status"],
        "approved"
    );
    assert_eq!([claim("other", "staging"), claim("bot", "production")], [404, 409]);
    let mut with_input = work("staging");
    with_input["parent_input"] = json!({ "customer": "B" });
    world.api("bot", &format!("POST /asks/{id}/claim"), with_input).is(409);
    let racing = std::thread::scope(|scope| {
        [(); 6].map(|()| scope.spawn(|| claim("bot", "staging"))).map(|thread| thread.join().unwrap())
    });
    assert_eq!(racing.iter().filter(|status| **status == 200).count(), 1);
    world.run(&["audit", "verify"]).succeeded();
}
