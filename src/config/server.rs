//! How to reach an upstream: its entry as written, and as resolved.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;

use super::env::{expand_home, path_from};
use super::{Deferred, Diagnostic, Located, Period};
use crate::action::{Digest, RiskLevel, Secret};

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ServerEntry {
    /// The program to start. With a slash, it starts at this file's folder.
    pub command: Option<Deferred>,
    pub args: Vec<Deferred>,
    /// A blank value removes the variable.
    pub env: BTreeMap<String, Option<Deferred>>,
    /// A file of `NAME=value` lines.
    pub env_file: Option<Deferred>,
    /// By default, Countersign's own working directory.
    pub cwd: Option<Deferred>,
    pub url: Option<Deferred>,
    pub headers: BTreeMap<String, Deferred>,
    /// Detected if omitted.
    #[serde(rename = "type")]
    pub transport: Option<Transport>,
    /// A client that is already registered, for `countersign login`.
    pub oauth: Option<OAuthEntry>,
    /// The protocol revision to offer. By default, one of the same era as the client's.
    pub protocol: Option<Located<String>>,
    /// Over HTTP, give each client an instance of its own.
    pub per_client: bool,
    /// How long it may take to start; 2m.
    pub startup_timeout: Option<Period>,
    /// How long a request may take; 30m.
    pub call_timeout: Option<Period>,
    /// Request methods outside MCP to relay, ungated.
    pub methods: Vec<String>,
    /// Arguments to mask on every surface.
    pub redact: Vec<String>,
    /// A JSON pointer to the upstream's own id in a result.
    pub result_id: Option<Located<String>>,
    /// The risk of its tools, by name or pattern.
    pub risk: BTreeMap<String, RiskEntry>,
    /// Hold calls to a tool whose definition has changed; true.
    pub pins: Option<bool>,
    pub disabled: bool,
    /// Offer only these tools.
    pub include_tools: Option<Vec<String>>,
    /// Offer none of these tools.
    pub exclude_tools: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Transport {
    Stdio,
    /// Streamable HTTP.
    #[serde(alias = "streamable-http", alias = "streamable_http", alias = "streamablehttp")]
    Http,
    /// The HTTP+SSE transport of 2024-11-05.
    Sse,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct OAuthEntry {
    pub client_id: Option<Deferred>,
    pub client_secret: Option<Deferred>,
    pub scopes: Vec<String>,
    /// The loopback port of the client's redirect URI. By default, a free one.
    pub callback_port: Option<u16>,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RiskEntry {
    pub level: Option<RiskLevel>,
    pub tags: Vec<String>,
}

/// An upstream with its variables expanded.
#[derive(Clone)]
pub struct Server {
    pub alias: String,
    pub endpoint: Endpoint,
    pub entry: ServerEntry,
    /// Changes with anything that decides where a call ends up.
    pub definition: Digest,
    /// The same, less the working directory that it inherits from the proxy.
    pub definition_in_any_folder: Digest,
}

#[derive(Clone)]
pub enum Endpoint {
    Program(Program),
    Remote(Remote),
}

#[derive(Clone)]
pub struct Program {
    pub command: PathBuf,
    pub args: Vec<String>,
    /// `None` removes a variable.
    pub env: BTreeMap<String, Option<String>>,
    pub cwd: PathBuf,
    /// Values that its output must not carry into a log.
    pub secrets: Vec<Secret>,
}

#[derive(Clone)]
pub struct Remote {
    pub url: url::Url,
    pub headers: HeaderMap,
    pub transport: Option<Transport>,
    /// Where `login` keeps its tokens.
    pub token_file: PathBuf,
}

const REVISIONS: [&str; 5] = ["2024-11-05", "2025-03-26", "2025-06-18", "2025-11-25", "2026-07-28"];

impl ServerEntry {
    pub fn offers(&self, tool: &str) -> bool {
        let names = |list: &[String]| list.iter().any(|name| name == tool);
        self.include_tools.as_deref().is_none_or(names) && !names(&self.exclude_tools)
    }

    pub fn startup_timeout(&self) -> Duration {
        self.startup_timeout.unwrap_or(Period::seconds(120)).0
    }

    pub fn call_timeout(&self) -> Duration {
        self.call_timeout.unwrap_or(Period::seconds(30 * 60)).0
    }

    /// Every value that may refer to a secret.
    pub(super) fn deferred(&self) -> impl Iterator<Item = &Deferred> {
        let oauth = self.oauth.iter().flat_map(|oauth| &oauth.client_secret);
        self.args
            .iter()
            .chain(self.env.values().flatten())
            .chain(&self.url)
            .chain(self.headers.values())
            .chain(oauth)
    }
}

impl Located<ServerEntry> {
    /// What can be checked without the environment.
    pub(super) fn validate(&self, name: &str) -> Result<(), Diagnostic> {
        let is_remote = matches!(self.transport, Some(Transport::Http | Transport::Sse));
        match (&self.command, &self.url) {
            (Some(_), Some(_)) => {
                return Err(self
                    .error(format!("the server `{name}` has both `command` and `url`"))
                    .help("keep one of the two"));
            }
            (None, None) if !self.disabled => {
                return Err(self
                    .error(format!("the server `{name}` has neither `command` nor `url`"))
                    .help("add the program to start, or the URL to connect to"));
            }
            (Some(_), None) if is_remote => {
                return Err(self
                    .error(format!("the server `{name}` has an HTTP `type` but no `url`"))
                    .help("remove `type`, or give a `url` in place of `command`"));
            }
            _ => {}
        }
        if let Some(revision) =
            self.protocol.as_ref().filter(|revision| !REVISIONS.contains(&revision.as_str()))
        {
            return Err(revision
                .error("unknown protocol revision")
                .help(format!("use one of {}", REVISIONS.join(", "))));
        }
        match &self.result_id {
            Some(pointer) if !pointer.starts_with('/') => Err(pointer
                .error("`result_id` is not a JSON pointer")
                .help("write it as in /structuredContent/id")),
            _ => Ok(()),
        }
    }

    /// `withheld` are the variables that a child must not inherit.
    pub(super) fn resolve(
        &self,
        alias: &str,
        base: &Path,
        state_dir: &Path,
        withheld: &[&str],
    ) -> Result<Server, Diagnostic> {
        let (endpoint, mut definition) = match (&self.command, &self.url) {
            (Some(command), _) => {
                let mut program = Program::resolve(command, &self.args, base)?;
                program.env = self.environment(base)?;
                program.cwd = self
                    .cwd
                    .as_ref()
                    .map_or(Ok(program.cwd), |cwd| cwd.resolve().map(|cwd| path_from(base, &cwd)))?;
                let definition = json!([
                    program.command.to_string_lossy(),
                    program.args,
                    program.env,
                    program.cwd.to_string_lossy()
                ]);
                let referenced = self
                    .deferred()
                    .flat_map(Deferred::variables)
                    .filter(|name| !super::children::is_common_variable(name));
                let values = referenced
                    .filter_map(|name| std::env::var(name).ok())
                    .chain(program.env.values().flatten().cloned());
                program.secrets = values.filter(|value| value.len() >= 8).map(Secret::new).collect();
                program.withhold(withheld);
                (Endpoint::Program(program), definition)
            }
            (None, Some(url)) => {
                let (url, headers) = (url.url()?, header_map(&self.headers)?);
                let definition = json!([
                    url.as_str(),
                    headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes())).collect::<Vec<_>>()
                ]);
                let token_file = state_dir
                    .join("oauth")
                    .join(format!("{alias}-{}.json", Digest::of_text(url.as_str()).short()));
                (Endpoint::Remote(Remote { url, headers, transport: self.transport, token_file }), definition)
            }
            (None, None) => {
                return Err(self.error(format!("the server `{alias}` has neither `command` nor `url`")));
            }
        };
        let in_this_folder = Digest::of(&definition);
        if let (Endpoint::Program(_), None, Some(parts)) = (&endpoint, &self.cwd, definition.as_array_mut()) {
            parts.pop();
        }
        Ok(Server {
            alias: alias.to_owned(),
            endpoint,
            entry: self.value.clone(),
            definition: in_this_folder,
            definition_in_any_folder: Digest::of(&definition),
        })
    }

    fn environment(&self, base: &Path) -> Result<BTreeMap<String, Option<String>>, Diagnostic> {
        let mut env = BTreeMap::new();
        if let Some(file) = &self.env_file {
            env.extend(
                super::env_file::read(&path_from(base, &file.resolve()?))?
                    .into_iter()
                    .map(|(name, value)| (name, Some(value))),
            );
        }
        for (name, value) in &self.env {
            env.insert(
                name.clone(),
                value.as_ref().map(|value| value.resolve().map(|text| expand_home(&text))).transpose()?,
            );
        }
        Ok(env)
    }
}

impl Program {
    pub(super) fn resolve(command: &Deferred, args: &[Deferred], base: &Path) -> Result<Self, Diagnostic> {
        let name = command.resolve()?;
        Ok(Self {
            command: if name.contains(['/', '\\']) { path_from(base, &name) } else { name.trim().into() },
            args: args
                .iter()
                .map(|arg| arg.resolve().map(|arg| expand_home(&arg)))
                .collect::<Result<_, _>>()?,
            env: BTreeMap::new(),
            cwd: std::env::current_dir().unwrap_or_else(|_| base.to_owned()),
            secrets: Vec::new(),
        })
    }

    pub(super) fn withhold(&mut self, variables: &[&str]) {
        for name in variables {
            self.env.entry((*name).to_owned()).or_insert(None);
        }
    }
}

pub(super) fn header_map(headers: &BTreeMap<String, Deferred>) -> Result<HeaderMap, Diagnostic> {
    let header = |(name, value): (&String, &Deferred)| {
        let invalid = || {
            value
                .error(format!("`{name}` cannot be sent as an HTTP header"))
                .help("remove line breaks and other control characters")
        };
        let mut text = HeaderValue::from_str(value.resolve()?.trim()).map_err(|_| invalid())?;
        text.set_sensitive(true);
        Ok((HeaderName::from_bytes(name.trim().as_bytes()).map_err(|_| invalid())?, text))
    };
    headers.iter().map(header).collect()
}
