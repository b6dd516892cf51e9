//! A client's config, in JSON with comments or in TOML: its lists of servers, and a rewrite of them
//! that leaves everything else as it was.

use std::path::{Path, PathBuf};

use serde_json::Value;

use super::{rewrite_json, rewrite_toml};
use crate::action::Object;
use crate::config::{Diagnostic, Size, TextFile};

/// Claude Code keeps its history in the same file.
const LARGEST: Size = Size(64 << 20);
const LISTS: [&[&str]; 5] =
    [&["mcpServers"], &["servers"], &["mcp", "servers"], &["context_servers"], &["mcp_servers"]];

pub struct ClientFile {
    pub path: PathBuf,
    pub file: TextFile,
    content: Value,
}

/// What becomes of one list.
pub struct Rewrite {
    /// The keys that lead to it.
    pub keys: Vec<String>,
    pub removed: Vec<String>,
    pub added: Object,
}

pub fn is_toml(path: &Path) -> bool {
    path.extension().is_some_and(|end| end.eq_ignore_ascii_case("toml"))
}

fn parse(path: &Path, text: &str) -> Result<Value, (usize, String)> {
    if is_toml(path) { rewrite_toml::parse(text) } else { rewrite_json::parse(text) }
}

impl ClientFile {
    pub fn read(path: &Path) -> Result<Self, Diagnostic> {
        Self::read_as(path, path)
    }

    /// Reads `stored`, such as a backup, in the format of `path`.
    pub fn read_as(stored: &Path, path: &Path) -> Result<Self, Diagnostic> {
        let file = TextFile::read_up_to(stored, LARGEST)?;

        let content = parse(path, &file.text).map_err(|(line, cause)| {
            Diagnostic::new(format!("{}:{line}", stored.display()), cause)
                .help("correct the file; it was left as it is")
        })?;
        Ok(Self { path: path.to_owned(), file, content })
    }

    pub fn at(&self, keys: &[String]) -> &Value {
        keys.iter().fold(&self.content, |value, key| &value[key])
    }

    pub fn list(&self, keys: &[String]) -> Option<&Object> {
        self.at(keys).as_object()
    }

    /// The keys that lead to each list of servers.
    pub fn lists(&self) -> Vec<Vec<String>> {
        let own = LISTS.iter().map(|keys| keys.iter().map(|key| (*key).to_owned()).collect());
        let projects = self.content["projects"].as_object().into_iter().flatten();
        let of_projects =
            projects.map(|(folder, _)| vec!["projects".into(), folder.clone(), "mcpServers".into()]);
        own.chain(of_projects).filter(|keys: &Vec<String>| self.list(keys).is_some()).collect()
    }

    /// The file's new bytes, in its own encoding.
    pub fn rewritten(&self, rewrites: &[Rewrite]) -> Result<Vec<u8>, Diagnostic> {
        let text = &self.file.text;
        let rewritten = if is_toml(&self.path) {
            rewrite_toml::apply(text, rewrites)
        } else {
            rewrite_json::apply(text, rewrites)
        };
        // Someone's whole set-up is in this file, so what is written must read back as what was meant.
        let mut meant = self.content.clone();
        for rewrite in rewrites {
            let list = rewrite.keys.iter().fold(&mut meant, |value, key| &mut value[key]);
            let mut entries = crate::action::json::object(list.take());
            entries.retain(|name, _| !rewrite.removed.contains(name));
            *list = entries.into_iter().chain(rewrite.added.clone()).collect();
        }
        let failed = || {
            Diagnostic::new(self.path.display(), "this file cannot be rewritten safely")
                .help("make the change by hand; the file was left as it is")
        };
        rewritten
            .filter(|text| parse(&self.path, text).ok() == Some(meant))
            .map(|text| self.file.encode(&text))
            .ok_or_else(failed)
    }
}
