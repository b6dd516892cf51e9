//! Files and folders that only their owner can open: by their mode on Unix, and by their access list on Windows.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use tempfile::NamedTempFile;

pub use self::system::{claim_empty_folder, create_folder, draft_in, open};
use super::paths::canonical;

/// Replaces a file whole or not at all. A file that exists keeps its permissions, and a link to it
/// stays a link; a new one is private.
pub fn write_atomically(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let path = canonical(path).or_else(|_| std::path::absolute(path))?;
    let folder = path.parent().unwrap_or(Path::new("."));
    let mut file = draft_in(folder)?;
    file.write_all(bytes)?;
    if path.exists() {
        system::copy_permissions(&path, file.path())?;
    }
    file.as_file().sync_all()?;
    file.persist(&path)?;
    // Windows cannot open a folder, and makes the rename durable by itself.
    File::open(folder).map_or(Ok(()), |folder| folder.sync_all())
}

#[cfg(unix)]
mod system {
    use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};

    use super::{File, NamedTempFile, Path, io};

    /// With the folders above it. One that exists stays as it is.
    pub fn create_folder(path: &Path) -> io::Result<()> {
        std::fs::DirBuilder::new().mode(0o700).recursive(true).create(path)
    }

    /// Each file has a mode of its own, so a folder that the user made stays as it is.
    pub fn claim_empty_folder(_: &Path) -> io::Result<()> {
        Ok(())
    }

    /// For reading and writing. It is created if need be.
    pub fn open(path: &Path) -> io::Result<File> {
        File::options().mode(0o600).read(true).write(true).create(true).truncate(false).open(path)
    }

    /// A file that is removed again unless it is given a name.
    pub fn draft_in(folder: &Path) -> io::Result<NamedTempFile> {
        NamedTempFile::new_in(folder)
    }

    pub fn copy_permissions(from: &Path, to: &Path) -> io::Result<()> {
        std::fs::set_permissions(to, from.metadata()?.permissions())
    }
}

#[cfg(windows)]
mod system {
    use windows_permissions::constants::SeObjectType::SE_FILE_OBJECT;
    use windows_permissions::constants::SecurityInformation;
    use windows_permissions::{LocalBox, SecurityDescriptor, utilities, wrappers};

    use super::{File, NamedTempFile, Path, io};

    /// What a file system without access lists answers: "incorrect function" and "not supported".
    const NO_ACCESS_LISTS: [i32; 2] = [1, 50];

    pub fn create_folder(path: &Path) -> io::Result<()> {
        if path.is_dir() {
            return Ok(());
        }
        std::fs::create_dir_all(path)?;
        where_supported(restrict(path))
    }

    /// SQLite's side files take their access list from the folder. One that holds other files may be shared on
    /// purpose, and stays as it is.
    pub fn claim_empty_folder(path: &Path) -> io::Result<()> {
        if path.read_dir()?.next().is_some() {
            return Ok(());
        }
        restrict(path)
            .map_err(|error| io::Error::other(format!("it cannot be kept from other users: {error}")))
    }

    pub fn open(path: &Path) -> io::Result<File> {
        let is_new = !path.exists();
        let file = File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        if is_new {
            where_supported(restrict(path))?;
        }
        Ok(file)
    }

    pub fn draft_in(folder: &Path) -> io::Result<NamedTempFile> {
        let draft = NamedTempFile::new_in(folder)?;
        where_supported(restrict(draft.path())).map(|()| draft)
    }

    pub fn copy_permissions(from: &Path, to: &Path) -> io::Result<()> {
        let original = wrappers::GetNamedSecurityInfo(from, SE_FILE_OBJECT, SecurityInformation::Dacl);
        where_supported(original.and_then(|original| apply(&original, to)))
    }

    /// All rights for this user, passed on to what is in a folder, and none from the folder above.
    fn restrict(path: &Path) -> io::Result<()> {
        let (user, passed_on) = (utilities::current_process_sid()?, if path.is_dir() { "OICI" } else { "" });
        let descriptor: LocalBox<SecurityDescriptor> = format!("D:P(A;{passed_on};FA;;;{user})").parse()?;
        apply(&descriptor, path)
    }

    fn apply(descriptor: &SecurityDescriptor, path: &Path) -> io::Result<()> {
        let text = wrappers::ConvertSecurityDescriptorToStringSecurityDescriptor(
            descriptor,
            SecurityInformation::Dacl,
        )?;
        let inheritance = if text.to_string_lossy().starts_with("D:P") {
            SecurityInformation::ProtectedDacl
        } else {
            SecurityInformation::UnprotectedDacl
        };
        let parts = SecurityInformation::Dacl | inheritance;
        wrappers::SetNamedSecurityInfo(path, SE_FILE_OBJECT, parts, None, None, descriptor.dacl(), None)
    }

    fn where_supported(outcome: io::Result<()>) -> io::Result<()> {
        match outcome {
            Err(error) if error.raw_os_error().is_some_and(|code| NO_ACCESS_LISTS.contains(&code)) => Ok(()),
            other => other,
        }
    }
}
