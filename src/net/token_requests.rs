//! Carries the `oauth2` crate's requests, for signing in to a server and for single sign-on.

use std::time::Duration;

use oauth2::{HttpRequest, HttpResponse};
use serde_json::Value;

use super::http::{describe, small_body};
use crate::formats::json;

/// Generous, since to give up on a refresh can lose the only copy of its tokens.
const LIMIT: Duration = Duration::from_secs(60);

pub async fn send(client: &reqwest::Client, request: HttpRequest) -> Result<HttpResponse, String> {
    let mut request = reqwest::Request::try_from(request).map_err(describe)?;
    *request.timeout_mut() = Some(LIMIT);
    let mut response = client.execute(request).await.map_err(describe)?;
    let mut answer = HttpResponse::new(small_body(&mut response).await?);
    (*answer.status_mut(), *answer.headers_mut()) = (response.status(), response.headers().clone());
    mend(&mut answer);
    Ok(answer)
}

/// Providers bend RFC 6749 in ways that the crate refuses, and a refused answer is a lost sign-in.
fn mend(answer: &mut HttpResponse) {
    let mut fields = json::object(serde_json::from_slice(answer.body()).unwrap_or_default());
    if fields.contains_key("access_token") {
        fields.retain(|_, value| !value.is_null() && value != "");
        fields.entry("token_type").or_insert("Bearer".into());
        let seconds = fields.remove("expires_in").and_then(|value| json::plain(&value).parse::<f64>().ok());
        // Some write 0 for a token that never expires.
        if let Some(seconds) = seconds.filter(|seconds| *seconds >= 1.0) {
            fields.insert("expires_in".into(), (seconds as u32).into());
        }
        if let Some(Value::Array(scopes)) = fields.get("scope") {
            fields
                .insert("scope".into(), scopes.iter().map(json::plain).collect::<Vec<_>>().join(" ").into());
        }
    } else if !fields.get("error").is_some_and(Value::is_string) {
        return;
    } else if answer.status().is_success() {
        *answer.status_mut() = http::StatusCode::BAD_REQUEST;
    }
    *answer.body_mut() = Value::from(fields).to_string().into();
    answer
        .headers_mut()
        .insert(http::header::CONTENT_TYPE, http::HeaderValue::from_static("application/json"));
}
