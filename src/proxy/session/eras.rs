//! What differs between the protocol's two eras: before 2026-07-28 ("legacy") and since ("modern").

use rmcp::ErrorData;
use rmcp::model::ErrorCode;
use serde_json::{Value, json};

use crate::action::Object;
use crate::formats::text;
use crate::upstream::Profile;
use crate::wire::{Body, Reply, meta};

/// What a client says of itself is kept for as long as it stays, and repeated to its servers.
const LARGEST_INTRODUCTION: usize = 256 << 10;

pub fn check_introduction(method: &str, params: &Object) -> Result<(), ErrorData> {
    let parts = match method {
        "initialize" => [params.get("capabilities"), params.get("clientInfo")],
        _ => [meta::get(params, meta::CAPABILITIES), meta::get(params, meta::CLIENT_INFO)],
    };
    let size: usize = parts.into_iter().flatten().map(|part| part.to_string().len()).sum();
    if size > LARGEST_INTRODUCTION {
        return Err(ErrorData::invalid_params(
            "The client's capabilities and info are larger than the 256 KiB that they may be.",
            None,
        ));
    }
    Ok(())
}

/// The profile in a request's `_meta`, as 2026-07-28 has it.
pub fn inline_profile(params: &Object) -> Option<Profile> {
    Some(Profile {
        revision: meta::get(params, meta::VERSION)?.as_str()?.to_owned(),
        capabilities: meta::get(params, meta::CAPABILITIES).filter(|declared| declared.is_object())?.clone(),
        info: meta::get(params, meta::CLIENT_INFO).cloned().unwrap_or_default(),
    })
}

/// Refuses a question that the client has not declared that it can answer.
pub fn ensure_capable(profile: &Profile, method: &str, params: &Object) -> Result<(), ErrorData> {
    let declared = &profile.capabilities;
    let is_capable = match method {
        "roots/list" => declared.get("roots").is_some(),
        "sampling/createMessage" => declared.get("sampling").is_some(),
        "elicitation/create" if meta::text(params, "mode") == "url" => {
            declared["elicitation"].get("url").is_some()
        }
        // A bare `elicitation: {}` means forms.
        "elicitation/create" => declared["elicitation"]
            .as_object()
            .is_some_and(|modes| modes.contains_key("form") || !modes.contains_key("url")),
        _ => !profile.is_modern(),
    };
    if is_capable {
        Ok(())
    } else {
        Err(ErrorData::new(
            ErrorCode::METHOD_NOT_FOUND,
            format!("The client does not support {method}."),
            None,
        ))
    }
}

pub fn unknown_method(method: &str, hint: &str) -> ErrorData {
    ErrorData::new(
        ErrorCode::METHOD_NOT_FOUND,
        format!("Method not found: {}{hint}", text::cut(method, 100)),
        None,
    )
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    ToolResult,
    ToolList,
    /// Another result that carries hints for caches since 2026-07-28.
    Cacheable,
    Other,
}

impl Kind {
    pub fn of(method: &str) -> Self {
        match method {
            "tools/call" | "tasks/result" => Self::ToolResult,
            "tools/list" => Self::ToolList,
            "prompts/list"
            | "resources/list"
            | "resources/templates/list"
            | "resources/read"
            | "skills/list"
            | "skills/get" => Self::Cacheable,
            _ => Self::Other,
        }
    }
}

/// As [`for_client`], but a verbatim result is parsed only if something must be taken out of it.
pub fn body_for_client(kind: Kind, result: Body, is_modern: bool) -> Reply<Body> {
    match result {
        Body::Verbatim(mut result) if kind == Kind::ToolResult && is_modern => {
            result.mark_complete();
            Ok(Body::Verbatim(result))
        }
        Body::Verbatim(result) if kind == Kind::ToolResult && !result.is_marked_complete() => {
            Ok(Body::Verbatim(result))
        }
        other => Ok(for_client(kind, other.into_json()?, is_modern).into()),
    }
}

/// Fits a result to the era of its client. Everything else in it stays as the upstream sent it.
pub fn for_client(kind: Kind, mut result: Value, is_modern: bool) -> Value {
    let Some(fields) = result.as_object_mut() else { return result };
    if is_modern {
        let is_complete = *fields.entry("resultType").or_insert_with(|| "complete".into()) == "complete";
        if is_complete && matches!(kind, Kind::ToolList | Kind::Cacheable) {
            fields.entry("ttlMs").or_insert_with(|| 0.into());
            fields.entry("cacheScope").or_insert_with(|| "private".into());
        }
        return result;
    }
    if fields.get("resultType").is_some_and(|kind| kind == "complete") {
        fields.shift_remove("resultType");
    }
    // Before 2026-07-28, structured output had to be an object, and clients refuse anything else.
    match kind {
        Kind::ToolList => {
            for tool in fields
                .get_mut("tools")
                .and_then(Value::as_array_mut)
                .into_iter()
                .flatten()
                .filter_map(Value::as_object_mut)
            {
                if tool.get("outputSchema").is_some_and(|schema| schema["type"] != "object") {
                    tool.shift_remove("outputSchema");
                }
            }
        }
        Kind::ToolResult
            if fields
                .get("structuredContent")
                .is_some_and(|output| !output.is_object() && !output.is_null()) =>
        {
            let output = fields.shift_remove("structuredContent").unwrap_or_default();
            if fields.get("content").and_then(Value::as_array).is_none_or(Vec::is_empty) {
                fields.insert("content".into(), json!([{ "type": "text", "text": output.to_string() }]));
            }
        }
        _ => {}
    }
    result
}
