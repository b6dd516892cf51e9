//! A client's session is a run, but each of its calls meets a new process. So what a run remembers is kept in a
//! file. That is not synced, since a passing call waits for no disk.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::runs::{Memory, Run};
use crate::action::{LONGEST_SESSION, RunId, ToolId};
use crate::config::Diagnostic;
use crate::gate::workspace::Workspace;
use crate::system::private_files;

#[derive(Default, Serialize, Deserialize)]
struct Saved {
    run: Memory,
    /// The counts of passed calls that the store does not have yet.
    passed: HashMap<ToolId, u64>,
}

/// While it is open, the session's other calls wait.
pub(super) struct Session {
    pub run: Arc<Run>,
    file: File,
}

impl Session {
    pub fn open(workspace: &Workspace, id: RunId) -> Result<Self, Diagnostic> {
        Self::read(workspace, id).map_err(|error| fault(workspace, &error))
    }

    pub fn close(self, workspace: &Workspace) -> Result<(), Diagnostic> {
        self.write(workspace).map_err(|error| fault(workspace, &error))
    }

    fn read(workspace: &Workspace, id: RunId) -> io::Result<Self> {
        let folder = folder(workspace);
        let path = folder.join(id.as_str());
        if !path.exists() {
            private_files::create_folder(&folder)?;
            forget_old(&folder)?;
        }
        let (mut file, mut bytes) = (private_files::open(&path)?, Vec::new());
        file.lock()?;
        file.read_to_end(&mut bytes)?;
        let saved: Saved = serde_json::from_slice(&bytes).unwrap_or_default();
        *workspace.passed.lock() = saved.passed;
        Ok(Self { run: Arc::new(Run::resume(id, saved.run, workspace.store.now())), file })
    }

    fn write(mut self, workspace: &Workspace) -> io::Result<()> {
        let saved = Saved { run: self.run.memory(), passed: std::mem::take(&mut *workspace.passed.lock()) };
        let bytes = serde_json::to_vec(&saved)?;
        self.file.rewind()?;
        self.file.write_all(&bytes)?;
        self.file.set_len(bytes.len() as u64)
    }
}

fn folder(workspace: &Workspace) -> PathBuf {
    workspace.started.state_dir.join("sessions")
}

fn fault(workspace: &Workspace, error: &io::Error) -> Diagnostic {
    Diagnostic::new(folder(workspace).display(), format!("cannot keep this session's file here: {error}"))
}

fn forget_old(folder: &Path) -> io::Result<()> {
    for entry in folder.read_dir()?.flatten() {
        let age = entry.metadata().and_then(|facts| facts.modified()).ok().and_then(|at| at.elapsed().ok());
        if age.is_some_and(|age| age > LONGEST_SESSION) {
            let _ = std::fs::remove_file(entry.path());
        }
    }
    Ok(())
}
