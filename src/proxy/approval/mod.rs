//! A held call, as its agent meets it. `hold` is the place to start reading.

mod chat;
mod chat_form;
mod executor;
pub mod hold;
mod notes;
mod preview_calls;
mod replies;
mod storing;
pub mod tasks;
pub mod tools;
mod wait;
mod waiters;

pub use chat::Chat;
pub use chat_form::is_answer as answers_a_form;
pub use executor::Executor;
