//! Counts the taps that are posted to a channel's topic of replies.

use std::collections::HashSet;
use std::time::Duration;

use super::server::publish;
use super::stream::{Heard, Stream};
use super::wording;
use crate::config::{Ntfy, NtfyTopic};
use crate::gate::{Gate, GateError, Turn};

/// Whoever tapped longer ago is not waiting for an answer.
const ANSWERED_WITHIN: Duration = Duration::from_secs(10 * 60);

/// Listens for as long as it is polled.
pub async fn listen(gate: &Gate, channel: &str, service: &Ntfy, replies: &NtfyTopic, turn: &Turn) {
    let mut stream = Stream::new(service, replies, turn.counted_until().await);
    let (mut trouble, mut has_moved_on, mut counted) = (None, false, HashSet::new());
    loop {
        match stream.next().await {
            Heard::Message(text, age) => {
                has_moved_on = true;
                // Only the gate's own tokens are kept, so strangers cannot make this grow.
                if !counted.contains(text.trim()) && count(gate, channel, service, text.trim(), age).await {
                    counted.insert(text.trim().to_owned());
                }
            }
            Heard::Everything(second) if std::mem::take(&mut has_moved_on) => {
                turn.note_counted_until(Some(second)).await
            }
            Heard::Opened if trouble.take().is_some() => {
                tracing::info!("the channel `{channel}` hears taps again");
                turn.note_trouble(None).await;
            }
            Heard::Trouble(cause) if trouble.as_ref() != Some(&cause) => {
                tracing::warn!("the channel `{channel}` cannot hear taps, and keeps trying: {cause}");
                trouble = Some(cause);
                turn.note_trouble(trouble.clone()).await;
            }
            Heard::Everything(_) | Heard::Opened | Heard::Trouble(_) => {}
        }
    }
}

/// False for a text that is no token, and for a tap that may count if it is made again.
async fn count(gate: &Gate, channel: &str, service: &Ntfy, token: &str, age: Duration) -> bool {
    let Some(tap) = gate.taps.open(channel, token) else { return false };
    let refusal = match gate.decisions.count_tap(&tap).await {
        Ok(_) | Err(GateError::Replayed) => return true,
        Err(refusal) => refusal,
    };
    if age < ANSWERED_WITHIN {
        let _ = publish(service, &wording::refusal(&tap.action, &refusal.to_string())).await;
    }
    !matches!(refusal, GateError::Store(_))
}
