//! The agent's side over HTTP. rmcp's own HTTP server takes only handlers with typed results, which
//! drop unknown fields, so the streams are kept here and each session runs on our own transport.

mod bodies;
mod legacy_sse;
mod sessions;
mod streamable;
mod streams;

use std::sync::Arc;

use axum::Router;
use axum::routing::{get, post};

use self::sessions::Sessions;
use super::handler::Accept;
use super::shared::Shared;

pub fn router(shared: &Arc<Shared>, accept: Accept) -> Router {
    Router::new()
        .route("/mcp", post(streamable::post).get(streamable::get).delete(streamable::delete))
        .route("/sse", get(legacy_sse::open))
        .route("/messages", post(legacy_sse::post))
        .with_state(Sessions::new(shared, accept))
}
