//! What rmcp lacks for a faithful relay: messages as plain JSON, bounded framing, MCP's HTTP
//! headers, and event streams.

pub mod encode;
pub mod events;
pub mod headers;
pub mod lines;
mod message;
pub mod meta;
pub mod stdio;
mod verbatim;

pub use message::{Codec, Fault, Frame, Message, Reply, error_data};
pub use verbatim::Body;
