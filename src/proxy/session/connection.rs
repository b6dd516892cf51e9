//! One connection as rmcp sees it: the handshake, and which handler each method goes to.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::stream::BoxStream;
use rmcp::model::{
    CustomNotification, CustomRequest, CustomResult, DiscoverResult, ErrorCode, InitializeRequestParams,
    InitializeResult, ProtocolVersion, RequestId, ServerConfig,
};
use rmcp::service::{NotificationContext, RequestContext, serve_directly_with_ct, serve_server};
use rmcp::{ErrorData, RoleServer, ServerHandler};
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::action::{Object, json, text};
use crate::proxy::approval::tasks;
use crate::proxy::relay::calls;
use crate::proxy::relay::notifications as listen;
use crate::proxy::relay::resources as relay;
use crate::proxy::session::client::{Client, Legacy};
use crate::proxy::session::eras as shape;
use crate::proxy::session::outbound::Sink;
use crate::proxy::session::request::Request;
use crate::proxy::session::rounds;
use crate::proxy::session::transport::{Payload, Thin};
use crate::upstream::{Profile, own_info};
use crate::wire::{Frame, Reply, meta};

/// How long the requests of a client that has stopped writing may still take.
const LAST_ANSWERS: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Session {
    pub client: Arc<Client>,
    pub sink: Arc<dyn Sink>,
    /// The client has left. That cancels no action.
    pub gone: CancellationToken,
}

impl Session {
    pub fn new(client: Arc<Client>, sink: Arc<dyn Sink>) -> Self {
        Self { gone: client.proxy.closed.child_token(), client, sink }
    }

    /// Serves a connection until its frames end.
    pub async fn run(self, frames: BoxStream<'static, Frame>) {
        let thin = Thin::new(self.clone(), frames);
        let outstanding = thin.outstanding.clone();
        if let Ok(running) = serve_server(self.clone(), thin).await {
            let _ = running.waiting().await;
        }
        self.gone.cancel();
        let (_busy, deadline) = (self.client.proxy.busy.token(), Instant::now() + LAST_ANSWERS);
        while !outstanding.is_empty() && Instant::now() < deadline {
            tokio::time::sleep(LAST_ANSWERS / 500).await;
        }
        outstanding.cancel_all();
        self.client.leave().await;
    }

    /// Serves one request that has no connection, until `done` cancels it.
    pub fn run_once(self, frame: Frame, done: CancellationToken) {
        let mut thin = Thin::new(self.clone(), Box::pin(futures::stream::pending()));
        let outstanding = thin.outstanding.clone();
        if thin.take_in(frame) {
            tokio::spawn(serve_directly_with_ct(self, thin, None, done).waiting());
        } else {
            tokio::spawn(async move {
                done.cancelled().await;
                outstanding.cancel_all();
            });
        }
    }

    /// Answers any request but the lifecycle's own.
    pub async fn serve(self, id: RequestId, payload: Payload) -> Reply {
        let Payload { method, params, permit: _permit } = payload;
        let (request, questions) = Request::new(self, id, &params);
        let (is_modern, kind) = (request.profile.is_modern(), shape::Kind::of(&method));
        let result = match questions {
            Some(questions) => Box::pin(rounds::drive(request, questions, method, params, dispatch)).await?,
            None => dispatch(request, method, params).await?,
        };
        Ok(shape::for_client(kind, result, is_modern))
    }

    async fn describe(&self, is_modern: bool) -> ServerConfig {
        let fleet = self.client.fleet();
        fleet.gather().await;
        let capabilities =
            serde_json::from_str(&fleet.capabilities(is_modern).to_string()).unwrap_or_default();
        let mut config = ServerConfig::new(capabilities).with_server_info(own_info());
        config.instructions = fleet.instructions();
        config
    }
}

pub fn unknown_method(method: &str, hint: &str) -> ErrorData {
    ErrorData::new(
        ErrorCode::METHOD_NOT_FOUND,
        format!("Method not found: {}{hint}", text::cut(method, 100)),
        None,
    )
}

async fn dispatch(request: Arc<Request>, method: String, params: Object) -> Reply {
    // Boxed, so that the future of a plain call stays small.
    match (method.as_str(), request.profile.is_modern()) {
        ("tools/call", _) => calls::call(&request, params).await,
        ("tools/list", _) => Box::pin(calls::list(&request)).await,
        ("subscriptions/listen", true) => Box::pin(listen::listen(&request, params)).await,
        ("resources/subscribe", false) => Box::pin(listen::subscribe(&request, params)).await,
        ("resources/unsubscribe", false) => listen::unsubscribe(&request, &params),
        ("logging/setLevel", false) => Box::pin(listen::set_level(&request, params)).await,
        (
            "subscriptions/listen" | "resources/subscribe" | "resources/unsubscribe" | "logging/setLevel",
            _,
        ) => Err(unknown_method(&method, " (not in this revision)")),
        ("tasks/get" | "tasks/update" | "tasks/cancel" | "tasks/result" | "tasks/list", _) => {
            Box::pin(tasks::handle(&request, &method, params)).await
        }
        _ => Box::pin(relay::handle(&request, &method, params)).await,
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
        self.client.legacy.get_or_init(|| Legacy {
            peer: context.peer,
            sink: self.sink.clone(),
            profile: profile.clone(),
        });
        self.client.introduce_as(&profile);
        Ok(self.describe(false).await.with_protocol_version(version))
    }

    async fn discover(&self, _: RequestContext<RoleServer>) -> Result<DiscoverResult, ErrorData> {
        Ok(DiscoverResult::from_server_info(
            ProtocolVersion::KNOWN_VERSIONS.to_vec(),
            self.describe(true).await,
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
            .map(CustomResult)
    }

    async fn on_custom_notification(
        &self,
        notification: CustomNotification,
        _: NotificationContext<RoleServer>,
    ) {
        let (method, params) = (notification.method, json::object(notification.params.unwrap_or_default()));
        if method == "notifications/roots/list_changed" {
            self.client.forget_roots().await;
        }
        // Anything else could be a request in disguise, which a lax server would carry out.
        let is_notification =
            method.starts_with("notifications/") && !params.contains_key(meta::PROGRESS_TOKEN);
        for upstream in self
            .client
            .started_fleet()
            .into_iter()
            .flat_map(|fleet| &fleet.upstreams)
            .filter(|upstream| is_notification && upstream.is_private)
        {
            if let Some(connection) = upstream.current() {
                connection.notify(&method, params.clone()).await;
            }
        }
    }

    fn get_info(&self) -> ServerConfig {
        ServerConfig::default().with_server_info(own_info())
    }
}
