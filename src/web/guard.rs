//! What every request must pass, and what every response carries: the defences against other sites.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http::header::{self, HeaderName};
use http::{HeaderValue, Method, StatusCode};

use super::Web;
use super::problem::Problem;

const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; connect-src 'self'; \
    img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

const PROTECTIONS: [(HeaderName, &str); 5] = [
    (header::CONTENT_SECURITY_POLICY, POLICY),
    (header::X_FRAME_OPTIONS, "DENY"),
    // A link's token is in the address.
    (header::REFERRER_POLICY, "no-referrer"),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CACHE_CONTROL, "no-store"),
];

const CORS: [(HeaderName, &str); 3] = [
    (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, POST, PUT, DELETE"),
    (header::ACCESS_CONTROL_ALLOW_HEADERS, "authorization, *"),
    (header::ACCESS_CONTROL_EXPOSE_HEADERS, "mcp-session-id, www-authenticate"),
];

impl Web {
    /// A site that rebinds its own name to this machine still sends that name.
    fn answers_to(&self, authority: &str) -> bool {
        let Ok(authority) = authority.parse::<http::uri::Authority>() else { return false };
        let host = authority.host().to_ascii_lowercase();
        let is_own_address = host
            .trim_matches(['[', ']'])
            .parse::<IpAddr>()
            .is_ok_and(|ip| ip.is_loopback() || self.settings.is_exposed);
        let is_named =
            |name: &str| name.eq_ignore_ascii_case(&host) || name.eq_ignore_ascii_case(authority.as_str());
        is_own_address
            || host == "localhost"
            || self.settings.public_url.as_ref().and_then(url::Url::host_str).is_some_and(is_named)
            || self.settings.http.allowed_hosts.iter().any(|name| is_named(name))
    }

    fn is_own_origin(&self, origin: &str, host: &str) -> bool {
        origin.split_once("://").is_some_and(|(_, authority)| authority.eq_ignore_ascii_case(host))
            || self
                .settings
                .public_url
                .as_ref()
                .is_some_and(|url| url.origin().ascii_serialization() == origin)
    }
}

pub async fn check(State(web): State<Arc<Web>>, request: Request, next: Next) -> Response {
    let (refusal, guest) = {
        let text = |name: &str| request.headers().get(name).map(|value| value.to_str().unwrap_or("?"));
        let host =
            text("host").or(request.uri().authority().map(http::uri::Authority::as_str)).unwrap_or_default();
        let is_for_programs = ["/api/", "/mcp", "/sse", "/messages", "/.well-known/"]
            .iter()
            .any(|start| request.uri().path().starts_with(start));
        let is_guest = |origin: &&str| {
            is_for_programs
                && web
                    .settings
                    .http
                    .allowed_origins
                    .iter()
                    .any(|allowed| allowed.trim_end_matches('/') == *origin)
        };
        let guest = text("origin").filter(is_guest).and_then(|origin| HeaderValue::from_str(origin).ok());
        let is_from_elsewhere =
            text("sec-fetch-site").is_some_and(|site| !matches!(site, "same-origin" | "none"));
        let is_foreign = match text("origin") {
            // With no referrer, a browser gives our own forms no origin. Their token protects them.
            Some("null") => is_for_programs || is_from_elsewhere,
            Some(origin) => !web.is_own_origin(origin, host) && guest.is_none(),
            None => is_from_elsewhere && (is_for_programs || !request.method().is_safe()),
        };
        let refusal = if web.answers_to(host) {
            is_foreign.then_some("This request comes from another site's page (Origin), and is refused.")
        } else {
            Some(
                "This gate does not answer to that Host. Add the name as `public_url`, or to `http.allowed_hosts`.",
            )
        };
        (refusal, guest)
    };
    let mut response = match refusal {
        Some(reason) => Problem::new(StatusCode::FORBIDDEN, reason).into_response(),
        None if guest.is_some() && request.method() == Method::OPTIONS => {
            StatusCode::NO_CONTENT.into_response()
        }
        None => next.run(request).await,
    };
    let headers = response.headers_mut();
    let cors = if guest.is_some() { &CORS[..] } else { &[] };
    for (name, value) in PROTECTIONS.into_iter().chain(cors.iter().cloned()) {
        headers.entry(name).or_insert(HeaderValue::from_static(value));
    }
    headers.extend(guest.map(|origin| (header::ACCESS_CONTROL_ALLOW_ORIGIN, origin)));
    response
}
