//! The messages to channels: which are due, how fast they go, and who listens for their answers.

pub mod channels;
pub mod listeners;
pub mod outbox;
pub mod pace;
pub mod troubles;
