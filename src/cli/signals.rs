//! Requests to stop.

use std::time::{Duration, Instant};

/// Ctrl-C reaches both this process and a launcher such as npm's, which passes it on. That is one request.
const ECHO: Duration = Duration::from_millis(500);

pub struct Signals {
    #[cfg(unix)]
    sources: [tokio::signal::unix::Signal; 3],
    last: Option<Instant>,
}

impl Signals {
    pub fn new() -> std::io::Result<Self> {
        #[cfg(unix)]
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self {
            #[cfg(unix)]
            sources: [
                signal(SignalKind::interrupt())?,
                signal(SignalKind::terminate())?,
                signal(SignalKind::hangup())?,
            ],
            last: None,
        })
    }

    pub async fn next(&mut self) {
        self.receive().await;
        while self.last.is_some_and(|last| last.elapsed() < ECHO) {
            self.receive().await;
        }
        self.last = Some(Instant::now());
    }

    async fn receive(&mut self) {
        #[cfg(unix)]
        {
            let [interrupt, terminate, hangup] = &mut self.sources;
            tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {}, _ = hangup.recv() => {} }
        }
        #[cfg(windows)]
        if tokio::signal::ctrl_c().await.is_err() {
            std::future::pending().await
        }
    }
}
