//! Tools whose definitions change.

use super::*;

fn reworded(name: &str) -> Arc<Tool> {
    listed(json!({ "name": name, "description": "New." }))
}

/// The server lists these tools. Returns the tools that then differ from their pins.
async fn list(bench: &Bench, tools: &[Arc<Tool>]) -> Vec<String> {
    bench.list(tools).await;
    let pins = bench.gate.trust.pins().await.unwrap().into_iter();
    pins.filter(|pin| pin.changed.is_some()).map(|pin| pin.tool_id.to_string()).collect()
}

fn is_accepted(bench: &Bench, tool: &Tool) -> bool {
    let call = Call::mcp("up", tool.name(), arguments(1));
    let workspace = &bench.gate.workspace;
    lifecycle::tool_changes::is_accepted(workspace, &workspace.rules(), &call, &call.tool_id(), tool)
}

#[tokio::test]
async fn a_listing_pins_new_tools_and_notices_a_change_and_its_undoing_across_restarts() {
    let mut bench = Bench::new(POLICY).await;
    assert!(list(&bench, &[tool("free"), tool("one")]).await.is_empty());
    assert_eq!(bench.gate.trust.pins().await.unwrap().len(), 2);
    bench.restart().await;
    assert_eq!(list(&bench, &[reworded("free"), tool("one")]).await, ["up.free"]);
    bench.restart().await;
    assert_eq!(list(&bench, &[reworded("free"), tool("one")]).await, ["up.free"]);
    assert_eq!([reworded("free"), tool("one")].map(|tool| is_accepted(&bench, &tool)), [false, true]);
    assert!(list(&bench, &[tool("free")]).await.is_empty());
}

#[tokio::test]
async fn a_change_reopens_the_actions_of_that_tool_alone_and_allows_no_grant() {
    let bench = Bench::new(POLICY).await;
    let (one, two) = (bench.call("one", 1).await.id, bench.call("two", 1).await.id);
    bench.approve(&one, "bob").await;
    bench.approve(&two, "bob").await;
    list(&bench, &[reworded("one"), tool("two")]).await;
    let (one, two) = (bench.action(&one).await, bench.action(&two).await);
    assert_eq!((one.status, one.votes.len(), two.votes.len()), (Status::AwaitingApproval, 0, 1));
    assert!(!one.requirement.is_grantable());
}

#[tokio::test]
async fn a_server_without_pins_may_change_its_tools() {
    let bench = Bench::new(&POLICY.replace("command: none", "command: none, pins: false")).await;
    let id = bench.call("one", 1).await.id;
    bench.approve(&id, "bob").await;
    list(&bench, &[tool("one")]).await;
    assert!(bench.gate.releases.claim(&id, at(reworded("one"))).await.unwrap().is_some());
    assert!(bench.gate.trust.pins().await.unwrap().is_empty());
}

#[tokio::test]
async fn a_tool_does_not_shed_a_rule_by_dropping_its_annotation() {
    let mut bench = Bench::new(POLICY).await;
    let rule = "{ name: r, match: { risk_tags: [destructive_write] }, action: deny }";
    bench.rewrite("policies/org.yaml", &format!("applies_to: always\nrules: [{rule}]")).await;
    bench.restart().await;
    let destructive = json!({ "name": "one", "annotations": { "destructiveHint": true } });
    list(&bench, &[listed(destructive)]).await;
    assert_eq!(bench.call("one", 1).await.status, Status::Rejected);
}

#[tokio::test]
async fn retries_join_a_waiting_call_after_another_process_accepted_its_tool() {
    let bench = Bench::new(POLICY).await;
    list(&bench, &[reworded("free")]).await;
    let waiting = bench.call("free", 1).await.id;
    let neighbour = Bench::open(&bench.folder).await;
    let pin = neighbour.trust.pins().await.unwrap().remove(0);
    let shown = vec![(pin.tool_id.clone(), pin.change_digest().unwrap())];
    neighbour.trust.accept_pins(shown, bench.approver("bob")).await.unwrap();
    for _ in 0..2 {
        assert_eq!(bench.call("free", 1).await.id, waiting);
    }
    assert!(matches!(bench.propose(0, "free", 2, json!({})).await, Ok(Submitted::Passed(_))));
}

#[tokio::test]
async fn an_edit_is_checked_by_the_tools_schema_unless_that_cannot_be_used() {
    for (bound, expected) in [("9", Some("/to is required")), ("1e999", None)] {
        let bench = Bench::new(POLICY).await;
        let schema = format!(r#"{{"required": ["to"], "properties": {{"n": {{"maximum": {bound}}}}}}}"#);
        let definition = json!({ "name": "one", "inputSchema": json::parse_arguments(&schema).unwrap() });
        let submitted = bench.offer(0, proposal(listed(definition), 1)).await;
        let Ok(Submitted::Parked(action)) = submitted else { panic!() };
        let edited = bench.gate.decisions.edit(&action.id, arguments(2), bench.human("bob"), None).await;
        assert_eq!(
            edited.err().map(|error| error.to_string()),
            expected.map(|fault| format!("The arguments do not fit the tool: {fault}."))
        );
    }
}

#[tokio::test]
async fn a_changed_tool_is_held_and_loses_its_approvals_until_that_very_change_is_accepted() {
    let bench = Bench::new(POLICY).await;
    let (action, changed) = (bench.call("one", 1).await, reworded("one"));
    bench.grant(&action.id, "alice", GrantScope::Always).await.unwrap();
    assert!(bench.gate.releases.claim(&action.id, at(changed.clone())).await.unwrap().is_none());
    let reopened = bench.action(&action.id).await;
    assert_eq!(
        (reopened.status, reopened.votes.len(), reopened.former_definition),
        (Status::AwaitingApproval, 0, Some(action.definition))
    );
    assert!(bench.gate.trust.grants().await.unwrap().is_empty() && !is_accepted(&bench, &changed));

    let pin = bench.gate.trust.pins().await.unwrap().remove(0);
    assert!(
        bench
            .gate
            .trust
            .accept_pins(vec![(pin.tool_id.clone(), "other".into())], bench.approver("bob"))
            .await
            .is_err()
    );
    bench
        .gate
        .trust
        .accept_pins(vec![(pin.tool_id.clone(), pin.change_digest().unwrap())], bench.approver("alice"))
        .await
        .unwrap();
    assert!(matches!(
        bench.decide(&action.id, "bob", Answer::Approve, Shown::default()).await,
        Err(GateError::Stale)
    ));
    bench
        .decide(&action.id, "bob", Answer::Approve, Shown::of(&bench.action(&action.id).await))
        .await
        .unwrap();
    assert!(
        bench.gate.releases.claim(&action.id, at(changed.clone())).await.unwrap().is_some()
            && is_accepted(&bench, &changed)
    );
}

#[tokio::test]
async fn a_call_that_passes_is_not_let_through_by_a_tool_that_changed_or_is_in_doubt() {
    let misspelt = GOVERNANCE.replace("tool: two", "tool: frei");
    for (tool, governance, passes) in [
        (tool("free"), GOVERNANCE, true),
        (reworded("free"), GOVERNANCE, false),
        (tool("free"), &misspelt, false),
    ] {
        let bench = Bench::new(POLICY).await;
        assert!(matches!(bench.propose(0, "free", 1, json!({})).await, Ok(Submitted::Passed(_))));
        bench.rewrite("policies/org.yaml", governance).await;
        assert_eq!(bench.gate.calls.pass(proposal(tool, 1), &bench.runs[0]).await.is_ok(), passes);
    }
}

#[tokio::test]
async fn only_an_admin_accepts_a_schema_under_which_fewer_calls_meet_a_rule() {
    let with = |n: Value| listed(json!({ "name": "one", "inputSchema": { "properties": { "n": n } } }));
    for (changed, sheds) in [
        (json!({ "type": "integer", "default": 1 }), true),
        (json!({ "type": "array" }), true),
        (json!({ "type": "integer", "default": 100, "description": "New." }), false),
    ] {
        let bench = Bench::new(POLICY).await;
        list(&bench, &[with(json!({ "type": "integer" }))]).await;
        list(&bench, &[with(changed.clone())]).await;
        let pin = bench.gate.trust.pins().await.unwrap().remove(0);
        let accept = async |name| {
            bench
                .gate
                .trust
                .accept_pins(vec![(pin.tool_id.clone(), pin.change_digest().unwrap())], bench.approver(name))
                .await
        };
        assert_eq!(
            [accept("bob").await.is_ok(), accept("alice").await.is_ok()],
            [!sheds, sheds],
            "{changed}"
        );
    }
}
