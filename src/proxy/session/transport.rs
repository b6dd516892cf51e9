//! The thin transport between rmcp's server and an agent. rmcp runs the lifecycle and checks revisions.
//! Payloads pass it by as plain JSON, since its types would drop what they do not know.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;

use futures::StreamExt;
use futures::stream::BoxStream;
use rmcp::model::{
    ClientJsonRpcMessage, ClientNotification, ClientRequest, ClientResult, CustomNotification, CustomRequest,
    CustomResult, DiscoverRequest, DiscoverRequestParams, GetMeta, InitializeRequest, JsonRpcMessage,
    RequestId, ServerJsonRpcMessage, ServerRequest, ServerResult,
};
use rmcp::transport::Transport;
use rmcp::{ErrorData, RoleServer};
use serde_json::{Value, json};

use crate::action::Object;
use crate::proxy::session::client::Permit;
use crate::proxy::session::connection::Session;
use crate::proxy::session::open_requests::{Batch, Outstanding};
use crate::proxy::session::outbound::Route;
use crate::wire::{Fault, Frame, Message, encode, meta};

/// The method under which rmcp sees a request of which it need only check the revision.
const RELAYED: &str = "countersign/relayed";

/// A request's real content. It rides through rmcp among the extensions.
#[derive(Clone)]
pub struct Payload {
    pub method: String,
    pub params: Object,
    pub permit: Arc<Permit>,
}

/// The agent's request during which we ask something.
#[derive(Clone)]
pub struct During(pub RequestId);

pub struct Thin {
    session: Session,
    frames: BoxStream<'static, Frame>,
    queue: VecDeque<ClientJsonRpcMessage>,
    pub outstanding: Arc<Outstanding>,
    /// rmcp gives up on a client that sends a response before it has been asked anything.
    has_asked: bool,
}

impl Thin {
    pub fn new(session: Session, frames: BoxStream<'static, Frame>) -> Self {
        Self {
            outstanding: Outstanding::new(session.sink.clone()),
            session,
            frames,
            queue: VecDeque::new(),
            has_asked: false,
        }
    }

    /// Each message of a batch is handled like any other, so none gets past the gate. Says whether
    /// anything is left for rmcp.
    pub fn take_in(&mut self, frame: Frame) -> bool {
        let (mut batch, size) =
            (frame.is_batch.then(Batch::default), frame.size / frame.messages.len().max(1));
        let mut messages = frame.messages;
        for message in &mut messages {
            match (&*message, &mut batch) {
                (Ok(Message::Request { id, .. }), _) if !self.outstanding.admit(id) => {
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
                None => self.outstanding.write(fault.id.as_ref(), &Err(fault.error)),
            }
        }
        batch.into_iter().for_each(|batch| self.outstanding.expect(batch));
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
                    .map_err(|error| self.outstanding.answer(&id, &Err(error)));
                Some(JsonRpcMessage::request(request.ok()??, id))
            }
            Ok(Message::Notification { method, params }) => {
                self.notification(method, params).map(JsonRpcMessage::notification)
            }
            _ if !self.has_asked => None,
            Ok(Message::Response { id, reply: Ok(result) }) => {
                Some(JsonRpcMessage::response(ClientResult::CustomResult(CustomResult(result)), id?))
            }
            Ok(Message::Response { id, reply: Err(error) }) | Err(Fault { id, error, .. }) => {
                Some(JsonRpcMessage::error(error, id))
            }
        }
    }

    /// Whether a request's revision leaves rmcp nothing to check: that of its session, or the modern one.
    fn is_plainly_valid(&self, params: &Object) -> bool {
        match (meta::get(params, meta::VERSION), meta::get(params, meta::CAPABILITIES)) {
            (None, None) => self.session.client.legacy.get().is_some(),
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
                self.session.client.introduce(&params);
                (
                    lifecycle(),
                    ClientRequest::DiscoverRequest(DiscoverRequest::new(DiscoverRequestParams::default())),
                )
            }
            "ping" => (lifecycle(), ClientRequest::PingRequest(Default::default())),
            _ if self.is_plainly_valid(&params) => {
                let payload = Payload { method, params, permit: Arc::new(self.session.client.admit(size)?) };
                self.outstanding.run(id.clone(), self.session.clone().serve(id.clone(), payload));
                return Ok(None);
            }
            _ => {
                let (lifecycle, mut request) = (lifecycle(), CustomRequest::new(RELAYED, None));
                request.extensions.insert(Payload {
                    method,
                    params,
                    permit: Arc::new(self.session.client.admit(size)?),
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
                self.session.client.ready.cancel();
                None
            }
            "notifications/cancelled" => {
                let cancelled: rmcp::model::CancelledNotificationParam =
                    serde_json::from_value(json!({ "requestId": params.get("requestId") })).ok()?;
                self.outstanding.cancel(cancelled.request_id.as_ref()?);
                Some(ClientNotification::CancelledNotification(rmcp::model::Notification::new(cancelled)))
            }
            _ => Some(ClientNotification::CustomNotification(CustomNotification::new(
                method,
                Some(params.into()),
            ))),
        }
    }
}

impl Transport<RoleServer> for Thin {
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
                self.outstanding.answer(&response.id, &Ok(result));
            }
            JsonRpcMessage::Error(error) => match error.id {
                Some(id) => self.outstanding.answer(&id, &Err(error.error)),
                None => self.outstanding.write(None, &Err(error.error)),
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
                // Before what is open is cancelled, so that this is not taken for the client's wish.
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
