//! An MCP proxy that holds an agent's risky tool calls until a human approves them.
//!
//! The product is the `countersign` command, and this library exports only its entry point.
//! `docs/architecture.md` maps the modules.

mod action;
mod cli;
mod clients;
mod config;
mod effects;
mod formats;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzz;
mod gate;
mod net;
mod notify;
mod policy;
mod preview;
mod proxy;
mod spawn;
mod store;
mod system;
mod upstream;
mod web;
mod wire;

pub use cli::run;
