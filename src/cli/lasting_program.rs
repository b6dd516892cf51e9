//! The path by which clients start the gate. It must outlast a cleared cache and an upgrade, so a program that lies
//! in a package manager's folder is copied out of it.

use std::cmp::Ordering;
use std::io;
use std::path::{Path, PathBuf};

use semver::Version;

use super::output::{self, Result};
use crate::config::{own_program, places, private_files, real};

const VERSION: &str = env!("CARGO_PKG_VERSION");
/// Beside the copy. To ask the copy itself would be to run whatever lies there.
const VERSION_FILE: &str = "version";

/// Whether it may be gone after an upgrade or a clean-up: it belongs to npm or to a Python environment, as with `npx`
/// and `uvx`, or its folder is named after this version.
fn is_short_lived(program: &Path) -> bool {
    let is_telling =
        |name: &std::ffi::OsStr| name == "node_modules" || name.to_string_lossy().contains(VERSION);
    program.iter().any(is_telling)
        || program.ancestors().nth(2).is_some_and(|environment| environment.join("pyvenv.cfg").exists())
}

/// This program, or a link to it that an upgrade renews, or else the copy. A newer copy comes first, since the store
/// may already be too new for this program.
pub fn path() -> Result<PathBuf> {
    let on_path = which::which_all("countersign").into_iter().flatten().filter(|link| link.is_absolute());
    let mut ways = [own_program::path()?].into_iter().chain(own_program::as_started()).chain(on_path);
    match ways.find(|way| leads_here(way)) {
        Some(way) if compare_copy() != Some(Ordering::Greater) => Ok(way),
        _ => Ok(own_program::copy_path()?),
    }
}

/// Whether a config that names `old` starts another installation, which may be older or gone. A bare name is left
/// to the client.
pub fn replaces(new: &Path, old: &Path) -> bool {
    old.is_absolute() && old != new && (is_short_lived(old) || real(old) != real(new))
}

/// Whether it starts this very program, and will last.
fn leads_here(way: &Path) -> bool {
    !is_short_lived(way) && own_program::path().is_ok_and(|own| real(&own) == real(way))
}

/// How the copy's version compares with this one. `None` if there is no copy.
fn compare_copy() -> Option<Ordering> {
    let copy = own_program::copy_path().ok().filter(|copy| copy.exists())?;
    let version = std::fs::read_to_string(copy.with_file_name(VERSION_FILE)).ok()?;
    Some(Version::parse(version.trim()).ok()?.cmp_precedence(&Version::parse(VERSION).ok()?))
}

/// Makes [`path`] lead to a program.
pub fn install() -> Result {
    let copy = path()?;
    if leads_here(&copy) {
        upgrade_copy();
        return Ok(());
    }
    if compare_copy() == Some(Ordering::Greater) {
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
    if compare_copy() != Some(Ordering::Less) || leads_here(&copy) {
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
        replace_running(copy, draft)?;
    } else {
        draft.persist(copy)?;
    }
    private_files::write_atomically(&copy.with_file_name(VERSION_FILE), VERSION.as_bytes())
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
