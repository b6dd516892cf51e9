//! The thin transport between rmcp's server and an agent. rmcp runs the lifecycle, checks revisions
//! and cancels; payloads pass it by as plain JSON, since its types would drop what they do not know.

use std::collections::{HashSet, VecDeque};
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

use super::client::Permit;
use super::session::Session;
use super::sink::Route;
use crate::action::Object;
use crate::wire::{Fault, Frame, Message, Reply, encode, meta};

/// The method under which rmcp sees every request that it need not understand.
const RELAYED: &str = "countersign/relayed";

/// A request's real content, which rides through rmcp among its extensions.
#[derive(Clone)]
pub struct Payload {
    pub method: String,
    pub params: Object,
    pub permit: Arc<Permit>,
}

/// The agent's request during which we ask something.
#[derive(Clone)]
pub struct During(pub RequestId);

/// The answers to a JSON-RPC batch go back together.
#[derive(Default)]
struct Batch {
    unanswered: HashSet<RequestId>,
    answers: Vec<Vec<u8>>,
    first: Option<RequestId>,
}

pub struct Thin {
    session: Session,
    frames: BoxStream<'static, Frame>,
    queue: VecDeque<ClientJsonRpcMessage>,
    open: HashSet<RequestId>,
    batches: Vec<Batch>,
    /// rmcp gives up on a client that sends a response before it has been asked anything.
    has_asked: bool,
}

impl Thin {
    pub fn new(session: Session, frames: BoxStream<'static, Frame>) -> Self {
        Self {
            session,
            frames,
            queue: VecDeque::new(),
            open: HashSet::new(),
            batches: Vec::new(),
            has_asked: false,
        }
    }

    /// Each message of a batch is handled like any other, so none gets past the gate.
    fn take_in(&mut self, frame: Frame) {
        let mut batch = Batch::default();
        let size = frame.size / frame.messages.len().max(1);
        for message in frame.messages {
            let asked = match &message {
                Ok(Message::Request { id, .. }) => Some(id.clone()),
                _ => None,
            };
            batch.first = batch.first.take().or_else(|| asked.clone());
            match self.for_rmcp(message, size) {
                Ok(message) => {
                    batch.unanswered.extend(asked.filter(|_| frame.is_batch));
                    self.queue.extend(message);
                }
                Err((id, error)) if frame.is_batch => {
                    batch.answers.push(encode::response(id.as_ref(), &Err(error)))
                }
                Err((id, error)) => self.write_answer(id.as_ref(), &Err(error)),
            }
        }
        if frame.is_batch {
            self.batches.push(batch);
            self.flush_batches();
        }
    }

    fn for_rmcp(
        &mut self,
        message: Result<Message, Fault>,
        size: usize,
    ) -> Result<Option<ClientJsonRpcMessage>, (Option<RequestId>, ErrorData)> {
        Ok(match message {
            Ok(Message::Request { id, .. }) if self.open.contains(&id) => {
                return Err((
                    None,
                    ErrorData::invalid_request(
                        format!("The id {id} is in use by a request that is still open."),
                        None,
                    ),
                ));
            }
            Ok(Message::Request { id, method, params }) => {
                let request =
                    self.request(method, params, size).map_err(|error| (Some(id.clone()), error))?;
                self.open.insert(id.clone());
                Some(JsonRpcMessage::request(request, id))
            }
            Ok(Message::Notification { method, params }) => {
                self.notification(method, params).map(JsonRpcMessage::notification)
            }
            Ok(Message::Response { id: Some(id), reply }) if self.has_asked => Some(match reply {
                Ok(result) => JsonRpcMessage::response(ClientResult::CustomResult(CustomResult(result)), id),
                Err(error) => JsonRpcMessage::error(error, Some(id)),
            }),
            Ok(Message::Response { .. }) => None,
            Err(Fault { id, error, is_response: true }) => {
                self.has_asked.then(|| JsonRpcMessage::error(error, id))
            }
            Err(Fault { id, error, .. }) => return Err((id, error)),
        })
    }

    fn request(&self, method: String, params: Object, size: usize) -> Result<ClientRequest, ErrorData> {
        let lifecycle = [meta::VERSION, meta::CAPABILITIES]
            .into_iter()
            .filter_map(|key| Some((key.to_owned(), meta::get(&params, key)?.clone())));
        let lifecycle: Object = lifecycle.collect();
        let mut request = match method.as_str() {
            "initialize" => {
                let typed = serde_json::from_str(&Value::Object(params).to_string());
                let invalid =
                    |error| ErrorData::invalid_params(format!("Invalid initialize request: {error}"), None);
                return Ok(ClientRequest::InitializeRequest(InitializeRequest::new(typed.map_err(invalid)?)));
            }
            "server/discover" => {
                self.session.client.introduce(&params);
                ClientRequest::DiscoverRequest(DiscoverRequest::new(DiscoverRequestParams::default()))
            }
            "ping" => ClientRequest::PingRequest(Default::default()),
            _ => {
                let mut request = CustomRequest::new(RELAYED, None);
                request.extensions.insert(Payload {
                    method,
                    params,
                    permit: Arc::new(self.session.client.admit(size)?),
                });
                ClientRequest::CustomRequest(request)
            }
        };
        if !lifecycle.is_empty() {
            request.get_meta_mut().0.0 = lifecycle;
        }
        Ok(request)
    }

    fn notification(&mut self, method: String, params: Object) -> Option<ClientNotification> {
        match method.as_str() {
            "notifications/initialized" => self.session.client.ready.cancel(),
            "notifications/cancelled" => {
                let cancelled: rmcp::model::CancelledNotificationParam =
                    serde_json::from_value(json!({ "requestId": params.get("requestId") })).ok()?;
                let id = cancelled.request_id.as_ref().filter(|id| self.open.remove(id))?;
                match self.batches.iter_mut().find_map(|batch| batch.unanswered.take(id)) {
                    Some(_) => self.flush_batches(),
                    None => self.session.sink.forget(id),
                }
                return Some(ClientNotification::CancelledNotification(rmcp::model::Notification::new(
                    cancelled,
                )));
            }
            _ => {
                return Some(ClientNotification::CustomNotification(CustomNotification::new(
                    method,
                    Some(params.into()),
                )));
            }
        }
        None
    }

    fn write_answer(&self, id: Option<&RequestId>, reply: &Reply) {
        self.session.sink.send(
            encode::response(id, reply),
            Route::Answer(id, reply.as_ref().err().map(|error| error.code.0)),
        );
    }

    fn answer(&mut self, id: Option<RequestId>, reply: &Reply) {
        id.as_ref().map(|id| self.open.remove(id));
        match self.batches.iter_mut().find_map(|batch| batch.unanswered.take(id.as_ref()?).map(|_| batch)) {
            Some(batch) => {
                batch.answers.push(encode::response(id.as_ref(), reply));
                self.flush_batches();
            }
            None => self.write_answer(id.as_ref(), reply),
        }
    }

    fn flush_batches(&mut self) {
        for batch in self.batches.extract_if(.., |batch| batch.unanswered.is_empty()) {
            match batch.first.as_ref().filter(|_| batch.answers.is_empty()) {
                Some(id) => self.session.sink.forget(id),
                None if batch.answers.is_empty() => {}
                None => self.session.sink.send(
                    [b"[", &batch.answers.join(&b',')[..], b"]"].concat(),
                    Route::Answer(batch.first.as_ref(), None),
                ),
            }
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
                self.answer(Some(response.id), &Ok(result));
            }
            JsonRpcMessage::Error(error) => self.answer(error.id, &Err(error.error)),
            JsonRpcMessage::Request(request) => {
                if let ServerRequest::CustomRequest(custom) = &request.request {
                    self.has_asked = true;
                    let params = serde_json::to_vec(&custom.params).unwrap_or_default();
                    let route = custom
                        .extensions
                        .get::<During>()
                        .map_or(Route::Any, |during| Route::During(&during.0));
                    self.session.sink.send(encode::request(&request.id, &custom.method, &params), route);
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
                // Before rmcp cancels what is open, so that this is not taken for the client's wish.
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
