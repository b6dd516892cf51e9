//! The log, on standard error. A reader that has stopped costs lines, and never stalls the proxy.

use std::io::Write;
use std::sync::OnceLock;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::{Duration, Instant};

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use crate::config::{Log, LogFormat, LogLevel};

const MOST_QUEUED: usize = 1024;
const FLUSH_LIMIT: Duration = Duration::from_millis(300);

enum Entry {
    Line(Vec<u8>),
    Flushed(SyncSender<()>),
}

static QUEUE: OnceLock<SyncSender<Entry>> = OnceLock::new();

struct Enqueue;

impl Write for Enqueue {
    fn write(&mut self, line: &[u8]) -> std::io::Result<usize> {
        let _ = QUEUE.get().map(|queue| queue.try_send(Entry::Line(line.to_vec())));
        Ok(line.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

pub fn start(settings: Log) {
    let (queue, entries) = sync_channel(MOST_QUEUED);
    QUEUE.get_or_init(|| queue);
    std::thread::spawn(move || {
        for entry in entries {
            match entry {
                Entry::Line(line) => drop(std::io::stderr().write_all(&line)),
                Entry::Flushed(done) => drop(done.send(())),
            }
        }
    });
    let level = match settings.level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    // Libraries log whole messages, arguments and tokens included, so only our own lines pass.
    let ours = tracing_subscriber::registry().with(Targets::new().with_target("countersign", level));
    let lines = tracing_subscriber::fmt::layer().with_target(false).with_writer(|| Enqueue);
    let _ = match settings.format {
        LogFormat::Text => ours.with(lines).try_init(),
        LogFormat::Json => ours.with(lines.json().flatten_event(true)).try_init(),
    };
}

/// Gives the queued lines a moment to be written.
pub fn flush() {
    let Some(queue) = QUEUE.get() else { return };
    let (deadline, (done, written)) = (Instant::now() + FLUSH_LIMIT, sync_channel(1));
    while queue.try_send(Entry::Flushed(done.clone())).is_err() && Instant::now() < deadline {
        std::thread::sleep(FLUSH_LIMIT / 30);
    }
    let _ = written.recv_timeout(deadline.saturating_duration_since(Instant::now()));
}
