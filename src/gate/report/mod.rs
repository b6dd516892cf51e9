//! What the gate tells of its actions: to reviewers, channels and auditors.

pub mod audit;
pub mod channels;
pub mod evidence;
pub mod form;
pub mod integrity;
pub mod listeners;
pub mod outbox;
pub mod pace;
pub mod presentation;
pub mod query;
pub mod troubles;
pub mod view;
