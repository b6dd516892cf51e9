//! The state folder, and the signing key in it.

use std::io;
use std::path::PathBuf;

use super::{Config, Diagnostic};
use crate::action::{Keyring, Secret, random_text};
use crate::system::private_files;

const KEY_FILE: &str = "signing.key";

impl Config {
    fn state_error(&self, error: &io::Error) -> Diagnostic {
        Diagnostic::new(self.state_dir.display(), format!("cannot use the state folder: {error}"))
            .help("make it a writable folder, or set `state_dir`")
    }

    pub fn create_state_dir(&self) -> Result<(), Diagnostic> {
        self.prepare_state_dir().map_err(|error| self.state_error(&error))
    }

    fn prepare_state_dir(&self) -> io::Result<()> {
        private_files::create_folder(&self.state_dir)?;
        private_files::claim_empty_folder(&self.state_dir)
    }

    pub fn key_file(&self) -> PathBuf {
        self.state_dir.join(KEY_FILE)
    }

    /// The settings' `signing_key`, and their `previous_signing_keys`.
    pub fn configured_keys(&self) -> Result<(Option<Secret>, Vec<Secret>), Diagnostic> {
        let current = self.runtime.signing_key.as_ref().map(super::Deferred::secret).transpose()?;
        Ok((
            current,
            self.runtime
                .previous_signing_keys
                .iter()
                .map(super::Deferred::secret)
                .collect::<Result<_, _>>()?,
        ))
    }

    /// The stored keys, newest first.
    fn stored_keys(&self) -> io::Result<Vec<String>> {
        match std::fs::read_to_string(self.key_file()) {
            Ok(text) if text.trim().is_empty() => Err(io::Error::other(format!("{KEY_FILE} is empty"))),
            Ok(text) => Ok(text.split_whitespace().map(str::to_owned).collect()),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            Err(error) => Err(error),
        }
    }

    /// Puts a new key first if `wanted` says so. Processes that start together agree on one.
    fn add_key(&self, wanted: fn(&[String]) -> bool) -> io::Result<Vec<String>> {
        self.prepare_state_dir()?;
        let lock = private_files::open(&self.state_dir.join("signing.lock"))?;
        lock.lock()?;
        let mut keys = self.stored_keys()?;
        if wanted(&keys) {
            keys.insert(0, random_text(52));
            private_files::write_atomically(&self.key_file(), (keys.join("\n") + "\n").as_bytes())?;
        }
        Ok(keys)
    }

    /// The configured keys, then the stored ones. One is made if there is none.
    pub fn keyring(&self) -> Result<Keyring, Diagnostic> {
        let (configured, previous) = self.configured_keys()?;
        let mut stored = self.stored_keys().map_err(|error| self.state_error(&error))?;
        if configured.is_none() && stored.is_empty() {
            stored = self.add_key(<[String]>::is_empty).map_err(|error| self.state_error(&error))?;
        }

        let mut keys = configured.into_iter().chain(stored.into_iter().map(Secret::new)).chain(previous);
        let current = keys.next().ok_or_else(|| self.state_error(&io::Error::other("it holds no key")))?;
        Ok(Keyring::new(&self.workspace, current, keys.collect()))
    }

    pub fn rotate_stored_key(&self) -> Result<(), Diagnostic> {
        if let Some(key) = &self.runtime.signing_key {
            return Err(key
                .error("the signing key comes from the settings")
                .help("put the new key in `signing_key`, and add this one to `previous_signing_keys`"));
        }
        self.add_key(|_| true).map(drop).map_err(|error| self.state_error(&error))
    }
}
