//! Errors as `application/problem+json`.

use axum::response::{IntoResponse, Response};
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, StatusCode};
use schemars::JsonSchema;
use serde::Serialize;

use crate::gate::GateError;

#[derive(Serialize, JsonSchema)]
pub struct Problem {
    title: &'static str,
    status: u16,
    pub detail: String,
    /// With bad arguments, the faults by JSON pointer.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    errors: Vec<FieldError>,
    #[serde(skip)]
    headers: Box<HeaderMap>,
}

#[derive(Serialize, JsonSchema)]
struct FieldError {
    pointer: String,
    detail: String,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        Self {
            title: status.canonical_reason().unwrap_or_default(),
            status: status.as_u16(),
            detail: detail.into(),
            errors: Vec::new(),
            headers: Box::default(),
        }
    }

    pub fn invalid(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, detail)
    }

    pub fn with_header(mut self, name: HeaderName, value: &str) -> Self {
        self.headers.extend(value.parse().map(|value| (name, value)));
        self
    }

    pub fn status(&self) -> StatusCode {
        StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }
}

impl From<GateError> for Problem {
    fn from(error: GateError) -> Self {
        let status = match &error {
            GateError::UnknownAction(_) | GateError::NotFound(_) => StatusCode::NOT_FOUND,
            GateError::Conflict(_) | GateError::Stale | GateError::Replayed => StatusCode::CONFLICT,
            GateError::Ineligible(_) | GateError::WrongCode { .. } | GateError::CodesClosed => {
                StatusCode::FORBIDDEN
            }
            GateError::BadArguments(_)
            | GateError::Invalid(_)
            | GateError::Denied(_)
            | GateError::NotShownWhole => StatusCode::UNPROCESSABLE_ENTITY,
            GateError::Limit(_) => StatusCode::TOO_MANY_REQUESTS,
            GateError::Store(_) | GateError::Config(_) => StatusCode::SERVICE_UNAVAILABLE,
        };
        let problem = Self::new(status, error.to_string());
        match error {
            GateError::BadArguments(faults) => Self {
                errors: faults.into_iter().map(|(pointer, detail)| FieldError { pointer, detail }).collect(),
                ..problem
            },
            _ => problem,
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let body = serde_json::to_string(&self).unwrap_or_default();
        (self.status(), *self.headers, [(CONTENT_TYPE, "application/problem+json")], body).into_response()
    }
}
