//! Notifications in both directions, and the requests with which a client subscribes to them.

use std::sync::Arc;

use rmcp::ErrorData;
use serde_json::{Value, json};

use super::clients::Relay;
use super::resources;
use super::subscribers::{LISTS, Stream};
use super::upstream_set::RESTART_LIMIT;
use crate::action::Object;
use crate::formats::json;
use crate::proxy::session::Request;
use crate::proxy::session::eras::unknown_method;
use crate::upstream::Subscription;
use crate::wire::Reply;
use crate::wire::meta::{self, Level};

/// The most resources that a client may subscribe to, on one stream or in one session.
const MOST_SUBSCRIPTIONS: usize = 1024;
const LONGEST_URI: usize = 8 << 10;

fn check_subscriptions(count: usize, uri: &str) -> Result<(), ErrorData> {
    if count > MOST_SUBSCRIPTIONS || uri.len() > LONGEST_URI {
        let message = format!(
            "A client may subscribe to {MOST_SUBSCRIPTIONS} resources, with URIs of at most {LONGEST_URI} bytes."
        );
        return Err(ErrorData::invalid_params(message, None));
    }
    Ok(())
}

/// Passes a client's notification on to the upstreams that are its own.
pub async fn forward(relay: &Relay, method: &str, params: Object) {
    // Anything else could be a request in disguise, which a lax server would carry out.
    if !method.starts_with("notifications/") || params.contains_key(meta::PROGRESS_TOKEN) {
        return;
    }
    let Some(upstreams) = relay.started_upstreams() else { return };
    for upstream in upstreams.all.iter().filter(|upstream| upstream.is_private) {
        if let Some(connection) = upstream.current() {
            connection.notify(method, params.clone()).await;
        }
    }
}

async fn subscription(relay: &Arc<Relay>, uri: &str) -> Result<(Arc<Subscription>, Value), ErrorData> {
    let upstreams = relay.upstreams();
    upstreams.await_startup().await;
    let upstream = *resources::resource_owners(upstreams, uri)
        .await
        .first()
        .ok_or_else(|| unknown_method("resources/subscribe", ""))?;
    let connection = upstream
        .connection(RESTART_LIMIT)
        .await
        .map_err(|failure| resources::unanswered(upstream, &failure))?;
    let (subscription, answer) = upstream.subscribe(&connection, uri).await;
    Ok((subscription, answer.map_err(|failure| resources::unanswered(upstream, &failure))??))
}

pub async fn subscribe(relay: &Arc<Relay>, params: Object) -> Reply {
    let uri = meta::text(&params, "uri");
    let others = relay.subscribers.resources.lock().keys().filter(|other| *other != uri).count();
    check_subscriptions(others + 1, uri)?;
    let (subscription, result) = subscription(relay, uri).await?;
    relay.subscribers.resources.lock().insert(uri.to_owned(), subscription);
    Ok(result)
}

/// The upstream is told once no client is subscribed any more.
pub fn unsubscribe(relay: &Arc<Relay>, params: &Object) -> Reply {
    relay.subscribers.resources.lock().remove(meta::text(params, "uri"));
    Ok(json!({}))
}

pub async fn set_level(relay: &Arc<Relay>, params: Object) -> Reply {
    let level = params
        .get("level")
        .and_then(Level::from_value)
        .ok_or_else(|| ErrorData::invalid_params("`level` is not a log level.", None))?;
    *relay.client.log_level.lock() = Some(level);
    // A shared upstream is lowered to a client's level when that client calls it.
    for upstream in relay.upstreams().all.iter().filter(|upstream| upstream.is_private) {
        if let Some(connection) = upstream.current() {
            connection.set_log_level(level).await;
        }
    }
    Ok(json!({}))
}

/// `subscriptions/listen`: acknowledges what can be delivered, and stays open until it is cancelled.
pub async fn listen(relay: &Arc<Relay>, request: &Request, params: Object) -> Reply {
    let asked = params
        .get("notifications")
        .filter(|asked| asked.is_object())
        .ok_or_else(|| ErrorData::invalid_params("`notifications` must be an object.", None))?;
    let upstreams = relay.upstreams();
    upstreams.await_startup().await;
    let offered = upstreams.capabilities(true);
    let lists = LISTS
        .into_iter()
        .filter(|list| offered[list]["listChanged"] == true)
        .map(|list| format!("{list}ListChanged"));
    let mut filter: Object = lists.filter(|key| asked[key] == true).map(|key| (key, true.into())).collect();
    let (mut held, mut uris) = (Vec::new(), Vec::new());
    let wanted = match asked["resourceSubscriptions"].as_array() {
        Some(wanted) if offered["resources"]["subscribe"] == true => wanted.as_slice(),
        _ => &[],
    };
    for uri in wanted.iter().filter_map(Value::as_str) {
        check_subscriptions(wanted.len(), uri)?;
        if let Ok((subscription, _)) = subscription(relay, uri).await {
            held.push(subscription);
            uris.push(uri);
        }
    }
    if !uris.is_empty() {
        filter.insert("resourceSubscriptions".into(), json!(uris));
    }
    let stream = Arc::new(Stream { reply_to: request.reply_to(), filter });
    stream.send(
        "notifications/subscriptions/acknowledged",
        json::object(json!({ "notifications": stream.filter })),
    );
    {
        let mut streams = relay.subscribers.streams.lock();
        streams.retain(|other| other.strong_count() > 0);
        streams.push(Arc::downgrade(&stream));
    }
    tokio::select! {
        () = request.client.shared.closing.cancelled() => {}
        () = stream.reply_to.gone.cancelled() => {}
    }
    Ok(json!({ "_meta": { meta::SUBSCRIPTION_ID: stream.reply_to.id } }))
}
