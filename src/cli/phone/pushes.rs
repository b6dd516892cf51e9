//! Subscribes the phone to its topic, and proves with a push that its taps arrive.

use std::time::Duration;

use super::INTERRUPTED;
use crate::action::{Secret, random_text};
use crate::cli::output::{BOLD, DIM, warn};
use crate::cli::signals::Signals;
use crate::cli::terminal::{self, PassingScreen};
use crate::cli::{Result, qr};
use crate::config::{Ntfy, Phone};
use crate::formats::text;
use crate::notify::ntfy::{self, Button, Heard, Priority, Push, Stream};

/// All of the set-up's pushes replace each other.
const SEQUENCE: &str = "countersign-setup";
pub const PATIENCE: Duration = Duration::from_secs(15 * 60);

/// How long a push on which nothing depends may take.
const COURTESY: Duration = Duration::from_secs(3);

/// Errors about a channel name its keys in the policy. This puts the options of `phone` in their place.
pub fn with_option_names(cause: &str) -> String {
    cause.replace("the channel's `token` or `headers`", "--token").replace("`ca_file`", "--ca-file")
}

pub async fn send(service: &Ntfy, push: Push) -> Result {
    let sent = ntfy::publish(service, &Push { sequence: SEQUENCE.into(), ..push }).await;
    sent.map_err(|undelivered| {
        let cause = with_option_names(&undelivered.cause());
        let may_name_a_topic = service.topic.server.path() != "/" && cause.starts_with("HTTP 404");
        let help = if may_name_a_topic {
            "\n  help: --server takes an ntfy server's URL, without a topic"
        } else {
            ""
        };
        format!("the server did not take the push: {cause}{help}").into()
    })
}

/// What the Android app subscribes by.
fn app_link(phone: &Phone) -> String {
    let server = phone.server_in_words();
    match server.strip_prefix("http://") {
        Some(rest) => format!("ntfy://{rest}/{}?secure=false", phone.topic),
        None => format!("ntfy://{}/{}", server.trim_start_matches("https://"), phone.topic),
    }
}

/// Succeeds once the phone has approved the test push.
pub async fn await_tap(phone: &Phone, service: &Ntfy, signals: &mut Signals) -> Result {
    let (yes, no) = (Secret::new(random_text(32)), Secret::new(random_text(32)));
    let test = || Push {
        title: "Use this phone with Countersign?".into(),
        text: format!(
            "Tap Approve, and it can decide your agent's calls as {}.",
            text::one_line(&phone.reviewer)
        ),
        priority: Priority::High,
        emoji: "lock",
        buttons: [("Approve", &yes), ("Reject", &no)]
            .map(|(label, token)| Button::Post { label, token: token.expose().into() })
            .into(),
        ..Push::default()
    };
    send(service, test()).await?;
    terminal::forget_typing().await;
    let screen = PassingScreen::open();
    // On a screen of 24 rows, the code leaves room for three lines.
    qr::print(&app_link(phone));
    say!("Android: scan this. iPhone: in ntfy, tap + and enter {BOLD}{}{BOLD:#}", phone.topic);
    say!("with the server {}", phone.server_in_words());
    say!("Then tap {BOLD}Approve{BOLD:#} in the test push. {DIM}Enter sends it again. Ctrl-C stops.{DIM:#}");
    let resend = async {
        loop {
            terminal::enter().await;
            let _ = send(service, test()).await.inspect_err(|failure| warn(&failure.0));
        }
    };
    let answered = tokio::select! {
        answer = tokio::time::timeout(PATIENCE, answer(service, &yes, &no)) => match answer {
            Ok(Some(true)) => Ok(()),
            Ok(Some(false)) => Err("the phone answered Reject, so nothing was set up"),
            Ok(None) | Err(_) => Err("no tap came in 15 minutes, so nothing was set up"),
        },
        () = resend => Err(INTERRUPTED),
        () = signals.next() => Err(INTERRUPTED),
    };
    drop(screen);
    if answered.is_err() {
        let _ = tokio::time::timeout(COURTESY, ntfy::withdraw(service, SEQUENCE)).await;
    }
    Ok(answered?)
}

async fn answer(service: &Ntfy, yes: &Secret, no: &Secret) -> Option<bool> {
    let (mut stream, mut trouble) = (Stream::new(service, service.replies.as_ref()?, None), String::new());
    loop {
        match stream.next().await {
            Heard::Message(text, _) if yes.matches(text.trim()) => return Some(true),
            Heard::Message(text, _) if no.matches(text.trim()) => return Some(false),
            Heard::Trouble(cause) if cause != trouble => {
                warn(format!("the tap cannot be heard yet: {cause}"));
                trouble = cause;
            }
            _ => {}
        }
    }
}

pub async fn say_welcome(service: &Ntfy) {
    tell(service, "white_check_mark", "This phone is set up", "Held calls come here from now on.").await;
}

/// To a phone that was removed, if the signing key opened it.
pub async fn say_goodbye(phone: Option<Phone>) {
    if let Some(service) = phone.and_then(|phone| phone.service().ok()) {
        let text = "The buttons and links of this topic no longer decide. You can unsubscribe from it.";
        tell(&service, "no_entry_sign", "This phone was removed", text).await;
    }
}

async fn tell(service: &Ntfy, emoji: &'static str, title: &str, text: &str) {
    let push = Push { title: title.into(), text: text.into(), emoji, ..Push::default() };
    let _ = tokio::time::timeout(COURTESY, send(service, push)).await;
}
