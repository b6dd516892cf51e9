//! Gemini CLI's hook.

use std::time::Duration;

use serde_json::{Value, json};

use super::adapter::{Adapter, Answer, Event, Layout, OwnFiles, Sandbox, folder_in, read_usual};
use super::settings::{Installed, Settings};
use crate::action::Object;
use crate::cli::client_config::Addition;
use crate::clients::KnownClient;

const EVENT: &str = "BeforeTool";

pub struct Gemini;

impl Adapter for Gemini {
    fn client(&self) -> &'static KnownClient {
        KnownClient::with_id("gemini")
    }

    fn layout(&self) -> Layout {
        Layout {
            event: EVENT,
            command_key: "command",
            limit: ("timeout", Duration::from_millis(1)),
            default_limit: Duration::from_secs(60),
        }
    }

    fn read(&self, input: Value) -> Result<Event, String> {
        let event = read_usual(input, EVENT)?;
        Ok(Event { project: folder_in("GEMINI_PROJECT_DIR").or_else(|| event.folder.clone()), ..event })
    }

    /// Its own rules and its own prompt still come after an `allow`. Without a screen, it hangs on an `ask`.
    fn word(&self, answer: &Answer) -> Option<Value> {
        Some(match answer {
            Answer::Nothing => return None,
            Answer::Allow { edit: None } => json!({ "decision": "allow" }),
            Answer::Allow { edit: Some(edit) } => json!({
                "decision": "allow",
                "hookSpecificOutput": { "hookEventName": EVENT, "tool_input": edit.arguments },
            }),
            // Its user sees nothing of a blocked call but the `systemMessage`.
            Answer::Ask(words) | Answer::Block(words) => {
                json!({ "decision": "deny", "reason": words, "systemMessage": words })
            }
        })
    }

    /// It merges the new arguments into the old, so none can be taken away.
    fn can_replace(&self, sent: &Object, approved: &Object) -> bool {
        sent.keys().all(|name| approved.contains_key(name))
    }

    fn install(&self, mut handler: Value) -> Vec<Addition> {
        handler["name"] = "countersign".into();
        vec![Addition::item(&["hooks", EVENT], json!({ "hooks": [handler] }))]
    }

    fn why_skipped(&self, hook: &Installed, settings: &Settings) -> Option<String> {
        if let Some((file, _)) =
            settings.last(&["hooksConfig", "enabled"]).filter(|(_, is_on)| **is_on == false)
        {
            return Some(format!("`hooksConfig.enabled` is off in {file}"));
        }
        let name = hook.handler.get("name").unwrap_or(&hook.handler["command"]);
        let is_listed = settings.items(&["hooksConfig", "disabled"]).any(|disabled| disabled == name);
        is_listed.then(|| "it is listed in `hooksConfig.disabled`".into())
    }

    fn sandbox(&self, _: &Settings, _: &OwnFiles<'_>) -> Sandbox {
        Sandbox::Absent("Gemini CLI has no setting that hides one folder")
    }
}
