//! The path by which clients start the gate. It must outlast a cleared cache and an upgrade, so a program that lies
//! in a package manager's folder is copied out of it.

use std::cmp::Ordering;
use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use semver::Version;

use super::output::{self, Result};
use crate::config::{own_program, places, private_files, real};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Whether it may be gone after an upgrade or a clean-up: it belongs to npm or to a Python environment, as with `npx`
/// and `uvx`, or its folder is named after this version.
fn is_short_lived(program: &Path) -> bool {
    let is_telling =
        |name: &std::ffi::OsStr| name == "node_modules" || name.to_string_lossy().contains(VERSION);
    program.iter().any(is_telling)
        || program.ancestors().nth(2).is_some_and(|environment| environment.join("pyvenv.cfg").exists())
}

/// This program, or a link to it that an upgrade renews, or else the copy.
pub fn path() -> Result<PathBuf> {
    let own = own_program::path()?;
    let on_path = which::which_all("countersign").into_iter().flatten().filter(|link| link.is_absolute());
    let mut ways = [own.clone()].into_iter().chain(own_program::as_started()).chain(on_path);
    match ways.find(|way| leads_here(way)) {
        Some(way) => Ok(way),
        None => Ok(own_program::copy_path()?),
    }
}

/// Whether it starts this very program, and will last.
pub fn leads_here(way: &Path) -> bool {
    !is_short_lived(way) && own_program::path().is_ok_and(|own| real(&own) == real(way))
}

/// How the copy's version compares with this one. `None` if there is none that runs.
fn compare_with(copy: &Path) -> Option<Ordering> {
    let output = Command::new(copy).arg("--version").stdin(Stdio::null()).output().ok()?;
    let version = Version::parse(str::from_utf8(&output.stdout).ok()?.split_whitespace().nth(1)?).ok()?;
    Some(version.cmp_precedence(&Version::parse(VERSION).ok()?))
}

/// Makes [`path`] lead to a program. A newer copy is kept, since the store may already be too new for this one.
pub fn install() -> Result {
    let copy = path()?;
    if leads_here(&copy) {
        return Ok(());
    }
    if compare_with(&copy) == Some(Ordering::Greater) {
        say!("Clients start {}, which is newer than this program and stays as it is.", places::short(&copy));
        return Ok(());
    }
    put_at(&copy).map_err(|error| format!("cannot copy the program to {}: {error}", copy.display()))?;
    say!(
        "Clients start a copy of this program, which outlasts a cleared cache: {}\n\
         Where `countersign` is not on your PATH, run that in its place.",
        places::short(&copy)
    );
    Ok(())
}

/// After an upgrade, the first command brings the copy along. An older one could not open the store after it.
pub fn upgrade_copy() {
    let Ok(copy) = own_program::copy_path() else { return };
    if !copy.exists() || leads_here(&copy) || compare_with(&copy) != Some(Ordering::Less) {
        return;
    }
    output::warn(match put_at(&copy) {
        Ok(()) => {
            format!("{} is upgraded to {VERSION}; restart the clients that run it", places::short(&copy))
        }
        Err(error) => format!("clients still start the older {}: {error}", places::short(&copy)),
    });
}

/// Clients may be running the copy, or be starting it this moment.
fn put_at(copy: &Path) -> io::Result<()> {
    let folder = copy.parent().unwrap_or(copy);
    private_files::create_folder(folder)?;
    let mut draft = private_files::draft_in(folder)?;
    io::copy(&mut std::fs::File::open(own_program::path()?)?, &mut draft)?;
    #[cfg(unix)]
    draft.as_file().set_permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700))?;
    draft.as_file().sync_all()?;
    let draft = draft.into_temp_path();
    if cfg!(windows) && copy.exists() {
        return replace_running(copy, draft);
    }
    Ok(draft.persist(copy)?)
}

/// Windows lets a running program be renamed, but neither replaced nor deleted.
fn replace_running(copy: &Path, draft: tempfile::TempPath) -> io::Result<()> {
    let retired = copy.with_file_name("retired");
    std::fs::create_dir_all(&retired)?;
    let aside = retired.join(crate::action::random_text(12));
    std::fs::rename(copy, &aside)?;
    if let Err(failure) = draft.persist(copy) {
        return std::fs::rename(aside, copy).and(Err(failure.error));
    }
    for old in retired.read_dir()?.flatten() {
        let _ = std::fs::remove_file(old.path());
    }
    Ok(())
}
