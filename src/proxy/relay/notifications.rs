//! What a client hears outside its requests: list changes, resource updates and logs, in either era.

use std::collections::HashMap;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rmcp::ErrorData;
use serde_json::{Value, json};

use crate::action::{Object, json};
use crate::proxy::relay::resources as relay;
use crate::proxy::relay::upstream_set::RESTART_LIMIT;
use crate::proxy::session::client::Client;
use crate::proxy::session::connection::unknown_method;
use crate::proxy::session::outbound::Route;
use crate::proxy::session::request::{Line, Request, is_at_least};
use crate::upstream::{Caller, Subscription};
use crate::wire::Reply;
use crate::wire::meta::{self, Level};

const LISTS: [&str; 3] = ["tools", "prompts", "resources"];

#[derive(Default)]
pub struct Listeners {
    /// A legacy client's subscriptions, by URI.
    resources: Mutex<HashMap<String, Arc<Subscription>>>,
    /// A modern client's open `subscriptions/listen` requests.
    streams: Mutex<Vec<Weak<Stream>>>,
}

struct Stream {
    line: Line,
    filter: Object,
}

/// An update may name something below the resource that was subscribed to.
fn is_within(updated: &str, subscribed: &str) -> bool {
    updated
        .strip_prefix(subscribed)
        .is_some_and(|rest| rest.is_empty() || subscribed.ends_with('/') || rest.starts_with(['/', '#', '?']))
}

impl Stream {
    fn send(&self, method: &str, mut params: Object) {
        meta::set(&mut params, meta::SUBSCRIPTION_ID, self.line.id.clone().into_json_value());
        self.line.session.sink.notify(method, &params, Route::During(&self.line.id));
    }

    fn wants(&self, method: &str, uri: &str) -> bool {
        let uris = self.filter.get("resourceSubscriptions").and_then(Value::as_array).into_iter().flatten();
        match list_of(method, "notifications/", "/list_changed") {
            Some(list) => self.filter.contains_key(&format!("{list}ListChanged")),
            None => {
                method == "notifications/resources/updated"
                    && uris.filter_map(Value::as_str).any(|subscribed| is_within(uri, subscribed))
            }
        }
    }
}

fn list_of<'a>(method: &'a str, prefix: &str, suffix: &str) -> Option<&'a str> {
    method.strip_prefix(prefix)?.strip_suffix(suffix).filter(|list| LISTS.contains(list))
}

/// Delivers a notification that belongs to no request, if the client wants it.
pub fn tell(client: &Client, method: &str, params: Object) {
    if let Some(list) = list_of(method, "countersign/", "/arrived") {
        if client.has_listed.load(Ordering::Relaxed) {
            tell(client, &format!("notifications/{list}/list_changed"), params);
        }
        return;
    }
    let uri = meta::text(&params, "uri");
    let streams: Vec<_> = client.listeners.streams.lock().iter().filter_map(Weak::upgrade).collect();
    streams
        .iter()
        .filter(|stream| stream.wants(method, uri))
        .for_each(|stream| stream.send(method, params.clone()));

    let Some(legacy) = client.legacy.get().filter(|_| client.ready.is_cancelled()) else { return };
    let is_wanted = match method {
        "notifications/resources/updated" => {
            client.proxy.mode == crate::proxy::Mode::Stdio
                || client.listeners.resources.lock().keys().any(|subscribed| is_within(uri, subscribed))
        }
        "notifications/message" => client.log_level().is_none_or(|least| is_at_least(&params, least)),
        "notifications/tasks/status" | "notifications/tasks" => {
            client.tasks.knows(meta::text(&params, "taskId"))
        }
        _ => true,
    };
    if is_wanted {
        legacy.sink.notify(method, &params, Route::Any);
    }
}

async fn subscription(request: &Request, uri: &str) -> Result<(Arc<Subscription>, Value), ErrorData> {
    let fleet = request.client.fleet();
    fleet.gather().await;
    let upstream = *relay::resource_owners(fleet, uri)
        .await
        .first()
        .ok_or_else(|| unknown_method("resources/subscribe", ""))?;
    let connection =
        upstream.connection(RESTART_LIMIT).await.map_err(|failure| relay::unanswered(upstream, &failure))?;
    let (subscription, answer) = upstream.subscribe(&connection, uri).await;
    Ok((subscription, answer.map_err(|failure| relay::unanswered(upstream, &failure))??))
}

pub async fn subscribe(request: &Request, params: Object) -> Reply {
    let uri = meta::text(&params, "uri");
    let (subscription, result) = subscription(request, uri).await?;
    request.client.listeners.resources.lock().insert(uri.to_owned(), subscription);
    Ok(result)
}

/// The upstream is told once no client is subscribed any more.
pub fn unsubscribe(request: &Request, params: &Object) -> Reply {
    request.client.listeners.resources.lock().remove(meta::text(params, "uri"));
    Ok(json!({}))
}

pub async fn set_level(request: &Request, params: Object) -> Reply {
    let level = params
        .get("level")
        .and_then(Level::from_value)
        .ok_or_else(|| ErrorData::invalid_params("`level` is not a log level.", None))?;
    *request.client.log_level.lock() = Some(level);
    // A shared upstream is lowered to a client's level when that client calls it.
    for upstream in request.client.fleet().upstreams.iter().filter(|upstream| upstream.is_private) {
        if let Some(connection) = upstream.current() {
            connection.set_log_level(level).await;
        }
    }
    Ok(json!({}))
}

/// `subscriptions/listen`: acknowledges what can be delivered, and stays open until it is cancelled.
pub async fn listen(request: &Request, params: Object) -> Reply {
    let asked = params
        .get("notifications")
        .filter(|asked| asked.is_object())
        .ok_or_else(|| ErrorData::invalid_params("`notifications` must be an object.", None))?;
    let fleet = request.client.fleet();
    fleet.gather().await;
    let offered = fleet.capabilities(true);
    let lists = LISTS
        .into_iter()
        .filter(|list| offered[list]["listChanged"] == true)
        .map(|list| format!("{list}ListChanged"));
    let mut filter: Object = lists.filter(|key| asked[key] == true).map(|key| (key, true.into())).collect();
    let (mut held, mut uris) = (Vec::new(), Vec::new());
    for uri in asked["resourceSubscriptions"]
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(Value::as_str)
        .filter(|_| offered["resources"]["subscribe"] == true)
        .collect::<Vec<_>>()
    {
        if let Ok((subscription, _)) = subscription(request, uri).await {
            held.push(subscription);
            uris.push(uri);
        }
    }
    if !uris.is_empty() {
        filter.insert("resourceSubscriptions".into(), json!(uris));
    }
    let stream = Arc::new(Stream { line: request.line(), filter });
    stream.send(
        "notifications/subscriptions/acknowledged",
        json::object(json!({ "notifications": stream.filter })),
    );
    {
        let mut streams = request.client.listeners.streams.lock();
        streams.retain(|other| other.strong_count() > 0);
        streams.push(Arc::downgrade(&stream));
    }
    tokio::select! {
        () = request.client.proxy.closing.cancelled() => {}
        () = stream.line.session.gone.cancelled() => {}
    }
    Ok(json!({ "_meta": { meta::SUBSCRIPTION_ID: stream.line.id } }))
}
