//! The rules at one moment. Whoever needs a verdict, a role or a mask asks here, and nowhere else.
//!
//! A running proxy follows its files, but an agent that can write to them must gain nothing. So once
//! they have changed, a snapshot holds two versions, and every answer is the stricter of the two.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use super::phones::KnownPhone;
use super::tools::ToolList;
use crate::action::{
    Action, Agent, Call, Digest, Kind, Mask, Need, Offer, Preview, Requirement, Reviewer, Secret, ToolId,
};
use crate::config::{
    AgentLinks, Bearer, ChannelEntry, Config, Diagnostic, Finding, InChat, Phone, ServerEntry,
};
use crate::effects::{self, Surroundings, Touch};
use crate::gate::error::{GateError, Result};
use crate::policy::{Case, Denial, Effect, Held, Verdict, built_in};
use crate::preview::own_files;

#[derive(Clone)]
pub struct Rules {
    /// The files as they were at the start.
    first: Arc<Version>,
    /// The files as they last could be read, if that differs.
    changed: Option<Arc<Version>>,
    /// Why they cannot be read now. No call is judged while there is one.
    pub(super) fault: Option<Diagnostic>,
    pub(super) admin_gates: Arc<HashMap<ToolId, Need>>,
    pub(super) phones: Arc<Vec<KnownPhone>>,
}

struct Version {
    config: Arc<Config>,
    bearers: Vec<(Secret, Bearer)>,
}

impl Version {
    fn of(config: Arc<Config>) -> Arc<Self> {
        Arc::new(Self { bearers: config.bearers(), config })
    }

    /// Nobody, for a token that two share.
    fn holder_of(&self, token: &str) -> Option<&Bearer> {
        let mut holders = self.bearers.iter().filter(|(known, _)| known.matches(token));
        let (first, second) = (holders.next(), holders.next());
        if second.is_some() { None } else { first.map(|(_, holder)| holder) }
    }
}

/// The versions.
impl Rules {
    /// The files alone, with nothing that is stored.
    pub fn of(config: Arc<Config>) -> Self {
        Self {
            first: Version::of(config),
            changed: None,
            fault: None,
            admin_gates: Arc::default(),
            phones: Arc::default(),
        }
    }

    pub(super) fn with_files(&self, mut config: Config) -> Self {
        config.policy.keep_identities_of(&self.first.config.policy);
        let changed = (config.stamp != self.first.config.stamp).then(|| Version::of(Arc::new(config)));
        Self { changed, fault: None, ..self.clone() }
    }

    /// Without the files as they were when this process started, which do not bind another process.
    pub(super) fn of_newest_files(&self) -> Self {
        Self { first: self.versions().last().unwrap_or(&self.first).clone(), changed: None, ..self.clone() }
    }

    fn versions(&self) -> impl Iterator<Item = &Arc<Version>> {
        std::iter::once(&self.first).chain(&self.changed)
    }

    fn configs(&self) -> impl Iterator<Item = &Config> {
        self.versions().map(|version| &*version.config)
    }

    pub(super) fn newest(&self) -> &Config {
        &self.changed.as_ref().unwrap_or(&self.first).config
    }

    pub(in crate::gate) fn stamp(&self) -> &Digest {
        &self.newest().stamp
    }

    pub(in crate::gate) fn is_readable(&self) -> bool {
        self.fault.is_none()
    }

    fn entries(&self, alias: &str) -> impl Iterator<Item = &ServerEntry> {
        self.configs().filter_map(move |config| Some(&config.server_entry(alias)?.value))
    }
}

/// Calls and tools.
impl Rules {
    /// The verdict on a call to a tool of `list`. A server must not shed a rule by dropping an
    /// annotation or changing a default, so the call is judged under each of the tool's `definitions`.
    pub fn judge(&self, call: &Call, definitions: &[&Value], list: Option<&ToolList>) -> Result<Verdict> {
        if let Some(fault) = &self.fault {
            return Err(fault.clone().into());
        }
        if call.kind == Kind::McpTool && !self.offers(&call.server, &call.tool) {
            return Ok(Verdict::Hidden);
        }
        if let Some(denial) = self.configs().find_map(|config| config.policy.guard(call)) {
            return Ok(Verdict::Deny(denial));
        }
        let call = &*match self.newest().policy.as_rules_see(call) {
            Ok(call) => call,
            Err(fault) => return Ok(Verdict::Deny(Denial::unreadable(&fault))),
        };
        let mut verdict = Verdict::Pass;
        for config in self.configs() {
            for definition in definitions {
                verdict = verdict.and(config.policy.judge(Case { call, definition }));
            }
        }
        let mut added = list.map(|list| self.doubts(list, &call.tool)).unwrap_or_default();
        if !self.admin_gates.is_empty() {
            added.extend(self.admin_gates.get(&call.tool_id()).cloned());
        }
        Ok(added.into_iter().map(Verdict::hold).fold(verdict, Verdict::and))
    }

    /// A client's own tool has other arguments for the rules than for its reviewer.
    pub fn as_rules_see<'c>(&self, call: &'c Call) -> Cow<'c, Call> {
        self.newest().policy.as_rules_see(call).unwrap_or(Cow::Borrowed(call))
    }

    /// Gives a call to a client's own tool its alias. `None` if the policy leaves that tool to the client.
    pub fn take_from_client(&self, call: Call) -> Result<Option<Call>> {
        let policy = &self.newest().policy;
        let call = Call { server: policy.alias_for(&call), ..call };
        if let Some(Err(fault)) = built_in(&call).map(|row| policy.under_its_alias(&call, row)) {
            return Err(GateError::Invalid(format!("this call to `{}` cannot be read: {fault}", call.tool)));
        }
        if self.has_target(&call) || policy.guard(&call).is_some() {
            return Ok(Some(call));
        }
        policy.slip_about(&call).map_or(Ok(None), |slip| Err(GateError::Invalid(slip)))
    }

    /// A held call, as the rules see it, for asking which grants for similar calls go with it.
    pub(super) fn held<'a>(&'a self, case: Case<'a>, requirement: &Requirement) -> Held<'a> {
        let later = self.changed.as_ref().map(|changed| &changed.config.policy);
        Held::new(&self.first.config.policy, later, case, requirement)
    }

    /// The grant for similar calls that goes with a held call.
    pub fn offer(&self, case: Case<'_>, requirement: &Requirement, mask: &Mask) -> Offer {
        if !requirement.is_grantable() {
            return Offer::None;
        }
        let seen = self.as_rules_see(case.call);
        match self.held(Case { call: &seen, ..case }, requirement).offer(mask) {
            // The reviewer could pick only arguments that the rules never see.
            Offer::ByArguments
                if seen.arguments.keys().any(|name| !case.call.arguments.contains_key(name)) =>
            {
                Offer::None
            }
            offer => offer,
        }
    }

    /// Whether the agent may see and call one of a server's tools.
    pub fn offers(&self, alias: &str, tool: &str) -> bool {
        self.configs().all(|config| config.policy.lists(alias, tool))
            && self.entries(alias).all(|entry| !entry.disabled && entry.offers(tool))
    }

    /// The key that hides a tool which is not offered.
    pub(super) fn hidden_by(&self, call: &Call) -> &'static str {
        match self.entries(&call.server).find(|entry| entry.disabled || !entry.offers(&call.tool)) {
            Some(entry) if entry.disabled => "disabled",
            Some(_) => "include_tools or exclude_tools",
            None => "allowed_tools",
        }
    }

    /// Whether a request method outside MCP may be relayed to a server.
    pub fn relays(&self, alias: &str, method: &str) -> bool {
        let lists =
            |entry: &ServerEntry| !entry.disabled && entry.methods.iter().any(|listed| listed == method);
        self.is_readable()
            && self.configs().all(|config| config.server_entry(alias).is_some_and(|entry| lists(entry)))
    }

    /// What misspelt rules ask, which were probably meant for this tool.
    pub fn doubts(&self, list: &ToolList, tool: &str) -> Vec<Need> {
        self.configs().filter_map(|config| list.lints(config).doubts.get(tool).cloned()).flatten().collect()
    }

    /// The rules in the newest files that do not fit a server's tools.
    pub fn faults(&self, list: &ToolList) -> Vec<Diagnostic> {
        self.configs().map(|config| list.lints(config).faults.clone()).last().unwrap_or_default()
    }

    /// What is wrong with the newest files themselves.
    pub(in crate::gate) fn findings(&self) -> &[Finding] {
        &self.newest().findings
    }

    pub(in crate::gate) fn has_target(&self, call: &Call) -> bool {
        self.configs().any(|config| config.policy.target(call.kind, &call.server).is_some())
    }

    /// The name under which a remote agent's skills are counted together, if the files do not name this
    /// one. An agent can make up any number of them.
    pub(in crate::gate) fn skill_group(&self, tool_id: &ToolId) -> Option<ToolId> {
        let (alias, skill) = tool_id.strip_prefix("remote_agents:")?.split_once('.')?;
        let target = self.newest().policy.target(Kind::RemoteAgent, alias);
        let mut named = target.into_iter().flat_map(|target| target.entries.iter().flatten());
        (!named.any(|entry| entry.name.as_str() == skill)).then(|| format!("remote_agents:{alias}.*").into())
    }

    pub(in crate::gate) fn pins(&self, alias: &str) -> bool {
        self.configs().any(|config| config.server_entry(alias).is_none_or(|entry| entry.pins != Some(false)))
    }

    /// The rules that would hold or deny less if a tool's definition went from `accepted` to `changed`.
    pub(in crate::gate) fn shed_by(&self, call: &Call, accepted: &Value, changed: &Value) -> Vec<String> {
        let case = Case { call, definition: changed };
        let shed = self.configs().flat_map(|config| config.policy.shed_since(case, accepted));
        shed.collect::<indexmap::IndexSet<_>>().into_iter().collect()
    }

    pub fn mask(&self, call: &Call) -> Mask {
        if call.kind == Kind::McpTool { self.mask_of_server(&call.server) } else { Mask::default() }
    }

    pub(in crate::gate) fn mask_of_server(&self, alias: &str) -> Mask {
        let mut mask = Mask::default();
        for entry in self.entries(alias) {
            mask.extend(&Mask::new(&entry.redact));
        }
        mask
    }

    /// What the reviewer is asked.
    pub fn question(&self, case: Case<'_>, mask: &Mask) -> String {
        self.newest().policy.message(Case { call: &self.as_rules_see(case.call), ..case }, mask)
    }

    /// Writes all that quotes a revision's arguments: its question, what it will do, and the grant that goes with it.
    pub(in crate::gate) fn describe(&self, action: &mut Action) {
        let (case, mask) = (Case::of(action), &action.mask);
        let is_held = !action.requirement.needs.is_empty();
        let offer = if is_held { self.offer(case, &action.requirement, mask) } else { Offer::None };
        let outline =
            self.newest().policy.outline(Case { call: &self.as_rules_see(case.call), ..case }, mask);
        (action.message, action.outline, action.offer) = (self.question(case, mask), outline, offer);
    }

    /// The looks that go with a held call. A change to the files can give a tool some, and never take them away.
    pub(in crate::gate) fn preview(&self, case: Case<'_>, mask: &Mask) -> Preview {
        if case.call.client.is_some() {
            let seen = self.as_rules_see(case.call);
            return own_files::plan(&self.newest().policy, case.call, Case { call: &seen, ..case });
        }
        let mut previews = self.configs().map(|config| config.preview_of(case, mask));
        previews.find(|preview| !preview.is_empty()).unwrap_or_default()
    }

    /// Where a path in a call leads now.
    pub(in crate::gate) fn follow(&self, call: &Call, path: &str) -> Option<Touch> {
        match Surroundings::new(&self.newest().policy.ground, &call.folders).read_path(path).effects.pop()? {
            effects::Effect::Touches(touch) => Some(touch),
            effects::Effect::Does { .. } => None,
        }
    }

    /// Whether a held call has to do with the state that its server is in.
    pub fn looks_at_state_of(&self, alias: &str) -> bool {
        self.entries(alias).any(|entry| entry.stateful || !entry.previews.is_empty())
    }

    pub(in crate::gate) fn is_stateful(&self, alias: &str) -> bool {
        self.entries(alias).any(|entry| entry.stateful)
    }

    pub(in crate::gate) fn denial_reason(&self, denial: &Denial, case: Case<'_>, mask: &Mask) -> String {
        let case = Case { call: &self.as_rules_see(case.call), ..case };
        let note = denial
            .message
            .as_ref()
            .map(|template| format!(": {}", template.render(&self.newest().workspace, case, mask)));
        format!("the rule {} denies it, because {}{}", denial.rule, denial.why, note.unwrap_or_default())
    }

    pub(in crate::gate) fn max_tool_calls(&self) -> Option<u64> {
        self.configs().filter_map(|config| config.policy.max_tool_calls).min()
    }

    /// How long an action may wait.
    pub fn timeout(&self) -> Duration {
        self.configs().map(|config| config.runtime.approvals.timeout.0).min().unwrap_or_default()
    }
}

/// People, and what counts as their word.
impl Rules {
    /// A listed reviewer, with the roles that they have now.
    pub(in crate::gate) fn reviewer(&self, name: &str) -> Option<Reviewer> {
        let mut reviewer = self.first.config.reviewer(name)?.clone();
        let newest = self.newest().reviewer(name)?;
        reviewer.roles.retain(|role| newest.roles.contains(role));
        Some(reviewer)
    }

    pub(in crate::gate) fn reviewers(&self) -> impl Iterator<Item = Reviewer> {
        self.first.config.reviewers.iter().filter_map(|reviewer| self.reviewer(&reviewer.name))
    }

    pub(in crate::gate) fn holder_of(&self, token: &str) -> Option<&Bearer> {
        let holder = self.first.holder_of(token)?;
        self.changed.iter().all(|changed| changed.holder_of(token) == Some(holder)).then_some(holder)
    }

    /// Whether some configured token has three parts, as a signed one does.
    pub(in crate::gate) fn has_dotted_token(&self) -> bool {
        self.first.bearers.iter().any(|(token, _)| token.expose().matches('.').count() == 2)
    }

    pub(in crate::gate) fn slack_reviewer(&self, slack_user: &str) -> Option<Reviewer> {
        let name_in = |config: &Config| {
            let mut entries = config.runtime.reviewers.iter().flatten();
            Some(
                entries.find(|entry| entry.slack_user.as_deref() == Some(slack_user))?.name.trim().to_owned(),
            )
        };
        let name = name_in(&self.first.config)?;
        if name_in(self.newest())? == name { self.reviewer(&name) } else { None }
    }

    /// The roles of which someone who signs on needs one. Empty without single sign-on.
    pub(in crate::gate) fn sign_on_roles(&self) -> Vec<String> {
        let roles_in = |config: &Config| match &config.runtime.oidc {
            None => Vec::new(),
            Some(oidc) if !oidc.reviewer_roles.is_empty() => oidc.reviewer_roles.clone(),
            Some(_) => {
                let mut roles = Vec::new();
                for rule in &config.policy.rules {
                    if let Effect::RequireApproval(need) = &rule.effect {
                        roles.extend(need.approvers.roles.iter().cloned());
                        roles.extend(need.escalation.iter().flat_map(|to| to.roles.iter().cloned()));
                    }
                }
                roles.extend([Reviewer::ADMIN.into(), "reviewer".into()]);
                roles
            }
        };
        let (mut roles, newest) = (roles_in(&self.first.config), roles_in(self.newest()));
        roles.retain(|role| newest.contains(role));
        roles
    }

    /// Whether the access tokens of a provider's client speak for a reviewer.
    pub(in crate::gate) fn is_reviewers_client(&self, client: &str) -> bool {
        self.configs().all(|config| {
            config.runtime.oidc.as_ref().is_some_and(|oidc| match &oidc.reviewer_clients {
                Some(listed) => listed.iter().any(|listed| listed == client),
                None => oidc.client_id == client,
            })
        })
    }

    pub fn in_chat(&self) -> InChat {
        let any = |setting| self.configs().any(|config| config.runtime.approvals.in_chat == setting);
        [InChat::Off, InChat::Confirm]
            .into_iter()
            .find(|setting| any(*setting))
            .unwrap_or(InChat::TrustClient)
    }

    /// Whether an answer to a form is a human's. On stdio only the user's client can send one. Over
    /// HTTP anyone with the agent's token can, so its entry must opt in.
    pub(in crate::gate) fn trusts_forms_of(&self, agent: &Agent) -> bool {
        let opts_in = |config: &Config| {
            let by_token =
                config.runtime.agents.iter().any(|entry| entry.trust_forms && entry.name == agent.name);
            let by_client = config.runtime.oidc.iter().any(|oidc| oidc.form_clients.contains(&agent.name));
            (agent.comes_from("token") && by_token) || (agent.comes_from("oidc") && by_client)
        };
        agent.is_local() || self.configs().all(opts_in)
    }

    /// Whether the link that an agent is given decides by itself.
    pub(in crate::gate) fn has_bearer_links(&self) -> bool {
        self.configs().all(|config| config.runtime.approvals.agent_links == AgentLinks::Bearer)
    }

    /// The phones of those who are still reviewers.
    fn known_phones(&self) -> impl Iterator<Item = &KnownPhone> {
        // A channel of the files that had a phone's name would be sent that phone's buttons.
        let is_named_alone =
            |name: &str| self.first.config.runtime.notify.iter().all(|channel| channel.name != name);
        self.phones.iter().filter(move |known| {
            self.reviewer(&known.phone.reviewer).is_some() && is_named_alone(&known.phone.name)
        })
    }

    pub fn phones(&self) -> impl Iterator<Item = &Phone> {
        self.known_phones().map(|known| &known.phone)
    }

    pub(in crate::gate) fn phone(&self, name: &str) -> Option<&Phone> {
        self.phones().find(|phone| phone.name == name)
    }

    /// The phones, and the channels that this process was started with and that still lead to the same people. One that
    /// is added to the files waits for a restart, since an agent may have written it.
    pub(in crate::gate) fn channels(&self) -> impl Iterator<Item = &ChannelEntry> {
        let owner = |channel: &ChannelEntry| channel.reviewer.as_ref().map(|name| name.to_lowercase());
        let started = self.first.config.runtime.notify.iter().map(|channel| &channel.value);
        let kept = started.filter(move |channel| {
            self.newest()
                .runtime
                .notify
                .iter()
                .any(|newest| newest.name == channel.name && owner(newest) == owner(channel))
        });
        kept.chain(self.known_phones().map(|known| &known.entry))
    }

    pub(in crate::gate) fn channel(&self, name: &str) -> Option<&ChannelEntry> {
        self.channels().find(|channel| channel.name == name)
    }

    /// Whether there is such a phone, or such a channel in the newest files, even one that only a restart will serve.
    pub(in crate::gate) fn has_channel(&self, name: &str) -> bool {
        self.newest().runtime.notify.iter().any(|channel| channel.name == name)
            || self.phones.iter().any(|known| known.phone.name == name)
    }

    /// Whether a webhook's callbacks may decide in someone's name.
    pub(in crate::gate) fn decides_for(&self, channel: &str, reviewer: &Reviewer) -> bool {
        self.configs().all(|config| {
            let entries = config.runtime.notify.iter().filter(|entry| entry.name == channel);
            entries
                .flat_map(|entry| entry.reviewer.iter().chain(&entry.decides_for))
                .any(|name| reviewer.is(name))
        })
    }
}
