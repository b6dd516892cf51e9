//! What the gate tells of its actions: to reviewers, channels and auditors.

pub mod audit;
pub mod outbox;
pub mod query;
pub mod view;
