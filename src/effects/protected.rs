//! The paths that no folder covers. Names match in any letter case, as they do on macOS and Windows.

use std::ffi::OsStr;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use glob::Pattern;
use icu_normalizer::DecomposingNormalizerBorrowed;
use unicode_general_category::{GeneralCategory, get_general_category};

use super::effect::Access;
use super::paths::Location;
use crate::clients::CLIENTS;

/// Wherever they stand, with all that is in them.
const OF_THE_GATE: &str = "*.agf.yaml *.countersign-backup* countersign.db countersign.db-*
    .config/countersign .local/share/countersign AppData/Roaming/countersign
    node_modules/countersign node_modules/countersign-* node_modules/.bin/countersign* bin/countersign Scripts/countersign.exe";
const OF_CLIENTS: &str = ".claude .codex .gemini .copilot .cursor .codeium .opencode .config/opencode
    .github/hooks .github/copilot .vscode/tasks.json .clinerules/hooks .windsurf";
const SECRET_FOLDERS: &str = ".ssh .gnupg .aws .azure .kube .docker/config.json .config/gh .config/gcloud";
/// Git takes a folder with a `HEAD` for a repository, and runs what its `config` says.
const OF_GIT: &str = ".git .gitconfig .config/git";
const GIT_HEAD: &str = "head";
/// A shell runs these before it runs a command.
const OF_SHELLS: &str =
    ".profile .bashrc .bash_profile .bash_login .zshenv .zprofile .zshrc .zlogin .config/fish
    profile.ps1 *_profile.ps1";

/// Windows looks for a program in the working folder first, and takes `npx.js` for `npx` too.
const PROGRAMS_OF_WINDOWS: &str = "*.exe *.com *.bat *.cmd *.vbs *.vbe *.jse *.wsf *.wsh *.msc
    countersign.js npx.js npm.js node.js uv.js uvx.js python.js docker.js git.js";

/// Only as the last name: `.env` is also a usual name for a folder of Python packages.
const SECRET_FILES: &str =
    ".env .env.* *.env .envrc .netrc _netrc .npmrc .pypirc .pgpass .my.cnf .git-credentials .htpasswd
    id_rsa* id_dsa* id_ecdsa* id_ed25519* *.pem *.key *.p12 *.pfx *.ppk *.jks *.keystore *.tfstate .dev.vars
    credentials credentials.json credentials.toml secrets.json secrets.toml secrets.yaml secrets.yml";
const HARMLESS_ENDINGS: [&str; 5] = [".example", ".sample", ".template", ".dist", ".pub"];

/// What these hold depends on the process that looks, or is no file at all. The last ones are macOS's second names
/// for every file.
const NOT_FILES: [&str; 7] =
    ["/dev", "/proc", "/sys", "/.vol", "/.nofollow", "/.resolve", "/System/Volumes/Data"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protection {
    Key,
    Gate,
    Client,
    Secret,
    Git,
    Programs,
    Device,
}

/// The paths that a workspace adds to those that are known by name. They are absolute.
#[derive(Clone, Debug, Default)]
pub struct Protected {
    /// Whoever reads these can approve, so no search may pass through them either.
    pub keys: Vec<PathBuf>,
    pub gate: Vec<PathBuf>,
    pub clients: Vec<PathBuf>,
    /// The folders in which a shell looks for programs.
    pub program_folders: Vec<PathBuf>,
    /// The folder with the user's other workspaces, the copy of the program, and what `init --undo` needs.
    pub data_folders: Vec<PathBuf>,
    /// The files that hold a client's hook, or can switch it off. Links in these are not resolved.
    pub hooks: Vec<PathBuf>,
}

/// Names that follow each other in a path.
struct Named {
    names: Vec<Name>,
    protection: Protection,
}

/// A folded name, which may have `*` in it.
struct Name {
    /// What every match starts and ends with. Few names get past these.
    ends: (String, String),
    pattern: Pattern,
}

impl Name {
    fn new(written: &str) -> Option<Self> {
        let (name, is_special) = (folded(written), ['*', '?', '[', ']']);
        let ends = (name.split(is_special).next()?.to_owned(), name.rsplit(is_special).next()?.to_owned());
        Some(Self { ends, pattern: Pattern::new(&name).ok()? })
    }

    fn matches(&self, name: &str) -> bool {
        name.starts_with(&self.ends.0) && name.ends_with(&self.ends.1) && self.pattern.matches(name)
    }
}

static NAMED: LazyLock<Vec<Named>> = LazyLock::new(|| {
    let lists = [
        (OF_THE_GATE, Protection::Gate),
        (SECRET_FOLDERS, Protection::Secret),
        (OF_GIT, Protection::Git),
        (OF_SHELLS, Protection::Programs),
    ];
    let listed =
        lists.into_iter().flat_map(|(list, kind)| list.split_whitespace().map(move |path| (path, kind)));
    let named =
        |(path, protection): (&str, Protection)| Named { names: patterns(path.split('/')), protection };
    listed.chain(client_folders().0.into_iter().map(|path| (path, Protection::Client))).map(named).collect()
});

static SECRETS: LazyLock<Vec<Name>> = LazyLock::new(|| patterns(SECRET_FILES.split_whitespace()));

fn stands_in_for_a_program(path: &Path, project: Option<&Path>) -> bool {
    let name = || folded(&path.file_name().unwrap_or_default().to_string_lossy());
    cfg!(windows)
        && path.parent() == project
        && patterns(PROGRAMS_OF_WINDOWS.split_whitespace()).iter().any(|program| program.matches(&name()))
}

fn patterns<'a>(names: impl Iterator<Item = &'a str>) -> Vec<Name> {
    names.filter_map(Name::new).collect()
}

/// The clients' configs and hooks: paths below any folder, and paths that start with a `$VARIABLE`.
pub fn client_folders() -> (Vec<&'static str>, Vec<&'static str>) {
    let (mut named, mut moved): (Vec<_>, Vec<_>) = (OF_CLIENTS.split_whitespace().collect(), Vec::new());
    for setup in CLIENTS.iter().map(|client| &client.setup) {
        let switches = setup.switches.iter().flat_map(|(_, sources)| *sources);
        let sources = setup.files.iter().chain(switches).chain(setup.trust.iter().map(|(_, source)| source));
        for path in sources.flat_map(|source| source.path.split(" | ")) {
            match path.split_once('/') {
                Some((start, rest)) if start == "$APP" || !start.starts_with('$') => named.push(rest),
                _ => moved.push(path),
            }
        }
    }
    named.sort_unstable();
    named.dedup();
    (named, moved)
}

/// Equal for the names that some file system takes for one. macOS reads `ſ` as `s` and `ß` as `ss`, takes an accent
/// in either of its forms, and on older disks skips invisible characters.
fn folded(name: &str) -> String {
    if name.is_ascii() {
        return name.to_ascii_lowercase();
    }
    let name = name.replace(|c| get_general_category(c) == GeneralCategory::Format, "");
    DecomposingNormalizerBorrowed::new_nfd()
        .normalize(&name.to_lowercase().to_uppercase().to_lowercase())
        .into()
}

fn is_same_name(a: &OsStr, b: &OsStr) -> bool {
    if a.is_ascii() && b.is_ascii() {
        return a.eq_ignore_ascii_case(b);
    }
    folded(&a.to_string_lossy()) == folded(&b.to_string_lossy())
}

pub fn is_secret_name(name: &str) -> bool {
    let name = folded(name);
    SECRETS.iter().any(|secret| secret.matches(&name))
        && !HARMLESS_ENDINGS.iter().any(|ending| name.ends_with(ending))
}

pub fn is_in(path: &Path, folder: &Path) -> bool {
    let mut names = path.iter();
    folder.iter().all(|own| names.next().is_some_and(|name| is_same_name(name, own)))
}

impl Protected {
    pub(super) fn of(
        &self,
        location: &Location,
        access: Access,
        project: Option<&Path>,
    ) -> Option<Protection> {
        let mut paths = vec![&location.target, &location.entry, &location.spelt];
        paths.dedup();
        paths.into_iter().find_map(|path| self.of_path(path, access, project))
    }

    pub(super) fn of_path(&self, path: &Path, access: Access, project: Option<&Path>) -> Option<Protection> {
        // Moving a folder moves what is in it. But a tool must be able to list the project.
        let takes_contents = match access {
            Access::Delete | Access::Replace | Access::DeleteTree => true,
            Access::Use => !project.is_some_and(|project| is_in(project, path)),
            Access::List | Access::Read | Access::Search | Access::Write => false,
        };
        let reads_contents = takes_contents || matches!(access, Access::Search | Access::Use);
        let meets = |listed: &[PathBuf], with_contents: bool| {
            listed.iter().any(|listed| is_in(path, listed) || (with_contents && is_in(listed, path)))
        };
        let changes_programs = |folder: &PathBuf| {
            path.parent().is_some_and(|parent| is_in(parent, folder) && is_in(folder, parent))
                || (takes_contents && is_in(folder, path))
        };
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        // A project may lie in memory.
        let is_in_project =
            project.is_some_and(|project| project.starts_with("/dev/shm") && is_in(path, project));
        if meets(&self.keys, reads_contents) {
            Some(Protection::Key)
        } else if meets(&self.gate, takes_contents) || meets(&self.data_folders, takes_contents) {
            Some(Protection::Gate)
        } else if meets(&self.clients, takes_contents) {
            Some(Protection::Client)
        } else if access != Access::List && (is_secret_name(&name) || is_in(path, "/etc/shadow".as_ref())) {
            Some(Protection::Secret)
        } else if access.changes() && folded(&name) == GIT_HEAD {
            Some(Protection::Git)
        } else if access.changes()
            && (self.program_folders.iter().any(changes_programs) || stands_in_for_a_program(path, project))
        {
            Some(Protection::Programs)
        } else if !is_in_project && NOT_FILES.iter().any(|folder| is_in(path, folder.as_ref())) {
            Some(Protection::Device)
        } else {
            by_name(path, access, project)
        }
    }
}

fn by_name(path: &Path, access: Access, project: Option<&Path>) -> Option<Protection> {
    let names: Vec<_> = path.iter().map(|name| folded(&name.to_string_lossy())).collect();
    // A project may itself lie in such a folder, as a client's worktrees do.
    let project_depth =
        project.filter(|project| is_in(path, project)).map_or(0, |project| project.iter().count());
    let is_moved = matches!(access, Access::Replace | Access::Use);
    let fits = |named: &Named, start: usize| {
        let (rest, end) = (&names[start..], start + named.names.len());
        // A folder that is put in place could bring the rest of the names with it.
        let is_long_enough = end <= names.len() || (is_moved && rest[0].starts_with('.'));
        end > project_depth
            && is_long_enough
            && named.names.iter().zip(rest).all(|(own, name)| own.matches(name))
    };
    let binds = |named: &&Named| match named.protection {
        Protection::Git | Protection::Programs => access.changes(),
        _ => true,
    };
    let first = project_depth.saturating_sub(2);
    let found = NAMED.iter().filter(binds).find(|named| (first..names.len()).any(|start| fits(named, start)));
    found.map(|named| named.protection)
}

impl fmt::Display for Protection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Key => "a place that holds the gate's keys",
            Self::Gate => "the gate's own files",
            Self::Client => "a client's config or hooks",
            Self::Secret => "a file of secrets",
            Self::Git => "git's own files",
            Self::Programs => "a file that a shell would run",
            Self::Device => "a device, or a view of the kernel",
        })
    }
}
