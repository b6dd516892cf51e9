//! `init --undo`.

use std::path::{Path, PathBuf};

use indexmap::IndexSet;
use serde_json::Value;

use super::backups::{self, Step};
use crate::action::Object;
use crate::cli::args::Wrap;
use crate::cli::client_config::{
    ClientFile, Connection, Survey, at, entry_keys, is_toml, wrapped_url, wrapping,
};
use crate::cli::output::warn;
use crate::cli::{Result, hook};
use crate::clients::{CLIENTS, KnownClient, UNKNOWN};

/// Undoes every rewrite of `files`, newest first. With no files, it takes the configs that `init` finds
/// from this folder, and those that it changed from here.
/// Hooks are for every project, so they go too. With `only_hooks` nothing else does, and if that
/// names clients, only their hooks go.
pub fn run(files: &[PathBuf], here: &Path, only_hooks: Option<Vec<&str>>) -> Result {
    let (mut steps, mut restored, mut failed) = (backups::journal()?, IndexSet::new(), IndexSet::new());
    let changed_here = steps
        .iter()
        .filter(|step| step.folder == here || step.hook.is_some())
        .map(|step| step.config().clone());
    let is_search = files.is_empty();
    let files = if is_search { changed_here.chain(Survey::paths(here)).collect() } else { files.to_vec() };
    follow_moves(&mut steps, &files);
    let mut undone = IndexSet::new();
    let has_chosen = |client: &str| {
        only_hooks.as_ref().is_none_or(|clients| clients.is_empty() || clients.contains(&client))
    };
    for index in (0..steps.len()).rev() {
        let step = &steps[index];
        let is_chosen = step.hook.as_deref().map_or(only_hooks.is_none(), has_chosen);
        if !is_chosen || !files.contains(step.config()) || failed.contains(step.config()) {
            continue;
        }
        match take_back(step) {
            Ok(true) => {
                restored.insert(step.config().clone());
                undone.insert(match &step.hook {
                    Some(client) => format!("{}'s own tools", KnownClient::with_id(client).title),
                    None => "Those servers".into(),
                });
            }
            Ok(false) => {}
            Err(failure) => {
                warn(format!("{} is not restored: {}", step.file.display(), failure.0));
                failed.insert(step.file.clone());
                continue;
            }
        }
        steps.remove(index);
        backups::save(&steps)?;
    }
    // An entry may have been changed since, or the journal lost.
    for setup in hook::setups(here).iter().filter(|setup| is_search && has_chosen(setup.client().id)) {
        if let Some((file, content)) = setup.without_hooks() {
            backups::write(&file.path, &file.rewritten(&content)?)?;
            restored.insert(file.path.clone());
            undone.insert(format!("{}'s own tools", setup.client().title));
        }
    }
    for file in steps.iter().map(Step::config).filter(|file| !files.contains(file)).collect::<IndexSet<_>>() {
        say!("{} stays gated. To undo that too, name it with --from.", file.display());
    }
    for file in restored.iter().filter(|file| !failed.contains(*file)) {
        say!("{} {}.", if file.exists() { "Restored" } else { "Removed" }, file.display());
    }
    match (failed.is_empty(), restored.is_empty()) {
        (false, _) => return Err("not everything was restored; mend those files, and run this again".into()),
        (true, true) => return Err("there is nothing to undo here".into()),
        (true, false) => {
            for what in undone {
                say!("{what} are no longer gated.");
            }
            say!("The policy and the record of actions are kept.");
        }
    }
    Ok(())
}

/// Finds a project again that was moved with its backups.
fn follow_moves(steps: &mut [Step], files: &[PathBuf]) {
    let moved = |step: &Step| {
        let has_backup = |file: &&PathBuf| {
            file.file_name() == step.file.file_name()
                && step.backup.file_name().is_some_and(|name| file.with_file_name(name).exists())
                && !steps.iter().any(|other| other.file == **file)
        };
        if step.file.exists() {
            return None;
        }
        let new = files.iter().find(has_backup)?;
        Some((step.file.parent()?.to_owned(), new.parent()?.to_owned()))
    };
    for (old, new) in steps.iter().filter_map(moved).collect::<Vec<_>>() {
        for step in steps.iter_mut() {
            let paths = [&mut step.file, &mut step.backup]
                .into_iter()
                .chain(&mut step.for_config)
                .chain(&mut step.created);
            for path in paths {
                *path = path.strip_prefix(&old).map_or_else(|_| path.clone(), |rest| new.join(rest));
            }
        }
    }
}

/// False if the file is gone.
fn take_back(step: &Step) -> Result<bool> {
    let Step { file, backup, .. } = step;
    let Ok(now) = std::fs::read(file) else {
        warn(format!("{} is gone or cannot be read. Its backup is {}", file.display(), backup.display()));
        return Ok(false);
    };
    match std::fs::read(backup) {
        Ok(_) if backups::digest(&now) == step.written && !step.created.is_empty() => {
            std::fs::remove_file(file)?;
            // It stops at a folder that has gained other files.
            let _ = step.created[1..].iter().try_for_each(std::fs::remove_dir);
        }
        Ok(original) if backups::digest(&now) == step.written => backups::write(file, &original)?,
        Ok(_) => take_back_changes(step, &ClientFile::read_as(backup, file)?.content, &now)?,
        Err(_) => take_back_changes(step, &Value::Null, &now)?,
    }
    let _ = std::fs::remove_file(backup);
    if !step.wraps_in_place {
        warn(format!(
            "the tools in {} have their own names again; rename them in the client's rules",
            file.display()
        ));
    }
    Ok(step.for_config.is_none())
}

/// For a file that has changed since, or whose backup is gone. Only what `init` did to it is undone.
fn take_back_changes(step: &Step, before: &Value, bytes: &[u8]) -> Result {
    let now = ClientFile::read(&step.file)?;
    let mut content = now.content.clone();
    let entries = if step.for_config.is_some() || step.hook.is_some() {
        IndexSet::new()
    } else {
        entries_of(&now.content)
    };
    for keys in &entries {
        let Some((name, list_keys)) = keys.split_last() else { continue };
        let list = list_keys.iter().try_fold(&mut content, |value, key| value.get_mut(key));
        let Some(list) = list.and_then(Value::as_object_mut) else { continue };
        if step.new_entries.contains(keys) {
            list.shift_remove(name);
        } else if step.wraps_in_place {
            unwrap_entry(step, list, name, at(before, list_keys))?;
        } else {
            split_entry(step, list, name, at(before, list_keys))?;
        }
    }
    for allowance in &step.allowances {
        allowance.remove_from(&mut content, before);
    }
    let restored = now.rewritten(&content)?;
    if !step.wraps_in_place {
        let copy = step.backup.with_added_extension("undone");
        backups::write(&copy, bytes)?;
        say!(
            "{} had changed since. In case you changed the gate's own entry, it is kept as it was in {}.",
            step.file.display(),
            copy.display()
        );
    }
    backups::write(&step.file, &restored)
}

/// The keys of every entry, whichever client's the file is.
fn entries_of(content: &Value) -> IndexSet<Vec<String>> {
    CLIENTS.iter().chain([&UNKNOWN]).flat_map(|client| entry_keys(content, &client.setup)).collect()
}

/// `before` is the list as it was before the step.
fn unwrap_entry(step: &Step, list: &mut Object, name: &str, before: &Value) -> Result {
    let entry = list[name].clone();
    let Connection::Gate { wrap: wrap @ Wrap { alias: Some(_), .. }, .. } = Connection::of(&entry) else {
        return Ok(());
    };
    let has_its_url = |old: &&Value| match Connection::of(old) {
        Connection::Remote(url) => wrapped_url(&entry) == Some(&url),
        _ => wrap.remote && wrapped_url(&entry) == wrapped_url(old),
    };
    // The user may have renamed it.
    let old =
        before.get(name).or_else(|| before.as_object()?.values().find(has_its_url)).unwrap_or(&Value::Null);
    match Connection::of(old) {
        // An earlier step wrapped it, or the user did.
        Connection::Gate { .. } => {}
        _ if !wrap.command.is_empty() => list[name] = wrapping::unwrap_program(&entry, old),
        Connection::Remote(_) if wrap.remote => {
            list[name] = wrapping::unwrap_remote(&entry, old, is_toml(&step.file))
        }
        _ if wrap.remote => {
            let backup = step.backup.display();
            return Err(format!(
                "what `{name}` was is not in {backup}; put its URL back by hand, or remove it"
            )
            .into());
        }
        // The policy says how to reach its server, and the user put the entry here.
        _ => {}
    }
    Ok(())
}

/// Puts back the entries whose place was taken by one that serves them all.
fn split_entry(step: &Step, list: &mut Object, name: &str, before: &Value) -> Result {
    if !matches!(Connection::of(&list[name]), Connection::Gate { wrap: Wrap { alias: None, .. }, .. }) {
        return Ok(());
    }
    if !step.backup.exists() {
        return Err(format!("its backup {} is gone", step.backup.display()).into());
    }
    list.shift_remove(name);
    for (name, entry) in before.as_object().into_iter().flatten() {
        list.entry(name).or_insert_with(|| entry.clone());
    }
    Ok(())
}
