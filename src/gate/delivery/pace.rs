//! Spaces out a phone's pushes, so that a burst of calls rings once and does not use up the service's daily limit.
//!
//! Each push draws on an allowance of `burst`. A human's answer gives its share back, and so does time. Without
//! a share, a call is held back, and one summary stands for all of those.

use std::collections::VecDeque;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::action::ActionId;
use crate::config::ChannelEntry;
use crate::formats::time;
use crate::gate::error::Result;
use crate::store::{Document, Tx};

/// The time in which the whole allowance comes back. With a burst of 8, calls that nobody answers then cost at most
/// 56 pushes, 56 outcomes, 48 summaries and their withdrawals a day. The public server takes 250.
const REFILL: Duration = Duration::from_secs(4 * 3600);
const SUMMARY_EVERY: Duration = Duration::from_secs(30 * 60);

/// So that a summary counts most of its burst.
const SUMMARY_DELAY: Duration = Duration::from_secs(3);

/// After a push has rung, others are silent for this long, or until a human answers one.
const SILENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Pace {
    channel: String,
    #[serde(skip)]
    burst: u32,
    /// When the allowance will be whole again.
    whole_at: Timestamp,
    /// The actions that have a push, and no answer.
    pushed: Vec<ActionId>,
    held_back: VecDeque<ActionId>,
    silent_until: Timestamp,
    /// The action whose push last rang. `None` for a summary.
    rang_for: Option<ActionId>,
    summary_due: Option<Timestamp>,
    no_summary_before: Timestamp,
    has_summary: bool,
}

impl Document for Pace {
    const KIND: &'static str = "pace";

    fn id(&self) -> String {
        self.channel.clone()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sound {
    Ring,
    Silent,
}

/// The one push that stands for the calls that are held back.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Summary {
    Show { calls: usize, sound: Sound },
    Withdraw,
}

impl Pace {
    /// `None` for a channel that is not paced.
    pub fn of(tx: &mut Tx<'_>, channel: &ChannelEntry) -> Result<Option<Self>> {
        let Some(burst) = channel.burst() else { return Ok(None) };
        let stored: Self = tx.document_if_readable(&channel.name)?.unwrap_or_default();
        Ok(Some(Self { channel: channel.name.clone(), burst, ..stored }))
    }

    /// Stores what `change` does. `None` for a channel that is not paced.
    pub fn update<T>(
        tx: &mut Tx<'_>,
        channel: &ChannelEntry,
        change: impl FnOnce(&mut Self, Timestamp) -> T,
    ) -> Result<Option<T>> {
        let Some(before) = Self::of(tx, channel)? else { return Ok(None) };
        let mut pace = before.clone();
        let value = change(&mut pace, tx.now);
        if pace != before {
            tx.put(&pace)?;
            tx.wake_senders();
        }
        Ok(Some(value))
    }

    pub fn pushed(&self) -> &[ActionId] {
        &self.pushed
    }

    pub fn held_back(&self) -> usize {
        self.held_back.len()
    }

    /// How a request's push sounds. `None` if it is held back.
    pub fn admit(&mut self, id: &ActionId, now: Timestamp) -> Option<Sound> {
        if self.pushed.contains(id) {
            return Some(self.sound(Some(id), now));
        }
        if self.held_back.contains(id) {
            return None;
        }
        if self.next_share_at() > now {
            self.held_back.push_back(id.clone());
            self.summary_due.get_or_insert(time::after(now, SUMMARY_DELAY).max(self.no_summary_before));
            return None;
        }
        self.spend(id.clone(), now);
        Some(self.sound(Some(id), now))
    }

    /// The channel no longer asks about an action.
    pub fn end(&mut self, id: &ActionId, is_by_human: bool) {
        let has_push = self.pushed.contains(id);
        let is_known = has_push || self.held_back.contains(id);
        self.pushed.retain(|other| other != id);
        self.held_back.retain(|other| other != id);
        if !is_by_human || !is_known {
            return;
        }
        if has_push {
            self.whole_at = time::before(self.whole_at, self.share());
        }
        self.no_summary_before = Timestamp::default();
        if self.held_back.is_empty() {
            self.silent_until = Timestamp::default();
        }
    }

    /// An action that was held back, and may have its push now.
    pub fn release(&mut self, now: Timestamp) -> Option<ActionId> {
        if self.next_release_at()? > now {
            return None;
        }
        let id = self.held_back.pop_front()?;
        self.spend(id.clone(), now);
        Some(id)
    }

    /// A summary stays until another could be sent. So no call is held back with nothing on the phone to show for it.
    pub fn take_summary(&mut self, now: Timestamp) -> Option<Summary> {
        if self.held_back.is_empty() {
            self.summary_due = None;
            let is_over = self.no_summary_before <= now && std::mem::take(&mut self.has_summary);
            return is_over.then_some(Summary::Withdraw);
        }
        self.summary_due.take_if(|due| *due <= now)?;
        (self.has_summary, self.no_summary_before) = (true, time::after(now, SUMMARY_EVERY));
        Some(Summary::Show { calls: self.held_back.len(), sound: self.sound(None, now) })
    }

    pub fn repeat_summary_at(&mut self, moment: Timestamp) {
        self.summary_due = Some(moment);
    }

    /// When there is next something to release or to sum up.
    pub fn due_at(&self) -> Option<Timestamp> {
        if self.held_back.is_empty() {
            return self.has_summary.then_some(self.no_summary_before);
        }
        self.next_release_at().into_iter().chain(self.summary_due).min()
    }

    fn share(&self) -> Duration {
        REFILL / self.burst
    }

    fn next_share_at(&self) -> Timestamp {
        time::before(self.whole_at, REFILL - self.share())
    }

    /// While the phone is full of unanswered pushes, the shares that time gives back are kept for new calls.
    fn next_release_at(&self) -> Option<Timestamp> {
        (self.pushed.len() < self.burst as usize).then(|| self.next_share_at())
    }

    fn spend(&mut self, id: ActionId, now: Timestamp) {
        self.whole_at = time::after(self.whole_at.max(now), self.share());
        self.pushed.push(id);
    }

    /// The one that rang last may ring again, since its push may not have arrived.
    fn sound(&mut self, about: Option<&ActionId>, now: Timestamp) -> Sound {
        if now < self.silent_until && self.rang_for.as_ref() != about {
            return Sound::Silent;
        }
        (self.silent_until, self.rang_for) = (time::after(now, SILENCE), about.cloned());
        Sound::Ring
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pace() -> Pace {
        Pace { burst: 8, ..Pace::default() }
    }

    fn at(second: i64) -> Timestamp {
        time::from_millis((1_800_000_000 + second) * 1000)
    }

    fn id(number: i64) -> ActionId {
        format!("act_{number}").as_str().into()
    }

    #[test]
    fn a_reviewer_who_answers_each_call_is_rung_for_the_next() {
        let mut pace = pace();
        for number in 0..100 {
            assert_eq!(pace.admit(&id(number), at(number)), Some(Sound::Ring));
            pace.end(&id(number), true);
        }
    }

    #[test]
    fn a_push_that_is_left_unanswered_does_not_silence_a_reviewer_who_answers_others() {
        let mut pace = pace();
        assert_eq!(
            [0, 1].map(|number| pace.admit(&id(number), at(0))),
            [Some(Sound::Ring), Some(Sound::Silent)]
        );
        pace.end(&id(1), true);
        assert_eq!(pace.admit(&id(2), at(5)), Some(Sound::Ring));
    }

    #[test]
    fn a_new_call_gets_its_push_although_an_old_burst_was_never_answered() {
        let mut pace = pace();
        assert_eq!((0..50).filter_map(|number| pace.admit(&id(number), at(0))).count(), 8);
        assert_eq!(pace.take_summary(at(3)), Some(Summary::Show { calls: 42, sound: Sound::Silent }));
        assert_eq!((pace.due_at(), pace.release(at(3600))), (None, None));
        assert_eq!(pace.admit(&id(50), at(3600)), Some(Sound::Ring));
    }

    #[test]
    fn a_day_of_calls_that_no_human_answers_stays_within_the_public_servers_limit() {
        // A call every ten seconds, which its agent withdraws after this many more.
        for lifetime in [1, 5, 100, 2000] {
            let (mut pace, mut messages) = (pace(), 0);
            for number in 0..8640 {
                let now = at(number * 10);
                messages += usize::from(pace.pushed.contains(&id(number - lifetime)));
                pace.end(&id(number - lifetime), false);
                messages += usize::from(pace.take_summary(now).is_some());
                messages += usize::from(pace.release(now).is_some());
                messages += usize::from(pace.admit(&id(number), now).is_some());
                let is_summary_near =
                    pace.summary_due.is_some_and(|due| due <= time::after(now, SUMMARY_DELAY));
                assert!(
                    pace.held_back() == 0 || pace.has_summary || is_summary_near,
                    "call {number} is unseen"
                );
            }
            assert!((48..=208).contains(&messages), "{messages} messages with a lifetime of {lifetime}");
        }
    }
}
