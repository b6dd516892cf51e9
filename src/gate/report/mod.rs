//! What the gate tells of its actions: to reviewers, channels and auditors.

pub mod audit;
pub mod evidence;
pub mod form;
pub mod integrity;
pub mod outbox;
pub mod presentation;
pub mod query;
pub mod view;
