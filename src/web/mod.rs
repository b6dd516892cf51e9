//! The reviewer's side over HTTP: pages, REST, callbacks and health. None of it holds a rule: each
//! handler establishes who is there, and calls the gate.

mod api;
mod callbacks;
mod guard;
mod health;
mod heavy;
mod identity;
mod oidc;
mod pages;
mod phone;
mod port;
mod problem;
mod server;
mod settings;

use std::collections::HashMap;
use std::sync::Arc;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::middleware::from_fn_with_state;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

pub use self::api::openapi;
pub use self::phone::PhoneSite;
pub use self::port::{Port, PortHolder};
use self::settings::Settings;
use crate::action::AgentKey;
use crate::config::{Channel, Config, Diagnostic};
use crate::gate::{Gate, Run};

pub struct Web {
    gate: Arc<Gate>,
    settings: Settings,
    takes_tokens: bool,
    channels: Vec<Channel>,
    oidc: Option<oidc::Provider>,

    /// Slack's clicks take this in turn, so that they count in their order.
    clicks: tokio::sync::Mutex<()>,
    throttle: identity::Throttle,
    /// Each asking agent's run, by its key.
    runs: Mutex<HashMap<AgentKey, Arc<Run>>>,
    /// Readiness fails from here on, and pages stop waiting for news.
    pub closing: CancellationToken,
}

impl Web {
    /// With no token, callback or single sign-on, so that it needs none of their secrets.
    pub fn pages_only(gate: &Arc<Gate>, config: &Config) -> Result<Self, Diagnostic> {
        Ok(Self {
            gate: gate.clone(),
            settings: Settings::of(config)?,
            takes_tokens: false,
            channels: Vec::new(),
            oidc: None,

            clicks: Default::default(),
            throttle: identity::Throttle::default(),
            runs: Mutex::default(),
            closing: CancellationToken::new(),
        })
    }

    pub fn new(gate: &Arc<Gate>, config: &Config, channels: Vec<Channel>) -> Result<Self, Diagnostic> {
        config.validate_tokens()?;
        Ok(Self {
            takes_tokens: true,
            oidc: oidc::Provider::new(config)?,
            channels,
            ..Self::pages_only(gate, config)?
        })
    }

    /// Finds what [`Web::new`] would refuse.
    pub fn validate(config: &Config) -> Result<(), Diagnostic> {
        config.validate_tokens().and_then(|()| oidc::Provider::new(config)).map(drop)
    }

    /// Reaches the identity provider, if there is one and its settings can be read.
    pub async fn try_provider(config: &Config) -> Result<(), String> {
        match oidc::Provider::new(config) {
            Ok(Some(provider)) => provider.try_out().await,
            _ => Ok(()),
        }
    }

    /// Waits for the clicks that were taken and are not stored yet.
    pub async fn finish_clicks(&self) {
        drop(self.clicks.lock().await);
    }

    /// Every route. `mcp`'s are served to agents only.
    pub fn router(self: &Arc<Self>, mcp: Option<Router>) -> Router {
        let own = Router::new()
            .merge(pages::routes())
            .merge(callbacks::routes())
            .merge(oidc::routes())
            .nest("/api/v1", api::routes());
        let mcp = mcp.map(|mcp| mcp.route_layer(from_fn_with_state(self.clone(), identity::require_agent)));
        let app = self
            .with_state(own)
            .merge(mcp.unwrap_or_default())
            .layer(from_fn_with_state(self.clone(), guard::check))
            .merge(health::routes(self));
        // A reverse proxy may strip its path prefix or keep it.
        match self
            .settings
            .public_url
            .as_ref()
            .map(|url| url.path().trim_end_matches('/'))
            .filter(|prefix| !prefix.is_empty())
        {
            Some(prefix) => Router::new().nest_service(prefix, app.clone()).fallback_service(app),
            None => app,
        }
    }

    fn with_state(self: &Arc<Self>, routes: Router<Arc<Self>>) -> Router {
        // A form's encoding can triple an edit's size.
        let body_limit = self.gate.settings().limits.arguments_size.0.saturating_mul(4).max(1 << 20);
        routes.layer(DefaultBodyLimit::max(body_limit)).with_state(self.clone())
    }

    fn base_url(&self) -> String {
        self.gate.links.base_url().unwrap_or_default()
    }
}
