//! Digests, revisions, codes, and who is still awaited.

use super::*;

fn vote(name: &str) -> Vote {
    Vote {
        reviewer: human(name).reviewer,
        proof: Proof::Terminal,
        at: START,
        grant: None,
        more_grants: Vec::new(),
    }
}

fn two_others() -> Need {
    let approvers = Approvers { roles: Vec::new(), quorum: 2, allow_requester: false };
    Need { approvers, ..Need::anyone("two", "") }
}

#[test]
fn a_digest_is_of_workspace_server_tool_and_arguments() {
    let Action { call, digest, .. } = action(json!({ "to": "A", "n": 1 }));
    assert_eq!(digest, Digest::of_text(r#"["w","mcp_tool","bank","pay",{"n":1,"to":"A"},null]"#));
    assert_eq!(digest, Digest::from(format!(" {digest} ").to_uppercase().as_str()));
    assert_eq!((digest.as_str().len(), digest.short()), (64, &digest.to_string()[..12]));
    assert_ne!(call.fingerprint("other"), digest);
}

#[test]
fn a_masked_value_cannot_be_guessed_from_the_digest() {
    let (first, second) = (action(json!({ "pin": 1 })), action(json!({ "pin": 1 })));
    assert!(
        first.fingerprint == second.fingerprint && first.digest != second.digest && first.id != second.id
    );
    assert_eq!(first.shown_arguments()["pin"], MASK);
}

#[test]
fn each_kind_of_call_has_ids_of_its_own() {
    let ids = [Kind::McpTool, Kind::LocalTool, Kind::LocalAgent, Kind::RemoteAgent]
        .map(|kind| Call { kind, ..Call::mcp("a", "b", Object::new()) }.tool_id().to_string());
    assert_eq!(ids, ["a.b", "local_tools:a", "local_agents:a", "remote_agents:a.b"]);
}

#[test]
fn an_edit_is_a_new_revision_with_no_votes_that_remembers_the_agents_arguments() {
    let mut action = action(json!({ "to": "A", "pin": 1, "memo": "" }));
    assert_eq!(action.edit_summary(), None);
    action.votes.push(vote("bob"));
    for to in ["B", "A"] {
        action.revise("w", json::object(json!({ "to": to, "pin": 2, "n": 1 })), Default::default(), "bob");
    }
    assert_eq!((action.revision, action.voidings, action.votes.len()), (3, 2, 0));
    assert!(action.digest != action.first_digest && action.digest == action.true_digest("w"));
    assert_eq!(action.edit_summary().unwrap(), "Edited by bob (changed: pin, n, memo)");
}

#[test]
fn a_code_is_bound_to_its_reviewer_and_version_and_forgives_look_alikes() {
    let mut action = Action { seed: "known".into(), ..action(json!({})) };
    let codes: Vec<_> = (0..99).map(|n| action.code_for(&n.to_string()).expose().to_owned()).collect();
    for (reviewer, code) in codes.iter().enumerate() {
        let typed = format!(" {}-", code.to_lowercase().replace('0', "o").replace('1', "l"));
        assert!(code.len() == 6 && action.is_code_of(&reviewer.to_string(), &typed));
        assert!(!action.is_code_of("other", code));
    }
    assert_eq!(codes.concat().chars().collect::<std::collections::HashSet<_>>().len(), 32);
    action.void_votes();
    assert!(!action.is_code_of("0", &codes[0]));
    action.wrong_codes = 2;
    assert_eq!(action.code_attempts_left(), 3);
}

#[test]
fn only_those_who_may_vote_and_have_not_are_awaited() {
    let mut action = action(json!({}));
    assert!(!action.needs_particular_people() && !action.is_approvable());
    action.requirement.needs.push(two_others());
    action.votes = vec![vote("Bob"), Vote { grant: Some("g".into()), ..vote("carol") }];
    let awaited =
        |action: &Action| ["alice", "bob", "carol"].map(|name| action.awaits(&human(name).reviewer));
    assert_eq!((awaited(&action), action.is_approvable()), ([false, false, true], true));
    action.votes.pop();
    assert!(action.needs_particular_people());
    assert_eq!(action.standing(), "Waiting for 1 reviewer, other than alice (rule two).");
    action.status = Status::Rejected;
    assert_eq!((awaited(&action), action.still_needed().len()), ([false; 3], 0));
}

#[test]
fn only_a_waiting_action_escalates_and_only_a_rule_moves_its_expiry() {
    let mut action = action(json!({}));
    let escalation = Some(Escalation { roles: Vec::new(), timeout: HOUR });
    action.requirement.needs.push(Need { timeout: Some(HOUR / 2), escalation, ..two_others() });
    action.shorten_expiry();
    assert_eq!(time::between(START, action.expires_at), HOUR / 2);
    assert!(!Action { status: Status::Approved, ..action.clone() }.escalate());
    assert!(action.escalate());
    assert_eq!(time::stamp(action.expires_at), "1970-01-01T01:30:00Z");
}

#[test]
fn the_standing_names_who_decided() {
    let standing = |status, by: Option<Actor>| {
        let resolution = by.map(|by| Resolution { by, at: START, reason: Some("why".into()) });
        Action { status, resolution, votes: vec![vote("bob"), vote("carol")], ..action(json!({})) }.standing()
    };
    let eve = || Some(human("eve").actor());
    assert_eq!(standing(Status::Executed, eve()), "Approved by bob and carol, and executed.");
    assert_eq!(
        standing(Status::Cancelled, eve()),
        "Cancelled by eve in a terminal. It did not run. Reason: why"
    );
    assert!(standing(Status::Rejected, Some(Actor::policy())).starts_with("Rejected by policy. "));
    assert!(standing(Status::Expired, eve()).contains("although approved by bob and carol"));
    assert!(standing(Status::Expired, None).contains("nobody decided"));
}

#[test]
fn purging_removes_whatever_may_quote_the_call_and_still_knows_its_retry() {
    for (by, reason) in [(Actor::policy(), None), (human("bob").actor(), Some("A".to_owned()))] {
        let mut action = action(json!({ "to": "A" }));
        action.call.parent_input = Some(action.call.arguments.clone());
        action.resolution = Some(Resolution { by, at: START, reason: Some("A".into()) });
        let (fingerprint, other) = (action.fingerprint.clone(), Digest::of_text("other"));
        assert!(action.began_as(&fingerprint) && !action.began_as(&other));
        action.purge();
        assert!(
            action.began_as(&fingerprint) && !action.began_as(&other) && action.fingerprint != fingerprint
        );
        assert_eq!(action.call, Call::mcp("bank", "pay", Object::new()));
        assert_eq!(action.resolution.unwrap().reason, reason);
    }
}

#[test]
fn an_error_result_is_a_failure_and_no_answer_is_unknown() {
    let outcomes = [
        Outcome::Result(json!({ "isError": false })),
        Outcome::Result(json!({ "isError": true })),
        Outcome::NotSent(String::new()),
        Outcome::Unknown(String::new()),
    ];
    assert_eq!(
        outcomes.map(|outcome| outcome.status()),
        [Status::Executed, Status::Failed, Status::Failed, Status::OutcomeUnknown]
    );
}
