//! Every way to approve, held to the same tests: who may decide, and what happens to a call that does
//! not fit. A new way needs a row in `SURFACES`.

mod scene;
mod table;

use self::scene::{Scene, list_tools};
use self::table::{SURFACES, Surface};
use crate::pins::announce;
use crate::support::*;

/// Runs a test on every surface, a few at a time, and names the one that fails.
fn on_every_surface(test: fn(&Surface, Scene)) {
    for surfaces in SURFACES.chunks(4) {
        std::thread::scope(|threads| {
            for surface in surfaces {
                let thread = std::thread::Builder::new().name(surface.name.into());
                thread.spawn_scoped(threads, move || test(surface, Scene::new(surface.settings))).unwrap();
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
                merge(channel, json!({ "reviewer": null, "decides_for": null, "replies": null }));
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
        announce(&mut scene.agent);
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
    assert_eq!(missing, ["agent", "client_dialog", "command", "grant", "policy", "single_sign_on", "system"]);
}
