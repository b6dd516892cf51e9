//! Reads a command for a POSIX shell into steps and their effects.

mod arguments;
mod awk;
mod carrying;
mod globs;
mod invocation;
mod reader;
mod sed;
mod syntax;
mod variables;
mod walk;
mod words;

use self::reader::{Places, Reader};
use super::effect::Step;
use super::paths::Surroundings;

/// `folders` are where the call says that the command is to run. A server may or may not heed that.
pub fn read(command: &str, folders: &[&str], around: &Surroundings<'_>) -> Vec<Step> {
    let start = around.folders.start.as_deref();
    let mut places = Places(vec![start.map(Into::into)]);
    for folder in folders {
        let found = around.with_home(folder).and_then(|folder| around.locate(start, &folder).ok());
        places = places.and(&Places(vec![found.map(|location| location.target)]));
    }
    let mut reader = Reader::new(around);
    reader.script(command, places);
    reader.finish()
}
