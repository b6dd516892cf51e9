//! Where a client's messages go, whatever the transport.

use futures::FutureExt;
use futures::future::BoxFuture;
use rmcp::model::RequestId;

use crate::wire::lines;

/// What a message belongs to. HTTP picks its stream by this.
#[derive(Clone, Copy)]
pub enum Route<'a> {
    /// The response to a request, with its error code if it is one.
    Answer(Option<&'a RequestId>, Option<i32>),
    During(&'a RequestId),
    Any,
}

pub trait Sink: Send + Sync {
    fn send(&self, message: Vec<u8>, route: Route<'_>);

    /// False while the client is far behind with reading. Notifications are then dropped.
    fn has_room(&self, route: Route<'_>) -> bool;

    /// Holds back input from a client that does not read its output.
    fn room(&self) -> Option<BoxFuture<'_, ()>> {
        None
    }

    /// Whether an answer to this request would reach anyone.
    fn is_open(&self, request: &RequestId) -> bool;

    /// The request was cancelled, and gets no answer.
    fn forget(&self, _request: &RequestId) {}
}

impl dyn Sink {
    pub fn notify(&self, method: &str, params: &crate::action::Object, route: Route<'_>) {
        if self.has_room(route) {
            self.send(crate::wire::encode::notification(method, params), route);
        }
    }
}

impl Sink for lines::Writer {
    fn send(&self, message: Vec<u8>, _: Route<'_>) {
        self.push(message);
    }

    fn has_room(&self, _: Route<'_>) -> bool {
        self.has_room()
    }

    fn room(&self) -> Option<BoxFuture<'_, ()>> {
        (!self.has_room()).then(|| self.room().boxed())
    }

    fn is_open(&self, _: &RequestId) -> bool {
        !self.is_closed()
    }
}
