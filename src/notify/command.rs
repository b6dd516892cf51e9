//! Runs a program with the event on its standard input. No shell reads the agent's text.

use std::process::Stdio;

use tokio::io::AsyncWriteExt;

use super::message::Message;
use super::{SEND_LIMIT, Undelivered};
use crate::config::Program;

pub async fn run(program: &Program, message: &Message<'_>) -> Result<(), Undelivered> {
    let later = |cause: String| Undelivered::Later(cause, None);
    // Its output could reach the agent's stream or a log, and its input may hold a personal link.
    let mut command = crate::upstream::command(program).map_err(later)?;
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .map_err(|error| later(error.to_string()))?;
    let (input, event) = (child.stdin.take(), format!("{}\n", message.event()));
    let finished = tokio::time::timeout(SEND_LIMIT, async {
        if let Some(mut input) = input {
            // A program that needs only to know that something happened may not read.
            let _ = input.write_all(event.as_bytes()).await;
        }
        child.wait().await
    });
    match finished.await {
        Ok(Ok(status)) if !status.success() => Err(later(format!("the program ended with {status}"))),
        Ok(Err(error)) => Err(later(error.to_string())),
        // One that is still running is showing its pop-up, and is left to it.
        Ok(Ok(_)) | Err(_) => Ok(()),
    }
}
