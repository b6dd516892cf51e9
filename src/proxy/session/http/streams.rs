//! A session's open response streams, and the choice among them for each message.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures::StreamExt;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use parking_lot::Mutex;
use rmcp::model::RequestId;
use tokio::sync::mpsc;

use crate::proxy::session::outbound::{Route, Sink};
use crate::wire::events;
use crate::wire::lines::BACKLOG;

const KEEP_ALIVE: Duration = Duration::from_secs(15);

/// Messages kept for a standing stream that is not open yet.
const MOST_KEPT: usize = 64;

pub struct Item {
    pub message: Vec<u8>,
    /// Set on a response: its error code, if it is an error.
    pub answer: Option<Option<i32>>,
}

#[derive(Clone)]
struct Inlet {
    items: mpsc::UnboundedSender<Item>,
    unread: Arc<AtomicUsize>,
}

/// The reading end of a stream.
pub struct Outlet {
    items: mpsc::UnboundedReceiver<Item>,
    unread: Arc<AtomicUsize>,
}

fn pipe() -> (Inlet, Outlet) {
    let ((sender, items), unread) = (mpsc::unbounded_channel(), Arc::<AtomicUsize>::default());
    (Inlet { items: sender, unread: unread.clone() }, Outlet { items, unread })
}

impl Inlet {
    fn is_open(&self) -> bool {
        !self.items.is_closed()
    }

    fn push(&self, item: Item) {
        self.unread.fetch_add(item.message.len(), Ordering::Relaxed);
        let _ = self.items.send(item);
    }
}

impl Outlet {
    pub async fn next(&mut self) -> Option<Item> {
        self.items.recv().await.inspect(|item| {
            self.unread.fetch_sub(item.message.len(), Ordering::Relaxed);
        })
    }

    /// An event stream that starts with `opening`. `held` is dropped when the client stops reading.
    pub fn into_events(self, opening: Bytes, held: impl Send + 'static) -> Response {
        let next = async |(mut outlet, held): (Self, _)| {
            let bytes = match tokio::time::timeout(KEEP_ALIVE, outlet.next()).await {
                Ok(item) => events::encode("message", &item?.message),
                Err(_) => Bytes::from_static(b":\n\n"),
            };
            Some((bytes, (outlet, held)))
        };
        let body = futures::stream::iter([opening])
            .chain(futures::stream::unfold((self, held), next))
            .map(Ok::<_, Infallible>);
        (
            [
                (CONTENT_TYPE, "text/event-stream"),
                (CACHE_CONTROL, "no-store"),
                (http::HeaderName::from_static("x-accel-buffering"), "no"),
            ],
            Body::from_stream(body),
        )
            .into_response()
    }
}

#[derive(Default)]
pub struct Streams(Mutex<State>);

#[derive(Default)]
struct State {
    of_requests: HashMap<RequestId, Inlet>,
    standing: Option<Inlet>,
    kept: Vec<Item>,
    /// Under legacy SSE, responses go on the standing stream too.
    is_single: bool,
}

impl Streams {
    pub fn single() -> Self {
        Self(Mutex::new(State { is_single: true, ..State::default() }))
    }

    /// One stream for these requests; `None` if one of the ids is in use.
    pub fn open_for(&self, requests: &[RequestId]) -> Option<Outlet> {
        let (mut state, (inlet, outlet)) = (self.0.lock(), pipe());
        if requests.iter().any(|id| state.of_requests.contains_key(id)) {
            return None;
        }
        state.of_requests.extend(requests.iter().map(|id| (id.clone(), inlet.clone())));
        Some(outlet)
    }

    /// Takes the place of an earlier standing stream.
    pub fn open_standing(&self) -> Outlet {
        let (mut state, (inlet, outlet)) = (self.0.lock(), pipe());
        for item in state.kept.drain(..) {
            inlet.push(item);
        }
        state.standing = Some(inlet);
        outlet
    }

    pub fn any_open(&self) -> bool {
        let state = self.0.lock();
        state.standing.iter().chain(state.of_requests.values()).any(Inlet::is_open)
    }

    pub fn close(&self) {
        *self.0.lock() = State::default();
    }
}

impl State {
    fn inlet(&self, route: Route<'_>) -> Option<&Inlet> {
        let own = match route {
            Route::Answer(Some(id), _) | Route::During(id) => self.of_requests.get(id),
            _ => None,
        };
        let may_use_standing = self.is_single || !matches!(route, Route::Answer(..));
        let standing = if may_use_standing { self.standing.as_ref() } else { None };
        own.into_iter().chain(standing).find(|inlet| inlet.is_open())
    }

    /// Ends a request's stream, which a batch's other requests share.
    fn end(&mut self, request: &RequestId) {
        if let Some(ended) = self.of_requests.remove(request).filter(|ended| ended.items.strong_count() > 1) {
            self.of_requests.retain(|_, inlet| !inlet.items.same_channel(&ended.items));
        }
    }
}

impl Sink for Streams {
    fn send(&self, message: Vec<u8>, route: Route<'_>) {
        let mut state = self.0.lock();
        let answer = if let Route::Answer(_, code) = route { Some(code) } else { None };
        let item = Item { message, answer };
        match state.inlet(route) {
            Some(inlet) => inlet.push(item),
            None if matches!(route, Route::Any)
                && state.kept.len() < MOST_KEPT
                && item.message.len() < BACKLOG / MOST_KEPT =>
            {
                state.kept.push(item)
            }
            None => {}
        }
        if let Route::Answer(Some(id), _) = route {
            state.end(id);
        }
    }

    fn has_room(&self, route: Route<'_>) -> bool {
        self.0.lock().inlet(route).is_none_or(|inlet| inlet.unread.load(Ordering::Relaxed) < BACKLOG)
    }

    fn is_open(&self, request: &RequestId) -> bool {
        self.0.lock().inlet(Route::Answer(Some(request), None)).is_some()
    }

    fn forget(&self, request: &RequestId) {
        self.0.lock().end(request);
    }
}
