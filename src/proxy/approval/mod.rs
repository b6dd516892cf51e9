//! A held call, as its agent meets it.

pub mod chat_form;
pub mod executor;
pub mod hold;
pub mod replies;
pub mod tasks;
pub mod tools;
pub mod waiters;
