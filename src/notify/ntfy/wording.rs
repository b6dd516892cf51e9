//! What each push says.

use super::push::{Button, Priority, Push};
use crate::action::{Action, ActionId, Proof, RiskLevel, Secret, Status};
use crate::config::Ntfy;
use crate::formats::text;
use crate::gate::{Room, Sound, Whole};
use crate::net::addresses::is_reachable_from_phone;
use crate::notify::message::{CUT_NOTICE, Message};

pub const SUMMARY: &str = "countersign-burst";

/// A phone may fold a long push. With this as the last line, a reader knows when they have seen all of it.
const END_NOTICE: &str = "[That is the whole call.]";
const CUT_NOTICE_WITHOUT_LINK: &str = "[Cut short here. To approve it, run `countersign watch`.]";

/// On a phone, this many blanks can push what follows them below the fold.
const LONGEST_GAP: usize = 24;

/// More would bury the call under earlier ones.
const MOST_CONTEXT_LINES: usize = 2;

/// In characters.
const LONGEST_NOTE: usize = 300;
const LONGEST_QUESTION: usize = 100;

/// Each version has a push of its own. One that replaced another could change under the reader's finger.
pub fn sequence(action: &Action) -> String {
    format!("{}-{}", action.id, action.voidings)
}

pub fn request(service: &Ntfy, message: &Message<'_>) -> Push {
    let (shown, _) = message.fit(Room::Ntfy, usize::MAX);
    let is_critical = message.action.requirement.risk.level == Some(RiskLevel::Critical);
    let mut push = Push {
        sequence: sequence(message.action),
        text: shown.sections().join("\n"),
        title: shown.question,
        priority: match message.notification.sound {
            Sound::Silent => Priority::Silent,
            Sound::Ring if is_critical => Priority::Urgent,
            Sound::Ring => Priority::High,
        },
        emoji: "lock",
        link: message.link.map(str::to_owned),
        buttons: buttons(message, shown.whole),
    };
    if let Some(whole) = shown.whole {
        let last_line = match message.code(Some(whole)) {
            Some(code) => format!("\nCode for the chat: {}", code.expose()),
            None => END_NOTICE.into(),
        };
        if fill(&mut push, service, message, &last_line) {
            return push;
        }
    }
    push.buttons = buttons(message, None);
    let has_page =
        message.link.is_some_and(|link| service.replies.is_none() || is_reachable_from_phone(link));
    fill(&mut push, service, message, if has_page { CUT_NOTICE } else { CUT_NOTICE_WITHOUT_LINK });
    push
}

/// Gives a push as much of the call as fits beside its buttons, and says whether that is all of it.
fn fill(push: &mut Push, service: &Ntfy, message: &Message<'_>, last_line: &str) -> bool {
    // The line breaks between the sections, and an ellipsis, are not counted when they are fitted.
    let room = push.room(service).saturating_sub(Room::Ntfy.size(last_line) + 16);
    let (mut shown, _) = message.fit(Room::Ntfy, room);
    let context = std::mem::take(&mut shown.context);
    let call = shown.sections().join("\n");
    if let Some(end) = false_end(&call) {
        push.text = format!("{}…\n{last_line}", &call[..end]);
        return false;
    }
    let lines =
        [call.as_str()].into_iter().chain(context.lines().take(MOST_CONTEXT_LINES)).chain([last_line]);
    push.text = lines.collect::<Vec<_>>().join("\n");
    shown.whole.is_some()
}

/// Where an agent's text could make a reader think that the call has ended: at the notice's words, or at a long gap.
fn false_end(call: &str) -> Option<usize> {
    let notice = call.to_ascii_lowercase().find("whole call");
    let mut blanks = 0;
    let gap = call.char_indices().find_map(|(at, c)| {
        blanks = if c.is_whitespace() { blanks + 1 } else { 0 };
        (blanks > LONGEST_GAP).then(|| call[..at].trim_end().len())
    });
    notice.into_iter().chain(gap).min()
}

fn buttons(message: &Message<'_>, shown: Option<Whole<'_>>) -> Vec<Button> {
    let post = |label, token: &Secret| Button::Post { label, token: token.expose().to_owned() };
    let approve = shown
        .and_then(|shown| message.notification.token_to_approve(shown))
        .map(|token| post("Approve", token));
    // Beside Approve there is no room for a second copy of the link. A tap on the push itself opens it.
    let review = || Some(Button::Open { label: "Review", link: message.link?.to_owned() });
    let reject = message.notification.token_to_reject().map(|token| post("Reject", token));
    approve.or_else(review).into_iter().chain(reject).collect()
}

/// The outcome in a word or two. A push is replaced only when this changes.
pub fn headline(action: &Action) -> &'static str {
    match action.status {
        Status::AwaitingApproval => "Waiting for others",
        Status::Approved | Status::Executing => "Approved",
        // The gate does not learn how a client's own tool fared.
        Status::Executed if action.call.client.is_some() => "Let through",
        Status::Executed => "Done",
        Status::Failed => "Failed",
        Status::OutcomeUnknown => "Outcome unknown",
        Status::Rejected => "Rejected",
        Status::Expired => "Expired",
        Status::Cancelled => "Cancelled",
        Status::LeftToClient => "Left to the client",
    }
}

pub fn outcome(message: &Message<'_>, sequence: &str) -> Push {
    let action = message.action;
    let question = action.message.strip_suffix('?').unwrap_or(&action.message);
    let last_word = action.resolution.as_ref().map(|resolution| resolution.by.proof);
    let is_tapped = last_word.or(action.votes.last().map(|vote| vote.proof)) == Some(Proof::Push);
    Push {
        sequence: sequence.to_owned(),
        title: format!("{}: {}", headline(action), text::brief(question, LONGEST_QUESTION)),
        text: text::brief(&action.standing(), LONGEST_NOTE),
        // An iPhone shows nothing after a tap, so this is its confirmation. Whoever decided elsewhere needs none.
        priority: if is_tapped { Priority::Usual } else { Priority::Silent },
        emoji: match action.status {
            Status::Approved | Status::Executing | Status::Executed => "white_check_mark",
            Status::Failed | Status::OutcomeUnknown => "warning",
            Status::Rejected | Status::Expired | Status::Cancelled => "no_entry_sign",
            Status::AwaitingApproval | Status::LeftToClient => "hourglass",
        },
        link: message.link.map(str::to_owned),
        buttons: Vec::new(),
    }
}

pub fn refusal(id: &ActionId, reason: &str) -> Push {
    Push {
        sequence: format!("{id}-tap"),
        title: "That tap changed nothing".into(),
        text: text::brief(reason, LONGEST_NOTE),
        emoji: "warning",
        ..Push::default()
    }
}

pub fn summary(calls: usize, sound: Sound) -> Push {
    Push {
        sequence: SUMMARY.into(),
        title: format!("{} without a push", text::count(calls, "more call")),
        text: "Too many calls went unanswered, so new ones wait their turn. Each answer lets one through. `countersign pending` lists all that wait.".into(),
        priority: if sound == Sound::Ring { Priority::High } else { Priority::Silent },
        emoji: "hourglass",
        ..Push::default()
    }
}
