//! Server-sent events, read in bounded memory. The `sse-stream` crate gives up on a stream at a field
//! that it does not know, which the standard says to skip, and a call's result would be lost with it.

use std::io;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt};
use tokio::time::Instant;
use tokio_util::codec::{Decoder, FramedRead};
use tokio_util::io::StreamReader;

use crate::config::Size;

/// A little compressed input can make any amount of text that holds no message. Each second, about this
/// many bytes of it are read, with each line counted as at least `LINE_COST`.
const FILLER_RATE: usize = 1 << 20;
const LINE_COST: usize = 16;

const TOO_LARGE: &str = "an event is larger than the limit";

#[derive(Debug, Default, PartialEq)]
pub struct Event {
    pub event: Option<String>,
    pub data: Option<String>,
    pub id: Option<String>,
    /// In milliseconds.
    pub retry: Option<u64>,
}

struct Events {
    limit: Size,
    event: Event,
    /// How much of the buffer is known to hold no line break.
    searched: usize,
    after_return: bool,
    /// What was read since `counted_since`, other than the data of messages.
    filler: usize,
    counted_since: Instant,
}

enum Item {
    Event(Event),
    /// Nothing more is to be read until then.
    Pause(Instant),
}

impl Event {
    /// Where a server on HTTP+SSE says that messages go.
    pub fn endpoint(&self) -> Option<&str> {
        (self.event.as_deref()? == "endpoint").then(|| self.data.as_deref().unwrap_or_default().trim())
    }

    fn take_in(&mut self, line: &str) {
        let (field, value) = line.split_once(':').unwrap_or((line, ""));
        let value = value.strip_prefix(' ').unwrap_or(value);
        match (field.trim_start_matches('\u{feff}'), &mut self.data) {
            ("data", Some(data)) => data.extend(["\n", value]),
            ("data", None) => self.data = Some(value.to_owned()),
            ("event", _) => self.event = Some(value.to_owned()),
            ("id", _) => self.id = Some(value.to_owned()),
            ("retry", _) => self.retry = value.parse().ok(),
            _ => {}
        }
    }
}

impl Decoder for Events {
    type Item = Item;
    type Error = io::Error;

    fn decode(&mut self, buffer: &mut BytesMut) -> io::Result<Option<Item>> {
        loop {
            if self.filler > FILLER_RATE {
                let until =
                    self.counted_since + Duration::from_secs_f64(self.filler as f64 / FILLER_RATE as f64);
                (self.filler, self.counted_since) = (0, until.max(Instant::now()));
                return Ok(Some(Item::Pause(until)));
            }
            // A line ends with CR, LF or both, and the two may come in different chunks.
            if !buffer.is_empty() && std::mem::take(&mut self.after_return) && buffer[0] == b'\n' {
                buffer.advance(1);
            }
            let end = memchr::memchr2(b'\n', b'\r', &buffer[self.searched..]).map(|at| self.searched + at);
            if self.event.data.as_ref().map_or(0, String::len) + end.unwrap_or(buffer.len()) > self.limit.0 {
                let cause = format!("{TOO_LARGE} of {} (limits.message_size)", self.limit);
                return Err(io::Error::other(cause));
            }
            self.searched = if end.is_some() { 0 } else { buffer.len() };
            let Some(end) = end else { return Ok(None) };
            self.event.take_in(&String::from_utf8_lossy(&buffer[..end]));
            self.filler += if buffer.starts_with(b"data:") { 1 } else { end.max(LINE_COST) };
            self.after_return = buffer[end] == b'\r';
            buffer.advance(end + 1);
            if end == 0 && self.event != Event::default() {
                let event = std::mem::take(&mut self.event);
                if message(&event).is_none() {
                    self.filler += event.data.as_ref().map_or(0, String::len);
                }
                return Ok(Some(Item::Event(event)));
            }
        }
    }

    /// An event that the stream ends in the middle of is dropped.
    fn decode_eof(&mut self, buffer: &mut BytesMut) -> io::Result<Option<Item>> {
        self.decode(buffer)
    }
}

pub fn read<E>(
    body: impl Stream<Item = Result<Bytes, E>> + Send + 'static,
    limit: Size,
) -> BoxStream<'static, Result<Event, String>> {
    let bytes = StreamReader::new(body.map_err(|_| io::Error::other("the connection broke")));
    let events = Events {
        limit,
        event: Event::default(),
        searched: 0,
        after_return: false,
        filler: 0,
        counted_since: Instant::now(),
    };
    let pace = async |item| match item {
        Item::Event(event) => Ok(Some(event)),
        Item::Pause(until) => {
            tokio::time::sleep_until(until).await;
            Ok(None)
        }
    };
    FramedRead::new(bytes, events).try_filter_map(pace).map_err(|error| error.to_string()).boxed()
}

/// The JSON-RPC message that an event carries, if it carries one.
pub fn message(event: &Event) -> Option<&str> {
    let is_message = event.event.as_deref().is_none_or(|name| name == "message" || name.is_empty());
    event.data.as_deref().filter(|data| is_message && !data.trim().is_empty())
}

/// `data` must hold no line break.
pub fn encode(name: &str, data: &[u8]) -> Bytes {
    [b"event: ", name.as_bytes(), b"\ndata: ", data, b"\n\n"].concat().into()
}

/// Whether a stream failed on an event that would be just as large if the stream were opened again.
pub fn is_too_large(cause: &str) -> bool {
    cause.contains(TOO_LARGE)
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn data_of(stream: &str, limit: usize) -> Vec<Result<Option<String>, String>> {
        let chunks: Vec<_> = stream.bytes().map(|byte| Ok::<_, ()>(Bytes::from(vec![byte]))).collect();
        read(futures::stream::iter(chunks), Size(limit)).map_ok(|event| event.data).collect().await
    }

    #[tokio::test]
    async fn what_the_standard_says_to_skip_is_skipped() {
        let stream =
            "\u{feff}data:é\r\nvendor: x\r\nbare\r\ndata: b\r\n\r\n: ping\n\ndata: c\r\rdata: unfinished";
        assert_eq!(data_of(stream, 100).await, [Ok(Some("é\nb".into())), Ok(Some("c".into()))]);
    }

    #[tokio::test(start_paused = true)]
    async fn filler_is_read_at_a_bounded_rate_and_messages_are_not_held_up() {
        let seconds_for = async |stream: String| {
            let (start, chunks) = (Instant::now(), [Ok::<_, ()>(Bytes::from(stream))]);
            read(futures::stream::iter(chunks), Size(8 << 20)).count().await;
            start.elapsed().as_secs()
        };
        assert_eq!(seconds_for(":\n".repeat(200_000)).await, 3);
        assert_eq!(seconds_for(format!("event: other\ndata: {}\n\n", "x".repeat(4 << 20))).await, 4);
        assert_eq!(seconds_for(format!("data: {}\n\n", "x".repeat(4 << 20))).await, 0);
    }

    #[tokio::test]
    async fn the_limit_is_on_one_event_and_not_on_keep_alives() {
        assert_eq!(data_of(&(": ping\n".repeat(50) + "data: a\n\n"), 20).await, [Ok(Some("a".into()))]);
        assert!(
            data_of(&"data: a\n".repeat(50), 20).await[0]
                .as_ref()
                .unwrap_err()
                .contains("limits.message_size")
        );
    }
}
