//! An OpenID Connect provider: its keys, and whom its tokens stand for.

mod sign_in;

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::StatusCode;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde::Deserialize;
use serde_json::Value;

pub use self::sign_in::routes;

use super::problem::Problem;
use crate::action::{Agent, Secret};
use crate::config::{Config, Deferred, Diagnostic, Oidc};
use crate::gate::{Claims, Gate, GateError, Holder, Human};
use crate::upstream::{describe, http_client};

/// Keys are fetched again this often, and sooner, but not at anyone's whim, for an unknown one.
const KEYS_TTL: Duration = Duration::from_secs(10 * 60);
const REFETCH_PAUSE: Duration = Duration::from_secs(5);

const CLOCK_LEEWAY_SECONDS: u64 = 5;

pub struct Provider {
    settings: Oidc,
    issuer: url::Url,
    client_secret: Option<Secret>,

    known: tokio::sync::Mutex<Option<(Instant, Arc<Known>)>>,
}

struct Known {
    metadata: Metadata,
    keys: Vec<Jwk>,
}

#[derive(Deserialize)]
struct Metadata {
    issuer: String,
    authorization_endpoint: url::Url,
    token_endpoint: url::Url,
    jwks_uri: url::Url,
    userinfo_endpoint: Option<url::Url>,
}

fn unavailable(cause: impl std::fmt::Display) -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, format!("The identity provider cannot be used: {cause}."))
}

async fn fetch<T: serde::de::DeserializeOwned>(
    url: &url::Url,
    build: impl FnOnce(reqwest::Client, url::Url) -> reqwest::RequestBuilder,
) -> Result<T, Problem> {
    let response = build(http_client(url).map_err(unavailable)?, url.clone())
        .timeout(Duration::from_secs(10))
        .send()
        .await;
    let response = response
        .and_then(reqwest::Response::error_for_status)
        .map_err(|error| unavailable(describe(error)))?;
    response.json().await.map_err(|_| unavailable("its answer is not what OpenID Connect prescribes"))
}

/// A claim by its name, which may be a URL, or by a dotted path.
fn claim<'a>(claims: &'a Value, path: &str) -> &'a Value {
    claims.get(path).unwrap_or_else(|| path.split('.').fold(claims, |value, key| &value[key]))
}

fn client_of(claims: &Value) -> Option<&str> {
    ["azp", "client_id", "cid", "appid"].iter().find_map(|name| claims[name].as_str())
}

impl Provider {
    pub fn new(config: &Config) -> Result<Option<Self>, Diagnostic> {
        let Some(settings) = config.runtime.oidc.clone() else { return Ok(None) };
        let issuer = settings.issuer.url()?;
        if issuer.scheme() != "https" && super::is_reachable_from_phone(issuer.as_str()) {
            return Err(settings
                .issuer
                .error("the issuer must use https")
                .help("its keys decide who may approve, so only loopback may go without"));
        }

        let client_secret = settings.client_secret.as_ref().map(Deferred::secret).transpose()?;
        Ok(Some(Self { settings, issuer, client_secret, known: Default::default() }))
    }

    async fn known(&self, at_most_old: Duration) -> Result<Arc<Known>, Problem> {
        let mut cached = self.known.lock().await;
        if let Some((_, known)) = cached.as_ref().filter(|(fetched, _)| fetched.elapsed() < at_most_old) {
            return Ok(known.clone());
        }
        // While the provider is down, the keys that it had still serve.
        let known = self
            .discover()
            .await
            .map(Arc::new)
            .or_else(|problem| cached.as_ref().map(|(_, known)| known.clone()).ok_or(problem))?;
        *cached = Some((Instant::now(), known.clone()));
        Ok(known)
    }

    async fn discover(&self) -> Result<Known, Problem> {
        let issuer = self.issuer.as_str().trim_end_matches('/');
        let address = format!("{issuer}/.well-known/openid-configuration").parse().map_err(unavailable)?;
        let metadata: Metadata = fetch(&address, |client, url| client.get(url)).await?;
        if metadata.issuer.trim_end_matches('/') != issuer {
            return Err(unavailable("it names another issuer than `oidc.issuer`"));
        }
        let set: Value = fetch(&metadata.jwks_uri, |client, url| client.get(url)).await?;
        // A set may also hold keys for encryption, and of kinds that are not known here.
        let signing = set["keys"]
            .as_array()
            .into_iter()
            .flatten()
            .filter(|key| key["use"] != "enc" && key["kty"] != "oct");
        Ok(Known {
            metadata,
            keys: signing.filter_map(|key| serde_json::from_value(key.clone()).ok()).collect(),
        })
    }

    /// The claims of a token that this provider signed for `audience`, or why it is refused.
    async fn verify(&self, token: &str, audience: &str) -> Result<Result<Value, String>, Problem> {
        let header = jsonwebtoken::decode_header(token)
            .ok()
            .filter(|header| !matches!(header.alg, Algorithm::HS256 | Algorithm::HS384 | Algorithm::HS512));
        let Some(header) = header else {
            return Ok(Err("This token is not signed with one of the provider's keys.".into()));
        };
        let fits = |key: &&Jwk| header.kid.is_none() || key.common.key_id == header.kid;
        let mut known = self.known(KEYS_TTL).await?;
        if !known.keys.iter().any(|key| fits(&key)) {
            known = self.known(REFETCH_PAUSE).await?;
        }
        let mut validation = Validation::new(header.alg);
        validation.set_audience(&[audience]);
        validation.set_issuer(&[&known.metadata.issuer]);
        validation.set_required_spec_claims(&["exp", "aud", "iss", "sub"]);
        (validation.leeway, validation.validate_nbf) = (CLOCK_LEEWAY_SECONDS, true);
        let decoded = known
            .keys
            .iter()
            .filter(fits)
            .map(|key| jsonwebtoken::decode::<Value>(token, &DecodingKey::from_jwk(key)?, &validation));
        Ok(match decoded.reduce(Result::or) {
            Some(Ok(token)) => Ok(token.claims),
            Some(Err(error)) => Err(format!("This token is refused: {error}.")),
            None => Err("This token is signed with a key that the provider does not have.".into()),
        })
    }

    /// The person whom the claims name. A service account is nobody, whatever it is called.
    fn username<'a>(&self, claims: &'a Value) -> Option<&'a str> {
        let name = claim(claims, self.settings.username_claim.as_deref().unwrap_or("preferred_username"))
            .as_str()?
            .trim();
        let is_service = name.starts_with("service-account-")
            || client_of(claims).is_some_and(|client| {
                claims["sub"] == client || claims["sub"] == format!("{client}@clients")
            })
            || claims["gty"] == "client-credentials"
            || claims["idtyp"] == "app"
            || claims.get("clientHost").is_some();
        Some(name).filter(|name| !name.is_empty() && !is_service)
    }

    /// Puts verified claims to the gate. `client` is the one that an access token was issued to.
    async fn reviewer(&self, gate: &Gate, claims: &Value, client: Option<&str>) -> Result<Human, GateError> {
        // A token that was exchanged so that something can act for a person is not that person.
        let name = if claims.get("act").is_none() { self.username(claims) } else { None };
        let name =
            name.ok_or_else(|| GateError::Ineligible("the provider gave no username of a person".into()))?;
        let roles = match claim(claims, self.settings.roles_claim.as_deref().unwrap_or("roles")) {
            Value::Array(roles) => Some(roles.iter().filter_map(Value::as_str).map(str::to_owned).collect()),
            Value::String(roles) => Some(roles.split_whitespace().map(str::to_owned).collect()),
            _ => None,
        };
        let issued_at = claims["iat"].as_i64().and_then(|seconds| jiff::Timestamp::from_second(seconds).ok());
        let (issued_at, client) = (issued_at.unwrap_or_else(|| gate.now()), client.map(str::to_owned));
        gate.people.by_sign_on(Claims { name: name.to_owned(), roles, issued_at, client }).await
    }

    /// An access token that is not a reviewer's is an agent's.
    pub async fn holder(&self, gate: &Gate, token: &str) -> Result<Result<Holder, String>, Problem> {
        let base_url = gate.links.base_url().unwrap_or_default();
        let audience = self.settings.audience.clone().unwrap_or_else(|| format!("{base_url}/mcp"));
        let claims = match self.verify(token, &audience).await? {
            Ok(claims) => claims,
            Err(reason) => return Ok(Err(reason)),
        };
        let client = client_of(&claims).unwrap_or_default();
        match self.reviewer(gate, &claims, Some(client)).await {
            Ok(human) => return Ok(Ok(Holder::Human(human))),
            Err(GateError::Ineligible(_)) => {}
            Err(error) => return Err(error.into()),
        }
        let subject = claims["sub"].as_str().unwrap_or_default();
        let source = format!("oidc:{}", crate::action::Digest::of_text(subject));
        Ok(Ok(Holder::Agent(Agent::remote(
            &source,
            if client.is_empty() { subject } else { client },
            self.username(&claims),
        ))))
    }
}
