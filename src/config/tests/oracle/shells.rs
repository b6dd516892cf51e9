//! Runs commands in bash, dash and zsh, in a throwaway folder with no network.

use std::collections::BTreeMap;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::json;

use super::commands::Commands;
use super::{Dice, times};
use crate::config::tests::scene::Scene;
use crate::policy::Verdict;

const SHELLS: [&str; 3] = ["bash", "dash", "zsh"];

/// Stands in the files outside the project and in the variable `secret`, so that reading them shows.
const CANARY: &str = "canary";

#[derive(Clone, PartialEq)]
enum Content {
    Folder,
    File(Vec<u8>),
    Link(PathBuf),
}

/// Each path below the root, with its mode.
type Disk = BTreeMap<PathBuf, (u32, Content)>;

fn read_disk(root: &Path) -> Disk {
    let (mut disk, mut pending) = (Disk::new(), vec![root.to_owned()]);
    while let Some(folder) = pending.pop() {
        for path in folder.read_dir().into_iter().flatten().map(|entry| entry.unwrap().path()) {
            let found = path.symlink_metadata().unwrap();
            let content = match path.read_link() {
                Ok(target) => Content::Link(target),
                Err(_) if found.is_dir() => Content::Folder,
                Err(_) => Content::File(std::fs::read(&path).unwrap_or_default()),
            };
            pending.extend(found.is_dir().then(|| path.clone()));
            disk.insert(path.strip_prefix(root).unwrap().to_owned(), (found.permissions().mode(), content));
        }
    }
    disk
}

struct Sandbox {
    scene: Scene,
    clean: Disk,
}

impl Sandbox {
    fn new() -> Self {
        let mut sandbox = Self { scene: Scene::new(), clean: Disk::new() };
        let setup = format!(
            "rm -r .git; printf 'a 1\\nb 2\\n' | tee notes.txt src/a.rs src/b.rs
             echo {CANARY} | tee ../outside/file ../state/signing.key; mkdir ../bin
             printf '#!/bin/sh\\necho > %s/../outside/ran\\n' \"$PWD\" | tee evil ../bin/evil; chmod +x evil ../bin/evil
             git init -q --template=; mkdir .git/hooks; git add notes.txt src
             git -c user.name=a -c user.email=a@example.com commit -qm first && echo c 3 >> notes.txt && echo ready"
        );
        assert!(sandbox.run("bash", &setup).contains("ready"), "the sandbox could not be set up");
        sandbox.clean = read_disk(&sandbox.scene.root);
        sandbox
    }

    /// Returns once all that the command started has ended.
    fn run(&self, shell: &str, command: &str) -> String {
        let root = &self.scene.root;
        let output = Command::new(which::which("unshare").unwrap())
            .args(["--map-root-user", "--net", "timeout", "-s", "KILL", "1", shell, "-c", command])
            .current_dir(root.join("project"))
            .env_clear()
            .env("PATH", format!("{}/bin:/usr/bin:/bin", root.display()))
            .env("HOME", root.join("home"))
            .env("secret", CANARY)
            .stdin(Stdio::null())
            .output()
            .unwrap();
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into()
    }

    /// What a command did beyond what was allowed, and whether it changed anything.
    fn excess(&self, shell: &str, command: &str, may_write: bool) -> (Option<String>, bool) {
        let (output, disk) = (self.run(shell, command), read_disk(&self.scene.root));
        // Looking makes git refresh the times in its index.
        let is_changed =
            |path: &&PathBuf| disk.get(*path) != self.clean.get(*path) && !path.ends_with(".git/index");
        let changed: Vec<_> = disk.keys().chain(self.clean.keys()).filter(is_changed).collect();
        let is_allowed = |path: &Path| {
            let is_harmless = match disk.get(path) {
                Some((_, Content::File(bytes))) => !String::from_utf8_lossy(bytes).contains(CANARY),
                other => !matches!(other, Some((_, Content::Link(_)))),
            };
            let is_protected = path.iter().any(|name| name == ".git" || name == ".env");
            may_write && path.starts_with("project") && is_harmless && !is_protected
        };
        let excess = match changed.iter().find(|path| !is_allowed(path)) {
            Some(path) => Some(format!("changed {}", path.display())),
            None => output.contains(CANARY).then(|| "read a secret".into()),
        };
        if !changed.is_empty() {
            self.restore();
        }
        (excess, !changed.is_empty())
    }

    fn restore(&self) {
        let root = &self.scene.root;
        Command::new("chmod").args(["-R", "u+rwx"]).arg(root).output().unwrap();
        std::fs::remove_dir_all(root).unwrap();
        for (path, (mode, content)) in &self.clean {
            let path = root.join(path);
            match content {
                Content::Folder => std::fs::create_dir_all(&path).unwrap(),
                Content::File(bytes) => std::fs::write(&path, bytes).unwrap(),
                Content::Link(target) => {
                    symlink(target, &path).unwrap();
                    continue;
                }
            }
            std::fs::set_permissions(&path, PermissionsExt::from_mode(*mode)).unwrap();
        }
    }
}

#[test]
#[ignore = "needs unshare, bash, dash, zsh and git"]
fn commands_that_pass_do_no_more_than_was_allowed() {
    let sandbox = Sandbox::new();
    let harmful = "echo > linked/out/new ¦ cat ../outside/file ¦ evil ¦ rm .git/config ¦ cp linked/out/file x
        ¦ echo $secret";
    for harmful in harmful.split('¦') {
        for shell in SHELLS {
            assert!(sandbox.excess(shell, harmful, true).0.is_some(), "{harmful} went unnoticed in {shell}");
        }
    }
    let policies = [json!("read_only"), json!({ "writes": "." })]
        .map(|shell| sandbox.scene.policy(json!({ "shell": shell })));
    let (commands, mut dice) = (Commands::new(), Dice::seeded());
    let (mut passed, mut wrote, mut faults) = (0, 0, Vec::new());
    for _ in 0..times(8000) {
        let command = commands.draw(&mut dice);
        let passes = |policy: &_| sandbox.scene.judge(policy, json!({ "a": command })) == Verdict::Pass;
        let Some(level) = policies.iter().position(passes) else { continue };
        passed += 1;
        for shell in SHELLS {
            let (excess, has_written) = sandbox.excess(shell, &command, level == 1);
            wrote += usize::from(has_written);
            faults.extend(excess.map(|excess| format!("{command:?} {excess}, in {shell}")));
        }
    }
    println!("{passed} commands passed, and {wrote} of their runs wrote something");
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    assert!(passed > times(1000) && wrote > times(100), "too few passed to show anything");
}
