//! Resource subscriptions, which clients share and which outlive a restart of the server.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio_util::task::AbortOnDropHandle;

use super::exchange::Rounds;
use super::{Answer, Connection};
use crate::formats::json;
use crate::spawn;

/// Lasts for as long as some client holds it.
pub struct Subscription {
    uri: String,
    state: Mutex<(Weak<Connection>, Option<AbortOnDropHandle<()>>)>,
}

#[derive(Default)]
pub struct Subscriptions(Mutex<HashMap<String, Weak<Subscription>>>);

/// Keeps a `subscriptions/listen` open on a modern server, and returns once it is acknowledged.
pub async fn listen(connection: &Arc<Connection>, filter: Value) -> AbortOnDropHandle<()> {
    let (connection, caller) = (connection.clone(), connection.itself());
    let acknowledged = caller.clone();
    let stream = spawn::task(async move {
        let params = json::object(json!({ "notifications": filter }));
        while !matches!(
            connection.request("subscriptions/listen", params.clone(), caller.clone(), Rounds::Relay).await,
            Ok(Err(_))
        ) {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        caller.notified.notify_one();
    });
    let stream = AbortOnDropHandle::new(stream);
    let _ = tokio::time::timeout(Duration::from_secs(2), acknowledged.notified.notified()).await;
    stream
}

impl Subscription {
    async fn establish(&self, connection: &Arc<Connection>) -> Answer {
        let (answer, stream) = match connection.is_modern {
            true => (
                Ok(Ok(json!({}))),
                Some(listen(connection, json!({ "resourceSubscriptions": [self.uri] })).await),
            ),
            false => (connection.own_request("resources/subscribe", json!({ "uri": self.uri })).await, None),
        };
        if matches!(answer, Ok(Ok(_))) {
            *self.state.lock() = (Arc::downgrade(connection), stream);
        }
        answer
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let legacy = self.state.get_mut().0.upgrade().filter(|connection| !connection.is_modern);
        if let (Some(connection), Ok(runtime)) = (legacy, tokio::runtime::Handle::try_current()) {
            let params = json!({ "uri": self.uri });
            runtime.spawn(async move { connection.own_request("resources/unsubscribe", params).await });
        }
    }
}

impl Subscriptions {
    /// Returns the server's answer beside the subscription.
    pub async fn subscribe(&self, connection: &Arc<Connection>, uri: &str) -> (Arc<Subscription>, Answer) {
        let subscription = {
            let mut all = self.0.lock();
            all.retain(|_, subscription| subscription.strong_count() > 0);
            let existing = all.get(uri).and_then(Weak::upgrade);
            let subscription = existing
                .unwrap_or_else(|| Arc::new(Subscription { uri: uri.to_owned(), state: Mutex::default() }));
            all.insert(uri.to_owned(), Arc::downgrade(&subscription));
            subscription
        };
        let answer = subscription.establish(connection).await;
        (subscription, answer)
    }

    pub async fn renew(&self, connection: &Arc<Connection>) {
        let live: Vec<_> = self.0.lock().values().filter_map(Weak::upgrade).collect();
        for subscription in live {
            let _ = subscription.establish(connection).await;
        }
    }
}
