//! A result that is relayed as its server wrote it. It is checked to be JSON, and nothing is built of it.

use rmcp::ErrorData;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::Value;
use serde_json::value::RawValue;

use crate::formats::json::{self, Duplicates};

/// The `result` of a response.
#[derive(Debug, PartialEq)]
pub enum Body {
    Json(Value),
    Verbatim(Verbatim),
}

/// A JSON object on one line, with nothing in it that the relay must act on.
#[derive(Debug, PartialEq)]
pub struct Verbatim {
    text: Vec<u8>,
    /// It has `"resultType": "complete"`. If not, it has no `resultType`.
    is_marked_complete: bool,
    max_depth: usize,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Response<'a> {
    jsonrpc: &'a str,
    id: i64,
    #[serde(borrow)]
    result: Marks<'a>,
}

/// All that the relay looks at in a result.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Marks<'a> {
    /// A `null` is no text, so it is refused here.
    #[serde(default = "no_result_type")]
    result_type: &'a str,
    task: Option<IgnoredAny>,
    #[serde(borrow)]
    structured_content: Option<&'a RawValue>,
}

/// No JSON text holds this unescaped.
const NO_RESULT_TYPE: &str = "\"";

fn no_result_type() -> &'static str {
    NO_RESULT_TYPE
}

/// Whether it may have half of a surrogate pair, which must be mended.
fn has_surrogate(bytes: &[u8]) -> bool {
    memchr::memmem::find_iter(bytes, br"\u").any(|at| matches!(bytes.get(at + 2), Some(b'd' | b'D')))
}

impl Verbatim {
    /// The id and the result of a plain response. `None` for any other message, which must then be parsed.
    pub(super) fn of_response(message: &[u8], max_depth: usize) -> Option<(i64, Self)> {
        let inside = message.trim_ascii().strip_prefix(b"{")?.strip_suffix(b"}")?;
        // Only the result can have brackets, since the other two fields are a version and a number.
        let text = inside.get(memchr::memchr2(b'{', b'[', inside)?..=memchr::memrchr(b'}', inside)?)?;
        let Response { jsonrpc, id, result } = serde_json::from_str(str::from_utf8(message).ok()?).ok()?;
        let is_plain = jsonrpc == "2.0"
            && text.starts_with(b"{")
            && matches!(result.result_type, NO_RESULT_TYPE | "complete")
            && result.task.is_none()
            && result.structured_content.is_none_or(|content| content.get().starts_with('{'))
            && memchr::memchr2(b'\n', b'\r', text).is_none()
            && !has_surrogate(text);
        let is_marked_complete = result.result_type == "complete";
        is_plain.then(|| (id, Self { text: text.to_vec(), is_marked_complete, max_depth }))
    }

    pub fn bytes(&self) -> &[u8] {
        &self.text
    }

    pub fn is_marked_complete(&self) -> bool {
        self.is_marked_complete
    }

    /// Adds `"resultType": "complete"`, unless it is there.
    pub fn mark_complete(&mut self) {
        if !std::mem::replace(&mut self.is_marked_complete, true) {
            self.text.pop();
            let is_empty = self.text.trim_ascii_end() == b"{";
            self.text.extend_from_slice(if is_empty { b"" } else { b"," });
            self.text.extend_from_slice(br#""resultType":"complete"}"#);
        }
    }
}

impl From<Value> for Body {
    fn from(result: Value) -> Self {
        Self::Json(result)
    }
}

impl Body {
    /// Fails for what is JSON and still cannot be read, such as nesting beyond the limit.
    pub fn into_json(self) -> Result<Value, ErrorData> {
        match self {
            Self::Json(result) => Ok(result),
            // The response around it was one level.
            Self::Verbatim(Verbatim { text, max_depth, .. }) => {
                json::parse(&text, Duplicates::KeepLast, max_depth - 1)
                    .map_err(|error| ErrorData::internal_error(format!("Invalid result: {error}"), None))
            }
        }
    }

    /// `None` for a verbatim one, which has nothing to act on.
    pub fn as_json(&self) -> Option<&Value> {
        match self {
            Self::Json(result) => Some(result),
            Self::Verbatim(_) => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verbatim(message: &str) -> Option<Verbatim> {
        Verbatim::of_response(message.as_bytes(), json::MAX_DEPTH).map(|(_, result)| result)
    }

    fn with_result(result: &str) -> String {
        format!(r#"{{"jsonrpc":"2.0","id":7,"result":{result}}}"#)
    }

    #[test]
    fn a_plain_result_keeps_every_byte_wherever_it_stands() {
        let result = r#"{ "z": 1.10, "content": [{"text": "}\u00e9\/ {"}], "z": 2, "structuredContent": {"task": 1} }"#;
        for message in
            [with_result(result), format!(r#" {{ "result" : {result} , "id": 7, "jsonrpc": "2.0" }} "#)]
        {
            assert_eq!(verbatim(&message).unwrap().bytes(), result.as_bytes());
        }
    }

    #[test]
    fn whatever_the_relay_must_act_on_or_mend_is_left_to_the_parser() {
        let results = [
            r#"["complete", null, {}]"#,
            r#"{"resultType":"input_required"}"#,
            r#"{"resultTyp\u0065":"task"}"#,
            r#"{"resultType":null}"#,
            r#"{"resultType":"\""}"#,
            r#"{"resultType":"complete","resultType":"task"}"#,
            r#"{"task":{"taskId":"1"}}"#,
            r#"{"structuredContent":[1]}"#,
            r#"{"a":"\ud83d"}"#,
            "{\n}",
            "{\r}",
            "{\"a\":\"\t\"}",
            r#"{"a":01}"#,
            r#"{"a":"\x"}"#,
            r#"{},"method":"elicitation/create""#,
            r#"{},"error":{}"#,
            r#"{},"result":{}"#,
            r#"{}} {"a":{}"#,
            "null",
        ];
        let others = [r#"{"jsonrpc":"1.0","id":7,"result":{}}"#, r#"{"jsonrpc":"2.0","id":"{","result":{}}"#];
        for message in results.map(with_result).into_iter().chain(others.map(String::from)) {
            assert_eq!(verbatim(&message), None, "{message}");
        }
        let not_utf8 = b"{\"jsonrpc\":\"2.0\",\"id\":7,\"result\":{\"a\":\"\xc3\"}}";
        assert_eq!(Verbatim::of_response(not_utf8, json::MAX_DEPTH), None);
    }

    #[test]
    fn a_result_is_marked_complete_once() {
        for (result, marked) in [
            ("{ }", r#"{ "resultType":"complete"}"#),
            (r#"{"a":{}}"#, r#"{"a":{},"resultType":"complete"}"#),
            (r#"{"resultType":"complete"}"#, r#"{"resultType":"complete"}"#),
        ] {
            let mut result = verbatim(&with_result(result)).unwrap();
            result.mark_complete();
            assert_eq!(result.bytes(), marked.as_bytes());
        }
    }
}
