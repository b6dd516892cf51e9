//! Policy files that change under a running gate.

use super::*;
use crate::action::Reviewer;

#[tokio::test]
async fn a_change_is_news_once_and_an_unreadable_file_closes_the_gate_until_it_is_mended() {
    let bench = Bench::new(POLICY).await;
    let commented = format!("{POLICY}# A comment");
    for (text, differs) in [(commented.as_str(), Some(true)), ("{", None), (POLICY, Some(false))] {
        std::fs::write(bench.folder.path().join("policy.yaml"), text).unwrap();
        assert_eq!([bench.gate.refresh_files(), bench.gate.refresh_files()], [true, false], "{text}");
        assert_eq!(bench.gate.changed_config().ok().map(|config| config.is_some()), differs, "{text}");
        assert_eq!(bench.propose(0, "free", 1, json!({})).await.is_ok(), differs.is_some(), "{text}");
    }
}

#[tokio::test]
async fn a_start_records_the_policy_only_if_it_differs_from_the_last() {
    let mut bench = Bench::new(POLICY).await;
    for (ending, recorded) in [("", 1), ("# A comment", 2), ("# A comment", 2)] {
        bench.rewrite("policy.yaml", &format!("{POLICY}{ending}"));
        bench.restart().await;
        let chain = bench.gate.chain_after(0).await.unwrap();
        assert_eq!(chain.iter().filter(|link| link.body.contains("policy_changed")).count(), recorded);
    }
}

#[tokio::test]
async fn the_question_comes_from_the_file_as_it_is_now() {
    let bench = Bench::new(POLICY).await;
    assert_eq!(bench.call("one", 1).await.message, "Run one on up with n: 1?");
    bench.rewrite("policy.yaml", &POLICY.replace("approval: true", "approval: { message_template: Sure? }"));
    assert_eq!(bench.call("one", 2).await.message, "Sure?");
}

#[tokio::test]
async fn the_files_say_who_is_still_a_reviewer_except_of_those_who_signed_on() {
    let bench = Bench::new(POLICY).await;
    bench.rewrite("policy.yaml", &POLICY.replace("name: bob", "name: bert"));
    let signed_on =
        Human { reviewer: Reviewer { name: "sam".into(), roles: Vec::new() }, proof: Proof::SingleSignOn };
    for (n, (by, may)) in
        (1..).zip([(bench.human("bob"), false), (bench.human("eve"), true), (signed_on, true)])
    {
        let id = bench.call("one", n).await.id;
        let decision = Decision { by, choice: Choice::APPROVE, reason: None, shown: Shown::default() };
        assert_eq!(bench.gate.decide(&id, decision).await.is_ok(), may);
        assert_eq!(bench.claim(&id, "one").await.is_some(), may);
    }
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
async fn a_retry_joins_its_waiting_call_after_a_restart_under_a_looser_file() {
    let mut bench = Bench::new(POLICY).await;
    let waiting = bench.call("one", 1).await.id;
    bench.rewrite("policy.yaml", &POLICY.replace("approval: true", "approval: false"));
    bench.restart().await;
    assert!(matches!(bench.propose(0, "one", 2, json!({})).await, Ok(Submitted::Passed(_))));
    assert_eq!(bench.call("one", 1).await.id, waiting);
}
