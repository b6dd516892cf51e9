//! The transport between rmcp's server and an agent. rmcp runs the lifecycle and checks revisions.
//! Payloads pass it by as plain JSON, since its types would drop what they do not know.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::stream::BoxStream;
use rmcp::model::{
    ClientJsonRpcMessage, ClientNotification, ClientRequest, ClientResult, CustomNotification, CustomRequest,
    CustomResult, DiscoverRequest, DiscoverRequestParams, GetMeta, InitializeRequest, JsonRpcMessage,
    RequestId, ServerJsonRpcMessage, ServerRequest, ServerResult,
};
use rmcp::service::{serve_directly_with_ct, serve_server};
use rmcp::transport::Transport;
use rmcp::{ErrorData, RoleServer};
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use super::client::During;
use super::connection::{Payload, Session};
use super::eras;
use super::open_requests::{Batch, OpenRequests};
use super::outbound::Route;
use crate::action::Object;
use crate::spawn;
use crate::wire::{Fault, Frame, Message, encode, meta};

/// The method under which rmcp sees a request of which it need only check the revision.
const RELAYED: &str = "countersign/relayed";

/// How long the requests of a client that has stopped writing may still take.
const LAST_ANSWERS: Duration = Duration::from_secs(5);

/// Serves a connection until its frames end.
pub async fn run(session: Session, frames: BoxStream<'static, Frame>) {
    let transport = AgentTransport::new(session.clone(), frames);
    let open_requests = transport.open_requests.clone();
    if let Ok(running) = serve_server(session.clone(), transport).await {
        let _ = running.waiting().await;
    }
    session.gone.cancel();
    let (_busy, deadline) = (session.client().shared.busy.token(), Instant::now() + LAST_ANSWERS);
    while !open_requests.is_empty() && Instant::now() < deadline {
        tokio::time::sleep(LAST_ANSWERS / 500).await;
    }
    open_requests.cancel_all();
    session.served.leave().await;
}

/// Serves one request that has no connection, until `done` cancels it.
pub fn run_once(session: Session, frame: Frame, done: CancellationToken) {
    let mut transport = AgentTransport::new(session.clone(), Box::pin(futures::stream::pending()));
    let open_requests = transport.open_requests.clone();
    if transport.take_in(frame) {
        spawn::task(serve_directly_with_ct(session, transport, None, done).waiting());
    } else {
        spawn::task(async move {
            done.cancelled().await;
            open_requests.cancel_all();
        });
    }
}

struct AgentTransport {
    session: Session,
    frames: BoxStream<'static, Frame>,
    queue: VecDeque<ClientJsonRpcMessage>,
    open_requests: Arc<OpenRequests>,
    /// rmcp gives up on a client that sends a response before it has been asked anything.
    has_asked: bool,
}

impl AgentTransport {
    fn new(session: Session, frames: BoxStream<'static, Frame>) -> Self {
        Self {
            open_requests: OpenRequests::new(session.sink.clone()),
            session,
            frames,
            queue: VecDeque::new(),
            has_asked: false,
        }
    }

    /// Each message of a batch is handled like any other, so none gets past the gate. Says whether
    /// anything is left for rmcp.
    fn take_in(&mut self, frame: Frame) -> bool {
        let (mut batch, size) =
            (frame.is_batch.then(Batch::default), frame.size / frame.messages.len().max(1));
        let mut messages = frame.messages;
        for message in &mut messages {
            match (&*message, &mut batch) {
                (Ok(Message::Request { id, .. }), _) if !self.open_requests.admit(id) => {
                    let error = ErrorData::invalid_request(
                        format!("The id {id} is in use by a request that is still open."),
                        None,
                    );
                    *message = Err(Fault { id: None, error, is_response: false });
                }
                (Ok(Message::Request { id, .. }), Some(batch)) => {
                    batch.first.get_or_insert_with(|| id.clone());
                    batch.unanswered.insert(id.clone());
                }
                _ => {}
            }
        }
        for fault in messages
            .extract_if(.., |message| message.as_ref().is_err_and(|fault| !fault.is_response))
            .filter_map(Result::err)
        {
            match &mut batch {
                Some(batch) => batch.answers.push(encode::response(fault.id.as_ref(), &Err(fault.error))),
                None => self.open_requests.write(fault.id.as_ref(), &Err(fault.error)),
            }
        }
        if let Some(batch) = batch {
            self.open_requests.expect(batch);
        }
        for message in messages {
            let left = self.for_rmcp(message, size);
            self.queue.extend(left);
        }
        !self.queue.is_empty()
    }

    fn for_rmcp(&self, message: Result<Message, Fault>, size: usize) -> Option<ClientJsonRpcMessage> {
        match message {
            Ok(Message::Request { id, method, params }) => {
                let request = self
                    .request(&id, method, params, size)
                    .map_err(|error| self.open_requests.answer(&id, &Err(error)));
                Some(JsonRpcMessage::request(request.ok()??, id))
            }
            Ok(Message::Notification { method, params }) => {
                self.notification(method, params).map(JsonRpcMessage::notification)
            }
            _ if !self.has_asked => None,
            Ok(Message::Response { id, reply: Ok(result) }) => Some(JsonRpcMessage::response(
                ClientResult::CustomResult(CustomResult(result.into_json().ok()?)),
                id?,
            )),
            Ok(Message::Response { id, reply: Err(error) }) | Err(Fault { id, error, .. }) => {
                Some(JsonRpcMessage::error(error, id))
            }
        }
    }

    /// Whether a request's revision leaves rmcp nothing to check: that of its session, or the modern one.
    fn is_plainly_valid(&self, params: &Object) -> bool {
        match (meta::get(params, meta::VERSION), meta::get(params, meta::CAPABILITIES)) {
            (None, None) => self.session.client().legacy.get().is_some(),
            (Some(revision), Some(capabilities)) => revision == meta::MODERN && capabilities.is_object(),
            _ => false,
        }
    }

    /// `None` if the request has been started here.
    fn request(
        &self,
        id: &RequestId,
        method: String,
        params: Object,
        size: usize,
    ) -> Result<Option<ClientRequest>, ErrorData> {
        eras::check_introduction(&method, &params)?;
        let lifecycle = || {
            [meta::VERSION, meta::CAPABILITIES]
                .into_iter()
                .filter_map(|key| Some((key.to_owned(), meta::get(&params, key)?.clone())))
                .collect::<Object>()
        };
        let (lifecycle, mut request) = match method.as_str() {
            "initialize" => {
                let typed = serde_json::from_str(&Value::Object(params).to_string());
                let invalid =
                    |error| ErrorData::invalid_params(format!("Invalid initialize request: {error}"), None);
                return Ok(Some(ClientRequest::InitializeRequest(InitializeRequest::new(
                    typed.map_err(invalid)?,
                ))));
            }
            "server/discover" => {
                self.session.client().introduce(&params);
                (
                    lifecycle(),
                    ClientRequest::DiscoverRequest(DiscoverRequest::new(DiscoverRequestParams::default())),
                )
            }
            "ping" => (lifecycle(), ClientRequest::PingRequest(Default::default())),
            _ if self.is_plainly_valid(&params) => {
                let payload =
                    Payload { method, params, permit: Arc::new(self.session.client().admit(size)?) };
                self.open_requests.run(id.clone(), self.session.clone().serve(id.clone(), payload));
                return Ok(None);
            }
            _ => {
                let (lifecycle, mut request) = (lifecycle(), CustomRequest::new(RELAYED, None));
                request.extensions.insert(Payload {
                    method,
                    params,
                    permit: Arc::new(self.session.client().admit(size)?),
                });
                (lifecycle, ClientRequest::CustomRequest(request))
            }
        };
        if !lifecycle.is_empty() {
            request.get_meta_mut().0.0 = lifecycle;
        }
        Ok(Some(request))
    }

    fn notification(&self, method: String, params: Object) -> Option<ClientNotification> {
        match method.as_str() {
            "notifications/initialized" => {
                self.session.client().ready.cancel();
                None
            }
            "notifications/cancelled" => {
                let cancelled: rmcp::model::CancelledNotificationParam =
                    serde_json::from_value(json!({ "requestId": params.get("requestId") })).ok()?;
                self.open_requests.cancel(cancelled.request_id.as_ref()?);
                Some(ClientNotification::CancelledNotification(rmcp::model::Notification::new(cancelled)))
            }
            _ => Some(ClientNotification::CustomNotification(CustomNotification::new(
                method,
                Some(params.into()),
            ))),
        }
    }
}

impl Transport<RoleServer> for AgentTransport {
    type Error = Infallible;

    fn send(
        &mut self,
        item: ServerJsonRpcMessage,
    ) -> impl Future<Output = Result<(), Infallible>> + Send + 'static {
        match item {
            JsonRpcMessage::Response(response) => {
                let result = match response.result {
                    ServerResult::CustomResult(result) => result.0,
                    typed => json!(typed),
                };
                self.open_requests.answer(&response.id, &Ok(result.into()));
            }
            JsonRpcMessage::Error(error) => match error.id {
                Some(id) => self.open_requests.answer(&id, &Err(error.error)),
                None => self.open_requests.write(None, &Err(error.error)),
            },
            JsonRpcMessage::Request(request) => {
                if let ServerRequest::CustomRequest(custom) = &request.request {
                    self.has_asked = true;

                    let route = custom
                        .extensions
                        .get::<During>()
                        .map_or(Route::Any, |during| Route::During(&during.0));
                    self.session.sink.send(
                        encode::request(
                            &request.id,
                            &custom.method,
                            custom.params.iter().filter_map(Value::as_object).flatten(),
                        ),
                        route,
                    );
                }
            }
            JsonRpcMessage::Notification(_) => {
                self.session.sink.send(serde_json::to_vec(&item).unwrap_or_default(), Route::Any)
            }
        }
        std::future::ready(Ok(()))
    }

    async fn receive(&mut self) -> Option<ClientJsonRpcMessage> {
        while self.queue.is_empty() {
            if let Some(room) = self.session.sink.room() {
                room.await;
            }
            let Some(frame) = self.frames.next().await else {
                // Marked first, so that dropping its open requests does not cancel their actions.
                self.session.gone.cancel();
                return None;
            };
            self.take_in(frame);
        }
        self.queue.pop_front()
    }

    async fn close(&mut self) -> Result<(), Infallible> {
        Ok(())
    }
}
