//! Which process listens for a channel's taps. A service allows few connections, so the processes take turns.
//! Two that overlap do no harm, since a tap counts once.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::pace::Pace;
use crate::action::{Digest, Status};
use crate::formats::time;
use crate::gate::error::Result;
use crate::gate::workspace::{Context, Workspace, insist};
use crate::store::{Filter, Topic, Tx, expiring_document};

const LOOK_EVERY: Duration = Duration::from_secs(1);

/// A process may live and not run, as after Ctrl-Z. So while an action waits, the listener gives a sign this often,
/// and another takes over when it has seen none for a while.
const SIGN_EVERY: Duration = Duration::from_secs(10);
const SILENT_FOR: Duration = Duration::from_secs(25);

const KEPT_FOR: Duration = Duration::from_secs(30 * 24 * 3600);

#[derive(Default, Serialize, Deserialize)]
pub struct Listener {
    key: String,
    channel: String,
    process: String,
    last_sign: Timestamp,
    /// By the service's clock, in seconds. Every earlier tap has been counted.
    counted_until: Option<i64>,
    /// Why it cannot listen.
    pub trouble: Option<String>,
    pub pages: PhonePages,
    expires_at: Timestamp,
}

expiring_document!(Listener: "listener" by key);

/// Where a phone's listener serves its pages.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PhonePages {
    #[default]
    NotKnownYet,
    Nowhere,
    At(SocketAddr),
}

impl Listener {
    /// The channel's, if its process lives.
    pub fn of(tx: &mut Tx<'_>, channel: &str) -> Result<Option<Self>> {
        let (all, living) = (tx.documents::<Self>()?, tx.living_processes()?);
        Ok(all.into_iter().find(|one| one.channel == channel && living.contains(&one.process)))
    }

    fn save(mut self, tx: &mut Tx<'_>) -> Result<()> {
        (self.last_sign, self.expires_at) = (tx.now, time::after(tx.now, KEPT_FOR));
        Ok(tx.put(&self)?)
    }
}

/// This process's part in listening on one channel.
#[derive(Clone)]
pub struct Turn {
    workspace: Arc<Workspace>,
    channel: String,
    key: String,
}

/// What a look at the store finds.
struct Seen {
    is_own: bool,
    is_vacant: bool,
    /// Only while an action waits.
    last_sign: Option<Timestamp>,
    is_sign_due: bool,
}

impl Turn {
    /// Processes that started with different settings may have different topics for one channel.
    pub(super) fn new(workspace: Arc<Workspace>, channel: &str, topic: &str) -> Self {
        let key = Digest::of(&serde_json::json!([channel, topic])).short().to_owned();
        Self { workspace, channel: channel.to_owned(), key }
    }

    /// Returns once it is this process's turn.
    pub async fn wait(&self) {
        let mut unchanged = (None, Instant::now());
        loop {
            if let Ok(Some(seen)) = self.look().await {
                if seen.last_sign.is_none() || seen.last_sign != unchanged.0 {
                    unchanged = (seen.last_sign, Instant::now());
                }
                let silent_since = if unchanged.1.elapsed() > SILENT_FOR { seen.last_sign } else { None };
                let is_free = seen.is_own || seen.is_vacant || silent_since.is_some();
                if is_free && self.take(silent_since).await.unwrap_or(false) {
                    return;
                }
            }
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }

    /// Returns once the turn has passed to another process, or the channel is gone.
    pub async fn keep(&self) {
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            match self.look().await {
                Ok(Some(Seen { is_own: true, is_sign_due: true, .. })) => self.note(|_, _| Ok(())).await,
                Ok(Some(Seen { is_own: true, .. })) | Err(_) => {}
                Ok(Some(_)) => return,
                Ok(None) => return self.give_up().await,
            }
        }
    }

    async fn give_up(&self) {
        self.note(|_, listener| {
            listener.process.clear();
            Ok(())
        })
        .await;
    }

    /// `None` if the rules no longer have the channel.
    async fn look(&self) -> Result<Option<Seen>> {
        let turn = self.clone();
        self.workspace
            .read(move |cx| {
                if cx.rules.channel(&turn.channel).is_none() {
                    return Ok(None);
                }
                let (listener, tx) = (turn.stored(cx.tx)?, &mut *cx.tx);
                let is_needed = tx.count_actions(&Filter::status(Status::AwaitingApproval))? > 0;
                Ok(Some(Seen {
                    is_own: listener.process == tx.process,
                    is_vacant: !tx.living_processes()?.contains(&listener.process),
                    last_sign: is_needed.then_some(listener.last_sign),
                    is_sign_due: is_needed
                        && listener.last_sign.duration_since(tx.now).unsigned_abs() >= SIGN_EVERY,
                }))
            })
            .await
    }

    /// False if another process was first.
    async fn take(&self, silent_since: Option<Timestamp>) -> Result<bool> {
        let turn = self.clone();
        self.workspace
            .write(move |cx| {
                let before = turn.stored(cx.tx)?;
                let is_anothers =
                    before.process != cx.tx.process && cx.tx.living_processes()?.contains(&before.process);
                if is_anothers && silent_since != Some(before.last_sign) {
                    return Ok(false);
                }
                let (process, counted_until) = (cx.tx.process.clone(), before.counted_until);
                Listener {
                    key: turn.key,
                    channel: turn.channel,
                    process,
                    counted_until,
                    ..Listener::default()
                }
                .save(cx.tx)?;
                Ok(true)
            })
            .await
    }

    fn stored(&self, tx: &mut Tx<'_>) -> Result<Listener> {
        Ok(tx.document_if_readable(&self.key)?.unwrap_or_default())
    }

    /// Stores a change, if it is still this process's turn.
    async fn note(
        &self,
        change: impl Fn(&mut Context<'_, '_>, &mut Listener) -> Result<()> + Clone + Send + Sync + 'static,
    ) {
        let noted = insist("noting a channel's state", |_| {
            let (turn, change) = (self.clone(), change.clone());
            self.workspace.write(move |cx| {
                let mut listener = turn.stored(cx.tx)?;
                if listener.process == cx.tx.process {
                    change(cx, &mut listener)?;
                    listener.save(cx.tx)?;
                }
                Ok(())
            })
        });
        let _ = noted.await.inspect_err(|error| tracing::warn!("{error}"));
    }

    pub async fn counted_until(&self) -> Option<i64> {
        let turn = self.clone();
        self.workspace.read(move |cx| turn.stored(cx.tx)).await.ok()?.counted_until
    }

    pub async fn note_counted_until(&self, second: Option<i64>) {
        self.note(move |_, listener| {
            listener.counted_until = second;
            Ok(())
        })
        .await;
    }

    /// `None` once the service answers again. The pushes that it missed then go out at once.
    pub async fn note_trouble(&self, cause: Option<String>) {
        self.note(move |cx, listener| {
            listener.trouble.clone_from(&cause);
            if cause.is_none() {
                cx.tx.hasten_retries(&listener.channel)?;
            }
            Ok(())
        })
        .await;
    }

    /// The pushes that are on the phone then get links to the new address.
    pub async fn note_pages(&self, pages: PhonePages) {
        self.note(move |cx, listener| {
            listener.pages = pages;
            cx.tx.wake_senders();
            let Some(channel) = cx.rules.channel(&listener.channel) else { return Ok(()) };
            for id in Pace::of(cx.tx, channel)?.iter().flat_map(Pace::pushed) {
                cx.tx.enqueue(&channel.name, id, Topic::Changed, Duration::ZERO)?;
            }
            Ok(())
        })
        .await;
    }
}
