//! How a client is told of its servers.

use std::time::Duration;

#[derive(Debug)]
pub struct Setup {
    /// The files that list servers. Where two say the same thing, the later one counts.
    pub files: &'static [Source],
    /// Where a file keeps a list, as keys with dots between them. The key `*` is a project's folder.
    pub lists: &'static [&'static str],
    pub layers: Layers,
    pub variables: Variables,
    /// Variables with these prefixes may be read as empty in a URL or a header, but not in `env`.
    pub kept_from_remotes: &'static [&'static str],
    /// It skips an entry that has a `url` and no `type`.
    pub needs_remote_type: bool,
    /// It starts an entry that says `disabled` or `enabled: false` all the same.
    pub ignores_disabled: bool,
    /// A program gets only the variables that its entry's `env_vars` names.
    pub filters_environment: bool,
    /// Where its own sign-in comes back to, which is what an entry's OAuth client is registered with.
    pub oauth_redirect: Option<&'static str>,
    /// An entry's `command` is a list, with the arguments in it.
    pub has_command_list: bool,
    /// The key of an entry's variables.
    pub env_key: &'static str,
    /// The `type` of an entry that starts a program.
    pub program_type: &'static str,
    pub needs_program_type: bool,
    /// The key that limits a call's time, and its unit.
    pub time_limit: Option<(&'static str, Duration)>,
    /// How a server is refused from outside its entry, and the files that may say so.
    pub switches: &'static [(Switch, &'static [Source])],
    /// How a folder is trusted, if the client ignores a project's servers until then.
    pub trust: Option<(Trust, Source)>,
    pub pre_approval: PreApproval,
}

#[derive(Debug)]
pub struct Source {
    /// Paths with ` | ` between them, of which the first counts whose `$VARIABLE` is set. `$APP` is the
    /// system's folder for applications' settings, and `~` the home. `.` is the project, `^` is it and each
    /// folder above it in its repository, and `^^` each folder up to the root. A `*` matches within a name.
    pub path: &'static str,
    pub scope: Scope,
    pub json: Json,
    /// The client ignores the file while this one exists, in the same project.
    pub yields_to: Option<&'static str>,
    /// The client reads it only when it is told to.
    pub is_profile: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scope {
    User,
    Project,
    /// An administrator's file, which is never changed.
    Managed,
    /// A file that comes with an extension, and that its next update would replace.
    Extension,
}

impl Scope {
    pub fn is_editable(self) -> bool {
        matches!(self, Self::User | Self::Project)
    }
}

/// What a client accepts in a JSON file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Json {
    Strict,
    /// And no byte order mark.
    Comments,
    CommentsAndTrailingCommas,
}

/// What two files' entries of one name come to.
#[derive(Debug, PartialEq)]
pub enum Layers {
    OneWins,
    MergedByKey,
}

/// The references that a client expands in an entry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Variables {
    None,
    /// `${NAME}` and `${NAME:-default}`.
    Braced,
    /// Those, and `$NAME`.
    BracedOrBare,
    /// The same, and once more in `env` and `headers`, where an unset one then reads as empty.
    BracedOrBareTwice,
    /// `${env:NAME}`, `${workspaceFolder}`, `${input:ID}` and their like.
    Editor,
    /// `{env:NAME}` and `{file:PATH}`.
    EnvOrFile,
}

/// Keys have dots between them.
#[derive(Debug)]
pub enum Switch {
    /// A list of the names that are off.
    Off(&'static str),
    /// The same, for the servers of a project's own file only.
    OffInProjectFile(&'static str),
    /// A list of the only names that are on.
    Only(&'static str),
    /// The file maps a name, in lower case, to `{"enabled": false}`.
    Enablement,
    /// `mcp__SERVER` in `permissions.deny`, which denies all of its tools.
    DeniedTools,
    /// `allowedMcpServers` and `deniedMcpServers`, which go by name, command or URL.
    Matchers,
    /// With this key, an administrator says what each server must be.
    Prescribed(&'static str),
}

#[derive(Debug)]
pub enum Trust {
    /// `projects.FOLDER.trust_level`.
    Levels,
    /// The file maps a folder to `TRUST_FOLDER`, `TRUST_PARENT` or `DO_NOT_TRUST`. The variable overrides it.
    Verdicts { variable: &'static str },
    /// `projects.FOLDER.hasTrustDialogAccepted`. Only an interactive session goes by it.
    Dialogs,
    /// `trustedFolders`.
    List,
}

/// How to spare the user the client's own prompt for one read-only tool.
#[derive(Debug)]
pub enum PreApproval {
    /// The client does not ask, or has no setting for it.
    None,
    /// `mcp__SERVER__TOOL` in `permissions.allow`, in the user's file or the project's.
    AllowRule { user: &'static str, project: &'static str },
    /// The entry's `tools.TOOL.approval_mode`, where its default is to prompt.
    ApprovalMode,
    /// A rule in this TOML file.
    PolicyFile(&'static str),
    /// `permission.SERVER_TOOL`, where a pattern would ask.
    Permission,
    /// This list in the entry.
    EntryList(&'static str),
}
