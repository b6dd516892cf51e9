//! Codex's hook.

use serde_json::{Value, json};

use super::adapter::{Adapter, Answer, Event, Layout, OwnFiles, Sandbox, read_usual};
use super::claude_code::{ClaudeCode, STATUS};
use super::settings::{Installed, Settings, holds};
use crate::action::Digest;
use crate::cli::client_config::{Addition, at};
use crate::clients::KnownClient;

pub struct Codex;

/// What Codex keeps of a hook once its user has trusted it.
fn trusted_hash(hook: &Installed) -> String {
    let mut handler = json!({ "type": "command", "async": false, "timeout": hook.limit.as_secs() });
    for key in ["command", "statusMessage"].into_iter().filter(|key| !hook.handler[*key].is_null()) {
        handler[key] = hook.handler[key].clone();
    }
    let mut identity = json!({ "event_name": "pre_tool_use", "hooks": [handler] });
    if let Some(matcher) = &hook.matcher {
        identity["matcher"] = matcher.as_str().into();
    }
    format!("sha256:{}", Digest::of(&identity))
}

impl Adapter for Codex {
    fn client(&self) -> &'static KnownClient {
        KnownClient::with_id("codex")
    }

    fn layout(&self) -> Layout {
        ClaudeCode.layout()
    }

    /// Its `cwd` is the model's `workdir`. The hook itself is started in the project.
    fn read(&self, input: Value) -> Result<Event, String> {
        let is_remote = input["tool_target_is_remote"] == true;
        let event = read_usual(input, self.layout().event)?;
        Ok(if is_remote {
            Event { folder: None, ..event }
        } else {
            Event { project: Some(".".into()), ..event }
        })
    }

    /// It takes `allow` only with new arguments, and runs a call that it is told to ask about.
    fn word(&self, answer: &Answer) -> Option<Value> {
        match answer {
            Answer::Allow { edit: None } => None,
            Answer::Ask(words) => ClaudeCode.word(&Answer::Block(words.clone())),
            other => ClaudeCode.word(other),
        }
    }

    fn install(&self, mut handler: Value) -> Vec<Addition> {
        handler["statusMessage"] = STATUS.into();
        vec![Addition::item(&["hooks", self.layout().event], json!({ "hooks": [handler] }))]
    }

    fn needs_trust(&self) -> bool {
        true
    }

    fn why_skipped(&self, hook: &Installed, settings: &Settings) -> Option<String> {
        let switches =
            ["hooks", "codex_hooks"].into_iter().filter_map(|key| settings.last(&["features", key]));
        if let Some((file, _)) = switches.into_iter().find(|(_, is_on)| **is_on == false) {
            return Some(format!("`features.hooks` is off in {file}"));
        }
        if hook.is_managed {
            return None;
        }
        let key = format!("{}:pre_tool_use:{}:{}", hook.file.display(), hook.position.0, hook.position.1);
        let user = settings.file_at(&settings.own_file.with_file_name("config.toml"));
        let state = user.map_or(&Value::Null, |user| at(&user.file.content, ["hooks", "state", &key]));
        if state["trusted_hash"] != trusted_hash(hook) {
            return Some("Codex skips it until it is trusted: start `codex`, and trust it in /hooks".into());
        }
        (state["enabled"] == false).then(|| "it is switched off in /hooks".into())
    }

    fn sandbox(&self, settings: &Settings, own: &OwnFiles<'_>) -> Sandbox {
        let chosen = settings.last(&["default_permissions"]).and_then(|(_, name)| name.as_str());
        let profile = chosen.and_then(|name| Some((name, settings.last(&["permissions", name])?)));
        let (Some((name, (file, profile))), None) = (profile, settings.last(&["sandbox_mode"])) else {
            return Sandbox::Absent(
                "only a profile under `permissions` can hide a folder; make one the `default_permissions`, with no \
                 `sandbox_mode`, and run `init --hooks --write` again",
            );
        };
        let mut rules = profile["filesystem"].as_object().into_iter().flatten();
        if rules
            .any(|(folder, access)| (access == "deny" || access == "none") && holds(Some(folder), own.state))
        {
            return Sandbox::HidesState;
        }
        let rule = |path: &std::path::Path, access: &str| {
            Addition::key(&["permissions", name, "filesystem", &path.to_string_lossy()], access)
        };
        Sandbox::CouldHideState(
            file.file.path.clone(),
            vec![rule(own.state, "deny"), rule(own.policy, "read")],
        )
    }
}
