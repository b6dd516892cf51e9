//! Signing a browser in by authorization code with PKCE, and the metadata that tells agents where
//! to get their tokens.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::get;
use axum::{Json, Router};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::StatusCode;
use http::header::SET_COOKIE;
use jiff::Timestamp;
use oauth2::basic::{
    BasicErrorResponse, BasicRevocationErrorResponse, BasicTokenIntrospectionResponse, BasicTokenType,
};
use oauth2::{
    AuthType, AuthUrl, AuthorizationCode, ClientId, ClientSecret, CsrfToken, EndpointNotSet, EndpointSet,
    ExtraTokenFields, PkceCodeChallenge, PkceCodeVerifier, RedirectUrl, RequestTokenError, Scope,
    StandardRevocableToken, StandardTokenResponse, TokenResponse, TokenUrl,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Metadata, Provider, claims, unavailable};
use crate::action::{Secret, random_text};
use crate::formats::{text, time};
use crate::gate::{GateError, Human};
use crate::net::token_requests;
use crate::web::Web;
use crate::web::pages::{Page, Visit};
use crate::web::problem::Problem;

const PURPOSE: &str = "sign-in";
const COOKIE: &str = "sign_in";
const ATTEMPT_TTL: Duration = Duration::from_secs(10 * 60);
const SESSION_TTL: Duration = Duration::from_secs(12 * 3600);

/// Kept in a signed cookie, so that any replica can finish what another began.
#[derive(Serialize, Deserialize)]
struct Attempt {
    state: String,
    nonce: String,
    verifier: String,
    /// The page to return to, from the gate's root.
    next: String,
    expires_at: Timestamp,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct WithIdToken {
    #[serde(default)]
    id_token: String,
}

impl ExtraTokenFields for WithIdToken {}

/// With or without its two endpoints.
type Client<Endpoints = EndpointSet> = oauth2::Client<
    BasicErrorResponse,
    StandardTokenResponse<WithIdToken, BasicTokenType>,
    BasicTokenIntrospectionResponse,
    StandardRevocableToken,
    BasicRevocationErrorResponse,
    Endpoints,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    Endpoints,
>;

fn client(web: &Web, provider: &Provider, metadata: &Metadata) -> Result<Client, Problem> {
    let offers = |method: &str| {
        metadata
            .token_endpoint_auth_methods_supported
            .as_array()
            .is_some_and(|all| all.contains(&method.into()))
    };
    let takes_only_post = offers("client_secret_post") && !offers("client_secret_basic");
    let client = Client::<EndpointNotSet>::new(ClientId::new(provider.settings.client_id.clone()))
        .set_auth_uri(AuthUrl::from_url(metadata.authorization_endpoint.clone()))
        .set_token_uri(TokenUrl::from_url(metadata.token_endpoint.clone()))
        .set_redirect_uri(RedirectUrl::new(format!("{}/signed-in", web.base_url())).map_err(unavailable)?)
        .set_auth_type(if takes_only_post { AuthType::RequestBody } else { AuthType::BasicAuth });
    Ok(match &provider.client_secret {
        Some(secret) => client.set_client_secret(ClientSecret::new(secret.expose().into())),
        None => client,
    })
}

pub fn routes() -> Router<Arc<Web>> {
    Router::new()
        .route("/sign-in", get(begin))
        .route("/signed-in", get(finish))
        .route("/.well-known/oauth-protected-resource", get(resource_metadata))
        .route("/.well-known/oauth-protected-resource/{*resource}", get(resource_metadata))
}

fn provider(web: &Web) -> Result<&Provider, Problem> {
    web.oidc.as_ref().ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, "Single sign-on is not set up."))
}

async fn resource_metadata(State(web): State<Arc<Web>>) -> Result<Json<Value>, Problem> {
    let provider = provider(&web)?;
    let mut metadata = json!({
        "resource": format!("{}/mcp", web.base_url()),
        "resource_name": web.gate.settings().name,
        "authorization_servers": [provider.known(super::KEYS_TTL).await?.metadata.issuer],
        "bearer_methods_supported": ["header"],
    });
    if !provider.agent_scopes().is_empty() {
        metadata["scopes_supported"] = provider.agent_scopes().into();
    }
    Ok(Json(metadata))
}

async fn begin(visit: Visit) -> Page {
    visit
        .answer(async |visit| {
            let (web, provider) = (&visit.web, provider(&visit.web)?);
            // Only a path of ours, so that this is no way to send people elsewhere.
            let is_own = |next: &&str| {
                next.starts_with(char::is_alphabetic)
                    && next.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c))
            };
            let next = visit.query.get("next").filter(is_own).unwrap_or("inbox").to_owned();
            let (challenge, verifier) = PkceCodeChallenge::new_random_sha256();
            let attempt = Attempt {
                state: random_text(32),
                nonce: random_text(32),
                verifier: verifier.into_secret(),
                next,
                expires_at: time::after(web.gate.now(), ATTEMPT_TTL),
            };
            let scopes =
                provider.settings.scopes.clone().unwrap_or_else(|| vec!["openid".into(), "profile".into()]);
            let (url, _) = client(web, provider, &provider.known(super::KEYS_TTL).await?.metadata)?
                .authorize_url(|| CsrfToken::new(attempt.state.clone()))
                .add_scopes(scopes.into_iter().map(Scope::new))
                .add_extra_param("nonce", &attempt.nonce)
                .set_pkce_challenge(challenge)
                .url();
            let cookie = visit.set_cookie(COOKIE, &web.gate.keys()?.seal(PURPOSE, &attempt), ATTEMPT_TTL);
            Ok(([(SET_COOKIE, cookie)], Redirect::to(url.as_str())).into_response())
        })
        .await
}

fn refused(reason: impl std::fmt::Display) -> Problem {
    Problem::new(StatusCode::FORBIDDEN, format!("You are not signed in: {reason}."))
}

async fn finish(visit: Visit) -> Page {
    visit
        .answer(async |visit| -> Result<Response, Problem> {
            let (web, keys) = (&visit.web, visit.web.gate.keys()?);
            let attempt = visit
                .cookies(COOKIE)
                .filter_map(|cookie| keys.unseal::<Attempt>(PURPOSE, cookie).ok())
                .find(|attempt| {
                    attempt.expires_at > web.gate.now()
                        && Secret::new(&*attempt.state).matches(visit.query.get("state").unwrap_or_default())
                });
            let attempt = attempt
                .ok_or_else(|| refused("this sign-in was not begun in this browser, or took too long"))?;
            let code = visit.query.get("code").ok_or_else(|| {
                let error = visit.query.get("error").unwrap_or("with no code");
                let words =
                    visit.query.get("error_description").map_or(String::new(), |words| format!(" ({words})"));
                refused(format!("the provider answered {}", text::cut(&format!("{error}{words}"), 400)))
            })?;
            let human = redeem(web, code, &attempt).await?;
            let ttl = provider(web)?.settings.session_ttl.map_or(SESSION_TTL, |ttl| ttl.0);
            let cookie = web.gate.devices.sign_in(human, visit.browser(), ttl).await?;
            Ok(visit.signed_in(&cookie, &attempt.next))
        })
        .await
}

async fn redeem(web: &Web, code: &str, attempt: &Attempt) -> Result<Human, Problem> {
    let provider = provider(web)?;
    let (known, client_id) = (provider.known(super::KEYS_TTL).await?, &provider.settings.client_id);
    let http = provider.client(&known.metadata.token_endpoint).map_err(unavailable)?;
    let send = |request| {
        let http = http.clone();
        async move { token_requests::send(&http, request).await.map_err(std::io::Error::other) }
    };
    let tokens = client(web, provider, &known.metadata)?
        .exchange_code(AuthorizationCode::new(code.into()))
        .set_pkce_verifier(PkceCodeVerifier::new(attempt.verifier.clone()))
        .request_async(&send)
        .await
        .map_err(|error| match error {
            RequestTokenError::ServerResponse(answer) => unavailable(format!(
                "it answered {}; check `oidc.client_id`, `oidc.client_secret` and the registered redirect URI",
                text::cut(&answer.to_string(), 400)
            )),
            RequestTokenError::Request(cause) => unavailable(cause),
            _ => unavailable("its answer is not what OpenID Connect prescribes"),
        })?;
    let id_token = Some(&tokens.extra_fields().id_token).filter(|token| !token.is_empty());
    let id_token =
        id_token.ok_or_else(|| refused("the provider gave no ID token; `oidc.scopes` must have `openid`"))?;
    let mut claims = provider.verify(id_token, client_id).await?.map_err(refused)?;
    if claims["nonce"] != attempt.nonce.as_str() {
        return Err(refused("the provider's answer belongs to another sign-in"));
    }
    // Providers differ on whether name and roles are in the ID token, the user info or the access token.
    let access_token = tokens.access_token().secret();
    let mut others = Vec::new();
    if let Some(endpoint) = &known.metadata.userinfo_endpoint {
        others.extend(provider.fetch::<Value>(endpoint, Some(access_token)).await.ok());
    }
    // It came straight from the provider, over the same connection as the ID token.
    others.extend(
        access_token
            .split('.')
            .nth(1)
            .and_then(|part| serde_json::from_slice(&URL_SAFE_NO_PAD.decode(part).ok()?).ok()),
    );
    others.retain(|other| claims::is_same_person(&claims, other));
    for (name, value) in others.into_iter().flat_map(crate::formats::json::object) {
        claims.as_object_mut().map(|claims| claims.entry(name).or_insert(value));
    }
    provider.reviewer(&web.gate, &claims, None).await.map_err(|error| match error {
        GateError::Ineligible(reason) => refused(reason),
        other => other.into(),
    })
}
