//! Where a client keeps its hooks, and what it shows them. `cli/hook` has how each is spoken to.

use super::Json;
use super::built_in::BuiltIn;

#[derive(Debug)]
pub struct Hooks {
    /// Where `init` puts the hook. Paths are written as in a [`super::Source`].
    pub file: &'static str,
    /// Every other file that can hold the hook or switch it off. Where two disagree, the later one counts.
    pub other_files: &'static [&'static str],
    /// An administrator's files.
    pub managed_files: &'static [&'static str],
    /// What the client accepts in those files.
    pub json: Json,
    pub tools: &'static [BuiltIn],
    pub quirks: &'static [Quirk],
    /// It sets this variable in its agent's shell, and may give that shell a terminal.
    pub shell_variable: Option<&'static str>,
}

/// Where a client's tools do something other than their arguments plainly say.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Quirk {
    /// It decodes `%XX` in a path, drops an `@` before it, and looks all over the project for a file to edit.
    GuessesPaths,
    /// It splits a folder to search at white space.
    SplitsFolders,
    /// When a text is replaced by nothing, the line end after it goes too.
    DropsLineEnd,
    /// A hunk of a patch that only adds lines goes to the end of the file, wherever its heading points.
    AppendsInsertions,
    /// On Windows its tool for commands runs Git Bash, where other clients run PowerShell.
    UsesBashOnWindows,
}

impl Hooks {
    pub fn files(&self) -> impl Iterator<Item = &'static str> {
        [self.file].into_iter().chain(self.other_files.iter().chain(self.managed_files).copied())
    }
}
