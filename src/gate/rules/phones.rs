//! The phones that reviewers have set up. They are stored encrypted under the signing key, so whoever can only read the
//! store learns no topic, and whoever can only write to it cannot add one. That is why a running process may take one up.

use serde::{Deserialize, Serialize};

use crate::action::Keyring;
use crate::config::{ChannelEntry, Phone};
use crate::store::{ById, Document};

const PURPOSE: &str = "phone";

/// A reviewer has one at most.
#[derive(Serialize, Deserialize)]
pub struct StoredPhone {
    pub reviewer: String,
    pub name: String,
    encrypted: String,
}

impl Document for StoredPhone {
    const KIND: &'static str = "phone";

    fn id(&self) -> String {
        Self::id_of(&self.reviewer)
    }
}

impl StoredPhone {
    pub fn id_of(reviewer: &str) -> String {
        reviewer.to_lowercase()
    }

    pub fn new(keys: &Keyring, phone: &Phone) -> Option<Self> {
        Some(Self {
            reviewer: phone.reviewer.clone(),
            name: phone.name.clone(),
            encrypted: keys.encrypt(PURPOSE, phone)?,
        })
    }

    /// `None` if it was made with a key that is gone, or has been changed.
    pub fn open(&self, keys: &Keyring) -> Option<Phone> {
        keys.decrypt(PURPOSE, &self.encrypted)
            .filter(|phone: &Phone| (&phone.reviewer, &phone.name) == (&self.reviewer, &self.name))
    }
}

pub struct KnownPhone {
    pub phone: Phone,
    pub entry: ChannelEntry,
}

impl PartialEq for KnownPhone {
    fn eq(&self, other: &Self) -> bool {
        self.phone == other.phone
    }
}

pub fn open_all(stored: ById<StoredPhone>, keys: Option<&Keyring>) -> Vec<KnownPhone> {
    let opened =
        stored.into_iter().filter_map(|(id, stored)| stored.filter(|stored| stored.id() == id)?.open(keys?));
    opened.map(|phone| KnownPhone { entry: phone.entry().value, phone }).collect()
}
