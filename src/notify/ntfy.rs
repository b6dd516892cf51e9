//! A push through ntfy. Tapping it opens the review page.

use serde_json::json;

use super::message::Message;
use super::{Undelivered, post};
use crate::action::RiskLevel;
use crate::config::Ntfy;
use crate::gate::Room;

pub async fn send(service: &Ntfy, message: &Message<'_>) -> Result<(), Undelivered> {
    let ((shown, notice), action) = (message.fit(Room::Ntfy), message.action);
    let mut lines = vec![shown.summary, shown.details];
    lines.extend(notice.map(str::to_owned));
    let code = message.code(shown.whole);
    lines.extend(code.map(|code| format!("\nCode for the chat: {}", code.expose())));

    // JSON, because a header could not carry an agent's text safely.
    let mut body = json!({
        "topic": service.topic.expose(),
        "title": shown.question,
        "message": lines.join("\n"),
        "priority": if action.requirement.risk.level == Some(RiskLevel::Critical) { 5 } else { 4 },
        "tags": ["lock"],
    });
    if let Some(link) = message.link {
        body["click"] = link.into();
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
