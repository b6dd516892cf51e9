//! Finds the gate's own files inside a folder that a server is handed, where its tools reach them.

use std::path::{Path, PathBuf};

use super::{Config, Diagnostic, Endpoint, Finding, Program, Server, expand_home};

/// With links resolved, as far as the path exists yet.
fn real(path: &Path) -> Option<PathBuf> {
    let path = std::path::absolute(path).ok()?;
    path.ancestors().find_map(|known| Some(known.canonicalize().ok()?.join(path.strip_prefix(known).ok()?)))
}

/// The folders among a program's arguments, also as `--root=FOLDER` and Docker's `FOLDER:/inside`.
fn handed(program: &Program) -> impl Iterator<Item = PathBuf> {
    let parts = program.args.iter().flat_map(|arg| {
        let pieces =
            arg.split([',', '=']).flat_map(|piece| [piece, piece.split(":/").next().unwrap_or(piece)]);
        std::iter::once(arg.as_str()).chain(pieces)
    });
    parts
        .filter(|part| !part.is_empty())
        .filter_map(|part| program.cwd.join(expand_home(part)).canonicalize().ok())
        .filter(|path| path.is_dir())
}

impl Config {
    pub fn exposures(&self, servers: &[Server]) -> Vec<Finding> {
        let rules = [
            ("the policy file", Some(&self.sources.config)),
            ("the runtime file", self.sources.runtime.as_ref()),
            ("the policy registry", self.registry.as_ref()),
        ];
        let mut findings = Vec::new();
        for server in servers {
            let (Endpoint::Program(program), Some(entry)) =
                (&server.endpoint, self.server_entry(&server.alias))
            else {
                continue;
            };
            let exposure = |what: &str, path: &Path| {
                let folder =
                    handed(program).find(|folder| real(path).is_some_and(|path| path.starts_with(folder)))?;
                Some(Diagnostic::new(
                    &entry.place,
                    format!("{what} lies inside {}, which is handed to `{}`", folder.display(), server.alias),
                ))
            };
            let of_key = exposure("the state folder", &self.state_dir);
            let help = "an agent that reads the key there can approve its own calls; \
                        move `state_dir`, or hand over a narrower folder";
            findings.extend(of_key.map(|found| Finding::Fault(found.help(help))));
            let of_rules = rules.iter().filter_map(|(what, path)| exposure(what, (*path)?));
            let help =
                "an agent that may write there can change the rules; move it, or hand over a narrower folder";
            findings.extend(of_rules.map(|found| Finding::Warning(found.help(help))));
        }
        findings
    }
}
