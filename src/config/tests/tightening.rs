//! Governance only tightens, whatever the rules.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::action::{Agent, Proof, Reviewer, Vote};

fn one_of(choices: Value) -> impl Strategy<Value = Value> + Clone {
    proptest::sample::select(choices.as_array().unwrap().clone())
}

fn condition() -> impl Strategy<Value = Value> {
    let choices = json!([
        {},
        { "n": { "gt": 5 } },
        { "n": { "lte": 5 } },
        { "n": 5, "to": "A" },
        { "to": { "not_in": ["A"] } },
    ]);
    one_of(choices).prop_map(|matchers| json!({ "args_match": matchers }))
}

fn rule() -> impl Strategy<Value = Value> {
    let selector = one_of(json!([{}, { "tool": "pay" }, { "tool": "r*" }, { "risk_level": "high" }]));
    let effect = one_of(json!([
        { "action": "deny" },
        {},
        { "grantable": true },
        { "timeout": "1m" },
        { "timeout": "9d" },
        { "approvers": { "quorum": 2, "allow_requester": true } },
        { "approvers": { "roles": ["finance"] }, "timeout": "1h" },
        { "approvers": { "roles": ["ops"] }, "grantable": true },
    ]));
    (selector, condition(), effect).prop_map(|(selector, condition, mut rule)| {
        (rule["match"], rule["condition"]) = (selector, condition);
        rule
    })
}

/// Every set of votes that three people could cast, in person or by grant.
fn ballots() -> impl Iterator<Item = Vec<Vote>> {
    (0..27_usize).map(|ballot| {
        let people = [
            ("alice", "finance", ballot % 3),
            ("bob", "finance", ballot / 3 % 3),
            ("eve", "ops", ballot / 9),
        ];
        let vote = |(name, role, how): (&str, &str, usize)| {
            let reviewer = Reviewer { name: name.into(), roles: vec![role.into()] };
            (how > 0).then(|| Vote {
                reviewer,
                proof: Proof::ApiToken,
                at: jiff::Timestamp::UNIX_EPOCH,
                grant: (how == 2).then(String::new),
                more_grants: Vec::new(),
            })
        };
        people.into_iter().filter_map(vote).collect()
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 400,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn adding_a_governance_rule_never_makes_a_verdict_looser(
        own in prop_oneof![
            one_of(json!([true, false])),
            condition().prop_map(|condition| json!({ "condition": condition })),
        ],
        mut rules in proptest::collection::vec(rule(), 1..5),
        added in any::<proptest::sample::Index>(),
        tool in proptest::sample::select(vec!["pay", "read", "hidden"]),
        arguments in one_of(json!([{}, { "n": 5, "to": "A" }, { "n": 9, "to": "B" }, { "n": "many" }, { "N": 1 }])),
    ) {
        rules.iter_mut().enumerate().for_each(|(index, rule)| rule["name"] = index.to_string().into());
        let judge = |rules: &[Value]| {
            of_server(json!({ "approval": own, "allowed_tools": ["pay", "read"] }), rules)
                .judge(Case { call: &call(tool, &arguments), definition: &Value::Null })
        };
        let after = judge(&rules);
        rules.remove(added.index(rules.len()));
        let before = judge(&rules);
        let rank = |verdict: &Verdict| {
            ["pass", "hold", "deny", "hidden"].iter().position(|name| *name == verdict.name())
        };
        prop_assert!(rank(&after) >= rank(&before));
        if let (Verdict::Hold(before), Verdict::Hold(after)) = (before, after) {
            let agent = Agent::remote("", "bot", Some("alice"));
            let (start, day) = (jiff::Timestamp::UNIX_EPOCH, std::time::Duration::from_secs(86_400));
            prop_assert!(ballots().all(|votes| before.is_met(&votes, &agent) || !after.is_met(&votes, &agent)));
            prop_assert!(after.expiry(start, day) <= before.expiry(start, day));
            prop_assert!(before.is_grantable() || !after.is_grantable());
        }
    }
}
