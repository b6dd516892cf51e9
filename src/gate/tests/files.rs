//! Policy files that change under a running gate.

use super::*;

/// The provider vouches for sam, in a token that it issued at this second.
async fn sign_on(bench: &Bench, roles: &[&str], second: i64) -> Result<Human> {
    let roles = Some(roles.iter().map(|&role| role.into()).collect());
    let issued_at = jiff::Timestamp::from_second(second).unwrap();
    bench.gate.people.by_sign_on(Claims { name: "sam".into(), roles, issued_at, client: None }).await
}

#[tokio::test]
async fn an_unreadable_file_closes_the_gate_until_it_is_mended() {
    let bench = Bench::new(POLICY).await;
    let commented = format!("{POLICY}# A comment");
    for (text, differs) in [(commented.as_str(), Some(true)), ("{", None), (POLICY, Some(false))] {
        bench.rewrite("policy.yaml", text).await;
        let (rules, at_start) = (bench.gate.rules(), &bench.gate.workspace.started.stamp);
        assert_eq!(rules.is_readable().then(|| rules.stamp() != at_start), differs, "{text}");
        assert_eq!(bench.propose(0, "free", 1, json!({})).await.is_ok(), differs.is_some(), "{text}");
    }
}

#[tokio::test]
async fn a_start_records_the_policy_only_if_it_differs_from_the_last() {
    let mut bench = Bench::new(POLICY).await;
    for (ending, recorded) in [("", 1), ("# A comment", 2), ("# A comment", 2)] {
        bench.rewrite("policy.yaml", &format!("{POLICY}{ending}")).await;
        bench.restart().await;
        let chain = bench.gate.audit.chain_after(0).await.unwrap();
        assert_eq!(chain.iter().filter(|link| link.body.contains("policy_changed")).count(), recorded);
    }
}

#[tokio::test]
async fn the_question_comes_from_the_file_as_it_is_now() {
    let bench = Bench::new(POLICY).await;
    assert_eq!(bench.call("one", 1).await.message, "Run one on up with n: 1?");
    bench
        .rewrite("policy.yaml", &POLICY.replace("approval: true", "approval: { message_template: Sure? }"))
        .await;
    assert_eq!(bench.call("one", 2).await.message, "Sure?");
}

#[tokio::test]
async fn the_files_say_who_is_still_a_reviewer_except_of_those_who_signed_on() {
    let policy = format!("{POLICY}  oidc: {{ issuer: 'https://id.example', client_id: gate }}");
    let bench = Bench::new(&policy).await;
    bench.rewrite("policy.yaml", &policy.replace("name: bob", "name: bert")).await;
    let signed_on = sign_on(&bench, &["reviewer"], 0).await.unwrap();
    for (n, (by, may)) in
        (1..).zip([(bench.human("bob"), false), (bench.human("eve"), true), (signed_on, true)])
    {
        let id = bench.call("one", n).await.id;
        let decision = Choice::approve(&by).unwrap().of(Shown::default());
        assert_eq!(bench.gate.decisions.decide(&id, decision).await.is_ok(), may);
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
        bench.rewrite("policy.yaml", &changed).await;
        assert_eq!(
            (bench.claim(&id, "two").await, bench.action(&id).await.status),
            (None, Status::AwaitingApproval)
        );
        assert!(bench.decide(&id, "bob", Answer::Approve, Shown::default()).await.is_err());
    }
}

#[tokio::test]
async fn a_retry_joins_its_waiting_call_after_a_restart_under_a_looser_file() {
    let mut bench = Bench::new(POLICY).await;
    let waiting = bench.call("one", 1).await.id;
    bench.rewrite("policy.yaml", &POLICY.replace("approval: true", "approval: false")).await;
    bench.restart().await;
    assert!(matches!(bench.propose(0, "one", 2, json!({})).await, Ok(Submitted::Passed(_))));
    assert_eq!(bench.call("one", 1).await.id, waiting);
}

#[tokio::test]
async fn a_role_that_the_provider_takes_away_leaves_the_grants_and_browsers_of_who_had_it() {
    let bench =
        Bench::new(&format!("{POLICY}  oidc: {{ issuer: 'https://id.example', client_id: gate }}")).await;
    let admin = sign_on(&bench, &["admin"], 10).await.unwrap();
    let cookie = bench
        .gate
        .devices
        .sign_in(admin.clone(), String::new(), std::time::Duration::from_secs(60))
        .await
        .unwrap();
    let choice = Choice::Approve {
        by: admin.approver().unwrap(),
        arguments: None,
        grant: Some(crate::action::GrantTerms::any_call(GrantScope::Always)),
    };
    bench.gate.decisions.decide(&bench.call("one", 0).await.id, choice.of(Shown::default())).await.unwrap();
    // An older token says nothing of today, whichever way it differs.
    for (n, (role, second, stands)) in
        (1..).zip([("guest", 5, true), ("guest", 20, false), ("admin", 10, false)])
    {
        assert_eq!(sign_on(&bench, &[role], second).await.is_ok(), role == "admin");
        assert_eq!(bench.call("one", n).await.status == Status::Approved, stands);
        assert_eq!(bench.gate.devices.by_cookie(cookie.value.expose()).await.unwrap().is_some(), stands);
    }
}

#[tokio::test]
async fn a_token_that_was_held_back_brings_no_role_that_a_later_one_lacks() {
    let bench =
        Bench::new(&format!("{POLICY}  oidc: {{ issuer: 'https://id.example', client_id: gate }}")).await;
    for second in [10, 30] {
        sign_on(&bench, &["reviewer"], second).await.unwrap();
    }
    let held_back = sign_on(&bench, &["finance", "reviewer"], 20).await.unwrap();
    let id = bench.call("two", 1).await.id;
    let refusal =
        bench.gate.decisions.decide(&id, Choice::approve(&held_back).unwrap().of(Shown::default())).await;
    assert!(matches!(refusal, Err(GateError::Ineligible(_))));
    let chain = bench.gate.audit.chain_after(0).await.unwrap();
    assert!(chain.iter().all(|link| !link.body.contains("roles_changed")));
}

#[tokio::test]
async fn a_process_with_older_or_other_files_denies_nothing_that_another_holds() {
    let old = Bench::new(&POLICY.replace("one, two]", "two]")).await;
    std::fs::write(old.folder.path().join("policy.yaml"), POLICY).unwrap();
    let (unaware, new) = (old.gate.clone(), Bench { gate: Bench::open(&old.folder).await, ..old });
    let id = new.call("one", 1).await.id;
    unaware
        .decisions
        .decide(&id, Choice::approve(&new.human("bob")).unwrap().of(Shown::default()))
        .await
        .unwrap();
    assert!(new.claim(&id, "one").await.is_some());
}
