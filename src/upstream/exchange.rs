//! Requests on a connection, in the era that the server speaks.

use std::sync::Arc;

use futures::future::BoxFuture;
use http::HeaderMap;
use rmcp::ErrorData;
use rmcp::model::RequestId;
use serde_json::{Value, json};

use super::link::{Outgoing, Purpose};
use super::routing::Registration;
use super::trouble::mentions_session;
use super::{Answer, Caller, Connection, Failure, Profile, parsed};
use crate::action::Object;
use crate::formats::{json, time};
use crate::gate::Cleared;
use crate::wire::meta::{self, Level};
use crate::wire::{Body, Reply, encode, headers};

const MOST_ROUNDS: usize = 20;

/// Who answers an upstream's `input_required`.
#[derive(Clone, Copy, PartialEq)]
pub enum Rounds {
    /// The client, by calling again.
    Relay,
    /// The proxy, by asking the caller.
    Answer,
}

/// The proxy as the caller of its own requests.
pub(super) struct Itself {
    pub profile: Profile,
    pub notified: tokio::sync::Notify,
}

impl Caller for Itself {
    fn party(&self) -> u64 {
        0
    }

    fn profile(&self) -> &Profile {
        &self.profile
    }

    fn log_level(&self) -> Option<Level> {
        None
    }

    fn notify(&self, _: &str, _: Object) {
        self.notified.notify_one();
    }

    fn ask(&self, _: String, _: Object) -> BoxFuture<'_, Reply> {
        Box::pin(std::future::ready(Err(ErrorData::invalid_request("no client is there to answer", None))))
    }
}

fn asks_for_input(answer: &Answer<Body>) -> Option<&Value> {
    answer.as_ref().ok()?.as_ref().ok()?.as_json().filter(|result| result["resultType"] == "input_required")
}

/// Puts each of an `input_required` result's questions to the caller.
async fn gather(result: &Value, caller: &dyn Caller) -> Result<Object, ErrorData> {
    let questions = result["inputRequests"].as_object().into_iter().flatten().map(async |(key, request)| {
        let answer =
            caller.ask(json::plain(&request["method"]), json::object(request["params"].clone())).await?;
        Ok((key.clone(), answer))
    });
    Ok(futures::future::try_join_all(questions.collect::<Vec<_>>()).await?.into_iter().collect())
}

fn too_many_rounds<T>() -> Answer<T> {
    Ok(Err(ErrorData::internal_error(
        format!("The server asked for input more than {MOST_ROUNDS} times."),
        None,
    )))
}

impl Connection {
    /// The only way to send `tools/call`. `schema` is the tool's input schema.
    pub async fn call(
        &self,
        mut cleared: Cleared,
        schema: &Value,
        caller: Arc<dyn Caller>,
        rounds: Rounds,
    ) -> Answer<Body> {
        if cleared.server() != self.server.alias {
            return Err(Failure::NotSent("it was cleared for another server".into()));
        }
        for secret in cleared.masked_values() {
            self.routing.log.hide(&secret);
        }
        for round in 0..MOST_ROUNDS {
            let purpose = if cleared.was_held() { Purpose::HeldCall } else { Purpose::PassingCall };
            let (request, sent) =
                cleared.spend(|params| self.prepare("tools/call", purpose, params, schema, &caller));
            let answer = self.send(request, &*caller, true).await;
            // An earlier round reached the server, so the call may have run.
            let answer = answer
                .map_err(|failure| if round > 0 { Failure::Lost(failure.to_string()) } else { failure });
            let (Some(result), Rounds::Answer) = (asks_for_input(&answer), rounds) else {
                return answer;
            };
            let next = match tokio::time::timeout(self.server.entry.call_timeout(), gather(result, &*caller))
                .await
            {
                Ok(Ok(responses)) => sent.next_round(result, responses),
                Ok(Err(error)) => return Ok(Err(error)),
                Err(_) => {
                    return Err(Failure::Lost("it asked for input, and nobody answered in time".into()));
                }
            };
            let Some(next) = next else { return answer };
            cleared = next;
        }
        too_many_rounds()
    }

    /// Any request but `tools/call`.
    pub async fn request(
        &self,
        method: &str,
        mut params: Object,
        caller: Arc<dyn Caller>,
        rounds: Rounds,
    ) -> Answer {
        if method.trim().eq_ignore_ascii_case("tools/call") {
            return Err(Failure::NotSent("a tool call must go through the gate".into()));
        }
        let is_check = caller.party() == 0 && matches!(method, "tools/list" | "ping" | "server/discover");
        let purpose = if is_check { Purpose::Check } else { Purpose::Request };
        for _ in 0..MOST_ROUNDS {
            let request = self.prepare(method, purpose, &params, &Value::Null, &caller);
            let answer = self.send(request, &*caller, method != "subscriptions/listen").await;
            let (Some(result), Rounds::Answer) = (asks_for_input(&answer), rounds) else {
                return parsed(answer);
            };
            match gather(result, &*caller).await {
                Ok(responses) => params.insert("inputResponses".into(), responses.into()),
                Err(error) => return Ok(Err(error)),
            };
            params.shift_remove("requestState");
            params.extend(result.get("requestState").map(|state| ("requestState".to_owned(), state.clone())));
        }
        too_many_rounds()
    }

    pub(super) fn itself(&self) -> Arc<Itself> {
        Arc::new(Itself { profile: self.profile.clone(), notified: Default::default() })
    }

    /// A request of the proxy's own.
    pub async fn own_request(&self, method: &str, params: Value) -> Answer {
        self.request(method, json::object(params), self.itself(), Rounds::Relay).await
    }

    fn prepare(
        &self,
        method: &str,
        purpose: fn(RequestId) -> Purpose,
        params: &Object,
        schema: &Value,
        caller: &Arc<dyn Caller>,
    ) -> (Outgoing, Registration<'_>) {
        let registration = self.routing.register(caller.clone(), meta::get(params, meta::PROGRESS_TOKEN));
        let mut fields = json::field(params, "_meta").and_then(Value::as_object).cloned().unwrap_or_default();
        fields.extend(registration.open.token.clone().map(|token| (meta::PROGRESS_TOKEN.to_owned(), token)));
        if !fields.is_empty() {
            fields.retain(|key, _| !meta::CONNECTION_KEYS.contains(&key.as_str()));
        }
        let mut headers = HeaderMap::new();
        if self.is_modern {
            let profile = caller.profile();
            fields.insert(meta::VERSION.into(), meta::MODERN.into());
            fields.insert(
                meta::CLIENT_INFO.into(),
                if profile.info.is_object() { profile.info.clone() } else { json!(super::own_info()) },
            );
            fields.insert(meta::CAPABILITIES.into(), profile.capabilities.clone());
            // A legacy client expects logs without asking for them.
            let level =
                caller.log_level().or((!profile.is_modern() && caller.party() != 0).then_some(Level::INFO));
            fields.extend(level.map(|level| (meta::LOG_LEVEL.to_owned(), level.name().into())));
            if self.server.is_remote() {
                headers = headers::for_request(method, params, schema);
            }
        }
        let id = RequestId::Number(registration.open.id);
        let meta = (!fields.is_empty()).then_some(Value::Object(fields));
        let others =
            params.iter().map(|(key, value)| (key.as_str(), value)).filter(|(key, _)| *key != "_meta");
        let bytes = encode::request(&id, method, others.chain(meta.iter().map(|meta| ("_meta", meta))));

        (Outgoing { bytes, purpose: purpose(id), headers }, registration)
    }

    async fn send(
        &self,
        (request, mut registration): (Outgoing, Registration<'_>),
        caller: &dyn Caller,
        is_timed: bool,
    ) -> Answer<Body> {
        let limit = if is_timed { self.server.entry.call_timeout() } else { std::time::Duration::MAX };
        if let Some(level) =
            caller.log_level().filter(|level| self.log_level.lock().is_none_or(|set| *level < set))
        {
            self.set_log_level(level).await;
        }
        if let Some(room) = self.link.room() {
            tokio::time::timeout(limit, room)
                .await
                .map_err(|_| Failure::NotSent("it has stopped reading its input".into()))?;
        }
        let answer =
            tokio::time::timeout(limit, self.pending.exchange(&self.link, registration.open.id, request))
                .await;
        registration.is_answered = answer.is_ok();
        let answer = answer.unwrap_or_else(|_| {
            Err(Failure::Lost(format!("it did not answer within {} (call_timeout)", time::rough(limit))))
        });
        let is_suspect = match &answer {
            Ok(reply) => reply.as_ref().is_err_and(|error| mentions_session(&error.message)),
            Err(_) => true,
        };
        if is_suspect && self.server.is_remote() && self.is_open() {
            self.routing.trouble.doubt();
        }
        answer
    }

    /// Sets a legacy server's level. A modern one is told with each request.
    pub fn set_log_level(&self, level: Level) -> BoxFuture<'_, ()> {
        *self.log_level.lock() = Some(level);
        Box::pin(async move {
            if !self.is_modern && self.offers("logging") {
                let set = self.own_request("logging/setLevel", json!({ "level": level.name() }));
                let _ = tokio::time::timeout(std::time::Duration::from_secs(2), set).await;
            }
        })
    }
}
