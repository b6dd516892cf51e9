//! What is left of a message that ntfy hands to Firebase, which takes 4,000 bytes.

use serde_json::{Value, json};

const LIMIT: usize = 4000;

/// As Go writes it.
fn encoded(value: &Value) -> String {
    value.to_string().replace('<', "\\u003c").replace('>', "\\u003e").replace('&', "\\u0026")
}

/// Cuts the text, without a mark.
pub fn deliver(message: &mut Value) {
    let field = |name: &str| message[name].as_str().unwrap_or_default().to_owned();
    let text = field("message");
    let data = json!({
        "id": field("id"), "time": message["time"].to_string(), "event": "message", "topic": field("topic"),
        "sequence_id": field("sequence_id"), "priority": message["priority"].to_string(), "tags": message["tags"][0],
        "click": field("click"), "icon": "", "title": field("title"), "message": text, "content_type": "", "encoding": "",
        "actions": encoded(&message["actions"]),
    });
    let mut payload = data.clone();
    payload["aps"] = json!({
        "alert": { "title": field("title"), "body": text[..text.floor_char_boundary(100)] }, "mutable-content": 1,
        "sound": { "critical": 1, "name": "default", "volume": 1 }, "interruption-level": "critical",
    });
    let apns = json!({ "headers": { "apns-push-type": "alert", "apns-priority": "10" }, "payload": payload });
    let size = encoded(
        &json!({ "data": data, "android": { "priority": "high" }, "apns": apns, "topic": field("topic") }),
    )
    .len();
    if size > LIMIT {
        message["message"] =
            text[..text.floor_char_boundary(text.len().saturating_sub(size - LIMIT + 16))].into();
    }
}
