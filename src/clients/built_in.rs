//! A client's own tools, which reach the gate through its hook, and the alias that each stands under.

pub const SHELL: &str = "shell";
pub const WRITE: &str = "write";
pub const READ: &str = "read";
pub const FETCH: &str = "fetch";
pub const ALIASES: [&str; 4] = [SHELL, WRITE, READ, FETCH];

/// The argument that holds the input of a tool that takes plain text.
pub const PLAIN_INPUT: &str = "input";

#[derive(Debug)]
pub struct BuiltIn {
    pub name: &'static str,
    pub work: Work,
    /// The other arguments that change neither what it runs nor where, with spaces between them. No rule sees them.
    pub asides: &'static str,
}

/// What a tool does, with the names of the arguments that say to what.
#[derive(Clone, Copy, Debug)]
pub enum Work {
    /// Runs `command`.
    Command {
        folder: Option<&'static str>,
    },
    /// Runs `command` in a shell whose language the gate cannot read.
    ForeignCommand,
    Write {
        path: &'static str,
        content: &'static str,
    },
    Replace {
        path: &'static str,
        old: &'static str,
        new: &'static str,
        all: &'static str,
    },
    /// Changes a file in a way that the gate cannot work out beforehand.
    Change {
        path: &'static str,
    },
    Patch {
        text: &'static str,
    },
    Read {
        path: &'static str,
    },
    /// Looks through folders, by default the current one. Its patterns of file names may lead elsewhere.
    Search {
        folders: &'static str,
        patterns: &'static str,
    },
    Fetch {
        url: &'static str,
    },
    /// Fetches every URL in a text.
    FetchFromText {
        text: &'static str,
    },
}

impl Work {
    pub fn alias(self) -> &'static str {
        match self {
            Self::Command { .. } | Self::ForeignCommand => SHELL,
            Self::Write { .. } | Self::Replace { .. } | Self::Change { .. } | Self::Patch { .. } => WRITE,
            Self::Read { .. } | Self::Search { .. } => READ,
            Self::Fetch { .. } | Self::FetchFromText { .. } => FETCH,
        }
    }

    /// The argument that it cannot do without. A dot leads into an object.
    pub fn subject(self) -> Option<&'static str> {
        match self {
            Self::Command { .. } | Self::ForeignCommand => Some("command"),
            Self::Write { path, .. }
            | Self::Replace { path, .. }
            | Self::Change { path }
            | Self::Read { path } => Some(path),
            Self::Patch { text } | Self::FetchFromText { text } => Some(text),
            Self::Fetch { url } => Some(url),
            Self::Search { .. } => None,
        }
    }
}

const fn tool(name: &'static str, work: Work, asides: &'static str) -> BuiltIn {
    BuiltIn { name, work, asides }
}

const COMMAND: Work = Work::Command { folder: None };

/// A tool with two rows has the first whose subject is in the call.
pub(super) const OF_CLAUDE_CODE: &[BuiltIn] = &[
    tool("Bash", COMMAND, "description timeout run_in_background"),
    tool("Monitor", COMMAND, "description persistent"),
    tool("Monitor", Work::Fetch { url: "ws.url" }, "description persistent"),
    tool("PowerShell", Work::ForeignCommand, "description timeout run_in_background"),
    tool("Write", Work::Write { path: "file_path", content: "content" }, ""),
    tool(
        "Edit",
        Work::Replace { path: "file_path", old: "old_string", new: "new_string", all: "replace_all" },
        "",
    ),
    tool("MultiEdit", Work::Change { path: "file_path" }, "edits"),
    tool("NotebookEdit", Work::Change { path: "notebook_path" }, "cell_id new_source cell_type edit_mode"),
    tool("Read", Work::Read { path: "file_path" }, "pages"),
    tool("Grep", Work::Search { folders: "path", patterns: "glob" }, "pattern output_mode type"),
    tool("Glob", Work::Search { folders: "path", patterns: "pattern" }, ""),
    tool("WebFetch", Work::Fetch { url: "url" }, "prompt"),
];

pub(super) const OF_CODEX: &[BuiltIn] = &[
    tool("Bash", COMMAND, "description"),
    tool("apply_patch", Work::Patch { text: "command" }, ""),
    tool("view_image", Work::Read { path: "path" }, "detail"),
];

const GEMINI_GREP: Work = Work::Search { folders: "dir_path", patterns: "include_pattern include" };

pub(super) const OF_GEMINI: &[BuiltIn] = &[
    tool(
        "run_shell_command",
        Work::Command { folder: Some("dir_path") },
        "description is_background wait_for_previous",
    ),
    tool("write_file", Work::Write { path: "file_path", content: "content" }, ""),
    tool(
        "replace",
        Work::Replace { path: "file_path", old: "old_string", new: "new_string", all: "allow_multiple" },
        "instruction",
    ),
    tool("read_file", Work::Read { path: "file_path" }, ""),
    tool(
        "read_many_files",
        Work::Search { folders: "dir_path", patterns: "include" },
        "exclude file_filtering_options",
    ),
    tool(
        "list_directory",
        Work::Search { folders: "dir_path", patterns: "" },
        "ignore file_filtering_options",
    ),
    tool("grep_search", GEMINI_GREP, "pattern exclude_pattern"),
    tool("search_file_content", GEMINI_GREP, "pattern exclude_pattern"),
    tool("glob", Work::Search { folders: "dir_path", patterns: "pattern" }, ""),
    tool("web_fetch", Work::Fetch { url: "url" }, ""),
    tool("web_fetch", Work::FetchFromText { text: "prompt" }, ""),
];

const COPILOT_GREP: Work = Work::Search { folders: "paths path", patterns: "glob" };

pub(super) const OF_COPILOT: &[BuiltIn] = &[
    tool("bash", COMMAND, "description shellId mode detach"),
    tool("powershell", Work::ForeignCommand, "description shellId mode detach"),
    tool("create", Work::Write { path: "path", content: "file_text" }, ""),
    tool("edit", Work::Replace { path: "path", old: "old_str", new: "new_str", all: "" }, ""),
    tool("apply_patch", Work::Patch { text: PLAIN_INPUT }, ""),
    tool("str_replace_editor", Work::Change { path: "path" }, "command file_text old_str new_str view_range"),
    tool("view", Work::Read { path: "path" }, "view_range"),
    tool("grep", COPILOT_GREP, "pattern output_mode type"),
    tool("rg", COPILOT_GREP, "pattern output_mode type"),
    tool("glob", Work::Search { folders: "paths path", patterns: "pattern" }, ""),
    tool("web_fetch", Work::Fetch { url: "url" }, ""),
];
