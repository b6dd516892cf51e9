//! One client: its connection, its requests, and the two eras of the protocol. What a request means
//! is left to a [`Handler`].

mod client;
mod connection;
pub mod eras;
mod handler;
pub mod http;
mod open_requests;
mod outbound;
mod request;
mod roots;
mod rounds;
mod shared;
mod transport;

pub use client::{Client, Identity};
pub use connection::Session;
pub use handler::{Handler, Offer, ServedClient};
pub use outbound::Route;
pub use request::{Question, ReplyTo, Request, is_at_least};
pub use rounds::{call_digest, invalid_state};
pub use shared::{Mode, Shared, Wrapping};
pub use transport::run;
