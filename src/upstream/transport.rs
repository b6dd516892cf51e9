//! The thin transport between rmcp's client and a link. rmcp runs the handshake and takes the server's
//! own requests. Ours and their answers pass it by, since its types would drop what they do not know.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::BoxStream;
use http::HeaderMap;
use rmcp::RoleClient;
use rmcp::model::{
    ClientJsonRpcMessage, ClientNotification, ClientRequest, CustomRequest, CustomResult, JsonRpcMessage,
    RequestId, ServerJsonRpcMessage, ServerNotification, ServerRequest, ServerResult,
};
use rmcp::transport::Transport;
use serde_json::Value;
use tokio::time::Instant;
use tokio_util::task::TaskTracker;

use super::Failure;
use super::handshake::read_initialize_result;
use super::link::{Incoming, Link, Outgoing, Purpose};
use super::pending::Pending;
use super::responder::Addressee;
use super::routing::Routing;
use super::stray_errors::StrayErrors;
use crate::config::Server;
use crate::wire::{Body, Fault, Message, Reply, headers};

/// Of the server's own requests. It gets no answer to more, or it could fill the memory with them.
const MOST_OPEN: usize = 256;

/// What a server sends unasked is read no faster than this many bytes a second, with each message counted
/// as at least `SMALLEST`. A flood then costs the other servers little.
const UNASKED_RATE: usize = 32 << 20;
const SMALLEST: usize = 4 << 10;

pub struct ServerTransport {
    alias: String,
    link: Arc<dyn Link>,
    incoming: BoxStream<'static, Incoming>,
    queue: VecDeque<(Result<Message, Fault>, Option<RequestId>)>,
    routing: Arc<Routing>,
    pub pending: Arc<Pending>,
    /// The unanswered handshake request, whose result rmcp needs typed, and whether it is `server/discover`.
    handshake: Option<(RequestId, bool)>,
    /// The server's requests that came before the end of the handshake, when rmcp would drop them.
    early: Vec<Message>,
    /// Its requests that are open, and messages that are on their way to it.
    open: TaskTracker,
    stray_errors: StrayErrors,
    /// How much it has sent unasked since `counted_since`.
    unasked: usize,
    counted_since: Instant,
    warned_of_junk: bool,
}

impl ServerTransport {
    pub fn new(
        server: &Server,
        link: Arc<dyn Link>,
        incoming: BoxStream<'static, Incoming>,
        routing: Arc<Routing>,
    ) -> Self {
        Self {
            alias: server.alias.clone(),
            link,
            incoming,
            queue: VecDeque::new(),
            routing,
            pending: Pending::new(),
            handshake: None,
            early: Vec::new(),
            open: TaskTracker::new(),
            stray_errors: StrayErrors::new(server.entry.call_timeout()),
            unasked: 0,
            counted_since: Instant::now(),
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

    /// The answer to the handshake, if `id` is that request's. Answers that nobody waits for are dropped.
    fn handshake_answer(
        &mut self,
        id: Option<RequestId>,
        reply: Reply<Body>,
    ) -> Option<ServerJsonRpcMessage> {
        let (id, is_discover) =
            self.handshake.take_if(|(asked, _)| id.as_ref().is_none_or(|id| id == asked))?;
        let result = match reply.and_then(Body::into_json) {
            Ok(result) => result,
            Err(error) => return Some(JsonRpcMessage::error(error, Some(id))),
        };
        self.queue.extend(self.early.drain(..).map(|request| (Ok(request), None)));
        let typed = if is_discover {
            serde_json::from_str(&result.to_string()).map(ServerResult::DiscoverResult).ok()
        } else {
            self.link.negotiated(result["protocolVersion"].as_str().unwrap_or_default());
            read_initialize_result(&result).map(ServerResult::InitializeResult)
        };
        Some(JsonRpcMessage::response(typed.unwrap_or(ServerResult::CustomResult(CustomResult(result))), id))
    }

    fn has_room_for_request(&self) -> bool {
        self.open.len() + self.early.len() < MOST_OPEN && self.link.room().is_none()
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
            Ok(Message::Response { id: None, reply: Ok(_) }) => None,
            Ok(Message::Response { id: None, reply: Err(error) }) if self.handshake.is_none() => {
                self.stray_errors.follow_up(error, during, &self.pending, &self.routing);
                None
            }
            Ok(Message::Response { id, reply }) => match id.as_ref().and_then(|id| self.pending.take(id)) {
                Some(waiter) => waiter.send(Ok(reply)).ok().and(None),
                None => self.handshake_answer(id, reply),
            },
            Ok(Message::Request { .. }) if !self.has_room_for_request() => None,
            Ok(Message::Request { id, method, .. }) if method == "ping" => {
                Some(JsonRpcMessage::request(ServerRequest::PingRequest(Default::default()), id))
            }
            Ok(request @ Message::Request { .. }) if self.handshake.is_some() => {
                self.early.push(request);
                None
            }
            Ok(Message::Request { id, method, params }) => {
                let mut request = CustomRequest::new(method, Some(params.into()));
                request
                    .extensions
                    .insert(Addressee { caller: self.routing.addressee(during), _open: self.open.token() });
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
                    return self.handshake_answer(Some(id), Err(error));
                };
                waiter.send(Err(Failure::unreadable(&error))).ok().and(None)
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
        let message = self.outgoing(item);
        if message.purpose.request().is_none() {
            self.pending.note_notification();
        }
        self.open.track_future(self.link.clone().send(message))
    }

    async fn receive(&mut self) -> Option<ServerJsonRpcMessage> {
        loop {
            while let Some((message, during)) = self.queue.pop_front() {
                if let Some(message) = self.for_rmcp(message, during.as_ref()) {
                    return Some(message);
                }
            }
            if self.unasked > UNASKED_RATE {
                tokio::time::sleep_until(self.counted_since + Duration::from_secs(1)).await;
                (self.unasked, self.counted_since) = (0, Instant::now());
            }
            if let Some(output) = &self.routing.output {
                output.room().await;
            }
            let Some(Incoming { frame, during }) = self.incoming.next().await else {
                self.pending.close();
                return None;
            };
            let is_awaited = match &frame.messages[..] {
                [Ok(Message::Response { id: Some(id), .. })] => self.pending.has(id),
                _ => false,
            };
            if !is_awaited {
                self.unasked += frame.size.max(SMALLEST * frame.messages.len());
            }
            self.queue.extend(frame.messages.into_iter().map(|message| (message, during.clone())));
        }
    }

    /// The link is closed by its owner, who wants to know why it ended.
    async fn close(&mut self) -> Result<(), Failure> {
        Ok(())
    }
}
