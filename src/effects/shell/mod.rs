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
    let start = Places(vec![around.folders.start.clone()]);
    let (mut reader, mut places) = (Reader::new(around), start.clone());
    for folder in folders {
        match around.plain_path(folder) {
            Ok(path) => places = places.and(&reader.enter(&path, None, &start)),
            Err(_) => reader.unknown("is to run in a folder that is not a plain path", folder),
        }
    }
    finish(reader, command, places)
}

/// For a shell that certainly starts where its call says, which its agent may have chosen.
pub fn read_from_start(command: &str, around: &Surroundings<'_>) -> Vec<Step> {
    let (mut reader, folders) = (Reader::new(around), around.folders);
    let mut places = Places(vec![folders.start.clone()]);
    match folders.start.as_ref().and_then(|start| start.to_str()) {
        Some(_) if folders.start == folders.project => {}
        Some(start) => places = reader.enter(start, None, &places),
        None => reader.unknown("is to run in a folder that is not known", ""),
    }
    finish(reader, command, places)
}

fn finish(mut reader: Reader<'_>, command: &str, places: Places) -> Vec<Step> {
    reader.script(command, places);
    let mut steps = reader.finish();
    // The parser counts characters, and a step's start is in bytes.
    if !command.is_ascii() {
        let bytes = Vec::from_iter(command.char_indices().map(|(byte, _)| byte));
        for step in &mut steps {
            step.start = bytes.get(step.start).copied().unwrap_or_default();
        }
    }
    steps
}
