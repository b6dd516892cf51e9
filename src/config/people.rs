//! The reviewers and agents that the settings name, and whether they can satisfy the rules.

use super::runtime::Runtime;
use super::{Deferred, Diagnostic, Finding, Located};
use crate::action::{Agent, Reviewer, Secret};
use crate::formats::text;
use crate::policy::{Effect, Policy};

/// Who holds a configured bearer token.
#[derive(Clone, Debug, PartialEq)]
pub enum Bearer {
    /// By name.
    Reviewer(String),
    Agent(Agent),
}

impl Runtime {
    pub(super) fn user(&self) -> String {
        let from_system = || {
            ["USER", "LOGNAME", "USERNAME"]
                .iter()
                .find_map(|name| std::env::var(name).ok().filter(|user| !user.is_empty()))
        };
        self.user.clone().or_else(account_name).or_else(from_system).unwrap_or_else(|| "user".into())
    }

    /// With single sign-on, whoever runs the service is not a reviewer unless the file says so.
    pub(super) fn roster(&self, user: &str) -> Vec<Reviewer> {
        match &self.reviewers {
            Some(entries) => entries
                .iter()
                .map(|entry| Reviewer { name: entry.name.trim().to_owned(), roles: entry.roles.clone() })
                .collect(),
            None if self.oidc.is_some() => Vec::new(),
            None => vec![Reviewer { name: user.to_owned(), roles: vec![Reviewer::ADMIN.into()] }],
        }
    }

    pub(super) fn validate_people(&self, roster: &[Reviewer]) -> Result<(), Diagnostic> {
        distinct(
            "reviewer",
            self.reviewers.iter().flatten().map(|entry| (entry.name.as_str(), entry.place.as_str())),
        )?;
        distinct(
            "Slack user",
            self.reviewers
                .iter()
                .flatten()
                .filter_map(|entry| Some((entry.slack_user.as_deref()?, entry.place.as_str()))),
        )?;
        distinct("agent", self.agents.iter().map(|entry| (entry.name.as_str(), entry.place.as_str())))?;
        distinct("channel", self.notify.iter().map(|entry| (entry.name.as_str(), entry.place.as_str())))?;
        let names: Vec<_> = roster.iter().map(|reviewer| reviewer.name.as_str()).collect();
        let mut referred =
            self.notify.iter().flat_map(|channel| channel.reviewer.iter().chain(&channel.decides_for));
        match referred.find(|name: &&Located<String>| !roster.iter().any(|reviewer| reviewer.is(name))) {
            Some(name) => Err(name
                .error(format!("`{}` is not a reviewer", name.value))
                .suggest(name, &names)
                .and("Reviewers are listed under `reviewers`.")),
            None => Ok(()),
        }
    }

    /// Every token as it is written, with its holder.
    pub(super) fn tokens<'a>(
        &'a self,
        roster: &'a [Reviewer],
    ) -> impl Iterator<Item = (&'a Deferred, Bearer)> {
        let reviewers = self.reviewers.iter().flatten().zip(roster);
        let reviewers = reviewers.filter_map(|(entry, reviewer)| {
            Some((entry.token.as_ref()?, Bearer::Reviewer(reviewer.name.clone())))
        });
        let agents = self.agents.iter().map(|entry| {
            (&entry.token, Bearer::Agent(Agent::remote("token", &entry.name, entry.on_behalf_of.as_deref())))
        });
        reviewers.chain(agents)
    }

    /// A token that two hold would let an agent decide.
    pub(super) fn validate_tokens(&self, roster: &[Reviewer]) -> Result<(), Diagnostic> {
        let mut seen: Vec<Secret> = Vec::new();
        for (written, _) in self.tokens(roster) {
            let token = written.secret()?;
            if seen.iter().any(|other| other.matches(token.expose())) {
                return Err(written
                    .error("this token is also someone else's")
                    .help("give every reviewer and agent a token of their own"));
            }
            seen.push(token);
        }
        Ok(())
    }

    /// Reports rules that the configured people could never satisfy, and channels that do not exist.
    pub(super) fn survey_rules(
        &self,
        policy: &mut Policy,
        user: &str,
        roster: &[Reviewer],
        findings: &mut Vec<Finding>,
    ) {
        let agents: Vec<_> = match self.agents.as_slice() {
            [] => vec![Agent::remote("", user, Some(user))],
            agents => agents
                .iter()
                .map(|entry| Agent::remote("", &entry.name, entry.on_behalf_of.as_deref()))
                .collect(),
        };
        let channels: Vec<_> = self.notify.iter().map(|channel| channel.name.as_str()).collect();
        for rule in &mut policy.rules {
            let Effect::RequireApproval(need) = &mut rule.effect else { continue };
            let eligible = |agent: &Agent| {
                roster.iter().filter(|reviewer| need.objection(reviewer, agent).is_none()).count()
            };
            // A provider's people are not known in advance.
            if let Some(agent) =
                agents.iter().find(|agent| self.oidc.is_none() && eligible(agent) < need.approvers.quorum)
            {
                let wanted = need.describe(need.approvers.quorum, agent.requester.as_deref());
                let message = format!(
                    "nobody can satisfy the rule `{}`: it needs {wanted}, and the settings have {}",
                    rule.name,
                    text::count(eligible(agent), "such reviewer")
                );
                let help = "add reviewers or roles under `reviewers`. \
                            Until then, its calls cannot be approved in time.";
                findings.push(Finding::Fault(Diagnostic::new(&rule.place, message).help(help)));
            }
            let is_nobody = |agent: &&Agent| !roster.iter().any(|reviewer| agent.acts_for(reviewer));
            let needs_requester = !need.approvers.allow_requester && self.oidc.is_none();
            for agent in agents.iter().filter(|agent| needs_requester && is_nobody(agent)) {
                let found = Diagnostic::new(
                    &rule.place,
                    format!(
                        "the rule `{}` excludes the requester, but `{}` acts for no reviewer",
                        rule.name, agent.name
                    ),
                );
                findings.push(
                    match text::closest(
                        agent.requester.as_deref().unwrap_or_default(),
                        roster.iter().map(|reviewer| reviewer.name.as_str()),
                    ) {
                        Some(meant) => Finding::Warning(
                            found.help(format!("did you mean `{meant}`, in its `on_behalf_of`?")),
                        ),
                        None => Finding::Note(
                            found.help("if a reviewer drives it, name them in its `on_behalf_of`"),
                        ),
                    },
                );
            }
            let absent: Vec<_> = need
                .channels
                .iter()
                .flatten()
                .filter(|name| !channels.contains(&name.as_str()))
                .cloned()
                .collect();
            for name in absent {
                let error = Diagnostic::new(
                    &rule.place,
                    format!("the rule `{}` notifies `{name}`, which is not a channel", rule.name),
                );
                findings.push(Finding::Fault(
                    error.suggest(&name, &channels).and("Until then, every channel is told."),
                ));
                need.channels = None;
            }
        }
    }
}

/// The name of the account that runs this process. An IDE and a terminal must agree on it, and an
/// IDE may pass on no `USER`.
#[cfg(unix)]
fn account_name() -> Option<String> {
    nix::unistd::User::from_uid(nix::unistd::Uid::effective()).ok().flatten().map(|user| user.name)
}

#[cfg(windows)]
fn account_name() -> Option<String> {
    winsafe::GetUserName().ok()
}

fn distinct<'a>(what: &str, entries: impl Iterator<Item = (&'a str, &'a str)>) -> Result<(), Diagnostic> {
    let mut seen = std::collections::HashSet::new();
    for (name, place) in entries {
        if name.trim().is_empty() || !seen.insert(name.trim().to_lowercase()) {
            return Err(Diagnostic::new(place, format!("the {what} `{name}` is blank or listed twice"))
                .help("give each a name of its own"));
        }
    }
    Ok(())
}
