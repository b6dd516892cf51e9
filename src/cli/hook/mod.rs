//! `hook`: judges a call to a client's own tool, and answers in that client's way.

mod adapter;
mod claude_code;
mod codex;
mod copilot;
mod fail_closed;
mod gemini;
mod held;
mod hook_line;
mod launch;
mod serve_reviewers;
mod settings;
mod setup;
mod words;

use std::io::Read;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexSet;

use self::adapter::{Adapter, Answer, Event};
use self::fail_closed::Deadline;
use self::held::Held;
pub use self::launch::launch_and_write_greeting;
pub use self::serve_reviewers::run as serve_reviewers;
pub use self::setup::{Change, HookStatus, Setup};
use super::args::{Hook, HookClient};
use super::{Result, output, until_interrupted};
use crate::action::{Call, Folders, Kind};
use crate::config::{Config, Sources, folders_of};
use crate::formats::{json, text};
use crate::gate::{Gate, Rules};

const LARGEST_INPUT: u64 = 64 << 20;
const LONGEST_TOOL_NAME: usize = 200;

impl HookClient {
    pub fn id(self) -> &'static str {
        self.adapter().client().id
    }

    fn adapter(self) -> &'static dyn Adapter {
        match self {
            Self::ClaudeCode => &claude_code::ClaudeCode,
            Self::Codex => &codex::Codex,
            Self::Gemini => &gemini::Gemini,
            Self::Copilot => &copilot::Copilot,
        }
    }
}

impl Hook {
    fn limit(self) -> Duration {
        self.time_limit.map_or(self.client.adapter().layout().default_limit, |limit| limit.0)
    }
}

/// Blocks the call unless `work`, which leads to [`judge`], answers in time.
pub fn run(options: Hook, work: impl FnOnce() -> Result) -> ExitCode {
    fail_closed::run(options.client.adapter(), options.limit(), work).into()
}

pub async fn judge(sources: &Sources, options: Hook) -> Result {
    let (started, adapter) = (Deadline::now(), options.client.adapter());
    let event = read_event(adapter)
        .map_err(|fault| format!("the input from {} cannot be read: {fault}", adapter.client().title))?;
    let (sources, folders) =
        (sources.absolute()?, folders_of(event.project.as_deref(), event.folder.as_deref()));
    // The settings are read as if the gate had been started in the project, as a proxy is.
    if let Some(project) = &folders.project {
        std::env::set_current_dir(project)
            .map_err(|error| format!("cannot enter {}: {error}", project.display()))?;
    }
    let config = Arc::new(Config::load(&sources)?);

    // Judge, and store what is held.
    let Some(call) = Rules::of(config.clone()).take_from_client(call_of(&event, adapter, folders))? else {
        fail_closed::answer(adapter.word(&Answer::Nothing));
        return Ok(());
    };
    let gate = Gate::open_for_hook(config.clone()).await?;
    let Some(action) = gate.hooks.ask(call, event.session.as_deref()).await? else {
        fail_closed::answer(adapter.word(&Answer::Nothing));
        return Ok(());
    };

    // Ask, wait and claim.
    let held = Held { gate: &gate, config: &config, adapter, event: &event, started, limit: options.limit() };
    let answered = until_interrupted(async {
        held.answer(action).await.map(|answer| fail_closed::answer(adapter.word(&answer)))
    })
    .await;
    if gate.channels.tells_of_outcomes() {
        // Only news of the outcome is at stake, and the answer is given.
        let _ = launch::keep_running(&gate, &config).await;
    }
    gate.maintenance.close().await;
    answered
}

fn read_event(adapter: &dyn Adapter) -> std::result::Result<Event, String> {
    let mut bytes = Vec::new();
    std::io::stdin().take(LARGEST_INPUT + 1).read_to_end(&mut bytes).map_err(|error| error.to_string())?;
    if bytes.len() as u64 > LARGEST_INPUT {
        return Err("it is too large".into());
    }
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
    match json::parse_to_store(bytes) {
        Ok(input) if input.is_object() => adapter.read(input),
        Ok(_) => Err("it is not a JSON object".into()),
        Err(error) => Err(format!("it is not valid JSON: {error}")),
    }
}

fn call_of(event: &Event, adapter: &dyn Adapter, folders: Folders) -> Call {
    let tool = text::cut(&event.tool, LONGEST_TOOL_NAME);
    Call {
        kind: Kind::LocalTool,
        folders,
        client: Some(adapter.client().id.into()),
        ..Call::mcp(&tool, &tool, event.arguments.clone())
    }
}

/// Each client that has a hook, with its settings as they are for this project.
pub fn setups(project: &Path) -> Vec<Setup> {
    <HookClient as clap::ValueEnum>::value_variants()
        .iter()
        .map(|client| Setup::read(*client, project))
        .collect()
}

/// For a command that was given no policy, and so may have found another than the hooks have.
pub fn warn_of_other_policies(sources: &Sources) {
    let setups = setups(&std::env::current_dir().unwrap_or_default());
    let others: IndexSet<_> = setups.iter().flat_map(|setup| setup.other_policies(&sources.config)).collect();
    for policy in others {
        output::warn(format!(
            "a client's hook has another policy; for that one, add --config {}",
            policy.display()
        ));
    }
}
