//! Server-sent events, read in bounded memory.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt};
pub use sse_stream::Sse as Event;

use crate::config::Size;

pub fn read<E>(
    body: impl Stream<Item = Result<Bytes, E>> + Send + 'static,
    limit: Size,
) -> BoxStream<'static, Result<Event, String>> {
    let unfinished = Arc::new(AtomicUsize::new(0));
    let counted = unfinished.clone();
    let bounded = body.map(move |chunk| {
        let chunk = chunk.map_err(|_| io::Error::other("the connection broke"))?;
        // Keep-alive comments never make an event, and must not add up to an oversized one.
        let is_comment = chunk.starts_with(b":")
            && chunk.ends_with(b"\n")
            && !chunk.windows(5).any(|word| word == b"data:");
        if !is_comment && counted.fetch_add(chunk.len(), Ordering::Relaxed) > limit.0 {
            return Err(io::Error::other(format!(
                "an event is larger than the limit of {limit} (limits.message_size)"
            )));
        }
        Ok(chunk)
    });
    let events = sse_stream::SseStream::from_bytes_stream(bounded)
        .inspect(move |_| unfinished.store(0, Ordering::Relaxed));
    events.map(|event| event.map_err(|error| error.to_string())).boxed()
}

/// The JSON-RPC message that an event carries, if it carries one.
pub fn message(event: &Event) -> Option<&str> {
    event.data.as_deref().filter(|data| {
        !data.trim().is_empty()
            && event.event.as_deref().is_none_or(|name| name == "message" || name.is_empty())
    })
}

/// `data` must hold no line break.
pub fn encode(name: &str, data: &[u8]) -> Bytes {
    [b"event: ", name.as_bytes(), b"\ndata: ", data, b"\n\n"].concat().into()
}
