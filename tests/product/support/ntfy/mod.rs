//! The stand-in for ntfy on loopback, and a phone that is subscribed to all of it.

mod firebase;
mod server;

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use self::server::Server;
use super::*;

pub struct Ntfy {
    pub url: String,
    server: Arc<Mutex<Server>>,
    _runtime: tokio::runtime::Runtime,
}

impl Ntfy {
    pub fn start() -> Self {
        Self::at("127.0.0.1:0")
    }

    pub fn at(address: &str) -> Self {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let (listener, server) =
            (runtime.block_on(tokio::net::TcpListener::bind(address)).unwrap(), Arc::default());
        let url = format!("http://{}", listener.local_addr().unwrap());
        runtime.spawn(axum::serve(listener, server::router(Arc::clone(&server))).into_future());
        Self { url, server, _runtime: runtime }
    }

    pub fn server(&self) -> MutexGuard<'_, Server> {
        self.server.lock()
    }

    /// A channel with buttons, on the topics `pushes` and `replies`.
    pub fn channel(&self, reviewer: &str) -> Value {
        let topic = |name| format!("{}/{name}", self.url);
        json!({ "name": "phone", "type": "ntfy", "url": topic("pushes"), "replies": topic("replies"), "reviewer": reviewer })
    }

    /// Every push that was published.
    pub fn pushes(&self) -> Vec<Value> {
        self.server().cache.iter().filter(|event| event["title"].is_string()).cloned().collect()
    }

    /// What the phone shows: of each sequence the last push, unless that was withdrawn.
    pub fn screen(&self) -> Vec<Value> {
        let mut shown: Vec<Value> = Vec::new();
        for event in self.server().cache.iter().filter(|event| event["sequence_id"].is_string()) {
            shown.retain(|push| {
                (&push["topic"], &push["sequence_id"]) != (&event["topic"], &event["sequence_id"])
            });
            shown.extend((event["event"] == "message").then(|| event.clone()));
        }
        shown
    }

    /// The newest push on the screen that has this in it, once there is one.
    #[track_caller]
    pub fn shown(&self, part: &str) -> Value {
        eventually(&format!("a push with {part:?}"), || {
            self.screen().into_iter().rfind(|push| push.to_string().contains(part))
        })
    }

    pub fn listeners(&self) -> usize {
        self.server().streams.iter().filter(|(.., stream)| !stream.is_closed()).count()
    }

    pub fn post_reply(&self, text: &str) {
        self.server().publish("message", "replies", &json!({ "message": text }));
    }

    pub fn set_down(&self, is_down: bool) {
        let mut server = self.server();
        server.is_down = is_down;
        server.streams.clear();
    }
}

/// Reads a push, and presses its buttons as the app does.
pub trait Push {
    fn button(&self, label: &str) -> Option<&Value>;

    #[track_caller]
    fn token(&self, label: &str) -> &str {
        self.button(label).unwrap()["body"].as_str().unwrap()
    }

    #[track_caller]
    fn tap(&self, label: &str) {
        let button = self.button(label).unwrap();
        let mut post = request("POST", button["url"].as_str().unwrap()).body(self.token(label).to_owned());
        for (name, value) in button["headers"].as_object().into_iter().flatten() {
            post = post.header(name, value.as_str().unwrap());
        }
        Response::to(post).is(200);
    }
}

impl Push for Value {
    fn button(&self, label: &str) -> Option<&Value> {
        self["actions"].as_array()?.iter().find(|button| button["label"] == label)
    }
}
