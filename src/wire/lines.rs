//! One message per line, in bounded memory both ways.

use std::sync::Arc;

use bytes::{Buf, BytesMut};
use futures::StreamExt;
use futures::stream::BoxStream;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::{Notify, watch};
use tokio_util::codec::{Decoder, FramedRead};
use tokio_util::sync::CancellationToken;

use super::{Codec, Frame};
use crate::spawn;

/// Output that may wait for a slow reader before senders are made to wait too.
pub const BACKLOG: usize = 16 << 20;

/// How much of each end of an oversized line is kept, to find its id.
const ENDS: usize = 512;

const READ_SIZE: usize = 64 << 10;

/// The frames of a byte stream, until it ends or fails.
pub fn read(input: impl AsyncRead + Send + 'static, codec: Codec) -> BoxStream<'static, Frame> {
    let lines = FramedRead::with_capacity(input, Lines { codec, searched: 0, oversized: None }, READ_SIZE);
    lines
        .take_while(|frame| std::future::ready(frame.is_ok()))
        .filter_map(|frame| std::future::ready(frame.ok()))
        .boxed()
}

struct Lines {
    codec: Codec,
    searched: usize,
    /// The start of a line that is being skipped.
    oversized: Option<Vec<u8>>,
}

impl Decoder for Lines {
    type Item = Frame;
    type Error = std::io::Error;

    fn decode(&mut self, buffer: &mut BytesMut) -> std::io::Result<Option<Frame>> {
        while let Some(offset) = memchr::memchr(b'\n', &buffer[self.searched..]) {
            let end = std::mem::take(&mut self.searched) + offset;
            let line = buffer[..end].trim_ascii();
            let frame = match self.oversized.take() {
                Some(head) => Some(self.codec.oversized(&head, line)),
                None if line.len() > self.codec.max_size.0 => Some(self.codec.oversized(line, line)),
                None => (!line.is_empty()).then(|| self.codec.decode(line)),
            };
            buffer.advance(end + 1);
            if end > BACKLOG / 4 {
                // Give back the room that one large message took.
                *buffer = BytesMut::from(&buffer[..]);
            }
            if frame.is_some() {
                return Ok(frame);
            }
        }
        if self.oversized.is_some() || buffer.len() > self.codec.max_size.0 + ENDS {
            self.oversized.get_or_insert_with(|| buffer[..ENDS].to_vec());
            *buffer = BytesMut::from(&buffer[buffer.len().saturating_sub(ENDS)..]);
        }
        self.searched = buffer.len();
        buffer.reserve(if buffer.is_empty() { READ_SIZE / 16 } else { READ_SIZE });
        Ok(None)
    }

    fn decode_eof(&mut self, buffer: &mut BytesMut) -> std::io::Result<Option<Frame>> {
        if buffer.last().is_some_and(|last| *last != b'\n') {
            buffer.extend_from_slice(b"\n");
        }
        self.decode(buffer)
    }
}

/// Writes lines in the order they were pushed, many to a system call when they pile up.
#[derive(Clone)]
pub struct Writer(Arc<Queue>);

struct Queue {
    lines: Mutex<Vec<u8>>,
    has_lines: Notify,
    /// Bytes pushed and not yet written.
    unwritten: watch::Sender<usize>,
    closing: CancellationToken,
    closed: CancellationToken,
}

impl Writer {
    pub fn new(output: impl AsyncWrite + Send + Unpin + 'static) -> Self {
        let (closing, closed) = Default::default();
        let queue = Arc::new(Queue {
            lines: Mutex::default(),
            has_lines: Notify::new(),
            unwritten: watch::Sender::new(0),
            closing,
            closed,
        });
        spawn::task(queue.clone().drain(output));
        Self(queue)
    }

    /// False if the output is closed.
    pub fn push(&self, mut line: Vec<u8>) -> bool {
        if self.is_closed() {
            return false;
        }
        line.push(b'\n');
        self.0.unwritten.send_if_modified(|bytes| {
            *bytes += line.len();
            false
        });
        let mut lines = self.0.lines.lock();
        if lines.is_empty() {
            *lines = line
        } else {
            lines.append(&mut line)
        }
        self.0.has_lines.notify_one();
        true
    }

    pub fn is_closed(&self) -> bool {
        self.0.closed.is_cancelled()
    }

    pub fn has_room(&self) -> bool {
        *self.0.unwritten.borrow() < BACKLOG
    }

    /// Waits until the reader has caught up, or is gone.
    pub async fn room(&self) {
        if !self.has_room() {
            let _ = self.0.unwritten.subscribe().wait_for(|bytes| *bytes < BACKLOG || self.is_closed()).await;
        }
    }

    /// Closes the output once what was pushed is written. The future waits for that.
    pub fn close(&self) -> impl Future<Output = ()> + use<> {
        self.0.closing.cancel();
        self.0.has_lines.notify_one();
        self.0.closed.clone().cancelled_owned()
    }
}

impl Queue {
    async fn drain(self: Arc<Self>, mut output: impl AsyncWrite + Unpin) {
        loop {
            let lines = std::mem::take(&mut *self.lines.lock());
            if lines.is_empty() {
                if self.closing.is_cancelled() {
                    break;
                }
                self.has_lines.notified().await;
            } else if output.write_all(&lines).await.is_ok() && output.flush().await.is_ok() {
                self.unwritten
                    .send_if_modified(|bytes| std::mem::replace(bytes, *bytes - lines.len()) >= BACKLOG);
            } else {
                break;
            }
        }
        drop(output);
        self.closed.cancel();
        self.unwritten.send_modify(|_| {});
    }
}

#[cfg(test)]
mod tests {
    use rmcp::model::RequestId;

    use super::*;
    use crate::config::{Limits, Size};

    #[tokio::test]
    async fn an_oversized_line_is_skipped_and_the_next_one_is_read() {
        let codec = Codec::for_agents(&Limits { message_size: Size(1000), ..Limits::default() });
        let big =
            format!(r#"{{"method":"m","params":{{"a":"{}"}},"jsonrpc":"2.0","id":4}}"#, "x".repeat(300_000));
        let input = format!(
            "\u{feff}{{\"jsonrpc\":\"2.0\",\"method\":\"a\"}}\r\n\n{big}\n{{\"jsonrpc\":\"2.0\",\"method\":\"b\"}}"
        );
        let frames: Vec<_> = read(std::io::Cursor::new(input), codec).collect().await;
        let ids: Vec<_> = frames
            .iter()
            .map(|frame| frame.messages[0].as_ref().err().map(|fault| fault.id.clone()))
            .collect();
        assert_eq!(ids, [None, Some(Some(RequestId::Number(4))), None]);
    }
}
