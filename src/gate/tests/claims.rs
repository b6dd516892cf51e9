//! What a claim checks at the last moment.

use futures::future::BoxFuture;

use super::*;

/// Its `free` answers every look with the same text.
struct Unchanging;

impl PreviewServer for Unchanging {
    fn tool(&self, name: &str) -> Option<Arc<Tool>> {
        Some(tool(name))
    }

    fn send(&self, _: Cleared, _: Arc<Tool>) -> BoxFuture<'_, Outcome> {
        Box::pin(async { Outcome::Result(json!({ "content": [{ "type": "text", "text": "the same" }] })) })
    }
}

#[tokio::test]
async fn a_look_releases_only_the_action_that_it_was_made_for_and_only_at_once() {
    let previews = "command: none, previews: { one: { tool: free, arguments: { n: 0 } } }";
    let bench = Bench::new(&POLICY.replace("command: none", previews)).await;
    let approved = async |n| {
        let Submitted::NeedsPreview(unstored) = bench.propose(0, "one", n, json!({})).await.unwrap() else {
            panic!("it has no preview")
        };
        let fresh = bench.gate.previews.first_look(&unstored.draft, &Unchanging).await;
        let Submitted::Parked(action) = bench.gate.calls.submit_with_preview(*unstored, fresh).await.unwrap()
        else {
            panic!("it was not stored")
        };
        bench.approve(&action.id, "bob").await;
        action.id
    };
    let (own, other) = (approved(1).await, approved(2).await);
    let look = async |id| bench.gate.previews.look_again(id, &Unchanging).await.unwrap();
    let releases = async |fresh| {
        bench.gate.releases.claim(&own, Destination { fresh, ..at(tool("one")) }).await.unwrap().is_some()
    };
    assert!(!releases(None).await);
    assert!(!releases(look(&other).await).await);
    let old = look(&own).await;
    skip_time(11).await;
    assert!(!releases(old).await);
    assert!(releases(look(&own).await).await);
}

#[tokio::test]
async fn a_hook_claims_only_a_clients_own_call_and_only_the_revision_that_it_has_read() {
    let shell = "action_space:\n  local_tools: [{ alias: shell, approval: true }]";
    let mut bench = Bench::new(&POLICY.replace("action_space:", shell)).await;
    bench
        .rewrite("policies/org.yaml", &GOVERNANCE.replace("name: cap,", "name: cap, match: { tool: one },"))
        .await;
    bench.restart().await;
    let call = Call {
        kind: crate::action::Kind::LocalTool,
        client: Some("claude-code".into()),
        ..Call::mcp("shell", "Bash", json::object(json!({ "command": "make" })))
    };
    let (asked, proxied) =
        (bench.gate.hooks.ask(call, None).await.unwrap().unwrap(), bench.call("one", 1).await);
    let edited = Answer::EditInto(json::object(json!({ "command": "make test" })));
    let now = bench.decide(&asked.id, "bob", edited, Shown::default()).await.unwrap();
    bench.approve(&proxied.id, "bob").await;
    for (action, succeeds) in [(&proxied, false), (&asked, false), (&now, true), (&now, false)] {
        let claimed = bench.gate.hooks.claim(&action.id, action.digest.clone()).await.unwrap();
        assert_eq!(claimed.is_some(), succeeds, "{:?}", action.call.arguments);
    }
}

#[tokio::test]
async fn a_grant_for_every_agent_releases_nothing_once_its_maker_is_no_admin() {
    let bench = Bench::new(POLICY).await;
    let by_another = async |n| match bench.propose(1, "one", n, json!({})).await.unwrap() {
        Submitted::Parked(action) => action,
        _ => panic!("it was not stored"),
    };
    bench.grant(&by_another(0).await.id, "alice", GrantScope::Always).await.unwrap();
    let (first, second) = (by_another(1).await, by_another(2).await);
    assert!(bench.claim(&first.id, "one").await.is_some());
    bench.rewrite("policy.yaml", &POLICY.replace("[admin, finance]", "[finance]")).await;
    assert!(bench.claim(&second.id, "one").await.is_none());
}
