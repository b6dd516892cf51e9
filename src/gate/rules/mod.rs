//! What the rules are now: the files, and what is stored beside them.

pub mod grants;
pub mod pins;
pub mod snapshot;
