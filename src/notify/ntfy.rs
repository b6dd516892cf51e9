//! A push through ntfy. Tapping it opens the review page.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use reqwest::RequestBuilder;
use serde_json::json;

use super::message::{CUT_NOTICE, Message};
use super::{Undelivered, describe_status, post, status_of};
use crate::action::RiskLevel;
use crate::config::Ntfy;
use crate::gate::Room;

/// By way of Firebase a push has this many bytes, and ntfy cuts the message to fit, without a mark.
const PUSH_SIZE: usize = 4000;

/// What a push holds beside its texts.
const ENVELOPE: usize = 950;

/// For Apple's alert, the start of the message is copied once more.
const ALERT_LENGTH: usize = 100;

/// How much of the call surely arrives. ntfy copies each text to several places in a push.
fn room(service: &Ntfy, message: &Message<'_>) -> usize {
    let size = |text: &str| Room::Ntfy.size(text);
    let (shown, _) = message.fit(Room::Ntfy, usize::MAX);
    let alert: String = shown.sections().join("\n").chars().take(ALERT_LENGTH).collect();
    let others = 3 * size(service.topic.expose())
        + 3 * size(&shown.question)
        + 4 * size(message.link.unwrap_or_default());
    // The notice is longer than the line with the code, and a message has one or the other.
    (PUSH_SIZE.saturating_sub(ENVELOPE + others + size(&alert)) / 2).saturating_sub(size(CUT_NOTICE) + 10)
}

/// ntfy decodes RFC 2047 words in a title, once. Inside such a word, they stay text.
fn literal(title: String) -> String {
    if title.contains("=?") { format!("=?utf-8?b?{}?=", STANDARD.encode(title)) } else { title }
}

pub async fn send(service: &Ntfy, message: &Message<'_>) -> Result<(), Undelivered> {
    let ((shown, notice), action) = (message.fit(Room::Ntfy, room(service, message)), message.action);
    let mut lines: Vec<_> = shown.sections().into_iter().map(str::to_owned).collect();
    lines.extend(notice.map(str::to_owned));
    let code = message.code(shown.whole);
    lines.extend(code.map(|code| format!("\nCode for the chat: {}", code.expose())));

    // JSON, because a header could not carry an agent's text safely.
    let mut body = json!({
        "topic": service.topic.expose(),
        "title": literal(shown.question),
        "message": lines.join("\n"),
        "priority": if action.requirement.risk.level == Some(RiskLevel::Critical) { 5 } else { 4 },
        "tags": ["lock"],
    });
    if let Some(link) = message.link {
        body["click"] = link.into();
        body["actions"] = json!([{ "action": "view", "label": "Review", "url": link, "clear": true }]);
    }
    let fill = |request| with_credentials(service, request).json(&body);
    post((&service.server, service.ca_file.as_deref()), fill, |status| matches!(status.as_u16(), 400 | 413))
        .await
        .map(drop)
}

fn with_credentials(service: &Ntfy, request: RequestBuilder) -> RequestBuilder {
    let request = request.headers(service.headers.clone());
    match &service.token {
        Some(token) => request.bearer_auth(token.expose()),
        None => request,
    }
}

/// Asks whether the topic may be read. A token that may only publish gets 403 there, and is fine.
pub async fn try_out(service: &Ntfy) -> Result<(), String> {
    let url = service
        .server
        .join(&format!("./{}/auth", service.topic.expose()))
        .map_err(|error| error.to_string())?;
    let status = status_of((&url, service.ca_file.as_deref()), |client| {
        with_credentials(service, client.get(url.clone()))
    })
    .await?;
    match status.as_u16() {
        403 if service.token.is_some() || !service.headers.is_empty() => Ok(()),
        401 | 403 | 429 | 500.. => Err(describe_status(status)),
        _ => Ok(()),
    }
}
