//! Values that are good once, such as a callback's signature.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::action::Digest;
use crate::formats::time;
use crate::gate::error::Result;
use crate::store::{Tx, expiring_document};

#[derive(Clone, Debug)]
pub struct Once {
    value: Digest,
    remember_for: Duration,
}

#[derive(Serialize, Deserialize)]
struct Spent {
    value: Digest,
    expires_at: Timestamp,
}

expiring_document!(Spent: "spent" by value);

impl Once {
    pub fn new(value: &str, remember_for: Duration) -> Self {
        Self { value: Digest::of_text(value), remember_for }
    }

    pub(in crate::gate) fn is_spent(&self, tx: &mut Tx<'_>) -> Result<bool> {
        Ok(tx.document::<Spent>(self.value.as_str())?.is_some())
    }

    /// False if it was used before.
    pub(in crate::gate) fn spend(&self, tx: &mut Tx<'_>) -> Result<bool> {
        let is_fresh = !self.is_spent(tx)?;
        if is_fresh {
            tx.put(&Spent { value: self.value.clone(), expires_at: time::after(tx.now, self.remember_for) })?;
        }
        Ok(is_fresh)
    }
}
