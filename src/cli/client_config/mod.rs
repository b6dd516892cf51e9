//! Clients' configs: where they are, what their entries mean to the client, and how an entry is wrapped.
//! What differs between clients comes from the table in `clients`.

mod addition;
mod difference;
mod entry;
mod file;
mod launch;
mod layers;

mod remote;
mod rewrite_json;
mod rewrite_toml;
pub mod secrets;
mod survey;
mod switches;
mod trust;
mod variables;
pub mod wrapping;

pub use crate::config::places;
pub use addition::Addition;
pub use entry::{Connection, Entry, entry_keys, lists};
pub use file::{ClientFile, Found, at, is_toml};
pub use launch::{Launch, server};
pub use remote::wrapped_url;
pub use survey::Survey;
pub use switches::Enablement;
pub use trust::Trusted;
