//! JSON-RPC messages whose payloads stay plain JSON, so that no field or digit is lost.

use std::sync::LazyLock;

use regex::bytes::Regex;
use rmcp::ErrorData;
use rmcp::model::{ErrorCode, RequestId};
use serde_json::Value;

use super::verbatim::{Body, Verbatim};
use crate::action::Object;
use crate::config::{Limits, Size};
use crate::formats::json::{self, Duplicates};

pub type Reply<T = Value> = Result<T, ErrorData>;

#[derive(Debug, PartialEq)]
pub enum Message {
    Request { id: RequestId, method: String, params: Object },
    Notification { method: String, params: Object },
    Response { id: Option<RequestId>, reply: Reply<Body> },
}

/// Input that is not a message, with as much of its envelope as could be made out.
#[derive(Debug, PartialEq)]
pub struct Fault {
    pub id: Option<RequestId>,
    pub error: ErrorData,
    /// It has no `method`, so an `id` names a request of ours.
    pub is_response: bool,
}

/// One line, body or event.
#[derive(Debug)]
pub struct Frame {
    pub messages: Vec<Result<Message, Fault>>,
    pub is_batch: bool,
    pub size: usize,
}

#[derive(Clone, Copy)]
pub struct Codec {
    pub max_size: Size,
    max_depth: usize,
    /// An agent's input is judged, so it must mean one thing to every parser.
    strict: bool,
}

impl Codec {
    pub fn for_agents(limits: &Limits) -> Self {
        Self { max_size: limits.message_size, max_depth: limits.json_depth, strict: true }
    }

    pub fn for_upstreams(limits: &Limits) -> Self {
        Self { strict: false, ..Self::for_agents(limits) }
    }

    pub fn decode(&self, bytes: &[u8]) -> Frame {
        let text = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes);
        if !self.strict
            && let Some((id, result)) = Verbatim::of_response(text, self.max_depth)
        {
            let response =
                Message::Response { id: Some(RequestId::Number(id)), reply: Ok(Body::Verbatim(result)) };
            return Frame { messages: vec![Ok(response)], is_batch: false, size: bytes.len() };
        }
        let parse = |text: &[u8]| {
            json::parse(
                text,
                if self.strict { Duplicates::Refuse } else { Duplicates::KeepLast },
                self.max_depth,
            )
        };
        let parsed = parse(text).or_else(|error| if self.strict { Err(error) } else { parse(&repair(text)) });
        let (messages, is_batch) = match parsed {
            Ok(Value::Array(items)) if !items.is_empty() => {
                (items.into_iter().map(|item| self.message(item)).collect(), true)
            }
            Ok(value) => (vec![self.message(value)], false),
            Err(error) if error.is_data() => (
                vec![Err(Fault::salvaged(
                    text,
                    text,
                    ErrorData::invalid_request(format!("Invalid request: {error}"), None),
                ))],
                false,
            ),
            Err(error) => (
                vec![Err(Fault::salvaged(
                    text,
                    text,
                    ErrorData::parse_error(format!("Parse error: {error}"), None),
                ))],
                false,
            ),
        };
        Frame { messages, is_batch, size: bytes.len() }
    }

    fn message(&self, mut value: Value) -> Result<Message, Fault> {
        // The gate's ids are whole numbers. Servers send them back as `1.0` or `"1"`.
        if !self.strict
            && value.get("method").is_none()
            && let Some(id) = value.get_mut("id").filter(|id| !id.is_i64())
            && let Ok(number) = json::plain(id).trim().parse::<f64>()
            && number.fract() == 0.0
        {
            *id = (number as i64).into();
        }
        message(value)
    }

    /// Stands for a message over the limit, of which only the two ends were kept.
    pub fn oversized(&self, head: &[u8], tail: &[u8]) -> Frame {
        let error = ErrorData::invalid_request(
            format!("The message is larger than the limit of {} (limits.message_size).", self.max_size),
            None,
        );
        Frame { messages: vec![Err(Fault::salvaged(head, tail, error))], is_batch: false, size: 0 }
    }
}

fn pattern(source: &str) -> Option<Regex> {
    Regex::new(source).ok()
}

/// Servers that cut strings leave half of a surrogate pair or of a UTF-8 character. One bad
/// character must not cost the whole result.
fn repair(text: &[u8]) -> Vec<u8> {
    static ESCAPE: LazyLock<Option<Regex>> = LazyLock::new(|| {
        pattern(r"(?i-u)\\ud[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2}|(\\ud[89a-f][0-9a-f]{2})|\\.")
    });
    let text = String::from_utf8_lossy(text);
    let replace = |found: &regex::bytes::Captures<'_>| {
        if found.get(1).is_some() { br"\ufffd".to_vec() } else { found[0].to_vec() }
    };
    ESCAPE
        .as_ref()
        .map(|escape| escape.replace_all(text.as_bytes(), replace).into_owned())
        .unwrap_or_default()
}

impl Fault {
    /// Finds the id before the first nested value or after the last, so that the sender need not
    /// wait forever.
    fn salvaged(head: &[u8], tail: &[u8], error: ErrorData) -> Self {
        const ID: &str = r#""id"\s*:\s*(-?\d+|"[^"\\]*")\s*"#;
        static FIRST: LazyLock<Option<Regex>> =
            LazyLock::new(|| pattern(&format!(r"(?-u)^\s*\{{[^{{\[]*?{ID},")));
        static LAST: LazyLock<Option<Regex>> =
            LazyLock::new(|| pattern(&format!(r#"(?-u),\s*{ID}(,\s*"jsonrpc"\s*:\s*"2.0"\s*)?\}}\s*$"#)));
        static ANSWER: LazyLock<Option<Regex>> =
            LazyLock::new(|| pattern(r#"(?-u)^\s*\{[^{\[]*"(result|error)"\s*:"#));
        let (head, tail) = (&head[..head.len().min(512)], &tail[tail.len().saturating_sub(512)..]);
        let find = |pattern: &Option<Regex>, text: &[u8]| {
            request_id(serde_json::from_slice(&pattern.as_ref()?.captures(text)?[1]).ok()?)
        };
        let is_response = ANSWER.as_ref().is_some_and(|answer| answer.is_match(head));
        Self { id: find(&FIRST, head).or_else(|| find(&LAST, tail)), error, is_response }
    }
}

fn request_id(value: Value) -> Option<RequestId> {
    match value {
        Value::String(text) => Some(RequestId::String(text.into())),
        other => other.as_i64().map(RequestId::Number),
    }
}

fn message(value: Value) -> Result<Message, Fault> {
    let names = ["jsonrpc", "id", "method", "params", "result", "error"];
    let [version, written_id, method, params, result, error] = json::into_fields(json::object(value), names);
    let has_id = written_id.is_some();
    let id = written_id.and_then(request_id);
    let is_response = method.is_none() && (result.is_some() || error.is_some());
    let fault = |code, cause: &str| {
        Err(Fault {
            id: id.clone(),
            error: ErrorData::new(code, format!("Invalid request: {cause}"), None),
            is_response,
        })
    };
    if version.is_none_or(|version| version != "2.0") {
        return fault(ErrorCode::INVALID_REQUEST, "a message is an object with \"jsonrpc\": \"2.0\"");
    }
    if is_response {
        let reply = match error.filter(|error| !error.is_null()) {
            Some(error) => Err(error_data(error)),
            None => Ok(result.unwrap_or_default().into()),
        };
        return Ok(Message::Response { id, reply });
    }
    let Some(Value::String(method)) = method else {
        return fault(ErrorCode::INVALID_REQUEST, "`method` must be a string");
    };
    let params = match params {
        Some(Value::Object(params))
            if json::field(&params, "_meta").is_none_or(|meta| meta.is_object() || meta.is_null()) =>
        {
            params
        }
        None | Some(Value::Null) => Object::new(),
        Some(_) => return fault(ErrorCode::INVALID_PARAMS, "`params` and its `_meta` must be objects"),
    };
    match id.clone() {
        Some(id) => Ok(Message::Request { id, method, params }),
        None if has_id => fault(ErrorCode::INVALID_REQUEST, "`id` must be a string or a 64-bit integer"),
        None => Ok(Message::Notification { method, params }),
    }
}

/// Reads a JSON-RPC error object, however sloppy.
pub fn error_data(error: Value) -> ErrorData {
    let code = error["code"]
        .as_i64()
        .and_then(|code| code.try_into().ok())
        .map_or(ErrorCode::INTERNAL_ERROR, ErrorCode);
    let message = error.get("message").map_or_else(|| json::plain(&error), json::plain);
    ErrorData::new(code, message, json::object(error).swap_remove("data"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn first(codec: Codec, text: &str) -> Result<Message, Fault> {
        codec.decode(text.as_bytes()).messages.remove(0)
    }

    fn agents() -> Codec {
        Codec::for_agents(&Limits::default())
    }

    #[test]
    fn a_fault_keeps_its_id_and_code() {
        let cases = [
            ("junk", None, -32700),
            ("[]", None, -32600),
            (r#"{"jsonrpc":"2.0","id":7,"method":"m","params":{"a":1,"a":2}}"#, Some(7), -32600),
            (r#"{"method":"m","params":{"id":1,"a":1,"a":2},"jsonrpc":"2.0","id":8}"#, Some(8), -32600),
            (r#"{"jsonrpc":"1.0","id":9,"method":"m"}"#, Some(9), -32600),
            (r#"{"jsonrpc":"2.0","id":1,"method":"m","params":[1]}"#, Some(1), -32602),
            (r#"{"jsonrpc":"2.0","id":1.5,"method":"m"}"#, None, -32600),
            (r#"{"jsonrpc":"2.0","id":null,"method":"m"}"#, None, -32600),
        ];
        for (text, id, code) in cases {
            let fault = first(agents(), text).unwrap_err();
            assert_eq!((fault.id, fault.error.code.0), (id.map(RequestId::Number), code), "{text}");
        }
    }

    #[test]
    fn half_a_character_is_refused_from_an_agent_and_mended_from_an_upstream() {
        let text = r#"{"jsonrpc":"2.0","id":1,"result":["\ud83d","\ud83d\ude00","\\ud83d"]}"#;
        assert!(first(agents(), text).unwrap_err().is_response);
        let Ok(Message::Response { reply, .. }) = first(Codec::for_upstreams(&Limits::default()), text)
        else {
            panic!("not mended")
        };
        assert_eq!(reply, Ok(serde_json::json!(["\u{fffd}", "😀", "\\ud83d"]).into()));
    }
}
