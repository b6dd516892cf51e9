//! What the gate tells of its actions: to reviewers and auditors.

pub mod audit;
pub mod evidence;
pub mod form;
pub mod integrity;
pub mod presentation;
pub mod query;
pub mod view;
