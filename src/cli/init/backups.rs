//! Changes a client's config, with a backup and a note in the journal from which to undo that.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::plan::Change;
use crate::action::{Digest, random_text};
use crate::cli::Result;
use crate::cli::client_config::{Addition, ClientFile, at};
use crate::config::user_folders;
use crate::system::private_files;

/// One rewrite that has not been undone.
#[derive(Serialize, Deserialize)]
pub struct Step {
    pub file: PathBuf,
    pub backup: PathBuf,
    /// Where `init` ran.
    pub folder: PathBuf,
    /// Of what was written, to tell whether the file has changed since.
    pub written: Digest,
    /// False for a rewrite that put one entry in the place of all the servers'.
    #[serde(default)]
    pub wraps_in_place: bool,
    #[serde(default)]
    pub allowances: Vec<Addition>,
    /// The keys of the entries that were not there before.
    #[serde(default)]
    pub new_entries: Vec<Vec<String>>,
    /// The config whose entries the allowances are for, if that is another file.
    #[serde(default)]
    pub for_config: Option<PathBuf>,
    /// The file and the folders that did not exist before, the innermost first.
    #[serde(default)]
    pub created: Vec<PathBuf>,
    /// The client whose hook it installed.
    #[serde(default)]
    pub hook: Option<String>,
}

impl Step {
    /// Before anything is written.
    fn new(client: &ClientFile, backup: &Path, allowances: Vec<Addition>) -> Result<Self> {
        Ok(Self {
            file: client.path.clone(),
            backup: backup.to_owned(),
            folder: std::env::current_dir()?,
            written: digest(&[]),
            wraps_in_place: true,
            allowances,
            new_entries: Vec::new(),
            for_config: None,
            created: client.path.ancestors().take_while(|path| !path.exists()).map(Path::to_owned).collect(),
            hook: None,
        })
    }

    /// The config that is gated until this step is undone.
    pub fn config(&self) -> &PathBuf {
        self.for_config.as_ref().unwrap_or(&self.file)
    }
}

fn journal_file() -> Result<PathBuf> {
    Ok(user_folders()?.1.join("init.json"))
}

pub fn journal() -> Result<Vec<Step>> {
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
        .map_or(Ok(()), private_files::create_folder)
        .and_then(|()| private_files::write_atomically(file, bytes));
    Ok(written.map_err(|error| format!("cannot write {}: {error}", file.display()))?)
}

pub fn save(steps: &[Step]) -> Result {
    write(&journal_file()?, &serde_json::to_vec_pretty(steps).map_err(|error| error.to_string())?)
}

pub fn digest(bytes: &[u8]) -> Digest {
    Digest::of_text(&hex::encode(bytes))
}

/// Gives a config its new content, and returns the path of the backup beside it.
pub fn replace(change: &Change) -> Result<PathBuf> {
    let (client, content) = (&change.found.file, &change.content);
    let (file, now) = (&client.path, ClientFile::read(&client.path)?);
    // Servers take a while to start, and some clients write their config all the time.
    let content = merged(&client.content, content, &now.content).ok_or_else(|| {
        format!("{} changed while `init` ran, and was left as it is; run `init` again", file.display())
    })?;
    let names = (2..).map(|number| format!("countersign-backup-{number}"));
    let mut backups =
        ["countersign-backup".into()].into_iter().chain(names).map(|name| file.with_added_extension(name));
    let backup = backups.find(|backup| !backup.exists()).unwrap_or_default();
    let new_entries =
        change.entries.iter().filter(|keys| at(&client.content, *keys).is_null()).cloned().collect();
    rewrite(&now, &content, Step { new_entries, ..Step::new(&now, &backup, change.allowances.clone())? })
        .map(|()| backup)
}

/// `now` with the changes from `before` to `meant`. `None` if both changed the same value.
fn merged(before: &Value, meant: &Value, now: &Value) -> Option<Value> {
    if before == now || before == meant {
        return Some(if before == now { meant } else { now }.clone());
    }
    let (before, meant, mut fields) = (before.as_object()?, meant.as_object()?, now.as_object()?.clone());
    for key in before.keys().chain(meant.keys()).filter(|key| before.get(*key) != meant.get(*key)) {
        let value = merged(before.get(key)?, meant.get(key)?, now.get(key)?)?;
        fields.insert(key.clone(), value);
    }
    Some(fields.into())
}

/// Adds what the entries of `config` need to another of the client's files.
pub fn allow(client: &ClientFile, allowances: &[Addition], config: &Path) -> Result {
    let mut content = client.content.clone();
    let added: Vec<_> =
        allowances.iter().filter(|allowance| allowance.add_to(&mut content)).cloned().collect();
    if added.is_empty() {
        return Ok(());
    }
    let step = Step::new(client, &hidden_backup()?, added)?;
    rewrite(client, &content, Step { for_config: Some(config.to_owned()), ..step })
}

/// `content` is the file's with `added`, which are for the hook of the client `id`.
pub fn add_hook(client: &ClientFile, content: &Value, added: Vec<Addition>, id: &str) -> Result {
    rewrite(
        client,
        content,
        Step { hook: Some(id.to_owned()), ..Step::new(client, &hidden_backup()?, added)? },
    )
}

/// For a file beside which the client would take a backup for more settings.
fn hidden_backup() -> Result<PathBuf> {
    Ok(user_folders()?.1.join("backups").join(random_text(12)))
}

fn rewrite(client: &ClientFile, content: &Value, step: Step) -> Result {
    let (file, bytes, mut steps) = (&client.path, client.rewritten(content)?, journal()?);
    write(&step.backup, &if step.created.is_empty() { std::fs::read(file)? } else { Vec::new() })?;
    steps.push(Step { written: digest(&bytes), ..step });
    save(&steps)?;
    write(file, &bytes)
}
