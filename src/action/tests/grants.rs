//! What a grant covers, and whom it names.

use super::*;

#[test]
fn a_grant_covers_its_tool_for_its_agent_run_and_time() {
    let like = action(json!({ "n": 1 }));
    let mut calls = [(); 4].map(|()| action(json!({ "n": 2 })));
    calls[1].origin.run = "run_2".into();
    calls[2].origin.agent = Agent::remote("oidc", "bot", Some("alice"));
    calls[3].call.tool = "close".into();
    let cases = [
        (GrantScope::Run, [true, false, false, false], "bot for alice", "its run ends"),
        (GrantScope::For(HOUR), [true, true, false, false], "bot for alice", "1970-01-01T01:00:00Z"),
        (GrantScope::Always, [true, true, true, false], "any agent", "revoked"),
    ];
    for (scope, covered, who, end) in cases {
        let grant = Grant::like(&like, scope, human("bob"), START);
        assert_eq!(calls.each_ref().map(|call| grant.covers(call, START)), covered, "{scope:?}");
        assert_eq!(grant.covers(&like, time::after(START, HOUR)), scope != GrantScope::For(HOUR));
        assert_eq!(grant.process.is_some(), scope == GrantScope::Run);
        assert_eq!(grant.describe(), format!("{who} may call bank.pay with any arguments, until {end}"));
    }
}

#[test]
fn a_local_agent_is_its_user_folder_and_roots_whatever_its_client_is_called() {
    let key = |user, folder, roots: &[String], name| Agent::local(user, folder, roots, name).key;
    let others = [key("b", "/", &[], "ide"), key("a", "/x", &[], "ide"), key("a", "/", &["r".into()], "ide")];
    assert!(
        key("a", "/", &[], "ide") == key("a", "/", &[], "cli")
            && !others.contains(&key("a", "/", &[], "ide"))
    );
    assert_eq!(Agent::local("a", "/", &[], "a").describe(), "a");
}

#[test]
fn only_the_admin_role_makes_an_admin() {
    let admin = Reviewer { name: "bob".into(), roles: vec!["finance".into(), Reviewer::ADMIN.into()] };
    assert!(admin.is_admin() && !human("admin").reviewer.is_admin());
}
