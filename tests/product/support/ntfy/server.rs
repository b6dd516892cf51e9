//! A stand-in for an ntfy server: publishing, streams, the cache, access and limits. `tests/clients` has the real one.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Path, Query, Request, State};
use axum::middleware::map_request_with_state;
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, post};
use axum::{Json, Router};
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::mpsc;

use super::firebase;

const KEEPALIVE: Duration = Duration::from_secs(1);
const LONGEST_MESSAGE: usize = 4096;

#[derive(Default)]
pub struct Server {
    /// Every event, oldest first.
    pub cache: Vec<Value>,
    /// Each stream that was opened: its topic, its `since`, and the way to it.
    pub streams: Vec<(String, String, mpsc::UnboundedSender<String>)>,
    /// Each request's URL, and the names of its headers.
    pub requests: Vec<String>,
    /// With one, every request needs it.
    pub token: Option<String>,
    /// Everyone may write to the topics that start with this.
    pub open_for_writing: Option<String>,
    pub is_down: bool,
    /// The daily limit is used up, for all but the phone.
    pub is_limiting: bool,
    pub refused: usize,
    /// How long a push is on its way.
    pub latency: Duration,
    /// Seconds by which its clock is ahead.
    pub skew: i64,
}

type Shared = State<Arc<Mutex<Server>>>;
type Answer = Result<Response, (StatusCode, Json<Value>)>;

fn refusal(status: StatusCode, error: &str) -> (StatusCode, Json<Value>) {
    (status, Json(json!({ "http": status.as_u16(), "error": error })))
}

fn is_name(name: &str) -> bool {
    (1..=64).contains(&name.len()) && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
}

impl Server {
    fn admit(
        &mut self,
        headers: &HeaderMap,
        topic: &str,
        writes: bool,
    ) -> Result<(), (StatusCode, Json<Value>)> {
        let offered =
            headers.get("authorization").and_then(|value| value.to_str().ok()?.strip_prefix("Bearer "));
        let is_open = writes && self.open_for_writing.as_ref().is_some_and(|start| topic.starts_with(start));
        match offered {
            _ if self.is_down => Err(refusal(StatusCode::BAD_GATEWAY, "bad gateway")),
            _ if !is_name(topic) => Err(refusal(StatusCode::BAD_REQUEST, "topic invalid")),
            Some(_) if offered != self.token.as_deref() => {
                Err(refusal(StatusCode::UNAUTHORIZED, "unauthorized"))
            }
            None if self.token.is_some() && !is_open => Err(refusal(StatusCode::FORBIDDEN, "forbidden")),
            _ => Ok(()),
        }
    }

    fn event(&self, kind: &str, topic: &str) -> Value {
        let time = jiff::Timestamp::now().as_second() + self.skew;
        json!({ "id": format!("m{:011}", self.cache.len()), "time": time, "event": kind, "topic": topic })
    }

    pub fn publish(&mut self, kind: &str, topic: &str, fields: &Value) -> Value {
        let mut event = self.event(kind, topic);
        for (name, value) in fields.as_object().into_iter().flatten() {
            event[name] = value.clone();
        }
        for (_, _, stream) in self.streams.iter().filter(|(own, ..)| own == topic) {
            let _ = stream.send(format!("{event}\n"));
        }
        self.cache.push(event.clone());
        event
    }
}

pub fn router(server: Arc<Mutex<Server>>) -> Router {
    Router::new()
        .route("/", post(publish_json))
        .route("/{topic}", post(publish_text))
        .route("/{topic}/json", get(subscribe))
        .route("/{topic}/auth", get(authenticate))
        .route("/{topic}/{sequence}", delete(withdraw))
        .route("/v1/health", get(health))
        .layer(map_request_with_state(server.clone(), note))
        .with_state(server)
}

async fn note(State(server): Shared, request: Request) -> Request {
    server.lock().requests.push(format!("{} {:?}", request.uri(), Vec::from_iter(request.headers().keys())));
    request
}

async fn health(State(server): Shared) -> StatusCode {
    if server.lock().is_down { StatusCode::BAD_GATEWAY } else { StatusCode::OK }
}

async fn publish_json(State(server): Shared, headers: HeaderMap, body: String) -> Answer {
    let latency = server.lock().latency;
    tokio::time::sleep(latency).await;
    let (mut server, invalid) = (server.lock(), |what| refusal(StatusCode::BAD_REQUEST, what));
    let mut message: Value =
        serde_json::from_str(&body).map_err(|_| invalid("request body must be valid JSON"))?;
    let topic = message["topic"].as_str().unwrap_or_default().to_owned();
    server.admit(&headers, &topic, true)?;
    if server.is_limiting {
        server.refused += 1;
        return Err(refusal(StatusCode::TOO_MANY_REQUESTS, "limit reached: daily message quota reached"));
    }
    if body.len() > 2 * LONGEST_MESSAGE
        || message["sequence_id"].as_str().is_some_and(|id| !is_name(id))
        || message["actions"].get(3).is_some()
    {
        return Err(invalid("too large, too many actions, or an invalid sequence ID"));
    }
    for action in message.get_mut("actions").and_then(Value::as_array_mut).into_iter().flatten() {
        action["id"] = "0123456789".into();
    }
    let bare = server.event("message", &topic);
    (message["id"], message["time"]) = (bare["id"].clone(), bare["time"].clone());
    firebase::deliver(&mut message);
    Ok(Json(server.publish("message", &topic, &message)).into_response())
}

async fn publish_text(
    State(server): Shared,
    Path(topic): Path<String>,
    headers: HeaderMap,
    body: String,
) -> Answer {
    let mut server = server.lock();
    server.admit(&headers, &topic, true)?;
    if headers.get("x-priority").is_some_and(|priority| !matches!(priority.as_bytes(), [b'1'..=b'5'])) {
        return Err(refusal(StatusCode::BAD_REQUEST, "invalid priority parameter"));
    }
    let text = if body.len() > LONGEST_MESSAGE { "You received a file: attachment.txt" } else { body.trim() };
    Ok(Json(server.publish("message", &topic, &json!({ "message": text }))).into_response())
}

async fn withdraw(
    State(server): Shared,
    Path((topic, sequence)): Path<(String, String)>,
    headers: HeaderMap,
) -> Answer {
    let mut server = server.lock();
    server.admit(&headers, &topic, true)?;
    Ok(Json(server.publish("message_delete", &topic, &json!({ "sequence_id": sequence }))).into_response())
}

async fn authenticate(State(server): Shared, Path(topic): Path<String>, headers: HeaderMap) -> Answer {
    server.lock().admit(&headers, &topic, false)?;
    Ok(Json(json!({ "success": true })).into_response())
}

async fn subscribe(
    State(shared): Shared,
    Path(topic): Path<String>,
    Query(query): Query<HashMap<String, String>>,
    headers: HeaderMap,
) -> Answer {
    let mut server = shared.lock();
    server.admit(&headers, &topic, false)?;
    let since = query.get("since").cloned().unwrap_or_default();
    let is_wanted = |event: &&Value| {
        since == "all" || since.parse().is_ok_and(|since: i64| event["time"].as_i64() >= Some(since))
    };
    let kept = server.cache.iter().filter(|event| event["topic"] == topic).filter(is_wanted);
    let kept: String = kept.map(|event| format!("{event}\n")).collect();
    if query.contains_key("poll") {
        return Ok(kept.into_response());
    }
    let (sender, receiver) = mpsc::unbounded_channel();
    let _ = sender.send(format!("{}\n{kept}", server.event("open", &topic)));
    server.streams.push((topic.clone(), since, sender));
    let lines =
        futures::stream::unfold((receiver, shared.clone(), topic), async |(mut receiver, shared, topic)| {
            let line = match tokio::time::timeout(KEEPALIVE, receiver.recv()).await {
                Ok(line) => line?,
                Err(_) => format!("{}\n", shared.lock().event("keepalive", &topic)),
            };
            Some((std::io::Result::Ok(line), (receiver, shared, topic)))
        });
    Ok(Body::from_stream(lines).into_response())
}
