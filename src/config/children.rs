//! The servers and channels that the settings name, resolved with only their own secrets.

use super::server::{Server, ServerEntry};
use super::typed::{Located, Variables, from_node};
use super::yaml::Node;
use super::{BLOCK, Channel, Config, Deferred, Diagnostic};
use crate::action::{Kind, Object, Risk};
use crate::formats::text;
use crate::policy::{NamePattern, RiskRule, Selector, Target};

impl Config {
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

    pub(super) fn declared_risks(&self) -> Vec<RiskRule> {
        let declared =
            self.targets().filter_map(|target| Some((&target.alias, self.server_entry(&target.alias)?)));
        let rules = declared.flat_map(|(alias, entry)| {
            entry.risk.iter().map(move |(tool, risk)| RiskRule {
                place: entry.place.clone(),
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

    /// A server that a client's entry describes. It inherits all that the client gave the gate, but for the
    /// gate's own secrets.
    pub fn wrapped(&self, server: Server) -> Server {
        let secrets = self.own_secrets().flat_map(Deferred::variables).chain(self.database_variable());
        server.withholding(&secrets.filter(|name| !is_common_variable(name)).collect::<Vec<_>>())
    }

    /// The servers to start.
    pub fn enabled_targets(&self) -> impl Iterator<Item = &Target> {
        self.targets().filter(|target| !self.server_entry(&target.alias).is_some_and(|entry| entry.disabled))
    }

    /// A server whose entry is not in the file.
    pub fn server_from(&self, alias: &str, entry: &Object) -> Result<Server, Diagnostic> {
        let entry: Located<ServerEntry> =
            from_node(&Node::from_json(&entry.clone().into()), Variables::Expand)?;
        entry.validate(alias)?;
        entry.resolve(alias, &self.base, &self.state_dir, &[])
    }

    pub fn channels(&self) -> Result<Vec<Channel>, Diagnostic> {
        self.runtime
            .notify
            .iter()
            .map(|entry| entry.resolve(&self.base, &self.withheld_from(entry.deferred())))
            .collect()
    }

    /// The variables that hold the gate's secrets or another child's, less those in `own`.
    fn withheld_from<'a>(&'a self, own: impl Iterator<Item = &'a Deferred>) -> Vec<&'a str> {
        let own: Vec<_> = own.flat_map(Deferred::variables).collect();
        self.own_secrets()
            .chain(self.runtime.servers.values().flat_map(|server| server.deferred()))
            .flat_map(Deferred::variables)
            .chain(self.database_variable())
            .filter(|name| !own.contains(name) && !is_common_variable(name))
            .collect()
    }

    /// Where a database URL that has no password takes it from.
    fn database_variable(&self) -> Option<&str> {
        let url = self.runtime.database.as_ref()?.secret().ok()?;
        let has_password = url::Url::parse(url.expose()).is_ok_and(|url| url.password().is_some());
        (!has_password).then_some("PGPASSWORD")
    }

    pub(super) fn own_secrets(&self) -> impl Iterator<Item = &Deferred> {
        let runtime = &self.runtime;
        (runtime.signing_key.iter().chain(&runtime.previous_signing_keys).chain(&runtime.database))
            .chain(runtime.reviewers.iter().flatten().flat_map(|reviewer| &reviewer.token))
            .chain(runtime.agents.iter().map(|agent| &agent.token))
            .chain(runtime.oidc.iter().flat_map(|oidc| &oidc.client_secret))
            .chain(runtime.notify.iter().flat_map(|channel| channel.deferred()))
    }
}

/// Variables that hold no secret, and that programs need whoever else refers to them.
pub(super) fn is_common_variable(name: &str) -> bool {
    const COMMON: &str =
        "HOME PATH PWD USER LOGNAME SHELL LANG TZ TMPDIR TEMP USERPROFILE APPDATA LOCALAPPDATA";
    /// There, and only there, a name is the same in any letter case.
    const OF_WINDOWS: &str = "TMP SYSTEMROOT COMSPEC PATHEXT PROGRAMFILES";
    let is_in = |list: &str, name: &str| list.split(' ').any(|common| common == name);
    if cfg!(windows) && [COMMON, OF_WINDOWS].iter().any(|list| is_in(list, &name.to_ascii_uppercase())) {
        return true;
    }
    is_in(COMMON, name) || name.starts_with("XDG_")
}
