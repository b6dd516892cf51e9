//! Signs that a remote server is in trouble, from whichever request met them.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

/// A server may ask for any pause. After this long it is asked again.
const LONGEST_PAUSE: Duration = Duration::from_secs(5 * 60);

#[derive(Default)]
pub struct Trouble {
    is_doubted: AtomicBool,
    doubt_raised: Notify,
    /// The end of a pause that the server asked for, and its refusal.
    pause: Mutex<Option<(Instant, String)>>,
}

impl Trouble {
    /// Has the connection checked before it is used again.
    pub fn doubt(&self) {
        self.is_doubted.store(true, Ordering::Relaxed);
        self.doubt_raised.notify_one();
    }

    pub fn is_doubted(&self) -> bool {
        self.is_doubted.load(Ordering::Relaxed)
    }

    pub async fn next_doubt(&self) {
        self.doubt_raised.notified().await;
    }

    pub fn clear_doubt(&self) {
        self.is_doubted.store(false, Ordering::Relaxed);
    }

    pub fn note_pause(&self, length: Duration, cause: String) {
        *self.pause.lock() = Some((Instant::now() + length.min(LONGEST_PAUSE), cause));
    }

    /// The end and the cause of a pause that is not over.
    pub fn pause(&self) -> Option<(Instant, String)> {
        self.pause.lock().clone().filter(|(end, _)| *end > Instant::now())
    }
}

/// Whether an error may mean that the server no longer knows the session. That is worth a check.
pub fn mentions_session(message: &str) -> bool {
    let message = message.to_lowercase();
    message.contains("session") || message.contains("initializ")
}
