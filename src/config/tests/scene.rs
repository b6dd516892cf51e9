//! A project on a real disk, with something outside it.

use std::path::PathBuf;

use serde_json::{Value, json};

use super::call;
use crate::action::{Call, Folders};
use crate::config::{Config, Sources};
use crate::policy::{Case, Policy, Verdict};

pub struct Scene {
    pub root: PathBuf,
    _folder: tempfile::TempDir,
}

impl Scene {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let root = crate::system::paths::canonical(folder.path()).unwrap();
        let files = "project/src/a.rs project/src/b.rs project/notes.txt project/.env project/.git/config \
                     project/.git/HEAD project/é/file outside/file state/signing.key";
        for file in files.split_whitespace().map(|file| root.join(file)) {
            std::fs::create_dir_all(file.parent().unwrap()).unwrap();
            std::fs::write(file, "").unwrap();
        }
        for empty in ["project/build", "project/linked", "home"] {
            std::fs::create_dir(root.join(empty)).unwrap();
        }
        #[cfg(unix)]
        for (target, link) in [
            ("../../outside", "project/linked/out"),
            ("notes.txt", "project/alias"),
            ("../project/notes.txt", "outside/in"),
            ("../../outside/new", "project/linked/dangling"),
            ("loop", "project/linked/loop"),
        ] {
            std::os::unix::fs::symlink(target, root.join(link)).unwrap();
        }
        Self { root, _folder: folder }
    }

    pub fn policy(&self, matcher: Value) -> Policy {
        let approval = json!({ "x-unless": { "args_match": { "a": matcher }, "ignore": ["cwd"] } });
        let file = json!({
            "metadata": { "id": "agent" },
            "action_space": { "mcp_servers": [{ "alias": "up", "approval": approval }] },
            "x-countersign": { "state_dir": self.root.join("state"), "user": "u" },
        });
        let sources = Sources { config: self.root.join("project/rules.yaml"), runtime: None };
        Config::draft(&sources, &file.to_string()).unwrap().policy
    }

    pub fn call(&self, arguments: &Value) -> Call {
        let project = Some(self.root.join("project"));
        let folders = Folders { start: project.clone(), project, home: Some(self.root.join("home")) };
        Call { folders, ..call("t", arguments) }
    }

    pub fn judge(&self, policy: &Policy, arguments: Value) -> Verdict {
        policy.judge(Case { call: &self.call(&arguments), definition: &Value::Null })
    }
}
