//! Paths as macOS and Windows read them.

use serde_json::{Value, json};

use super::scene::Scene;
use crate::policy::Verdict;

impl Scene {
    /// Each text is separated by `|`, and `ROOT` stands for the scene's folder.
    #[track_caller]
    fn assert_all(&self, matcher: Value, pass: bool, texts: &str) {
        let policy = self.policy(matcher);
        let texts = texts.split('|').map(|text| text.trim().replace("ROOT", self.root.to_str().unwrap()));
        let wrong: Vec<_> = texts
            .filter(|text| (self.judge(&policy, json!({ "a": text })) == Verdict::Pass) != pass)
            .collect();
        assert_eq!(wrong, Vec::<String>::new());
    }
}

#[test]
fn protected_paths_match_in_every_spelling_that_a_disk_takes_for_the_same() {
    let (scene, everywhere) = (Scene::new(), || json!({ "within": ".." }));
    scene.assert_all(everywhere(), true, "notes.txt | ../outside/file | ../states/a | headers | É.txt");
    scene.assert_all(
        everywhere(),
        false,
        ".ENV | .Git/Config | .g\u{200c}it/config | src/head | RULES.YAML | ruleſ.yaml | ../STATE/a | ../ſtate/a
         | .ſsh/config | .ßh/config | .\u{212a}ube/config | id_rſa | .CLAUDE/Settings.json | Proxy.AGF.yaml",
    );
}

#[test]
fn a_protected_folder_with_an_accent_matches_in_both_cases_and_forms() {
    for path in ["/Users/JOSÉ/state/key", "/users/jose\u{301}/State/key"] {
        assert!(crate::effects::is_in(path.as_ref(), "/Users/José/state".as_ref()), "{path}");
    }
    assert!(!crate::effects::is_in("/Users/Jose/state/key".as_ref(), "/Users/José/state".as_ref()));
}

#[cfg(windows)]
#[test]
fn within_reads_the_paths_of_windows() {
    let (scene, project) = (Scene::new(), || json!({ "within": "." }));
    scene.assert_all(
        project(),
        true,
        r"ROOT\project\src\a.rs | ROOT/project/new/file | src\a.rs | src\build.cmd | index.js | .\src\..\notes.txt | ~\..\project\a",
    );
    scene.assert_all(
        project(),
        false,
        r"..\outside\file | ROOT\project\..\outside | ROOT\project2\a | ROOT\outside/file | ~\a | D:\project\a | C:a | \a | /a
          | \\?\ROOT\project\a | \\.\pipe\a | \\localhost\c$\a | //localhost/c$/a | .env. | .env::$DATA | notes.txt:hidden
          | .git.\config | .git \config | .. \outside | NUL | src\con.txt | %USERPROFILE%\a | a\%TEMP%\b
          | npx.cmd | Git.EXE | npx.js | _netrc | AppData\Roaming\countersign\a | file:///ROOT/project/a",
    );
    scene.assert_all(json!({ "within": scene.root.join("outside") }), true, r"ROOT\outside\file");
}
