//! The states of an action, and the moves between them.

use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    AwaitingApproval,
    Approved,
    Executing,
    Executed,
    Failed,
    OutcomeUnknown,
    Rejected,
    Expired,
    Cancelled,
    /// The client's own dialog put the question, and the gate is not told the answer.
    LeftToClient,
}

impl Status {
    pub const ALL: [Self; 10] = [
        Self::AwaitingApproval,
        Self::Approved,
        Self::Executing,
        Self::Executed,
        Self::Failed,
        Self::OutcomeUnknown,
        Self::Rejected,
        Self::Expired,
        Self::Cancelled,
        Self::LeftToClient,
    ];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::AwaitingApproval => "awaiting_approval",
            Self::Approved => "approved",
            Self::Executing => "executing",
            Self::Executed => "executed",
            Self::Failed => "failed",
            Self::OutcomeUnknown => "outcome_unknown",
            Self::Rejected => "rejected",
            Self::Expired => "expired",
            Self::Cancelled => "cancelled",
            Self::LeftToClient => "left_to_client",
        }
    }

    /// Not sent yet, so it can still expire or be cancelled.
    pub fn is_unsent(self) -> bool {
        matches!(self, Self::AwaitingApproval | Self::Approved)
    }

    pub fn is_final(self) -> bool {
        !self.is_unsent() && self != Self::Executing
    }

    /// It was claimed, and is over.
    pub fn has_run(self) -> bool {
        matches!(self, Self::Executed | Self::Failed | Self::OutcomeUnknown)
    }

    pub fn may_become(self, next: Self) -> bool {
        match next {
            Self::AwaitingApproval | Self::Rejected | Self::Expired | Self::Cancelled => self.is_unsent(),
            Self::Approved | Self::LeftToClient => self == Self::AwaitingApproval,
            Self::Executing => self == Self::Approved,
            Self::Executed | Self::Failed | Self::OutcomeUnknown => self == Self::Executing,
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl FromStr for Status {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "pending" => Ok(Self::AwaitingApproval),
            "denied" => Ok(Self::Rejected),
            _ => Self::ALL.into_iter().find(|status| status.as_str() == text).ok_or_else(|| {
                format!("unknown status {text:?}: use one of {}", Self::ALL.map(Self::as_str).join(", "))
            }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_approved_action_starts_and_nothing_leaves_a_final_status() {
        for from in Status::ALL {
            assert_eq!(from.may_become(Status::Executing), from == Status::Approved);
            assert_eq!(from.is_final(), !Status::ALL.iter().any(|to| from.may_become(*to)), "{from}");
            assert_eq!(from.to_string().parse(), Ok(from));
        }
        assert!(Status::ALL.iter().all(|to| Status::Executing.may_become(*to) == to.has_run()));
    }

    #[test]
    fn a_filter_may_say_pending_or_denied() {
        assert_eq!(
            ["pending", "denied"].map(str::parse),
            [Ok(Status::AwaitingApproval), Ok(Status::Rejected)]
        );
    }
}
