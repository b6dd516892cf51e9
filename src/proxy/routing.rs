//! Which part of the proxy answers each of a client's requests.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use rmcp::ErrorData;

use super::approval::{Chat, answers_a_form, hold, tasks, tools};
use super::relay::{calls, notifications, resources};
use super::session::eras::unknown_method;
use super::session::{Handler, Offer, Request};
use crate::action::Object;
use crate::gate::Tool;
use crate::wire::{Body, Reply};

pub struct Dispatcher(pub Chat);

impl Dispatcher {
    async fn call_tool(&self, request: &Arc<Request>, params: Object) -> Reply<Body> {
        let chat = &self.0;
        if answers_a_form(&params) {
            return Box::pin(hold::resume_after_form(chat, request, params)).await.map(Body::Json);
        }
        let (name, arguments, context) = calls::split(params)?;
        if tools::is_own(chat, &name) {
            return Box::pin(tools::call(chat, request, &name, arguments)).await.map(Body::Json);
        }
        hold::call(chat, request, &name, arguments, context).await
    }
}

#[async_trait]
impl Handler for Dispatcher {
    async fn offer(&self, limit: Option<Duration>) -> Result<Offer, ErrorData> {
        let upstreams = self.0.relay.upstreams();
        match limit {
            Some(limit) => drop(tokio::time::timeout(limit, upstreams.await_startup()).await),
            None => {
                upstreams.await_startup().await;
                upstreams.ensure_wrapped_is_up()?;
            }
        }
        Ok(Offer {
            capabilities: upstreams.capabilities(limit.is_some()),
            instructions: upstreams.instructions(),
        })
    }

    async fn serve(&self, request: Arc<Request>, method: String, params: Object) -> Reply<Body> {
        let (chat, relay) = (&self.0, &self.0.relay);
        // Boxed, so that the future of a plain call stays small.
        let reply = match (method.as_str(), request.profile.is_modern()) {
            ("tools/call", _) => return self.call_tool(&request, params).await,
            ("tools/list", _) => Box::pin(calls::list(relay, &request, || tools::offered(chat))).await,
            ("subscriptions/listen", true) => Box::pin(notifications::listen(relay, &request, params)).await,
            ("resources/subscribe", false) => Box::pin(notifications::subscribe(relay, params)).await,
            ("resources/unsubscribe", false) => notifications::unsubscribe(relay, &params),
            ("logging/setLevel", false) => Box::pin(notifications::set_level(relay, params)).await,
            (
                "subscriptions/listen" | "resources/subscribe" | "resources/unsubscribe" | "logging/setLevel",
                _,
            ) => Err(unknown_method(&method, " (not in this revision)")),
            ("tasks/get" | "tasks/update" | "tasks/cancel" | "tasks/result" | "tasks/list", _) => {
                Box::pin(tasks::handle(chat, &request, &method, params)).await
            }
            _ => Box::pin(resources::handle(relay, &request, &method, params)).await,
        };
        reply.map(Body::Json)
    }

    async fn notified(&self, method: &str, params: Object) {
        notifications::forward(&self.0.relay, method, params).await;
    }

    async fn tool(&self, name: &str) -> Option<Arc<Tool>> {
        let upstreams = self.0.relay.upstreams();
        upstreams.await_startup().await;
        upstreams.tool(&self.0.relay.client.shared.gate.rules(), name).map(|(_, tool)| tool)
    }

    fn left(&self) {
        self.0.leave();
    }
}
