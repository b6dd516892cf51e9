//! Follows the topic of replies, through outages, sleep and changes of network. It only makes outgoing connections.

use std::pin::Pin;
use std::time::{Duration, SystemTime};

use futures::TryStreamExt;
use serde::Deserialize;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};
use tokio::time::{sleep, timeout};
use tokio_util::io::StreamReader;

use super::server::with_credentials;
use crate::config::{Ntfy, NtfyTopic};
use crate::net::addresses;
use crate::net::http::{client, describe};
use crate::notify::{SEND_LIMIT, demanded_pause, describe_status};

/// ntfy sends a keepalive every 45 s.
const LONGEST_SILENCE: Duration = Duration::from_secs(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// A longer line is read in pieces, none of which is an event.
const LONGEST_LINE: u64 = 8192;

/// In seconds. A message can be on its way while a keepalive overtakes it.
const OVERLAP: i64 = 10;

/// A connection seldom outlives a sleep or a new address, and nothing tells of its end. So both are looked for.
const LOOK_EVERY: Duration = Duration::from_secs(2);
const SIGN_OF_SLEEP: Duration = Duration::from_secs(10);

pub struct Stream<'a> {
    service: &'a Ntfy,
    topic: &'a NtfyTopic,
    lines: Option<Pin<Box<dyn AsyncBufRead + Send + Sync>>>,
    /// When the server took this connection, by its own clock.
    opened_at: Option<i64>,
    read_until: Option<i64>,
    /// Connections since the last one that gave an event.
    attempts: u32,
    demanded: Duration,
    network: NetworkWatch,
}

pub enum Heard {
    Opened,
    /// With its age, if it was posted before this connection.
    Message(String, Duration),
    /// Nothing that was posted before this second is still to come.
    Everything(i64),
    /// The stream cannot be had. The next call tries again, after a pause.
    Trouble(String),
}

#[derive(Deserialize)]
struct Event {
    event: String,
    time: i64,
    #[serde(default)]
    message: String,
}

impl<'a> Stream<'a> {
    /// From a second of the server's clock on, or with all that the server has kept.
    pub fn new(service: &'a Ntfy, topic: &'a NtfyTopic, since: Option<i64>) -> Self {
        Self {
            service,
            topic,
            lines: None,
            opened_at: None,
            read_until: since,
            attempts: 0,
            demanded: Duration::ZERO,
            network: NetworkWatch::now(),
        }
    }

    /// A message may come twice. Each counts as dealt with once this is called again.
    pub async fn next(&mut self) -> Heard {
        loop {
            let Some(lines) = &mut self.lines else {
                match self.connect().await {
                    Ok(()) => continue,
                    Err(cause) => return Heard::Trouble(cause),
                }
            };
            let (mut line, mut piece) = (Vec::new(), lines.take(LONGEST_LINE));
            let read = tokio::select! {
                biased;
                read = timeout(LONGEST_SILENCE, piece.read_until(b'\n', &mut line)) => read.ok().and_then(Result::ok),
                () = self.network.change() => None,
            };
            if read.is_none_or(|length| length == 0) {
                self.lines = None;
                if self.opened_at.is_none() {
                    return Heard::Trouble("it does not answer as an ntfy server does".into());
                }
            } else if let Some(heard) = serde_json::from_slice(&line).ok().and_then(|event| self.take(event))
            {
                return heard;
            }
            // A flood must not keep the proxy from its calls.
            tokio::task::coop::consume_budget().await;
        }
    }

    fn take(&mut self, event: Event) -> Option<Heard> {
        let opened_at = *self.opened_at.get_or_insert(event.time);
        self.attempts = 1;
        let so_far = event.time.saturating_sub(OVERLAP);
        match event.event.as_str() {
            "open" => Some(Heard::Opened),
            "keepalive" => Some(Heard::Everything(*self.read_until.insert(so_far))),
            "message" => {
                // The kept messages come in order, but a new one can come among them.
                if event.time < opened_at {
                    self.read_until = self.read_until.max(Some(so_far));
                }
                let age = opened_at.saturating_sub(event.time).try_into().unwrap_or(0);
                Some(Heard::Message(event.message, Duration::from_secs(age)))
            }
            _ => None,
        }
    }

    async fn connect(&mut self) -> Result<(), String> {
        if let Some(failed) = self.attempts.checked_sub(1) {
            let pause = Duration::from_secs(1 << failed.min(16)).min(LONGEST_PAUSE).max(self.demanded);
            let _ = timeout(pause, self.network.change()).await;
        }
        (self.attempts, self.opened_at, self.demanded) =
            (self.attempts.saturating_add(1), None, Duration::ZERO);
        let mut url = self.topic.url("/json");
        url.query_pairs_mut()
            .append_pair("since", &self.read_until.map_or("all".into(), |second| second.to_string()));
        let request = client(&url, self.service.ca_file.as_deref())?.get(url.clone());
        // Taken first, so that a change during the request is noticed too.
        let addresses = addresses::all();
        let response = timeout(SEND_LIMIT, with_credentials(self.service, &url, request).send()).await;
        let response = response.map_err(|_| "it does not answer")?.map_err(describe)?;
        if !response.status().is_success() {
            self.demanded = demanded_pause(&response).unwrap_or_default();
            return Err(describe_status(response.status()));
        }
        self.lines =
            Some(Box::pin(StreamReader::new(response.bytes_stream().map_err(std::io::Error::other))));
        self.network = NetworkWatch { addresses, looked_at: SystemTime::now() };
        Ok(())
    }
}

struct NetworkWatch {
    addresses: Vec<addresses::Address>,
    looked_at: SystemTime,
}

impl NetworkWatch {
    fn now() -> Self {
        Self { addresses: addresses::all(), looked_at: SystemTime::now() }
    }

    /// Returns once the machine has slept, or has other addresses.
    async fn change(&mut self) {
        loop {
            // The wall clock runs on during a sleep, which timers do not.
            sleep(LOOK_EVERY.saturating_sub(self.looked_at.elapsed().unwrap_or_default())).await;
            let before = std::mem::replace(self, Self::now());
            if before.addresses != self.addresses
                || before.looked_at.elapsed().is_ok_and(|gap| gap > SIGN_OF_SLEEP)
            {
                return;
            }
        }
    }
}
