//! An OpenID Connect provider: its keys, and whom its tokens stand for.

mod claims;
mod sign_in;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::StatusCode;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde::Deserialize;
use serde_json::Value;

pub use self::sign_in::routes;

use super::problem::Problem;
use crate::action::{Agent, Secret};
use crate::config::{Config, Deferred, Diagnostic, Oidc};
use crate::formats::text;
use crate::gate::{Claims, Gate, GateError, Holder, Human};
use crate::net::http::{self as net, describe};

/// Keys are fetched again this often, and sooner, but not at anyone's whim, for an unknown one.
const KEYS_TTL: Duration = Duration::from_secs(10 * 60);
const REFETCH_PAUSE: Duration = Duration::from_secs(5);

const CLOCK_LEEWAY_SECONDS: u64 = 5;

pub struct Provider {
    settings: Oidc,
    issuer: url::Url,
    client_secret: Option<Secret>,
    ca_file: Option<PathBuf>,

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
    #[serde(default)]
    token_endpoint_auth_methods_supported: Value,
}

fn unavailable(cause: impl std::fmt::Display) -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, format!("The identity provider cannot be used: {cause}."))
}

impl Provider {
    pub fn new(config: &Config) -> Result<Option<Self>, Diagnostic> {
        let Some(settings) = config.runtime.oidc.clone() else { return Ok(None) };
        let issuer = settings.issuer.url()?;
        if issuer.scheme() != "https" && crate::net::addresses::is_reachable_from_phone(issuer.as_str()) {
            return Err(settings
                .issuer
                .error("the issuer must use https")
                .help("its keys decide who may approve, so only loopback may go without"));
        }

        let client_secret = settings.client_secret.as_ref().map(Deferred::secret).transpose()?;
        let ca_file = config.optional_path(&settings.ca_file)?;
        Ok(Some(Self { settings, issuer, client_secret, ca_file, known: Default::default() }))
    }

    /// What agents are told to ask the provider for.
    pub fn agent_scopes(&self) -> &[String] {
        &self.settings.agent_scopes
    }

    /// Finds what would keep everyone from signing in.
    pub async fn try_out(&self) -> Result<(), String> {
        if self.discover().await?.keys.is_empty() {
            return Err("it publishes no key that can verify its tokens".into());
        }
        if self.issuer.host_str() == Some("login.microsoftonline.com") && self.agent_scopes().is_empty() {
            return Err(
                "Entra gives agents no token unless they name a scope: set `oidc.agent_scopes`".into()
            );
        }
        Ok(())
    }

    fn client(&self, url: &url::Url) -> Result<reqwest::Client, String> {
        net::client(url, self.ca_file.as_deref())
    }

    async fn fetch<T: serde::de::DeserializeOwned>(
        &self,
        url: &url::Url,
        token: Option<&str>,
    ) -> Result<T, String> {
        let mut request = self.client(url)?.get(url.clone()).timeout(Duration::from_secs(10));
        if let Some(token) = token {
            request = request.bearer_auth(token);
        }
        let mut response = request.send().await.map_err(describe)?;
        if !response.status().is_success() {
            return Err(format!(
                "it answered HTTP {} at {}: check `oidc.issuer`",
                response.status(),
                url.path()
            ));
        }
        serde_json::from_slice(&net::small_body(&mut response).await?)
            .map_err(|_| format!("its answer at {} is not what OpenID Connect prescribes", url.path()))
    }

    async fn known(&self, at_most_old: Duration) -> Result<Arc<Known>, Problem> {
        let mut cached = self.known.lock().await;
        if let Some((_, known)) = cached.as_ref().filter(|(fetched, _)| fetched.elapsed() < at_most_old) {
            return Ok(known.clone());
        }
        // While the provider is down, the keys that it had still serve.
        let known = self.discover().await.map(Arc::new).or_else(|cause| {
            cached.as_ref().map(|(_, known)| known.clone()).ok_or_else(|| unavailable(cause))
        })?;
        *cached = Some((Instant::now(), known.clone()));
        Ok(known)
    }

    async fn discover(&self) -> Result<Known, String> {
        let issuer = self.issuer.as_str().trim_end_matches('/');
        let address = format!("{issuer}/.well-known/openid-configuration")
            .parse()
            .map_err(|_| "`oidc.issuer` is not a URL")?;
        let metadata: Metadata = self.fetch(&address, None).await?;
        if metadata.issuer.trim_end_matches('/') != issuer {
            return Err(format!(
                "it names another issuer than `oidc.issuer`: {}",
                text::brief(&metadata.issuer, 200)
            ));
        }
        let set: Value = self.fetch(&metadata.jwks_uri, None).await?;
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
            Some(Err(error)) => Err(match error.kind() {
                ErrorKind::InvalidAudience => {
                    format!("This token is refused: {error}. Its `aud` must be {audience} (`oidc.audience`).")
                }
                ErrorKind::InvalidIssuer => {
                    format!("This token is refused: {error}. Its `iss` must be `oidc.issuer`.")
                }
                _ => format!("This token is refused: {error}."),
            }),
            None => Err("This token is signed with a key that the provider does not have.".into()),
        })
    }

    /// Puts verified claims to the gate. `client` is the one that an access token was issued to.
    async fn reviewer(&self, gate: &Gate, claims: &Value, client: Option<&str>) -> Result<Human, GateError> {
        // A token that was exchanged so that something can act for a person is not that person.
        let name = if claims.get("act").is_none() { claims::username(claims, &self.settings) } else { None };
        let name = name.ok_or_else(|| {
            GateError::Ineligible("the provider gave no username of a person (`oidc.username_claim`)".into())
        })?;
        let roles = claims::roles(claims, &self.settings);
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
        let client = claims::named_client(&claims);
        let issued_to =
            client.or_else(|| claims::implied_client(&claims, &self.settings)).unwrap_or_default();
        match self.reviewer(gate, &claims, Some(issued_to)).await {
            Ok(human) => return Ok(Ok(Holder::Human(human))),
            Err(GateError::Ineligible(_)) => {}
            Err(error) => return Err(error.into()),
        }
        let subject = claims["sub"].as_str().unwrap_or_default();
        let source = format!("oidc:{}", crate::action::Digest::of_text(subject));
        Ok(Ok(Holder::Agent(Agent::remote(
            &source,
            client.filter(|client| !client.is_empty()).unwrap_or(subject),
            claims::username(&claims, &self.settings),
        ))))
    }
}
