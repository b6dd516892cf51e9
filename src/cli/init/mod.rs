//! `init`: from the clients' configs to a policy, and to entries that go through the gate.

mod aliases;
mod allowances;
mod backups;
mod draft;
mod hooks;
mod one_command;
mod other_installations;
mod plan;
mod policy_file;
mod profiles;
mod summary;
mod tool_rules;
mod undo;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::Value;

use self::plan::{Change, Plan};
use super::args::Init;
use super::client_config::{ClientFile, Survey, at, places, secrets};
use super::output::{self, BOLD};
use super::{Result, lasting_program, pairing, terminal};
use crate::config::{Config, Sources, TextFile, expand_home};
use crate::formats::text;
use crate::system::paths::canonical;

pub async fn run(sources: &Sources, options: Init) -> Result {
    let (named, here) = (named_configs(&options)?, std::env::current_dir()?);
    if options.undo {
        let only_hooks = options.hooks.map(|clients| clients.into_iter().map(|client| client.id()).collect());
        return undo::run(&named, &here, only_hooks);
    }
    if sources.runtime.is_some() {
        return Err("`init` writes one file with both rules and settings, so it takes no --runtime".into());
    }
    let sources = Sources { config: std::path::absolute(&sources.config)?, runtime: None };
    let existing = sources.config.exists().then(|| TextFile::read(&sources.config)).transpose()?;
    let text = existing
        .as_ref()
        .map_or_else(|| policy_file::skeleton(&sources.config), |file| Ok(file.text.clone()))?;
    let config = Arc::new(Config::draft(&sources, &text)?);

    // Plan: find the servers, and what would change in their clients' configs.
    let hooked = options.hooks.as_ref().map(|named| hooks::chosen(named, &here)).transpose()?;
    let is_one_command = !options.command.is_empty();
    let is_search = named.is_empty() && !is_one_command;
    let survey = if is_search { Survey::of_all(&here) } else { Survey::of_files(&named, None, &here)? };
    let has_hooks = hooked.is_some() || hooks::has_any(&sources.config, &here);
    let mut plan = Plan::new(&config)?;
    if !is_search {
        plan.note_plain_serve(&Survey::of_all(&here));
    }
    if is_one_command {
        one_command::plan(&mut plan, &options, &survey, &here)?;
    } else {
        if hooked.is_none() && !(is_search && has_hooks) {
            ensure_has_servers(&survey, is_search)?;
        }
        plan.take_all(&survey);
    }

    // Draft their rules, and write the policy.
    let new_servers = draft::list_tools(&config, &mut plan).await;
    if is_one_command && let [policy_file::NewRules { tools: Err(cause), .. }] = new_servers.as_slice() {
        return Err(format!("the server did not start, so nothing was written: {cause}").into());
    }
    let mut drafted = text.clone();
    if !new_servers.is_empty() {
        drafted = policy_file::with_servers(&drafted, &new_servers, &sources.config)?;
    }
    if let Some(clients) = &hooked {
        drafted = hooks::with_rules(&drafted, &config, clients)?;
    }
    let added = Config::draft(&sources, &drafted)?;
    if drafted != text {
        let bytes = existing.map_or_else(|| drafted.clone().into_bytes(), |file| file.encode(&drafted));
        backups::write(&sources.config, &bytes)?;
        draft::summarise(&added, &new_servers);
        if added.policy.targets.len() > config.policy.targets.len() + new_servers.len() {
            say!(
                "  shell, write, read and fetch: calls need approval, except those that read or edit the project."
            );
        }
    }

    // Change the clients' configs. Without --from, a command's entry is printed for the user to paste.
    if options.write || (is_one_command && named.is_empty()) {
        lasting_program::install()?;
    }
    let changes = std::mem::take(&mut plan.changes);
    let failures = show_and_carry_out(&changes, &mut plan.summary, options.write);
    let has_upgrades = !is_one_command && hooks::upgrade(&added, &here, options.write)?;
    let is_about_hooks = hooked.is_some() || has_upgrades;
    if changes.is_empty() && new_servers.is_empty() && !is_one_command && !is_about_hooks {
        say!("Nothing is new that can be gated, so no config was changed.");
    }
    let installed = hooked.as_ref().map(|clients| hooks::install(&added, clients, &here, options.write));

    // Say what was done, and what comes next.
    plan.summary.print(&sources, options.write, &new_servers, has_hooks);
    let has_new_hooks = installed.transpose()?;
    if is_search && options.write {
        other_installations::warn()?;
    }
    if failures > 0 {
        return Err(format!("{} could not be changed", text::count(failures, "config")).into());
    }
    let is_ready = has_new_hooks.unwrap_or(survey.files.is_empty() && !is_search)
        || (options.write && !changes.is_empty());
    if is_ready { offer_pairing(&sources).await } else { Ok(()) }
}

/// The files of `--from`, each once.
fn named_configs(options: &Init) -> Result<Vec<PathBuf>> {
    let mut named = indexmap::IndexSet::new();
    for file in &options.from {
        let found = canonical(Path::new(&expand_home(&file.to_string_lossy())));
        named.insert(found.map_err(|error| format!("cannot read {}: {error}", file.display()))?);
    }
    Ok(Vec::from_iter(named))
}

/// Without `write` it only shows them. Returns how many could not be written.
fn show_and_carry_out(changes: &[plan::Change], summary: &mut summary::Summary, write: bool) -> usize {
    let mut failures = 0;
    for change in changes {
        show(change);
        if write && let Err(failure) = carry_out(change) {
            failures += 1;
            summary.not_written(&change.found.file.path, &failure.0);
        }
    }
    failures
}

fn ensure_has_servers(survey: &Survey, is_search: bool) -> Result {
    if !survey.entries.is_empty() {
        return Ok(());
    }
    for error in &survey.unreadable {
        output::warn(error);
    }
    let place = if is_search { "in any client's config" } else { "in that file" };
    let help = "name a config with --from FILE, or one server with `countersign init -- COMMAND…`. \
                To gate a client's own shell and edits, run `countersign init --hooks`";
    Err(format!("found no MCP server {place}\n  help: {help}").into())
}

/// Shows only what changes, with secrets masked. The rest of the file may hold others.
fn show(change: &Change) {
    let file = &change.found.file;
    say!("\n{BOLD}{}{BOLD:#}:", text::one_line(&places::short(&file.path)));
    for keys in &change.entries {
        let (before, after) = (at(&file.content, keys), at(&change.content, keys));
        let lines = |entry: &Value, other: &Value| {
            let changed =
                entry.as_object().into_iter().flatten().filter(|(key, value)| other[*key] != **value);
            let lines = changed.map(|(key, value)| format!("  {key}: {}", secrets::masked(key, value)));
            [keys.join(" → ")]
                .into_iter()
                .chain(lines)
                .map(|line| text::one_line(&line))
                .collect::<Vec<_>>()
                .join("\n")
        };
        output::diff(&lines(before, after), &lines(after, before));
    }
    for path in change.elsewhere.keys() {
        say!(
            "{} is changed too, so that `await_action` is offered and brings no prompt.",
            text::one_line(&places::short(path))
        );
    }
}

fn carry_out(change: &Change) -> Result {
    let file = &change.found.file;
    let backup = backups::replace(change)?;
    say!("Changed. The backup has its secrets too, so keep it out of version control: {}", backup.display());
    for (path, allowances) in &change.elsewhere {
        let allow = || backups::allow(&ClientFile::read_or_empty(path)?, allowances, &file.path);
        if let Err(failure) = allow() {
            output::warn(format!("the client will ask before each `await_action`: {}", failure.0));
        }
    }
    Ok(())
}

async fn offer_pairing(sources: &Sources) -> Result {
    let is_wanted = async || {
        terminal::ask("\nPair a browser now, so that a held call's link can decide it? [Y/n]")
            .await
            .is_some_and(|answer| !answer.to_lowercase().starts_with('n'))
    };
    if crate::gate::has_terminal() && is_wanted().await {
        return pairing::pair(sources, None, true).await;
    }
    say!("To decide in a browser, pair it once: {}", sources.command("pair --wait"));
    Ok(())
}
