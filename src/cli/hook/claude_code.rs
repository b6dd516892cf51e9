//! Claude Code's hook.

use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Value, json};

use super::adapter::{Adapter, Answer, Event, Layout, OwnFiles, Sandbox, folder_in, read_usual};
use super::settings::{Installed, Settings, holds};
use crate::cli::client_config::Addition;
use crate::clients::KnownClient;
use crate::system::paths::real;

const EVENT: &str = "PreToolUse";
const WORKTREES: &str = ".claude/worktrees";

/// In these, a hook's `ask` brings a dialog or a denial. Where Claude Code has a reason of its own to ask, as about
/// `.git`, that takes the hook's place, and `bypassPermissions` then runs the call. So may `plan`.
const MODES: [&str; 4] = ["default", "acceptEdits", "auto", "dontAsk"];

/// Shown while the hook runs.
pub const STATUS: &str = "Countersign (if this waits: countersign pending)";

pub struct ClaudeCode;

/// The worktree that the session has entered, which is then its project.
fn worktree(event: &Event, project: &std::path::Path) -> Option<PathBuf> {
    let all = real(project)?.join(WORKTREES);
    Some(all.join(real(event.folder.as_ref()?)?.strip_prefix(&all).ok()?.iter().next()?))
}

/// Under `-p`, the SDK or an IDE, a program may answer the dialog.
fn is_attended() -> bool {
    let is = |name: &str, wanted: &str| std::env::var_os(name).is_none_or(|value| value == wanted);
    is("CLAUDE_CODE_ENTRYPOINT", "cli") && is("CLAUDE_CODE_SESSION_ATTENDED", "1")
}

/// Codex takes this shape too.
pub fn decision(decision: &str, mut fields: Value) -> Value {
    (fields["hookEventName"], fields["permissionDecision"]) = (EVENT.into(), decision.into());
    json!({ "hookSpecificOutput": fields })
}

impl Adapter for ClaudeCode {
    fn client(&self) -> &'static KnownClient {
        KnownClient::with_id("claude-code")
    }

    fn layout(&self) -> Layout {
        Layout {
            event: EVENT,
            command_key: "command",
            limit: ("timeout", Duration::from_secs(1)),
            default_limit: Duration::from_secs(600),
        }
    }

    fn read(&self, input: Value) -> Result<Event, String> {
        // Other clients run Claude Code's hooks too. Codex, which has a `turn_id`, runs a call that is to be asked about.
        let is_itself =
            MODES.iter().any(|mode| input["permission_mode"] == *mode) && input["turn_id"].is_null();
        let event = read_usual(input, EVENT)?;
        let project = folder_in("CLAUDE_PROJECT_DIR").or_else(|| event.folder.clone());
        let project = project.map(|project| worktree(&event, &project).unwrap_or(project));
        Ok(Event { project, has_dialog: is_itself && is_attended(), ..event })
    }

    /// Its own rules that deny or ask still hold after an `allow`.
    fn word(&self, answer: &Answer) -> Option<Value> {
        Some(match answer {
            Answer::Nothing => return None,
            Answer::Allow { edit: None } => {
                decision("allow", json!({ "permissionDecisionReason": "Approved in Countersign" }))
            }
            Answer::Allow { edit: Some(edit) } => {
                decision("allow", json!({ "updatedInput": edit.arguments, "additionalContext": edit.note }))
            }
            Answer::Ask(words) => decision("ask", json!({ "permissionDecisionReason": words })),
            Answer::Block(words) => decision("deny", json!({ "permissionDecisionReason": words })),
        })
    }

    fn answers_own_dialog(&self, settings: &Settings) -> bool {
        settings.items(&["hooks", "PermissionRequest"]).next().is_some()
    }

    fn install(&self, mut handler: Value) -> Vec<Addition> {
        (handler["onFailure"], handler["statusMessage"]) = ("block".into(), STATUS.into());
        if cfg!(windows) {
            // Otherwise it takes Git Bash, if that is installed.
            handler["shell"] = "powershell".into();
        }
        vec![Addition::item(&["hooks", EVENT], json!({ "hooks": [handler] }))]
    }

    fn why_skipped(&self, hook: &Installed, settings: &Settings) -> Option<String> {
        let switches = ["disableAllHooks", "allowManagedHooksOnly"];
        let [disabled, managed_only] =
            switches.map(|key| settings.last(&[key]).filter(|(_, value)| **value == true));
        let disabled = disabled.filter(|(file, _)| file.is_managed || !hook.is_managed);
        let managed_only = managed_only.filter(|(file, _)| file.is_managed && !hook.is_managed);
        let (key, (file, _)) =
            switches.into_iter().zip([disabled, managed_only]).find_map(|(key, on)| Some((key, on?)))?;
        Some(format!("`{key}` is set in {file}"))
    }

    fn sandbox(&self, settings: &Settings, own: &OwnFiles<'_>) -> Sandbox {
        if settings.last(&["sandbox", "enabled"]).is_none_or(|(_, is_on)| *is_on != true) {
            return Sandbox::Absent(
                "its sandbox is off; switch it on with /sandbox, and run `init --hooks --write` again",
            );
        }
        let deny = |key| ["sandbox", "filesystem", key];
        if settings.items(&deny("denyRead")).any(|folder| holds(folder.as_str(), own.state)) {
            return Sandbox::HidesState;
        }
        let (state, policy) = (own.state.to_string_lossy(), own.policy.to_string_lossy());
        let additions = vec![
            Addition::item(&deny("denyRead"), &*state),
            Addition::item(&deny("denyWrite"), &*state),
            Addition::item(&deny("denyWrite"), &*policy),
            // In a permission rule, an absolute path starts with two slashes.
            Addition::item(&["permissions", "deny"], format!("Read(/{state}/**)")),
        ];
        Sandbox::CouldHideState(settings.own_file.clone(), additions)
    }
}
