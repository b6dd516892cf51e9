//! Every change to an action, from the call's arrival to its outcome.

pub mod asks;
pub mod claim;
pub mod cleared;
pub mod decide;
pub mod edit;
pub mod expire;
pub mod retry;
pub mod runs;
pub mod submit;
pub mod transitions;
