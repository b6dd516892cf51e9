//! The format of the `x-countersign` block: how the gate runs.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;
use std::num::NonZeroU64;

use super::channel::ChannelEntry;
use super::server::ServerEntry;
use super::{Deferred, Located, Period, Size};
use crate::formats::json;

/// Countersign's settings: the `x-countersign` block, or a file given with `--runtime`.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Runtime {
    /// How to reach each MCP server, by `server_ref` or alias.
    #[serde(alias = "mcpServers")]
    #[schemars(with = "std::collections::BTreeMap<String, ServerEntry>")]
    pub servers: IndexMap<String, Located<ServerEntry>>,
    /// Holds the database, the key and OAuth tokens. By default, in the user's data folder.
    pub state_dir: Option<String>,
    /// A `postgres://` URL. By default, `countersign.db` in `state_dir`.
    pub database: Option<Deferred>,
    /// Signs links and the audit trail. By default, made once and kept in `state_dir`.
    pub signing_key: Option<Deferred>,
    /// Earlier signing keys, which still verify what they signed.
    pub previous_signing_keys: Vec<Deferred>,
    /// The address to serve on. By default, a free loopback port that is remembered.
    pub listen: Option<Located<String>>,
    /// What links start with. It may have a path.
    pub public_url: Option<Deferred>,
    /// Who sits at a stdio client. By default, the operating system's user.
    pub user: Option<String>,
    pub approvals: Approvals,
    /// Who may decide. By default, `user` alone, as admin.
    pub reviewers: Option<Vec<Located<ReviewerEntry>>>,
    /// Bearer tokens for `serve --http` and the ask API.
    pub agents: Vec<Located<AgentEntry>>,
    /// Where reviewers are told of held calls.
    pub notify: Vec<Located<ChannelEntry>>,
    /// Governance rules, for someone who wants no second file.
    #[serde(rename = "rules")]
    #[schemars(with = "Option<Vec<super::governance::RuleEntry>>")]
    _rules: Option<serde::de::IgnoredAny>,
    /// The folder of governance files.
    pub policy_registry: Option<Located<String>>,
    /// How long a finished action keeps its arguments and result. By default, for good.
    pub retention: Option<Period>,
    pub limits: Limits,
    pub http: Http,
    /// Single sign-on through an OpenID Connect provider.
    pub oidc: Option<Oidc>,
    pub log: Log,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Approvals {
    /// How long an action waits before it expires; 24h.
    pub timeout: Period,
    /// The longest a call stays open while a human decides; 45s, and for a hook as long as its client allows.
    pub hold: Option<Period>,
    /// How long a link opens; 7d.
    pub link_ttl: Period,
    pub in_chat: InChat,
    pub agent_links: AgentLinks,
    /// A run ends after this long without a call; 30m.
    pub run_idle: Period,
    /// How long an identical call collects a result that the agent has not had; 10m.
    pub collect_window: Period,
    /// How long an identical call gets a rejection again; 60s.
    pub rejection_window: Period,
    /// How long a paired browser stays signed in; 90d.
    pub device_ttl: Period,
}

impl Default for Approvals {
    fn default() -> Self {
        const DAY: u64 = 24 * 3600;
        Self {
            timeout: Period::seconds(DAY),
            hold: None,
            link_ttl: Period::seconds(7 * DAY),
            in_chat: InChat::Confirm,
            agent_links: AgentLinks::SignedIn,
            run_idle: Period::seconds(30 * 60),
            collect_window: Period::seconds(10 * 60),
            rejection_window: Period::seconds(60),
            device_ttl: Period::seconds(90 * DAY),
        }
    }
}

/// What counts as a human's approval in the chat.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum InChat {
    /// An answered form, or a one-time code.
    Confirm,
    /// Any call of `approve_action`. An agent can then approve, unless its IDE asks first.
    TrustClient,
    /// Nothing.
    #[serde(alias = "false", alias = "no")]
    Off,
}

/// What the link that the agent gets can do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum AgentLinks {
    /// It decides only in a browser that is signed in.
    SignedIn,
    /// It decides by itself. An agent that can open a URL can then approve.
    Bearer,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ReviewerEntry {
    pub name: String,
    #[serde(default)]
    pub roles: Vec<String>,
    /// Their bearer token for the REST API.
    pub token: Option<Deferred>,
    /// Their Slack member id, as in U012AB3CD.
    #[serde(alias = "slack_id", alias = "slack")]
    pub slack_user: Option<String>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AgentEntry {
    pub name: String,
    pub token: Deferred,
    /// The person it acts for.
    pub on_behalf_of: Option<String>,
    /// Takes a form that is answered with this token as that person's word. Whoever has the token can
    /// then approve.
    #[serde(default)]
    pub trust_forms: bool,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// One MCP message; 32MiB.
    pub message_size: Size,
    /// The arguments of a held call; 4MiB.
    pub arguments_size: Size,
    /// The text that is kept of an action's preview; 256KiB.
    pub preview_size: Size,
    /// How long making it may take; 5s.
    pub preview_time: Period,
    /// Nesting in JSON; 126, which is also the most.
    pub json_depth: usize,
    /// Actions that wait, per agent; 1000.
    pub waiting_actions: u64,
    /// The arguments of those actions, all together; 256MiB.
    pub waiting_size: Size,
    /// Denied calls that are recorded, and actions that it withdraws itself, each per agent and hour; 2000.
    pub discarded_actions: NonZeroU64,
    /// Wrong one-time codes, per agent and hour; 10.
    pub wrong_codes: NonZeroU64,
    /// Requests in flight, per client; 1024.
    pub open_requests: usize,
    /// HTTP sessions, per agent; 1000.
    pub sessions: usize,
    /// Wrong tokens per minute from one address; 60.
    pub failed_sign_ins: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            message_size: Size(32 << 20),
            arguments_size: Size(4 << 20),
            preview_size: Size(256 << 10),
            preview_time: Period::seconds(5),
            json_depth: json::MAX_DEPTH,
            waiting_actions: 1000,
            waiting_size: Size(256 << 20),
            discarded_actions: NonZeroU64::new(2000).unwrap_or(NonZeroU64::MIN),
            wrong_codes: NonZeroU64::new(10).unwrap_or(NonZeroU64::MIN),
            open_requests: 1024,
            sessions: 1000,
            failed_sign_ins: 60,
        }
    }
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Http {
    /// Serve HTTPS with these PEM files.
    pub tls: Option<Located<Tls>>,
    /// Host names to answer to, beside `public_url`'s and this machine's addresses.
    pub allowed_hosts: Vec<String>,
    /// Web origins that may call the MCP and REST routes, beside the gate's own.
    pub allowed_origins: Vec<String>,
    /// The addresses of reverse proxies, whose `X-Forwarded-For` names the client for `limits.failed_sign_ins`.
    pub trusted_proxies: Vec<std::net::IpAddr>,
    /// A session with no open stream ends after this long; 30m.
    pub idle_timeout: Period,
    /// How long running calls get to finish at shutdown; 30s.
    pub shutdown_grace: Period,
}

impl Default for Http {
    fn default() -> Self {
        Self {
            tls: None,
            allowed_hosts: Vec::new(),
            allowed_origins: Vec::new(),
            trusted_proxies: Vec::new(),
            idle_timeout: Period::seconds(30 * 60),
            shutdown_grace: Period::seconds(30),
        }
    }
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    pub cert: String,
    pub key: String,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Oidc {
    /// The provider's issuer URL.
    pub issuer: Deferred,
    /// The client with which reviewers sign in.
    pub client_id: String,
    /// Omitted for a public client.
    pub client_secret: Option<Deferred>,
    /// The `aud` of access tokens for this gate. By default, its `/mcp` URL.
    pub audience: Option<String>,
    /// The clients whose access tokens speak for a reviewer. By default, `client_id` alone.
    /// A token from any other client is an agent's.
    pub reviewer_clients: Option<Vec<String>>,
    /// The agents' clients whose forms are taken as their user's word. Their tokens can then approve.
    #[serde(default)]
    pub form_clients: Vec<String>,
    /// By default, `preferred_username`.
    pub username_claim: Option<String>,
    /// A dotted path, as in `realm_access.roles`. By default, `roles`.
    pub roles_claim: Option<String>,
    /// Only people with one of these roles may review. By default, `admin`, `reviewer`, and the roles that
    /// governance rules name.
    #[serde(default)]
    pub reviewer_roles: Vec<String>,
    /// By default, `openid` and `profile`.
    pub scopes: Option<Vec<String>>,
    /// The scopes that agents are told to ask for. Entra and Dex need some.
    #[serde(default)]
    pub agent_scopes: Vec<String>,
    /// Certificates to trust for the provider, beside the system's.
    pub ca_file: Option<Deferred>,
    /// How long a sign-in lasts; 12h.
    pub session_ttl: Option<Period>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    pub format: LogFormat,
    pub level: LogLevel,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}
