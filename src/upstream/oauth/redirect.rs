//! Where the browser comes back to after signing in.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use axum::extract::{Query, RawQuery};
use http::StatusCode;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use url::Url;

use crate::config::{OAuthEntry, is_loopback};
use crate::formats::text;
use crate::spawn;

pub struct Redirect {
    /// As it is registered, letter for letter.
    pub uri: String,
    listeners: Vec<TcpListener>,
}

impl Redirect {
    pub async fn listen(settings: &OAuthEntry) -> Result<Self, String> {
        let written = match &settings.redirect_uri {
            Some(uri) => uri.resolve().map_err(|error| error.headline())?,
            None => "http://127.0.0.1/callback".into(),
        };
        let mut url =
            Url::parse(&written).ok().filter(|url| url.scheme() == "http" && is_loopback(url)).ok_or(
                "`oauth.redirect_uri` must start with http://localhost, http://127.0.0.1 or http://[::1]",
            )?;
        let port = url.port().or(settings.callback_port).unwrap_or(0);
        let setting = if url.port().is_some() { "redirect_uri" } else { "callback_port" };
        let cannot_listen = |error: std::io::Error| {
            format!("cannot listen for the redirect on port {port} (`oauth.{setting}`): {error}")
        };
        let address: IpAddr = if url.host_str() == Some("[::1]") {
            Ipv6Addr::LOCALHOST.into()
        } else {
            Ipv4Addr::LOCALHOST.into()
        };
        let first = TcpListener::bind((address, port)).await.map_err(cannot_listen)?;
        let port = first.local_addr().map_err(cannot_listen)?.port();
        let mut listeners = vec![first];
        // A browser may take that name for either address.
        if url.host_str() == Some("localhost") {
            listeners.extend(TcpListener::bind((Ipv6Addr::LOCALHOST, port)).await);
        }
        let uri = if url.port().is_none() && url.set_port(Some(port)).is_ok() { url.into() } else { written };
        Ok(Self { uri, listeners })
    }

    /// Waits for the answer to the sign-in that has this `state`, and returns it as a URL.
    pub async fn answer(self, state: String) -> Result<String, String> {
        let (sender, mut answers) = mpsc::channel(1);
        let take = async move |RawQuery(query): RawQuery, Query(fields): Query<HashMap<String, String>>| {
            if fields.get("state") != Some(&state) {
                return (StatusCode::BAD_REQUEST, "This is not the sign-in that Countersign is waiting for.");
            }
            let _ = sender.try_send((query.unwrap_or_default(), fields));
            (StatusCode::OK, "Countersign has the answer. You can close this tab and return to the terminal.")
        };
        let routes = axum::Router::new().fallback(take);
        for listener in self.listeners {
            spawn::task(axum::serve(listener, routes.clone()).into_future());
        }
        let (query, fields) = answers.recv().await.unwrap_or_default();
        let Some(error) = fields.get("error") else { return Ok(format!("http://localhost/?{query}")) };
        let words =
            fields.get("error_description").map_or(error.clone(), |words| format!("{error}: {words}"));
        Err(format!("the provider answered {}", text::brief(&words, 300)))
    }
}
