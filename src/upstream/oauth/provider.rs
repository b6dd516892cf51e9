//! Finds a server's OAuth provider, and reaches it without letting the server steer requests into a
//! network that it is not on itself.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use http::header::{ACCEPT, WWW_AUTHENTICATE};
use parking_lot::Mutex;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::redirect::Policy;
use rmcp::transport::OAuthAddressPolicy;
use rmcp::transport::auth::{
    AuthError, AuthorizationManager, InMemoryCredentialStore, OAuthHttpClient, OAuthHttpClientFuture,
    OAuthHttpRedirectPolicy, OAuthHttpRequest,
};
use serde_json::json;
use url::Url;

use crate::config::{OAuthEntry, Remote};
use crate::formats::text;
use crate::net::{self, token_requests};
use crate::wire::meta;

const OFF_LIMITS: &str = "that is not a public address: \
    if the provider is on your network, set `oauth.private_network: true`";

pub struct Provider {
    pub manager: AuthorizationManager,
    pub issuer: Option<String>,
    /// What rmcp reads and saves. The files are written by whoever has the turn.
    pub credentials: InMemoryCredentialStore,
    pub errors: Errors,
}

/// The last request that failed on its way. rmcp's own errors leave that cause out.
#[derive(Clone, Default)]
pub struct Errors(Arc<Mutex<Option<String>>>);

impl Errors {
    pub fn describe(&self, error: AuthError) -> String {
        let cause = self.0.lock().take();
        cause.unwrap_or_else(|| {
            let mut cause = text::brief(&error.to_string(), 300);
            if let AuthError::DiscoveryRequestFailed { source, .. } = &error {
                cause += &format!(": {source}");
            }
            if cause.contains("invalid_client") {
                cause += "; check `oauth.client_id` and `oauth.client_secret`";
            }
            cause
        })
    }
}

impl Provider {
    pub async fn discover(remote: &Remote, settings: &OAuthEntry) -> Result<Self, String> {
        let response = ask_without_token(remote).await?;
        // Where the server really answered from, which its name cannot lie about.
        let mut own_address = remote.url.clone();
        if let Some(peer) = response.remote_addr()
            && net::http::proxy_variable(&remote.url).is_none()
        {
            let _ = own_address.set_ip_host(peer.ip());
        }
        let policy = OAuthAddressPolicy::new(&own_address);
        let policy = if settings.private_network { policy.allowing_private_addresses() } else { policy };
        let errors = Errors::default();
        let requests =
            Requests { addresses: policy, ca_file: remote.ca_file.clone(), errors: errors.clone() };

        let describe = |error| errors.describe(error);
        let mut manager =
            AuthorizationManager::new_with_oauth_http_client(remote.url.clone(), Arc::new(requests))
                .await
                .map_err(describe)?;
        let credentials = InMemoryCredentialStore::new();
        manager.set_credential_store(credentials.clone());
        let challenge = bearer_challenge(response.headers());
        let found = manager.resolve_metadata_from_challenge(challenge).await.map_err(describe)?;
        // rmcp guesses the endpoints if it finds none, also when it could not look.
        if let Some(cause) = errors.0.lock().take()
            && !found.source.is_discovered()
        {
            return Err(cause);
        }
        let issuer = found.metadata.issuer.clone();
        manager.set_metadata(found.metadata);
        Ok(Self { manager, issuer, credentials, errors })
    }
}

/// The `WWW-Authenticate` header that speaks of OAuth. It may name scopes, and where the metadata is.
pub fn bearer_challenge(headers: &http::HeaderMap) -> Option<&str> {
    let mut challenges = headers.get_all(WWW_AUTHENTICATE).iter().filter_map(|value| value.to_str().ok());
    challenges.find(|challenge| challenge.to_lowercase().contains("bearer"))
}

/// Sends what a client first sends, without a token.
async fn ask_without_token(remote: &Remote) -> Result<reqwest::Response, String> {
    let client = net::http::builder(&remote.url, remote.ca_file.as_deref())?
        .redirect(within_origin(&remote.url))
        .timeout(Duration::from_secs(20))
        .build()
        .map_err(net::http::describe)?;
    let info = crate::upstream::own_info();
    let params = json!({ "protocolVersion": meta::LAST_LEGACY, "capabilities": {}, "clientInfo": info });
    let send = async |request: reqwest::RequestBuilder| {
        let request =
            request.headers(remote.headers.clone()).header(ACCEPT, "application/json, text/event-stream");
        request.send().await.map_err(|error| format!("cannot connect to it: {}", net::http::describe(error)))
    };
    let initialize = json!({ "jsonrpc": "2.0", "id": 0, "method": "initialize", "params": params });
    let response = send(client.post(remote.url.clone()).json(&initialize)).await?;
    // A server on HTTP+SSE takes only GET there.
    if matches!(response.status().as_u16(), 404 | 405) {
        send(client.get(remote.url.clone())).await
    } else {
        Ok(response)
    }
}

fn within_origin(url: &Url) -> Policy {
    let origin = url.origin();
    Policy::custom(move |attempt| {
        if attempt.url().origin() == origin && attempt.previous().len() < 5 {
            attempt.follow()
        } else {
            attempt.stop()
        }
    })
}

struct Requests {
    addresses: OAuthAddressPolicy,
    ca_file: Option<PathBuf>,
    errors: Errors,
}

impl Requests {
    async fn send(&self, url: &Url, request: OAuthHttpRequest) -> Result<oauth2::HttpResponse, String> {
        if !self.addresses.allows_url(url) {
            return Err(OFF_LIMITS.into());
        }
        let host = url.host_str().unwrap_or_default().to_owned();
        let mut builder = net::http::builder(url, self.ca_file.as_deref())?
            .dns_resolver(AllowedAddresses { host, addresses: self.addresses });
        if request.redirect_policy == OAuthHttpRedirectPolicy::Follow {
            builder = builder.redirect(within_origin(url));
        }
        token_requests::send(&builder.build().map_err(net::http::describe)?, request.request).await
    }
}

impl OAuthHttpClient for Requests {
    fn execute(&self, request: OAuthHttpRequest) -> OAuthHttpClientFuture<'_> {
        Box::pin(async move {
            let url = Url::parse(&request.request.uri().to_string())?;
            let answer = self.send(&url, request).await;
            if let Err(cause) = &answer {
                *self.errors.0.lock() =
                    Some(format!("cannot reach {}: {cause}", url.origin().ascii_serialization()));
            }
            Ok(answer?)
        })
    }
}

/// Resolves `host` to the addresses that the policy allows. Any other name is the user's own proxy.
struct AllowedAddresses {
    host: String,
    addresses: OAuthAddressPolicy,
}

impl Resolve for AllowedAddresses {
    fn resolve(&self, name: Name) -> Resolving {
        let policy = (name.as_str() == self.host).then_some(self.addresses);
        Box::pin(async move {
            let mut found: Vec<_> = tokio::net::lookup_host((name.as_str(), 0)).await?.collect();
            found.retain(|address| policy.is_none_or(|policy| policy.allows_resolved_ip(address.ip())));
            if found.is_empty() { Err(OFF_LIMITS.into()) } else { Ok(Box::new(found.into_iter()) as Addrs) }
        })
    }
}
