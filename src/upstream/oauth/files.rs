//! What is kept of a sign-in to one server, in files that only their owner can read.

use std::fs::{File, TryLockError};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use indexmap::IndexSet;
use rmcp::transport::auth::StoredCredentials;
use tokio::time::Instant;

use crate::spawn;
use crate::system::private_files;

/// Longer than a refresh may take.
const LOCK_LIMIT: Duration = Duration::from_secs(90);

/// A server can name new scopes without end.
const MOST_SCOPES: usize = 64;
const LONGEST_SCOPE: usize = 256;

/// Named by the file that holds the tokens.
#[derive(Clone)]
pub struct Files(pub PathBuf);

/// The right to replace the tokens, which one task of one process has at a time.
pub struct Turn<'a> {
    files: &'a Files,
    _lock: File,
}

fn unusable(path: &Path, cause: impl std::fmt::Display) -> String {
    format!("the file {} cannot be used: {cause}", path.display())
}

async fn write(path: PathBuf, bytes: Vec<u8>) -> Result<(), String> {
    let write =
        move || private_files::write_atomically(&path, &bytes).map_err(|error| unusable(&path, error));
    spawn::blocking(write).await.map_err(|error| error.to_string())?
}

impl Files {
    /// `None` if nobody has signed in.
    pub fn credentials(&self) -> Result<Option<StoredCredentials>, String> {
        match std::fs::read(&self.0) {
            Ok(bytes) => {
                serde_json::from_slice(&bytes).map(Some).map_err(|_| unusable(&self.0, "it is damaged"))
            }
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(unusable(&self.0, error)),
        }
    }

    /// The secret that a provider gave a client that registered itself.
    pub fn client_secret(&self) -> Option<String> {
        std::fs::read_to_string(self.0.with_extension("secret")).ok()
    }

    /// The scopes that the server has ever missed in a token.
    pub fn missed_scopes(&self) -> IndexSet<String> {
        let text = std::fs::read_to_string(self.0.with_extension("scopes")).unwrap_or_default();
        text.split_whitespace().map(str::to_owned).collect()
    }

    pub async fn note_missed_scopes(&self, scopes: &str) -> Result<(), String> {
        let (_turn, mut all) = (self.take_turn().await?, self.missed_scopes());
        let is_scope =
            |word: &&str| word.len() <= LONGEST_SCOPE && word.chars().all(|c| c.is_ascii_graphic());
        all.extend(scopes.split_whitespace().filter(is_scope).map(str::to_owned));
        let text = all.into_iter().take(MOST_SCOPES).collect::<Vec<_>>().join(" ");
        write(self.0.with_extension("scopes"), text.into()).await
    }

    pub async fn take_turn(&self) -> Result<Turn<'_>, String> {
        let (path, start) = (self.0.with_extension("lock"), Instant::now());
        let lock = private_files::create_folder(path.parent().unwrap_or(&path))
            .and_then(|()| private_files::open(&path))
            .map_err(|error| unusable(&path, error))?;
        loop {
            match lock.try_lock() {
                Ok(()) => return Ok(Turn { files: self, _lock: lock }),
                Err(TryLockError::Error(error)) => return Err(unusable(&path, error)),
                Err(_) if start.elapsed() > LOCK_LIMIT => {
                    return Err(unusable(&path, "another process keeps it locked"));
                }
                Err(_) => tokio::time::sleep(Duration::from_millis(20)).await,
            }
        }
    }
}

impl Turn<'_> {
    pub async fn save(&self, credentials: &StoredCredentials) -> Result<(), String> {
        write(self.files.0.clone(), serde_json::to_vec(credentials).map_err(|error| error.to_string())?).await
    }

    pub async fn save_sign_in(
        &self,
        credentials: &StoredCredentials,
        secret: Option<String>,
    ) -> Result<(), String> {
        let secret_file = self.files.0.with_extension("secret");
        match secret {
            Some(secret) => write(secret_file, secret.into()).await?,
            None => drop(std::fs::remove_file(secret_file)),
        }
        self.save(credentials).await
    }
}
