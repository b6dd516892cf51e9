//! The audit trail's chain, and the signatures that it rests on.

use super::*;

fn keys(key: &str) -> Keyring {
    Keyring::new("w", Secret::new(key), Vec::new())
}

fn event(seq: u64, kind: EventKind, by: Actor) -> Event {
    let (action_id, detail) = (Some("act_1".into()), json::object(json!({ "reason": "fine" })));
    Event { seq, at: START, kind, action_id, actor: by.name, proof: by.proof, detail }
}

#[test]
fn the_signature_is_rfc_4231s_and_a_secret_does_not_print() {
    assert_eq!(
        hex::encode(hmac(b"Jefe", &[b"what do ya want ", b"for nothing?"])),
        "5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843"
    );
    assert_eq!(format!("{:?}", Secret::new("key")), "[secret]");
}

#[test]
fn a_chain_is_followed_only_whole_in_order_and_under_its_key() {
    let mut end = Head::default();
    let links = [1, 2].map(|seq| end.extend(&event(seq, EventKind::Voted, Actor::system()), &keys("k")));
    let fault = |link: ChainLink, key| Head::default().follow(&link, &keys(key)).unwrap_err();
    let [first, second] = links.clone();
    assert!(fault(second.clone(), "k").contains("event 1 was removed"));
    assert!(fault(ChainLink { seq: 1, ..second }, "k").contains("reordered"));
    assert!(
        fault(ChainLink { body: first.body.replace("fine", "fire"), ..first.clone() }, "k")
            .contains("changed")
    );
    assert!(fault(ChainLink { action_id: None, ..first.clone() }, "k").contains("changed"));
    assert!(fault(first, "other").contains("key that is not configured"));

    let mut head = Head::default();
    assert_eq!(links.map(|link| head.follow(&link, &keys("k")).unwrap().seq), [1, 2]);
    assert_eq!(Ok(head), end.to_string().parse());
}

#[test]
fn an_event_reads_as_what_by_whom_and_why() {
    let agent = Agent::remote("token", "bot", None);
    let events = [
        event(1, EventKind::Voted, human("bob").actor()),
        event(2, EventKind::WrongCode, Actor::agent(&agent)),
        event(3, EventKind::Denied, Actor::policy()),
        event(4, EventKind::Released, Actor::system()),
    ];
    assert_eq!(
        events.map(|event| event.describe()),
        [
            "Approval given by bob in a terminal: fine",
            "Wrong code by the agent bot: fine",
            "Denied by policy: fine",
            "Released to run: fine",
        ]
    );
}
