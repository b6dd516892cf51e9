//! Where the settings come from.

use std::path::{Path, PathBuf};

use etcetera::BaseStrategy;

use super::{Diagnostic, own_program, registry};
use crate::action::Digest;

pub const FILE_NAME: &str = "proxy.agf.yaml";

#[derive(Clone, Debug)]
pub struct Sources {
    pub config: PathBuf,
    pub runtime: Option<PathBuf>,
}

/// Countersign's folders among the user's configuration and data.
pub fn user_folders() -> Result<(PathBuf, PathBuf), Diagnostic> {
    let homeless = |_| {
        Diagnostic::new("", "there is no home folder").help("set HOME, or give --config and set `state_dir`")
    };
    let base = etcetera::choose_base_strategy().map_err(homeless)?;
    Ok((base.config_dir().join("countersign"), base.data_dir().join("countersign")))
}

impl Sources {
    /// The given file, else the one in this folder, else the one in the user's configuration folder.
    pub fn locate(config: Option<PathBuf>, runtime: Option<PathBuf>) -> Result<Self, Diagnostic> {
        let home = |path: PathBuf| path.to_str().map(super::env::expand_home).map_or(path, PathBuf::from);
        let config = match config {
            Some(path) => home(path),
            None if Path::new(FILE_NAME).exists() => FILE_NAME.into(),
            None => user_folders()?.0.join(FILE_NAME),
        };
        Ok(Self { config, runtime: runtime.map(home) })
    }

    pub fn absolute(&self) -> std::io::Result<Self> {
        let runtime = self.runtime.as_ref().map(std::path::absolute).transpose()?;
        Ok(Self { config: std::path::absolute(&self.config)?, runtime })
    }

    /// The command line that reaches these settings from any folder.
    pub fn command(&self, rest: &str) -> String {
        let (program, quoted) = (own_program::to_type(), super::places::quoted);
        let runtime = self.runtime.as_ref().map(|path| format!(" --runtime {}", quoted(path)));
        format!("{program} --config {}{} {rest}", quoted(&self.config), runtime.unwrap_or_default())
    }

    /// Changes whenever one of the policy's files does.
    pub fn stamp(&self, registry: Option<&Path>) -> Digest {
        let policies = registry.map(|folder| registry::files(folder).map_err(|error| error.kind()));
        let paths = [&self.config]
            .into_iter()
            .chain(&self.runtime)
            .chain(policies.iter().flatten().flatten().map(|(_, path)| path));
        let contents: Vec<_> =
            paths.map(|path| super::TextFile::read(path).map(|file| file.text).ok()).collect();
        let names = policies.map(|listed| {
            listed.map(|files| files.into_iter().map(|(name, _)| name).collect::<Vec<_>>()).ok()
        });
        Digest::of(&serde_json::json!([names, contents]))
    }
}
