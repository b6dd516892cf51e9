//! OAuth towards an upstream, on rmcp's client: signing in once, and keeping the tokens fresh.

use std::path::PathBuf;
use std::time::Duration;

use async_trait::async_trait;
use axum::extract::RawQuery;
use rmcp::transport::auth::{
    AuthError, AuthorizationManager, AuthorizationRequest, AuthorizationSession, CredentialRefreshGuard,
    CredentialStore, OAuthClientConfig, StoredCredentials,
};
use tokio::net::TcpListener;
use tokio::sync::mpsc;

use crate::action::{Secret, text};
use crate::config::{Deferred, Remote, Server, state_dir};

const LOGIN_LIMIT: Duration = Duration::from_secs(10 * 60);

/// A file that only its owner can read. Processes that share it take turns to refresh.
struct TokenFile(PathBuf);

fn storage(error: impl std::fmt::Display) -> AuthError {
    AuthError::InternalError(format!("the token file cannot be used: {error}"))
}

#[async_trait]
impl CredentialStore for TokenFile {
    async fn load(&self) -> Result<Option<StoredCredentials>, AuthError> {
        match tokio::fs::read(&self.0).await {
            Ok(bytes) => serde_json::from_slice(&bytes).map(Some).map_err(|_| storage("it is damaged")),
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(storage(error)),
        }
    }

    async fn save(&self, credentials: StoredCredentials) -> Result<(), AuthError> {
        let (path, bytes) = (self.0.clone(), serde_json::to_vec(&credentials).map_err(storage)?);
        let write = move || {
            state_dir::create_private_dir(path.parent().unwrap_or(&path))
                .and_then(|()| state_dir::write_atomically(&path, &bytes))
        };
        tokio::task::spawn_blocking(write).await.map_err(storage)?.map_err(storage)
    }

    async fn clear(&self) -> Result<(), AuthError> {
        tokio::fs::remove_file(&self.0)
            .await
            .or_else(|error| if self.0.exists() { Err(storage(error)) } else { Ok(()) })
    }

    async fn acquire_refresh_guard(&self) -> Result<Option<CredentialRefreshGuard>, AuthError> {
        let path = self.0.with_extension("lock");
        let lock = tokio::task::spawn_blocking(move || {
            state_dir::open_private(&path).and_then(|file| file.lock().map(|()| file))
        });
        Ok(Some(CredentialRefreshGuard::new(lock.await.map_err(storage)?.map_err(storage)?)))
    }
}

fn describe(error: AuthError) -> String {
    text::one_line(&text::cut(&error.to_string(), 300))
}

async fn manager(remote: &Remote) -> Result<AuthorizationManager, String> {
    let mut manager = AuthorizationManager::new(remote.url.clone()).await.map_err(describe)?;
    manager.set_credential_store(TokenFile(remote.token_file.clone()));
    Ok(manager)
}

/// The id and secret of a client that the settings name.
fn registered_client(server: &Server) -> Result<(Option<String>, Option<String>), String> {
    let Some(oauth) = &server.entry.oauth else { return Ok((None, None)) };
    let resolve = |value: &Option<Deferred>| {
        value.as_ref().map(Deferred::resolve).transpose().map_err(|error| error.headline())
    };
    Ok((resolve(&oauth.client_id)?, resolve(&oauth.client_secret)?))
}

/// The secret that a server gave a client that registered itself. rmcp's store does not keep it.
fn secret_file(remote: &Remote) -> PathBuf {
    remote.token_file.with_extension("secret")
}

pub struct Tokens(AuthorizationManager);

impl Tokens {
    /// `None` if nobody has signed in to this server.
    pub async fn load(server: &Server, remote: &Remote) -> Result<Option<Self>, String> {
        let Some(stored) = TokenFile(remote.token_file.clone()).load().await.map_err(describe)? else {
            return Ok(None);
        };
        let mut manager = manager(remote).await?;
        if !manager.initialize_from_store().await.map_err(describe)? {
            return Ok(None);
        }
        if let Some(secret) =
            registered_client(server)?.1.or(tokio::fs::read_to_string(secret_file(remote)).await.ok())
        {
            manager
                .configure_client(
                    OAuthClientConfig::new(stored.client_id, "http://127.0.0.1/callback")
                        .with_client_secret(secret),
                )
                .map_err(describe)?;
        }
        Ok(Some(Self(manager)))
    }

    /// Refreshes the access token if it is about to expire.
    pub async fn current(&self) -> Result<Secret, String> {
        self.0.get_access_token().await.map(Secret::new).map_err(describe)
    }

    pub async fn refresh(&self) -> bool {
        self.0.refresh_token().await.is_ok()
    }
}

/// Runs the authorization-code flow. `show` gets the URL that the user must open.
pub async fn login(server: &Server, remote: &Remote, show: impl FnOnce(&str)) -> Result<(), String> {
    let settings = server.entry.oauth.clone().unwrap_or_default();
    let cannot_listen = |error: std::io::Error| format!("cannot listen for the redirect: {error}");
    let listener =
        TcpListener::bind(("127.0.0.1", settings.callback_port.unwrap_or(0))).await.map_err(cannot_listen)?;
    let redirect = format!("http://{}/callback", listener.local_addr().map_err(cannot_listen)?);

    let mut manager = manager(remote).await?;
    let challenge = challenge(remote).await?;
    let found = manager.resolve_metadata_from_challenge(challenge.as_deref()).await.map_err(describe)?;
    manager.set_metadata(found.metadata);
    let scopes = if settings.scopes.is_empty() { manager.select_scopes(None, &[]) } else { settings.scopes };
    let (client_id, client_secret) = match registered_client(server)? {
        (Some(id), secret) => (id, secret),
        (None, _) => {
            let scopes: Vec<_> = scopes.iter().map(String::as_str).collect();
            let client =
                manager.register_client("Countersign", &redirect, &scopes).await.map_err(describe)?;
            (client.client_id, client.client_secret)
        }
    };
    let mut request =
        AuthorizationRequest::new(&redirect).with_preregistered_client(client_id).with_scopes(scopes);
    request.client_secret.clone_from(&client_secret);
    let session = AuthorizationSession::new(manager, request).await.map_err(|(_, error)| describe(error))?;
    show(session.get_authorization_url());

    let query = tokio::time::timeout(LOGIN_LIMIT, callback(listener))
        .await
        .map_err(|_| "nobody signed in within 10 minutes")?;
    session.handle_callback_url(&format!("{redirect}?{query}")).await.map_err(describe)?;
    let _ = std::fs::remove_file(secret_file(remote));
    let own_secret = client_secret.filter(|_| settings.client_id.is_none());
    own_secret
        .map_or(Ok(()), |secret| state_dir::write_atomically(&secret_file(remote), secret.as_bytes()))
        .map_err(|error| describe(storage(error)))
}

/// The server's `WWW-Authenticate` header, which may say where its metadata is.
async fn challenge(remote: &Remote) -> Result<Option<String>, String> {
    let probe = super::http_client(&remote.url)?
        .post(remote.url.clone())
        .header("accept", "application/json, text/event-stream");
    let response = probe
        .json(&serde_json::json!({ "jsonrpc": "2.0", "id": 0, "method": "ping" }))
        .timeout(Duration::from_secs(20))
        .send()
        .await;
    let response = response.map_err(|error| format!("cannot reach it: {}", super::describe(error)))?;
    Ok(response.headers().get("www-authenticate").and_then(|value| value.to_str().ok()).map(str::to_owned))
}

/// Waits for the browser's redirect, and returns its query.
async fn callback(listener: TcpListener) -> String {
    let (sender, mut queries) = mpsc::channel(1);
    let answer = async move |RawQuery(query): RawQuery| {
        let _ = sender.try_send(query.unwrap_or_default());
        "Countersign has the answer. You can close this tab and return to the terminal."
    };
    tokio::spawn(
        axum::serve(listener, axum::Router::new().route("/callback", axum::routing::get(answer)))
            .into_future(),
    );
    queries.recv().await.unwrap_or_default()
}
