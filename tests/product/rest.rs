//! The reviewers' REST API.

use crate::support::*;

#[test]
fn each_refusal_has_its_status_and_is_a_problem() {
    let world = World::new().with_agents();
    let mut agent = world.agent();
    let id = agent.hold("pay", json!({ "to": "A" }));
    let refusals = [
        (Response::get(&world.url("/api/v1/approvals/pending")), 401),
        (world.vote("nobody", &id), 401),
        (world.vote("bot", &id), 403),
        (world.vote("alice", "act_none"), 404),
        (world.respond("alice", &id, json!({ "status": "approved", "digest": "0000" })), 409),
        (world.respond("alice", &id, json!({ "status": "maybe" })), 422),
        (
            world.respond("alice", &id, json!({ "status": "approved", "modified_arguments": { "to": 5 } })),
            422,
        ),
        (world.respond("bob", &id, json!({ "status": "approved", "grant": "always" })), 403),
        (world.respond("bob", &id, json!({ "status": "approved", "grant": "0s" })), 422),
        (world.api("alice", "GET /approvals/pending?page=0", Value::Null), 422),
        (world.api("alice", "GET /approvals?stauts=expired", Value::Null), 422),
        (world.api("alice", "GET /approvals?since=yesterday", Value::Null), 422),
    ];
    for (response, status) in refusals {
        assert_eq!(response.is(status).header("content-type"), "application/problem+json");
    }
    world.assert_nothing_ran();
    world.vote("bob", &id).is(200);
    assert_has!(
        world.respond("carol", &id, json!({ "status": "rejected" })).is(409),
        "Approved by bob through the API"
    );
}

#[test]
fn a_period_is_given_in_days_or_moments() {
    let world = World::new();
    let mut agent = world.agent();
    agent.hold("send", json!({}));
    for (query, total) in [
        ("since=2001-01-01&until=2999-01-01T00:00:00+02:00&_=1", 1),
        ("since=2999-01-01", 0),
        ("until=2001-01-01T00:00:00Z", 0),
    ] {
        assert_eq!(world.get(&format!("/approvals?{query}"))["total"], total, "{query}");
    }
}

#[test]
fn after_an_edit_only_the_new_digest_approves() {
    let world = World::new();
    let mut agent = world.agent();
    let id = agent.hold("pay", json!({ "to": "A" }));
    let first = world.get(&format!("/approvals/{id}"))["digest"].clone();
    let edited = world
        .api("bob", &format!("POST /approvals/{id}/edit"), json!({ "arguments": { "to": "B" } }))
        .is(200)
        .json();
    assert_eq!(
        [agent.hold("pay", json!({ "to": "A" })), agent.hold("pay", json!({ "to": "B" }))],
        [id.clone(), id.clone()]
    );
    world.vote("alice", &id).is(409);
    world.respond("alice", &id, json!({ "status": "approved", "digest": first })).is(409);
    world.assert_nothing_ran();
    world.respond("alice", &id, json!({ "status": "approved", "digest": edited["digest"] })).is(200);
    assert_has!(agent.collect(&id).text(), "bob edited");
    assert_has!(world.get(&format!("/approvals/{id}"))["result"].text(), "up ran pay");
    assert_eq!(world.ran(), [json!({ "to": "B" })]);
}

#[test]
fn lists_bulk_decisions_cancellation_and_figures_agree() {
    let world = World::new();
    let mut agent = world.agent();
    agent.call("read", json!({}));
    let ids = [1, 2, 3, 4, 5].map(|n| agent.hold("send", json!({ "n": n })));
    agent.hold("erase", json!({}));
    let page = world.get("/approvals/pending?page=2&page_size=2&tool_name=send");
    assert_eq!(
        (&page["approvals"][0]["id"], &page["total"], &page["pending"], &page["expired"]),
        (&json!(ids[2]), &json!(5), &json!(6), &json!(0))
    );

    let bulk = json!({
        "approval_ids": [ids[0], ids[1], ids[2], "act_none"],
        "status": "approved",
        "digests": { &ids[2]: "0000" },
    });
    let outcome = world.api("bob", "POST /approvals/bulk-respond", bulk).is(200).json();
    assert_eq!(
        outcome["results"].as_array().unwrap().iter().map(|result| result["ok"] == true).collect::<Vec<_>>(),
        [true, true, false, false]
    );
    world.respond("bob", &ids[2], json!({ "status": "denied" })).is(200);
    assert_eq!(
        world.api("alice", &format!("DELETE /approvals/{}?reason=stale", ids[3]), Value::Null).is(200).json()
            ["status"],
        "cancelled"
    );
    ids[..2].iter().for_each(|id| drop(agent.collect(id)));
    assert_eq!(world.ran().len(), 2);

    let stats = world.get("/approvals/tools/up.send/stats");
    assert_eq!(
        ["total_requests", "approved_count", "denied_count", "cancelled_count", "timeout_count"]
            .map(|key| stats[key].as_u64().unwrap()),
        [5, 2, 1, 1, 0]
    );
    assert_eq!(world.get("/approvals/tools/up.read/stats")["bypassed_count"], 1);
    let summary = world.get("/approvals/dashboard/summary");
    assert_eq!((&summary["total_pending"], summary["approval_rate"].as_f64()), (&json!(2), Some(2.0 / 3.0)));
    assert_eq!(world.get("/approvals?status=executed&tool_name=up.send")["total"], 2);
    assert_eq!(world.api("bob", "POST /approvals/cleanup-expired", Value::Null).is(200).json()["expired"], 0);
    let metrics = Response::get(&world.url("/metrics")).is(200);
    assert_has!(
        metrics,
        "countersign_actions_waiting{tool=\"up.send\"} 1",
        "countersign_decisions_total{tool=\"up.send\",decision=\"approved\"} 2"
    );
}

#[test]
fn an_admin_adds_a_gate_or_a_permanent_grant() {
    let world = World::new();
    let mut agent = world.agent();
    let set = |who, tool: &str, enabled: bool| {
        world.api(who, &format!("PUT /agent/test/tools/up.{tool}/approval"), json!({ "enabled": enabled }))
    };
    set("bob", "send", false).is(403);
    until("the tools to be known", || world.run(&["pins"]).succeeded().contains("4 tools pinned"));
    set("alice", "raed", true).is(404);
    set("alice", "read", true).is(200);
    agent.hold("read", json!({}));
    let grant = set("alice", "send", false).is(200).json();
    assert_eq!(agent.call("send", json!({ "n": 1 })).status(), "executed");
    assert_has!(world.run(&["grants"]).succeeded(), "any agent may call up.send");
    world.run(&["grants", "revoke", grant["grant_id"].as_str().unwrap()]).succeeded();
    agent.hold("send", json!({ "n": 2 }));
    assert_eq!(world.calls_to("up").len(), 1);
}

#[test]
fn a_timed_grant_runs_out() {
    let world = World::new();
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    world.respond("bob", &id, json!({ "status": "approved", "grant": "3s" })).is(200);
    assert_eq!(agent.call("send", json!({ "n": 1 })).status(), "executed");
    until("the grant to end", || world.run(&["grants", "--json"]).json() == json!([]));
    agent.hold("send", json!({ "n": 2 }));
}

#[test]
fn the_openapi_document_describes_what_is_served() {
    let world = World::new();
    let mut agent = world.agent();
    let id = agent.hold("send", json!({}));
    let mut document = Response::get(&world.url("/api/v1/openapi.json")).is(200).json();
    assert_eq!(document, world.run(&["schema", "openapi"]).json());
    for (path, operations) in document["paths"].as_object().unwrap() {
        for method in operations.as_object().unwrap().keys() {
            Response::to(request(
                &method.to_uppercase(),
                &world.url(&format!("/api/v1{}", path.replace(['{', '}'], ""))),
            ))
            .is(401);
        }
    }
    document["$ref"] = "#/components/schemas/Approval".into();
    jsonschema::validate(&document, &world.get(&format!("/approvals/{id}"))).unwrap();
}
