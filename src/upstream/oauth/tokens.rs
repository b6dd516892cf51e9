//! The owner of a server's tokens. A refresh may end the tokens before it, so it happens once for all
//! callers and processes, and nothing comes between it and saving its result.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use jiff::Timestamp;
use oauth2::TokenResponse;
use rmcp::transport::auth::{AuthError, CredentialStore, OAuthClientConfig, StoredCredentials};
use tokio::time::Instant;
use tokio_util::task::TaskTracker;

use super::files::Files;
use super::provider::Provider;
use crate::action::Secret;
use crate::config::{Endpoint, OAuthEntry, Remote, Server};
use crate::formats::time;

/// The cause of a failure names it, if signing in would help.
pub const LOGIN_COMMAND: &str = "countersign login";

/// A token is renewed this long before its end, or half-way if it is short-lived.
const MARGIN: Duration = Duration::from_secs(30);

/// How long a failed refresh also answers those who ask after it.
const FAILURE_STANDS: Duration = Duration::from_secs(5);

/// How long a new token that the server refused too is not renewed again.
const USELESS_STANDS: Duration = Duration::from_secs(60);

/// The refreshes that have gone out, and are not saved yet.
static REFRESHES: LazyLock<TaskTracker> = LazyLock::new(TaskTracker::new);

/// A process must wait for this before it ends.
pub async fn finish_refreshes() {
    REFRESHES.close();
    REFRESHES.wait().await;
}

pub struct Tokens {
    alias: String,
    remote: Remote,
    settings: OAuthEntry,
    files: Files,
    /// Locked during a refresh.
    last_failure: tokio::sync::Mutex<Option<FailedRefresh>>,
}

struct FailedRefresh {
    token: Secret,
    until: Instant,
    cause: String,
}

pub(super) struct AccessToken {
    secret: Secret,
    expires_at: Option<Timestamp>,
    margin: Duration,
    can_be_renewed: bool,
}

impl AccessToken {
    pub(super) fn of(credentials: &StoredCredentials) -> Option<Self> {
        let tokens = credentials.token_response.as_ref()?;
        let received =
            credentials.token_received_at.and_then(|at| Timestamp::from_second(at.try_into().ok()?).ok());
        Some(Self {
            secret: Secret::new(tokens.access_token().secret()),
            expires_at: received.zip(tokens.expires_in()).map(|(received, life)| time::after(received, life)),
            margin: tokens.expires_in().map_or(MARGIN, |life| MARGIN.min(life / 2)),
            can_be_renewed: tokens.refresh_token().is_some(),
        })
    }

    fn ends_within(&self, span: Duration) -> bool {
        self.expires_at.is_some_and(|end| end <= time::after(Timestamp::now(), span))
    }

    /// Says when the sign-in ends, if no refresh token makes it last.
    pub(super) fn warning(&self) -> Option<String> {
        let end = self.expires_at.map_or("with its token".into(), |end| format!("at {}", time::stamp(end)));
        (!self.can_be_renewed).then(|| {
            format!(
                "the provider gave no refresh token, so the sign-in ends {end}. Some give one for `offline_access` \
                 in `oauth.scopes`, or for `access_type: offline` in `oauth.params`"
            )
        })
    }
}

impl Tokens {
    /// `None` for a command, and for a server whose settings give it an `Authorization` header.
    pub fn of(server: &Server) -> Option<Arc<Self>> {
        let Endpoint::Remote(remote) = &server.endpoint else { return None };
        (!remote.has_own_authorization()).then(|| {
            Arc::new(Self {
                alias: server.alias.clone(),
                remote: remote.clone(),
                settings: server.entry.oauth.clone().unwrap_or_default(),
                files: Files(remote.token_file.clone()),
                last_failure: Default::default(),
            })
        })
    }

    /// Read for each request, so that a sign-in or a refresh in another process counts at once.
    fn stored(&self) -> Result<Option<AccessToken>, String> {
        let credentials = self.files.credentials().map_err(|cause| self.needs_login(&cause))?;
        Ok(credentials.as_ref().and_then(AccessToken::of))
    }

    pub fn needs_login(&self, cause: &str) -> String {
        format!("{cause}: run `{LOGIN_COMMAND} {}`", self.alias)
    }

    /// The token to send, renewed if it is about to end. `None` if nobody has signed in.
    pub async fn current(self: &Arc<Self>) -> Result<Option<Secret>, String> {
        let Some(token) = self.stored()? else { return Ok(None) };
        if !token.ends_within(token.margin) {
            return Ok(Some(token.secret));
        }
        match self.replace(&token.secret).await {
            Err(_) if !token.ends_within(Duration::ZERO) => Ok(Some(token.secret)),
            renewed => renewed.map(Some),
        }
    }

    /// The successor of a token that has ended or was refused. Dropping the future stops no refresh.
    pub async fn replace(self: &Arc<Self>, old: &Secret) -> Result<Secret, String> {
        let (tokens, old) = (self.clone(), old.clone());
        let refresh = tokio::spawn(async move {
            let mut last_failure = tokens.last_failure.lock().await;
            last_failure
                .take_if(|failed| failed.until < Instant::now() || !failed.token.matches(old.expose()));
            if let Some(failed) = &*last_failure {
                return Err(failed.cause.clone());
            }
            let renewed = tokens.refresh(&old).await;
            *last_failure = renewed.clone().err().map(|cause| FailedRefresh {
                token: old,
                until: Instant::now() + FAILURE_STANDS,
                cause,
            });
            renewed
        });
        refresh.await.map_err(|error| error.to_string())?
    }

    /// Notes that the server refused a token that had just been renewed.
    pub async fn note_useless(&self, token: &Secret) {
        let cause = self.needs_login("it answers HTTP 401 even to a token that was just renewed");
        let until = Instant::now() + USELESS_STANDS;
        *self.last_failure.lock().await = Some(FailedRefresh { token: token.clone(), until, cause });
    }

    async fn refresh(&self, old: &Secret) -> Result<Secret, String> {
        let turn = self.files.take_turn().await?;
        let signed_out = || self.needs_login("its sign-in is gone");
        let credentials = self.files.credentials()?.ok_or_else(signed_out)?;
        let token = AccessToken::of(&credentials).ok_or_else(signed_out)?;
        if !token.secret.matches(old.expose()) {
            return Ok(token.secret);
        }
        if !token.can_be_renewed {
            return Err(self.needs_login("its token has ended, and its provider gave no refresh token"));
        }
        // A full disk must show now, while the old refresh token is still good.
        turn.save(&credentials).await?;

        let not_now = |cause: String| {
            format!(
                "its token cannot be renewed now: {cause}; if that lasts, run `{LOGIN_COMMAND} {}`",
                self.alias
            )
        };
        let Provider { mut manager, issuer, credentials: store, errors } =
            Provider::discover(&self.remote, &self.settings).await.map_err(not_now)?;
        if credentials.issuer.is_some() && credentials.issuer != issuer {
            return Err(not_now("it does not name the provider that gave the tokens".into()));
        }
        let mut client = OAuthClientConfig::new(&credentials.client_id, "http://127.0.0.1/callback");
        client.client_secret = self.settings.client_secret()?.or_else(|| self.files.client_secret());
        let _unsaved = REFRESHES.token();
        if REFRESHES.is_closed() {
            return Err("Countersign is stopping".into());
        }
        let refreshed = async {
            manager.configure_client(client)?;
            store.save(credentials).await?;
            manager.refresh_token().await?;
            store.load().await
        };
        let credentials = match refreshed.await {
            Ok(credentials) => credentials.ok_or_else(signed_out)?,
            Err(AuthError::TokenRefreshRejected(_)) => {
                return Err(self.needs_login("its provider has ended the sign-in (invalid_grant)"));
            }
            Err(error) => return Err(not_now(errors.describe(error))),
        };
        turn.save(&credentials).await?;
        Ok(AccessToken::of(&credentials).ok_or_else(signed_out)?.secret)
    }

    /// Every later sign-in asks for these too.
    pub async fn note_missed_scopes(&self, scopes: &str) {
        if let Err(cause) = self.files.note_missed_scopes(scopes).await {
            tracing::warn!("{cause}");
        }
    }

    /// Changes with each sign-in and refresh.
    pub fn stamp(&self) -> Option<std::time::SystemTime> {
        std::fs::metadata(&self.files.0).and_then(|file| file.modified()).ok()
    }

    /// What could keep a call that is approved later from running.
    pub fn warnings(&self) -> Vec<String> {
        let credentials = self.files.credentials().ok().flatten();
        let mut warnings =
            Vec::from_iter(credentials.as_ref().and_then(AccessToken::of).and_then(|token| token.warning()));
        let granted = credentials.map(|last| last.granted_scopes).unwrap_or_default();
        let missed: Vec<_> =
            self.files.missed_scopes().into_iter().filter(|scope| !granted.contains(scope)).collect();
        if !missed.is_empty() {
            let cause = format!("it has refused a call for want of the scope {}", missed.join(" "));
            warnings.push(self.needs_login(&cause));
        }
        warnings
    }
}
