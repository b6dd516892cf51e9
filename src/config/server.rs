//! How to reach an upstream: its entry as written, and as resolved.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;

use super::env::{expand_home, optional_path, path_from};
use super::folders::ServerFolders;
use super::previews::Previews;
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
    /// Certificates to trust for this server and its sign-in, beside the system's.
    pub ca_file: Option<Deferred>,
    /// In place of `command` or `url`: the entry in a client's config that says how to reach it.
    pub client_entry: Option<ClientEntry>,
    /// Detected if omitted.
    #[serde(rename = "type")]
    pub transport: Option<Transport>,
    /// Settings for `countersign login`.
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
    /// Calls that show what a held call will do, by the held tool's name or a pattern.
    #[schemars(with = "BTreeMap<String, Previews>")]
    pub previews: IndexMap<String, Located<Previews>>,
    /// A held call rests on the server's state, and expires if the server restarts.
    pub stateful: bool,
    /// Hold calls to a tool whose definition has changed; true.
    pub pins: Option<bool>,
    pub disabled: bool,
    /// Offer it only where `--wrap` or `--only` names it.
    pub only_when_named: bool,
    /// Offer only these tools.
    pub include_tools: Option<Vec<String>>,
    /// Offer none of these tools.
    pub exclude_tools: Vec<String>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ClientEntry {
    /// Whose config it is, such as `claude-code`.
    pub client: String,
    pub file: Deferred,
    /// The keys that lead to the entry.
    pub keys: Vec<Deferred>,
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
    /// The redirect URI as it is registered, such as `http://localhost:8080/oauth`.
    pub redirect_uri: Option<Deferred>,
    /// More parameters for the sign-in link, such as `audience` or `access_type`.
    pub params: BTreeMap<String, Deferred>,
    /// Lets a public server name a provider on a private network.
    pub private_network: bool,
}

impl OAuthEntry {
    pub fn client_secret(&self) -> Result<Option<String>, String> {
        self.client_secret.as_ref().map(Deferred::resolve).transpose().map_err(|error| error.headline())
    }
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
    pub(super) folders: ServerFolders,
}

#[derive(Clone)]
pub enum Endpoint {
    Program(Program),
    Remote(Remote),
    /// Why its entry cannot be resolved. Among several servers, such a one fails alone.
    Unresolved(String),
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
    pub ca_file: Option<PathBuf>,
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

    /// The variables that it needs, and that this process lacks.
    pub fn unset_variables(&self) -> impl Iterator<Item = &str> {
        let values =
            self.deferred().chain(&self.command).chain(&self.cwd).filter(|value| value.resolve().is_err());
        values.flat_map(Deferred::variables).filter(|name| std::env::var_os(name).is_none())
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
        let says_how = self.command.is_some()
            || self.url.is_some()
            || self.cwd.is_some()
            || self.env_file.is_some()
            || !(self.args.is_empty() && self.env.is_empty() && self.headers.is_empty());
        match (&self.command, &self.url) {
            _ if self.client_entry.is_some() && says_how => {
                return Err(self
                    .error(format!("the server `{name}` has `client_entry`, and also says how to reach it"))
                    .help("its command, URL and variables belong in the client's entry"));
            }
            (Some(_), Some(_)) => {
                return Err(self
                    .error(format!("the server `{name}` has both `command` and `url`"))
                    .help("keep one of the two"));
            }
            (None, None) if !self.disabled && self.client_entry.is_none() => {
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
        let endpoint = match (&self.command, &self.url) {
            (Some(command), _) => {
                let mut program = Program::resolve(command, &self.args, base)?;
                program.env = self.environment(base)?;
                program.cwd = optional_path(&self.cwd, base)?.unwrap_or(program.cwd);

                let referenced = self
                    .deferred()
                    .flat_map(Deferred::variables)
                    .filter(|name| !super::children::is_common_variable(name));
                let values = referenced
                    .filter_map(|name| std::env::var(name).ok())
                    .chain(program.env.values().flatten().cloned());
                program.secrets = values.filter(|value| value.len() >= 8).map(Secret::new).collect();
                Endpoint::Program(program)
            }
            (None, Some(url)) => Endpoint::Remote(Remote::new(
                alias,
                url.url()?,
                header_map(&self.headers)?,
                self.transport,
                optional_path(&self.ca_file, base)?,
                state_dir,
            )),
            (None, None) => {
                return Err(self.error(format!("the server `{alias}` has neither `command` nor `url`")));
            }
        };
        Ok(Server::new(alias, endpoint, self.value.clone(), self.cwd.is_some()).withholding(withheld))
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

impl Server {
    /// `has_own_folder` is false if a program merely inherits its working directory.
    pub fn new(alias: &str, endpoint: Endpoint, entry: ServerEntry, has_own_folder: bool) -> Self {
        let (mut parts, folder) = match &endpoint {
            Endpoint::Program(program) => (
                vec![json!(program.command.to_string_lossy()), json!(program.args), json!(program.env)],
                Some(json!(program.cwd.to_string_lossy())),
            ),
            Endpoint::Remote(Remote { url, headers, .. }) => {
                let headers: Vec<_> =
                    headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes())).collect();
                (vec![json!(url.as_str()), json!(headers)], None)
            }
            Endpoint::Unresolved(_) => (Vec::new(), None),
        };
        let in_any_folder = Digest::of(&json!(parts));
        parts.extend(folder);
        let definition = Digest::of(&json!(parts));
        let definition_in_any_folder = if has_own_folder { definition.clone() } else { in_any_folder };
        Self {
            alias: alias.to_owned(),
            folders: endpoint.folders(),
            endpoint,
            entry,
            definition,
            definition_in_any_folder,
        }
    }

    pub fn is_remote(&self) -> bool {
        matches!(self.endpoint, Endpoint::Remote(_))
    }

    pub(super) fn withholding(mut self, variables: &[&str]) -> Self {
        if let Endpoint::Program(program) = &mut self.endpoint {
            program.withhold(variables);
        }
        self
    }
}

impl Remote {
    /// Whether its `headers` have an `Authorization`, in which case it gets no OAuth token.
    pub fn has_own_authorization(&self) -> bool {
        self.headers.contains_key(http::header::AUTHORIZATION)
    }

    pub fn new(
        alias: &str,
        url: url::Url,
        headers: HeaderMap,
        transport: Option<Transport>,
        ca_file: Option<PathBuf>,
        state_dir: &Path,
    ) -> Self {
        let token_file =
            state_dir.join("oauth").join(format!("{alias}-{}.json", Digest::of_text(url.as_str()).short()));
        Self { url, headers, transport, ca_file, token_file }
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

pub fn header_map(headers: &BTreeMap<String, Deferred>) -> Result<HeaderMap, Diagnostic> {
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
