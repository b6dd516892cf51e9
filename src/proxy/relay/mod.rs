//! What passes between a client and its servers.

pub mod calls;
pub mod notifications;
pub mod resources;
pub mod upstream_set;
