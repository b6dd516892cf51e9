//! Finds the human behind a terminal, a token, a chat or a sign-on.

use std::io::IsTerminal;
use std::sync::Arc;

use jiff::Timestamp;

use super::proof::{Approver, Human};
use super::watchers;
use crate::action::{Actor, Agent, Proof, Reviewer};
use crate::clients::CLIENTS;
use crate::config::{Bearer, InChat};
use crate::gate::error::{GateError, Result};
use crate::gate::rules::roles::SignedOn;
use crate::gate::rules::snapshot::Rules;
use crate::gate::workspace::Workspace;

pub struct People(pub(in crate::gate) Arc<Workspace>);

/// Who holds a token: a reviewer or an agent, and never both.
pub enum Holder {
    Human(Human),
    Agent(Agent),
}

/// What an identity provider says of a person, in a token whose signature was verified.
pub struct Claims {
    pub name: String,
    /// `None` if the token has no such claim.
    pub roles: Option<Vec<String>>,
    pub issued_at: Timestamp,
    /// The client that an access token was issued to. `None` for a browser's sign-in.
    pub client: Option<String>,
}

/// The variable that marks this process as one of an agent's shell, which may have a terminal too.
pub fn agents_shell() -> Option<&'static str> {
    let mut marks = CLIENTS.iter().filter_map(|client| client.hooks.as_ref()?.shell_variable);
    marks.find(|mark| std::env::var_os(mark).is_some())
}

/// Whether a person's terminal runs this command.
pub fn has_terminal() -> bool {
    std::io::stdin().is_terminal() && std::io::stdout().is_terminal() && agents_shell().is_none()
}

fn command_proof() -> Proof {
    if has_terminal() { Proof::Terminal } else { Proof::Command }
}

/// Whoever runs this command, reviewer or not.
pub fn operator(workspace: &Workspace) -> Actor {
    Actor { name: workspace.settings.user.clone(), proof: command_proof() }
}

pub(super) fn listed(rules: &Rules, name: &str, proof: Proof) -> Result<Human> {
    let unlisted = || GateError::Ineligible(format!("{name} is not listed under `reviewers`"));
    Ok(Human::new(rules.reviewer(name).ok_or_else(unlisted)?, proof))
}

/// Permission to make a browser or a phone decide in a reviewer's name. Only a person at a terminal gives it.
#[derive(Clone)]
pub struct Enrolment {
    pub(super) reviewer: String,
    pub(super) issued_by: String,
}

impl Enrolment {
    /// For the user, unless another `owner` is named.
    pub(in crate::gate) fn at_terminal(workspace: &Workspace, owner: Option<&str>) -> Result<Self> {
        let (rules, issued_by) = (workspace.rules(), workspace.settings.user.clone());
        let owner = owner.unwrap_or(&issued_by);
        if !has_terminal() {
            return Err(GateError::Ineligible("pairing needs a terminal".into()));
        }
        // Pairing in another's name would get round a two-person rule. A user who is no reviewer is the
        // operator of a team's gate.
        if rules.reviewer(&issued_by).is_some_and(|user| !user.is_admin() && !user.is(owner)) {
            return Err(GateError::Ineligible(format!(
                "only an admin may pair a browser or a phone for someone else, and {issued_by} is not one"
            )));
        }
        Ok(Self { reviewer: listed(&rules, owner, Proof::Terminal)?.reviewer().name.clone(), issued_by })
    }

    pub fn reviewer(&self) -> &str {
        &self.reviewer
    }
}

/// The reviewer for whom an agent's chat speaks.
fn requester(rules: &Rules, agent: &Agent, proof: Proof) -> Result<Human> {
    let nobody = || {
        GateError::Ineligible(
            "this agent acts for nobody (`on_behalf_of`), so its chat cannot approve".into(),
        )
    };
    listed(rules, agent.requester.as_deref().ok_or_else(nobody)?, proof)
}

/// The requester, where `trust_client` takes an agent's call of `approve_action` for their word.
pub fn by_client(rules: &Rules, agent: &Agent) -> Option<Result<Human>> {
    (rules.in_chat() == InChat::TrustClient).then(|| requester(rules, agent, Proof::TrustClient))
}

impl People {
    /// The person who runs this command.
    pub fn at_command_line(&self) -> Result<Human> {
        listed(&self.0.rules(), &self.0.settings.user, command_proof())
    }

    /// Tells hooks that this process asks them about each call.
    pub async fn announce_watching(&self, who: Approver) -> Result<()> {
        self.0.write(move |cx| watchers::announce(cx, &who)).await
    }

    pub fn by_token(&self, token: &str) -> Option<Holder> {
        let rules = self.0.rules();
        match rules.holder_of(token)? {
            Bearer::Reviewer(name) => listed(&rules, name, Proof::ApiToken).ok().map(Holder::Human),
            Bearer::Agent(agent) => Some(Holder::Agent(agent.clone())),
        }
    }

    /// Whether a token that fails as a signed one could still be a configured one.
    pub fn has_dotted_token(&self) -> bool {
        self.0.rules().has_dotted_token()
    }

    /// Whoever answers a form in this agent's chat.
    pub fn by_form(&self, agent: &Agent) -> Result<Human> {
        let rules = self.0.rules();
        if rules.in_chat() != InChat::Confirm {
            return Err(GateError::Ineligible("forms in the chat are switched off (`in_chat`)".into()));
        }
        if !rules.trusts_forms_of(agent) {
            let reason = "over HTTP, a form proves a human only for an agent that has `trust_forms`";
            return Err(GateError::Ineligible(reason.into()));
        }
        requester(&rules, agent, Proof::Elicitation)
    }

    /// An agent that acts for a person carries their name and roles too, so an access token is a
    /// reviewer's only if it was issued to a reviewers' client.
    pub async fn by_sign_on(&self, claims: Claims) -> Result<Human> {
        let rules = self.0.rules();
        if claims.client.is_some_and(|client| !rules.is_reviewers_client(&client)) {
            return Err(GateError::Ineligible("this token was not issued to a reviewers' client".into()));
        }
        let has_roles = claims.roles.is_some();
        let mut reviewer = Reviewer { name: claims.name, roles: claims.roles.unwrap_or_default() };
        reviewer.roles.sort();
        if has_roles {
            self.note_roles(SignedOn { reviewer: reviewer.clone(), issued_at: claims.issued_at }).await?;
        }
        let allowed = rules.sign_on_roles();
        if !allowed.iter().any(|role| reviewer.roles.contains(role)) {
            let (name, allowed) = (&reviewer.name, allowed.join(", "));
            return Err(GateError::Ineligible(format!(
                "{name} has none of the roles that may review ({allowed})"
            )));
        }
        Ok(Human::new(reviewer, Proof::SingleSignOn))
    }

    /// A role that the provider has taken away no longer counts in earlier votes, grants and sessions.
    async fn note_roles(&self, latest: SignedOn) -> Result<()> {
        let asked = latest.clone();
        if self.0.read(move |cx| asked.is_news(cx.tx)).await?
            && self.0.write(move |cx| latest.note(cx.tx)).await?
        {
            self.0.recheck_wanted.notify_one();
        }
        Ok(())
    }
}
