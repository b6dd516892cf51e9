//! A client's config, in JSON with comments or in TOML, and a rewrite of it that leaves everything else as
//! it was.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::{rewrite_json, rewrite_toml};
use crate::clients::{Json, KnownClient, Scope};
use crate::config::{Diagnostic, Size, TextFile};

/// Claude Code keeps its history in the same file.
const LARGEST: Size = Size(64 << 20);

static ALREADY_READ: Mutex<BTreeMap<PathBuf, Arc<ClientFile>>> = Mutex::new(BTreeMap::new());

pub struct ClientFile {
    pub path: PathBuf,
    pub file: TextFile,
    pub content: Value,
}

/// A config, with what it is to the clients that read it.
pub struct Found {
    pub file: Arc<ClientFile>,
    pub readers: Vec<Reader>,
    pub scope: Scope,
    pub is_profile: bool,
    /// Where its servers run.
    pub project: PathBuf,
}

pub struct Reader {
    pub client: &'static KnownClient,
    pub json: Json,
    /// The file that the client reads in its place.
    pub ignored_for: Option<PathBuf>,
}

/// Null where a key is missing.
pub fn at<K: AsRef<str>>(value: &Value, keys: impl IntoIterator<Item = K>) -> &Value {
    keys.into_iter().fold(value, |value, key| &value[key.as_ref()])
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

    /// As this process first read it. Each entry has questions for the same few files, which may be large.
    pub fn read_once(path: &Path) -> Result<Arc<Self>, Diagnostic> {
        let mut known = ALREADY_READ.lock();
        let file = known.get(path).cloned().map_or_else(|| Self::read(path).map(Arc::new), Ok)?;
        known.insert(path.to_owned(), file.clone());
        Ok(file)
    }

    /// For a process that goes on running.
    pub fn forget_all() {
        ALREADY_READ.lock().clear();
    }

    pub fn read_or_empty(path: &Path) -> Result<Self, Diagnostic> {
        if path.exists() {
            return Self::read(path);
        }
        Ok(Self { path: path.to_owned(), file: TextFile::empty(), content: json!({}) })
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

    /// What a client would stumble over, since this program reads more than they do.
    pub fn flaw(&self, json: Json) -> Option<&'static str> {
        if !self.file.is_utf8() || (json == Json::Comments && self.file.has_byte_order_mark()) {
            return Some("it is saved as plain UTF-8");
        }
        let is_valid = is_toml(&self.path) || rewrite_json::is_valid(&self.file.text, json);
        (!is_valid).then_some("its comments or trailing commas are gone")
    }

    /// The bytes of the file with this content, in its own encoding.
    pub fn rewritten(&self, content: &Value) -> Result<Vec<u8>, Diagnostic> {
        let apply = if is_toml(&self.path) { rewrite_toml::apply } else { rewrite_json::apply };
        let failed = || {
            Diagnostic::new(self.path.display(), "this file cannot be rewritten safely")
                .help("make the change by hand; the file was left as it is")
        };
        // Someone's whole set-up is in this file, so what is written must read back as what was meant.
        apply(&self.file.text, &self.content, content)
            .filter(|text| parse(&self.path, text).is_ok_and(|read_back| read_back == *content))
            .map(|text| self.file.encode(&text))
            .ok_or_else(failed)
    }
}
