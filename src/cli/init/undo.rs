//! `init --undo`.

use std::path::{Path, PathBuf};

use indexmap::IndexSet;
use serde_json::Value;

use super::backups::{self, Step};
use crate::cli::Result;
use crate::cli::client_config::{ClientFile, Connection, Survey, at, entry_keys, wrapping};
use crate::cli::output::warn;
use crate::clients::{CLIENTS, UNKNOWN};

/// Undoes every rewrite of `files`, newest first. With no files, it takes the configs that `init` finds
/// from this folder, and those that it changed from here.
pub fn run(files: &[PathBuf], here: &Path) -> Result {
    let (mut steps, mut restored, mut failed) = (backups::journal()?, IndexSet::new(), IndexSet::new());
    let changed_here = steps.iter().filter(|step| step.folder == here).map(|step| step.config().clone());
    let files =
        if files.is_empty() { changed_here.chain(Survey::paths(here)).collect() } else { files.to_vec() };
    for index in (0..steps.len()).rev() {
        let step = &steps[index];
        if !files.contains(step.config()) || failed.contains(step.config()) {
            continue;
        }
        match take_back(step) {
            Ok(true) => drop(restored.insert(step.config().clone())),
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
    for file in steps.iter().map(Step::config).filter(|file| !files.contains(file)).collect::<IndexSet<_>>() {
        say!("{} stays gated. To undo that too, name it with --from.", file.display());
    }
    for file in restored.iter().filter(|file| !failed.contains(*file)) {
        say!("Restored {}.", file.display());
    }
    match (failed.is_empty(), restored.is_empty()) {
        (false, _) => return Err("not everything was restored; mend those files, and run this again".into()),
        (true, true) => return Err("there is nothing to undo here".into()),
        (true, false) => {
            say!("Those servers are no longer gated. The policy and the record of actions are kept.")
        }
    }
    Ok(())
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
    Ok(step.for_config.is_none())
}

/// For a file that has changed since, or whose backup is gone. Only what `init` did to it is undone.
fn take_back_changes(step: &Step, before: &Value, bytes: &[u8]) -> Result {
    let now = ClientFile::read(&step.file)?;
    let (mut content, mut may_lose_changes) = (now.content.clone(), false);
    let setups =
        CLIENTS.iter().chain([&UNKNOWN]).map(|client| &client.setup).filter(|_| step.for_config.is_none());
    for keys in setups.flat_map(|setup| entry_keys(&now.content, setup)).collect::<IndexSet<_>>() {
        let (entry, old) = (at(&now.content, &keys), at(before, &keys));
        let (Connection::Gate { wrap, .. }, Some((name, list_keys))) =
            (Connection::of(entry), keys.split_last())
        else {
            continue;
        };
        let list = list_keys.iter().try_fold(&mut content, |value, key| value.get_mut(key));
        let Some(list) = list.and_then(Value::as_object_mut) else { continue };
        match Connection::of(old) {
            // An earlier step wrapped it, or the user did.
            Connection::Gate { .. } if wrap.alias.is_some() => continue,
            _ if !wrap.command.is_empty() => {
                list.insert(name.clone(), wrapping::unwrap(entry, old));
                continue;
            }
            _ if before.is_null() => {
                return Err(format!("its backup {} is gone", step.backup.display()).into());
            }
            Connection::Remote(_) if wrap.remote => {
                drop(list.insert(name.clone(), wrapping::unwrap(entry, old)))
            }
            _ if wrap.remote => continue,
            _ if wrap.alias.is_some() => drop(list.shift_remove(name)),
            // It took the place of the entries that are missing now.
            _ => {
                list.shift_remove(name);
                for (name, entry) in at(before, list_keys).as_object().into_iter().flatten() {
                    list.entry(name).or_insert_with(|| entry.clone());
                }
            }
        }
        may_lose_changes = true;
    }
    for allowance in &step.allowances {
        allowance.remove_from(&mut content, before);
    }
    let restored = now.rewritten(&content)?;
    if may_lose_changes {
        let copy = step.backup.with_added_extension("undone");
        backups::write(&copy, bytes)?;
        say!(
            "{} had changed since. In case you changed the gate's own entries, it is kept as it was in {}.",
            step.file.display(),
            copy.display()
        );
    }
    backups::write(&step.file, &restored)
}
