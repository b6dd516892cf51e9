//! The requests that a server has yet to answer.

use std::collections::HashMap;
use std::sync::Arc;

use futures::FutureExt;
use parking_lot::Mutex;
use rmcp::model::RequestId;
use serde_json::json;
use tokio::sync::oneshot;

use super::link::{Link, Outgoing, Purpose};
use super::{Answer, Failure};
use crate::wire::encode;

/// `None` once the connection has ended.
pub struct Pending(Mutex<Option<HashMap<i64, oneshot::Sender<Answer>>>>);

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
        Arc::new(Self(Mutex::new(Some(HashMap::new()))))
    }

    /// Whoever waits for the answer with this id. Some servers send a number back as text.
    pub fn take(&self, id: &RequestId) -> Option<oneshot::Sender<Answer>> {
        let number = match id {
            RequestId::Number(number) => *number,
            RequestId::String(text) => text.parse().ok()?,
        };
        self.0.lock().as_mut()?.remove(&number)
    }

    pub fn close(&self) {
        self.0.lock().take();
    }

    pub async fn exchange(self: &Arc<Self>, link: &Arc<dyn Link>, id: i64, request: Outgoing) -> Answer {
        let (waiter, answer) = oneshot::channel();
        self.0
            .lock()
            .as_mut()
            .ok_or_else(|| Failure::NotSent("the connection to it is closed".into()))?
            .insert(id, waiter);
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
            None => drop(tokio::spawn(sending.map(report))),
        }
        answer
            .await
            .unwrap_or_else(|_| Err(Failure::Lost("the connection to it ended before it answered".into())))
    }
}
