//! Asks the person at the terminal.

use std::io::Write;
use std::sync::LazyLock;

use tokio::sync::{Mutex, mpsc};

use super::Result;
use crate::gate::{agents_shell, has_terminal};

/// Read on a thread of their own, so that a question can be given up.
static LINES: LazyLock<Mutex<mpsc::UnboundedReceiver<String>>> = LazyLock::new(|| {
    let (sender, receiver) = mpsc::unbounded_channel();
    std::thread::spawn(move || {
        std::io::stdin().lines().map_while(std::io::Result::ok).try_for_each(|line| sender.send(line))
    });
    Mutex::new(receiver)
});

/// Keeps a helpful agent from running, by accident, what only a human may.
pub fn require(command: &str) -> Result {
    if has_terminal() {
        return Ok(());
    }
    let mark = agents_shell().map(|name| format!(" This shell has {name} set, so it is an agent's."));
    let message = format!(
        "`countersign {command}` needs a terminal, because only a human may run it.{} \
         An agent must ask its user to. Scripts decide actions through the REST API.",
        mark.unwrap_or_else(|| " Its input and output must not be a pipe or a file.".into())
    );
    Err(message.into())
}

/// `None` at the end of input.
pub async fn ask(question: &str) -> Option<String> {
    let mut stdout = anstream::stdout();
    let _ = write!(stdout, "{question} ").and_then(|()| stdout.flush());
    Some(LINES.lock().await.recv().await?.trim().to_owned())
}

/// Only an explicit yes is one.
pub async fn confirm(question: &str) -> bool {
    ask(&format!("{question} [y/N]"))
        .await
        .is_some_and(|answer| matches!(answer.to_lowercase().as_str(), "y" | "yes"))
}

/// Drops what was typed before a question showed, which cannot have been meant for it.
pub async fn forget_typing() {
    #[cfg(unix)]
    let _ = nix::sys::termios::tcflush(std::io::stdin(), nix::sys::termios::FlushArg::TCIFLUSH);
    let mut lines = LINES.lock().await;
    while lines.try_recv().is_ok() {}
}

/// Returns when Enter is pressed, and never at the end of input.
pub async fn enter() {
    if LINES.lock().await.recv().await.is_none() {
        std::future::pending().await
    }
}

/// The terminal's second screen. What is printed on it is gone afterwards, also from the scrollback, which an IDE's
/// agent may read.
pub struct PassingScreen(());

impl PassingScreen {
    pub fn open() -> Self {
        Self::send("\x1b[?1049h\x1b[2J\x1b[H");
        Self(())
    }

    fn send(codes: &str) {
        if std::env::var_os("TERM").is_none_or(|kind| kind != "dumb") {
            let _ = super::output::raw(codes.as_bytes());
        }
    }
}

impl Drop for PassingScreen {
    fn drop(&mut self) {
        Self::send("\x1b[2J\x1b[?1049l");
    }
}
