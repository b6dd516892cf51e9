//! Single scenes that need the clock moved, or that random histories do not reach.

use super::*;

#[tokio::test]
async fn a_retry_collects_once_and_within_ten_minutes_and_a_rejection_lasts_one() {
    let mut bench = Bench::new(POLICY).await;
    let ids = [bench.call("one", 1).await.id, bench.call("one", 2).await.id, bench.call("one", 3).await.id];
    for id in &ids[..2] {
        bench.approve(id, "eve").await;
        bench.run(id).await;
    }
    bench.gate.releases.mark_collected(&ids[1]);
    bench.decide(&ids[2], "eve", Answer::Reject, Shown::default()).await.unwrap();
    for (seconds, joins) in [(30, [true, false, true]), (31, [true, false, false]), (540, [false; 3])] {
        bench.jump(seconds);
        for ((n, id), joins) in (1..).zip(&ids).zip(joins) {
            assert_eq!(bench.call("one", n).await.id == *id, joins, "{n} after {}s", bench.seconds_ahead);
        }
    }
}

#[tokio::test]
async fn a_key_names_its_action_for_good_and_a_new_key_is_a_new_call() {
    let mut bench = Bench::new(POLICY).await;
    let keyed =
        |key: &str| json!({ "_meta": { IDEMPOTENCY_KEY: key }, "requestState": "smuggled", "other": 1 });
    let first = bench.call_with("one", 1, keyed("a")).await;
    assert_eq!(first.context.keys().collect::<Vec<_>>(), ["_meta", "other"]);
    assert_ne!(bench.call_with("one", 1, keyed("b")).await.id, first.id);
    bench.jump(100_000);
    assert_eq!(bench.call_with("one", 1, keyed("a")).await.id, first.id);
    for (name, n) in [("one", 2), ("free", 1)] {
        assert!(matches!(bench.propose(0, name, n, keyed("a")).await, Err(GateError::Invalid(_))));
    }
}

#[tokio::test]
async fn a_cancelled_call_takes_its_action_along_unless_another_has_joined() {
    let bench = Bench::new(POLICY).await;
    let (alone, joined) = (bench.call("one", 1).await.id, bench.call("one", 2).await.id);
    bench.call("one", 2).await;
    for (id, status) in [(alone, Status::Cancelled), (joined, Status::AwaitingApproval)] {
        bench.gate.agent_requests.abandon(&id).await.unwrap();
        assert_eq!(bench.action(&id).await.status, status);
    }
}

#[tokio::test]
async fn a_run_and_its_grant_end_with_idleness_but_waiting_is_not_idling() {
    let mut bench = Bench::new(POLICY).await;
    let first = bench.call("one", 1).await.id;
    bench.jump(3000);
    bench.grant(&first, "bob", GrantScope::Run).await.unwrap();
    bench.run(&first).await;
    for (n, seconds, status) in
        [(2, 1700, Status::Approved), (3, 1700, Status::Approved), (4, 1900, Status::AwaitingApproval)]
    {
        bench.jump(seconds);
        let action = bench.call("one", n).await;
        assert_eq!(action.status, status);
        if status == Status::Approved {
            bench.run(&action.id).await;
        }
    }
    assert!(bench.gate.trust.grants().await.unwrap().is_empty());
}

#[tokio::test]
async fn a_code_is_good_for_one_reviewer_revision_and_agent_until_five_are_wrong() {
    let bench = Bench::new(POLICY).await;
    let (action, other) = (bench.call("two", 1).await, bench.call("one", 1).await);
    let code = |action: &Action, name| {
        bench
            .gate
            .reports
            .code(Presentation::of(action).whole().unwrap(), &bench.approver(name))
            .map(|code| code.expose().to_owned())
    };
    let offer = async |action: &Action, by, code: String| {
        bench.gate.decisions.approve_in_chat(&action.id, agent(by), Some(code)).await
    };
    assert_eq!([code(&action, "alice"), code(&action, "eve")], [None, None]);
    assert!(matches!(
        offer(&action, 1, code(&action, "bob").unwrap()).await,
        Err(GateError::UnknownAction(_))
    ));
    let spaced =
        format!(" {}-", code(&action, "bob").unwrap().to_lowercase().replace('0', "o").replace('1', "l"));
    assert_eq!(offer(&action, 0, spaced).await.unwrap().unwrap().votes[0].reviewer.name, "bob");
    for left in (0..5).rev() {
        let refused = offer(&other, 0, code(&action, "carol").unwrap()).await;
        assert!(
            matches!(refused, Err(GateError::WrongCode { left: told, has_changed: false }) if told == left)
        );
    }
    assert!(matches!(offer(&other, 0, code(&other, "bob").unwrap()).await, Err(GateError::CodesClosed)));
    assert_eq!(code(&bench.action(&other.id).await, "bob"), None);
}

#[tokio::test]
async fn a_page_from_before_an_edit_is_stale_even_if_the_edit_was_undone() {
    let bench = Bench::new(POLICY).await;
    let action = bench.call("one", 1).await;
    for n in [2, 1] {
        bench.gate.decisions.edit(&action.id, arguments(n), bench.human("bob"), None).await.unwrap();
    }
    let (id, shown) = Shown::from_tag(&Shown::tag(&action)).unwrap();
    assert!(matches!(bench.decide(&id, "bob", Answer::Approve, shown).await, Err(GateError::Stale)));
    for unfit in [r#"{"n": "text"}"#, r#"{"n": 1, "x": [{"y": 1e999}]}"#] {
        let choice = Answer::EditInto(json::parse_arguments(unfit).unwrap());
        assert!(matches!(
            bench.decide(&id, "bob", choice, Shown::default()).await,
            Err(GateError::BadArguments(_))
        ));
    }
    bench.decide(&id, "bob", Answer::EditInto(arguments(3)), Shown::default()).await.unwrap();
    assert_eq!(bench.claim(&id, "one").await.unwrap()["arguments"], json!({ "n": 3 }));
}

#[tokio::test]
async fn after_a_vote_that_edits_the_others_are_asked_again_and_a_wrong_code_is_told_of_the_change() {
    let bench = Bench::new(&format!("{POLICY}  notify: [{{ name: c, type: command, command: none }}]")).await;
    let editing = Answer::EditInto(arguments(5));
    for (n, choice, asked) in [(1, Answer::Approve, 0), (2, editing, 1)] {
        let id = bench.call("two", n).await.id;
        let before = bench.gate.reports.overview().await.unwrap().undelivered;
        bench.decide(&id, "bob", choice, Shown::default()).await.unwrap();
        assert_eq!(bench.gate.reports.overview().await.unwrap().undelivered, before + asked);
        let refused = bench.gate.decisions.approve_in_chat(&id, agent(0), Some("wrong".into())).await;
        assert!(
            matches!(refused, Err(GateError::WrongCode { has_changed, .. }) if has_changed == (asked == 1))
        );
    }
}

#[tokio::test]
async fn a_call_that_was_cancelled_or_expired_is_asked_anew() {
    let mut bench = Bench::new(POLICY).await;
    let cancelled = bench.call("one", 1).await.id;
    bench.gate.agent_requests.abandon(&cancelled).await.unwrap();
    let expiring = bench.call("one", 1).await.id;
    bench.jump(3601);
    let last = bench.call("one", 1).await.id;
    assert!(cancelled != expiring && expiring != last);
}

#[tokio::test]
async fn the_question_masks_what_the_servers_entry_redacts() {
    let bench = Bench::new(&POLICY.replace("command: none", "command: none, redact: [n]")).await;
    assert_eq!(bench.call("one", 1).await.message, "Run one on up with n: \"[redacted]\"?");
}
