//! The HTTP headers that mirror a request's body since 2026-07-28: made for upstreams, and checked
//! for agents.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::{HeaderMap, HeaderName, HeaderValue};
use serde_json::Value;

use super::meta;
use crate::action::Object;
use crate::formats::json;

pub const SESSION: &str = "mcp-session-id";
pub const VERSION: &str = "mcp-protocol-version";

/// Each mirrored header with the value that the body gives it, if any.
fn mirrored(method: &str, params: &Object, schema: &Value) -> Vec<(String, Option<String>)> {
    let mut headers = vec![("mcp-method".to_owned(), Some(method.to_owned()))];
    let name_key = match method {
        "tools/call" | "prompts/get" => Some("name"),
        "resources/read" | "resources/subscribe" | "resources/unsubscribe" => Some("uri"),
        "tasks/get" | "tasks/update" | "tasks/cancel" => Some("taskId"),
        _ => None,
    };
    headers.extend(
        name_key
            .map(|key| ("mcp-name".to_owned(), params.get(key).and_then(Value::as_str).map(str::to_owned))),
    );
    parameters(schema, params.get("arguments").unwrap_or(&Value::Null), &mut headers);
    headers
}

fn parameters(schema: &Value, arguments: &Value, headers: &mut Vec<(String, Option<String>)>) {
    for (name, property) in schema["properties"].as_object().into_iter().flatten() {
        let value = &arguments[name];
        if let Some(header) = property["x-mcp-header"].as_str() {
            let is_scalar = value.is_string() || value.is_number() || value.is_boolean();
            headers.push((
                format!("mcp-param-{}", header.to_lowercase()),
                is_scalar.then(|| json::plain(value)),
            ));
        }
        parameters(property, value, headers);
    }
}

fn base64_part(text: &str) -> Option<&str> {
    text.strip_prefix("=?base64?")?.strip_suffix("?=")
}

/// `schema` is the tool's input schema, or null.
pub fn for_request(method: &str, params: &Object, schema: &Value) -> HeaderMap {
    let header = |(name, value): (String, Option<String>)| {
        let value = value?;
        let is_plain = value.bytes().all(|byte| (0x20..0x7f).contains(&byte))
            && value.trim() == value
            && base64_part(&value).is_none();
        let text = if is_plain { value } else { format!("=?base64?{}?=", STANDARD.encode(value)) };
        Some((HeaderName::try_from(name).ok()?, HeaderValue::try_from(text).ok()?))
    };
    let version = (VERSION.to_owned(), Some(meta::MODERN.to_owned()));
    mirrored(method, params, schema).into_iter().chain([version]).filter_map(header).collect()
}

/// Says which header disagrees with the body. A missing one counts only if they are `required`.
pub fn check(
    headers: &HeaderMap,
    method: &str,
    params: &Object,
    schema: &Value,
    required: bool,
) -> Result<(), String> {
    for (name, expected) in mirrored(method, params, schema) {
        let mut values = headers.get_all(&name).iter();
        let decode = |value: &HeaderValue| {
            let text = value.to_str().ok()?.trim();
            base64_part(text).map_or(Some(text.to_owned()), |encoded| {
                String::from_utf8(STANDARD.decode(encoded).ok()?).ok()
            })
        };
        match (values.next(), expected) {
            (None, Some(_)) if required => return Err(format!("the {name} header is missing")),
            (None, _) => {}
            (Some(value), Some(expected))
                if values.next().is_none() && decode(value).as_ref() == Some(&expected) => {}
            (Some(_), _) => return Err(format!("the {name} header disagrees with the body")),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn headers_that_are_made_pass_the_check_for_their_own_body_only() {
        let schema = json!({"properties": {"to": {"properties": {"city": {"x-mcp-header": "City"}}}}});
        let call = |city: &str| json::object(json!({"name": "send", "arguments": {"to": {"city": city}}}));
        let headers = for_request("tools/call", &call("Zürich\r\nX: y"), &schema);
        assert!(headers["mcp-param-city"].to_str().unwrap().starts_with("=?base64?"));
        assert_eq!(check(&headers, "tools/call", &call("Zürich\r\nX: y"), &schema, true), Ok(()));
        assert!(
            check(&headers, "tools/call", &call("Bern"), &schema, false)
                .unwrap_err()
                .contains("mcp-param-city")
        );
        assert!(
            check(&HeaderMap::new(), "tools/call", &call("Bern"), &schema, true)
                .unwrap_err()
                .contains("missing")
        );
        assert_eq!(check(&HeaderMap::new(), "tools/call", &call("Bern"), &schema, false), Ok(()));
    }
}
