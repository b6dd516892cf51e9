//! Where this program lies.

use std::io;
use std::path::PathBuf;
use std::sync::OnceLock;

use super::{Diagnostic, user_folders};

/// Asked for once: after an upgrade has replaced the file, Linux names the one that was deleted.
pub fn path() -> io::Result<PathBuf> {
    static PATH: OnceLock<PathBuf> = OnceLock::new();
    match PATH.get() {
        Some(path) => Ok(path.clone()),
        None => std::env::current_exe().map(|path| PATH.get_or_init(|| path).clone()),
    }
}

/// The full path that it was started by, if it was. That may be a link.
pub fn as_started() -> Option<PathBuf> {
    std::env::args_os().next().map(PathBuf::from).filter(|path| path.is_absolute() && path.is_file())
}

/// Where `init` keeps a copy for the clients.
pub fn copy_path() -> Result<PathBuf, Diagnostic> {
    Ok(user_folders()?.1.join("bin").join(format!("countersign{}", std::env::consts::EXE_SUFFIX)))
}

/// For a user who has only the copy, as after `npx`: the path to type in place of `countersign`.
pub fn path_to_type() -> Option<PathBuf> {
    let copy = copy_path().ok().filter(|copy| super::real(copy) == path().ok())?;
    which::which("countersign").is_err().then_some(copy)
}
