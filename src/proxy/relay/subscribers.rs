//! What a client has subscribed to, and the delivery of notifications that belong to no request.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use serde_json::Value;

use crate::action::Object;
use crate::proxy::session::{Client, Mode, ReplyTo, Route, is_at_least};
use crate::upstream::Subscription;
use crate::wire::meta;

pub const LISTS: [&str; 3] = ["tools", "prompts", "resources"];

#[derive(Default)]
pub struct Subscribers {
    /// A legacy client's subscriptions, by URI.
    pub resources: Mutex<HashMap<String, Arc<Subscription>>>,
    /// A modern client's open `subscriptions/listen` requests.
    pub streams: Mutex<Vec<Weak<Stream>>>,
}

pub struct Stream {
    pub reply_to: ReplyTo,
    pub filter: Object,
}

/// An update may name something below the resource that was subscribed to.
fn is_within(updated: &str, subscribed: &str) -> bool {
    updated
        .strip_prefix(subscribed)
        .is_some_and(|rest| rest.is_empty() || subscribed.ends_with('/') || rest.starts_with(['/', '#', '?']))
}

impl Stream {
    pub fn send(&self, method: &str, mut params: Object) {
        meta::set(&mut params, meta::SUBSCRIPTION_ID, self.reply_to.id.clone().into_json_value());
        self.reply_to.sink.notify(method, &params, Route::During(&self.reply_to.id));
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

/// The list that a method such as `notifications/tools/list_changed` is about.
pub fn list_of<'a>(method: &'a str, prefix: &str, suffix: &str) -> Option<&'a str> {
    method.strip_prefix(prefix)?.strip_suffix(suffix).filter(|list| LISTS.contains(list))
}

impl Subscribers {
    /// Whether a modern client listens for changes to the list of tools.
    pub fn hears_of_tools(&self) -> bool {
        let streams = self.streams.lock();
        streams.iter().filter_map(Weak::upgrade).any(|stream| stream.filter.contains_key("toolsListChanged"))
    }

    /// Delivers a notification, if the client wants it.
    pub fn deliver(&self, client: &Client, method: &str, params: Object) {
        let uri = meta::text(&params, "uri");
        let streams: Vec<_> = self.streams.lock().iter().filter_map(Weak::upgrade).collect();
        for stream in streams.iter().filter(|stream| stream.wants(method, uri)) {
            stream.send(method, params.clone());
        }

        if !client.ready.is_cancelled() {
            return;
        }
        let Some(legacy) = client.legacy.get() else { return };
        let is_wanted = match method {
            "notifications/resources/updated" => {
                client.shared.mode == Mode::Stdio
                    || self.resources.lock().keys().any(|subscribed| is_within(uri, subscribed))
            }
            "notifications/message" => {
                client.log_level.lock().is_none_or(|least| is_at_least(&params, least))
            }

            _ => true,
        };
        if is_wanted {
            legacy.sink.notify(method, &params, Route::Any);
        }
    }
}
