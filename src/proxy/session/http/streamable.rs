//! `/mcp`: Streamable HTTP, with sessions before 2026-07-28 and without them since.

use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use rmcp::ErrorData;
use rmcp::model::{ErrorCode, ProtocolVersion};
use serde_json::Value;
use tokio_util::sync::CancellationToken;

use super::bodies::{Refusal, header, json_response, read_frame, requests};
use super::sessions::Sessions;
use super::streams::{Outlet, Streams};
use crate::action::Agent;
use crate::proxy::session::connection::Session;
use crate::proxy::session::eras::{check_introduction, inline_profile, unknown_method};
use crate::proxy::session::handler::ServedClient;
use crate::proxy::session::transport;
use crate::wire::{Frame, Message, events, headers, meta};

/// An answer that comes sooner is plain JSON, with a status that fits it. Later, some bytes must go
/// out, since clients give up on a silent response.
const JSON_WITHIN: Duration = Duration::from_secs(3);

const OPENING: Bytes = Bytes::from_static(b":\n\n");

type Answer = Result<Response, Refusal>;

fn is_modern(headers: &HeaderMap) -> bool {
    header(headers, headers::VERSION).is_some_and(|revision| revision >= meta::MODERN)
}

pub async fn post(
    State(sessions): State<Arc<Sessions>>,
    Extension(agent): Extension<Agent>,
    headers: HeaderMap,
    body: Body,
) -> Answer {
    let frame = read_frame(&sessions.shared, &headers, body).await?;
    let first = if frame.is_batch { None } else { frame.messages.first() };
    let (method, has_inline_version) = match first {
        Some(Ok(Message::Request { method, params, .. })) => {
            (method.as_str(), meta::get(params, meta::VERSION).is_some())
        }
        _ => ("", false),
    };
    if has_inline_version || method == "server/discover" || (is_modern(&headers) && method != "initialize") {
        return stateless(&sessions, agent, &headers, frame).await;
    }
    let is_known =
        |revision: &str| ProtocolVersion::KNOWN_VERSIONS.iter().any(|known| known.as_str() == revision);
    let session = match method {
        "initialize" => sessions.open(agent, Streams::default())?,
        _ if !header(&headers, headers::VERSION).is_none_or(is_known) => {
            return Err(Refusal::plain(StatusCode::BAD_REQUEST, "Unsupported MCP-Protocol-Version."));
        }
        _ => sessions.find(header(&headers, headers::SESSION), &agent)?,
    };
    check_headers(&session.served, &headers, &frame, false).await?;
    let ids: Vec<_> = requests(&frame).cloned().collect();
    let outlet = session.streams.open_for(&ids).ok_or(Refusal::plain(
        StatusCode::BAD_REQUEST,
        "A request id is in use by a request that is still open.",
    ))?;
    session.deliver(frame).await?;
    if ids.is_empty() {
        return Ok(StatusCode::ACCEPTED.into_response());
    }
    let mut response = respond(outlet, &headers, (), |_| StatusCode::OK).await;
    response
        .headers_mut()
        .extend(session.id.parse().map(|id| (http::HeaderName::from_static(headers::SESSION), id)));
    Ok(response)
}

async fn stateless(sessions: &Sessions, agent: Agent, headers: &HeaderMap, frame: Frame) -> Answer {
    let only = if frame.is_batch { None } else { frame.messages.first() };
    let (id, method, params) = match only {
        Some(Ok(Message::Request { id, method, params })) => (id.clone(), method, params),
        Some(Ok(Message::Notification { .. })) => return Ok(StatusCode::ACCEPTED.into_response()),
        _ => {
            return Err(Refusal::plain(
                StatusCode::BAD_REQUEST,
                "This revision takes one request or notification at a time.",
            ));
        }
    };
    let refuse = |status, error| Err(Refusal(status, Some(id.clone()), error));
    let Some(profile) = inline_profile(params) else {
        return refuse(
            StatusCode::BAD_REQUEST,
            ErrorData::invalid_params(
                format!("`_meta` must have {} and {}.", meta::VERSION, meta::CAPABILITIES),
                None,
            ),
        );
    };
    if header(headers, headers::VERSION) != Some(&profile.revision) {
        return refuse(
            StatusCode::BAD_REQUEST,
            ErrorData::header_mismatch("The MCP-Protocol-Version header disagrees with the body.", None),
        );
    }
    if let Err(error) = check_introduction(method, params) {
        return refuse(StatusCode::BAD_REQUEST, error);
    }
    if method == "initialize" {
        return refuse(StatusCode::NOT_FOUND, unknown_method(method, " (not in this revision)"));
    }
    let served = sessions.stateless(agent);
    served.client.introduce(params);
    if profile.revision.as_str() <= meta::MODERN {
        check_headers(&served, headers, &frame, profile.is_modern()).await?;
    }
    let streams = Arc::new(Streams::default());
    let outlet = streams
        .open_for(&[id])
        .ok_or(Refusal::plain(StatusCode::BAD_REQUEST, "The request id is in use."))?;
    // In this revision, closing the response is how a client cancels.
    let done = CancellationToken::new();
    transport::run_once(Session::new(served, streams), frame, done.clone());
    Ok(respond(outlet, headers, done.drop_guard(), |code| match ErrorCode(code) {
        ErrorCode::UNSUPPORTED_PROTOCOL_VERSION
        | ErrorCode::MISSING_REQUIRED_CLIENT_CAPABILITY
        | ErrorCode::HEADER_MISMATCH => StatusCode::BAD_REQUEST,
        ErrorCode::METHOD_NOT_FOUND => StatusCode::NOT_FOUND,
        _ => StatusCode::OK,
    })
    .await)
}

/// A gateway in front of us may route or allow by these headers, so they must agree with the body.
pub async fn check_headers(
    served: &ServedClient,
    headers: &HeaderMap,
    frame: &Frame,
    required: bool,
) -> Result<(), Refusal> {
    if !required
        && !headers.keys().any(|name| {
            ["mcp-method", "mcp-name", "mcp-param-"].iter().any(|mirror| name.as_str().starts_with(mirror))
        })
    {
        return Ok(());
    }
    for message in &frame.messages {
        let (id, method, params) = match message {
            Ok(Message::Request { id, method, params }) => (Some(id), method, params),
            Ok(Message::Notification { method, params }) => (None, method, params),
            _ => continue,
        };
        let mut tool = None;
        if method == "tools/call" {
            tool = served.handler.tool(meta::text(params, "name")).await;
        }
        let schema = tool.as_ref().map_or(&Value::Null, |tool| &tool.definition["inputSchema"]);
        let mismatch = |cause| {
            Refusal(
                StatusCode::BAD_REQUEST,
                id.cloned(),
                ErrorData::header_mismatch(format!("Header mismatch: {cause}."), None),
            )
        };
        headers::check(headers, method, params, schema, required).map_err(mismatch)?;
    }
    Ok(())
}

/// `held` lives for as long as the client waits for the response.
async fn respond(
    mut outlet: Outlet,
    headers: &HeaderMap,
    held: impl Send + 'static,
    status_of: fn(i32) -> StatusCode,
) -> Response {
    let takes_events = header(headers, "accept")
        .is_none_or(|kinds| kinds.contains("text/event-stream") || kinds.contains("*/*"));
    loop {
        let item =
            match tokio::time::timeout(if takes_events { JSON_WITHIN } else { Duration::MAX }, outlet.next())
                .await
            {
                Ok(Some(item)) => item,
                // It was cancelled, and has no answer.
                Ok(None) | Err(_) => return outlet.into_events(OPENING, held),
            };
        match item.answer {
            Some(code) => return json_response(code.map_or(StatusCode::OK, status_of), item.message),
            None if takes_events => {
                return outlet.into_events(events::encode("message", &item.message), held);
            }
            None => {}
        }
    }
}

fn without_sessions(headers: &HeaderMap) -> Option<Response> {
    (is_modern(headers) || !headers.contains_key(headers::SESSION))
        .then(|| (StatusCode::METHOD_NOT_ALLOWED, [(http::header::ALLOW, "POST")]).into_response())
}

/// The standing stream, for what belongs to no request.
pub async fn get(
    State(sessions): State<Arc<Sessions>>,
    Extension(agent): Extension<Agent>,
    headers: HeaderMap,
) -> Answer {
    let open = || {
        sessions
            .find(header(&headers, headers::SESSION), &agent)
            .map(|session| session.streams.open_standing().into_events(OPENING, ()))
    };
    without_sessions(&headers).map_or_else(open, Ok)
}

pub async fn delete(
    State(sessions): State<Arc<Sessions>>,
    Extension(agent): Extension<Agent>,
    headers: HeaderMap,
) -> Answer {
    let end = || {
        sessions
            .find(header(&headers, headers::SESSION), &agent)
            .inspect(|session| session.gone.cancel())
            .map(|_| StatusCode::OK.into_response())
    };
    without_sessions(&headers).map_or_else(end, Ok)
}
