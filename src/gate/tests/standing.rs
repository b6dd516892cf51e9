//! Grants, admins' gates and escalations: what changes who is asked.

use std::time::Duration;

use super::*;

async fn set_gate(bench: &Bench, tool_id: &str, enabled: bool, by: &str) -> Result<bool> {
    let set = bench.gate.trust.set_tool_approval(tool_id.into(), enabled, None, bench.approver(by)).await;
    set.map(|grant| grant.is_some())
}

#[tokio::test]
async fn only_an_admin_sets_a_gate_and_only_on_a_tool_that_exists() {
    let bench = Bench::new(POLICY).await;
    assert!(matches!(set_gate(&bench, "up.free", true, "bob").await, Err(GateError::Ineligible(_))));
    assert!(matches!(set_gate(&bench, "up.hidden", true, "alice").await, Err(GateError::NotFound(_))));
    assert!(!set_gate(&bench, "up.free", true, "alice").await.unwrap());
    assert_eq!(bench.call("free", 1).await.requirement.rules(), ["admin's gate"]);
    // The server's tools are known now, and `one` was not among them.
    assert!(matches!(set_gate(&bench, "up.one", true, "alice").await, Err(GateError::NotFound(_))));
}

#[tokio::test]
async fn a_call_that_waits_behind_a_lifted_gate_is_joined_and_not_sent_beside_it() {
    let bench = Bench::new(POLICY).await;
    set_gate(&bench, "up.free", true, "alice").await.unwrap();
    let waiting = bench.call("free", 1).await.id;
    assert!(set_gate(&bench, "up.free", false, "alice").await.unwrap());
    assert_eq!(bench.call("free", 1).await.id, waiting);
    assert!(matches!(bench.propose(0, "free", 2, json!({})).await, Ok(Submitted::Passed(_))));
}

#[tokio::test]
async fn a_gate_ends_its_tools_grants_and_a_permanent_grant_only_its_forerunner() {
    let bench = Bench::new(POLICY).await;
    let id = bench.call("one", 1).await.id;
    assert!(bench.grant(&id, "bob", GrantScope::Always).await.is_err());
    bench.grant(&id, "bob", GrantScope::Run).await.unwrap();
    bench.call("two", 1).await;
    for (tool_id, enabled, left) in
        [("up.one", false, 2), ("up.one", false, 2), ("up.two", true, 2), ("up.one", true, 0)]
    {
        set_gate(&bench, tool_id, enabled, "alice").await.unwrap();
        assert_eq!(bench.gate.trust.grants().await.unwrap().len(), left);
    }
}

#[tokio::test]
async fn grants_cast_one_vote_for_each_person_who_may_vote() {
    let bench = Bench::new(POLICY).await;
    bench
        .rewrite("policies/org.yaml", &GOVERNANCE.replace("quorum: 2 }", "quorum: 2 }, grantable: true"))
        .await;
    let bench = Bench { gate: Bench::open(&bench.folder).await, ..bench };
    bench.call("two", 0).await;
    set_gate(&bench, "up.two", false, "alice").await.unwrap();
    let for_an_hour = GrantScope::For(Duration::from_secs(3600));
    let (first, second) = (bench.call("two", 1).await, bench.call("two", 2).await);
    assert!(first.votes.is_empty());
    for id in [&first.id, &second.id] {
        bench.grant(id, "bob", for_an_hour).await.unwrap();
    }
    let third = bench.call("two", 3).await;
    assert_eq!((third.status, third.votes.len()), (Status::AwaitingApproval, 1));
    let voted = bench.decide(&third.id, "bob", Answer::Approve, Shown::default()).await.unwrap();
    assert_eq!((voted.status, voted.votes.len()), (Status::AwaitingApproval, 1));
    bench.grant(&third.id, "carol", for_an_hour).await.unwrap();
    assert_eq!(bench.call("two", 4).await.status, Status::Approved);
}

#[tokio::test]
async fn an_escalation_outlives_an_edit_and_is_not_lent_to_another_rule() {
    let mut bench = Bench::new(&POLICY.replace("name: eve", "name: eve, roles: [ops]")).await;
    let rule = |name, condition| {
        format!(
            "{{ name: {name}, condition: {{ args_match: {{ n: {condition} }} }}, approvers: {{ roles: [finance] }}, \
             timeout: 10m, on_timeout: {{ escalate: {{ roles: [ops], timeout: 30m }} }} }}"
        )
    };
    let rules = [rule("small", "{ lt: 5 }"), rule("large", "{ gte: 5 }")].join(", ");
    bench.rewrite("policies/org.yaml", &format!("applies_to: always\nrules: [{rules}]")).await;
    bench.restart().await;
    let id = bench.call("one", 1).await.id;
    bench.jump(700);
    assert_eq!(bench.gate.maintenance.sweep().await.unwrap(), 0);
    for (n, escalated) in [(2, &[false, true][..]), (6, &[false, true, false])] {
        let edited = bench.gate.decisions.edit(&id, arguments(n), bench.human("eve"), None).await.unwrap();
        assert_eq!(edited.requirement.needs.iter().map(|need| need.escalated).collect::<Vec<_>>(), escalated);
    }
}

#[tokio::test]
async fn what_a_grant_approved_may_start_after_its_end_but_not_after_its_revocation() {
    let minute = GrantScope::For(Duration::from_secs(60));
    for (scope, is_revoked) in [(minute, false), (GrantScope::Run, false), (minute, true)] {
        let mut bench = Bench::new(POLICY).await;
        bench.grant(&bench.call("one", 0).await.id, "bob", scope).await.unwrap();
        let (action, granted) =
            (bench.call("one", 1).await, bench.gate.trust.grants().await.unwrap().remove(0));
        assert!(bench.gate.trust.revoke_grant("another".into(), bench.human("eve")).await.is_err());
        if is_revoked {
            bench.gate.trust.revoke_grant(granted.id, bench.human("eve")).await.unwrap();
        }
        bench.jump(61);
        bench.restart().await;
        assert!(bench.gate.trust.grants().await.unwrap().is_empty());
        assert_eq!(bench.claim(&action.id, "one").await.is_none(), is_revoked, "{scope:?}");
    }
}

#[tokio::test]
async fn a_grant_votes_with_the_place_and_roles_that_its_maker_has_now() {
    let mut bench = Bench::new(POLICY).await;
    bench
        .grant(&bench.call("one", 0).await.id, "bob", GrantScope::For(Duration::from_secs(3600)))
        .await
        .unwrap();
    for (n, (bob, roles)) in (1..).zip([("bob, roles: [ops]", Some("ops")), ("bert", None)]) {
        bench.rewrite("policy.yaml", &POLICY.replace("bob, roles: [finance]", bob)).await;
        bench.restart().await;
        let vote = bench.call("one", n).await.votes.pop();
        assert_eq!(vote.map(|vote| vote.reviewer.roles.join(" ")).as_deref(), roles);
    }
}

#[tokio::test]
async fn an_admins_gate_brings_its_timeout() {
    let mut bench = Bench::new(POLICY).await;
    let timeout = Some(Duration::from_secs(60));
    bench
        .gate
        .trust
        .set_tool_approval("up.free".into(), true, timeout, bench.approver("alice"))
        .await
        .unwrap();
    let id = bench.call("free", 1).await.id;
    bench.jump(61);
    assert_eq!(bench.action(&id).await.status, Status::Expired);
}

#[tokio::test]
async fn a_link_cannot_grant_for_every_agent() {
    let bench = Bench::new(POLICY).await;
    let (id, alice) = (bench.call("one", 0).await.id, bench.human("alice").reviewer().clone());
    for (proof, succeeds) in
        [(Proof::PersonalLink, false), (Proof::BearerLink, false), (Proof::PairedDevice, true)]
    {
        let by = Human::unchecked(alice.clone(), proof).approver().unwrap();
        let grant = Some(crate::action::GrantTerms::any_call(GrantScope::Always));
        let choice = Choice::Approve { by, arguments: None, grant }.of(Shown::default());
        assert_eq!(bench.gate.decisions.decide(&id, choice).await.is_ok(), succeeds, "{proof:?}");
    }
}
