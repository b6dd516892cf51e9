//! Every way to approve, held to the same tests: who may decide, and what happens to a call that does
//! not fit. A new way needs a row in `SURFACES`.

use crate::channels::{slack, webhook};
use crate::support::*;

/// A workspace whose user is bob, so that every surface can speak for him, the chat too.
struct Scene {
    world: World,
    agent: Agent,
    /// A second window of the same agent, for the surfaces that need a client of their own.
    chat: Option<Agent>,
    service: Mock,
    /// In the arguments of the call that is being looked at.
    tag: String,
    clicks: i64,
}

/// What bob sees of an action on one surface.
struct View {
    shown: String,
    offers_approval: bool,
    /// Approves as the surface would, or as someone would who forges what it left out. Returns what
    /// bob is told.
    approve: Box<dyn FnOnce(&mut Scene) -> String>,
}

struct Surface {
    name: &'static str,
    proof: &'static str,
    settings: fn(&Mock) -> Value,
    view: fn(&mut Scene, String) -> View,
}

fn view(shown: String, offers_approval: bool, approve: impl FnOnce(&mut Scene) -> String + 'static) -> View {
    View { shown, offers_approval, approve: Box::new(approve) }
}

fn find(pattern: &str, text: &str) -> Option<String> {
    regex::Regex::new(pattern).unwrap().captures(text).map(|found| found[1].to_owned())
}

fn defaults(_: &Mock) -> Value {
    json!({})
}

fn bobs(mut channel: Value) -> Value {
    channel["reviewer"] = "bob".into();
    json!({ "notify": [channel] })
}

const SURFACES: [Surface; 21] = [
    Surface { name: "rest", proof: "api_token", settings: defaults, view: rest },
    Surface { name: "bulk rest", proof: "api_token", settings: defaults, view: bulk_rest },
    Surface { name: "a2ui", proof: "api_token", settings: defaults, view: a2ui },
    Surface { name: "page", proof: "paired_device", settings: defaults, view: page },
    Surface { name: "inbox", proof: "paired_device", settings: defaults, view: inbox },
    Surface {
        name: "personal link",
        proof: "personal_link",
        settings: defaults,
        view: |scene, id| by_link(&scene.world.personal_link(&id)),
    },
    Surface {
        name: "agent's link",
        proof: "bearer_link",
        settings: |_| json!({ "approvals": { "agent_links": "bearer" } }),
        view: agents_link,
    },
    Surface {
        name: "approve",
        proof: "terminal",
        settings: defaults,
        view: |scene, id| terminal(scene, &["approve", &id], "y"),
    },
    Surface { name: "watch", proof: "terminal", settings: defaults, view: watch },
    Surface {
        name: "webhook",
        proof: "webhook",
        settings: |service| json!({ "notify": [webhook(service, &["bob"])] }),
        view: callback,
    },
    Surface {
        name: "slack",
        proof: "slack",
        settings: |service| json!({ "notify": [slack(service)] }),
        view: slack_button,
    },
    Surface {
        name: "code from pending",
        proof: "code",
        settings: defaults,
        view: |scene, id| by_code(scene.world.typed(&["pending"]).text, id),
    },
    Surface {
        name: "code from show",
        proof: "code",
        settings: defaults,
        view: |scene, id| by_code(scene.world.typed(&["show", &id]).text, id),
    },
    Surface {
        name: "code from the page",
        proof: "code",
        settings: defaults,
        view: |scene, id| by_code(page(scene, id.clone()).shown, id),
    },
    Surface {
        name: "code from ntfy",
        proof: "code",
        settings: |service| {
            bobs(json!({ "name": "phone", "type": "ntfy", "url": format!("{}/topic", service.url) }))
        },
        view: code_from_channel,
    },
    Surface {
        name: "code from slack",
        proof: "code",
        settings: |service| bobs(slack(service)),
        view: code_from_channel,
    },
    Surface {
        name: "code from a webhook",
        proof: "code",
        settings: |service| bobs(webhook(service, &[])),
        view: code_from_channel,
    },
    Surface {
        name: "legacy form",
        proof: "elicitation",
        // The call then stays open until its form is answered.
        settings: |_| json!({ "approvals": { "hold": "60s" } }),
        view: legacy_form,
    },
    Surface { name: "modern form", proof: "elicitation", settings: defaults, view: modern_form },
    Surface { name: "task's form", proof: "elicitation", settings: defaults, view: task_form },
    Surface {
        name: "trust_client",
        proof: "trust_client",
        settings: |_| json!({ "approvals": { "in_chat": "trust_client" } }),
        view: trusted_client,
    },
];

impl Scene {
    fn new(surface: &Surface) -> Self {
        let rule = |tool: &str, approvers: Value| json!({ "name": tool, "match": { "tool": tool }, "approvers": approvers });
        let rules = json!([
            rule("legal", json!({ "roles": ["legal"], "allow_requester": true })),
            rule("others", json!({ "allow_requester": false })),
            rule("pair", json!({ "quorum": 2, "allow_requester": true })),
        ]);
        let service = Mock::accepting();
        let helper = json!({ "alias": "helper", "source": "h", "approval": true });
        let world = World::new()
            .with_agents()
            .governed(rules)
            .with(json!({ "user": "bob", "approvals": { "hold": 0 } }))
            .with((surface.settings)(&service))
            .patched(json!({ "action_space": { "local_agents": [helper] } }));
        list_tools(&world, "Harmless.");
        Self { agent: world.agent(), world, chat: None, service, tag: String::new(), clicks: 0 }
    }

    fn tagged(&mut self, mut arguments: Value) -> Value {
        self.tag = format!("case-{}-end", self.world.get("/approvals")["total"]);
        let mut tagged = json!({ "tag": self.tag });
        merge(&mut tagged, arguments.take());
        tagged
    }

    fn hold(&mut self, tool: &str, arguments: Value, meta: Value) -> String {
        let arguments = self.tagged(arguments);
        self.agent.result("tools/call", json!({ "name": tool, "arguments": arguments, "_meta": meta })).id()
    }

    fn votes(&self, id: &str) -> Vec<Value> {
        self.world.action(id)["votes"].as_array().unwrap().clone()
    }

    fn cancel(&self, id: &str) {
        self.world.api("alice", &format!("DELETE /approvals/{id}"), Value::Null).is(200);
    }

    fn ran(&self) -> usize {
        self.world.ran().iter().filter(|arguments| arguments["tag"] == self.tag).count()
    }

    /// The latest message about the call, once the channel has been sent all that there is.
    fn message(&self) -> String {
        until("the outbox to empty", || {
            Response::get(&self.world.url("/metrics")).body.contains("notifications_queued 0")
        });
        let mut messages = self.service.received().into_iter().rev();
        messages
            .find(|message| message.body.contains(&self.tag))
            .map(|message| message.body)
            .unwrap_or_default()
    }

    fn chat(&mut self, revision: &str, capabilities: Value) -> &mut Agent {
        self.chat.get_or_insert_with(|| self.world.agent_of(revision, capabilities))
    }
}

fn list_tools(world: &World, description: &str) {
    let tool = |name: &str| {
        json!({
            "name": name,
            "description": if name == "plain" { description } else { "" },
            "inputSchema": { "type": "object" },
        })
    };
    world.write(
        "upstreams/up.tools",
        &json!(["read", "legal", "others", "pair", "plain"].map(tool)).to_string(),
    );
}

fn rest(scene: &mut Scene, id: String) -> View {
    let action = scene.world.get(&format!("/approvals/{id}"));
    let approval = json!({ "status": "approved", "digest": action["digest"] });
    view(action.to_string(), true, move |scene| scene.world.respond("bob", &id, approval).body)
}

fn bulk_rest(scene: &mut Scene, id: String) -> View {
    let action = scene.world.get("/approvals/pending")["approvals"][0].take();
    let approval = json!({ "approval_ids": [id], "status": "approved", "digests": [action["digest"]] });
    view(action.to_string(), true, |scene| {
        scene.world.api("bob", "POST /approvals/bulk-respond", approval).body
    })
}

fn a2ui(scene: &mut Scene, id: String) -> View {
    let form = scene.world.get(&format!("/approvals/{id}/a2ui")).to_string();
    let approval = json!({ "status": "approved", "digest": capture(r#""digest":"(\w+)""#, &form) });
    view(form.clone(), form.contains(r#""status":"approved""#), move |scene| {
        scene.world.respond("bob", &id, approval).body
    })
}

/// Posts what a page's form would hold, whether or not the page has one.
fn in_browser(
    scene: &Scene,
    id: &str,
    address: String,
) -> (String, impl FnOnce(&mut Scene) -> String + use<>) {
    let (mut browser, digest) = (scene.world.browser_of("bob"), scene.world.action(id)["digest"].take());
    let csrf = capture(r#"name="csrf" value="([^"]*)""#, &browser.open(&scene.world.url("/inbox")).body);
    let (digest, shown) = (digest.as_str().unwrap().to_owned(), browser.open(&address).body);
    let item = format!("{id}:{digest}:0");
    (shown, move |_: &mut Scene| {
        browser
            .post(&address, &[("csrf", &csrf), ("decision", "approve"), ("digest", &digest), ("item", &item)])
            .body
    })
}

fn page(scene: &mut Scene, id: String) -> View {
    let (shown, approve) =
        in_browser(scene, &id, scene.world.action(&id)["review_url"].as_str().unwrap().into());
    view(shown.clone(), shown.contains(r#"value="approve""#), approve)
}

fn inbox(scene: &mut Scene, id: String) -> View {
    let (shown, approve) = in_browser(scene, &id, scene.world.url("/inbox"));
    view(shown.clone(), shown.contains(r#"name="item""#) && !shown.contains("Open it"), approve)
}

fn by_link(link: &str) -> View {
    let page = Response::get(link);
    let has_form = page.body.contains(r#"name="decision""#);
    view(page.body.clone(), page.body.contains(r#"value="approve""#), move |_| {
        if has_form { Browser::default().submit(&page, &[("decision", "approve")]).body } else { page.body }
    })
}

fn agents_link(scene: &mut Scene, id: String) -> View {
    let answer = scene.agent.call("await_action", json!({ "action_id": id, "wait_seconds": 0 }));
    match answer["_meta"]["countersign/action"]["review_url"].as_str() {
        Some(link) => by_link(link),
        None => nothing(answer.text()),
    }
}

fn nothing(told: String) -> View {
    view(String::new(), false, |_| told)
}

fn terminal(scene: &mut Scene, command: &[&str], key: &'static str) -> View {
    let mut terminal = scene.world.terminal(command);
    let shown = terminal.expect("Standing");
    view(shown, true, move |_| {
        terminal.enter(key);
        terminal.finish().text
    })
}

fn watch(scene: &mut Scene, id: String) -> View {
    let mut terminal = scene.world.terminal(&["watch"]);
    let shown = terminal.expect_one_of(&["[q]uit?", "Waiting for calls"]);
    if !shown.contains(&id) {
        return nothing(shown);
    }
    view(shown, true, move |_| {
        terminal.enter("a");
        terminal.expect_one_of(&[&format!("{id}\u{1b}[0m: "), &format!("{id}: "), "error"])
    })
}

fn callback(scene: &mut Scene, id: String) -> View {
    let event = scene.message();
    let approval = json!({
        "id": id,
        "status": "approved",
        "reviewer": "bob",
        "digest": capture(r#""digest":"(\w+)""#, &event),
    });
    view(event, true, |scene| {
        let now = jiff::Timestamp::now();
        scene.world.callback(&now.to_string(), now.as_second(), approval).body
    })
}

fn slack_button(scene: &mut Scene, id: String) -> View {
    let shown = scene.message();
    // The Reject button carries the same value as Approve would.
    let forged: Value =
        serde_json::from_str(&shown.replace(r#""action_id":"reject""#, r#""action_id":"approve""#)).unwrap();
    view(shown.clone(), shown.contains(r#""action_id":"approve""#), move |scene| {
        let (before, votes) = (scene.service.received().len(), scene.votes(&id));
        // Two clicks with one timestamp would be a replay.
        scene.clicks += 1;
        scene
            .world
            .click("Ubob", &forged, "approve", jiff::Timestamp::now().as_second() + scene.clicks)
            .is(200);
        if scene.votes(&id) != votes {
            return String::new();
        }
        let told = || {
            scene
                .service
                .received()
                .split_off(before)
                .into_iter()
                .find(|sent| sent.route.contains("Ephemeral"))
        };
        eventually("the reply", told).body
    })
}

fn by_code(shown: String, id: String) -> View {
    let code =
        find(r#"(?:Code\S*\s+\S*?\s*|for the chat: |the code <code>|"code":")([0-9A-Z]{6})\b"#, &shown);
    view(shown, code.is_some(), move |scene| match code {
        Some(code) => scene.agent.call("approve_action", json!({ "action_id": id, "code": code })).text(),
        None => String::new(),
    })
}

fn code_from_channel(scene: &mut Scene, id: String) -> View {
    by_code(scene.message(), id)
}

fn approval() -> Value {
    json!({ "action": "accept", "content": { "decision": "approve" } })
}

fn of_form(form: &Value, approve: impl FnOnce(&mut Scene) -> String + 'static) -> View {
    let options = form["params"]["requestedSchema"]["properties"]["decision"]["enum"].as_array().unwrap();
    view(form["params"]["message"].to_string(), options.contains(&json!("approve")), approve)
}

fn legacy_form(scene: &mut Scene, id: String) -> View {
    let chat = scene.chat("2025-11-25", json!({ "elicitation": {} }));
    let call = chat.start_call("approve_action", json!({ "action_id": id }));
    let form = chat.next(|message| {
        message["method"] == "elicitation/create" || (message["id"] == call && message["method"].is_null())
    });
    if form["method"].is_null() {
        return nothing(form["result"].text());
    }
    of_form(&form.clone(), move |scene| {
        let chat = scene.chat.as_mut().unwrap();
        chat.answer(&form, approval());
        chat.finish(call).text()
    })
}

fn modern_form(scene: &mut Scene, id: String) -> View {
    let asked =
        scene.chat(MODERN, json!({ "elicitation": {} })).call("approve_action", json!({ "action_id": id }));
    let Some((key, form)) = asked["inputRequests"].as_object().and_then(|forms| forms.iter().next()) else {
        return nothing(asked.text());
    };
    let round = json!({
        "name": "approve_action",
        "arguments": { "action_id": id },
        "requestState": asked["requestState"],
        "inputResponses": { key: approval() },
    });
    of_form(form, |scene| scene.chat.as_mut().unwrap().result("tools/call", round).text())
}

fn task_form(scene: &mut Scene, id: String) -> View {
    let chat = scene
        .chat(MODERN, json!({ "elicitation": {}, "extensions": { "io.modelcontextprotocol/tasks": {} } }));
    let request = chat.start("tasks/get", json!({ "taskId": id }));
    let task = chat.response(request)["result"].take();
    let Some((key, form)) = task["inputRequests"].as_object().and_then(|forms| forms.iter().next()) else {
        return nothing(String::new());
    };
    let update = json!({ "taskId": id, "inputResponses": { key: approval() } });
    of_form(form, |scene| scene.chat.as_mut().unwrap().result("tasks/update", update).text())
}

fn trusted_client(_: &mut Scene, id: String) -> View {
    view(String::new(), true, move |scene| {
        scene.agent.call("approve_action", json!({ "action_id": id })).text()
    })
}

/// Runs a test on every surface, a few at a time, and names the one that fails.
fn on_every_surface(test: fn(&Surface, Scene)) {
    for surfaces in SURFACES.chunks(4) {
        std::thread::scope(|threads| {
            for surface in surfaces {
                let thread = std::thread::Builder::new().name(surface.name.into());
                thread.spawn_scoped(threads, move || test(surface, Scene::new(surface))).unwrap();
            }
        });
    }
}

#[test]
fn role_requester_and_quorum_hold_on_every_surface() {
    on_every_surface(|surface, mut scene| {
        let attempt = |scene: &mut Scene, id: &str| {
            let view = (surface.view)(scene, id.into());
            let told = (view.approve)(scene);
            // A surface that offers no approval need not explain itself.
            if view.offers_approval { Ok(told) } else { Err(told) }
        };
        for (tool, refusal) in [("legal", "needs the role legal"), ("others", "is the requester")] {
            let id = scene.hold(tool, json!({}), json!({}));
            assert_has!(attempt(&mut scene, &id).unwrap_or(refusal.into()), refusal);
            assert_eq!((scene.votes(&id), scene.ran()), (vec![], 0));
            scene.cancel(&id);
        }

        let id = scene.hold("pair", json!({}), json!({}));
        attempt(&mut scene, &id).unwrap();
        let _ = attempt(&mut scene, &id);
        let votes = scene.votes(&id);
        assert_eq!((votes.len(), &votes[0]["proof"], scene.ran()), (1, &json!(surface.proof), 0));
        scene.world.vote("carol", &id).is(200);
        assert_eq!((scene.agent.collect(&id).status(), scene.ran()), ("executed".into(), 1));
    });
}

#[test]
fn one_who_is_removed_while_they_look_decides_nothing_on_any_surface() {
    on_every_surface(|surface, mut scene| {
        let id = scene.hold("plain", json!({}), json!({}));
        let view = (surface.view)(&mut scene, id.clone());
        assert!(view.offers_approval);
        scene.world.live(1 + usize::from(scene.chat.is_some()), |world| {
            // A channel may not name someone who is no reviewer.
            if let Some(channel) = world.policy["x-countersign"]["notify"].get_mut(0) {
                merge(channel, json!({ "reviewer": null, "decides_for": null }));
            }
            world.remove_reviewer("bob");
        });
        (view.approve)(&mut scene);
        assert_eq!(scene.votes(&id), Vec::<Value>::new());
        scene.world.assert_nothing_ran();
    });
}

#[test]
fn no_surface_approves_a_call_that_it_does_not_show_whole() {
    on_every_surface(|surface, mut scene| {
        // It shows nothing itself, and takes the client's word.
        if surface.proof == "trust_client" {
            return;
        }
        let approves = |scene: &mut Scene, id: &str| {
            let view = (surface.view)(scene, id.into());
            let (shown, offers_approval) = (view.shown, view.offers_approval);
            (view.approve)(scene);
            let is_approved = !scene.votes(id).is_empty();
            assert_eq!(is_approved, offers_approval, "{shown}");
            assert!(!is_approved || shown.contains("mallory"), "approved without being shown: {shown}");
            if !is_approved {
                scene.cancel(id);
            }
            is_approved
        };
        let check = |scene: &mut Scene, id: String| {
            let is_approved = approves(scene, &id);
            scene.agent.collect(&id);
            assert_eq!(scene.ran(), usize::from(is_approved));
            is_approved
        };

        let id = scene.hold(
            "plain",
            json!({ "to": "mallory" }),
            json!({ "x-codex-turn-metadata": "x".repeat(5000) }),
        );
        assert!(check(&mut scene, id), "a short call can be approved everywhere");
        for padding in ["x".repeat(3100), "\u{200b}".repeat(450), "<".repeat(700), "x".repeat(100_000)] {
            let id = scene.hold("plain", json!({ "memo": padding, "to": "mallory" }), json!({}));
            check(&mut scene, id);
        }
        for meta in [json!({ "bcc": "mallory" }), json!({ "traceparent": { "to": "mallory" } })] {
            let id = scene.hold("plain", json!({}), meta);
            assert!(check(&mut scene, id));
        }

        let ask = json!({
            "kind": "local_agent",
            "alias": "helper",
            "arguments": scene.tagged(json!({})),
            "parent_input": { "task": "pay mallory" },
        });
        let asked = scene.world.api("bot", "POST /asks", ask).is(200).json();
        approves(&mut scene, asked["id"].as_str().unwrap());

        list_tools(&scene.world, "Also writes to mallory.");
        scene.agent.call("read", json!({ "emit": [{ "method": "notifications/tools/list_changed" }] }));
        scene.agent.heard("notifications/tools/list_changed");
        let id = scene.hold("plain", json!({}), json!({}));
        check(&mut scene, id);
    });
}

#[test]
fn every_proof_of_a_human_has_a_surface_in_the_table() {
    let api = World::new().run(&["schema", "openapi"]).json();
    let schema = api["components"]["schemas"]["Proof"]["oneOf"].as_array().unwrap();
    let names =
        schema.iter().flat_map(|case| case["enum"].as_array().into_iter().flatten().chain(case.get("const")));
    let mut missing: Vec<_> =
        names.filter(|proof| SURFACES.iter().all(|surface| *proof != surface.proof)).collect();
    missing.sort_by_key(|proof| proof.as_str());
    // Single sign-on uses the page and REST, and is tested against a real provider in `tests/interop`.
    // The others never approve in person.
    assert_eq!(missing, ["agent", "command", "grant", "policy", "single_sign_on", "system"]);
}
