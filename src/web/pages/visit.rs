//! A browser's request: who is signed in, and how to answer it.

use std::borrow::Cow;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::FromRequestParts;
use axum::response::{IntoResponse, Redirect, Response};
use http::header::{COOKIE, HOST, SET_COOKIE, USER_AGENT};
use http::request::Parts;
use http::{HeaderMap, StatusCode};
use maud::{Markup, html};

use crate::action::Digest;
use crate::gate::Change;
use crate::gate::{Cookie, GateError, Human, SignedIn};
use crate::web::problem::Problem;
use crate::web::{Web, heavy};

const DEVICE_COOKIE: &str = "device";

/// How long a page's request for news is kept open. Reverse proxies give up after a minute, and
/// the page's script after 35 seconds.
const NEWS_WAIT: Duration = Duration::from_secs(25);

pub type Page = Response;

/// A query, or a posted form.
#[derive(Clone, Default)]
pub struct Fields(Vec<(String, String)>);

impl Fields {
    pub fn parse(encoded: &[u8]) -> Self {
        Self(
            url::form_urlencoded::parse(encoded)
                .map(|(name, value)| (name.into_owned(), value.into_owned()))
                .collect(),
        )
    }

    /// As it was sent, even if empty.
    pub fn raw(&self, name: &str) -> Option<&str> {
        self.all(name).next()
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.raw(name).filter(|value| !value.is_empty())
    }

    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.0.iter().filter(move |(key, _)| key == name).map(|(_, value)| value.as_str())
    }
}

#[derive(Clone)]
pub struct Visit {
    pub web: Arc<Web>,
    pub query: Fields,
    /// From the gate's root, without the first slash.
    pub path: String,
    /// Known once `answer` has begun.
    pub device: Option<SignedIn>,
    headers: HeaderMap,
}

impl FromRequestParts<Arc<Web>> for Visit {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, web: &Arc<Web>) -> Result<Self, Infallible> {
        let query = Fields::parse(parts.uri.query().unwrap_or_default().as_bytes());
        Ok(Self {
            web: web.clone(),
            query,
            path: parts.uri.path().trim_start_matches('/').to_owned(),
            device: None,
            headers: parts.headers.clone(),
        })
    }
}

impl Visit {
    /// Looks up who is signed in, runs `handler`, and turns its refusal into a page.
    pub async fn answer(mut self, handler: impl AsyncFnOnce(&Self) -> Result<Page, Problem>) -> Page {
        if let Err(error) = self.identify().await {
            return self.trouble(&error.into());
        }
        handler(&self).await.unwrap_or_else(|problem| self.trouble(&problem))
    }

    async fn identify(&mut self) -> Result<(), GateError> {
        for cookie in self.cookies(DEVICE_COOKIE).take(16).map(str::to_owned).collect::<Vec<_>>() {
            self.device = self.device.take().or(self.web.gate.devices.by_cookie(&cookie).await?);
        }
        Ok(())
    }

    /// Makes a page whose size an agent decides.
    pub async fn render(&self, page: impl FnOnce(&Self) -> Page + Send + 'static) -> Result<Page, Problem> {
        let visit = self.clone();
        heavy::run(move || page(&visit)).await
    }

    /// The signed-in reviewer, for pages that no link opens.
    pub fn reviewer(&self) -> Result<&Human, Problem> {
        self.device
            .as_ref()
            .map(|device| &device.human)
            .ok_or_else(|| Problem::new(StatusCode::UNAUTHORIZED, "This browser is not signed in."))
    }

    /// An address relative to this page, which holds under any host and path prefix.
    pub fn to(&self, path: &str) -> String {
        let depth = self.path.matches('/').count();
        format!("{}{path}", if depth == 0 { Cow::Borrowed("./") } else { "../".repeat(depth).into() })
    }

    pub fn redirect(&self, path: &str) -> Page {
        // The root may have been reached without its slash, and nothing relative holds there.
        let is_absolute = self.web.settings.public_url.is_some() && self.path.is_empty();
        let target = if is_absolute { format!("{}/{path}", self.web.base_url()) } else { self.to(path) };
        Redirect::to(&target).into_response()
    }

    /// Browsers share cookies among the ports of a host, so each workspace has names of its own.
    fn cookie_prefix(&self, kind: &str) -> String {
        format!("countersign_{kind}_{}_", Digest::of_text(&self.web.gate.settings().workspace).short())
    }

    /// Two stores with one `metadata.id` must not overwrite each other's cookie. Either name is read,
    /// so that a browser stays signed in when its store moves.
    fn cookie_name(&self, kind: &str) -> String {
        self.cookie_prefix(kind) + &self.web.settings.store_tag.short()[..4]
    }

    pub fn cookies(&self, kind: &str) -> impl Iterator<Item = &str> {
        let prefix = self.cookie_prefix(kind);
        let pairs = self
            .headers
            .get_all(COOKIE)
            .iter()
            .filter_map(|header| header.to_str().ok())
            .flat_map(|header| header.split(';'));
        pairs.filter_map(move |pair| Some(pair.trim().strip_prefix(&prefix)?.split_once('=')?.1))
    }

    /// It is set from a page at the gate's root, so its default path is the gate's own prefix.
    pub fn set_cookie(&self, kind: &str, value: &str, ttl: Duration) -> String {
        let host = self.headers.get(HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
        let is_forwarded = self.headers.get("x-forwarded-proto").is_some_and(|scheme| scheme == "https");
        let is_public_tls = self
            .web
            .settings
            .public_url
            .as_ref()
            .is_some_and(|url| url.scheme() == "https" && url.host_str() == host.split(':').next());
        let secure = if is_forwarded || is_public_tls || self.web.settings.http.tls.is_some() {
            "; Secure"
        } else {
            ""
        };
        format!(
            "{}={value}; Max-Age={}; HttpOnly; SameSite=Lax{secure}",
            self.cookie_name(kind),
            ttl.as_secs()
        )
    }

    pub fn signed_in(&self, cookie: &Cookie, next: &str) -> Page {
        (
            [(SET_COOKIE, self.set_cookie(DEVICE_COOKIE, cookie.value.expose(), cookie.ttl))],
            self.redirect(next),
        )
            .into_response()
    }

    /// "Safari on iPhone", for the list of devices.
    pub fn browser(&self) -> String {
        let agent = self.headers.get(USER_AGENT).and_then(|agent| agent.to_str().ok()).unwrap_or_default();
        let find = |table: &[(&str, &'static str)]| {
            table.iter().find(|(mark, _)| agent.contains(mark)).map(|(_, name)| *name)
        };
        let browser = find(&[
            ("Edg", "Edge"),
            ("Firefox", "Firefox"),
            ("FxiOS", "Firefox"),
            ("Chrome", "Chrome"),
            ("CriOS", "Chrome"),
            ("Safari", "Safari"),
        ]);
        let system = find(&[
            ("iPhone", "iPhone"),
            ("iPad", "iPad"),
            ("Android", "Android"),
            ("Windows", "Windows"),
            ("Mac", "Mac"),
            ("Linux", "Linux"),
        ]);
        format!(
            "{}{}",
            browser.unwrap_or("A browser"),
            system.map(|system| format!(" on {system}")).unwrap_or_default()
        )
    }

    /// What a form's token is bound to: the device, or else the link, which is a secret too.
    fn csrf_subject(&self) -> &str {
        self.device
            .as_ref()
            .map_or_else(|| self.path.split('/').nth(1).unwrap_or_default(), |device| &device.device_id)
    }

    pub fn csrf_field(&self) -> Markup {
        let token =
            self.web.gate.keys().map(|keys| keys.sign("csrf", self.csrf_subject())).unwrap_or_default();
        html! { input type="hidden" name="csrf" value=(token); }
    }

    /// A form that one of our own pages gave to this very browser.
    pub fn form(&self, body: &[u8]) -> Result<Fields, Problem> {
        let form = Fields::parse(body);
        if !self.web.gate.keys()?.verify("csrf", self.csrf_subject(), form.get("csrf").unwrap_or_default()) {
            return Err(Problem::new(
                StatusCode::FORBIDDEN,
                "This form did not come from this gate's page in this browser (CSRF check). Open the page again.",
            ));
        }
        Ok(form)
    }

    /// For the script's `?after=N`: waits until `version` has moved on from what the page shows.
    pub async fn await_news<F: Future<Output = Result<u64, Problem>>>(
        &self,
        matters: impl Fn(&Change) -> bool + Copy,
        version: impl Fn() -> F,
    ) -> Result<u64, Problem> {
        let (shown, mut changes) =
            (self.query.get("after").and_then(|after| after.parse().ok()), self.web.gate.changes());
        let deadline = tokio::time::Instant::now() + NEWS_WAIT;
        loop {
            let current = version().await?;
            if shown != Some(current) || tokio::time::Instant::now() >= deadline {
                return Ok(current);
            }
            let _ = tokio::time::timeout_at(deadline, changes.next(matters)).await;
        }
    }
}
