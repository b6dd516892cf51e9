//! One connection as rmcp sees it: the handshake, and the hand-over of each request.

use std::sync::Arc;
use std::time::Duration;

use rmcp::model::{
    CustomNotification, CustomRequest, CustomResult, DiscoverResult, InitializeRequestParams,
    InitializeResult, ProtocolVersion, RequestId, ServerConfig,
};
use rmcp::service::{NotificationContext, RequestContext};
use rmcp::{ErrorData, RoleServer, ServerHandler};
use serde_json::json;
use tokio_util::sync::CancellationToken;

use super::client::{Client, Legacy, Permit};
use super::eras::{self, unknown_method};
use super::handler::ServedClient;
use super::outbound::Sink;
use super::request::{ReplyTo, Request};
use crate::action::Object;
use crate::formats::json;
use crate::upstream::{Profile, own_info};
use crate::wire::{Body, Reply};

/// A request's real content. It rides through rmcp among the extensions.
#[derive(Clone)]
pub struct Payload {
    pub method: String,
    pub params: Object,
    pub permit: Arc<Permit>,
}

#[derive(Clone)]
pub struct Session {
    pub served: Arc<ServedClient>,
    pub sink: Arc<dyn Sink>,
    /// The client has left. That cancels no action.
    pub gone: CancellationToken,
}

impl Session {
    pub fn new(served: Arc<ServedClient>, sink: Arc<dyn Sink>) -> Self {
        Self { gone: served.client.shared.closed.child_token(), served, sink }
    }

    pub fn client(&self) -> &Arc<Client> {
        &self.served.client
    }

    /// Answers any request but the lifecycle's own.
    pub async fn serve(self, id: RequestId, payload: Payload) -> Reply<Body> {
        let Payload { method, params, permit: _permit } = payload;
        let reply_to = ReplyTo::new(self.sink, self.gone, id, &params);
        let (request, questions) = Request::new(self.served.client.clone(), reply_to, &params);
        let handler = &self.served.handler;
        let (is_modern, kind) = (request.profile.is_modern(), eras::Kind::of(&method));
        let result = match questions {
            Some(questions) => {
                let handler = handler.clone();
                let start =
                    |request, method, params| async move { handler.serve(request, method, params).await };
                Box::pin(self.served.paused.drive(request, questions, method, params, start)).await?
            }
            None => handler.serve(request, method, params).await?,
        };
        eras::body_for_client(kind, result, is_modern)
    }

    async fn describe(&self, discovery_limit: Option<Duration>) -> Result<ServerConfig, ErrorData> {
        let offer = self.served.handler.offer(discovery_limit).await?;
        let capabilities = serde_json::from_str(&offer.capabilities.to_string()).unwrap_or_default();
        let mut config = ServerConfig::new(capabilities).with_server_info(own_info());
        config.instructions = offer.instructions;
        Ok(config)
    }
}

impl ServerHandler for Session {
    async fn initialize(
        &self,
        hello: InitializeRequestParams,
        context: RequestContext<RoleServer>,
    ) -> Result<InitializeResult, ErrorData> {
        let is_known = ProtocolVersion::KNOWN_VERSIONS.contains(&hello.protocol_version)
            && hello.protocol_version.has_initialize();
        let version = if is_known { hello.protocol_version } else { ProtocolVersion::LATEST_WITH_INITIALIZE };
        let profile = Arc::new(Profile {
            revision: version.to_string(),
            capabilities: json!(hello.capabilities),
            info: json!(hello.client_info),
        });
        self.client().legacy.get_or_init(|| Legacy {
            peer: context.peer,
            sink: self.sink.clone(),
            profile: profile.clone(),
        });
        self.client().roots.note_session();
        self.client().introduce_as(&profile);
        Ok(self.describe(None).await?.with_protocol_version(version))
    }

    async fn discover(&self, _: RequestContext<RoleServer>) -> Result<DiscoverResult, ErrorData> {
        Ok(DiscoverResult::from_server_info(
            ProtocolVersion::KNOWN_VERSIONS.to_vec(),
            self.describe(Some(self.client().next_discovery_limit())).await?,
        ))
    }

    async fn on_custom_request(
        &self,
        _: CustomRequest,
        mut context: RequestContext<RoleServer>,
    ) -> Result<CustomResult, ErrorData> {
        let payload = context.extensions.remove().ok_or_else(|| unknown_method("", ""))?;
        let reply = context.ct.run_until_cancelled(self.clone().serve(context.id, payload)).await;
        reply
            .unwrap_or_else(|| Err(ErrorData::internal_error("The request was cancelled.", None)))
            .and_then(Body::into_json)
            .map(CustomResult)
    }

    async fn on_custom_notification(
        &self,
        notification: CustomNotification,
        _: NotificationContext<RoleServer>,
    ) {
        let (method, params) = (notification.method, json::object(notification.params.unwrap_or_default()));
        if method == "notifications/roots/list_changed" {
            self.client().forget_roots().await;
        }
        self.served.handler.notified(&method, params).await;
    }

    fn get_info(&self) -> ServerConfig {
        ServerConfig::default().with_server_info(own_info())
    }
}
