//! Subscribes the phone to its topic, and proves with a push that its taps arrive.

use std::time::Duration;

use crate::action::{Secret, random_text, text};
use crate::cli::output::{BOLD, DIM, warn};
use crate::cli::terminal::{self, PassingScreen};
use crate::cli::{Result, qr};
use crate::config::{Ntfy, Phone};
use crate::notify::ntfy::{self, Button, Heard, Priority, Push, Stream};

/// All of the set-up's pushes replace each other.
const SEQUENCE: &str = "countersign-setup";
pub const PATIENCE: Duration = Duration::from_secs(15 * 60);

pub async fn send(service: &Ntfy, push: Push) -> Result {
    let sent = ntfy::publish(service, &Push { sequence: SEQUENCE.into(), ..push }).await;
    sent.map_err(|undelivered| format!("the server did not take the push: {}", undelivered.cause()).into())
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
pub async fn await_tap(phone: &Phone, service: &Ntfy) -> Result {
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
    say!("Subscribe to this topic, on {}. Only Android takes the code.", phone.server_in_words());
    // On a screen of 24 rows, a large code leaves room only for the two lines below it.
    qr::print(&app_link(phone));
    say!("Scan this, or in the {BOLD}ntfy{BOLD:#} app tap + and enter {BOLD}{}{BOLD:#}", phone.topic);
    say!("Then tap {BOLD}Approve{BOLD:#} in the test push. {DIM}Enter sends it again. Ctrl-C stops.{DIM:#}");
    let resend = async {
        loop {
            terminal::enter().await;
            let _ = send(service, test()).await.inspect_err(|failure| warn(&failure.0));
        }
    };
    let answer = tokio::select! {
        answer = tokio::time::timeout(PATIENCE, answer(service, &yes, &no)) => answer.ok().flatten(),
        () = resend => None,
    };
    drop(screen);
    if !answer.ok_or("no tap came in 15 minutes, so nothing was set up")? {
        return Err("the phone answered Reject, so nothing was set up".into());
    }
    let text = "Held calls come here from now on.".into();
    // The tap has shown all that this could.
    let _ = send(
        service,
        Push { title: "This phone is set up".into(), text, emoji: "white_check_mark", ..Push::default() },
    )
    .await;
    Ok(())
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

/// The phone is removed whether or not this arrives.
pub async fn say_goodbye(service: &Ntfy) {
    let text = "Its buttons and links no longer decide. You can unsubscribe from this topic.".into();
    let push =
        Push { title: "This phone was removed".into(), text, emoji: "no_entry_sign", ..Push::default() };
    let _ = send(service, push).await;
}
