//! The thin transport between rmcp's client and a link. rmcp runs the handshake and takes the server's
//! own requests. Ours and their answers pass it by, since its types would drop what they do not know.

use std::collections::VecDeque;
use std::sync::Arc;

use futures::StreamExt;
use futures::stream::BoxStream;
use http::HeaderMap;
use rmcp::model::{
    ClientConfig, ClientJsonRpcMessage, ClientNotification, ClientRequest, ClientResult, CustomRequest,
    CustomResult, JsonRpcMessage, RequestId, ServerJsonRpcMessage, ServerNotification, ServerRequest,
    ServerResult,
};
use rmcp::service::{NotificationContext, RequestContext, Service};
use rmcp::transport::Transport;
use rmcp::{ErrorData, RoleClient};
use serde_json::Value;

use super::link::{Incoming, Link, Outgoing, Purpose};
use super::pending::Pending;
use super::routing::Routing;
use super::{Caller, Failure};
use crate::action::json;
use crate::wire::{Fault, Message, headers};

#[derive(Clone)]
struct Addressee(Result<Arc<dyn Caller>, ErrorData>);

pub struct ServerTransport {
    alias: String,
    link: Arc<dyn Link>,
    incoming: BoxStream<'static, Incoming>,
    queue: VecDeque<(Result<Message, Fault>, Option<RequestId>)>,
    routing: Arc<Routing>,
    pub pending: Arc<Pending>,
    /// The unanswered handshake request, whose result rmcp needs typed, and whether it is `server/discover`.
    handshake: Option<(RequestId, bool)>,
    warned_of_junk: bool,
}

impl ServerTransport {
    pub fn new(
        alias: &str,
        link: Arc<dyn Link>,
        incoming: BoxStream<'static, Incoming>,
        routing: Arc<Routing>,
    ) -> Self {
        Self {
            alias: alias.to_owned(),
            link,
            incoming,
            queue: VecDeque::new(),
            routing,
            pending: Pending::new(),
            handshake: None,
            warned_of_junk: false,
        }
    }

    fn outgoing(&mut self, item: ClientJsonRpcMessage) -> Outgoing {
        let plain = |bytes, purpose| Outgoing { bytes, purpose, headers: HeaderMap::new() };
        let typed = |item: &ClientJsonRpcMessage| serde_json::to_vec(item).unwrap_or_default();
        match item {
            JsonRpcMessage::Request(request) => {
                let id = request.id.clone();
                let is_discover = matches!(request.request, ClientRequest::DiscoverRequest(_));
                self.handshake = Some((id.clone(), is_discover));
                let headers = if is_discover {
                    headers::for_request("server/discover", &Default::default(), &Value::Null)
                } else {
                    HeaderMap::new()
                };
                Outgoing {
                    bytes: typed(&JsonRpcMessage::Request(request)),
                    purpose: Purpose::Handshake(id),
                    headers,
                }
            }
            JsonRpcMessage::Notification(ref notification) => {
                let purpose = match &notification.notification {
                    ClientNotification::InitializedNotification(_) => Purpose::Initialized,
                    _ => Purpose::Other,
                };
                plain(typed(&item), purpose)
            }
            JsonRpcMessage::Response(_) | JsonRpcMessage::Error(_) => plain(typed(&item), Purpose::Other),
        }
    }

    fn result(&mut self, id: &RequestId, result: Value) -> ServerResult {
        let typed = match self.handshake.take_if(|(asked, _)| asked.to_string() == id.to_string()) {
            Some((_, true)) => {
                serde_json::from_str(&result.to_string()).map(ServerResult::DiscoverResult).ok()
            }
            Some((_, false)) => {
                self.link.negotiated(result["protocolVersion"].as_str().unwrap_or_default());
                serde_json::from_str(&result.to_string()).map(ServerResult::InitializeResult).ok()
            }
            None => None,
        };
        typed.unwrap_or(ServerResult::CustomResult(CustomResult(result)))
    }

    fn for_rmcp(
        &mut self,
        message: Result<Message, Fault>,
        during: Option<&RequestId>,
    ) -> Option<ServerJsonRpcMessage> {
        if let Ok(Message::Response { id: Some(id), .. }) = &message {
            self.routing.note_answer(id);
        }
        match message {
            Ok(Message::Response { id, reply }) => {
                match (id.as_ref().and_then(|id| self.pending.take(id)), id, reply) {
                    (Some(waiter), _, reply) => waiter.send(Ok(reply)).ok().and(None),
                    (None, Some(id), Ok(result)) => {
                        Some(JsonRpcMessage::response(self.result(&id, result), id))
                    }
                    (None, id, reply) => Some(JsonRpcMessage::error(reply.err()?, id)),
                }
            }
            Ok(Message::Request { id, method, .. }) if method == "ping" => {
                Some(JsonRpcMessage::request(ServerRequest::PingRequest(Default::default()), id))
            }
            Ok(Message::Request { id, method, params }) => {
                let mut request = CustomRequest::new(method, Some(params.into()));
                request.extensions.insert(Addressee(self.routing.addressee(during)));
                Some(JsonRpcMessage::request(ServerRequest::CustomRequest(request), id))
            }
            Ok(Message::Notification { method, params }) if method == "notifications/cancelled" => {
                let params = serde_json::from_value(params.into()).ok()?;
                Some(JsonRpcMessage::notification(ServerNotification::CancelledNotification(
                    rmcp::model::Notification::new(params),
                )))
            }
            Ok(Message::Notification { method, params }) => {
                self.routing.route(&method, params, during);
                None
            }
            Err(Fault { id: Some(id), error, is_response: true }) => {
                let Some(waiter) = self.pending.take(&id) else {
                    return Some(JsonRpcMessage::error(error, Some(id)));
                };
                let cause = format!("its answer could not be read. {}", error.message.trim_end_matches('.'));
                waiter.send(Err(Failure::Lost(cause))).ok().and(None)
            }
            Err(_) => {
                if !std::mem::replace(&mut self.warned_of_junk, true) {
                    tracing::warn!(
                        "`{}` wrote something that is not an MCP message; such output is skipped",
                        self.alias
                    );
                }
                None
            }
        }
    }
}

impl Drop for ServerTransport {
    fn drop(&mut self) {
        self.pending.close();
    }
}

impl Transport<RoleClient> for ServerTransport {
    type Error = Failure;

    fn send(
        &mut self,
        item: ClientJsonRpcMessage,
    ) -> impl Future<Output = Result<(), Failure>> + Send + 'static {
        self.link.clone().send(self.outgoing(item))
    }

    async fn receive(&mut self) -> Option<ServerJsonRpcMessage> {
        loop {
            while let Some((message, during)) = self.queue.pop_front() {
                if let Some(message) = self.for_rmcp(message, during.as_ref()) {
                    return Some(message);
                }
            }
            if let Some(output) = &self.routing.output {
                output.room().await;
            }
            let Some(Incoming { frame, during }) = self.incoming.next().await else {
                self.pending.close();
                return None;
            };
            self.queue.extend(frame.messages.into_iter().map(|message| (message, during.clone())));
        }
    }

    /// The link is closed by its owner, who wants to know why it ended.
    async fn close(&mut self) -> Result<(), Failure> {
        Ok(())
    }
}

/// Answers an upstream's requests by putting them to the client that they are for.
pub struct Responder {
    pub config: ClientConfig,
    pub routing: Arc<Routing>,
}

impl Service<RoleClient> for Responder {
    async fn handle_request(
        &self,
        request: ServerRequest,
        mut context: RequestContext<RoleClient>,
    ) -> Result<ClientResult, ErrorData> {
        let (ServerRequest::CustomRequest(request), Some(Addressee(caller))) =
            (request, context.extensions.remove())
        else {
            return Ok(ClientResult::empty(()));
        };
        let caller = caller.inspect_err(|error| {
            tracing::warn!("refused an upstream's {:?}: {}", request.method, error.message)
        })?;
        let routing = &self.routing;
        // A server that asks during a call waits for the answer by itself.
        let about_roots =
            (request.method == "roots/list" && !routing.has_open_call()).then(|| routing.roots.question());
        let answer = match about_roots.as_ref().and_then(|_| routing.stated_roots()) {
            Some(roots) => roots,
            None => {
                let asked = caller.ask(request.method, json::object(request.params.unwrap_or_default()));
                let answer = context.ct.run_until_cancelled(asked).await;
                answer.unwrap_or_else(|| Err(ErrorData::internal_error("cancelled", None)))?
            }
        };
        if let Some(mut question) = about_roots {
            question.answer = Some(answer.clone());
        }
        Ok(ClientResult::CustomResult(CustomResult(answer)))
    }

    async fn handle_notification(
        &self,
        _: ServerNotification,
        _: NotificationContext<RoleClient>,
    ) -> Result<(), ErrorData> {
        Ok(())
    }

    fn get_info(&self) -> ClientConfig {
        self.config.clone()
    }
}
