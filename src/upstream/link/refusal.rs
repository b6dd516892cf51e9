//! What it means when a server gives a request no JSON-RPC answer over HTTP, and what mends that.

use std::sync::atomic::Ordering;
use std::time::Duration;

use http::StatusCode;
use http::header::CONTENT_TYPE;
use reqwest::Response;
use rmcp::transport::auth::WWWAuthenticateParams;
use serde_json::Value;

use super::Purpose;
use super::http::{Http, location};
use crate::formats::{text, time};
use crate::net;
use crate::upstream::Failure;
use crate::upstream::oauth::bearer_challenge;

/// After 429 without `Retry-After`.
const SHORT_PAUSE: Duration = Duration::from_secs(2);

/// JSON-RPC's codes for a request that could not be read.
const UNREADABLE: [i64; 2] = [-32700, -32600];

/// How the SDKs turn away a request from a session that they do not know. Only the whole sentence counts,
/// since a tool that has run may speak of a session of its own.
const UNKNOWN_SESSION: [&str; 10] = [
    "not initialized",
    "server not initialized",
    "session not found",
    "invalid session id",
    "invalid or missing session id",
    "invalid or expired session id",
    "missing session id",
    "no valid session id provided",
    "session has been terminated",
    "could not find session",
];

/// An answer with its body read, as far as it could be.
pub struct Answered {
    pub response: Response,
    pub body: Result<Vec<u8>, String>,
}

impl Answered {
    fn json(&self) -> Value {
        serde_json::from_slice(self.body.as_deref().unwrap_or_default()).unwrap_or_default()
    }

    /// What the server says went wrong. A success may hold a result, so only its error is taken.
    fn words(&self) -> String {
        let json = self.json();
        let fields = [
            &json["error"]["message"],
            &json["error_description"],
            &json["error"],
            &json["message"],
            &json["detail"],
        ];
        if let Some(words) = fields.into_iter().find_map(Value::as_str) {
            return words.to_owned();
        }
        if self.response.status().is_success() || json.as_object().is_some_and(|fields| fields.is_empty()) {
            return String::new();
        }
        let text = String::from_utf8_lossy(self.body.as_deref().unwrap_or_default());
        let title = text.split_once("<title>").and_then(|(_, rest)| rest.split_once("</title>"));
        title.map_or(&*text, |(title, _)| title).to_owned()
    }

    /// Whether HTTP defines its status as turning a request away, or the server says that it did.
    /// A gateway gives 5xx, and an application 400, 404 or 409, also after the work is done.
    pub fn shows_not_run(&self) -> bool {
        match self.response.status().as_u16() {
            401..=403 | 405..=407 | 411 | 413..=415 | 421 | 426 | 428 | 429 | 431 => true,
            200 | 400 | 404 | 410 => {
                let json = self.json();
                let is_unreadable = json["id"].is_null()
                    && json["error"]["code"].as_i64().is_some_and(|code| UNREADABLE.contains(&code));
                let words = self.words().to_lowercase();
                let sentence = words.trim_start_matches("bad request: ").trim_start_matches("not found: ");
                is_unreadable || UNKNOWN_SESSION.contains(&sentence.trim_end_matches(['.', '\n']))
            }
            _ => false,
        }
    }
}

impl Http {
    pub async fn read(&self, mut response: Response) -> Answered {
        if response.status().is_success() {
            return Answered { body: self.body(&mut response).await, response };
        }
        // The status says most of it, and the rest must not hold that up.
        let body = tokio::time::timeout(Duration::from_secs(5), self.body(&mut response)).await;
        Answered { body: body.unwrap_or_else(|_| Ok(Vec::new())), response }
    }

    pub async fn failure(&self, answered: &Answered, purpose: &Purpose) -> Failure {
        let (status, headers) = (answered.response.status(), answered.response.headers());
        let challenge = bearer_challenge(headers)
            .map(|header| WWWAuthenticateParams::parse(header, &self.url))
            .unwrap_or_default();
        let mut cause = match &answered.body {
            Err(cause) if status.is_success() => return Failure::Lost(cause.clone()),
            _ => format!("it answered HTTP {status}"),
        };
        let pause = net::http::retry_after(headers);
        if let Some(pause) = pause {
            cause += &format!(", and asks to be tried again in {}", time::rough(pause));
        }
        if status == StatusCode::UNAUTHORIZED || challenge.is_insufficient_scope() {
            cause = self.ask_for_credentials(cause, &challenge, purpose).await;
        } else if let Some(mut moved) = location(&answered.response) {
            moved.set_query(None);
            cause += &format!(
                " for {}: if it has moved there, change its `url`",
                self.log.clean(moved.as_str(), false)
            );
        } else if status.is_success() {
            let kind =
                headers.get(CONTENT_TYPE).and_then(|kind| kind.to_str().ok()).unwrap_or("no content type");
            cause += &format!(" ({}), with no JSON-RPC response to the request", text::cut(kind, 60));
        }
        if matches!(purpose, Purpose::Handshake(_)) && matches!(status.as_u16(), 200 | 404..=406) {
            cause += ": check its `url` and `type`";
        }
        let words = Some(answered.words()).filter(|words| !words.is_empty()).or(challenge.error_description);
        let cause = self.log.quote(&cause, &words.unwrap_or_default());

        // A limit on one tool or resource is no reason to leave the whole server alone.
        let pause = pause.or((status == StatusCode::TOO_MANY_REQUESTS).then_some(SHORT_PAUSE));
        if let Some(pause) = pause
            && matches!(purpose, Purpose::Handshake(_) | Purpose::Check(_))
        {
            self.trouble.note_pause(pause, cause.clone());
        }
        if matches!(purpose, Purpose::Check(_)) {
            self.is_forgotten.store(matches!(status.as_u16(), 400 | 404 | 410), Ordering::Relaxed);
        }
        if answered.shows_not_run() { Failure::Refused(cause) } else { Failure::Lost(cause) }
    }

    async fn ask_for_credentials(
        &self,
        mut cause: String,
        challenge: &WWWAuthenticateParams,
        purpose: &Purpose,
    ) -> String {
        if challenge.is_insufficient_scope() {
            let scope = text::brief(challenge.scope.as_deref().unwrap_or("that this needs"), 200);
            cause += &format!(" (insufficient_scope), for its token lacks the scope {scope}");
        }
        let Some(tokens) = &self.tokens else { return cause + ": check the Authorization in its `headers`" };
        // `login` sees for itself what a handshake needs.
        if let Some(scopes) = challenge.scope.as_ref()
            && (challenge.is_insufficient_scope() || purpose.is_call())
        {
            tokens.note_missed_scopes(scopes).await;
        }
        tokens.needs_login(&cause)
            + if challenge.is_insufficient_scope() { "" } else { ", or check its `headers`" }
    }
}
