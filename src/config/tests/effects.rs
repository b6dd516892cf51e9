//! Commands, statements and paths, judged on a real folder.

use serde_json::{Value, json};

use super::scene::Scene;
use crate::action::{Mask, Risk, Weight};
use crate::policy::{Case, Verdict};

impl Scene {
    /// Each text of a file of cases must pass the policies from its heading's on, and none before.
    fn assert_cases(&self, cases: &str, levels: &[(&str, Value)]) {
        let policies: Vec<_> = levels.iter().map(|(_, matcher)| self.policy(matcher.clone())).collect();
        let (mut heading, mut wrong) = (Vec::new(), Vec::new());
        for line in cases.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
            if let Some(words) = line.strip_prefix("= ") {
                heading = words.split(' ').collect();
                continue;
            }
            let least = levels.iter().position(|(name, _)| *name == heading[0]).unwrap_or(levels.len());
            for (level, policy) in policies.iter().enumerate() {
                let verdict = self.judge(policy, json!({ "a": line.replace('⏎', "\n") }));
                let is_right = match &verdict {
                    Verdict::Hold(held) => {
                        level < least
                            && heading[1..].iter().all(|tag| held.risk.tags.iter().any(|own| own == tag))
                    }
                    _ => level >= least,
                };
                if !is_right {
                    let why = if let Verdict::Hold(held) = &verdict { &held.needs[0].why } else { "passes" };
                    wrong.push(format!("{line}  [{}: {why}]", levels[level].0));
                    break;
                }
            }
        }
        assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    }
}

#[test]
fn each_command_passes_under_the_least_that_covers_it() {
    let runs = ["cargo test", "git commit", "git push", "python", "mytool", "rm -r build"];
    let levels = [
        ("read_only", json!({ "shell": "read_only" })),
        ("writes", json!({ "shell": { "writes": "." } })),
        ("runs", json!({ "shell": { "writes": ".", "runs": runs } })),
    ];
    Scene::new().assert_cases(include_str!("../../../tests/data/commands.txt"), &levels);
}

#[test]
fn only_sql_that_reads_in_every_dialect_passes() {
    let levels = [("read_only", json!({ "sql": "read_only" }))];
    Scene::new().assert_cases(include_str!("../../../tests/data/statements.txt"), &levels);
}

#[test]
fn whatever_destroys_is_worded_as_a_danger_and_no_step_is_lost() {
    let (scene, mut dangers) = (Scene::new(), 0);
    let files = [
        ("shell", include_str!("../../../tests/data/commands.txt")),
        ("sql", include_str!("../../../tests/data/statements.txt")),
    ];
    for (language, cases) in files {
        let policy = scene.policy(json!({ language: "read_only" }));
        for text in cases.lines().map(|line| line.replace('⏎', "\n")) {
            let call = scene.call(&json!({ "a": text }));
            let case = Case { call: &call, definition: &Value::Null };
            let outline = policy.outline(case, &Mask::default());
            let lines = outline.scripts[0].lines(&text);
            assert_eq!(lines.iter().map(|(line, _)| *line).collect::<String>(), text);
            if let Verdict::Hold(held) = policy.judge(case)
                && held.risk.tags.iter().any(|tag| tag == Risk::DESTRUCTIVE)
            {
                assert_eq!(outline.consequences[0].weight, Weight::Danger, "{text}");
                assert!(lines.iter().any(|(_, weight)| *weight == Weight::Danger), "{text}");
                dangers += 1;
            }
        }
    }
    assert!(dangers > 20, "{dangers}");
}

#[test]
fn a_named_dialect_and_named_functions_pass_more() {
    let scene = Scene::new();
    let cases = [
        (json!({ "dialect": "postgres" }), "SELECT $$a$$, backup FROM t", "SELECT `a` FROM t LIMIT 1, 2"),
        (json!({ "dialect": "MySQL" }), r"SELECT 'it\'s'", r"SELECT 'a\'; DROP TABLE t; -- '"),
        (
            json!({ "functions": ["Similarity", "geo.near"] }),
            "SELECT SIMILARITY(a), geo.near(b)",
            "SELECT near(b)",
        ),
    ];
    for (options, passing, held) in cases {
        let (plain, own) =
            (scene.policy(json!({ "sql": "read_only" })), scene.policy(json!({ "sql": options })));
        let verdicts = [(&plain, passing), (&own, passing), (&own, held)]
            .map(|(policy, sql)| scene.judge(policy, json!({ "a": sql })).name());
        assert_eq!(verdicts, ["hold", "pass", "hold"], "{passing}");
    }
}

#[test]
fn a_prefix_covers_a_risky_effect_only_if_it_names_it() {
    let scene = Scene::new();
    let cases = [
        ("git", "git commit -m x", "git push"),
        ("git", "git checkout -b x", "git checkout ."),
        ("git reset", "git reset HEAD", "git reset --hard"),
        ("git push --force", "git push --force origin", "git push origin +main"),
        ("rm", "rm notes.txt", "rm -rf build"),
        ("rm -rf", "rm -rf build", "rm -rf ../outside"),
        ("rm -rf", "rm -rf src build", "rm -rf ."),
        ("rm -rf", "rm -rf src", "rm -rf .git"),
        ("npm", "npm test", "npm install"),
        ("sudo cat", "sudo cat notes.txt", "sudo cat /etc/passwd"),
        ("timeout", "timeout 1 ls", "timeout 1 make"),
        ("python -c", "python -c 'print(1)'", "python -m pip install x"),
        ("cat /etc/hosts", "cat /etc/hosts", "cat /etc/hosts /etc/passwd"),
        ("sort /etc/hosts", "sort /etc/hosts", "sort /etc/hosts -o /etc/hosts"),
        ("FOO=1 make", "FOO=1 make", "FOO=2 make"),
        ("cat .env", "cat notes.txt", "cat .env"),
    ];
    for (prefix, passing, held) in cases {
        let policy = scene.policy(json!({ "shell": { "writes": ["."], "runs": [prefix] } }));
        let verdicts = [passing, held].map(|command| scene.judge(&policy, json!({ "a": command })).name());
        assert_eq!(verdicts, ["pass", "hold"], "{prefix}: {passing}, {held}");
    }
}

#[test]
fn a_command_is_also_judged_from_the_folder_that_its_call_names_and_as_a_list() {
    let scene = Scene::new();
    let policy = scene.policy(json!({ "shell": { "reads": ["src", "~"], "writes": "build" } }));
    let cases = [
        (json!({ "a": "cat src/a.rs ~/x > build/out" }), "pass"),
        (json!({ "a": "cat notes.txt" }), "hold"),
        (json!({ "a": "rmdir build" }), "hold"),
        (json!({ "a": "pwd", "cwd": "src" }), "pass"),
        (json!({ "a": "pwd", "cwd": "/etc" }), "hold"),
        (json!({ "a": "pwd", "cwd": "$HOME" }), "hold"),
        (json!({ "a": "pwd", "cwd": ["src"] }), "hold"),
        (json!({ "a": "touch build/a", "cwd": "src" }), "hold"),
        (json!({ "a": ["cat src/a.rs", "pwd"] }), "pass"),
        (json!({ "a": ["cd build", "touch build/../../src/x"] }), "hold"),
        (json!({ "a": ["rm", "pwd"] }), "hold"),
        (json!({ "a": 7 }), "hold"),
    ];
    for (arguments, verdict) in cases {
        assert_eq!(scene.judge(&policy, arguments.clone()).name(), verdict, "{arguments}");
    }
}

#[test]
fn a_path_is_within_a_folder_only_where_it_really_leads() {
    let scene = Scene::new();
    let (policy, root) = (scene.policy(json!({ "within": [".", "~/docs"] })), scene.root.display());
    let inside = format!(
        ". src/a.rs new/deep/file ./src/../notes.txt alias é/file ~/docs/x {root}/project/src routes/$id/.env.example"
    );
    let outside = format!(
        ".. ../outside/file src/../../outside linked/out/file linked/dangling linked/loop \
         linked/out/../x {root}/project2 \
         {root}/outside/in ~ ~/other ~root/x / .env .git/config .claude/x rules.yaml e\u{301}/file file:///etc/passwd \
         a/$HOME %2e%2e/x ..\\x -rf src/* .en? {{..,x}}/a .github '/etc/passwd'"
    );
    let verdict = |path: &str| scene.judge(&policy, json!({ "a": path })).name();
    for path in inside.split_whitespace() {
        assert_eq!(verdict(path), "pass", "{path}");
    }
    for path in outside.split_whitespace().chain(["", " /etc/passwd", "a\0b", "a\n/etc"]) {
        assert_eq!(verdict(path), "hold", "{path}");
    }
    let everywhere = scene.policy(json!({ "within": "/" }));
    for (path, verdict) in
        [("../outside", "pass"), ("../state/signing.key", "hold"), ("../state", "hold"), ("..", "hold")]
    {
        assert_eq!(scene.judge(&everywhere, json!({ "a": path })).name(), verdict, "{path}");
    }
}

#[test]
fn text_that_is_too_long_or_too_deep_is_held_with_the_reason() {
    let scene = Scene::new();
    let (shell, sql) =
        (scene.policy(json!({ "shell": "read_only" })), scene.policy(json!({ "sql": "read_only" })));
    let cases = [
        (&shell, format!("echo {}", "a".repeat(1 << 20)), "too long"),
        (&shell, "ls;".repeat(9000), "too long"),
        (&shell, "ls;".repeat(900), "too many things"),
        (&shell, format!("{}ls", "( ".repeat(3000)), "too deeply"),
        (&shell, format!("{}ls", "if ".repeat(3000)), "too deeply"),
        (&shell, format!("echo {}{}", "$(echo ".repeat(9000), ")".repeat(9000)), "too deeply"),
        (&shell, format!("echo {}{}", "$(echo ".repeat(99), ")".repeat(99)), "too deeply"),
        (&shell, format!("echo {}", "a[".repeat(99)), "too deeply"),
        (&shell, format!("{}ls", "timeout 1 ".repeat(900)), "too deeply"),
        (
            &shell,
            format!(
                "{}ls{}",
                ["a", "b", "c", "d", "e"]
                    .map(|name| format!("for {name} in 1 2 3 4 5 6 7 8 9; do "))
                    .concat(),
                "; done".repeat(5)
            ),
            "too many things",
        ),
        (&shell, format!("python {}", "python3.9 ".repeat(4000)), "runs a program"),
        (&shell, format!("ls -{}", "l".repeat(100_000)), "a flag"),
        (
            &shell,
            format!(
                "for a in {0}; do for b in {1}; do for c in {2}; do ls $c; done; done; done",
                "x".repeat(9000),
                "$a".repeat(99),
                "$b".repeat(99)
            ),
            "too deeply",
        ),
        (&shell, "ls \0".into(), "control character"),
        (&shell, "ls 'open".into(), "does not parse"),
        (&sql, format!("SELECT '{}'", "a".repeat(1 << 20)), "too long"),
        (&sql, format!("SELECT {}1{}", "(".repeat(900), ")".repeat(900)), "too deeply"),
        (&sql, format!("SELECT {}1", "- ".repeat(900)), "too deeply"),
        (&sql, format!("SELECT 1{}", "+1".repeat(20_000)), "too long"),
        (&sql, format!("SELECT f(1){}", "+1".repeat(1900)), "calls a function"),
        (&sql, format!("SELECT 1 FROM a{}", " JOIN a".repeat(200)), "too deeply"),
        (&sql, format!("SELECT f(1) FROM a{}", " JOIN a".repeat(60)), "calls a function"),
        (&sql, "SELECT 1;".repeat(2000), "too long"),
        (&sql, "SELEC".into(), "does not parse"),
    ];
    for (policy, text, reason) in cases {
        let Verdict::Hold(held) = scene.judge(policy, json!({ "a": text })) else {
            panic!("{text:.60} passes")
        };
        assert!(held.needs[0].why.contains(reason), "{text:.60}: {}", held.needs[0].why);
    }
}
