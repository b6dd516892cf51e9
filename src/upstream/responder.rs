//! Answers an upstream's requests by putting them to the client that they are for.

use std::sync::Arc;

use rmcp::model::{ClientConfig, ClientResult, CustomResult, ServerNotification, ServerRequest};
use rmcp::service::{NotificationContext, RequestContext, Service};
use rmcp::{ErrorData, RoleClient};
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::Caller;
use super::routing::Routing;
use crate::formats::json;

/// Goes with a request from the transport to the responder.
#[derive(Clone)]
pub struct Addressee {
    pub caller: Result<Arc<dyn Caller>, ErrorData>,
    /// Counts the request as open.
    pub _open: TaskTrackerToken,
}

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
        let (ServerRequest::CustomRequest(request), Some(Addressee { caller, _open })) =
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
