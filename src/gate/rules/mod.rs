//! What the rules are now: the files, and what is stored beside them.

pub mod admin_gates;
pub mod budgets;
pub mod grants;
pub mod phones;
pub mod pins;
pub mod recheck;
pub mod reload;
pub mod roles;
pub mod snapshot;
pub mod tools;
