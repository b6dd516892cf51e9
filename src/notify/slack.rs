//! A Slack message with Approve and Reject buttons, kept up to date, and the clicks that come back.

use http::HeaderMap;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::message::{CUT_NOTICE, Message, fit};
use super::{Undelivered, Unverified, ensure_timely, post};
use crate::action::{ActionId, Secret, Status, hmac, text, time};
use crate::config::Slack;
use crate::gate::{Choice, Shown};
use crate::store::Topic;

/// A text object holds 3,000 characters.
const TEXT_LIMIT: usize = 2900;

/// Errors that Slack's API gives for passing trouble. Any other will not go away by itself.
const PASSING_ERRORS: [&str; 7] = [
    "ratelimited",
    "rate_limited",
    "service_unavailable",
    "request_timeout",
    "internal_error",
    "fatal_error",
    "update_failed",
];

/// Escapes Slack's three control characters, and cuts to its limit. Says whether all of it fits.
fn escaped(text: &str) -> (String, bool) {
    let (kept, is_whole) =
        fit(text, TEXT_LIMIT, |c| if matches!(c, '&' | '<' | '>') { 5 } else { c.len_utf16() });
    (kept.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;"), is_whole)
}

/// Plain text is never formatted, linked or taken for a mention.
fn plain(text: &str) -> Value {
    json!({ "type": "plain_text", "text": escaped(text).0, "emoji": false })
}

fn layout(message: &Message<'_>, is_superseded: bool) -> Value {
    let (action, question, arguments) = (message.action, message.question(), message.arguments());
    let section = |text: &str| json!({ "type": "section", "text": plain(text) });
    let context = |text: &str| json!({ "type": "context", "elements": [plain(text)] });
    let fallback = escaped(&format!("Approval: {question}")).0;
    if is_superseded {
        return json!({
            "text": fallback,
            "parse": "none",
            "blocks": [section(&question), context("This request has changed. See the newer message.")],
        });
    }
    let is_whole = escaped(&question).1 && escaped(&arguments).1;
    let mut blocks = vec![section(&question), context(&message.context()), section(&arguments)];
    blocks.extend((!is_whole).then(|| section(CUT_NOTICE)));

    let button = |id: &str, label: &str| json!({ "type": "button", "action_id": id, "text": plain(label) });
    let deciding = |id: &str, label: &str, style: &str| {
        let mut button = button(id, label);
        button["style"] = style.into();
        button["value"] = Shown::tag(action).into();
        button
    };
    let mut buttons = Vec::new();
    let mut standing = text::one_line(&action.standing());
    if action.status == Status::AwaitingApproval {
        // What cannot be read here cannot be approved here.
        buttons.extend(
            (is_whole && action.former_definition.is_none())
                .then(|| deciding("approve", "Approve", "primary")),
        );
        buttons.push(deciding("reject", "Reject", "danger"));
        standing += &format!(" Expires at {}.", time::stamp(action.expires_at));
        standing.extend(message.code.as_ref().map(|code| format!(" Code for the chat: {}", code.expose())));
    }
    if let Some(link) = &message.link {
        buttons.push(button("open", "Open the page"));
        buttons.last_mut().into_iter().for_each(|button| button["url"] = link.as_str().into());
    }
    blocks.push(context(&standing));
    blocks.extend((!buttons.is_empty()).then(|| json!({ "type": "actions", "elements": buttons })));
    json!({ "text": fallback, "parse": "none", "blocks": blocks })
}

async fn call(service: &Slack, method: &str, mut body: Value, more: Value) -> Result<Value, Undelivered> {
    body.as_object_mut().into_iter().for_each(|body| body.extend(crate::action::json::object(more.clone())));
    let mut url = service.api.clone();
    url.set_path(&format!("{}/{method}", service.api.path().trim_end_matches('/')));
    let fill = |request: reqwest::RequestBuilder| {
        request
            .bearer_auth(service.token.expose())
            .header("content-type", "application/json; charset=utf-8")
            .body(body.to_string())
    };
    let response =
        post(&url, fill, |status| status.is_client_error() && !matches!(status.as_u16(), 408 | 429)).await?;
    let answer: Value =
        response.json().await.map_err(|_| Undelivered::Later("Slack's answer was not JSON".into(), None))?;
    match text::one_line(answer["error"].as_str().unwrap_or("no reason given")) {
        _ if answer["ok"] == true => Ok(answer),
        error if PASSING_ERRORS.contains(&error.as_str()) => Err(Undelivered::Later(error, None)),
        error => Err(Undelivered::Never(error)),
    }
}

/// Returns where the message is, which the next one about this action gets as `receipt`.
pub(super) async fn send(
    service: &Slack,
    message: &Message<'_>,
    receipt: Option<&Value>,
) -> Result<Option<Value>, Undelivered> {
    let is_request = message.topic == Topic::Requested;
    if let Some(place) = receipt {
        let updated = call(service, "chat.update", layout(message, is_request), place.clone()).await;
        // An update notifies nobody, so a new request is a new message whatever became of the old.
        updated.map(drop).or_else(|error| if is_request { Ok(()) } else { Err(error) })?;
    }
    if !is_request {
        return Ok(None);
    }
    let more =
        json!({ "channel": service.channel, "mrkdwn": false, "unfurl_links": false, "unfurl_media": false });
    let posted = call(service, "chat.postMessage", layout(message, false), more).await?;
    let channel = posted.get("channel").cloned().unwrap_or_else(|| service.channel.as_str().into());
    Ok(Some(json!({ "channel": channel, "ts": posted["ts"] })))
}

/// Returns the signature, which the caller must accept only once.
pub fn verify<'a>(
    service: &Slack,
    headers: &'a HeaderMap,
    body: &[u8],
    now: Timestamp,
) -> Result<&'a str, Unverified> {
    let header = |name| headers.get(name).and_then(|value| value.to_str().ok()).ok_or(Unverified::Unsigned);
    let (timestamp, offered) = (header("x-slack-request-timestamp")?, header("x-slack-signature")?);
    let expected =
        hmac(service.signing_secret.expose().as_bytes(), &[b"v0:", timestamp.as_bytes(), b":", body]);
    if !Secret::new(format!("v0={}", hex::encode(expected))).matches(offered) {
        return Err(Unverified::Forged);
    }
    ensure_timely(timestamp, now).map(|()| offered)
}

/// A press of Approve or Reject.
pub struct Click {
    pub user: String,
    channel: Value,
    pub action: ActionId,
    pub choice: Choice,
    pub shown: Shown,
}

impl Click {
    /// `None` for any other interaction, such as the button that opens the page.
    pub fn from_body(body: &[u8]) -> Option<Self> {
        let payload = url::form_urlencoded::parse(body).find(|(name, _)| name == "payload")?.1;
        let payload: Value = serde_json::from_str(&payload).ok()?;
        let pressed = &payload["actions"][0];
        let choice = match pressed["action_id"].as_str()? {
            "approve" => Choice::APPROVE,
            "reject" => Choice::Reject,
            _ => return None,
        };
        let (action, shown) = Shown::from_tag(pressed["value"].as_str()?)?;
        Some(Self {
            user: payload["user"]["id"].as_str()?.to_owned(),
            channel: payload["channel"]["id"].clone(),
            action,
            choice,
            shown,
        })
    }

    /// Tells the one who clicked, and nobody else, why nothing came of it.
    pub async fn answer(self, service: Slack, reason: String) {
        let channel = if self.channel.is_string() { self.channel } else { service.channel.as_str().into() };
        let body = json!({
            "channel": channel,
            "user": self.user,
            "text": escaped(&text::one_line(&reason)).0,
            "parse": "none",
        });
        if let Err(Undelivered::Later(cause, _) | Undelivered::Never(cause)) =
            call(&service, "chat.postEphemeral", body, Value::Null).await
        {
            tracing::warn!("Slack did not take a reply to a click: {cause}");
        }
    }
}
