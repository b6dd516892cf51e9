//! The requests that a server has yet to answer.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::FutureExt;
use parking_lot::Mutex;
use rmcp::model::RequestId;
use serde_json::json;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::link::{Link, Outgoing, Purpose};
use super::{Answer, Failure};
use crate::spawn;
use crate::wire::{Body, encode};

pub struct Pending {
    /// `None` once the connection has ended.
    waiters: Mutex<Option<BTreeMap<i64, oneshot::Sender<Answer<Body>>>>>,
    closed: CancellationToken,
    notifications: Mutex<Notifications>,
}

/// The notifications and responses that the server may still object to.
#[derive(Default)]
struct Notifications {
    count: usize,
    /// The first request that followed them. Once that or a later one is answered, they were taken in.
    followed_by: Option<i64>,
}

/// To stop waiting for an answer is to cancel its request.
struct CancelOnDrop<'a> {
    pending: &'a Pending,
    link: &'a Arc<dyn Link>,
    id: i64,
}

impl Drop for CancelOnDrop<'_> {
    fn drop(&mut self) {
        let id = RequestId::Number(self.id);
        if let (Some(_), Ok(runtime)) = (self.pending.take(&id), tokio::runtime::Handle::try_current()) {
            self.pending.note_notification();
            let bytes = encode::notification("notifications/cancelled", &json!({ "requestId": id }));
            runtime.spawn(self.link.clone().send(Outgoing {
                bytes,
                purpose: Purpose::Cancel(id),
                headers: Default::default(),
            }));
        }
    }
}

impl Pending {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            waiters: Mutex::new(Some(BTreeMap::new())),
            closed: CancellationToken::new(),
            notifications: Mutex::default(),
        })
    }

    /// Whoever waits for the answer with this id. The id of an answer that could not be read may be text.
    pub fn take(&self, id: &RequestId) -> Option<oneshot::Sender<Answer<Body>>> {
        let number = match id {
            RequestId::Number(number) => *number,
            RequestId::String(text) => text.parse().ok()?,
        };
        self.waiters.lock().as_mut()?.remove(&number)
    }

    pub fn has(&self, id: &RequestId) -> bool {
        matches!((id, &*self.waiters.lock()), (RequestId::Number(number), Some(all)) if all.contains_key(number))
    }

    pub fn note_notification(&self) {
        let mut sent = self.notifications.lock();
        *sent = Notifications { count: sent.count + 1, followed_by: None };
    }

    /// Whether an error without an id may be about a notification. Each is blamed once.
    pub fn blame_a_notification(&self) -> bool {
        let mut sent = self.notifications.lock();
        let had_any = sent.count > 0;
        sent.count = sent.count.saturating_sub(1);
        had_any
    }

    pub fn only_request(&self) -> Option<RequestId> {
        let waiters = self.waiters.lock();
        waiters.as_ref().filter(|all| all.len() == 1)?.keys().next().copied().map(RequestId::Number)
    }

    pub fn close(&self) {
        self.waiters.lock().take();
        self.closed.cancel();
    }

    pub fn is_closed(&self) -> bool {
        self.closed.is_cancelled()
    }

    pub async fn closed(&self) {
        self.closed.cancelled().await;
    }

    pub async fn exchange(
        self: &Arc<Self>,
        link: &Arc<dyn Link>,
        id: i64,
        request: Outgoing,
    ) -> Answer<Body> {
        let (waiter, answer) = oneshot::channel();
        self.waiters
            .lock()
            .as_mut()
            .ok_or_else(|| Failure::NotSent("the connection to it is closed".into()))?
            .insert(id, waiter);
        self.notifications.lock().followed_by.get_or_insert(id);
        let _cancel = CancelOnDrop { pending: self, link, id };
        let (mut sending, pending) = (link.clone().send(request), self.clone());
        let report = move |sent: Result<(), Failure>| {
            drop(sent.map_err(|failure| {
                pending.take(&RequestId::Number(id)).map(|waiter| waiter.send(Err(failure)))
            }))
        };
        match (&mut sending).now_or_never() {
            Some(sent) => report(sent),
            // Over HTTP, sending lasts as long as the response's stream.
            None => drop(spawn::task(sending.map(report))),
        }
        let answer = answer.await;
        let mut sent = self.notifications.lock();
        if sent.followed_by.is_some_and(|first| first <= id) {
            sent.count = 0;
        }
        answer.unwrap_or_else(|_| Err(Failure::Lost("the connection to it ended before it answered".into())))
    }
}
