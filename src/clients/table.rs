//! One row for each client. `docs/clients.md` says in which versions this was seen.

use std::time::Duration;

use super::{
    Bookkeeping, Habits, Hooks, Json, KeyHints, KnownClient, Layers, Overflow, PreApproval, Quirk, Scope,
    Screen, Setup, Source, Switch, Trust, Variables, built_in,
};

const MILLISECONDS: Duration = Duration::from_millis(1);
const SECONDS: Duration = Duration::from_secs(1);
const PROMPTLY: Duration = Duration::from_millis(1200);
const ID: Bookkeeping = Bookkeeping::Id;

const fn user(path: &'static str) -> Source {
    Source {
        path,
        scope: Scope::User,
        json: Json::CommentsAndTrailingCommas,
        yields_to: None,
        is_profile: false,
    }
}

const fn project(path: &'static str) -> Source {
    Source { scope: Scope::Project, ..user(path) }
}

const fn managed(path: &'static str) -> Source {
    Source { scope: Scope::Managed, ..user(path) }
}

const fn reading(json: Json, source: Source) -> Source {
    Source { json, ..source }
}

const HABITS: Habits = Habits {
    screen: None,
    hides_tasks: false,
    drops_text: false,
    lists_once: false,
    first_discovery: PROMPTLY,
    later_discovery: PROMPTLY,
    time_limit_variable: None,
    bookkeeping: &[],
};

const SETUP: Setup = Setup {
    files: &[],
    lists: &["mcpServers"],
    layers: Layers::OneWins,
    variables: Variables::Editor,
    kept_from_remotes: &[],
    needs_remote_type: false,
    ignores_disabled: false,
    filters_environment: false,
    oauth_redirect: None,
    has_command_list: false,
    env_key: "env",
    program_type: "stdio",
    needs_program_type: false,
    time_limit: None,
    switches: &[],
    trust: None,
    pre_approval: PreApproval::None,
};

/// Any other client.
pub static UNKNOWN: KnownClient = KnownClient {
    id: "other",
    title: "your client",
    names: &[],
    hooks: None,
    habits: Habits {
        bookkeeping: &[("progressToken", ID), ("traceparent", ID), ("tracestate", ID)],
        ..HABITS
    },
    setup: Setup {
        lists: &["mcpServers", "servers", "mcp.servers", "context_servers", "projects.*.mcpServers"],
        switches: &[
            (Switch::Off("disabledMcpServers"), &[]),
            (Switch::Off("mcp.excluded"), &[]),
            (Switch::Only("mcp.allowed"), &[]),
        ],
        ..SETUP
    },
};

const CLAUDE_STATE: &str = "$CLAUDE_CONFIG_DIR/.claude.json | ~/.claude.json";
const CLAUDE_OLD_STATE: &str = "$CLAUDE_CONFIG_DIR/.config.json | ~/.claude/.config.json";
const CLAUDE_USER_SETTINGS: &str = "$CLAUDE_CONFIG_DIR/settings.json | ~/.claude/settings.json";
const CLAUDE_SETTINGS: &[Source] = &[
    user(CLAUDE_STATE),
    user(CLAUDE_OLD_STATE),
    user(CLAUDE_USER_SETTINGS),
    project("^/.claude/settings.json"),
    project("^/.claude/settings.local.json"),
    managed(CLAUDE_MANAGED_SETTINGS[0]),
    managed(CLAUDE_MANAGED_SETTINGS[1]),
    managed(CLAUDE_MANAGED_SETTINGS[2]),
];
const CLAUDE_MANAGED_SETTINGS: [&str; 3] = [
    "/etc/claude-code/managed-settings.json",
    "/etc/claude-code/managed-settings.d/*.json",
    "/Library/Application Support/ClaudeCode/managed-settings.json",
];
const CLAUDE_MANAGED: [Source; 2] = [
    managed("/etc/claude-code/managed-mcp.json"),
    managed("/Library/Application Support/ClaudeCode/managed-mcp.json"),
];

const CODEX_CONFIG: &str = "$CODEX_HOME/config.toml | ~/.codex/config.toml";

const GEMINI_USER_SETTINGS: &str = "$GEMINI_CLI_HOME/.gemini/settings.json | ~/.gemini/settings.json";
const GEMINI_MANAGED_SETTINGS: [&str; 2] = [
    "$GEMINI_CLI_SYSTEM_SETTINGS_PATH | /etc/gemini-cli/settings.json",
    "/Library/Application Support/GeminiCli/settings.json",
];
const GEMINI_SETTINGS: &[Source] = &[
    Source {
        scope: Scope::Extension,
        ..user(
            "$GEMINI_CLI_HOME/.gemini/extensions/*/gemini-extension.json | ~/.gemini/extensions/*/gemini-extension.json",
        )
    },
    managed("$GEMINI_CLI_SYSTEM_DEFAULTS_PATH | /etc/gemini-cli/system-defaults.json"),
    reading(Json::Comments, user(GEMINI_USER_SETTINGS)),
    reading(Json::Comments, project("./.gemini/settings.json")),
    managed(GEMINI_MANAGED_SETTINGS[0]),
    managed(GEMINI_MANAGED_SETTINGS[1]),
];

const COPILOT_STATE: &str = "$COPILOT_HOME/config.json | ~/.copilot/config.json";
const COPILOT_SETTINGS: &[Source] = &[
    user("$COPILOT_HOME/settings.json | ~/.copilot/settings.json"),
    project("^/.github/copilot/settings.json"),
    project("^/.github/copilot/settings.local.json"),
];

pub static CLIENTS: [KnownClient; 11] = [
    KnownClient {
        id: "claude-code",
        title: "Claude Code",
        names: &["claude-code"],
        hooks: Some(Hooks {
            file: CLAUDE_USER_SETTINGS,
            other_files: &["^/.claude/settings.json", "^/.claude/settings.local.json"],
            managed_files: &CLAUDE_MANAGED_SETTINGS,
            json: Json::Strict,
            tools: built_in::OF_CLAUDE_CODE,
            quirks: &[Quirk::DropsLineEnd, Quirk::UsesBashOnWindows],
            shell_variable: None,
        }),
        habits: Habits {
            screen: Some(Screen {
                columns: 74,
                rows: 4,
                overflow: Overflow::ClipsLines { key: "ctrl+o" },
                hints: Some(KeyHints {
                    to_decide: "Type a to approve, r to reject",
                    to_grant: "a: once · s: all this run,",
                    to_go_on: "Decide at the link, then press esc",
                }),
            }),
            hides_tasks: true,
            drops_text: true,
            later_discovery: Duration::from_secs(4),
            time_limit_variable: Some("MCP_TOOL_TIMEOUT"),
            bookkeeping: &[("claudecode/toolUseId", ID)],
            ..HABITS
        },
        setup: Setup {
            files: &[
                reading(Json::Strict, user(CLAUDE_OLD_STATE)),
                Source { yields_to: Some(CLAUDE_OLD_STATE), ..reading(Json::Strict, user(CLAUDE_STATE)) },
                reading(Json::Strict, project("^^/.mcp.json")),
                managed(CLAUDE_MANAGED[0].path),
                managed(CLAUDE_MANAGED[1].path),
            ],
            lists: &["mcpServers", "projects.*.mcpServers"],
            oauth_redirect: Some("http://localhost/callback"),
            variables: Variables::Braced,
            kept_from_remotes: &[
                "ANTHROPIC_",
                "CLAUDE_",
                "AWS_",
                "AZURE_",
                "GOOGLE_APPLICATION_",
                "NPM_TOKEN",
                "HTTP_PROXY",
                "HTTPS_PROXY",
                "ALL_PROXY",
                "ACTIONS_",
                "OTEL_",
            ],
            needs_remote_type: true,
            ignores_disabled: true,
            time_limit: Some(("timeout", MILLISECONDS)),
            switches: &[
                (Switch::Off("disabledMcpServers"), CLAUDE_SETTINGS),
                (Switch::OffInProjectFile("disabledMcpjsonServers"), CLAUDE_SETTINGS),
                (Switch::DeniedTools, CLAUDE_SETTINGS),
                (Switch::Matchers, CLAUDE_SETTINGS),
                (Switch::Prescribed("mcpServers"), &CLAUDE_MANAGED),
            ],
            trust: Some((Trust::Dialogs, user(CLAUDE_STATE))),
            pre_approval: PreApproval::AllowRule {
                user: CLAUDE_USER_SETTINGS,
                project: "./.claude/settings.local.json",
            },
            ..SETUP
        },
    },
    KnownClient {
        id: "codex",
        title: "Codex",
        names: &["codex-mcp-client"],
        hooks: Some(Hooks {
            file: "$CODEX_HOME/hooks.json | ~/.codex/hooks.json",
            other_files: &[CODEX_CONFIG, "^/.codex/hooks.json", "^/.codex/config.toml"],
            managed_files: &["/etc/codex/requirements.toml"],
            json: Json::Strict,
            tools: built_in::OF_CODEX,
            quirks: &[Quirk::AppendsInsertions],
            shell_variable: Some("CODEX_THREAD_ID"),
        }),
        habits: Habits {
            // It has 17 rows. One is kept for a link that wraps.
            screen: Some(Screen { columns: 76, rows: 16, overflow: Overflow::LosesEnd, hints: None }),
            drops_text: true,
            lists_once: true,
            first_discovery: Duration::from_secs(8),
            bookkeeping: &[
                ("x-codex-turn-metadata", Bookkeeping::Record),
                ("callId", ID),
                ("itemId", ID),
                ("sessionId", ID),
                ("threadId", ID),
                ("windowId", ID),
            ],
            ..HABITS
        },
        setup: Setup {
            files: &[
                managed("/etc/codex/config.toml"),
                user(CODEX_CONFIG),
                Source { is_profile: true, ..user("$CODEX_HOME/*.config.toml | ~/.codex/*.config.toml") },
                project("^/.codex/config.toml"),
                managed("/etc/codex/managed_config.toml"),
            ],
            lists: &["mcp_servers"],
            layers: Layers::MergedByKey,
            variables: Variables::None,
            filters_environment: true,
            time_limit: Some(("tool_timeout_sec", SECONDS)),
            switches: &[(Switch::Prescribed("mcp_servers"), &[managed("/etc/codex/requirements.toml")])],
            trust: Some((Trust::Levels, user(CODEX_CONFIG))),
            pre_approval: PreApproval::ApprovalMode,
            ..SETUP
        },
    },
    KnownClient {
        id: "copilot",
        title: "Copilot CLI",
        names: &["copilot-cli"],
        hooks: Some(Hooks {
            file: "$COPILOT_HOME/hooks/countersign.json | ~/.copilot/hooks/countersign.json",
            other_files: &[
                "$COPILOT_HOME/hooks/*.json | ~/.copilot/hooks/*.json",
                "^/.github/hooks/*.json",
                COPILOT_STATE,
                COPILOT_SETTINGS[0].path,
                COPILOT_SETTINGS[1].path,
                COPILOT_SETTINGS[2].path,
            ],
            managed_files: &["/etc/github-copilot/policy.d/*.json"],
            json: Json::CommentsAndTrailingCommas,
            tools: built_in::OF_COPILOT,
            quirks: &[Quirk::SplitsFolders],
            shell_variable: Some("COPILOT_CLI"),
        }),
        habits: Habits {
            screen: Some(Screen {
                columns: 78,
                rows: 11,
                overflow: Overflow::ScrollsUp { key: "PageUp" },
                hints: None,
            }),
            first_discovery: Duration::from_secs(8),
            ..HABITS
        },
        setup: Setup {
            files: &[
                user("$COPILOT_HOME/mcp-config.json | ~/.copilot/mcp-config.json"),
                Source {
                    yields_to: Some("./.mcp.json"),
                    ..reading(Json::Strict, project("^/.github/mcp.json"))
                },
                reading(Json::Strict, project("^/.mcp.json")),
            ],
            // A project's file may be the list itself.
            lists: &["mcpServers", ""],
            variables: Variables::BracedOrBare,
            time_limit: Some(("timeout", MILLISECONDS)),
            switches: &[
                (Switch::Off("disabledMcpServers"), COPILOT_SETTINGS),
                (Switch::Matchers, &[managed("/etc/github-copilot/managed-settings.json")]),
            ],
            trust: Some((Trust::List, user(COPILOT_STATE))),
            ..SETUP
        },
    },
    KnownClient {
        id: "gemini",
        title: "Gemini CLI",
        names: &[],
        hooks: Some(Hooks {
            file: GEMINI_USER_SETTINGS,
            other_files: &["./.gemini/settings.json"],
            managed_files: &GEMINI_MANAGED_SETTINGS,
            json: Json::Comments,
            tools: built_in::OF_GEMINI,
            quirks: &[Quirk::GuessesPaths],
            shell_variable: Some("GEMINI_CLI"),
        }),
        habits: HABITS,
        setup: Setup {
            files: GEMINI_SETTINGS,
            oauth_redirect: Some("http://localhost:7777/oauth/callback"),
            variables: Variables::BracedOrBareTwice,
            time_limit: Some(("timeout", MILLISECONDS)),
            switches: &[
                (Switch::Off("mcp.excluded"), GEMINI_SETTINGS),
                (Switch::Only("mcp.allowed"), GEMINI_SETTINGS),
                (
                    Switch::Enablement,
                    &[user(
                        "$GEMINI_CLI_HOME/.gemini/mcp-server-enablement.json | ~/.gemini/mcp-server-enablement.json",
                    )],
                ),
            ],
            trust: Some((
                Trust::Verdicts { variable: "GEMINI_CLI_TRUST_WORKSPACE" },
                user(
                    "$GEMINI_CLI_TRUSTED_FOLDERS_PATH | $GEMINI_CLI_HOME/.gemini/trustedFolders.json \
                     | ~/.gemini/trustedFolders.json",
                ),
            )),
            pre_approval: PreApproval::PolicyFile(
                "$GEMINI_CLI_HOME/.gemini/policies/countersign.toml | ~/.gemini/policies/countersign.toml",
            ),
            ..SETUP
        },
    },
    KnownClient {
        id: "opencode",
        title: "opencode",
        names: &[],
        hooks: None,
        habits: HABITS,
        setup: Setup {
            files: &[
                user("$XDG_CONFIG_HOME/opencode/config.json | ~/.config/opencode/config.json"),
                user("$XDG_CONFIG_HOME/opencode/opencode.json | ~/.config/opencode/opencode.json"),
                user("$XDG_CONFIG_HOME/opencode/opencode.jsonc | ~/.config/opencode/opencode.jsonc"),
                user("$OPENCODE_CONFIG"),
                project("^/opencode.json"),
                project("^/opencode.jsonc"),
                project("^/.opencode/opencode.json"),
                project("^/.opencode/opencode.jsonc"),
                user("~/.opencode/opencode.json"),
                user("~/.opencode/opencode.jsonc"),
                user("$OPENCODE_CONFIG_DIR/opencode.json"),
                user("$OPENCODE_CONFIG_DIR/opencode.jsonc"),
                managed("/etc/opencode/opencode.json*"),
                managed("/Library/Application Support/opencode/opencode.json*"),
            ],
            // `mcp.timeout` is a setting. Named here, it is not taken for a server.
            lists: &["mcp.servers", "mcp.timeout", "mcp"],
            layers: Layers::MergedByKey,
            variables: Variables::EnvOrFile,
            has_command_list: true,
            env_key: "environment",
            program_type: "local",
            needs_program_type: true,
            time_limit: Some(("timeout", MILLISECONDS)),
            pre_approval: PreApproval::Permission,
            ..SETUP
        },
    },
    KnownClient {
        id: "vscode",
        title: "VS Code",
        names: &[],
        hooks: None,
        habits: Habits { bookkeeping: &[("vscode.conversationId", ID), ("vscode.requestId", ID)], ..HABITS },
        setup: Setup {
            files: &[
                user("$APP/Code*/User/mcp.json"),
                user("$APP/Code*/User/settings.json"),
                user("$APP/Code*/User/profiles/*/mcp.json"),
                user("$APP/VSCodium/User/mcp.json"),
                user("$APP/VSCodium/User/profiles/*/mcp.json"),
                project("./.vscode/settings.json"),
                project("./.vscode/mcp.json"),
            ],
            lists: &["servers", "mcp.servers"],
            needs_program_type: true,
            ..SETUP
        },
    },
    KnownClient {
        id: "cursor",
        title: "Cursor",
        names: &[],
        hooks: None,
        habits: HABITS,
        setup: Setup { files: &[user("~/.cursor/mcp.json"), project("./.cursor/mcp.json")], ..SETUP },
    },
    KnownClient {
        id: "claude-desktop",
        title: "Claude Desktop",
        names: &[],
        hooks: None,
        habits: HABITS,
        setup: Setup {
            files: &[user("$APP/Claude/claude_desktop_config.json")],
            variables: Variables::None,
            ..SETUP
        },
    },
    KnownClient {
        id: "zed",
        title: "Zed",
        names: &[],
        hooks: None,
        habits: HABITS,
        setup: Setup {
            files: &[
                user("~/.config/zed/settings.json"),
                user("$APP/zed/settings.json"),
                user("$APP/Zed/settings.json"),
                project("./.zed/settings.json"),
            ],
            lists: &["context_servers"],
            variables: Variables::None,
            ..SETUP
        },
    },
    KnownClient {
        id: "cline",
        title: "Cline",
        names: &[],
        hooks: None,
        habits: HABITS,
        setup: Setup {
            files: &[
                user(
                    "$CLINE_MCP_SETTINGS_PATH | $CLINE_DATA_DIR/settings/cline_mcp_settings.json \
                     | $CLINE_DIR/data/settings/cline_mcp_settings.json \
                     | ~/.cline/data/settings/cline_mcp_settings.json",
                ),
                user("$APP/Code*/User/globalStorage/saoudrizwan.claude-dev/settings/cline_mcp_settings.json"),
            ],
            time_limit: Some(("timeout", SECONDS)),
            pre_approval: PreApproval::EntryList("autoApprove"),
            ..SETUP
        },
    },
    KnownClient {
        id: "windsurf",
        title: "Windsurf",
        names: &[],
        hooks: None,
        habits: HABITS,
        setup: Setup { files: &[user("~/.codeium/windsurf/mcp_config.json")], ..SETUP },
    },
];
