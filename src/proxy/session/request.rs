//! One request of an agent while it is being served: how to reach back to its caller.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use rmcp::ErrorData;
use rmcp::model::RequestId;
use serde_json::Value;
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::client::Client;
use super::eras::{ensure_capable, inline_profile};
use super::outbound::{Route, Sink};
use crate::action::Object;
use crate::clients::{Habits, KnownClient, SHARE_OF_TIME_LIMIT};
use crate::gate::Gate;
use crate::upstream::{Caller, Profile, Rounds};
use crate::wire::Reply;
use crate::wire::meta::{self, Level};

pub struct Request {
    pub client: Arc<Client>,
    pub profile: Arc<Profile>,
    /// Replaced when a modern client continues the request in a later round.
    reply_to: Mutex<ReplyTo>,
    /// A modern client cannot be asked mid-request, so questions go to whoever drives its rounds.
    questions: Option<mpsc::UnboundedSender<Question>>,
}

/// Where a request's answer and notifications go.
#[derive(Clone)]
pub struct ReplyTo {
    pub sink: Arc<dyn Sink>,
    /// The client has left.
    pub gone: CancellationToken,
    pub id: RequestId,
    progress_token: Option<Value>,
    log_level: Option<Level>,
}

pub struct Question {
    pub method: String,
    pub params: Object,
    pub answer: oneshot::Sender<Reply>,
}

impl ReplyTo {
    pub fn new(sink: Arc<dyn Sink>, gone: CancellationToken, id: RequestId, params: &Object) -> Self {
        Self {
            sink,
            gone,
            id,
            progress_token: meta::get(params, meta::PROGRESS_TOKEN).cloned(),
            log_level: meta::get(params, meta::LOG_LEVEL).and_then(Level::from_value),
        }
    }
}

impl Request {
    pub fn new(
        client: Arc<Client>,
        reply_to: ReplyTo,
        params: &Object,
    ) -> (Arc<Self>, Option<mpsc::UnboundedReceiver<Question>>) {
        let of_session = || client.legacy.get().map(|legacy| legacy.profile.clone());
        let profile = inline_profile(params)
            .map(Arc::new)
            .or_else(of_session)
            .unwrap_or_else(|| Arc::new(Profile::bare()));
        client.introduce_as(&profile);
        if !client.ready.is_cancelled() {
            // A client that makes requests is ready, whether or not it has said so.
            client.ready.cancel();
        }
        let (questions, receiver) = profile.is_modern().then(mpsc::unbounded_channel).unzip();

        (Arc::new(Self { client, profile, reply_to: Mutex::new(reply_to), questions }), receiver)
    }

    pub fn gate(&self) -> &Arc<Gate> {
        &self.client.shared.gate
    }

    pub fn habits(&self) -> &'static Habits {
        &KnownClient::introduced_as(&self.profile.info).habits
    }

    /// How long it may wait for a held call, where the client's own limit is known.
    pub fn longest_wait(&self) -> Option<Duration> {
        let for_every_server = || {
            let millis = std::env::var(self.habits().time_limit_variable?).ok()?.trim().parse().ok()?;
            Some(Duration::from_millis(millis))
        };
        let limit = self.client.shared.wrapping?.time_limit.or_else(for_every_server)?;
        Some(limit.min(Duration::from_secs(86_400)).mul_f64(SHARE_OF_TIME_LIMIT))
    }

    /// Asks a modern client for its roots, unless they are known. They say who the agent is, and what its
    /// servers may reach.
    pub async fn learn_roots(&self) -> Result<(), ErrorData> {
        if self.client.roots.are_owed() { self.renew_roots().await } else { Ok(()) }
    }

    /// Asks again, since a modern client does not announce a change.
    pub async fn renew_roots(&self) -> Result<(), ErrorData> {
        if !self.client.roots.are_needed() || !self.profile.is_modern() {
            return Ok(());
        }
        self.client.take_roots(self.ask("roots/list".into(), Object::new()).await?)
    }

    pub fn reply_to(&self) -> ReplyTo {
        self.reply_to.lock().clone()
    }

    pub fn continue_on(&self, reply_to: ReplyTo) {
        *self.reply_to.lock() = reply_to;
    }

    /// Whether an answer would still reach the client.
    pub fn is_open(&self) -> bool {
        let reply_to = self.reply_to.lock();
        !reply_to.gone.is_cancelled() && reply_to.sink.is_open(&reply_to.id)
    }

    pub fn rounds(&self) -> Rounds {
        if self.profile.is_modern() { Rounds::Relay } else { Rounds::Answer }
    }
}

impl Caller for Request {
    fn party(&self) -> u64 {
        self.client.party
    }

    fn profile(&self) -> &Profile {
        &self.profile
    }

    fn log_level(&self) -> Option<Level> {
        if self.profile.is_modern() { self.reply_to.lock().log_level } else { *self.client.log_level.lock() }
    }

    fn notify(&self, method: &str, mut params: Object) {
        let reply_to = self.reply_to();
        let is_wanted = match method {
            "notifications/progress" => reply_to
                .progress_token
                .map(|token| params.insert(meta::PROGRESS_TOKEN.into(), token))
                .is_some(),
            // A modern client gets logs only when it asks for them.
            "notifications/message" => {
                self.log_level().map_or(!self.profile.is_modern(), |least| is_at_least(&params, least))
            }
            _ => true,
        };
        if is_wanted {
            reply_to.sink.notify(method, &params, Route::During(&reply_to.id));
        }
    }

    fn ask(&self, method: String, params: Object) -> BoxFuture<'_, Reply> {
        Box::pin(async move {
            let Some(questions) = &self.questions else {
                return self.client.ask_during(Some(self.reply_to().id), method, params).await;
            };
            ensure_capable(&self.profile, &method, &params)?;
            let (answer, answered) = oneshot::channel();
            let _ = questions.send(Question { method, params, answer });
            answered
                .await
                .unwrap_or_else(|_| Err(ErrorData::internal_error("The client did not answer.", None)))
        })
    }
}

pub fn is_at_least(log_message: &Object, least: Level) -> bool {
    log_message.get("level").and_then(Level::from_value).is_none_or(|level| level >= least)
}
