//! Commands, statements and paths, judged on a real folder.

use serde_json::{Value, json};

use super::scene::Scene;
use crate::action::{Mask, Risk, Weight};
use crate::policy::{Case, Verdict};

impl Scene {
    /// Each text of a file of cases must pass the policies from its heading's on, and none before. A heading goes on with
    /// the tags that the text must get, or with `because` and words of the reason for which the last policy holds it.
    fn assert_cases(&self, cases: &str, levels: &[(&str, Value)]) {
        let policies: Vec<_> = levels.iter().map(|(_, matcher)| self.policy(matcher.clone())).collect();
        let (mut heading, mut reason, mut wrong) = (Vec::new(), "", Vec::new());
        for line in cases.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
            if let Some(words) = line.strip_prefix("= ") {
                let (words, because) = words.split_once(" because ").unwrap_or((words, ""));
                (heading, reason) = (words.split(' ').collect(), because);
                continue;
            }
            let least = levels.iter().position(|(name, _)| *name == heading[0]).unwrap_or(levels.len());
            for (level, policy) in policies.iter().enumerate() {
                let verdict = self.judge(policy, json!({ "a": line.replace('⏎', "\n") }));
                let is_right = match &verdict {
                    Verdict::Hold(held) => {
                        level < least
                            && heading[1..].iter().all(|tag| held.risk.tags.iter().any(|own| own == tag))
                            && (level + 1 < levels.len() || held.needs[0].why.contains(reason))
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
        (json!({ "dialect": "sqlite" }), "SELECT a shutdown FROM t", "SELECT a FROM t; VACUUM"),
        (json!({ "dialect": "MySQL" }), r"SELECT 'it\'s'; ", r"SELECT 'a\'; DROP TABLE t; -- '"),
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
    let sql_server = scene.policy(json!({ "sql": { "dialect": "sqlserver" } }));
    assert_eq!(scene.judge(&sql_server, json!({ "a": "SELECT 1 SHUTDOWN" })).name(), "hold");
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
        ("cat ../outside/file", "cat notes.txt", "cat ../outside/file"),
        ("npm run build", "npm run build", "npm run deploy"),
        ("git clean", "git status", "git clean -fd"),
        ("./tool", "./tool src", "./tool .env"),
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
        (json!({ "a": "pwd", "cwd": null }), "pass"),
        (json!({ "a": "pwd", "cwd": "" }), "pass"),
        (json!({ "a": vec!["pwd"; 1000] }), "hold"),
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
         a/$HOME %2e%2e/x ..\\x -rf src/* .en? {{..,x}}/a .github '/etc/passwd' \
         a' [.]env .[e]nv a/$_x a/$(x) a/%2e%2e/x"
    );
    let verdict = |path: &str| scene.judge(&policy, json!({ "a": path })).name();
    for path in inside.split_whitespace() {
        assert_eq!(verdict(path), "pass", "{path}");
    }
    for path in outside.split_whitespace().chain(["", " /etc/passwd", "a\0b", "a\n/etc"]) {
        assert_eq!(verdict(path), "hold", "{path}");
    }
    let everywhere = scene.policy(json!({ "within": "/" }));
    for (path, verdict) in [
        ("../outside", "pass"),
        ("../state/signing.key", "hold"),
        ("../state", "hold"),
        ("..", "hold"),
        ("/proc/self/environ", "hold"),
        ("/dev/zero", "hold"),
        ("/etc/shadow", "hold"),
    ] {
        assert_eq!(scene.judge(&everywhere, json!({ "a": path })).name(), verdict, "{path}");
    }
    let above = scene.policy(json!({ "shell": { "reads": ".." } }));
    for (command, verdict) in [("grep -r x ../outside", "pass"), ("ls ..", "pass"), ("grep -r x ..", "hold")]
    {
        assert_eq!(scene.judge(&above, json!({ "a": command })).name(), verdict, "{command}");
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
        (&shell, format!("cat {}", "a/".repeat(3000)), "cannot"),
        (&shell, format!("{}ls", "for a in 1; do ".repeat(7)), "too deeply"),
        (&shell, format!("cat {}", "src/*.rs ".repeat(2000)), "too many"),
        (&shell, "ls \0".into(), "control character"),
        (&shell, "ls 'open".into(), "does not parse"),
        (&sql, format!("SELECT '{}'", "a".repeat(1 << 20)), "too long"),
        (&sql, format!("SELECT {}1{}", "(".repeat(900), ")".repeat(900)), "too deeply"),
        (&sql, format!("SELECT {}1", "- ".repeat(900)), "too deeply"),
        (&sql, format!("SELECT 1{}", "+1".repeat(20_000)), "too long"),
        (&sql, format!("SELECT f(1){}", "+1".repeat(1900)), "calls a function"),
        (&sql, format!("SELECT 1 FROM a{}", " JOIN a".repeat(200)), "too deeply"),
        (&sql, format!("SELECT f(1) FROM a{}", " JOIN a".repeat(60)), "calls a function"),
        (&sql, "SELECT 1;".repeat(101), "too long"),
        (&sql, format!("SELECT {}1{}", "(".repeat(13), ")".repeat(13)), "too deeply"),
        (&sql, "SELECT 1 -- \rDROP TABLE t".into(), "control character"),
        (&sql, "SELEC".into(), "does not parse"),
    ];
    for (policy, text, reason) in cases {
        let Verdict::Hold(held) = scene.judge(policy, json!({ "a": text })) else {
            panic!("{text:.60} passes")
        };
        assert!(held.needs[0].why.contains(reason), "{text:.60}: {}", held.needs[0].why);
    }
}

#[test]
fn git_does_not_pass_in_a_folder_that_it_would_take_for_a_repository() {
    let scene = Scene::new();
    std::fs::write(scene.root.join("project/build/HEAD"), "").unwrap();
    let policy = scene.policy(json!({ "shell": "read_only" }));
    for (command, verdict) in [
        ("git status", "pass"),
        ("git -C .git log", "pass"),
        ("git -C build log", "hold"),
        ("cd build && git log", "hold"),
    ] {
        assert_eq!(scene.judge(&policy, json!({ "a": command })).name(), verdict, "{command}");
    }
}

#[test]
fn a_folder_is_not_carried_with_a_protected_file_or_a_link_at_any_depth() {
    let scene = Scene::new();
    let project = scene.root.join("project");
    for folder in ["secret/a/b", "link/a/b", "plain/a/b", "build/plain"] {
        std::fs::create_dir_all(project.join(folder)).unwrap();
    }
    std::fs::write(project.join("secret/a/b/.env"), "").unwrap();
    std::os::unix::fs::symlink("/etc", project.join("link/a/b/etc")).unwrap();
    let policy = scene.policy(json!({ "shell": { "writes": "." } }));
    for (command, verdict) in [
        ("cp -r plain new", "pass"),
        ("cp -r secret new", "hold"),
        ("mv link new", "hold"),
        ("grep -R x link", "hold"),
        ("cp -r plain build", "hold"),
    ] {
        assert_eq!(scene.judge(&policy, json!({ "a": command })).name(), verdict, "{command}");
    }
}

#[test]
fn a_name_is_held_if_the_disk_has_it_only_with_its_accent_in_the_other_form() {
    let scene = Scene::new();
    std::fs::write(scene.root.join("project/a\u{308}"), "").unwrap();
    let policy = scene.policy(json!({ "within": "." }));
    let takes_both_forms = scene.root.join("project/ä").exists();
    assert_eq!(
        scene.judge(&policy, json!({ "a": "ä" })).name(),
        if takes_both_forms { "pass" } else { "hold" }
    );
    assert_eq!(scene.judge(&policy, json!({ "a": "ö" })).name(), "pass");
}
