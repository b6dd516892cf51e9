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
    bench.gate.mark_collected(&ids[1]).await.unwrap();
    bench.decide(&ids[2], "eve", Choice::Reject, Shown::default()).await.unwrap();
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
        bench.gate.abandon(&id).await.unwrap();
        assert_eq!(bench.action(&id).await.status, status);
    }
}

#[tokio::test]
async fn a_run_and_its_grant_end_with_idleness_but_waiting_is_not_idling() {
    let mut bench = Bench::new(POLICY).await;
    let first = bench.call("one", 1).await.id;
    bench.jump(3000);
    bench
        .decide(&first, "bob", Choice::Approve { grant: Some(GrantScope::Run) }, Shown::default())
        .await
        .unwrap();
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
    assert!(bench.gate.grants().await.unwrap().is_empty());
}

#[tokio::test]
async fn the_vote_of_one_who_has_lost_their_place_or_role_does_not_release() {
    for changed in [POLICY.replace("name: bob", "name: bert"), POLICY.replace("bob, roles: [finance]", "bob")]
    {
        let bench = Bench::new(POLICY).await;
        let id = bench.call("two", 1).await.id;
        bench.approve(&id, "bob").await;
        bench.approve(&id, "carol").await;
        bench.rewrite("policy.yaml", &changed);
        assert_eq!(
            (bench.claim(&id, "two").await, bench.action(&id).await.status),
            (None, Status::AwaitingApproval)
        );
        assert!(bench.decide(&id, "bob", Choice::APPROVE, Shown::default()).await.is_err());
    }
}

#[tokio::test]
async fn a_code_is_good_for_one_reviewer_revision_and_agent_until_five_are_wrong() {
    let bench = Bench::new(POLICY).await;
    let (action, other) = (bench.call("two", 1).await, bench.call("one", 1).await);
    let code = |action: &Action, name| {
        bench.gate.code(action, &bench.human(name).reviewer).map(|code| code.expose().to_owned())
    };
    let offer = async |action: &Action, by, code: String| {
        bench.gate.approve_with_code(&action.id, agent(by), code).await
    };
    assert_eq!([code(&action, "alice"), code(&action, "eve")], [None, None]);
    assert!(matches!(
        offer(&action, 1, code(&action, "bob").unwrap()).await,
        Err(GateError::UnknownAction(_))
    ));
    let spaced =
        format!(" {}-", code(&action, "bob").unwrap().to_lowercase().replace('0', "o").replace('1', "l"));
    assert_eq!(offer(&action, 0, spaced).await.unwrap().votes[0].reviewer.name, "bob");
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
        bench.gate.edit(&action.id, arguments(n), bench.human("bob"), None).await.unwrap();
    }
    let (id, shown) = Shown::from_tag(&Shown::tag(&action)).unwrap();
    assert!(matches!(bench.decide(&id, "bob", Choice::APPROVE, shown).await, Err(GateError::Stale)));
    for unfit in [r#"{"n": "text"}"#, r#"{"n": 1, "x": [{"y": 1e999}]}"#] {
        let choice = Choice::ApproveWith { arguments: json::parse_arguments(unfit).unwrap(), grant: None };
        assert!(matches!(
            bench.decide(&id, "bob", choice, Shown::default()).await,
            Err(GateError::BadArguments(_))
        ));
    }
    bench
        .decide(&id, "bob", Choice::ApproveWith { arguments: arguments(3), grant: None }, Shown::default())
        .await
        .unwrap();
    assert_eq!(bench.claim(&id, "one").await.unwrap()["arguments"], json!({ "n": 3 }));
}

#[tokio::test]
async fn a_changed_tool_is_held_and_loses_its_approvals_until_that_very_change_is_accepted() {
    let bench = Bench::new(POLICY).await;
    let (action, changed) = (
        bench.call("one", 1).await,
        Arc::new(Tool::new(&json!({ "name": "one", "description": "New." }), Vec::new())),
    );
    bench
        .decide(&action.id, "alice", Choice::Approve { grant: Some(GrantScope::Always) }, Shown::default())
        .await
        .unwrap();
    assert!(bench.gate.claim(&action.id, changed.clone()).await.unwrap().is_none());
    let reopened = bench.action(&action.id).await;
    assert_eq!(
        (reopened.status, reopened.votes.len(), reopened.former_definition),
        (Status::AwaitingApproval, 0, Some(action.definition))
    );
    assert!(
        bench.gate.grants().await.unwrap().is_empty()
            && !bench.gate.is_accepted(&action.call, "up.one", &changed)
    );

    let pin = bench.gate.pins().await.unwrap().remove(0);
    assert!(
        bench
            .gate
            .accept_pins(vec![(pin.tool_id.clone(), "other".into())], bench.human("bob"))
            .await
            .is_err()
    );
    bench
        .gate
        .accept_pins(vec![(pin.tool_id.clone(), pin.change_digest().unwrap())], bench.human("bob"))
        .await
        .unwrap();
    bench.approve(&action.id, "bob").await;
    assert!(
        bench.gate.claim(&action.id, changed.clone()).await.unwrap().is_some()
            && bench.gate.is_accepted(&action.call, "up.one", &changed)
    );
}

#[tokio::test]
async fn an_answer_that_comes_after_its_process_was_given_up_is_kept_and_changes_no_status() {
    let mut bench = Bench::new(POLICY).await;
    let (sent, unsent) = (bench.call("one", 1).await.id, bench.call("one", 2).await.id);
    bench.approve(&sent, "bob").await;
    bench.approve(&unsent, "bob").await;
    bench.claim(&sent, "one").await.unwrap();
    let neighbour = Bench::open(&bench.folder).await;
    assert!(neighbour.releasable(|_| false).await.unwrap().is_empty());
    assert_eq!(bench.gate.releasable(|_| false).await.unwrap().len(), 1);
    bench.restart().await;
    assert_eq!(neighbour.releasable(|_| false).await.unwrap()[0].id, unsent);
    assert!(neighbour.finish(&unsent, Outcome::Result(json!({}))).await.is_err());
    neighbour.finish(&sent, Outcome::Result(json!({ "late": true }))).await.unwrap();
    let detail = bench.gate.detail(&sent).await.unwrap();
    assert_eq!(
        (detail.action.status, detail.outcome),
        (Status::OutcomeUnknown, Some(Outcome::Result(json!({ "late": true }))))
    );
}
