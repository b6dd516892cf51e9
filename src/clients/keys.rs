//! The keys that clients use in a server's entry.

pub const URL_KEYS: [&str; 3] = ["httpUrl", "url", "serverUrl"];

/// With one of these, the client would start the gate where it cannot reach its store.
pub const ELSEWHERE_KEYS: [&str; 4] =
    ["sandboxEnabled", "remote", "environment_id", "experimental_environment"];

/// The keys with which an entry names the only tools that the client offers.
pub const TOOL_LISTS: [&str; 3] = ["enabled_tools", "includeTools", "tools"];

const OTHER_CONNECTION_KEYS: [&str; 9] = [
    "headers",
    "http_headers",
    "env_http_headers",
    "bearer_token_env_var",
    "oauth",
    "auth",
    "oauthClientId",
    "oauthScopes",
    "scopes",
];
pub const TYPE_KEYS: [&str; 3] = ["type", "transportType", "transport"];

/// The keys that steer only the client, and mean the same for a program. Any other may be about the
/// connection, which the gate would then make differently.
const CLIENT_KEYS: &str = "name displayName description version gallery source metadata enabled disabled required \
    timeout startup_timeout_sec startup_timeout_ms startup_readiness tool_timeout_sec slowConnectionThresholdMs \
    tools enabled_tools disabled_tools includeTools excludeTools disabledTools omit_tools_from alwaysLoad deferTools \
    trust autoApprove alwaysAllow default_tools_approval_mode supports_parallel_tool_calls \
    tool_input_schema_max_bytes filterMapping disableToolCache";

pub fn is_connection_key(key: &str) -> bool {
    URL_KEYS.contains(&key) || OTHER_CONNECTION_KEYS.contains(&key)
}

pub fn steers_only_the_client(key: &str) -> bool {
    CLIENT_KEYS.split_whitespace().any(|known| known == key)
}
