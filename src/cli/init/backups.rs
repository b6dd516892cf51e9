//! Replaces a client's config with a backup beside it, and undoes that.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::client_file::{ClientFile, Rewrite};
use super::plan::gate_entry;
use crate::action::Digest;
use crate::cli::Result;
use crate::config::{state_dir, user_folders};

/// One rewrite that has not been undone.
#[derive(Serialize, Deserialize)]
struct Step {
    file: PathBuf,
    backup: PathBuf,
    /// Where `init` ran.
    folder: PathBuf,
    /// Of what was written, to tell whether the file has changed since.
    written: Digest,
}

fn journal_file() -> Result<PathBuf> {
    Ok(user_folders()?.1.join("init.json"))
}

fn journal() -> Result<Vec<Step>> {
    let file = journal_file()?;
    match std::fs::read(&file) {
        Ok(bytes) => Ok(serde_json::from_slice(&bytes)
            .map_err(|error| format!("{} is damaged: {error}", file.display()))?),
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(Vec::new()),
        Err(error) => Err(format!("cannot read {}: {error}", file.display()).into()),
    }
}

pub fn write(file: &Path, bytes: &[u8]) -> Result {
    let written = file
        .parent()
        .map_or(Ok(()), state_dir::create_private_dir)
        .and_then(|()| state_dir::write_atomically(file, bytes));
    Ok(written.map_err(|error| format!("cannot write {}: {error}", file.display()))?)
}

fn save(steps: &[Step]) -> Result {
    write(&journal_file()?, &serde_json::to_vec_pretty(steps).map_err(|error| error.to_string())?)
}

fn digest(bytes: &[u8]) -> Digest {
    Digest::of_text(&hex::encode(bytes))
}

/// Returns the backup's path.
pub fn replace(client: &ClientFile, bytes: &[u8]) -> Result<PathBuf> {
    let (file, original) = (&client.path, std::fs::read(&client.path)?);
    // Servers take a while to start, and some clients write their config all the time.
    if ClientFile::read(file)?.file.text != client.file.text {
        return Err(format!(
            "{} changed while `init` ran, and was left as it is; run `init` again",
            file.display()
        )
        .into());
    }
    let mut backup = file.with_added_extension("countersign-backup");
    for number in 2.. {
        if !backup.exists() {
            break;
        }
        backup = file.with_added_extension(format!("countersign-backup-{number}"));
    }
    write(&backup, &original)?;
    let mut steps = journal()?;
    steps.push(Step {
        file: file.clone(),
        backup: backup.clone(),
        folder: std::env::current_dir()?,
        written: digest(bytes),
    });
    save(&steps)?;
    write(file, bytes).map(|()| backup)
}

/// Undoes every rewrite of `files`, newest first. With no files, it takes the configs that `init` finds
/// from this folder, and those that it changed from here.
pub fn undo(files: &[PathBuf]) -> Result {
    let (mut steps, mut restored) = (journal()?, indexmap::IndexSet::new());
    let changed_here = steps
        .iter()
        .filter(|step| std::env::current_dir().is_ok_and(|here| here == step.folder))
        .map(|step| step.file.clone());
    let files =
        if files.is_empty() { changed_here.chain(super::clients::find()).collect() } else { files.to_vec() };
    while let Some(index) = steps.iter().rposition(|step| files.contains(&step.file)) {
        let Step { file, backup, written, .. } = steps.remove(index);
        match (std::fs::read(&file), std::fs::read(&backup)) {
            (Ok(now), Ok(original)) => {
                if digest(&now) == written {
                    write(&file, &original)?;
                } else {
                    let (restored, copy) =
                        (with_entries_back(&file, &backup)?, backup.with_added_extension("undone"));
                    write(&copy, &now).and_then(|()| write(&file, &restored))?;
                    say!(
                        "{} had changed since. In case you changed the gate's own entry, \
                         it is kept as it was in {}.",
                        file.display(),
                        copy.display()
                    );
                }
                std::fs::remove_file(&backup)?;
                restored.insert(file);
            }
            (Err(error), _) | (_, Err(error)) => crate::cli::output::warn(format!(
                "{} is not restored from {}: {error}",
                file.display(),
                backup.display()
            )),
        }
        save(&steps)?;
    }
    for file in steps.iter().map(|step| &step.file).collect::<indexmap::IndexSet<_>>() {
        say!("{} stays gated. To undo that too, name it with --from.", file.display());
    }
    if restored.is_empty() {
        return Err("there is nothing to undo here".into());
    }
    restored.iter().for_each(|file| say!("Restored {}.", file.display()));
    say!("Its servers are no longer gated. The policy and the record of actions are kept.");
    Ok(())
}

/// For a file that has changed since: only the gate's entry goes, and only what it replaced returns.
fn with_entries_back(file: &Path, backup: &Path) -> Result<Vec<u8>> {
    let (now, before) = (ClientFile::read(file)?, ClientFile::read_as(backup, file)?);
    let rewrite = |keys: Vec<String>| {
        let list = now.list(&keys)?;
        let gate = list.iter().find(|(_, entry)| gate_entry(entry).is_some())?.0;
        let gone = before
            .list(&keys)
            .into_iter()
            .flatten()
            .filter(|(name, _)| *name == gate || !list.contains_key(*name));
        Some(Rewrite {
            added: gone.map(|(name, entry)| (name.clone(), entry.clone())).collect(),
            removed: vec![gate.clone()],
            keys,
        })
    };
    Ok(now.rewritten(&now.lists().into_iter().filter_map(rewrite).collect::<Vec<_>>())?)
}
