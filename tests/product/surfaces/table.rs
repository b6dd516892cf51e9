//! Every way to approve: what it shows bob, and how he approves on it.

use super::scene::Scene;
use crate::channels::{slack, webhook};
use crate::support::*;

/// What bob sees of an action on one surface.
pub struct View {
    pub shown: String,
    pub offers_approval: bool,
    /// Approves as the surface would, or as someone would who forges what it left out. Returns what
    /// bob is told.
    pub approve: Box<dyn FnOnce(&mut Scene) -> String>,
}

pub struct Surface {
    pub name: &'static str,
    pub proof: &'static str,
    pub settings: fn(&Mock) -> Value,
    pub view: fn(&mut Scene, String) -> View,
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

pub const SURFACES: [Surface; 22] = [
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
        name: "push",
        proof: "push",
        settings: |_| {
            bobs(
                json!({ "name": "phone", "type": "ntfy", "url": "${NTFY}/pushes", "replies": "${NTFY}/replies" }),
            )
        },
        view: push_button,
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

fn push_button(scene: &mut Scene, id: String) -> View {
    scene.await_messages();
    until("the stream", || scene.ntfy.listeners() == 1);
    let push = scene
        .ntfy
        .screen()
        .into_iter()
        .find(|push| push["sequence_id"].as_str().unwrap().starts_with(&id))
        .unwrap_or_default();
    view(push.to_string(), push.button("Approve").is_some(), move |scene| {
        let votes = scene.votes(&id);
        if push.button("Approve").is_some() {
            push.tap("Approve");
            until("the tap to count, or the channel to go", || {
                scene.votes(&id) != votes || scene.ntfy.listeners() == 0
            });
        } else if push.button("Reject").is_some() {
            scene.ntfy.post_reply(&push.token("Reject").replacen('r', "a", 1));
        }
        String::new()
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
