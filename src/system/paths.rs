//! Which file a path names.

use std::path::{Path, PathBuf};

/// The one name of a file that exists, as its user would write it.
#[expect(clippy::disallowed_methods, reason = "this is the one place")]
pub fn canonical(path: &Path) -> std::io::Result<PathBuf> {
    path.canonicalize().map(without_verbatim_prefix)
}

/// Windows answers with `\\?\C:\…`, which many programs cannot read, and which equals no path that a user writes.
pub fn without_verbatim_prefix(path: PathBuf) -> PathBuf {
    let Some(rest) = path.to_str().and_then(|text| text.strip_prefix(r"\\?\")) else { return path };
    match rest.strip_prefix(r"UNC\") {
        Some(on_share) if cfg!(windows) => format!(r"\\{on_share}").into(),
        None if cfg!(windows) && rest.get(1..2) == Some(":") => rest.into(),
        _ => path,
    }
}

/// With links resolved, as far as the path exists yet.
pub fn real(path: &Path) -> Option<PathBuf> {
    let path = std::path::absolute(path).ok()?;
    let resolved = |known: &Path| Some(canonical(known).ok()?.join(path.strip_prefix(known).ok()?));
    Some(path.ancestors().find_map(resolved)?.components().collect())
}

/// Differs once another file has the name, for as long as the first one is open.
#[cfg(unix)]
pub fn file_number(path: &Path) -> std::io::Result<u64> {
    Ok(std::os::unix::fs::MetadataExt::ino(&path.metadata()?))
}

/// The same for every file. Windows lets nobody delete or replace a database that is open.
#[cfg(windows)]
pub fn file_number(path: &Path) -> std::io::Result<u64> {
    path.metadata().map(|_| 0)
}
