//! How the pages and the API are served. These hold until a restart, and none of them is a rule.

use crate::action::Digest;
use crate::config::{Config, Diagnostic, Http};

pub struct Settings {
    pub http: Http,
    pub public_url: Option<url::Url>,
    /// It listens beyond loopback.
    pub is_exposed: bool,
    /// Clients over HTTP must prove who they are.
    pub identifies_agents: bool,
    /// Tells two stores with one `metadata.id` apart.
    pub store_tag: Digest,
}

impl Settings {
    pub fn of(config: &Config) -> Result<Self, Diagnostic> {
        Ok(Self {
            http: config.runtime.http.clone(),
            public_url: config.public_url()?,
            is_exposed: config.is_exposed()?,
            identifies_agents: config.identifies_agents(),
            store_tag: Digest::of_text(&config.state_dir.to_string_lossy()),
        })
    }
}
