//! Why the gate refused. In every case, nothing ran because of the request.

use crate::action::ActionId;
use crate::config::Diagnostic;
use crate::store::StoreError;

pub type Result<T> = std::result::Result<T, GateError>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum GateError {
    #[error("There is no action with the id {0}.")]
    UnknownAction(ActionId),
    /// Some other thing that does not exist.
    #[error("{0}")]
    NotFound(String),
    /// The action is past the point where this could be done; the text says who decided what.
    #[error("{0}")]
    Conflict(String),
    #[error(
        "This decision is stale: the action has changed since the version that it names. Look at it again."
    )]
    Stale,
    #[error("Not allowed: {0}.")]
    Ineligible(String),
    #[error(
        "That code is wrong{}. Attempts left: {left}.",
        if *.has_changed { ", or is from before the action changed" } else { "" }
    )]
    WrongCode { left: u32, has_changed: bool },
    #[error("Too many wrong codes: this action can no longer be approved with one.")]
    CodesClosed,
    #[error("This callback was received before, and a replay is refused.")]
    Replayed,
    #[error(
        "Not approved: not all of this call was shown here. Read it on its page, or with `countersign show`."
    )]
    NotShownWhole,
    /// Each fault comes with the JSON pointer of the argument that has it.
    #[error("The arguments do not fit the tool: {}.", list_faults(.0))]
    BadArguments(Vec<(String, String)>),
    #[error("{0}")]
    Invalid(String),
    #[error("Policy does not allow this: {0}.")]
    Denied(String),
    #[error("{0}")]
    Limit(String),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Config(#[from] Diagnostic),
}

fn list_faults(faults: &[(String, String)]) -> String {
    let faults: Vec<_> = faults.iter().map(|(at, fault)| format!("{at} {fault}")).collect();
    faults.join("; ").trim().to_owned()
}

impl GateError {
    /// Whether the same request may succeed in a moment.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Store(StoreError::Unavailable(_)))
    }
}
