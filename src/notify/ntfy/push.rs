//! A push as ntfy takes it, and how much text surely arrives in one.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use crate::config::{Ntfy, NtfyTopic};
use crate::gate::Room;

/// By way of Firebase a push has this many bytes, and ntfy cuts the message to fit, without a mark.
const PUSH_SIZE: usize = 4000;

/// What a push holds beside its texts and its buttons.
const ENVELOPE: usize = 750;

/// What ntfy adds to a button, such as an id.
const BUTTON_ENVELOPE: usize = 45;

/// For Apple's alert, the start of the message is copied once more.
const ALERT_LENGTH: usize = 100;

#[derive(Default)]
pub struct Push {
    /// A push replaces an earlier one that has the same.
    pub sequence: String,
    pub title: String,
    pub text: String,
    pub priority: Priority,
    /// The short code of the emoji before the title.
    pub emoji: &'static str,
    /// What a tap on the push itself opens.
    pub link: Option<String>,
    pub buttons: Vec<Button>,
}

#[derive(Clone, Copy, Default)]
pub enum Priority {
    Silent = 2,
    #[default]
    Usual = 3,
    High = 4,
    Urgent = 5,
}

pub enum Button {
    /// Posts the token to the topic of replies.
    Post {
        label: &'static str,
        token: String,
    },
    Open {
        label: &'static str,
        link: String,
    },
}

impl Button {
    fn to_json(&self, service: &Ntfy) -> Value {
        match self {
            Self::Open { label, link } => {
                json!({ "action": "view", "label": label, "url": link, "clear": true })
            }
            Self::Post { label, token } => {
                let url = service.replies.as_ref().map(NtfyTopic::url_without_credentials);
                let mut button =
                    json!({ "action": "http", "label": label, "url": url, "body": token, "clear": true });
                if let Some(token) = &service.reply_token {
                    button["headers"] = json!({ "Authorization": format!("Bearer {}", token.expose()) });
                }
                button
            }
        }
    }
}

/// ntfy decodes RFC 2047 words in a title, once. Inside such a word, they stay text.
fn literal(title: &str) -> String {
    if title.contains("=?") { format!("=?utf-8?b?{}?=", STANDARD.encode(title)) } else { title.to_owned() }
}

impl Push {
    /// JSON, because a header could not carry an agent's text safely.
    pub(super) fn to_json(&self, service: &Ntfy) -> Value {
        let mut body = json!({
            "topic": service.topic.name.expose(),
            "sequence_id": self.sequence,
            "title": literal(&self.title),
            "message": self.text,
            "priority": self.priority as u8,
            "tags": [self.emoji],
        });
        if let Some(link) = &self.link {
            body["click"] = link.as_str().into();
        }
        if !self.buttons.is_empty() {
            body["actions"] = self.buttons.iter().map(|button| button.to_json(service)).collect();
        }
        body
    }

    /// How much surely arrives of a text that starts as this one does. ntfy copies each part to several places.
    pub(super) fn room(&self, service: &Ntfy) -> usize {
        let size = |text: &str| Room::Ntfy.size(text);
        let buttons =
            self.buttons.iter().map(|button| size(&button.to_json(service).to_string()) + BUTTON_ENVELOPE);
        let twice =
            size(&self.sequence) + size(self.link.as_deref().unwrap_or_default()) + buttons.sum::<usize>();
        let thrice = size(service.topic.name.expose()) + size(&self.title);
        let alert = size(&self.text.chars().take(ALERT_LENGTH).collect::<String>());
        PUSH_SIZE.saturating_sub(ENVELOPE + 3 * thrice + 2 * twice + alert) / 2
    }
}
