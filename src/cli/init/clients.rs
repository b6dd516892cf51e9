//! Where MCP clients keep their configs.

use std::path::{Path, PathBuf};

/// In the current folder.
const IN_PROJECT: [&str; 7] = [
    ".mcp.json",
    ".cursor/mcp.json",
    ".vscode/mcp.json",
    ".vscode/settings.json",
    ".gemini/settings.json",
    ".zed/settings.json",
    ".codex/config.toml",
];
const IN_HOME: [&str; 7] = [
    ".claude.json",
    ".cursor/mcp.json",
    ".codex/config.toml",
    ".gemini/settings.json",
    ".config/zed/settings.json",
    ".cline/data/settings/cline_mcp_settings.json",
    ".codeium/windsurf/mcp_config.json",
];
/// In the system's folder for applications' settings.
const IN_APPLICATIONS: [&str; 5] = [
    "Claude/claude_desktop_config.json",
    "Code/User/mcp.json",
    "Code/User/globalStorage/saoudrizwan.claude-dev/settings/cline_mcp_settings.json",
    "Zed/settings.json",
    "zed/settings.json",
];

fn applications(home: &Path) -> PathBuf {
    let from = |variable| std::env::var_os(variable).filter(|folder| !folder.is_empty()).map(PathBuf::from);
    match std::env::consts::OS {
        "macos" => home.join("Library/Application Support"),
        "windows" => from("APPDATA").unwrap_or_else(|| home.join("AppData/Roaming")),
        _ => from("XDG_CONFIG_HOME").unwrap_or_else(|| home.join(".config")),
    }
}

/// The configs that exist, each once.
pub fn find() -> Vec<PathBuf> {
    let mut candidates: Vec<PathBuf> = IN_PROJECT.map(Into::into).into();
    if let Ok(home) = etcetera::home_dir() {
        candidates.extend(IN_HOME.map(|file| home.join(file)));
        candidates.extend(IN_APPLICATIONS.map(|file| applications(&home).join(file)));
    }
    candidates
        .iter()
        .filter_map(|file| file.canonicalize().ok())
        .collect::<indexmap::IndexSet<_>>()
        .into_iter()
        .collect()
}

/// Where a config's relative paths start: the project that it lies in.
pub fn project_of(config: &Path) -> PathBuf {
    let folder = config.parent().unwrap_or(config);
    let is_hidden = folder
        .file_name()
        .is_some_and(|name| IN_PROJECT.iter().any(|known| Path::new(known).parent() == Some(name.as_ref())));
    folder.parent().filter(|_| is_hidden).unwrap_or(folder).to_owned()
}

/// Whether one client reads both configs. It then takes only one of two entries with the same name.
pub fn share_a_client(one: &Path, other: &Path) -> bool {
    const CLIENTS: [&[&str]; 6] = [
        &[".mcp.json", ".claude.json"],
        &[".cursor"],
        &[".vscode", "Code"],
        &[".gemini"],
        &[".zed", "zed", "Zed"],
        &[".codex"],
    ];
    let client = |path: &Path| {
        CLIENTS
            .iter()
            .position(|marks| path.iter().rev().take(3).any(|part| marks.iter().any(|mark| part == *mark)))
    };
    client(one).is_some() && client(one) == client(other)
}
