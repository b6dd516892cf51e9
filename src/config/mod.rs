//! From files to checked types.

mod action_space;
mod agent_file;
mod channel;
mod condition;
mod diagnostic;
mod env;
mod exposure;
mod governance;
mod pasted;
mod people;
mod registry;
mod runtime;
mod server;
mod sources;
pub mod state_dir;
#[cfg(test)]
mod tests;
mod text_file;
mod typed;
mod units;
pub mod yaml;

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};

pub use channel::{Channel, ChannelKind, Ntfy, Service, Slack, Webhook};
pub use diagnostic::{Diagnostic, Finding};
pub use env::{Deferred, expand_home};
#[cfg(any(test, feature = "fuzzing"))]
pub use governance::Governance;
pub use governance::GovernanceFile;
pub use pasted::normalise_entry;
pub use people::Bearer;
pub use runtime::{AgentLinks, InChat, Limits, Log, LogFormat, LogLevel, Oidc, Runtime};
pub use server::{Endpoint, Program, Remote, Server, ServerEntry, Transport};
pub use sources::{FILE_NAME, Sources, user_folders};
pub use text_file::TextFile;
pub use typed::Located;
pub use units::{Period, Size, grant_scope};

use self::typed::{Variables, from_node};
use self::yaml::Node;
use crate::action::{Digest, Kind, Object, Reviewer, Risk, Secret, json, text};
use crate::policy::{NamePattern, Policy, RiskRule, Selector, Target};

const BLOCK: &str = "x-countersign";

/// One workspace's settings and policy. Values that may be secret are expanded on demand.
#[derive(Debug)]
pub struct Config {
    pub sources: Sources,
    /// `metadata.id`.
    pub workspace: String,
    /// `metadata.name`.
    pub name: String,
    pub policy: Policy,
    pub runtime: Runtime,
    pub user: String,
    pub reviewers: Vec<Reviewer>,
    pub state_dir: PathBuf,
    pub registry: Option<PathBuf>,
    pub findings: Vec<Finding>,
    /// Of the files as they were read.
    pub stamp: Digest,
    /// Where relative paths start.
    base: PathBuf,
}

#[derive(Clone, Debug)]
pub enum Database {
    Sqlite(PathBuf),
    Postgres(Secret),
}

impl Config {
    pub fn load(sources: &Sources) -> Result<Self, Diagnostic> {
        // A stamp taken after the files were read could hide a change made in between.
        let mut registry = None;
        for _ in 0..5 {
            let before = sources.stamp(registry.as_deref());
            let config = Self::read(sources, &read_root(sources)?, before)?;
            if config.registry == registry {
                return Ok(config);
            }
            registry = config.registry;
        }
        Err(Diagnostic::new(
            sources.config.display(),
            "`policy_registry` keeps changing while the file is read",
        ))
    }

    /// What the policy file would mean if it held `text`.
    pub fn draft(sources: &Sources, text: &str) -> Result<Self, Diagnostic> {
        Self::read(sources, &yaml::parse(text, &sources.config.display().to_string())?, Digest::of_text(text))
    }

    fn read(sources: &Sources, root: &Node, stamp: Digest) -> Result<Self, Diagnostic> {
        let mut findings = Vec::new();
        let mut agent = agent_file::read(root, &mut findings)?;
        let runtime = read_runtime(root, sources, &mut findings)?;

        let file = sources.runtime.as_ref().unwrap_or(&sources.config);
        let file =
            std::path::absolute(file).map_err(|error| Diagnostic::new(file.display(), error.to_string()))?;
        let base = file.parent().map(Path::to_owned).unwrap_or_default();
        let registry = runtime
            .policy_registry
            .as_ref()
            .map(|folder| (env::path_from(&base, folder), folder.place.as_str()));
        registry::apply(
            registry.as_ref().map(|(folder, place)| (folder.as_path(), *place)),
            &mut agent,
            &mut findings,
        )?;

        let user = runtime.user();
        let reviewers = runtime.roster(&user);
        runtime.validate_people(&reviewers)?;
        runtime.survey_rules(&mut agent.policy, &user, &reviewers, &mut findings);
        let state_dir = match &runtime.state_dir {
            Some(folder) => env::path_from(&base, folder),
            None => user_folders()?.1.join(&agent.metadata.id),
        };
        let mut config = Self {
            sources: sources.clone(),
            workspace: agent.metadata.id,
            name: agent.metadata.name,
            policy: agent.policy,
            registry: registry.map(|(folder, _)| folder),
            runtime,
            user,
            reviewers,
            state_dir,
            findings,
            stamp,
            base,
        };
        config.policy.risks.extend(config.declared_risks());
        Ok(config)
    }

    pub fn reviewer(&self, name: &str) -> Option<&Reviewer> {
        self.reviewers.iter().find(|reviewer| reviewer.is(name))
    }

    /// Whether clients over HTTP must prove who they are.
    pub fn identifies_agents(&self) -> bool {
        !self.runtime.agents.is_empty() || self.runtime.oidc.is_some()
    }

    /// The MCP servers that the policy names.
    pub fn targets(&self) -> impl Iterator<Item = &Target> {
        self.policy.targets.iter().filter(|target| target.kind == Kind::McpTool)
    }

    /// Looks a server up by its `server_ref`, then by its alias.
    pub fn server_entry(&self, alias: &str) -> Option<&Located<ServerEntry>> {
        let by_ref = self
            .policy
            .target(Kind::McpTool, alias)?
            .server_ref
            .as_ref()
            .and_then(|name| self.runtime.servers.get(name));
        by_ref.or_else(|| self.runtime.servers.get(alias))
    }

    fn declared_risks(&self) -> Vec<RiskRule> {
        let declared =
            self.targets().filter_map(|target| Some((&target.alias, self.server_entry(&target.alias)?)));
        let rules = declared.flat_map(|(alias, entry)| {
            entry.risk.iter().map(move |(tool, risk)| RiskRule {
                selector: Selector {
                    servers: vec![NamePattern::new(alias)],
                    tools: vec![NamePattern::new(tool)],
                    ..Selector::default()
                },
                risk: Risk { level: risk.level, tags: risk.tags.clone() },
            })
        });
        rules.collect()
    }

    /// The entry of a server that the policy names, which `serve` cannot do without.
    pub fn required_entry(&self, target: &Target) -> Result<&Located<ServerEntry>, Diagnostic> {
        self.server_entry(&target.alias).ok_or_else(|| {
            let name = target.server_ref.as_ref().unwrap_or(&target.alias);
            let error =
                Diagnostic::new(&target.place, format!("nothing says how to reach the server `{name}`"));
            match text::closest(name, self.runtime.servers.keys().map(String::as_str)) {
                Some(meant) => error.help(format!("did you mean `{meant}`, under `{BLOCK}.servers`?")),
                None => error.help(format!(
                    "add `{name}: {{ command: … }}` under `{BLOCK}.servers`, or give a file with --runtime"
                )),
            }
        })
    }

    pub fn server(&self, target: &Target) -> Result<Server, Diagnostic> {
        let entry = self.required_entry(target)?;
        entry.resolve(&target.alias, &self.base, &self.state_dir, &self.withheld_from(entry.deferred()))
    }

    /// The servers to start.
    pub fn enabled_targets(&self) -> impl Iterator<Item = &Target> {
        self.targets().filter(|target| !self.server_entry(&target.alias).is_some_and(|entry| entry.disabled))
    }

    /// A server without its environment, whose variables only the IDE may have.
    pub fn server_in_outline(&self, target: &Target) -> Option<Server> {
        let mut entry = self.server_entry(&target.alias)?.clone();
        entry.value.env.clear();
        entry.value.args.retain(|arg| arg.resolve().is_ok());
        entry.resolve(&target.alias, &self.base, &self.state_dir, &[]).ok()
    }

    /// Checks an entry that is not in the file.
    pub fn entry_from(&self, alias: &str, entry: &Object) -> Result<Located<ServerEntry>, Diagnostic> {
        let entry: Located<ServerEntry> =
            from_node(&Node::from_json(&entry.clone().into()), Variables::Expand)?;
        entry.validate(alias).map(|()| entry)
    }

    pub fn server_from(&self, alias: &str, entry: &Object) -> Result<Server, Diagnostic> {
        self.entry_from(alias, entry)?.resolve(alias, &self.base, &self.state_dir, &[])
    }

    pub fn channels(&self) -> Result<Vec<Channel>, Diagnostic> {
        self.runtime
            .notify
            .iter()
            .map(|entry| entry.resolve(&self.base, &self.withheld_from(entry.deferred())))
            .collect()
    }

    pub fn bearers(&self) -> Result<Vec<(Secret, Bearer)>, Diagnostic> {
        self.runtime.bearers(&self.reviewers)
    }

    /// The variables that hold the gate's secrets or another child's, less those in `own`.
    fn withheld_from<'a>(&'a self, own: impl Iterator<Item = &'a Deferred>) -> Vec<&'a str> {
        let runtime = &self.runtime;
        let own: Vec<_> = own.flat_map(Deferred::variables).collect();
        let secrets =
            (runtime.signing_key.iter().chain(&runtime.previous_signing_keys).chain(&runtime.database))
                .chain(runtime.reviewers.iter().flatten().flat_map(|reviewer| &reviewer.token))
                .chain(runtime.agents.iter().map(|agent| &agent.token))
                .chain(runtime.oidc.iter().flat_map(|oidc| &oidc.client_secret))
                .chain(runtime.notify.iter().flat_map(|channel| channel.deferred()))
                .chain(runtime.servers.values().flat_map(|server| server.deferred()));
        secrets
            .flat_map(Deferred::variables)
            .filter(|name| !own.contains(name) && !is_common_variable(name))
            .collect()
    }

    pub fn sqlite_file(&self) -> PathBuf {
        self.state_dir.join("countersign.db")
    }

    pub fn database(&self) -> Result<Database, Diagnostic> {
        let Some(written) = &self.runtime.database else { return Ok(Database::Sqlite(self.sqlite_file())) };
        Database::postgres(written.secret()?).map_err(|message| {
            written.error(message).help("leave `database` out to use SQLite in `state_dir`")
        })
    }

    pub fn path(&self, written: &str) -> PathBuf {
        env::path_from(&self.base, written)
    }

    pub fn listen(&self) -> Result<Option<SocketAddr>, Diagnostic> {
        let Some(written) = &self.runtime.listen else { return Ok(None) };
        let text = written.trim();
        let text = if text.parse::<u16>().is_ok() {
            format!("127.0.0.1:{text}")
        } else {
            text.replace("localhost:", "127.0.0.1:")
        };
        let address = text.to_socket_addrs().ok().and_then(|mut found| found.next());
        address.map(Some).ok_or_else(|| {
            written
                .error(format!("`{}` is not an address to listen on", written.value))
                .help("write it as 127.0.0.1:7373, or 0.0.0.0:7373 for every interface")
        })
    }

    pub fn public_url(&self) -> Result<Option<url::Url>, Diagnostic> {
        let Some(written) = &self.runtime.public_url else { return Ok(None) };
        let url = written.url()?;
        if url.query().is_some()
            || url.fragment().is_some()
            || !url.username().is_empty()
            || url.path().contains([':', '*'])
        {
            return Err(written
                .error("`public_url` has more than a host and a plain path")
                .help("write it as https://gate.example or https://gate.example/path"));
        }
        Ok(Some(url))
    }
}

impl Database {
    pub fn postgres(url: Secret) -> Result<Self, &'static str> {
        let is_postgres =
            ["postgres://", "postgresql://"].iter().any(|scheme| url.expose().starts_with(scheme));
        if is_postgres { Ok(Self::Postgres(url)) } else { Err("the database must be a postgres:// URL") }
    }
}

/// Variables that hold no secret, and that programs need whoever else refers to them.
fn is_common_variable(name: &str) -> bool {
    const COMMON: [&str; 13] = [
        "HOME",
        "PATH",
        "PWD",
        "USER",
        "LOGNAME",
        "SHELL",
        "LANG",
        "TZ",
        "TMPDIR",
        "TEMP",
        "USERPROFILE",
        "APPDATA",
        "LOCALAPPDATA",
    ];
    COMMON.contains(&name) || name.starts_with("XDG_")
}

fn read_root(sources: &Sources) -> Result<Node, Diagnostic> {
    if !sources.config.exists() {
        return Err(Diagnostic::new(sources.config.display(), "there is no such file")
            .help("give the file with --config, or run `countersign init` to make one"));
    }
    yaml::read(&sources.config)
}

fn read_runtime(root: &Node, sources: &Sources, findings: &mut Vec<Finding>) -> Result<Runtime, Diagnostic> {
    let misspelt = root
        .fields()?
        .iter()
        .find(|field| field.key != BLOCK && text::closest(&field.key, [BLOCK]).is_some());
    if let Some(field) = misspelt {
        return Err(Diagnostic::new(&field.place, format!("unknown key `{}`", field.key))
            .suggest(&field.key, &[BLOCK]));
    }
    let mut block = match (&sources.runtime, root.get(BLOCK)) {
        (Some(path), embedded) => {
            let ignored = |node: &Node| {
                Finding::Warning(
                    node.error(format!("`{BLOCK}` is ignored, since --runtime gives {}", path.display())),
                )
            };
            findings.extend(embedded.map(ignored));
            let file = yaml::read(path)?;
            if file.is_null() {
                return Err(file
                    .error("the runtime file is empty")
                    .help("write `servers: {}` if that is meant"));
            }
            file.get(BLOCK).cloned().unwrap_or(file)
        }
        (None, Some(embedded)) => embedded.clone(),
        (None, None) => return Ok(Runtime::default()),
    };
    pasted::normalise_block(&mut block, findings);
    let runtime: Runtime = from_node(&block, Variables::Expand)?;
    runtime.servers.iter().try_for_each(|(name, entry)| entry.validate(name))?;
    runtime.notify.iter().try_for_each(Located::<channel::ChannelEntry>::validate)?;
    let setting =
        |group: &str, key: &str| block.get(group).and_then(|group| group.get(key)).unwrap_or(&block);
    if !(8..=json::MAX_DEPTH).contains(&runtime.limits.json_depth) {
        return Err(setting("limits", "json_depth")
            .error("`json_depth` is out of range")
            .help(format!("use 8 to {}", json::MAX_DEPTH)));
    }
    if runtime.approvals.timeout.0.is_zero() {
        return Err(setting("approvals", "timeout")
            .error("with a `timeout` of 0, every action would expire at once")
            .help("give a duration such as 24h"));
    }
    let mut weakens = |key, message: &str| {
        findings.push(Finding::Warning(
            setting("approvals", key).error(message).help("remove the setting to require proof of a human"),
        ))
    };
    if runtime.approvals.in_chat == InChat::TrustClient {
        weakens(
            "in_chat",
            "with `trust_client`, an agent can approve its own calls unless its client asks a human first",
        );
    }
    if runtime.approvals.agent_links == AgentLinks::Bearer {
        weakens("agent_links", "with `bearer` links, an agent that can open a URL can approve its own calls");
    }
    Ok(runtime)
}
