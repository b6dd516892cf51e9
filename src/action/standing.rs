//! Where an action stands, and what should give a reviewer pause, in words.

use serde::{Deserialize, Serialize};

use super::{Action, Need, Risk, Status, meaning};

/// Why an approved call has not started.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Obstacle {
    /// No running proxy has the server as it was when the call was held.
    ServerChanged,
    /// The process that has the server cannot use it now.
    ServerUnavailable { cause: String, process: String },
    /// It cannot be judged a last time.
    RulesUnreadable { fault: String },
}

impl Obstacle {
    pub fn describe(&self, server: &str) -> String {
        match self {
            Self::ServerChanged => format!(
                "It cannot start: the server {server} has changed since the call was held (its entry, a key in \
                 it, or the client's folder or roots), or that project is not open. It runs once the server is \
                 back as it was. To use the server as it is now, have the agent send the call again."
            ),
            Self::ServerUnavailable { cause, .. } => {
                format!("It has not run yet. It starts once the server {server} is available: {cause}.")
            }
            Self::RulesUnreadable { fault } => format!("It starts once the rules can be read again: {fault}"),
        }
    }
}

impl Action {
    /// Nothing else makes an action expire before its time.
    pub fn has_expired_with_its_server(&self) -> bool {
        self.status == Status::Expired && self.ended_at.is_some_and(|end| end < self.expires_at)
    }

    /// The risk that sets it apart. A tool that calls itself destructive has that tag on every call.
    pub fn badges(&self) -> Vec<String> {
        let mut labels = self.requirement.risk.labels();
        labels
            .retain(|label| label != Risk::DESTRUCTIVE || !meaning::is_hinted_destructive(&self.definition));
        labels
    }

    /// What should give a reviewer pause, a phrase each.
    pub fn cautions(&self) -> Vec<String> {
        let changed = self.former_definition.iter().map(|_| "the tool's definition has changed".to_owned());
        let repeat = self.possible_repeat().map(str::to_owned);
        self.edit_summary().into_iter().chain(changed).chain(repeat).chain(self.restart_note()).collect()
    }

    pub fn restart_note(&self) -> Option<String> {
        let words = match self.status.is_unsent() {
            true if self.has_outlived_its_server => "its server has stopped or restarted since it was held",
            true if self.recent_calls.iter().any(|call| call.is_of_earlier_instance) => {
                "its server has restarted since this run's earlier calls, and lost what they had set up"
            }
            _ => return None,
        };
        Some(words.into())
    }

    /// Says which earlier action this one may repeat.
    pub fn possible_repeat(&self) -> Option<&str> {
        Some(&self.requirement.needs.iter().find(|need| need.rule == Need::POSSIBLE_REPEAT)?.why)
    }

    /// What the model is told of a rejected action, by the proxy and by a hook alike.
    pub fn refusal_for_model(&self, advice: &str) -> String {
        let (id, standing) = (&self.id, self.standing());
        match self.is_denied() {
            true => format!("DENIED. Action {id}: {standing}\nNobody can approve it. {advice}"),
            false => format!("REJECTED. Action {id}: {standing}\n{advice}"),
        }
    }

    /// Where it stands, as a sentence that names who decided what.
    pub fn standing(&self) -> String {
        let by = self.resolution.as_ref().map_or(String::new(), |resolution| {
            let names = match self.votes.as_slice() {
                votes @ [_, _, ..] if !matches!(self.status, Status::Rejected | Status::Cancelled) => {
                    votes.iter().map(|vote| vote.reviewer.name.as_str()).collect::<Vec<_>>().join(" and ")
                }
                _ if resolution.by.proof == super::Proof::Policy => "policy".into(),
                _ => format!("{} {}", resolution.by.name, resolution.by.proof.describe()),
            };
            format!(" by {names}")
        });
        let reason = self.resolution.as_ref().and_then(|resolution| resolution.reason.as_ref());
        let reason = reason.map_or(String::new(), |reason| format!(" Reason: {reason}"));
        match self.status {
            Status::AwaitingApproval if self.is_damaged => "It cannot be approved, only cancelled.".into(),
            Status::AwaitingApproval if self.former_preview.is_some() => format!(
                "Its preview changed after it was approved, so it has not run. Waiting for {}.",
                self.still_needed().join(" and ")
            ),
            Status::AwaitingApproval => format!("Waiting for {}.", self.still_needed().join(" and ")),
            Status::Approved if self.call.client.is_some() && self.obstacle.is_none() => {
                format!("Approved{by}. If its agent no longer waits, it runs when the agent sends it again.")
            }
            Status::Executed if self.call.client.is_some() => {
                format!("Approved{by}, and handed to {} to run.", self.origin.agent.name)
            }
            Status::LeftToClient => format!(
                "Left to {} to decide, in {}'s own dialog. The gate is not told the answer, so it may have run.",
                self.resolution.as_ref().map_or("its user", |resolution| &resolution.by.name),
                self.origin.agent.name
            ),
            Status::Approved => match &self.obstacle {
                Some(obstacle) => format!("Approved{by}. {}", obstacle.describe(&self.call.server)),
                None => format!("Approved{by}. It has not started yet."),
            },
            Status::Executing => format!("Approved{by}. It is running."),
            Status::Executed => format!("Approved{by}, and executed."),
            Status::Failed => format!("Approved{by}, but the call failed."),
            Status::OutcomeUnknown => format!(
                "Approved{by} and sent, but the outcome is unknown: it may have run. It will not be sent again."
            ),
            Status::Rejected => format!("Rejected{by}. It did not run.{reason}"),
            Status::Cancelled => format!("Cancelled{by}. It did not run.{reason}"),
            Status::Expired if self.has_expired_with_its_server() => format!(
                "Expired: the server {} has stopped or restarted, and the state that the call was meant for \
                 is gone with it. It did not run.",
                self.call.server
            ),
            Status::Expired if self.resolution.is_some() => {
                format!("Expired before it could start, although approved{by}. It did not run.")
            }
            Status::Expired => "Expired: nobody decided in time. It did not run.".into(),
        }
    }
}
