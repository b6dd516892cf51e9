//! What passes between a client and its servers.

mod apps;
pub mod calls;
mod clients;
pub mod notifications;
pub mod resources;
mod subscribers;
pub mod tasks;
mod upstream_set;

pub use clients::{Relay, Relays};
