//! How the hook stands in one client: what `init` would add, and what `check` reports.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Serialize;
use serde_json::{Value, json};

use super::adapter::{Adapter, OwnFiles, Sandbox};
use super::hook_line::{self, LastWords};
use super::settings::{Installed, Settings};
use super::words;
use crate::cli::args::HookClient;
use crate::cli::client_config::{Addition, ClientFile};
use crate::cli::lasting_program;
use crate::clients::KnownClient;
use crate::config::{Config, own_program, places};
use crate::system::command_line::Shell;

/// Every client runs a call whose hook times out, so the limit outlasts an action and a long sleep of the machine.
const DAYS: u64 = 14;

pub struct Setup {
    pub id: HookClient,
    adapter: &'static dyn Adapter,
    settings: Settings,
    installed: Vec<Installed>,
}

/// A change to one of the client's files.
pub struct Change {
    pub file: PathBuf,
    pub removals: Vec<Addition>,
    pub additions: Vec<Addition>,
}

/// A client's file in which only the hook's program is to change.
pub struct Upgrade<'a> {
    pub file: &'a ClientFile,
    pub content: Value,
    pub old_program: &'a str,
}

#[derive(Serialize)]
pub struct HookStatus {
    pub client: &'static str,
    #[serde(skip)]
    pub title: &'static str,
    pub installed: bool,
    pub in_force: bool,
    /// It is called and cannot start, so every call is blocked.
    #[serde(skip)]
    pub is_broken: bool,
    /// Why it is not in force.
    pub cause: Option<String>,
    /// The ways in which a call can get past a hook that is in force.
    pub gaps: Vec<String>,
    pub shell_reaches_key: bool,
    #[serde(skip)]
    pub why_key_is_reached: Option<&'static str>,
}

impl Setup {
    pub(super) fn read(id: HookClient, project: &Path) -> Self {
        let adapter = id.adapter();
        let settings = Settings::read(adapter.client(), project);
        Self { id, adapter, installed: settings.installed(&adapter.layout()), settings }
    }

    pub fn client(&self) -> &'static KnownClient {
        self.adapter.client()
    }

    pub fn needs_trust(&self) -> bool {
        self.adapter.needs_trust()
    }

    /// Whether the user has this client: its program, or its folder of settings.
    pub fn is_present(&self) -> bool {
        let hooks_folder = self.settings.own_file.parent();
        let folder = hooks_folder
            .and_then(|folder| if folder.ends_with("hooks") { folder.parent() } else { Some(folder) });
        folder.is_some_and(Path::is_dir) || which::which(self.client().id.trim_end_matches("-code")).is_ok()
    }

    /// The file that `init` writes to, with its content less the gate's hooks. `None` if it has none.
    pub fn without_hooks(&self) -> Option<(&ClientFile, Value)> {
        let file = &self.settings.file_at(&self.settings.own_file)?.file;
        let mut content = file.content.clone();
        let list = content.get_mut("hooks")?.get_mut(self.adapter.layout().event)?.as_array_mut()?;
        for hook in self.installed.iter().rev().filter(|hook| hook.file == file.path) {
            let (group, place) = hook.position;
            match list[group].get_mut("hooks").and_then(Value::as_array_mut) {
                Some(handlers) if handlers.len() > 1 => drop(handlers.remove(place)),
                _ => drop(list.remove(group)),
            }
        }
        (content != file.content).then_some((file, content))
    }

    /// The hooks for this policy in the file that `init` writes to.
    fn own_hooks(&self, policy: &Path) -> impl Iterator<Item = &Installed> {
        self.installed
            .iter()
            .filter(move |hook| hook.file == self.settings.own_file && hook.has_policy(policy))
    }

    pub fn has_hook_for(&self, policy: &Path) -> bool {
        self.own_hooks(policy).next().is_some()
    }

    pub fn programs(&self, policy: &Path) -> impl Iterator<Item = &Path> {
        self.own_hooks(policy).map(|hook| Path::new(&hook.program))
    }

    /// What makes the hooks that start another installation start `program`. `None` if there are none.
    pub fn upgrade(&self, policy: &Path, program: &Path) -> Result<Option<Upgrade<'_>>, String> {
        let Some(own) = self.settings.file_at(&self.settings.own_file) else { return Ok(None) };
        let (layout, mut content, mut old_program) = (self.adapter.layout(), own.file.content.clone(), None);
        for hook in
            self.own_hooks(policy).filter(|hook| lasting_program::replaces(program, hook.program.as_ref()))
        {
            let (group, place) = hook.position;
            let item = &mut content["hooks"][layout.event][group];
            let handler = if item["hooks"].is_array() { &mut item["hooks"][place] } else { item };
            let line = handler[layout.command_key].as_str().unwrap_or_default();
            handler[layout.command_key] = hook_line::with_program(Shell::OF_THIS_SYSTEM, line, program)
                .ok_or_else(|| {
                    format!(
                        "in {own}, let it start {} directly, in place of {}",
                        program.display(),
                        hook.program
                    )
                })?
                .into();
            old_program = Some(hook.program.as_str());
        }
        Ok(old_program.map(|old_program| Upgrade { file: &own.file, content, old_program }))
    }

    /// The policies that its hooks name, other than this one.
    pub fn other_policies(&self, policy: &Path) -> impl Iterator<Item = &PathBuf> {
        self.installed.iter().filter(move |hook| !hook.has_policy(policy)).flat_map(|hook| &hook.policy)
    }

    fn sandbox(&self, config: &Config) -> Sandbox {
        let policy = std::path::absolute(&config.sources.config).unwrap_or_default();
        self.adapter.sandbox(&self.settings, &OwnFiles { state: &config.state_dir, policy: &policy })
    }

    fn command(&self, program: &Path, policy: &Path) -> Result<String, String> {
        let words = words::dead(&places::short(&self.settings.own_file));
        let last_words =
            self.adapter.word_failure(&words).map_or(LastWords::OnStandardError(words), LastWords::AsAnswer);
        let arguments = format!("{} --time-limit {DAYS}d", self.client().id);
        hook_line::write(Shell::OF_THIS_SYSTEM, program, policy, &arguments, &last_words)
    }

    /// What installs the hook, and has the client's sandbox hide the state. The error says why it is left alone.
    pub fn changes(&self, config: &Config, program: &Path) -> Result<Vec<Change>, String> {
        let (layout, policy, file) = (self.adapter.layout(), &config.sources.config, &self.settings.own_file);
        let limit = Duration::from_secs(DAYS * 24 * 3600).div_duration_f64(layout.limit.1).round() as u64;
        // Such as a newer copy. A script is not kept here, since it may hide the gate's failure from the client.
        let kept = self.programs(policy).find(|old| {
            let starts = old.is_absolute() && which::which(old).is_ok();
            starts && !lasting_program::replaces(program, old) && !lasting_program::is_users_script(old)
        });
        let command = self.command(kept.unwrap_or(program), policy)?;
        let handler = json!({ "type": "command", layout.command_key: command, layout.limit.0: limit });
        let mut own =
            Change { file: file.clone(), removals: Vec::new(), additions: self.adapter.install(handler) };
        for hook in &self.installed {
            let item = Addition::item(&["hooks", layout.event], hook.item.clone());
            let is_alone = hook.item["hooks"].as_array().is_none_or(|handlers| handlers.len() == 1);
            if !hook.has_policy(policy) {
                return Err(format!(
                    "{} has a hook for another policy; take that out first",
                    places::short(&hook.file)
                ));
            } else if hook.file != *file || !is_alone {
                own.additions.clear();
            } else if !own.additions.contains(&item) {
                own.removals.push(item);
            }
        }
        let mut changes = vec![own];
        match self.sandbox(config) {
            Sandbox::CouldHideState(other, additions) if other == *file => {
                changes[0].additions.extend(additions)
            }
            Sandbox::CouldHideState(file, additions) => {
                changes.push(Change { file, removals: Vec::new(), additions })
            }
            Sandbox::HidesState | Sandbox::Absent(_) => {}
        }
        Ok(changes)
    }

    pub fn standing(&self, config: &Config) -> HookStatus {
        let own: Vec<_> = self
            .installed
            .iter()
            .filter(|hook| hook.policy.is_none() || hook.has_policy(&config.sources.config))
            .collect();
        let working = own.iter().find(|hook| self.why_not_in_force(hook).is_none());
        let cause = match (own.first(), self.installed.first(), self.settings.unreadable.first()) {
            _ if working.is_some() => None,
            (Some(hook), ..) => self.why_not_in_force(hook),
            (None, _, Some(error)) => Some(error.headline()),
            (None, Some(other), _) => {
                Some(format!("the one in {} is for another policy", places::short(&other.file)))
            }
            (None, None, None) => {
                Some(format!("it is not installed; run `{} init --hooks --write`", own_program::to_type()))
            }
        };
        let why_key_is_reached = match self.sandbox(config) {
            Sandbox::HidesState => None,
            Sandbox::CouldHideState(..) => {
                Some("its sandbox does not hide the state folder; run `init --hooks --write`")
            }
            Sandbox::Absent(why) => Some(why),
        };
        HookStatus {
            client: self.client().id,
            title: self.client().title,
            installed: !own.is_empty(),
            in_force: working.is_some(),
            is_broken: own.iter().any(|hook| which::which(&hook.program).is_err()),
            cause,
            gaps: working.map(|hook| self.gaps(hook)).unwrap_or_default(),
            shell_reaches_key: why_key_is_reached.is_some(),
            why_key_is_reached,
        }
    }

    fn why_not_in_force(&self, hook: &Installed) -> Option<String> {
        let (file, mut formats) = (self.settings.file_at(&hook.file)?, self.client().hooks.iter());
        if let Some(until) = formats.find_map(|hooks| file.file.flaw(hooks.json)) {
            return Some(format!("{} cannot read {file} until {until}", self.client().title));
        }
        if hook.options.client != self.id {
            return Some(format!("the one in {file} answers as another client does"));
        }
        if hook.handler["async"] == true {
            return Some(format!("the one in {file} is `async`, so the client does not wait for it"));
        }
        if which::which(&hook.program).is_err() {
            return Some(format!(
                "its program {} is missing; run `{} init --hooks --write`",
                hook.program,
                own_program::to_type()
            ));
        }
        self.adapter.why_skipped(hook, &self.settings)
    }

    fn gaps(&self, hook: &Installed) -> Vec<String> {
        let command = hook.handler[self.adapter.layout().command_key].as_str().unwrap_or_default();
        let is_guarded = command.contains("exit 2")
            || hook.handler["onFailure"] == "block"
            || self.id == HookClient::Copilot;
        let matcher = hook.matcher.as_deref().filter(|matcher| !["", "*", ".*"].contains(matcher));
        let gaps = [
            matcher.map(|matcher| format!("it is called only for the tools that match `{matcher}`")),
            hook.policy
                .is_none()
                .then(|| "it has no --config, so a policy in the agent's folder would count".into()),
            (!is_guarded).then(|| "a call runs if its program is killed or is missing".into()),
            lasting_program::is_users_script(hook.program.as_ref()).then(|| {
                format!("a call runs if the script {} exits with 0 though the gate has failed", hook.program)
            }),
            (hook.limit < hook.options.limit())
                .then(|| "the client gives it less time than its --time-limit".into()),
        ];
        gaps.into_iter().flatten().collect()
    }
}
