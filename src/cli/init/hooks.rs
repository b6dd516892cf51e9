//! `init --hooks`: rules for the clients' own tools, and the hook in each client.

use std::path::{MAIN_SEPARATOR, Path};

use serde_json::Value;

use super::{backups, policy_file};
use crate::cli::args::HookClient;
use crate::cli::client_config::{Addition, ClientFile};
use crate::cli::hook::{self, Change, Setup};
use crate::cli::output::{self, BOLD, GOOD, WARN};
use crate::cli::yaml_text::quoted;
use crate::cli::{Result, lasting_program};
use crate::config::{Config, Diagnostic, FILE_NAME, own_program, places, user_folders};
use crate::formats::{json, text};

const LOCAL_TOOLS: &str = include_str!("local_tools.yaml");

/// The clients that were named, or else those that the user has.
pub fn chosen(named: &[HookClient], here: &Path) -> Result<Vec<HookClient>> {
    if !named.is_empty() {
        return Ok(named.to_vec());
    }
    let present: Vec<_> =
        hook::setups(here).iter().filter(|setup| setup.is_present()).map(|setup| setup.id).collect();
    let none = "found none of Claude Code, Codex, Gemini CLI and Copilot CLI\n  help: name one, as in `--hooks codex`";
    if present.is_empty() { Err(none.into()) } else { Ok(present) }
}

pub fn has_any(policy: &Path, here: &Path) -> bool {
    hook::setups(here).iter().any(|setup| setup.has_hook_for(policy))
}

/// Points each hook that starts another installation at this one, if `write`. Says whether there was any.
pub fn upgrade(config: &Config, here: &Path, write: bool) -> Result<bool> {
    let (program, mut has_changes) = (lasting_program::path()?, false);
    for setup in hook::setups(here) {
        for old in setup.programs(&config.sources.config) {
            if let Some(advice) = lasting_program::advice_on_script(old, &program) {
                output::warn(format!("{}'s hook {advice}", setup.client().title));
            }
        }
        let upgrade = setup.upgrade(&config.sources.config, &program).unwrap_or_else(|remedy| {
            output::warn(format!("{}'s hook starts another installation: {remedy}", setup.client().title));
            None
        });
        let Some(upgrade) = upgrade else { continue };
        has_changes = true;
        say!("\n{BOLD}{}{BOLD:#}, the hook's program:", text::one_line(&places::short(&upgrade.file.path)));
        output::diff(upgrade.old_program, &program.to_string_lossy());
        if setup.needs_trust() {
            let client = setup.client().title;
            output::warn(format!(
                "after this change, {client}'s own tools are not gated until you trust the hook again"
            ));
        }
        if write {
            backups::add_hook(upgrade.file, &upgrade.content, Vec::new(), setup.client().id)?;
            say_standing(config, &[setup.id], here);
        } else {
            say!("It is not changed yet. Run the same command with --write.");
        }
    }
    Ok(has_changes)
}

/// The policy with rules for the four aliases. One that has any of them is its owner's work, and stays as it is.
pub fn with_rules(
    text: &str,
    config: &Config,
    clients: &[HookClient],
) -> std::result::Result<String, Diagnostic> {
    if config.policy.has_rules_for_clients_tools() {
        return Ok(text.to_owned());
    }
    let claude = if clients.contains(&HookClient::ClaudeCode) {
        places::expand("$CLAUDE_CONFIG_DIR | ~/.claude", ".".as_ref()).pop()
    } else {
        None
    };
    let mut lines = Vec::new();
    for line in LOCAL_TOOLS.lines() {
        match line.strip_suffix("_BY_CLAUDE") {
            None => lines.push(line.to_owned()),
            Some(start) => lines
                .extend(claude.iter().flat_map(|folder| claudes_own(&folder.path, start.ends_with("READ")))),
        }
    }
    policy_file::with_local_tools(text, &lines, &config.sources.config)
}

/// Groups for the files that Claude Code keeps for its model. They go by pattern, since no folder covers a client's files.
fn claudes_own(folder: &Path, is_for_reading: bool) -> Vec<String> {
    const NAME: &str = "[A-Za-z0-9_-]+";
    let escaped = |folder: &Path| {
        regex::escape(&folder.to_string_lossy().replace(MAIN_SEPARATOR, "/")).trim_end_matches('/').to_owned()
    };
    let (own, temporary) = (escaped(folder), escaped(&std::env::temp_dir()));
    let mut kinds = vec![("plans and memory", format!("{own}/(plans|projects/{NAME}/memory)/{NAME}[.]md"))];
    if is_for_reading {
        kinds.push(("skills", format!("{own}/skills/({NAME}/)+{NAME}[.]md")));
        kinds.push(("long results", format!("{own}/projects/({NAME}/)+tool-results/{NAME}[.]txt")));
        kinds.push((
            "background commands",
            format!("{temporary}/claude-[0-9]+/({NAME}/)+tasks/{NAME}[.]output"),
        ));
    }
    let group = |(what, pattern): (&str, String)| {
        let pattern = if cfg!(windows) { pattern.replace('/', r"[\\/]") } else { pattern };
        [
            format!("      # Claude Code's {what}."),
            format!("      - args_match: {{ path: {{ pattern: {} }} }}", quoted(pattern)),
        ]
    };
    kinds.into_iter().flat_map(group).collect()
}

/// Shows what changes in each client, and makes the change if `write`. Says whether it made any.
pub fn install(config: &Config, clients: &[HookClient], here: &Path, write: bool) -> Result<bool> {
    let (program, mut has_changes, mut failures) = (lasting_program::path()?, false, 0);
    for setup in setups_of(clients, here) {
        let changes = setup.changes(config, &program).map_err(Into::into);
        let made = changes.and_then(|changes| {
            changes.iter().try_fold(false, |any, change| Ok(make(&setup, change, write)? || any))
        });
        match made {
            Result::Ok(is_new) => has_changes |= is_new,
            Err(failure) => {
                failures += 1;
                output::warn(format!("{} gets no hook: {}", setup.client().title, failure.0));
            }
        }
    }
    if has_changes && !write {
        say!("\nNo hook is installed yet. Run the same command with --write.");
    } else if failures < clients.len() {
        say!("\n{BOLD}Hooks:{BOLD:#}");
        say_standing(config, clients, here);
        say!(
            "  Reading and editing the project pass. Anything else that the agent runs, changes or fetches is held.\n  \
             To be asked only once, let the client allow its own tools.\n  \
             `{} init --undo --hooks` takes the hooks out.",
            own_program::to_type()
        );
        if !is_the_users_own(&config.sources.config) {
            say!(
                "  This policy now counts in every project. From another folder, reach it with: {}",
                config.sources.command("pending")
            );
        }
    }
    if failures > 0 {
        Err(format!("{} got no hook", text::count(failures, "client")).into())
    } else {
        Ok(has_changes && write)
    }
}

fn say_standing(config: &Config, clients: &[HookClient], here: &Path) {
    for standing in setups_of(clients, here).map(|setup| setup.standing(config)) {
        match standing.cause {
            None => {
                say!("  {GOOD}{}{GOOD:#}: in force in sessions that start from now on.", standing.title)
            }
            Some(cause) => say!(
                "  {WARN}{}{WARN:#}: not in force yet. {}.",
                standing.title,
                text::capitalized(&text::one_line(&cause))
            ),
        }
    }
}

fn setups_of(clients: &[HookClient], here: &Path) -> impl Iterator<Item = Setup> {
    hook::setups(here).into_iter().filter(|setup| clients.contains(&setup.id))
}

fn is_the_users_own(policy: &Path) -> bool {
    user_folders().is_ok_and(|(folder, _)| folder.join(FILE_NAME) == policy)
}

/// False if the file has it all already.
fn make(setup: &Setup, change: &Change, write: bool) -> Result<bool> {
    if change.file.is_symlink() && !change.file.exists() {
        return Err(format!("{} is a link that leads nowhere", places::short(&change.file)).into());
    }
    let file = ClientFile::read_or_empty(&change.file)?;
    let mut content = file.content.clone();
    for removal in &change.removals {
        removal.remove_from(&mut content, &file.content);
    }
    let added: Vec<_> =
        change.additions.iter().filter(|addition| addition.add_to(&mut content)).cloned().collect();
    if let Some(lacking) = change.additions.iter().find(|addition| !addition.is_in(&content)) {
        return Err(format!(
            "{} has something else at `{}`",
            places::short(&change.file),
            lacking.parts().0.join(".")
        )
        .into());
    }
    if added.is_empty() {
        return Ok(false);
    }
    say!("\n{BOLD}{}{BOLD:#}:", text::one_line(&places::short(&change.file)));
    let lines = |additions: &[Addition]| {
        let line =
            |(keys, value): (&[String], &Value)| format!("{}: {}", keys.join(" → "), json::canonical(value));
        additions.iter().map(Addition::parts).map(line).collect::<Vec<_>>().join("\n")
    };
    output::diff(&lines(&change.removals), &lines(&added));
    if write {
        backups::add_hook(&file, &content, added, setup.client().id)?;
    }
    Ok(true)
}
