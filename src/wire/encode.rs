//! Writes JSON-RPC messages. Each function gives one, on one line, without the line break.

use rmcp::model::RequestId;
use serde::Serialize;
use serde_json::Value;

use super::{Body, Reply};

fn plain(bytes: &mut Vec<u8>, value: &(impl Serialize + ?Sized)) {
    // Writing JSON values to memory cannot fail.
    let _ = serde_json::to_writer(bytes, value);
}

/// Looks at many bytes at a time, which serde_json does not.
fn needs_escapes(text: &str) -> bool {
    text.as_bytes().chunks(256).any(|chunk| {
        chunk.iter().fold(false, |found, byte| found | (*byte < 0x20) | (*byte == b'"') | (*byte == b'\\'))
    })
}

/// Leaves room for the end of the message, so that a long text is not moved again.
fn copy(bytes: &mut Vec<u8>, text: &[u8]) {
    bytes.reserve(text.len() + 128);
    bytes.extend_from_slice(text);
}

/// The bytes that serde_json would write. Long text without escapes, such as an image, is just copied.
fn value(bytes: &mut Vec<u8>, json: &Value) {
    match json {
        Value::String(text) if text.len() > 64 && !needs_escapes(text) => {
            bytes.push(b'"');
            copy(bytes, text.as_bytes());
            bytes.push(b'"');
        }
        Value::Array(items) => list(bytes, *b"[]", items, value),
        Value::Object(fields) => object(bytes, fields),
        other => plain(bytes, other),
    }
}

fn list<T>(
    bytes: &mut Vec<u8>,
    [open, close]: [u8; 2],
    items: impl IntoIterator<Item = T>,
    write: impl Fn(&mut Vec<u8>, T),
) {
    bytes.push(open);
    for (index, item) in items.into_iter().enumerate() {
        bytes.extend((index > 0).then_some(b','));
        write(bytes, item);
    }
    bytes.push(close);
}

fn object<'a>(bytes: &mut Vec<u8>, fields: impl IntoIterator<Item = (impl AsRef<str>, &'a Value)>) {
    list(bytes, *b"{}", fields, |bytes, (key, field)| {
        plain(bytes, key.as_ref());
        bytes.push(b':');
        value(bytes, field);
    });
}

/// `last` writes the value of `key`.
fn envelope(
    id: Option<Option<&RequestId>>,
    method: Option<&str>,
    key: &str,
    last: impl FnOnce(&mut Vec<u8>),
) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(512);
    bytes.extend_from_slice(br#"{"jsonrpc":"2.0""#);
    if let Some(id) = id {
        bytes.extend_from_slice(br#","id":"#);
        plain(&mut bytes, &id);
    }
    if let Some(method) = method {
        bytes.extend_from_slice(br#","method":"#);
        plain(&mut bytes, method);
    }
    for part in [",\"", key, "\":"] {
        bytes.extend_from_slice(part.as_bytes());
    }
    last(&mut bytes);
    bytes.push(b'}');
    bytes
}

pub fn request<'a>(
    id: &RequestId,
    method: &str,
    params: impl IntoIterator<Item = (impl AsRef<str>, &'a Value)>,
) -> Vec<u8> {
    envelope(Some(Some(id)), Some(method), "params", |bytes| object(bytes, params))
}

pub fn notification(method: &str, params: &impl Serialize) -> Vec<u8> {
    envelope(None, Some(method), "params", |bytes| plain(bytes, params))
}

pub fn response(id: Option<&RequestId>, reply: &Reply<Body>) -> Vec<u8> {
    match reply {
        Ok(Body::Json(result)) => envelope(Some(id), None, "result", |bytes| value(bytes, result)),
        Ok(Body::Verbatim(result)) => envelope(Some(id), None, "result", |bytes| copy(bytes, result.bytes())),
        Err(error) => envelope(Some(id), None, "error", |bytes| plain(bytes, error)),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    #[test]
    fn long_text_is_written_as_serde_json_writes_it() {
        for last in (0..=255).map(char::from) {
            let result = json!({ "a\n": [[], {}, 1, null, format!("{}{last}", "x".repeat(300))] });
            let expected = json!({ "jsonrpc": "2.0", "id": null, "result": result }).to_string();
            assert_eq!(super::response(None, &Ok(result.into())), expected.as_bytes());
        }
    }
}
