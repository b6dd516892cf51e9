//! From files to checked types.

mod action_space;
mod agent_file;
mod block;
mod channel;
mod children;
mod condition;
mod diagnostic;
mod env;
pub mod env_file;
mod exposure;
mod folders;
mod governance;
mod ground;
pub mod own_program;
mod pasted;
mod people;
mod phone;
pub mod places;
mod previews;
mod registry;
mod runtime;
mod server;
mod sources;
mod state_dir;
#[cfg(test)]
mod tests;
mod text_file;
mod typed;
mod units;
mod unless;
pub mod yaml;

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};

pub use action_space::approval_from;
pub use channel::{Channel, ChannelEntry, ChannelKind, Ntfy, NtfyTopic, Service, Slack, Webhook};
pub use diagnostic::{Diagnostic, Finding};
pub use env::{Deferred, escape, expand_home};
pub use folders::{folders_of, is_loopback, own_folders, started_in};
#[cfg(any(test, feature = "fuzzing"))]
pub use governance::Governance;
pub use governance::GovernanceFile;
pub use people::Bearer;
pub use phone::{Network, Phone, REPLIES_PREFIX};
pub use runtime::{AgentLinks, Http, InChat, Limits, Log, LogFormat, LogLevel, Oidc, Runtime};
pub use server::{
    ClientEntry, Endpoint, OAuthEntry, Program, Remote, Server, ServerEntry, Transport, header_map,
};
pub use sources::{FILE_NAME, Sources, user_folders};
pub use text_file::TextFile;
pub use typed::Located;
pub use units::{Period, Size, grant_scope};

use self::yaml::Node;
use crate::action::{Digest, Reviewer, Secret};
use crate::policy::Policy;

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
        let (runtime, inline_rules) = block::read(root, sources, &mut findings)?;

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

        // The first rule with a message words the question, and that should be the registry's.
        agent.policy.rules.extend(inline_rules);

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
        config.policy.ground = config.ground();
        config.findings.extend(config.policy.near_misses().into_iter().map(Finding::from));
        config.findings.extend(config.check_previews()?);
        Ok(config)
    }

    pub fn reviewer(&self, name: &str) -> Option<&Reviewer> {
        self.reviewers.iter().find(|reviewer| reviewer.is(name))
    }

    /// Whether the pages listen beyond loopback.
    pub fn is_exposed(&self) -> Result<bool, Diagnostic> {
        Ok(self.listen()?.is_some_and(|address| !address.ip().is_loopback()))
    }

    /// Whether clients over HTTP must prove who they are.
    pub fn identifies_agents(&self) -> bool {
        !self.runtime.agents.is_empty() || self.runtime.oidc.is_some()
    }

    pub fn validate_tokens(&self) -> Result<(), Diagnostic> {
        self.runtime.validate_tokens(&self.reviewers)
    }

    /// The tokens whose variables are set, with their holders.
    pub fn bearers(&self) -> Vec<(Secret, Bearer)> {
        self.runtime
            .tokens(&self.reviewers)
            .filter_map(|(token, holder)| Some((token.secret().ok()?, holder)))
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

    pub fn optional_path(&self, written: &Option<Deferred>) -> Result<Option<PathBuf>, Diagnostic> {
        env::optional_path(written, &self.base)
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

fn read_root(sources: &Sources) -> Result<Node, Diagnostic> {
    if !sources.config.exists() {
        return Err(Diagnostic::new(sources.config.display(), "there is no such file")
            .help("give the file with --config, or run `countersign init` to make one"));
    }
    yaml::read(&sources.config)
}
