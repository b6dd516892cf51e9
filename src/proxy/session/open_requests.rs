//! A connection's open requests, and the writing of their answers.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use rmcp::model::RequestId;
use tokio::task::AbortHandle;

use super::outbound::{Route, Sink};
use crate::wire::{Body, Reply, encode};

/// The answers to a JSON-RPC batch go back together.
#[derive(Default)]
pub struct Batch {
    pub unanswered: HashSet<RequestId>,
    pub answers: Vec<Vec<u8>>,
    pub first: Option<RequestId>,
}

pub struct OpenRequests {
    sink: Arc<dyn Sink>,
    /// Each with its task, unless rmcp runs it.
    open: Mutex<HashMap<RequestId, Option<AbortHandle>>>,
    batches: Mutex<Vec<Batch>>,
}

impl OpenRequests {
    pub fn new(sink: Arc<dyn Sink>) -> Arc<Self> {
        Arc::new(Self { sink, open: Mutex::default(), batches: Mutex::default() })
    }

    /// False if the id is in use.
    pub fn admit(&self, id: &RequestId) -> bool {
        let mut open = self.open.lock();
        !open.contains_key(id) && open.insert(id.clone(), None).is_none()
    }

    pub fn is_empty(&self) -> bool {
        self.open.lock().is_empty()
    }

    /// Answers an admitted request with what `work` gives.
    pub fn run(self: &Arc<Self>, id: RequestId, work: impl Future<Output = Reply<Body>> + Send + 'static) {
        let (own, asked) = (self.clone(), id.clone());
        let task = tokio::spawn(async move { own.answer(&asked, &work.await) });
        if let Some(slot) = self.open.lock().get_mut(&id) {
            *slot = Some(task.abort_handle());
        }
    }

    /// Writes an answer, whether or not its request was admitted.
    pub fn write(&self, id: Option<&RequestId>, reply: &Reply<Body>) {
        self.sink.send(
            encode::response(id, reply),
            Route::Answer(id, reply.as_ref().err().map(|error| error.code.0)),
        );
    }

    /// A request that was cancelled gets no answer.
    pub fn answer(&self, id: &RequestId, reply: &Reply<Body>) {
        if self.open.lock().remove(id).is_some() && !self.settle_in_batch(id, Some(reply)) {
            self.write(Some(id), reply);
        }
    }

    /// Dropping the work is what cancels it, here and at the upstream.
    pub fn cancel(&self, id: &RequestId) {
        let Some(task) = self.open.lock().remove(id) else { return };
        task.inspect(AbortHandle::abort);
        if !self.settle_in_batch(id, None) {
            self.sink.forget(id);
        }
    }

    pub fn cancel_all(&self) {
        let ids: Vec<_> = self.open.lock().keys().cloned().collect();
        for id in &ids {
            self.cancel(id);
        }
    }

    /// Must come before any of its requests starts.
    pub fn expect(&self, batch: Batch) {
        match (&batch.first, batch.answers.is_empty()) {
            _ if !batch.unanswered.is_empty() => self.batches.lock().push(batch),
            (first, true) => {
                if let Some(id) = &first {
                    self.sink.forget(id);
                }
            }
            (first, false) => self.sink.send(
                [b"[", &batch.answers.join(&b',')[..], b"]"].concat(),
                Route::Answer(first.as_ref(), None),
            ),
        }
    }

    /// Says whether the request belongs to a batch.
    fn settle_in_batch(&self, id: &RequestId, reply: Option<&Reply<Body>>) -> bool {
        let mut batches = self.batches.lock();
        let Some(index) = batches.iter_mut().position(|batch| batch.unanswered.remove(id)) else {
            return false;
        };
        batches[index].answers.extend(reply.map(|reply| encode::response(Some(id), reply)));
        if batches[index].unanswered.is_empty() {
            self.expect(batches.swap_remove(index));
        }
        true
    }
}
