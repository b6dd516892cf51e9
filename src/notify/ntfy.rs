//! A push through ntfy. Tapping it opens the review page.

use serde_json::json;

use super::message::{CUT_NOTICE, Message, fit};
use super::{Undelivered, post};
use crate::action::RiskLevel;
use crate::config::Ntfy;

/// ntfy turns a message over 4,096 bytes into an attachment, and refuses a title over 1 KB or a JSON
/// body over 8 KB. These leave room for the link, which the body has twice.
const TITLE_BYTES: usize = 250;
const BODY_BYTES: usize = 3300;

fn bytes_in_json(c: char) -> usize {
    if matches!(c, '"' | '\\' | '\n') { 2 } else { c.len_utf8() }
}

pub async fn send(service: &Ntfy, message: &Message<'_>) -> Result<(), Undelivered> {
    let (question, action) = (message.question(), message.action);
    let (title, is_whole_title) = fit(&question, TITLE_BYTES, bytes_in_json);
    let details =
        [Some(message.context()), (!is_whole_title).then(|| question.clone()), Some(message.arguments())];
    let details = details.into_iter().flatten().collect::<Vec<_>>().join("\n");
    let (shown, is_whole) = fit(&details, BODY_BYTES, bytes_in_json);
    let mut lines = vec![shown.to_owned()];
    lines.extend((!is_whole).then(|| CUT_NOTICE.to_owned()));
    // A code decides unseen whatever the message leaves out.
    let code = message.code.as_ref().filter(|_| is_whole && action.former_definition.is_none());
    lines.extend(code.map(|code| format!("\nCode for the chat: {}", code.expose())));

    // JSON, because a header could not carry an agent's text safely.
    let mut body = json!({
        "topic": service.topic.expose(),
        "title": if is_whole_title { title.to_owned() } else { format!("{title}…") },
        "message": lines.join("\n"),
        "priority": if action.requirement.risk.level == Some(RiskLevel::Critical) { 5 } else { 4 },
        "tags": ["lock"],
    });
    if let Some(link) = &message.link {
        body["click"] = link.as_str().into();
        body["actions"] = json!([{ "action": "view", "label": "Review", "url": link, "clear": true }]);
    }
    let fill = |request: reqwest::RequestBuilder| {
        service
            .token
            .iter()
            .fold(request.headers(service.headers.clone()), |request, token| {
                request.bearer_auth(token.expose())
            })
            .json(&body)
    };
    post(&service.server, fill, |status| matches!(status.as_u16(), 400 | 413)).await.map(drop)
}
