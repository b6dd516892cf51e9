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
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{Provider, fetch};
use crate::action::{Secret, random_text, time};
use crate::gate::{GateError, Human};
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
    let issuer = provider(&web)?.known(super::KEYS_TTL).await?.metadata.issuer.clone();
    Ok(Json(json!({
        "resource": format!("{}/mcp", web.base_url()),
        "resource_name": web.gate.settings().name,
        "authorization_servers": [issuer],
        "bearer_methods_supported": ["header"],
    })))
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
            let attempt = Attempt {
                state: random_text(32),
                nonce: random_text(32),
                verifier: random_text(64),
                next,
                expires_at: time::after(web.gate.now(), ATTEMPT_TTL),
            };
            let mut url = provider.known(super::KEYS_TTL).await?.metadata.authorization_endpoint.clone();
            url.query_pairs_mut().extend_pairs([
                ("response_type", "code"),
                ("client_id", &provider.settings.client_id),
                ("redirect_uri", &redirect_uri(web)),
                (
                    "scope",
                    &provider
                        .settings
                        .scopes
                        .as_ref()
                        .map_or("openid profile".into(), |scopes| scopes.join(" ")),
                ),
                ("state", &attempt.state),
                ("nonce", &attempt.nonce),
                ("code_challenge", &URL_SAFE_NO_PAD.encode(Sha256::digest(&attempt.verifier))),
                ("code_challenge_method", "S256"),
            ]);
            let cookie = visit.set_cookie(COOKIE, &web.gate.keys()?.seal(PURPOSE, &attempt), ATTEMPT_TTL);
            Ok(([(SET_COOKIE, cookie)], Redirect::to(url.as_str())).into_response())
        })
        .await
}

fn redirect_uri(web: &Web) -> String {
    format!("{}/signed-in", web.base_url())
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
                refused(format!(
                    "the provider answered {}",
                    visit.query.get("error").unwrap_or("with no code")
                ))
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
    let form = [
        ("grant_type", "authorization_code"),
        ("code", code),
        ("redirect_uri", &redirect_uri(web)),
        ("code_verifier", &attempt.verifier),
        ("client_id", client_id),
    ];
    let encode = |text: &str| url::form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
    let tokens: Value = fetch(&known.metadata.token_endpoint, |client, url| match &provider.client_secret {
        Some(secret) => {
            client.post(url).basic_auth(encode(client_id), Some(encode(secret.expose()))).form(&form)
        }
        None => client.post(url).form(&form),
    })
    .await?;
    let mut claims = provider
        .verify(tokens["id_token"].as_str().unwrap_or_default(), client_id)
        .await?
        .map_err(refused)?;
    if claims["nonce"] != attempt.nonce.as_str() {
        return Err(refused("the provider's answer belongs to another sign-in"));
    }
    // Providers differ on whether name and roles are in the ID token, the user info or the access token.
    let access_token = tokens["access_token"].as_str().unwrap_or_default();
    let mut others = Vec::new();
    if let Some(endpoint) = &known.metadata.userinfo_endpoint {
        others.extend(
            fetch::<Value>(endpoint, |client, url| client.get(url).bearer_auth(access_token)).await.ok(),
        );
    }
    // It came straight from the provider, over the same connection as the ID token.
    others.extend(
        access_token
            .split('.')
            .nth(1)
            .and_then(|part| serde_json::from_slice(&URL_SAFE_NO_PAD.decode(part).ok()?).ok()),
    );
    others.retain(|other| other["sub"] == claims["sub"]);
    for (name, value) in others.into_iter().flat_map(crate::action::json::object) {
        claims.as_object_mut().map(|claims| claims.entry(name).or_insert(value));
    }
    provider.reviewer(&web.gate, &claims, None).await.map_err(|error| match error {
        GateError::Ineligible(reason) => refused(reason),
        other => other.into(),
    })
}
