//! One client: its connection, its requests, and the two eras of the protocol.

pub mod client;
pub mod connection;
pub mod eras;
pub mod http;
pub mod open_requests;
pub mod outbound;
pub mod request;
pub mod rounds;
pub mod transport;
