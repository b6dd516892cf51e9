//! REST, under `/api/v1`. One table gives both the routes and their OpenAPI document.

mod a2ui;
mod approvals;
mod asks;
mod describe;
mod figures;

use std::sync::Arc;

use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::routing::get;
use axum::{Json, Router};
use bytes::Bytes;
use http::request::Parts;
use http::{Method, StatusCode};
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde_json::Value;

pub use self::approvals::Respond;
use self::describe::{Api, Nothing};
use super::Web;
use super::problem::Problem;
use crate::formats::json::{self, Duplicates};
use crate::formats::text;
use crate::gate::ActionView;

type Answer<T> = Result<Json<T>, Problem>;

fn api() -> Api {
    use approvals::{BulkOutcome, BulkRespond, Cancel, Edit, History, Listed, Pending, PendingQuery};
    use asks::{Ask, AskQuery, AskView};
    use figures::{Cleanup, Summary, ToolApproval, ToolApprovalSet, ToolStats};
    let (get, post) = (Method::GET, Method::POST);
    Api::default()
        .add::<PendingQuery, Nothing, Pending, _>(
            &get,
            "/approvals/pending",
            "The actions that wait, oldest first",
            approvals::pending,
        )
        .add::<History, Nothing, Listed, _>(
            &get,
            "/approvals",
            "All actions, newest first",
            approvals::history,
        )
        .add::<Nothing, Nothing, ActionView, _>(
            &get,
            "/approvals/{id}",
            "One action, with its result and events",
            approvals::one,
        )
        .add::<Nothing, Respond, ActionView, _>(
            &post,
            "/approvals/{id}/respond",
            "Approve or reject",
            approvals::respond,
        )
        .add::<Nothing, Edit, ActionView, _>(
            &post,
            "/approvals/{id}/edit",
            "Make a new revision, which needs approval afresh",
            approvals::edit,
        )
        .add::<Nothing, BulkRespond, BulkOutcome, _>(
            &post,
            "/approvals/bulk-respond",
            "Decide several, with an outcome for each",
            approvals::bulk_respond,
        )
        .add::<Cancel, Nothing, ActionView, _>(
            &Method::DELETE,
            "/approvals/{id}",
            "Cancel an action that has not started",
            approvals::cancel,
        )
        .add::<Nothing, Nothing, Value, _>(
            &get,
            "/approvals/{id}/a2ui",
            "The action as an A2UI 1.0 form",
            a2ui::form,
        )
        .add::<Nothing, Nothing, ToolStats, _>(
            &get,
            "/approvals/tools/{tool_id}/stats",
            "One tool's figures",
            figures::tool_stats,
        )
        .add::<Nothing, Nothing, Summary, _>(
            &get,
            "/approvals/dashboard/summary",
            "The workspace's figures",
            figures::summary,
        )
        .add::<Nothing, Nothing, Cleanup, _>(
            &post,
            "/approvals/cleanup-expired",
            "Expire what is due now; the audit trail stays",
            figures::cleanup,
        )
        .add::<Nothing, ToolApproval, ToolApprovalSet, _>(
            &Method::PUT,
            "/agent/{agent_id}/tools/{tool_id}/approval",
            "Admins: add a gate to a tool, or a permanent grant",
            figures::set_approval,
        )
        .add::<Nothing, Ask, AskView, _>(
            &post,
            "/asks",
            "Agents: ask about work that the proxy does not carry",
            asks::create,
        )
        .add::<AskQuery, Nothing, AskView, _>(&get, "/asks/{id}", "Agents: where an ask stands", asks::status)
        .add::<Nothing, Ask, AskView, _>(
            &post,
            "/asks/{id}/claim",
            "Agents: use an approval, once",
            asks::claim,
        )
}

pub fn openapi() -> Value {
    api().document()
}

pub fn routes() -> Router<Arc<Web>> {
    (api().router.route("/openapi.json", get(async || Json(openapi()))))
        .fallback(async || {
            Problem::new(StatusCode::NOT_FOUND, "There is no such route. /api/v1/openapi.json lists them.")
        })
        .method_not_allowed_fallback(async || {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, "This route does not take that method.")
        })
}

/// As strict as with an agent's call, since a body may hold arguments that will be sent.
pub fn parse_body<T: DeserializeOwned>(body: &[u8]) -> Result<T, Problem> {
    let body = body.strip_prefix(b"\xef\xbb\xbf").unwrap_or(body);
    json::parse(body, Duplicates::Refuse, json::MAX_DEPTH)
        .map_err(|error| Problem::invalid(format!("The body is not valid JSON: {error}.")))?;
    serde_json::from_slice(body)
        .map_err(|error| Problem::invalid(format!("The body is not what this route takes: {error}.")))
}

/// These three are axum's extractors, with their errors as problems.
pub struct Body<T>(T);
pub struct Query<T>(T);
pub struct Path<T>(T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Body<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        let too_large = |rejection: axum::extract::rejection::BytesRejection| {
            Problem::new(rejection.status(), format!("{} (limits.arguments_size)", rejection.body_text()))
        };
        parse_body(&Bytes::from_request(request, state).await.map_err(too_large)?).map(Self)
    }
}

impl<T: DeserializeOwned + JsonSchema, S: Send + Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        // A misspelt filter would look as if it had matched everything. Other strangers do no harm.
        for (name, _) in url::form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes()) {
            let schema = schemars::schema_for!(T);
            let known = schema.get("properties").and_then(Value::as_object).into_iter().flatten();
            if let Some(meant) = text::closest(&name, known.map(|(name, _)| name.as_str()))
                && meant != name
            {
                return Err(Problem::invalid(format!(
                    "There is no parameter `{name}`. Did you mean `{meant}`?"
                )));
            }
        }
        axum::extract::Query::try_from_uri(&parts.uri)
            .map(|query| Self(query.0))
            .map_err(|rejection| Problem::invalid(rejection.body_text()))
    }
}

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Path<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let path = axum::extract::Path::from_request_parts(parts, state).await;
        path.map(|path| Self(path.0))
            .map_err(|rejection| Problem::new(StatusCode::NOT_FOUND, rejection.body_text()))
    }
}
