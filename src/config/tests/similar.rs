//! Which grant for similar calls goes with a held call, and what it covers.

use serde_json::{Value, json};

use super::scene::Scene;
use crate::action::{Mask, Offer, Similar};
use crate::policy::{Case, Held, Policy, Verdict};

impl Scene {
    fn with_held<T>(&self, policy: &Policy, arguments: &Value, ask: impl FnOnce(&Held<'_>) -> T) -> T {
        let call = self.call(arguments);
        let case = Case { call: &call, definition: &Value::Null };
        let Verdict::Hold(requirement) = policy.judge(case) else { panic!("{arguments} is not held") };
        ask(&Held::new(policy, None, case, &requirement))
    }

    fn offer(&self, policy: &Policy, arguments: Value) -> Offer {
        self.with_held(policy, &arguments, |held| held.offer(&Mask::default()))
    }

    fn grant(&self, policy: &Policy, arguments: Value) -> Similar {
        match self.offer(policy, arguments) {
            Offer::Drawn(similar) => similar,
            other => panic!("{other:?}"),
        }
    }
}

#[test]
fn a_grant_names_only_the_outermost_folders_that_the_rule_lacks() {
    let scene = Scene::new();
    let policy = scene.policy(json!({ "shell": "read_only" }));
    for (command, words) in [
        ("touch src/x src/y/z build/x", "to change files in `/project/src` and `/project/build`"),
        ("rmdir build", "to change files in `/project`"),
        ("cat notes.txt ../outside/file", "to read in `/outside`"),
        ("sort ../outside/file -o ../outside/new", "to change files in `/outside`"),
    ] {
        let grant = scene.grant(&policy, json!({ "a": command }));
        assert_eq!(grant.words.replace(scene.root.to_str().unwrap(), ""), words);
    }
}

#[test]
fn no_grant_is_offered_that_would_say_less_than_it_allows() {
    let scene = Scene::new();
    let plain = json!({ "shell": "read_only" });
    let many_folders: String = (0..20).map(|n| format!(" a_folder_{n}/x")).collect();
    for (matcher, command, why) in [
        (&plain, "touch /x".to_owned(), "too wide"),
        (&plain, "touch ~/x".to_owned(), "too wide"),
        (&plain, "touch .env".to_owned(), "secrets"),
        (&plain, "rm -r build".to_owned(), "delet"),
        (&plain, format!("touch{many_folders}"), "one sentence"),
        (&json!({ "shell": "read_only", "pattern": "touch .*" }), "touch x".to_owned(), "cannot add to"),
    ] {
        let offer = scene.offer(&scene.policy(matcher.clone()), json!({ "a": command }));
        assert!(matches!(&offer, Offer::Barred(words) if words.contains(why)), "{command}: {offer:?}");
    }
    let masked = |held: &Held<'_>| held.offer(&Mask::new(&["a".into()]));
    let offer = scene.with_held(&scene.policy(plain), &json!({ "a": "touch x" }), masked);
    assert!(matches!(&offer, Offer::Barred(words) if words.contains("masked")), "{offer:?}");
}

#[test]
fn a_call_with_an_argument_that_the_rule_does_not_know_gets_no_grant() {
    let scene = Scene::new();
    let policy = scene.policy(json!({ "shell": "read_only" }));
    let offer = scene.offer(&policy, json!({ "a": "touch x", "env": "PATH=." }));
    assert!(matches!(&offer, Offer::Barred(words) if words.contains("could change what")), "{offer:?}");
}

#[test]
fn grants_add_up_only_if_they_read_the_argument_alike() {
    let scene = Scene::new();
    let (shell, within) =
        (scene.policy(json!({ "shell": "read_only" })), scene.policy(json!({ "within": "linked" })));
    let [in_src, in_build] = ["touch src/x", "touch build/x"].map(|a| scene.grant(&shell, json!({ "a": a })));
    let as_a_path = scene.grant(&within, json!({ "a": "build/x" }));
    let covers = |grants: &[&Similar]| {
        scene.with_held(&shell, &json!({ "a": "touch src/y build/y" }), |held| held.is_covered_by(grants))
    };
    assert!(covers(&[&in_src, &in_build]));
    assert!(!covers(&[&in_src]));
    assert!(!covers(&[&in_src, &as_a_path]));
}

#[test]
fn a_grant_that_leaves_an_argument_free_ends_when_a_rule_reads_it_as_a_command() {
    let scene = Scene::new();
    let (policy, arguments) = (scene.policy(json!({ "shell": "read_only" })), json!({ "a": "rm -rf build" }));
    let call = scene.call(&arguments);
    let mut grant = Similar::new(&call);
    grant.keep(&call, &[], &[&"a".to_owned()]).unwrap();
    assert!(grant.admits(&call));
    assert!(!scene.with_held(&policy, &arguments, |held| held.is_covered_by(&[&grant])));
}
