//! A Slack message with Approve and Reject buttons, kept up to date, and the clicks that come back.

use serde_json::{Value, json};

use super::message::Message;
use super::{Undelivered, post};
use crate::action::{ActionId, Status};
use crate::config::Slack;
use crate::formats::{json, text, time};
use crate::gate::{Room, Shown, Topic};
use crate::net::http::small_body;

/// For text that is no part of the call. Escaped, it still fits the 3,000 characters of a text object.
const NOTE_LIMIT: usize = 560;

/// Slack takes a longer fallback text in a new message, and then refuses every update to it.
const FALLBACK_LIMIT: usize = 500;

/// Errors about the message itself. Any other passes, or is mended by someone while the action waits.
const FINAL_ERRORS: [&str; 10] = [
    "invalid_blocks",
    "invalid_blocks_format",
    "invalid_arguments",
    "msg_blocks_too_long",
    "msg_too_long",
    "no_text",
    "message_not_found",
    "cant_update_message",
    "edit_window_closed",
    "block_mismatch",
];

fn with_remedy(error: &str) -> String {
    let remedy = match error {
        "not_in_channel" | "channel_not_found" | "is_archived" => {
            "invite the app to the channel, and check `channel`"
        }
        "invalid_auth" | "not_authed" | "token_revoked" | "token_expired" | "account_inactive" => {
            "check `token`"
        }
        "missing_scope" => "give the app the scope chat:write",
        _ => return text::brief(error, 100),
    };
    format!("{error}: {remedy}")
}

/// Escapes Slack's three control characters.
fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// Plain text is never formatted, linked or taken for a mention.
fn plain(text: &str) -> Value {
    json!({ "type": "plain_text", "text": escaped(text), "emoji": false })
}

fn layout(message: &Message<'_>, is_superseded: bool) -> Value {
    let (action, (shown, notice)) = (message.action, message.fit(Room::Slack, usize::MAX));
    let question = &shown.question;
    // Without `expand`, Slack may fold the call away and still show Approve.
    let section = |text: &str| json!({ "type": "section", "text": plain(text), "expand": true });
    let context = |text: &str| json!({ "type": "context", "elements": [plain(text)] });
    let fallback = escaped(&format!("Approval: {}", text::cut(question, FALLBACK_LIMIT)));
    if is_superseded {
        return json!({
            "text": fallback,
            "parse": "none",
            "blocks": [section(question), context("This request has changed. See the newer message.")],
        });
    }
    let mut blocks = vec![section(question)];
    blocks.extend(shown.sections().into_iter().map(section));
    blocks.extend(notice.map(section));

    let button = |id: &str, label: &str| json!({ "type": "button", "action_id": id, "text": plain(label) });
    let deciding = |id: &str, label: &str, style: &str, tag: String| {
        let mut button = button(id, label);
        button["style"] = style.into();
        button["value"] = tag.into();
        button
    };
    let mut buttons = Vec::new();
    let mut standing = text::cut(&text::one_line(&action.standing()), NOTE_LIMIT).into_owned();
    if action.status == Status::AwaitingApproval {
        buttons.extend(shown.whole.map(|whole| deciding("approve", "Approve", "primary", whole.tag())));
        buttons.push(deciding("reject", "Reject", "danger", Shown::tag(action)));
        standing += &format!(" Expires at {}.", time::stamp(action.expires_at));
        standing
            .extend(message.code(shown.whole).map(|code| format!(" Code for the chat: {}", code.expose())));
    }
    if let Some(link) = message.link {
        let mut open = button("open", "Open the page");
        open["url"] = link.into();
        buttons.push(open);
    }
    blocks.push(context(&standing));
    blocks.extend((!buttons.is_empty()).then(|| json!({ "type": "actions", "elements": buttons })));
    json!({ "text": fallback, "parse": "none", "blocks": blocks })
}

fn address(service: &Slack, method: &str) -> url::Url {
    let mut url = service.api.clone();
    url.set_path(&format!("{}/{method}", service.api.path().trim_end_matches('/')));
    url
}

/// Slack's answer, which may say that it is not `ok`.
async fn ask(service: &Slack, url: &url::Url, body: Value) -> Result<Value, Undelivered> {
    let fill = |request: reqwest::RequestBuilder| {
        request
            .bearer_auth(service.token.expose())
            .header("content-type", "application/json; charset=utf-8")
            .body(body.to_string())
    };
    let mut response = post((url, service.ca_file.as_deref()), fill, |status| status.as_u16() == 413).await?;
    let answer = small_body(&mut response).await.map_err(|cause| Undelivered::Later(cause, None))?;
    serde_json::from_slice(&answer)
        .map_err(|_| Undelivered::Later("Slack's answer was not JSON".into(), None))
}

async fn call(service: &Slack, method: &str, mut body: Value, more: Value) -> Result<Value, Undelivered> {
    if let Some(body) = body.as_object_mut() {
        body.extend(json::object(more));
    }
    let answer = ask(service, &address(service, method), body).await?;
    match answer["error"].as_str().unwrap_or("no reason given") {
        _ if answer["ok"] == true => Ok(answer),
        error if FINAL_ERRORS.contains(&error) => Err(Undelivered::Never(error.into())),
        error => Err(Undelivered::Later(with_remedy(error), None)),
    }
}

/// Tries the token, and the app's place in the channel if it has a scope to read that.
pub(super) async fn try_out(service: &Slack) -> Result<(), String> {
    call(service, "auth.test", json!({}), Value::Null).await.map_err(Undelivered::cause)?;
    let mut url = address(service, "conversations.info");
    url.query_pairs_mut().append_pair("channel", &service.channel);
    let about = ask(service, &url, json!({})).await.unwrap_or_default();
    match &about["channel"] {
        channel if channel["is_archived"] == true => Err(with_remedy("is_archived")),
        channel if channel["is_member"] == false => Err(with_remedy("not_in_channel")),
        // A user's id is no conversation, and can be posted to all the same.
        _ if about["error"] == "channel_not_found" && service.channel.starts_with(['C', 'G']) => {
            Err(with_remedy("channel_not_found"))
        }
        _ => Ok(()),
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

/// A press of Approve or Reject.
#[derive(Clone)]
pub struct Click {
    pub user: String,
    channel: Value,
    pub action: ActionId,
    pub approves: bool,
    pub shown: Shown,
}

impl Click {
    /// `None` for any other interaction, such as the button that opens the page.
    pub fn from_body(body: &[u8]) -> Option<Self> {
        let payload = url::form_urlencoded::parse(body).find(|(name, _)| name == "payload")?.1;
        let payload: Value = serde_json::from_str(&payload).ok()?;
        let pressed = &payload["actions"][0];
        let approves = match pressed["action_id"].as_str()? {
            "approve" => true,
            "reject" => false,
            _ => return None,
        };
        let (action, shown) = Shown::from_tag(pressed["value"].as_str()?)?;
        Some(Self {
            user: payload["user"]["id"].as_str()?.to_owned(),
            channel: payload["channel"]["id"].clone(),
            action,
            approves,
            shown,
        })
    }

    /// Tells the one who clicked, and nobody else, why nothing came of it.
    pub async fn answer(self, service: Slack, reason: String) {
        let channel = if self.channel.is_string() { self.channel } else { service.channel.as_str().into() };
        let body = json!({
            "channel": channel,
            "user": self.user,
            "text": escaped(&text::cut(&text::one_line(&reason), NOTE_LIMIT)),
            "parse": "none",
            "mrkdwn": false,
        });
        if let Err(cause) =
            call(&service, "chat.postEphemeral", body, Value::Null).await.map_err(Undelivered::cause)
        {
            tracing::warn!("Slack did not take a reply to a click: {cause}");
        }
    }
}
