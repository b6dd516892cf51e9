//! How often an agent may do what costs it nothing. The counts are stored, so that they hold over all
//! its actions, connections and processes.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::action::{AgentKey, Digest};
use crate::config::Limits;
use crate::formats::time;
use crate::gate::error::{GateError, Result};
use crate::store::{Tx, expiring_document};

const WINDOW: Duration = Duration::from_secs(3600);

/// One a second, which is far more than a human answers.
const MOST_FORM_ANSWERS: u64 = 3600;

#[derive(Clone, Copy)]
pub enum Budget {
    WrongCodes,
    Denials,
    Withdrawals,
    FormAnswers,
}

#[derive(Serialize, Deserialize)]
struct Used {
    key: String,
    count: u64,
    expires_at: Timestamp,
}

expiring_document!(Used: "budget" by key);

impl Budget {
    fn used(self, tx: &mut Tx<'_>, agent: &AgentKey) -> Result<Used> {
        let name = match self {
            Self::WrongCodes => "wrong_codes",
            Self::Denials => "denials",
            Self::Withdrawals => "withdrawals",
            Self::FormAnswers => "form_answers",
        };
        let key = format!("{name}/{}", Digest::of_text(agent));
        let stored = tx.document_if_readable(&key)?;
        Ok(stored.unwrap_or(Used { key, count: 0, expires_at: time::after(tx.now, WINDOW) }))
    }

    /// How much is left, or the refusal if nothing is.
    pub fn check(self, tx: &mut Tx<'_>, agent: &AgentKey, limits: &Limits) -> Result<u64> {
        let (most, what, then) = match self {
            Self::WrongCodes => {
                (limits.wrong_codes.get(), "wrong codes (limits.wrong_codes)", "no code of it is taken")
            }
            Self::Denials => (
                limits.discarded_actions.get(),
                "denied calls (limits.discarded_actions)",
                "no more are recorded",
            ),
            Self::Withdrawals => (
                limits.discarded_actions.get(),
                "withdrawn actions (limits.discarded_actions)",
                "no new call is held",
            ),
            Self::FormAnswers => (MOST_FORM_ANSWERS, "answers to forms", "no more are taken"),
        };
        let used = self.used(tx, agent)?;
        if used.count >= most {
            let until = time::stamp(used.expires_at);
            return Err(GateError::Limit(format!(
                "This agent has had {most} {what} within an hour, so {then} until {until}."
            )));
        }
        Ok(most - used.count)
    }

    pub fn spend(self, tx: &mut Tx<'_>, agent: &AgentKey) -> Result<()> {
        let used = self.used(tx, agent)?;
        Ok(tx.put(&Used { count: used.count + 1, ..used })?)
    }
}
