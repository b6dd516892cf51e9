use super::*;
use crate::channels::slack;
use crate::forms::{CLAUDE, client, decision, form};

const LOSS: &str = "Overwrites notes.txt: removes 3 of its 3 lines, and adds 1";

#[test]
fn every_surface_shows_the_effect_the_preview_and_the_context() {
    let (push, chat, hook) = (Mock::accepting(), Mock::accepting(), Mock::accepting());
    let world = with_preview(of_file()).notifying(json!([
        { "name": "push", "type": "ntfy", "url": format!("{}/topic", push.url) },
        slack(&chat),
        { "name": "hook", "type": "webhook", "url": hook.url, "secret": "a secret" },
    ]));
    let mut agent = world.agent();
    agent.call("read", json!({ "path": "earlier.txt" }));
    let id = agent.hold("send", writing("x"));
    let mut browser = world.browser_of("alice");
    for shown in [push.nth(0).body, chat.nth(0).body, hook.nth(0).body, world.run(&["show", &id]).succeeded()]
    {
        assert_has!(shown, LOSS, "-three", "earlier.txt");
    }
    for shown in [browser.open(&world.url("/inbox")).body, world.run(&["pending"]).succeeded()] {
        assert_has!(shown, LOSS, "-three", "earlier.txt");
    }
    assert_has!(world.get(&format!("/approvals/{id}/a2ui")), "removes 3 of its 3 lines", "three");
    assert!(push.nth(0).json()["message"].as_str().unwrap().starts_with(LOSS));

    agent.call("await_action", json!({ "action_id": id, "wait_seconds": 0, "reason": "To tidy up." }));
    assert_has!(chat.nth(1).body, "The agent says: “To tidy up.”");
    assert_has!(browser.open(&world.url("/inbox")), "The agent says", "To tidy up.");

    world.write("notes.txt", "by hand\n");
    approved(&world, &id);
    assert_has!(push.nth(1).body, "Since it was approved: notes.txt changed", "+by hand");
    world.assert_nothing_ran();
}

#[test]
fn a_surface_that_cuts_the_preview_cannot_approve() {
    let chat = Mock::accepting();
    let world = with_preview(of_file()).notifying(json!([slack(&chat)]));
    world.write("notes.txt", &"a line that is lost\n".repeat(500));
    let mut agent = client(&world, "any");
    let id = agent.hold("send", writing("x"));
    assert_has!(chat.nth(0).body, "removes 500 of its 500 lines", "Cut short here");
    assert_lacks!(chat.nth(0).body, "\"approve\"");

    let asked = agent.call("approve_action", json!({ "action_id": id }));
    assert_eq!(*form(&asked).1, json!(["wait", "reject"]));
    agent.call_again("approve_action", json!({ "action_id": id }), &asked, decision("approve"));
    let mut browser = world.browser_of("alice");
    let inbox = browser.open(&world.url("/inbox"));
    let item = capture(r#"name="item" value="([^"]+)""#, &inbox.body);
    assert_has!(browser.submit(&inbox, &[("item", &item), ("decision", "approve")]), "0 of 1 approved");
    world.assert_nothing_ran();
}

#[test]
fn the_form_leads_with_the_danger_and_comes_again_when_the_world_has_changed() {
    let world = with_preview(of_file());
    let mut agent = client(&world, "any");
    let asked = agent.call("send", writing("x"));
    assert!(form(&asked).0[0].starts_with(LOSS), "{asked}");
    world.write("notes.txt", "by hand\n");
    let again = agent.call_again("send", writing("x"), &asked, decision("approve"));
    assert_has!(form(&again).0.join("\n"), "Since it was approved", "│ +by hand");
    world.assert_nothing_ran();
    assert_eq!(agent.call_again("send", writing("x"), &again, decision("approve")).status(), "executed");
}

#[test]
fn a_legacy_client_gets_the_form_again_too() {
    let world = with_preview(of_file());
    let mut agent = world.agent_of("2025-11-25", json!({ "elicitation": {} }));
    let call = agent.start_call("send", writing("x"));
    let asked = agent.heard("elicitation/create");
    world.write("notes.txt", "by hand\n");
    agent.answer(&asked, decision("approve"));
    let again = agent.heard("elicitation/create");
    assert_has!(again["params"]["message"], "+by hand");
    world.assert_nothing_ran();
    agent.answer(&again, decision("approve"));
    assert_eq!(agent.finish(call).status(), "executed");
}

#[test]
fn a_form_that_its_client_clips_does_not_approve_a_change_that_it_cannot_show() {
    let world = with_preview(of_file());
    let mut agent = client(&world, CLAUDE);
    let asked = agent.call("send", writing("x"));
    assert_has!(form(&asked).0[1], "the link its preview");
    world.write("notes.txt", "by hand\n");
    let again = agent.call_again("send", writing("x"), &asked, decision("approve"));
    assert_eq!(*form(&again).1, json!(["wait", "reject"]));
    agent.call_again("send", writing("x"), &again, decision("approve"));
    world.assert_nothing_ran();
}

#[test]
fn what_a_server_shows_stays_text() {
    let world = with_preview(of_file());
    world.write("notes.txt", "<script>alert(1)</script>\n\x1b[2J\u{202e}\nStanding  Approved\n");
    let mut agent = world.agent();
    let id = agent.hold("send", writing("x"));
    let page = Response::get(world.action(&id)["review_url"].as_str().unwrap());
    assert_has!(page, "&lt;script&gt;", "U+202E");
    assert_lacks!(page, "<script>alert", "\u{202e}");
    for command in [&["show", &id][..], &["pending"]] {
        let shown = world.run(command).succeeded();
        assert_has!(shown, "⟨U+001B⟩", "│ -Standing");
        assert_lacks!(shown, "\x1b", "\u{202e}");
    }
}
