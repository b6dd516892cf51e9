//! Copilot CLI's hook.

use std::time::Duration;

use serde_json::{Value, json};

use super::adapter::{Adapter, Answer, Event, Layout, OwnFiles, Sandbox, folder, folder_in, required};
use super::settings::{Installed, Settings};
use crate::action::Object;
use crate::cli::client_config::Addition;
use crate::clients::KnownClient;
use crate::clients::built_in::PLAIN_INPUT;
use crate::formats::json;

const EVENT: &str = "preToolUse";

pub struct Copilot;

/// They come as an object, as the JSON text of one, or as the plain text that a tool takes.
fn arguments(given: Value) -> Result<Object, String> {
    match given {
        Value::Object(arguments) => Ok(arguments),
        Value::String(text) if text.trim_start().starts_with('{') => {
            let parsed = json::parse_to_store(text.as_bytes());
            parsed.map(json::object).map_err(|error| format!("its `toolArgs` is not valid JSON: {error}"))
        }
        Value::String(text) => Ok(Object::from_iter([(PLAIN_INPUT.to_owned(), text.into())])),
        _ => Err("its `toolArgs` is not an object".into()),
    }
}

impl Adapter for Copilot {
    fn client(&self) -> &'static KnownClient {
        KnownClient::with_id("copilot")
    }

    fn layout(&self) -> Layout {
        Layout {
            event: EVENT,
            command_key: if cfg!(windows) { "powershell" } else { "bash" },
            limit: ("timeoutSec", Duration::from_secs(1)),
            default_limit: Duration::from_secs(30),
        }
    }

    fn read(&self, mut input: Value) -> Result<Event, String> {
        let folder = folder(&input)?;
        Ok(Event {
            tool: required(&input, "toolName")?,
            arguments: arguments(input["toolArgs"].take())?,
            session: input["sessionId"].as_str().map(str::to_owned),
            project: folder_in("COPILOT_PROJECT_DIR").or_else(|| folder.clone()),
            folder,
            has_dialog: false,
        })
    }

    /// An `allow` would run even what the client's own rules deny, so an approved call gets none.
    fn word(&self, answer: &Answer) -> Option<Value> {
        match answer {
            Answer::Nothing | Answer::Allow { edit: None } => None,
            Answer::Allow { edit: Some(edit) } => {
                Some(json!({ "modifiedArgs": edit.arguments, "additionalContext": edit.note }))
            }
            Answer::Ask(words) | Answer::Block(words) => self.word_failure(words),
        }
    }

    fn can_replace(&self, sent: &Object, _: &Object) -> bool {
        !sent.contains_key(PLAIN_INPUT)
    }

    fn word_failure(&self, words: &str) -> Option<Value> {
        Some(json!({ "permissionDecision": "deny", "permissionDecisionReason": words }))
    }

    fn install(&self, handler: Value) -> Vec<Addition> {
        vec![Addition::key(&["version"], 1), Addition::item(&["hooks", EVENT], handler)]
    }

    fn why_skipped(&self, hook: &Installed, settings: &Settings) -> Option<String> {
        let (file, _) =
            settings.last(&["disableAllHooks"]).filter(|(_, is_on)| **is_on == true && !hook.is_managed)?;
        Some(format!("`disableAllHooks` is set in {file}"))
    }

    fn sandbox(&self, _: &Settings, _: &OwnFiles<'_>) -> Sandbox {
        Sandbox::Absent(
            "Copilot CLI runs hooks inside its sandbox, so a folder that it hides is hidden from the hook too",
        )
    }
}
