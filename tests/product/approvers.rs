//! Who must approve: roles, quorums and the requester, on every surface.

use std::sync::atomic::{AtomicI64, Ordering};

use crate::channels::{slack, webhook};
use crate::governance::two_from_finance;
use crate::support::*;

/// Tries to approve as `who`, and returns what they are told.
type Surface = fn(&World, &mut Agent, &Mock, &str, &str) -> String;

/// The page of someone who may not decide has no form, so this posts what one would hold.
fn post_to_page(world: &World, agent: &mut Agent, who: &str, id: &str, bulk: bool) -> String {
    let (mut browser, action) = (world.browser_of(who), world.action(id));
    let csrf = capture(r#"name="csrf" value="([^"]*)""#, &browser.open(&world.url("/inbox")).body);
    let (item, link) = (
        format!("{id}:{}:0", action["digest"].as_str().unwrap()),
        agent.call("await_action", json!({ "action_id": id, "wait_seconds": 0 })).fact("review_url"),
    );
    browser
        .post(
            &if bulk { world.url("/inbox") } else { link },
            &[("csrf", &csrf), ("decision", "approve"), ("item", &item)],
        )
        .body
}

/// Runs a terminal command as another user of the same workspace.
fn typed_by(world: &World, who: &str, command: &[&str]) -> String {
    let mut settings = world.policy["x-countersign"].clone();
    settings["user"] = who.into();
    world.write("theirs.yaml", &settings.to_string());
    world.typed(&[&["--runtime", "theirs.yaml"], command].concat()).text
}

const SURFACES: [(&str, Surface); 8] = [
    ("rest", |world, _, _, who, id| world.vote(who, id).body),
    ("bulk rest", |world, _, _, who, id| {
        world
            .api(who, "POST /approvals/bulk-respond", json!({ "approval_ids": [id], "status": "approved" }))
            .body
    }),
    ("page", |world, agent, _, who, id| post_to_page(world, agent, who, id, false)),
    ("inbox", |world, agent, _, who, id| post_to_page(world, agent, who, id, true)),
    ("terminal", |world, _, _, who, id| typed_by(world, who, &["approve", id, "--yes"])),
    ("personal link", |world, _, _, who, id| {
        let page = Response::get(&capture(r"(http://\S+/r/\S+)", &typed_by(world, who, &["link", id])));
        if page.body.contains("name=\"decision\"") {
            Browser::default().submit(&page, &[("decision", "approve")]).body
        } else {
            page.body
        }
    }),
    ("webhook", |world, _, _, who, id| {
        let now = jiff::Timestamp::now();
        world
            .callback(
                &now.to_string(),
                now.as_second(),
                json!({ "id": id, "status": "approved", "reviewer": who }),
            )
            .body
    }),
    ("slack", |world, _, api, who, id| {
        let posted = eventually("the message", || {
            api.received()
                .into_iter()
                .find(|request| request.route.contains("postMessage") && request.body.contains(id))
        });
        let (before, votes) = (api.received().len(), world.action(id)["votes"].clone());
        // Two clicks with one timestamp would be a replay.
        static CLICKS: AtomicI64 = AtomicI64::new(0);
        let sent = jiff::Timestamp::now().as_second() + CLICKS.fetch_add(1, Ordering::Relaxed);
        world.click(&format!("U{who}"), &posted.json(), "approve", sent).is(200);
        let told = || {
            api.received()
                .split_off(before)
                .into_iter()
                .find(|request| request.route.contains("Ephemeral"))
                .map(|request| request.body)
        };
        if world.action(id)["votes"] == votes { eventually("the reply", told) } else { String::new() }
    }),
];

#[test]
fn role_requester_and_quorum_hold_on_every_surface() {
    let (api, receiver) = (Mock::accepting(), Mock::accepting());
    let world = World::new()
        .governed(two_from_finance())
        .notifying(json!([slack(&api), webhook(&receiver, &["alice", "bob", "carol", "eve"])]));
    let mut agent = world.agent();
    for (done, (name, approve)) in SURFACES.into_iter().enumerate() {
        let id = agent.hold("pay", json!({ "to": name }));
        assert_has!(approve(&world, &mut agent, &api, "eve", &id), "needs the role finance");
        assert_has!(approve(&world, &mut agent, &api, "alice", &id), "is the requester");
        approve(&world, &mut agent, &api, "bob", &id);
        assert_has!(approve(&world, &mut agent, &api, "bob", &id), "already approved");
        let action = world.action(&id);
        assert_eq!((action["votes"].as_array().unwrap().len(), world.ran().len()), (1, done), "{name}");
        assert_has!(action["still_needed"], "1 reviewer with the role finance, other than alice");
        approve(&world, &mut agent, &api, "carol", &id);
        assert_eq!(agent.collect(&id).status(), "executed", "{name}");
    }
}

#[test]
fn the_chat_speaks_for_one_person_under_the_same_rules() {
    for in_chat in ["confirm", "trust_client"] {
        for (user, allow_requester, refusal, votes) in [
            ("eve", true, "role finance", 0),
            ("bob", false, "is the requester", 0),
            ("bob", true, "already", 1),
        ] {
            let mut rules = two_from_finance();
            rules[0]["approvers"]["allow_requester"] = allow_requester.into();
            let world = World::new()
                .governed(rules)
                .with(json!({ "user": user, "approvals": { "in_chat": in_chat } }));
            let mut agent = world.agent_of("2025-11-25", json!({ "elicitation": {} }));
            let call = agent.start_call("pay", json!({ "to": "A" }));
            if votes == 1 && in_chat == "confirm" {
                let form = agent.heard("elicitation/create");
                agent.answer(&form, json!({ "action": "accept", "content": { "decision": "approve" } }));
            }
            let id = agent.finish(call).id();
            agent.call("approve_action", json!({ "action_id": id }));
            assert_has!(
                agent.call("approve_action", json!({ "action_id": id })).text(),
                refusal,
                "Waiting for"
            );
            assert_eq!(world.action(&id)["votes"].as_array().unwrap().len(), votes);
            world.assert_nothing_ran();
        }
    }
}

#[test]
fn codes_go_only_to_those_who_may_vote_and_each_counts_once() {
    let world = World::new().governed(two_from_finance());
    let mut agent = world.agent();
    let id = agent.hold("pay", json!({ "to": "A" }));
    let code = |who| {
        serde_json::from_str::<Value>(&capture(
            r"(?s)(\{.*\})",
            &typed_by(&world, who, &["show", &id, "--json"]),
        ))
        .unwrap()["code"]
            .clone()
    };
    assert_eq!([code("alice"), code("eve")], [Value::Null, Value::Null]);
    let (bobs, carols) = (code("bob"), code("carol"));
    for _ in 0..2 {
        assert_eq!(
            agent.call("approve_action", json!({ "action_id": id, "code": bobs })).status(),
            "awaiting_approval"
        );
    }
    world.assert_nothing_ran();
    assert_eq!(agent.call("approve_action", json!({ "action_id": id, "code": carols })).status(), "executed");
    assert_has!(typed_by(&world, "bob", &["pair", "--reviewer", "carol"]), "only an admin");
}

#[test]
fn an_edit_voids_the_votes_and_one_eligible_rejection_ends_the_action() {
    let world = World::new().governed(two_from_finance());
    let mut agent = world.agent();
    let id = agent.hold("pay", json!({ "to": "A" }));
    world.vote("bob", &id).is(200);
    let edited = world
        .respond("carol", &id, json!({ "status": "approved", "modified_arguments": { "to": "B" } }))
        .is(200)
        .json();
    assert_eq!(
        (&edited["status"], edited["votes"].as_array().unwrap().len()),
        (&json!("awaiting_approval"), 1)
    );
    let rejection = json!({ "status": "rejected", "digest": edited["digest"] });
    world.respond("eve", &id, rejection.clone()).is(403);
    assert_eq!(world.respond("bob", &id, rejection).is(200).json()["status"], "rejected");
    world.assert_nothing_ran();
}

#[test]
fn a_grant_lifts_only_a_grantable_rule_and_counts_as_one_eligible_vote() {
    let world = World::new().governed(two_from_finance());
    let mut agent = world.agent();
    let granting = json!({ "status": "approved", "grant": "1h" });
    world.api("alice", "PUT /agent/test/tools/up.pay/approval", json!({ "enabled": false })).is(200);
    let id = agent.hold("pay", json!({ "to": "A" }));
    assert_has!(world.respond("bob", &id, granting.clone()).is(403), "allows no grant");
    agent.leave();

    let mut rules = two_from_finance();
    rules[0]["grantable"] = true.into();
    world.govern(rules);
    let mut agent = world.agent();
    world.respond("bob", &agent.hold("pay", json!({ "to": "B" })), granting.clone()).is(200);
    let id = agent.hold("pay", json!({ "to": "C" }));
    // The requester's own permanent grant is no vote.
    assert_eq!(world.action(&id)["votes"].as_array().unwrap().len(), 1);
    world.assert_nothing_ran();
    world.respond("carol", &id, granting).is(200);
    assert_eq!(agent.call("pay", json!({ "to": "D" })).status(), "executed");
}

#[test]
fn a_timeout_escalates_once_and_never_approves() {
    let (first, second) = (Mock::accepting(), Mock::accepting());
    let escalate = |timeout| json!({ "escalate": { "roles": ["admin"], "timeout": timeout } });
    let rule = |tool, timeout| {
        json!({
            "name": tool,
            "match": { "tool": tool },
            "approvers": { "roles": ["finance"] },
            "timeout": "3s",
            "on_timeout": escalate(timeout),
            "notify": ["hook"],
        })
    };
    let people = json!([
        { "name": "bob", "roles": ["finance"] },
        { "name": "root", "roles": ["admin"], "token": "root-token" },
    ]);
    let world = World::new()
        .governed(json!([rule("pay", "1h"), rule("send", "1s")]))
        .notifying(json!([webhook(&first, &[]), slack(&second)]))
        .with(json!({ "reviewers": people }));
    let mut agent = world.agent();
    let id = agent.hold("pay", json!({ "to": "A" }));
    world.vote("root", &id).is(403);
    first.nth(0);
    assert_has!(second.nth(0).body, "finance or admin");
    let unanswered = agent.hold("send", json!({}));
    assert_eq!(agent.collect(&unanswered).status(), "expired");
    world.assert_nothing_ran();
    world.vote("root", &id).is(200);
    assert_eq!(agent.collect(&id).status(), "executed");
}
