//! After an upgrade: the configs that `init` once changed, and that may still start another installation.

use std::path::Path;

use indexmap::{IndexMap, IndexSet};

use super::backups;
use crate::cli::client_config::{ClientFile, Entry, Survey};
use crate::cli::{Result, lasting_program, output};
use crate::config::{own_program, places};

pub fn warn() -> Result {
    let (program, steps) = (lasting_program::path()?, backups::journal().unwrap_or_default());
    let folders: IndexMap<_, _> = steps.into_iter().map(|step| (step.file, step.folder)).collect();
    // This run has just changed some of them.
    ClientFile::forget_all();
    let surveys = folders
        .iter()
        .filter_map(|(file, folder)| Survey::of_files(std::slice::from_ref(file), None, folder).ok());
    let entries = surveys.flat_map(|survey| survey.entries);
    for warning in entries.filter_map(|entry| warning(&entry, &program)).collect::<IndexSet<_>>() {
        output::warn(warning);
    }
    Ok(())
}

fn warning(entry: &Entry, program: &Path) -> Option<String> {
    let (old, file) = (entry.gates_program()?, places::short(entry.path()));
    if !lasting_program::replaces(program, &old) {
        return lasting_program::advice_on_script(&old, program).map(|advice| format!("{file} {advice}"));
    }
    // Only the client knows the value of a reference.
    let remedy = match entry.policy().filter(|policy| !policy.to_string_lossy().contains('{')) {
        // By its path, since the `countersign` on the PATH may be the other installation.
        Some(policy) => format!(
            "in {}, run: {} --config {} init --write --from {}",
            places::short(&entry.found.project),
            own_program::to_type_by_path(program),
            places::quoted(&policy),
            places::quoted(entry.path())
        ),
        None => format!("put {} in place of {}", program.display(), old.display()),
    };
    Some(format!("{file} starts another installation; {remedy}"))
}
