//! Signing in to a server, by authorization code with PKCE.

use std::time::Duration;

use indexmap::IndexSet;
use rmcp::transport::auth::{AuthError, AuthorizationRequest, AuthorizationSession, CredentialStore};
use url::Url;

use super::files::Files;
use super::provider::Provider;
use super::redirect::Redirect;
use super::tokens::AccessToken;
use crate::config::{OAuthEntry, Remote, Server};

const LIMIT: Duration = Duration::from_secs(10 * 60);

/// `show` gets the link that the user must open. Returns a warning if the sign-in will not last.
pub async fn login(
    server: &Server,
    remote: &Remote,
    show: impl FnOnce(&Url),
) -> Result<Option<String>, String> {
    if remote.has_own_authorization() {
        return Err("its `headers` have an Authorization, which would be sent in place of the token".into());
    }
    let (settings, files) =
        (server.entry.oauth.clone().unwrap_or_default(), Files(remote.token_file.clone()));
    let redirect = Redirect::listen(&settings).await?;
    let mut provider = Provider::discover(remote, &settings).await?;
    let scopes = scopes(&provider, &settings, &files).await;
    let (client_id, own_secret) = match &settings.client_id {
        Some(id) => (id.resolve().map_err(|error| error.headline())?, None),
        None => register(&mut provider, &redirect.uri, &scopes).await?,
    };
    let mut request = AuthorizationRequest::new(&redirect.uri)
        .with_preregistered_client(client_id)
        .with_scopes(scopes)
        .with_initial_scope_selection();
    request.client_secret = own_secret.clone().or(settings.client_secret()?);

    let describe = |error| provider.errors.describe(error);
    let session =
        AuthorizationSession::new(provider.manager, request).await.map_err(|(_, error)| describe(error))?;
    let link = with_params(session.get_authorization_url(), &settings)?;
    show(&link);
    let state = link.query_pairs().find(|(name, _)| name == "state").unwrap_or_default().1.into_owned();
    let answer = tokio::time::timeout(LIMIT, redirect.answer(state)).await;
    let answer = answer.map_err(|_| "nobody signed in within 10 minutes")??;

    // New tokens may end the old ones, so no refresh must be under way.
    let turn = files.take_turn().await?;
    session.handle_callback_url(&answer).await.map_err(describe)?;
    let credentials =
        provider.credentials.load().await.map_err(describe)?.ok_or("the provider gave no token")?;
    turn.save_sign_in(&credentials, own_secret).await?;
    Ok(AccessToken::of(&credentials).and_then(|token| token.warning()))
}

/// Those of the settings, or else the fewest that the server asks for. Then those that it has missed in a token.
async fn scopes(provider: &Provider, settings: &OAuthEntry, files: &Files) -> Vec<String> {
    let mut scopes: IndexSet<_> = match settings.scopes.as_slice() {
        [] => provider.manager.select_initial_scopes(&[]).await.into_iter().collect(),
        chosen => chosen.iter().cloned().collect(),
    };
    scopes.extend(files.missed_scopes());
    scopes.into_iter().collect()
}

/// Returns the new client's id and secret.
async fn register(
    provider: &mut Provider,
    redirect: &str,
    scopes: &[String],
) -> Result<(String, Option<String>), String> {
    let scopes: Vec<_> = scopes.iter().map(String::as_str).collect();
    match provider.manager.register_client("Countersign", redirect, &scopes).await {
        Ok(client) => Ok((client.client_id, client.client_secret)),
        Err(error @ AuthError::RegistrationFailed(_)) => Err(format!(
            "{}. Register a client with its provider, and set `oauth.client_id` and `oauth.redirect_uri`; \
             or, if the server takes a key, put that in its `headers`",
            provider.errors.describe(error)
        )),
        Err(error) => Err(provider.errors.describe(error)),
    }
}

fn with_params(link: &str, settings: &OAuthEntry) -> Result<Url, String> {
    let mut link = Url::parse(link).map_err(|error| error.to_string())?;
    if !matches!(link.scheme(), "http" | "https") {
        return Err("its provider's sign-in page is not a web address".into());
    }
    for (name, value) in &settings.params {
        if name == "scope" || link.query_pairs().any(|(own, _)| own == *name) {
            return Err(format!("`oauth.params` cannot set `{name}`, which the sign-in sets itself"));
        }
        link.query_pairs_mut().append_pair(name, &value.resolve().map_err(|error| error.headline())?);
    }
    let has =
        |name: &str, part: &str| link.query_pairs().any(|(own, value)| own == name && value.contains(part));
    // OpenID Connect gives no refresh token without it.
    if has("scope", "offline_access") && !has("prompt", "") {
        link.query_pairs_mut().append_pair("prompt", "consent");
    }
    Ok(link)
}
