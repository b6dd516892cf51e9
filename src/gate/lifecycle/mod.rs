//! Every change to an action, from the call's arrival to its outcome.

pub mod agent_requests;
pub mod asks;
pub mod claim;
pub mod cleared;
mod collected;
pub mod decide;
pub mod edit;
pub mod expire;
mod file_looks;
pub mod hooks;
mod limits;
pub mod maintenance;
pub mod passed;
pub mod previews;
pub mod retry;
pub mod runs;
mod sessions;
pub mod startup;
pub mod submit;
pub mod tool_changes;
mod transitions;
