//! The path by which clients start the gate. It must outlast a cleared cache and an upgrade, so a program that lies
//! in a package manager's folder is copied out of it.

use std::cmp::Ordering;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use semver::Version;

use super::output::{self, Result};
use crate::config::own_program::{self, VERSION, is_short_lived};
use crate::config::places;
use crate::system::paths::real;
use crate::system::private_files;

/// Beside the copy. To ask the copy itself would be to run whatever lies there.
const VERSION_FILE: &str = "version";

/// This program, or a link to it that an upgrade renews, or else the copy.
pub fn path() -> Result<PathBuf> {
    let mut ways =
        [own_program::path()?].into_iter().chain(own_program::as_started()).chain(own_program::on_path());
    match ways.find(|way| leads_here(way)) {
        Some(way) => Ok(way),
        None => Ok(own_program::copy_path()?),
    }
}

/// Whether a config that names `old` starts another installation, which may be older or gone. A bare name is left
/// to the client. A newer copy stays, since the store may already be too new for this program.
pub fn replaces(new: &Path, old: &Path) -> bool {
    let is_newer_copy =
        own_program::copy_path().is_ok_and(|copy| copy == old) && compare_copy() == Some(Ordering::Greater);
    let is_another = is_short_lived(old) || (real(old) != real(new) && !is_users_script(old));
    old.is_absolute() && old != new && !is_newer_copy && is_another
}

/// What to say of a config that names `old`, if that is a script of the user's.
pub fn advice_on_script(old: &Path, new: &Path) -> Option<String> {
    is_users_script(old)
        .then(|| format!("starts your script {}; see that it starts {}", places::short(old), new.display()))
}

/// Such a script may set variables that the gate needs. npm's launcher is a script too, but not the user's.
pub fn is_users_script(program: &Path) -> bool {
    let mut start = [0; 2];
    let is_read = program.is_absolute()
        && which::which(program).is_ok()
        && File::open(program).and_then(|mut file| file.read_exact(&mut start)).is_ok();
    let is_batch_file = program.extension().is_some_and(|ending| ending == "cmd" || ending == "bat");
    is_read && (&start == b"#!" || is_batch_file) && real(program).is_some_and(|real| !is_short_lived(&real))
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
    say!("Clients start a copy of this program, which outlasts a cleared cache: {}", places::short(&copy));
    if own_program::path_to_type().is_some() {
        say!(
            "`countersign` is not on your PATH for good. Add the copy's folder to it, or type the copy's path."
        );
    }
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
    io::copy(&mut File::open(own_program::path()?)?, &mut draft)?;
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
