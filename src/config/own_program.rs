//! Where this program lies.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use super::{Diagnostic, places, user_folders};
use crate::system::paths::real;

pub const VERSION: &str = env!("CARGO_PKG_VERSION");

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

/// Whether it may be gone after an upgrade or a clean-up: it belongs to npm or to a Python environment, as with `npx`
/// and `uvx`, or its folder is named after this version.
pub fn is_short_lived(program: &Path) -> bool {
    let is_telling =
        |name: &std::ffi::OsStr| name == "node_modules" || name.to_string_lossy().contains(VERSION);
    program.iter().any(is_telling)
        || program.ancestors().nth(2).is_some_and(|environment| environment.join("pyvenv.cfg").exists())
}

/// Each `countersign` on the `PATH` that will last. `npx` and `uvx` put one there for a single command.
pub fn on_path() -> impl Iterator<Item = PathBuf> {
    let found = which::which_all("countersign").into_iter().flatten();
    found.filter(|program| program.is_absolute() && !is_short_lived(program))
}

/// For a user who has no lasting `countersign` on the `PATH`, as after `npx`: the path to type in its place.
pub fn path_to_type() -> Option<PathBuf> {
    let own = path().ok()?;
    let copy = copy_path().ok().filter(|copy| copy.exists());
    let has_no_other = is_short_lived(&own) || copy.as_ref().is_some_and(|copy| real(copy) == real(&own));
    (has_no_other && on_path().next().is_none()).then(|| copy.unwrap_or(own))
}

/// What the user types to start the program.
pub fn to_type() -> String {
    path_to_type().map_or_else(|| "countersign".into(), |program| to_type_by_path(&program))
}

pub fn to_type_by_path(program: &Path) -> String {
    // PowerShell would only print a path in quotes.
    format!("{}{}", if cfg!(windows) { "& " } else { "" }, places::quoted(program))
}
