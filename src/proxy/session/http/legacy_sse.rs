//! `/sse` and `/messages`: the HTTP+SSE transport of 2024-11-05. The stream is the session.

use std::sync::Arc;

use axum::Extension;
use axum::body::Body;
use axum::extract::{Query, State};
use axum::response::Response;
use http::{HeaderMap, StatusCode};
use serde::Deserialize;

use super::bodies::{Refusal, read_frame, requests};
use super::sessions::Sessions;
use super::streams::Streams;
use crate::action::Agent;
use crate::proxy::session::outbound::{Route, Sink};
use crate::wire::events;

#[derive(Deserialize)]
pub struct Address {
    session: Option<String>,
}

pub async fn open(
    State(sessions): State<Arc<Sessions>>,
    Extension(agent): Extension<Agent>,
) -> Result<Response, Refusal> {
    let session = sessions.open(agent, Streams::single())?;
    // Relative, so that it holds behind a reverse proxy with a path prefix.
    let endpoint = events::encode("endpoint", format!("messages?session={}", session.id).as_bytes());
    Ok(session.streams.open_standing().into_events(endpoint, session.gone.clone().drop_guard()))
}

pub async fn post(
    State(sessions): State<Arc<Sessions>>,
    Extension(agent): Extension<Agent>,
    Query(address): Query<Address>,
    headers: HeaderMap,
    body: Body,
) -> Result<StatusCode, Refusal> {
    let session = sessions.find(address.session.as_deref(), &agent)?;
    let frame = read_frame(&sessions.shared, &headers, body).await?;
    super::streamable::check_headers(&session.served, &headers, &frame, false).await?;
    if requests(&frame).next().is_some() && !session.streams.has_room(Route::Any) {
        return Err(Refusal::plain(
            StatusCode::TOO_MANY_REQUESTS,
            "Read the answers that wait on the stream first.",
        ));
    }
    session.deliver(frame).await.map(|()| StatusCode::ACCEPTED)
}
