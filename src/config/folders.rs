//! The folders from which a call's paths are judged.

use std::path::{Path, PathBuf};

use url::Url;

use super::{Endpoint, Program, Server, expand_home};
use crate::action::Folders;
use crate::system::paths::{canonical, real};

/// These run a server where its paths are not this machine's.
const ELSEWHERE: [&str; 5] = ["docker", "podman", "ssh", "kubectl", "wsl"];
const FILESYSTEM_SERVER: &str = "server-filesystem";
/// A server with this tool starts a relative path at the first folder that it is allowed.
pub const TOOL_OF_CONFINED: &str = "list_allowed_directories";

fn known(path: &Path) -> Option<PathBuf> {
    real(path).filter(|path| path.to_str().is_some())
}

/// For work that is done where the gate was started. Some clients start it in `/`, which is no project.
pub fn own_folders() -> Folders {
    folders_of(Some(Path::new(".")), Some(Path::new(".")))
}

/// Where a client reads its project's settings. Claude Code still does after it has entered a worktree.
pub fn started_in() -> PathBuf {
    let told =
        std::env::var_os("CLAUDE_PROJECT_DIR").map(PathBuf::from).filter(|folder| folder.is_absolute());
    told.or_else(|| std::env::current_dir().ok()).unwrap_or_default()
}

pub fn folders_of(project: Option<&Path>, start: Option<&Path>) -> Folders {
    Folders {
        project: project.and_then(known).filter(|project| project.parent().is_some()),
        start: start.and_then(known),
        home: etcetera::home_dir().ok().and_then(|home| known(&home)),
    }
}

impl Endpoint {
    fn local_program(&self) -> Option<&Program> {
        let Self::Program(program) = self else { return None };
        (!ELSEWHERE.iter().any(|name| program.command.file_stem() == Some(name.as_ref()))).then_some(program)
    }

    pub(super) fn folders(&self) -> ServerFolders {
        let own = own_folders();
        let Some(program) = self.local_program() else {
            return ServerFolders { usual: Folders { start: None, home: None, ..own }, first_allowed: None };
        };
        // A client's roots replace the allowed folders, so the first is known only if both would be the project.
        let mut words = program.args.iter().map(String::as_str).chain(program.command.to_str());
        let is_project = match program.handed_folders().next() {
            Some(first) => Some(first) == own.project,
            None => words.any(|word| word.contains(FILESYSTEM_SERVER)),
        };
        let home = program
            .env
            .get(if cfg!(windows) { "USERPROFILE" } else { "HOME" })
            .map_or(own.home, |home| known(Path::new(home.as_ref()?)));
        ServerFolders {
            first_allowed: if is_project { own.project.clone() } else { None },
            usual: Folders { project: own.project, start: known(&program.cwd), home },
        }
    }
}

#[derive(Clone)]
pub struct ServerFolders {
    usual: Folders,
    first_allowed: Option<PathBuf>,
}

impl Server {
    /// For a call to it. `has_tool` says whether it lists a tool.
    pub fn folders(&self, has_tool: impl Fn(&str) -> bool) -> Folders {
        let ServerFolders { usual, first_allowed } = &self.folders;
        let start = if has_tool(TOOL_OF_CONFINED) { first_allowed } else { &usual.start };
        Folders { project: usual.project.clone(), start: start.clone(), home: usual.home.clone() }
    }

    /// Whether it runs on this machine, and as far as can be told in no container.
    pub fn sees_these_files(&self) -> bool {
        match &self.endpoint {
            Endpoint::Remote(remote) => is_loopback(&remote.url),
            program => program.local_program().is_some(),
        }
    }

    pub fn handed_folders(&self) -> Vec<PathBuf> {
        if let Endpoint::Program(program) = &self.endpoint {
            program.handed_folders().collect()
        } else {
            Vec::new()
        }
    }
}

impl Program {
    /// The folders among its arguments, also as `--root=FOLDER` and Docker's `FOLDER:/inside`.
    fn handed_folders(&self) -> impl Iterator<Item = PathBuf> {
        let parts = self.args.iter().flat_map(|arg| {
            let pieces = arg.split([',', '=']).flat_map(|piece| [piece, mounted_folder(piece)]);
            std::iter::once(arg.as_str()).chain(pieces)
        });
        parts
            .filter(|part| !part.is_empty())
            .filter_map(|part| canonical(&self.cwd.join(expand_home(part))).ok())
            .filter(|path| path.is_dir())
    }
}

/// The folder in `FOLDER:/inside`. The colon of a drive, as in `C:/work:/inside`, is a part of it.
fn mounted_folder(mount: &str) -> &str {
    let is_of_drive =
        |at: usize| cfg!(windows) && at == 1 && mount.starts_with(|c: char| c.is_ascii_alphabetic());
    let end = mount.match_indices(":/").map(|(at, _)| at).find(|at| !is_of_drive(*at));
    &mount[..end.unwrap_or(mount.len())]
}

pub fn is_loopback(url: &Url) -> bool {
    matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]"))
}
