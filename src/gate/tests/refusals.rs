//! What the gate refuses, and what it keeps of a refusal.

use super::*;
use crate::action::EventKind;

#[tokio::test]
async fn only_calls_that_would_wait_count_against_the_waiting_limit() {
    let bench = Bench::new(&format!("{POLICY}  limits: {{ waiting_actions: 1 }}")).await;
    let first = bench.call("one", 1).await.id;
    assert!(matches!(bench.propose(0, "one", 2, json!({})).await, Err(GateError::Limit(_))));
    assert_eq!((bench.call("one", 1).await.id, bench.call("one", 9).await.status), (first, Status::Rejected));
    assert!(matches!(bench.propose(1, "one", 2, json!({})).await, Ok(Submitted::Parked(_))));
}

#[tokio::test]
async fn what_is_stored_may_be_as_large_as_the_limit_and_what_passes_larger() {
    let size = json!([{ "n": 1 }, null, {}]).to_string().len();
    let bench = Bench::new(&format!("{POLICY}  limits: {{ arguments_size: {size} }}")).await;
    let (id, keyed) = (bench.call("one", 1).await.id, json!({ "_meta": { IDEMPOTENCY_KEY: "k" } }));
    assert!(matches!(bench.propose(0, "one", 2, keyed.clone()).await, Err(GateError::Limit(_))));
    assert!(matches!(bench.propose(0, "free", 2, keyed).await, Ok(Submitted::Passed(_))));
    assert!(matches!(
        bench.gate.decisions.edit(&id, arguments(10), bench.human("bob"), None).await,
        Err(GateError::Limit(_))
    ));
}

#[tokio::test]
async fn a_runs_limit_leaves_out_denied_calls_and_is_recorded_once() {
    let bench = Bench::new(&format!("{POLICY}constraints: {{ limits: {{ max_tool_calls: 2 }} }}")).await;
    bench.call("one", 9).await;
    bench.call("one", 1).await;
    assert!(matches!(bench.propose(0, "free", 1, json!({})).await, Ok(Submitted::Passed(_))));
    let before = bench.gate.reports.version().await.unwrap();
    for name in ["free", "one", "two"] {
        assert!(matches!(bench.propose(0, name, 2, json!({})).await, Err(GateError::Limit(_))));
        assert_eq!(bench.gate.reports.version().await.unwrap(), before + 1);
    }
    assert_eq!(bench.gate.reports.overview().await.unwrap().totals.passed, 1);
}

#[tokio::test]
async fn a_denial_is_repeated_only_while_its_rule_stands() {
    let mut bench = Bench::new(POLICY).await;
    let denied = bench.call("one", 9).await;
    assert!(denied.standing().contains("the rule org/cap denies it, because n > 8"));
    assert_eq!(bench.call("one", 9).await.id, denied.id);
    bench.rewrite("policies/org.yaml", "rules: []").await;
    bench.restart().await;
    assert_eq!(bench.call("one", 9).await.status, Status::AwaitingApproval);
}

#[tokio::test]
async fn a_decision_keeps_its_reason_tidied_and_a_late_one_learns_of_it() {
    let bench = Bench::new(POLICY).await;
    let cancel = async |id, reason: &str| {
        bench.gate.decisions.cancel(id, bench.human("bob"), Some(reason.into())).await
    };
    let (first, second) = (bench.call("one", 1).await.id, bench.call("one", 2).await.id);
    assert_eq!(cancel(&first, " a\r\nb ").await.unwrap().resolution.unwrap().reason.unwrap(), "a\nb");
    assert_eq!(cancel(&second, " ").await.unwrap().resolution.unwrap().reason, None);
    assert!(cancel(&first, "").await.unwrap_err().to_string().contains("already decided. Cancelled by bob"));
    assert_eq!(
        bench.gate.reports.detail(&first, Audience::Reviewer).await.unwrap().events.last().unwrap().kind,
        EventKind::Cancelled
    );
}

#[tokio::test]
async fn an_admin_or_the_requester_may_cancel_what_they_could_not_approve() {
    let policy = POLICY
        .replace("alice, roles: [admin, finance]", "alice")
        .replace("name: eve", "name: eve, roles: [admin]");
    let bench = Bench::new(&policy.replace("carol, roles: [finance]", "carol")).await;
    for (n, (name, may)) in (1..).zip([("alice", true), ("eve", true), ("carol", false)]) {
        let cancelled =
            bench.gate.decisions.cancel(&bench.call("two", n).await.id, bench.human(name), None).await;
        assert_eq!(cancelled.is_ok(), may, "{name}");
    }
}

#[tokio::test]
async fn a_row_that_was_changed_behind_the_gates_back_is_not_released() {
    let bench = Bench::new(POLICY).await;
    let id = bench.call("one", 1).await.id;
    bench.approve(&id, "bob").await;
    let mut action = bench.action(&id).await;
    action.call.arguments = arguments(2);
    bench.gate.workspace.write(move |cx| Ok(cx.tx.save(&action)?)).await.unwrap();
    assert_eq!((bench.claim(&id, "one").await, bench.action(&id).await.status), (None, Status::Rejected));
}

#[tokio::test]
async fn an_ask_is_claimed_once_by_its_agent_for_what_was_approved() {
    let bench = Bench::new(&POLICY.replace(
        "action_space:",
        "action_space:\n  local_tools: [{ alias: t, approval: true }, { alias: free }]",
    ))
    .await;
    let call =
        |alias, n| Call { kind: crate::action::Kind::LocalTool, ..Call::mcp(alias, alias, arguments(n)) };
    let ask = async |call| bench.gate.asks.ask(call, None, None, agent(0), bench.runs[0].clone()).await;
    assert!(ask(Call::mcp("up", "one", arguments(1))).await.is_err());
    assert!(ask(call("free", 1)).await.unwrap().is_none());
    let (asked, proxied) = (ask(call("t", 1)).await.unwrap().unwrap(), bench.call("one", 1).await);
    assert!(bench.gate.asks.claim(&asked.id, call("t", 1), agent(0)).await.is_err());
    bench.approve(&asked.id, "bob").await;
    bench.approve(&proxied.id, "bob").await;
    assert_eq!(bench.gate.releases.due(|_| false).await.unwrap().len(), 1);
    assert!(bench.gate.asks.claim(&proxied.id, proxied.call, agent(0)).await.is_err());
    for (n, by, succeeds) in [(2, 0, false), (1, 1, false), (1, 0, true), (1, 0, false)] {
        assert_eq!(bench.gate.asks.claim(&asked.id, call("t", n), agent(by)).await.is_ok(), succeeds);
    }
}

#[tokio::test]
async fn a_clearance_is_renewed_only_for_a_round_that_the_server_asked_for() {
    let bench = Bench::new(POLICY).await;
    for (result, is_renewed) in
        [(json!({ "resultType": "input_required", "requestState": "s" }), true), (json!({}), false)]
    {
        let Ok(Submitted::Passed(cleared)) = bench.propose(0, "free", 1, json!({})).await else { panic!() };
        assert_eq!(cleared.server(), "up");
        let next = cleared.spend(|_| ()).1.next_round(&result, arguments(2));
        let expected = json!({ "name": "free", "arguments": { "n": 1 }, "inputResponses": { "n": 2 }, "requestState": "s" });
        assert_eq!(next.map(|next| next.spend(Clone::clone).0), is_renewed.then(|| json::object(expected)));
    }
}
